"""Kernels as one registered torch operator, for compilers and whatever else records operators.

Imported on first need. A compiled graph calls the same fused kernels that eager code does. A
recorded graph holds the operator without the Function that was around it, so the operator has
derivatives of its own.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..backends import dispatch, selection
from ..backends.checks import working_dtype
from ..backends.kernel import OPERATIONS, Operation, program_of
from ..backends.tensors import evaluate
from ..backends.torch_internals import (
    STAND_IN_TYPES,
    below_autograd,
    is_checkpointing_selectively,
    is_transforming,
)
from .function import CALLS


def run_recorded(
    operation: Operation, gradients: tuple[int, ...], tensors: Sequence[Tensor], preferred: str
) -> list[Tensor]:
    kernel = operation.kernel(gradients)
    kernel.check(tensors)
    ordinary = all(type(t) in dispatch.PLAIN_TYPES + STAND_IN_TYPES for t in tensors)
    fused = selection.backend_for(tensors[0].device, preferred) != "torch"
    # A checkpoint must meet the same operators again, whichever back end is preferred by then.
    if ordinary and (fused or is_checkpointing_selectively()) and not torch.compiler.is_exporting():
        return torch.ops.torchlie.kernel(list(tensors), operation.name, list(gradients), preferred)
    results = evaluate(kernel, tensors)
    # A Function must not return a view, and a recorded detach would cut off the gradient.
    return results if gradients else [results[0].clone()]


def _run(tensors: list[Tensor], name: str, gradients: list[int], preferred: str) -> list[Tensor]:
    preferred = selection.preference.name if preferred == "auto" else preferred
    return dispatch.run(OPERATIONS[name].kernel(tuple(gradients)), tensors, preferred)


def _run_as_tensors(tensors: list[Tensor], name: str, gradients: list[int], _: str) -> list[Tensor]:
    return evaluate(OPERATIONS[name].kernel(tuple(gradients)), tensors)


def _run_with_autograd(
    tensors: list[Tensor], name: str, gradients: list[int], preferred: str
) -> list[Tensor]:
    if is_transforming() or (torch.is_grad_enabled() and any(t.requires_grad for t in tensors)):
        if gradients:
            return _run_as_tensors(tensors, name, gradients, preferred)
        return [CALLS[name](*tensors)]
    with below_autograd():
        return torch.ops.torchlie.kernel.default(tensors, name, gradients, preferred)


def _allocate(tensors: list[Tensor], name: str, gradients: list[int], _: str) -> list[Tensor]:
    kernel = OPERATIONS[name].kernel(tuple(gradients))
    call = kernel.check(tensors)
    elements = program_of(kernel, call.shapes, working_dtype(call.dtype)).output_shapes
    return [
        tensors[0].new_empty((*batch, *element), dtype=call.dtype)
        for batch, element in zip(call.output_batches, elements, strict=True)
    ]


_library = torch.library.Library("torchlie", "FRAGMENT")
_library.define("kernel(Tensor[] tensors, str name, int[] gradients, str preferred) -> Tensor[]")
_library.impl("kernel", _run, "CompositeExplicitAutograd")
_library.impl("kernel", _run_with_autograd, "Autograd")
_library.impl("kernel", _run_as_tensors, "FuncTorchBatched")
torch.library.register_fake("torchlie::kernel", _allocate, lib=_library)
