"""The calls that Dynamo puts in its graph whole, in place of tracing through the back ends.

The traced code itself imports this module, because registering with Dynamo imports Dynamo, which
is slow. The traced code also reads the preferred back end, so that another one gets another graph.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from ..backends.selection import use_backend
from ..backends.tensors import evaluate
from ..backends.torch_internals import TRACING_TENSOR_TYPES, hidden_from_dynamo, is_dual_level_open
from .operation import recorder
from .registry import OPERATIONS


@torch.compiler.assume_constant_result
def is_in_forward_mode() -> bool:
    """Tell whether a dual level is open while Dynamo traces. Later stages cannot see it."""
    return is_dual_level_open()


@contextmanager
def as_when_traced(preferred: str, is_dual: bool) -> Iterator[None]:
    """Restore the back end and, in forward mode, evaluate formulas as tensor operations."""
    token = recorder.set((lambda op, tensors: evaluate(op.kernel, tensors)) if is_dual else None)
    try:
        with use_backend(preferred):
            yield
    finally:
        recorder.reset(token)


@torch.compiler.allow_in_graph
def call(name: str, preferred: str, is_dual: bool, *tensors: Tensor) -> Tensor:
    """Call the operation ``name``, with autograd."""
    return _call(name, preferred, is_dual, tensors)


@hidden_from_dynamo  # After a graph break, Dynamo would trace into the back ends.
def _call(name: str, preferred: str, is_dual: bool, tensors: tuple[Tensor, ...]) -> Tensor:
    # In torch 2.9, Dynamo also runs on a compiled helper of a fused body that is being recorded.
    if recorder.get() and not any(type(t) in TRACING_TENSOR_TYPES for t in tensors):
        return OPERATIONS[name](*tensors)
    with as_when_traced(preferred, is_dual):
        return OPERATIONS[name](*tensors)


@torch.compiler.allow_in_graph
def run(name: str, preferred: str, *tensors: Tensor) -> Tensor:
    """Run the forward kernel of the operation ``name``, without autograd."""
    return OPERATIONS[name].run(tensors, preferred)[0]


@torch.compiler.allow_in_graph
def run_backward(name: str, preferred: str, grad: Tensor, *saved: Tensor) -> Any:
    """Run the backward kernel of the operation ``name``, which has one argument."""
    return OPERATIONS[name].gradients((True,), saved, (grad,), preferred)[0]
