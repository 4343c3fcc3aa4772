"""Inlines a group's operation, or another fused function, that a body calls."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from torch import Size, Tensor

from ..autograd.operation import Operation
from ..backends.tensors import evaluate
from ..symbolic.chain_rule import with_backward
from ..symbolic.linalg import from_entries
from .traced import Selection, object_array

if TYPE_CHECKING:
    from .recorder import Recorder


def inline(recorder: "Recorder", operation: Operation, tensors: Sequence[Tensor]) -> list[Tensor]:
    """Record the formula, with its analytic backward pass, for each element of a small batch."""
    kernel = operation.kernel
    call = kernel.check(tensors)
    if recorder.check_inputs(tensors):
        values = evaluate(kernel, [*map(recorder.value, tensors)])
        return [recorder.constants.note(value.clone()) for value in values]
    if any(isinstance(tensor, Selection) for tensor in tensors):
        return recorder.masking.call_operation(operation, tensors)
    program = kernel.program(call.shapes, recorder.dtype)
    recorder.count(len(program.steps) * Size(call.batch).numel())
    inputs = [
        (np.broadcast_to(recorder.entries(tensor), call.batch + shape), shape)
        for tensor, shape in zip(tensors, call.shapes, strict=True)
    ]
    outputs = [np.empty(call.batch + shape, object) for shape in program.output_shapes]
    for index in np.ndindex(call.batch):
        arguments = [from_entries(array[(*index, ...)].flat, shape) for array, shape in inputs]
        results = kernel.formula(*arguments)
        if operation.backward is not None:
            results = with_backward(operation.name, operation.backward, arguments, results)
        for output, result in zip(outputs, results, strict=True):
            output[(*index, ...)] = object_array(result.entries, result.shape)
    if "last" in kernel.reductions:
        outputs = [output.sum(len(call.batch) - 1, keepdims=True) for output in outputs]
    return [recorder.tensor(output.flat, output.shape, recorder.dtype) for output in outputs]
