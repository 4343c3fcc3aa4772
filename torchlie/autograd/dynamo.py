"""What Dynamo puts in its graph whole, in place of tracing through the back ends.

Imported by the traced code itself, because registering with Dynamo imports it, which is slow.
The traced code also reads the preferred back end, so that another one gets another graph.
"""

import operator
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from ..backends.selection import use_backend
from ..backends.tensors import evaluate
from ..backends.torch_internals import is_dual_level_open
from .operation import OPERATIONS, recorder

# The ways in which compiled code calls fused functions. A graph holds the index.
_requests: list[tuple[Any, ...]] = []


@torch.compiler.assume_constant_result
def is_in_forward_mode() -> bool:
    """Asked while Dynamo traces: the stages after it enter a dual level unseen."""
    return is_dual_level_open()


@contextmanager
def _as_when_traced(preferred: str, is_dual: bool) -> Iterator[None]:
    token = recorder.set((lambda op, tensors: evaluate(op.kernel, tensors)) if is_dual else None)
    try:
        with use_backend(preferred):
            yield
    finally:
        recorder.reset(token)


@torch.compiler.allow_in_graph
def call(name: str, preferred: str, is_dual: bool, *tensors: Tensor) -> Tensor:
    with _as_when_traced(preferred, is_dual):
        return OPERATIONS[name](*tensors)


@torch.compiler.allow_in_graph
def run(name: str, preferred: str, *tensors: Tensor) -> Tensor:
    return OPERATIONS[name].run(tensors, preferred)[0]


@torch.compiler.allow_in_graph
def run_backward(name: str, preferred: str, grad: Tensor, *saved: Tensor) -> Any:
    return OPERATIONS[name].gradients((True,), saved, (grad,), preferred)[0]


def fixed(value: Any) -> Any:
    """A number that Dynamo would keep symbolic, as a constant that its graph is guarded by."""
    if isinstance(value, tuple):
        return tuple([fixed(each) for each in value])
    if isinstance(value, float):
        return float.fromhex(value.hex())
    return operator.index(value) if type(value) is int else value


@torch.compiler.assume_constant_result
def request(key: int, form: Any, names: tuple[str, ...], *values: Any) -> int:
    from ..fusion.fused import FUNCTIONS

    _requests.append((FUNCTIONS[key], form, dict(zip(names, values, strict=True))))
    return len(_requests) - 1


@torch.compiler.allow_in_graph
def call_fused(index: int, preferred: str, is_dual: bool, *arguments: Any) -> Any:
    function, form, constants = _requests[index]
    with _as_when_traced(preferred, is_dual):
        return function._run(form, arguments, constants)
