"""Run a kernel on the back end that suits its tensors."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from . import selection
from .kernel import Kernel
from .plan import Grid, Launcher, Plan, Variant, describe
from .tensors import evaluate_in_function
from .torch_internals import is_batched_gradient, is_transforming

PLAIN_TYPES = (Tensor, torch.nn.Parameter)

_MOST_PLANS = 4096
_plans: dict[tuple[Any, ...], Plan] = {}
_launchers: dict[tuple[str, torch.device, Variant], Launcher] = {}


def active_backend(tensor: Tensor) -> str:
    """The back end that would run an operation on ``tensor``: "llvm", "triton" or "torch"."""
    if not isinstance(tensor, Tensor):
        raise TypeError(f"active_backend: expected a torch.Tensor, got {type(tensor).__name__}")
    if type(tensor) not in PLAIN_TYPES or is_transforming():
        return "torch"
    return selection.backend_for(tensor.device, selection.preference.get())


def run(kernel: Kernel, tensors: Sequence[Tensor], preferred: str) -> list[Tensor]:
    """The kernel's outputs, unknown to autograd. Checks are paid once per kind of argument."""
    try:
        plan: Plan | None = _plans[(kernel, preferred, *map(describe, tensors))]
    except (KeyError, AttributeError, RuntimeError, TypeError):
        plan = None
    plan = plan or _make_plan(kernel, tensors, preferred)
    outputs = plan and plan.run(tensors)
    return outputs or evaluate_in_function(kernel, tensors, all(map(_is_plain, tensors)))


def _is_plain(tensor: Tensor) -> bool:
    return type(tensor) in PLAIN_TYPES and not is_batched_gradient(tensor)


def _make_plan(kernel: Kernel, tensors: Sequence[Tensor], preferred: str) -> Plan | None:
    if preferred == "torch":
        return None
    call = kernel.check(tensors)
    device = tensors[0].device
    name = selection.backend_for(device, preferred)
    if name == "torch" or not all(map(_is_plain, tensors)) or 0 in call.batch:
        return None
    grid = Grid(kernel, call, tensors)
    launcher = _launcher(name, device, grid.variant)
    if launcher is None:
        return None
    if len(_plans) >= _MOST_PLANS:
        _plans.clear()
    plan = _plans[(kernel, preferred, *map(describe, tensors))] = Plan(grid, tensors, launcher)
    return plan


def _launcher(name: str, device: torch.device, variant: Variant) -> Launcher | None:
    key = (name, device, variant)
    with selection.compiler_lock:
        backend = selection.fused_backend(name)
        if key not in _launchers and backend is not None and backend.can_compile_now(device):
            try:
                _launchers[key] = backend.compile_kernel(variant, device)
            except Exception as error:
                _plans.clear()
                selection.give_up(name, error)
        return _launchers.get(key)
