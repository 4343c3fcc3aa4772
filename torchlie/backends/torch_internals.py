"""Every use of torch's private API, in one place to look at when torch changes."""

from collections.abc import Callable

import torch
from torch._subclasses.fake_tensor import FakeTensor
from torch._subclasses.functional_tensor import FunctionalTensor
from torch.autograd import forward_ad
from torch.utils import _python_dispatch

# What the compiler stands in for an ordinary tensor.
STAND_IN_TYPES = (FakeTensor, FunctionalTensor)

# A tensor that outlived a torch.func transform, freed of its wrapper.
unwrap_if_dead = torch._C._functorch.unwrap_if_dead
is_batched_gradient = torch._C._functorch.is_legacy_batchedtensor

_functorch_is_active = torch._C._are_functorch_transforms_active
_jit_is_tracing = torch._C._is_tracing
_dispatch_mode_count = torch._C._len_torch_dispatch_stack


def is_transforming() -> bool:
    """Whether torch.func, forward-mode AD or jit.trace has to see every arithmetic step."""
    return forward_ad._current_level >= 0 or _functorch_is_active() or _jit_is_tracing()


def is_intercepting() -> bool:
    """Whether a dispatch mode (fake tensors, make_fx, a compiler) is recording operators."""
    return _python_dispatch._is_in_torch_dispatch_mode or _dispatch_mode_count() > 0


def bare_apply(function: type[torch.autograd.Function]) -> Callable[..., torch.Tensor]:
    """``function.apply`` without its Python wrapper, which only serves torch.func."""
    return super(torch.autograd.Function, function).apply  # type: ignore[misc]
