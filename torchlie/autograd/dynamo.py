"""What Dynamo puts in its graph whole, in place of tracing through the back ends.

Imported by the traced code itself, because registering with Dynamo imports it, which is slow.
The traced code also reads the preferred back end, so that another one gets another graph.
"""

import torch
from torch import Tensor

from ..backends.kernel import OPERATIONS
from ..backends.selection import use_backend
from ..backends.tensors import evaluate
from ..backends.torch_internals import is_dual_level_open
from .function import CALLS, run_pass


@torch.compiler.assume_constant_result
def is_in_forward_mode() -> bool:
    """Asked while Dynamo traces: the stages after it enter a dual level unseen."""
    return is_dual_level_open()


@torch.compiler.allow_in_graph
def call(name: str, preferred: str, is_dual: bool, *tensors: Tensor) -> Tensor:
    if is_dual:
        return evaluate(OPERATIONS[name].forward, tensors)[0]
    with use_backend(preferred):
        return CALLS[name](*tensors)


@torch.compiler.allow_in_graph
def run(name: str, gradients: tuple[int, ...], preferred: str, *tensors: Tensor) -> list[Tensor]:
    return run_pass(OPERATIONS[name], tuple(gradients), tensors, preferred)
