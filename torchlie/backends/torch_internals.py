"""Every use of torch's private API, in one place to look at when torch changes.

Should a name go, every operation runs as plain tensor operations, which need none of them.
"""

import warnings
from collections.abc import Callable
from contextlib import suppress
from operator import attrgetter
from typing import Any

import torch
from torch.autograd import forward_ad
from torch.utils import _python_dispatch

_missing: list[str] = []


def _private(path: str) -> Any:
    try:
        return attrgetter(path)(torch)
    except AttributeError:
        _missing.append(f"torch.{path}")
        return None


# What the compiler stands in for an ordinary tensor.
STAND_IN_TYPES = (
    _private("_subclasses.fake_tensor.FakeTensor"),
    _private("_subclasses.functional_tensor.FunctionalTensor"),
)

# A tensor that outlived a torch.func transform, freed of its wrapper.
unwrap_if_dead = _private("_C._functorch.unwrap_if_dead")
is_batched_gradient = _private("_C._functorch.is_legacy_batchedtensor")
below_autograd = _private("_C._AutoDispatchBelowAutograd")

# Inductor's allocation, at half the cost of torch.empty, which serves if it is gone.
empty_on_cpu: Any = None
with suppress(AttributeError):
    empty_on_cpu = torch._C._dynamo.guards._empty_strided_cpu  # type: ignore[attr-defined]

# For recording a fused function, which has no slower way.
TorchDispatchMode = _python_dispatch.TorchDispatchMode
schema_of = attrgetter("_schema")

_functorch_is_active = _private("_C._are_functorch_transforms_active")
_functorch_stack = _private("_C._functorch.get_interpreter_stack")
_jit_is_tracing = _private("_C._is_tracing")
_dispatch_mode_count = _private("_C._len_torch_dispatch_stack")
_dispatch_modes = _private("utils._python_dispatch._get_current_dispatch_mode_stack")
_private("utils._python_dispatch._is_in_torch_dispatch_mode")
_private("autograd.forward_ad._current_level")

if _missing:
    warnings.warn(
        f"torchlie does not find {', '.join(_missing)} in torch {torch.__version__}. It falls "
        "back to the torch back end, which is as accurate but slower. Upgrade torchlie.",
        RuntimeWarning,
        stacklevel=2,
    )


def is_transforming() -> bool:
    """Whether torch.func, forward-mode AD or jit.trace may have to see every arithmetic step."""
    if _missing:
        return True
    return forward_ad._current_level >= 0 or _functorch_is_active() or _jit_is_tracing()


def is_dual_level_open() -> bool:
    return bool(_missing) or forward_ad._current_level >= 0


def is_only_batching_or_reversing() -> bool:
    """Whether vmap, grad and jacrev are all that watch, so that a kernel can serve them."""
    if (
        is_intercepting()
        or is_dual_level_open()
        or _jit_is_tracing()
        or torch.compiler.is_compiling()
    ):
        return False
    return all(level.key().name in ("Vmap", "Grad") for level in _functorch_stack() or ())


def is_intercepting() -> bool:
    """Whether a dispatch mode (fake tensors, make_fx, a compiler) may be recording operators."""
    if _missing:
        return True
    return _python_dispatch._is_in_torch_dispatch_mode or _dispatch_mode_count() > 0


def is_checkpointing_selectively() -> bool:
    return any(type(mode).__module__ == "torch.utils.checkpoint" for mode in _dispatch_modes())


def bare_apply(function: type[torch.autograd.Function]) -> Callable[..., torch.Tensor]:
    """``function.apply`` without its Python wrapper, which only serves torch.func."""
    return super(torch.autograd.Function, function).apply  # type: ignore[misc]


def make_wrapper(*args: Any, **kwargs: Any) -> Any:
    """A tensor of a subclass, with no memory."""
    return torch.Tensor._make_wrapper_subclass(*args, **kwargs)


def decomposition_of(operator: Any) -> Callable[..., Any] | None:
    from torch._decomp import decomposition_table

    return decomposition_table.get(operator) or getattr(operator, "impl_aten", None)


def is_composite(operator: Any) -> bool:
    return operator.has_kernel_for_dispatch_key(torch._C.DispatchKey.CompositeImplicitAutograd)


def without_dispatch() -> Any:
    """A context in which an operator reaches no mode and no subclass."""
    return torch._C._DisableTorchDispatch()
