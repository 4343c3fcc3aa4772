"""What Dynamo puts in its graph whole, in place of tracing through the back ends.

Imported by the traced code itself, because registering with Dynamo imports it, which is slow.
The traced code also reads the preferred back end, so that another one gets another graph.
"""

import torch
from torch import Tensor

from ..backends.kernel import OPERATIONS
from ..backends.selection import use_backend
from .function import CALLS, run_pass


@torch.compiler.allow_in_graph
def call(name: str, preferred: str, *tensors: Tensor) -> Tensor:
    with use_backend(preferred):
        return CALLS[name](*tensors)


@torch.compiler.allow_in_graph
def run(name: str, gradients: tuple[int, ...], preferred: str, *tensors: Tensor) -> list[Tensor]:
    return run_pass(OPERATIONS[name], tuple(gradients), tensors, preferred)
