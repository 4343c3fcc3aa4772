"""Run a kernel on the back end that suits its tensors."""

from collections.abc import Sequence
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from . import selection
from .checks import Argument
from .kernel import Kernel
from .plan import Grid, Launcher, Plan, Variant, describe
from .tensors import evaluate
from .torch_internals import is_batched_gradient, is_transforming

PLAIN_TYPES = (Tensor, torch.nn.Parameter)

_MOST_PLANS = 4096
_plans: dict[tuple[Any, ...], Plan] = {}
_launchers: dict[tuple[str, torch.device, Variant], Launcher | None] = {}  # None: it has failed

# Where even this fails, the fault is the back end's and not one kernel's.
_COPY = Kernel("a copy", lambda x: [x], (Argument("x", ((1,),)),))
_SIMPLEST = Variant(_COPY, ((1,),), torch.float32, (False,), (False,))


def active_backend(tensor: Tensor) -> str:
    """The back end that would run an operation on ``tensor``: "llvm", "triton" or "torch"."""
    if not isinstance(tensor, Tensor):
        raise TypeError(f"active_backend: expected a torch.Tensor, got {type(tensor).__name__}")
    if type(tensor) not in PLAIN_TYPES or is_transforming():
        return "torch"
    return selection.backend_for(tensor.device, selection.preference.name)


def run(kernel: Kernel, tensors: Sequence[Tensor], preferred: str) -> list[Tensor]:
    """The kernel's outputs, unknown to autograd. Checks are paid once per kind of argument."""
    try:
        plan: Plan | None = _plans[(kernel, preferred, *map(describe, tensors))]
    except (KeyError, AttributeError, RuntimeError, TypeError):
        plan = None
    plan = plan or _make_plan(kernel, tensors, preferred)
    outputs = plan and plan.run(tensors)
    if outputs:
        return outputs
    outputs = evaluate(kernel, tensors, unobserved=all(map(_is_plain, tensors)))
    # Not a view: autograd forbids changing one in place once a Function has returned it.
    return outputs if kernel.gradients else [outputs[0].detach()]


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
    key, label = (name, device, variant), variant.kernel.label
    with selection.compiler_lock:
        backend = selection.fused_backend(name)
        if key not in _launchers and backend is not None and backend.can_compile_now(device):
            try:
                _launchers[key] = backend.compile_kernel(variant, device)
            except (MemoryError, torch.OutOfMemoryError):
                pass  # it may well fit on the next call
            except Exception as error:
                if _can_compile(backend, device):
                    _launchers[key] = None
                    selection.warn_of_fallback(f"its {name} back end for {label}", error)
                else:
                    _plans.clear()
                    selection.give_up(name, error)
        return _launchers.get(key)


def _can_compile(backend: ModuleType, device: torch.device) -> bool:
    try:
        backend.compile_kernel(_SIMPLEST, device)
    except Exception as error:
        return isinstance(error, MemoryError | torch.OutOfMemoryError)
    return True
