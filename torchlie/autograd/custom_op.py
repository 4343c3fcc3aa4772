"""Kernels as one registered torch operator, for compilers and whatever else records operators.

Imported on first need. A compiled graph calls the same fused kernels that eager code does. A
recorded graph holds the operator without the Function that was around it, so the operator has
derivatives of its own.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._utils.checks import working_dtype
from ..backends import dispatch, selection
from ..backends.tensors import evaluate
from ..backends.torch_internals import (
    TRACING_TENSOR_TYPES,
    below_autograd,
    is_checkpointing_selectively,
    is_intercepting,
    is_transforming,
)
from .operation import OPERATIONS, Operation, unpacked


def run_recorded(operation: Operation, tensors: Sequence[Tensor], preferred: str) -> list[Tensor]:
    operation.kernel.check(tensors)
    ordinary = all(type(t) in dispatch.PLAIN_TYPES + TRACING_TENSOR_TYPES for t in tensors)
    fused = selection.backend_for(tensors[0].device, preferred) != "torch"
    # A checkpoint must meet the same operators again, whichever back end is preferred by then.
    if ordinary and (fused or is_checkpointing_selectively()) and not torch.compiler.is_exporting():
        OPERATIONS[operation.name] = operation
        return torch.ops.torchlie.kernel(list(tensors), operation.name, preferred)
    # A Function must not return a view, and a recorded detach would cut off the gradient.
    return [result.clone() for result in evaluate(operation.kernel, tensors)]


def _run(tensors: list[Tensor], name: str, preferred: str) -> list[Tensor]:
    operation = OPERATIONS[name]
    if operation.check_on_replay is not None:
        operation.check_on_replay()
    preferred = selection.preference.name if preferred == "auto" else preferred
    return dispatch.run(operation.kernel, tensors, preferred)


def _run_as_tensors(tensors: list[Tensor], name: str, _: str) -> list[Tensor]:
    return evaluate(OPERATIONS[name].kernel, tensors)


def _run_with_autograd(tensors: list[Tensor], name: str, preferred: str) -> list[Tensor]:
    if is_transforming():
        return _run_as_tensors(tensors, name, preferred)
    if torch.is_grad_enabled() and any(t.requires_grad for t in tensors):
        if (check := OPERATIONS[name].check_on_replay) is not None:
            check()
        return list(unpacked(OPERATIONS[name](*tensors)))
    if not is_intercepting() and all(type(t) in dispatch.PLAIN_TYPES for t in tensors):
        return _run(tensors, name, preferred)  # as in a compiled graph, which is spared a dispatch
    with below_autograd():
        return torch.ops.torchlie.kernel.default(tensors, name, preferred)


def _allocate(tensors: list[Tensor], name: str, _: str) -> list[Tensor]:
    kernel = OPERATIONS[name].kernel
    call = kernel.check(tensors)
    elements = kernel.program(call.shapes, working_dtype(call.dtype)).output_shapes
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
