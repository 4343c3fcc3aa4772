"""What Dynamo puts in its graph whole, in place of tracing through the back ends.

Imported by the traced code itself, because registering with Dynamo imports it, which is slow.
"""

import torch
from torch import Tensor

from ..backends.kernel import OPERATIONS
from ..backends.selection import preference
from .function import CALLS, run_pass


@torch.compiler.allow_in_graph
def call(name: str, *tensors: Tensor) -> Tensor:
    return CALLS[name](*tensors)


@torch.compiler.allow_in_graph
def run(name: str, gradients: tuple[int, ...], *tensors: Tensor) -> list[Tensor]:
    return run_pass(OPERATIONS[name], tuple(gradients), tensors, preference.get())
