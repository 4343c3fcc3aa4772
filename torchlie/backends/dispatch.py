"""Runs a kernel on the back end that suits its tensors, and caches how to launch it."""

from collections.abc import Sequence
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from .._utils.checks import Argument, working_dtype
from . import selection
from .grid import Grid, Variant, cheapest_grid
from .kernel import Kernel
from .plan import Launcher, Plan
from .tensors import evaluate
from .torch_internals import is_batched_gradient, is_transforming

PLAIN_TYPES = (Tensor, torch.nn.Parameter)

_MAX_PLANS_PER_KERNEL = 512
# Only a derivative of high order is longer, and compiling it would take minutes.
_MAX_STEPS = 100_000

# Where even this fails, the fault is the back end's and not one kernel's.
_COPY = Kernel("a copy", lambda x: [x], (Argument("x", ((1,),)),))
_TRIVIAL_VARIANT = Variant(_COPY, ((1,),), torch.float32, (False,), (False,))


def active_backend(tensor: Tensor) -> str:
    """Name the back end that would run an operation on a tensor.

    Args:
        tensor: Any tensor. Only its type and device matter.

    Returns:
        ``"llvm"`` for compiled CPU kernels, ``"triton"`` for compiled GPU kernels, or ``"torch"``
        for plain tensor operations. The answer takes account of ``use_backend``. It is ``"torch"``
        for a tensor subclass, and under ``torch.func``, forward-mode AD and ``torch.jit.trace``,
        although ``vmap``, ``grad`` and ``jacrev`` can still reach the kernels.

    Raises:
        TypeError: The argument is not a tensor.
        ValueError: The environment variable ``TORCHLIE_BACKEND`` names no back end.

    Example:
        >>> import torch, torchlie
        >>> torchlie.active_backend(torch.empty(6, device="meta"))
        'torch'
    """
    if not isinstance(tensor, Tensor):
        raise TypeError(f"active_backend: expected a torch.Tensor, got {type(tensor).__name__}")
    if type(tensor) not in PLAIN_TYPES or is_transforming():
        return "torch"
    return selection.backend_for(tensor.device, selection.preference.name)


def run(
    kernel: Kernel, tensors: Sequence[Tensor], preferred: str, token: object = None
) -> list[Tensor]:
    """Run a kernel outside autograd, and return its outputs.

    The arguments are checked, and the kernel compiled, only if no cached plan fits them. A caller
    that has itself compared all that is in the key below may pass a ``token`` to stand for it.
    """
    if token is not None:
        key: list[Any] = [token]
        plan = kernel.plans.get((token,))
    else:
        key = [preferred]
        try:
            for t in tensors:  # A plan depends only on these. A helper would cost a tenth more.
                key += type(t), t.shape, t.stride(), t.dtype, t.is_cpu or t.device, t.is_neg()
            latest_key, plan = kernel.latest
            if key != latest_key:  # Comparing the key is quicker than hashing it.
                plan = kernel.plans.get(tuple(key))
                kernel.latest = (plan and key, plan)
        except (AttributeError, RuntimeError, TypeError):
            key, plan = [], None
    plan = plan or _make_plan(kernel, tensors, preferred, key)
    outputs = plan and plan.run(tensors)
    if outputs:
        return outputs
    outputs = evaluate(kernel, tensors, inference=all(map(_is_plain, tensors)))
    # Autograd forbids in-place changes to a view that a Function has returned, so detach it.
    return [x if is_batched_gradient(x) else x.detach() for x in outputs]


def _is_plain(tensor: Tensor) -> bool:
    return type(tensor) in PLAIN_TYPES and not is_batched_gradient(tensor)


def _make_plan(
    kernel: Kernel, tensors: Sequence[Tensor], preferred: str, key: list[Any]
) -> Plan | None:
    """Check the arguments and plan a launch. Return None to use the torch back end."""
    if preferred == "torch":
        return None
    call = kernel.check(tensors)
    name = selection.backend_for(tensors[0].device, preferred)
    if name == "torch" or not all(map(_is_plain, tensors)) or 0 in call.batch:
        return None
    if len(kernel.program(call.shapes, working_dtype(call.dtype)).steps) > _MAX_STEPS:
        return None
    grid = cheapest_grid(kernel, call, tensors)
    launcher = _launcher(name, grid, tensors)
    if launcher is None:
        return None
    if len(kernel.plans) >= _MAX_PLANS_PER_KERNEL:
        kernel.plans.clear()
    plan = Plan(grid, tensors, launcher)
    if key:
        kernel.plans[tuple(key)] = plan
    return plan


def _launcher(name: str, grid: Grid, tensors: Sequence[Tensor]) -> Launcher | None:
    """Compile and check a kernel as far as this call allows. Return it only once it is trusted."""
    kernel, device = grid.variant.kernel, tensors[0].device
    launchers, label = kernel.launchers, kernel.label  # A launcher of None has failed.
    with selection.compiler_lock:
        if (backend := selection.fused_backend(name)) is None:
            return None
        variant = backend.specialised(grid.variant, grid.inner)
        key = (name, device, *variant[1:])
        if backend.can_compile_now(device):
            try:
                if key not in launchers:
                    launchers[key] = backend.compile_kernel(variant, device)
                launcher = launchers[key]
                if launcher and launcher.pending_check and launcher.pending_check(grid, tensors):
                    launchers[key] = launcher._replace(pending_check=None)
            except (MemoryError, torch.OutOfMemoryError):
                pass  # There may be enough memory on the next call.
            except Exception as error:
                if _can_compile(backend, device):
                    launchers[key] = None
                    selection.warn_of_fallback(f"its {name} back end for {label}", error)
                else:
                    selection.give_up(name, error)
        launcher = launchers.get(key)
        return None if launcher is None or launcher.pending_check else launcher


def _can_compile(backend: ModuleType, device: torch.device) -> bool:
    try:
        backend.compile_kernel(_TRIVIAL_VARIANT, device)
    except Exception as error:
        return isinstance(error, MemoryError | torch.OutOfMemoryError)
    return True
