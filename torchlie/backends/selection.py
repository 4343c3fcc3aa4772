"""Chooses the back end for a device, from the user's preference and what can be loaded."""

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
    """This thread's preferred back end. Dynamo could not guard on a context variable."""

    def __init__(self) -> None:
        self.name = _DEFAULT
        self.open_blocks = [_DEFAULT]


preference = _Preference()

# Each fused back end that has been asked for maps to its module, or to None once it has failed.
_fused: dict[str, ModuleType | None] = {}

# This is held while a back end is loaded or a kernel is compiled.
compiler_lock = fork_safe_lock()


@contextmanager
def use_backend(name: str) -> Iterator[None]:
    """Prefer a back end for the operations that this thread runs inside a ``with`` block.

    Tensors on a device that it cannot serve get the automatic choice. A backward pass runs on
    the back end that its forward pass preferred. Outside any block, the preference is the
    environment variable ``TORCHLIE_BACKEND`` as it was at import, or else ``"auto"``.

    Args:
        name: ``"llvm"`` for compiled CPU kernels, ``"triton"`` for compiled GPU kernels,
            ``"torch"`` for plain tensor operations, or ``"auto"`` to choose by the device.

    Yields:
        Nothing. The earlier preference returns when the block ends.

    Raises:
        ValueError: The name is none of these four.

    Example:
        >>> import torch, torchlie
        >>> with torchlie.use_backend("torch"):
        ...     torchlie.active_backend(torch.zeros(6))
        'torch'
    """
    _check_name(name, "use_backend: the back end")
    preference.open_blocks = [*preference.open_blocks, name]
    preference.name = name
    try:
        yield
    finally:
        # Coroutines leave their blocks in any order, so this one need not be the last.
        blocks = preference.open_blocks[::-1]
        blocks.remove(name)
        preference.open_blocks, preference.name = blocks[::-1], blocks[0]


def backend_for(device: torch.device, preferred: str) -> str:
    """Name the back end that serves ``device``, which is the preferred one if it can."""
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
    """Return a back end's module, or None if it has failed. It is imported on first use."""
    with compiler_lock:
        if name not in _fused:
            try:
                _fused[name] = importlib.import_module(f"{__package__}.{name}")
            except Exception as error:
                give_up(name, error)
        return _fused[name]


def give_up(name: str, error: Exception) -> None:
    """Disable a back end for the rest of the process, with a warning."""
    _fused[name] = None
    warn_of_fallback(f"its {name} back end", error)


def warn_of_fallback(what: str, error: Exception) -> None:
    """Warn that ``what`` has failed with ``error``, and that the torch back end takes over."""
    warnings.warn(
        f"torchlie cannot use {what} ({type(error).__name__}: {error}). "
        "It falls back to the torch back end, which is as accurate but slower.",
        RuntimeWarning,
        stacklevel=2,
    )


def _check_name(name: str, source: str) -> None:
    if name not in _NAMES:
        raise ValueError(f"{source} must be one of {', '.join(_NAMES)}, got {name!r}")
