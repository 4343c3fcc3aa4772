"""Which back end serves a device."""

import importlib
import importlib.util
import os
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType

import torch

from .._utils.forks import fork_safe_lock

_NAMES = ("auto", "llvm", "triton", "torch")
_DEFAULT = os.environ.get("TORCHLIE_BACKEND") or "auto"


class _Preference(threading.local):
    """Not a context variable, which Dynamo cannot watch."""

    def __init__(self) -> None:
        self.name = _DEFAULT
        self.open_blocks = [_DEFAULT]


preference = _Preference()

# The fused back ends that have been asked for: the module, or None once it has failed.
_fused: dict[str, ModuleType | None] = {}

# Held to load a back end or compile a kernel.
compiler_lock = fork_safe_lock()


@contextmanager
def use_backend(name: str) -> Iterator[None]:
    """Prefer a back end in this thread: ``"llvm"``, ``"triton"``, ``"torch"`` or ``"auto"``.

    Tensors on a device that it cannot serve get the automatic choice. A backward pass runs on
    the back end that its forward pass preferred.
    """
    _check_name(name, "use_backend: the back end")
    preference.open_blocks = [*preference.open_blocks, name]
    preference.name = name
    try:
        yield
    finally:
        # Not simply the last: coroutines leave their blocks in any order.
        blocks = preference.open_blocks[::-1]
        blocks.remove(name)
        preference.open_blocks, preference.name = blocks[::-1], blocks[0]


def backend_for(device: torch.device, preferred: str) -> str:
    _check_name(preferred, "TORCHLIE_BACKEND")
    if preferred == "torch" or device.type not in ("cpu", "cuda"):
        return "torch"
    if device.type == "cuda" or preferred == "triton":
        if preferred != "triton" and (torch.version.hip or not importlib.util.find_spec("triton")):
            return "torch"
        triton = fused_backend("triton")
        if triton is None:
            return "torch"
        if device.type == "cuda" or triton.is_interpreted():
            return "triton"
    return "llvm" if fused_backend("llvm") else "torch"


def fused_backend(name: str) -> ModuleType | None:
    """The back end's module, imported on first use because its compiler is slow to load."""
    with compiler_lock:
        if name not in _fused:
            try:
                _fused[name] = importlib.import_module(f"{__package__}.{name}")
            except Exception as error:
                give_up(name, error)
        return _fused[name]


def give_up(name: str, error: Exception) -> None:
    _fused[name] = None
    warn_of_fallback(f"its {name} back end", error)


def warn_of_fallback(what: str, error: Exception) -> None:
    warnings.warn(
        f"torchlie cannot use {what} ({type(error).__name__}: {error}). "
        "It falls back to the torch back end, which is as accurate but slower.",
        RuntimeWarning,
        stacklevel=2,
    )


def _check_name(name: str, source: str) -> None:
    if name not in _NAMES:
        raise ValueError(f"{source} must be one of {', '.join(_NAMES)}, got {name!r}")
