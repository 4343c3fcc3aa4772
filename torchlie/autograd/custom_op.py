"""Registers the operator ``torchlie::kernel``, for compilers and whatever else records operators.

The module is imported on first need. Through the operator, a compiled graph calls the same kernels
that eager code does. A recorded graph holds it without the Function that was around it, so it has
derivatives of its own.
"""

import torch
from torch import Tensor

from .._utils.checks import working_dtype
from ..backends import dispatch, selection
from ..backends.tensors import evaluate
from ..backends.torch_internals import below_autograd, is_intercepting, is_transforming
from .registry import OPERATIONS


def _check_captured_values(name: str) -> None:
    if (check := OPERATIONS[name].check_on_replay) is not None:
        check()


def _run(tensors: list[Tensor], name: str, preferred: str) -> list[Tensor]:
    _check_captured_values(name)
    preferred = selection.preference.name if preferred == "auto" else preferred
    return dispatch.run(OPERATIONS[name].kernel, tensors, preferred)


def _run_as_tensors(tensors: list[Tensor], name: str, _: str) -> list[Tensor]:
    return evaluate(OPERATIONS[name].kernel, tensors)


def _run_with_autograd(tensors: list[Tensor], name: str, preferred: str) -> list[Tensor]:
    if is_transforming():
        return _run_as_tensors(tensors, name, preferred)
    if torch.is_grad_enabled() and any(t.requires_grad for t in tensors):
        _check_captured_values(name)
        return list(OPERATIONS[name].outputs(tensors))
    if not is_intercepting() and all(type(t) in dispatch.PLAIN_TYPES for t in tensors):
        return _run(tensors, name, preferred)  # This spares a compiled graph one dispatch.
    with below_autograd():
        return kernel(tensors, name, preferred)


def _checked_one(like: Tensor, name: str) -> Tensor:
    """Check the operation's captured values, and return a 1 that keeps this call in the graph."""
    _check_captured_values(name)
    return like.new_ones(())


def _allocate(tensors: list[Tensor], name: str, _: str) -> list[Tensor]:
    call = OPERATIONS[name].kernel.check(tensors)
    elements = OPERATIONS[name].kernel.program(call.shapes, working_dtype(call.dtype)).output_shapes
    return [
        tensors[0].new_empty((*batch, *element), dtype=call.dtype)
        for batch, element in zip(call.output_batches, elements, strict=True)
    ]


_library = torch.library.Library("torchlie", "FRAGMENT")
_library.define("kernel(Tensor[] tensors, str name, str preferred) -> Tensor[]")
_library.impl("kernel", _run, "CompositeExplicitAutograd")
_library.impl("kernel", _run_with_autograd, "Autograd")
_library.impl("kernel", _run_as_tensors, "FuncTorchBatched")
torch.library.register_fake("torchlie::kernel", _allocate, lib=_library)
kernel = torch.ops.torchlie.kernel.default

_library.define("checked_one(Tensor like, str name) -> Tensor")
_library.impl("checked_one", _checked_one, "CompositeExplicitAutograd")
torch.library.register_fake(
    "torchlie::checked_one", lambda like, _: like.new_ones(()), lib=_library
)
