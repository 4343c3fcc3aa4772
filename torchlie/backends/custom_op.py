"""Kernels as one registered torch operator, for compilers and whatever else records operators.

Imported on first need. A compiled graph calls the same fused kernels that eager code does.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from . import dispatch, selection
from .checks import working_dtype
from .kernel import OPERATIONS, Operation, program_of
from .tensors import evaluate_in_function
from .torch_internals import STAND_IN_TYPES


def run_recorded(
    operation: Operation, gradients: tuple[int, ...], tensors: Sequence[Tensor], preferred: str
) -> list[Tensor]:
    kernel = operation.kernel(gradients)
    kernel.check(tensors)
    ordinary = all(type(t) in dispatch.PLAIN_TYPES + STAND_IN_TYPES for t in tensors)
    fused = ordinary and selection.backend_for(tensors[0].device, preferred) != "torch"
    if fused and not torch.compiler.is_exporting():
        return torch.ops.torchlie.kernel(list(tensors), operation.name, list(gradients), preferred)
    return evaluate_in_function(kernel, tensors)


def _run(tensors: list[Tensor], name: str, gradients: list[int], preferred: str) -> list[Tensor]:
    return dispatch.run(OPERATIONS[name].kernel(tuple(gradients)), tensors, preferred)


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
# The operator is only ever called inside a Function, which supplies the derivative.
_library.impl("kernel", torch.library.fallthrough_kernel, "Autograd")
torch.library.register_fake("torchlie::kernel", _allocate, lib=_library)
