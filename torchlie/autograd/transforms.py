"""Runs an operation under ``vmap``, ``grad`` and ``jacrev``. It is imported on first need."""

from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ..backends.selection import preference

if TYPE_CHECKING:
    from .operation import Operation


class Transformable(torch.autograd.Function):
    """A Function with ``setup_context``, as torch.func needs, which is too slow for all calls."""

    @staticmethod
    def forward(operation: "Operation", *tensors: Tensor) -> tuple[Tensor, ...]:
        """Run the operation's kernel."""
        return tuple(operation.run(tensors, preference.name))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        """Save what the backward pass needs."""
        ctx.operation, *tensors = inputs
        ctx.backend = preference.name
        ctx.save_for_backward(*tensors, *(output if ctx.operation.keeps_results else ()))
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor | None) -> Any:
        """Return None for the operation, and then the gradient of each tensor."""
        wanted = ctx.needs_input_grad[1:]
        return None, *ctx.operation.gradients(wanted, ctx.saved_tensors, grads, ctx.backend)

    @staticmethod
    def vmap(info: Any, in_dims: tuple[Any, ...], operation: "Operation", *tensors: Tensor) -> Any:
        """Call the operation with the mapped axis as its first batch axis."""
        kernel = operation.kernel
        leading, ranks = [], []
        for tensor, axis, argument in zip(tensors, in_dims[1:], kernel.arguments, strict=True):
            leading.append(tensor.unsqueeze(0) if axis is None else tensor.movedim(axis, 0))
            ranks.append(leading[-1].dim() - 1 - len(argument.shapes[0]))
        paddings = [(slice(None), *[None] * (max(ranks) - rank)) for rank in ranks]
        aligned = [tensor[padding] for tensor, padding in zip(leading, paddings, strict=True)]
        # Each sample has its own gradient, even of an input that all of them share.
        for i in (r for r in kernel.reductions if isinstance(r, int)):
            aligned[i] = aligned[i].expand(info.batch_size, *aligned[i].shape[1:])
        results = [
            result.flatten(0, max(ranks) - ranks[r]) if isinstance(r, int) else result
            for result, r in zip(operation.outputs(aligned), kernel.reductions, strict=True)
        ]
        return tuple(results), (0,) * len(results)
