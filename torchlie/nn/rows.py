"""The rows of a parameter: picked with sparse gradients, added to, and cleared when sharded."""

from functools import cache
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim.optimizer import register_optimizer_step_pre_hook
from torch.utils.weak import WeakIdKeyDictionary

# The lengths that each grown parameter has had.
_former_lengths = WeakIdKeyDictionary()


class _SparseRows(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, table: Tensor, positions: Tensor) -> Tensor:
        """The rows of ``table`` (*batch, k) at ``positions`` (...) of the flattened batch."""
        ctx.save_for_backward(positions)
        ctx.shape = table.shape
        return table.reshape(-1, table.shape[-1])[positions].clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        rest = ctx.saved_tensors[0].flatten()
        indices: list[Tensor] = []
        for size in reversed(ctx.shape[:-1]):
            indices.insert(0, rest % size)
            rest = rest // size
        values = grad.reshape(-1, ctx.shape[-1])
        sparse = torch.sparse_coo_tensor(
            torch.stack(indices), values, ctx.shape, check_invariants=False
        )
        return sparse, None


def sparse_rows(table: Tensor, indices: Any) -> Tensor:
    """``table[indices]``, with a gradient that names those rows alone."""
    batch = table.shape[:-1]
    positions = torch.arange(batch.numel(), device=table.device).view(batch)[indices]
    return _SparseRows.apply(table, positions)


def grow(parameter: nn.Parameter, rows: int) -> None:
    """Add rows of zeros in place, so that optimisers which hold the parameter go on."""
    _watch_optimisers()
    _former_lengths.setdefault(parameter, set()).add(len(parameter))
    length, grad = len(parameter) + rows, parameter.grad
    values, parameter.grad = _padded(parameter.detach(), length), None
    # Only a change of dtype makes autograd forget the shape that the last graph saw.
    parameter.data = values.new_empty(0, dtype=torch.complex64)
    parameter.data = values
    if grad is not None:
        parameter.grad = _padded(grad.detach(), length)


def _padded(tensor: Tensor, length: int) -> Tensor:
    zeros = tensor.new_zeros((length - len(tensor), *tensor.shape[1:]), layout=torch.strided)
    return torch.cat([tensor, zeros.to_sparse(tensor.sparse_dim()) if tensor.is_sparse else zeros])


@cache
def _watch_optimisers() -> None:
    register_optimizer_step_pre_hook(_pad_state)


def _pad_state(optimiser: torch.optim.Optimizer, *_: Any) -> None:
    """A fused optimiser would run past the end of moments that are shorter than its parameter."""
    for parameter, lengths in _former_lengths.items():
        state = optimiser.state.get(parameter, {})
        for name, value in state.items():
            has_rows = isinstance(value, Tensor) and value.dim() == parameter.dim()
            if has_rows and len(value) in lengths and len(value) < len(parameter):
                state[name] = _padded(value, len(parameter))


def is_sharded(tensor: object) -> bool:
    return hasattr(tensor, "full_tensor")  # a DTensor, whose module is slow to import


def gathered(parameter: Any) -> Tensor:
    """All rows. For a sharded parameter, every rank must ask."""
    return parameter.full_tensor() if is_sharded(parameter) else parameter


def overwrite(parameter: Any, values: Tensor) -> None:
    """With all rows, of which a sharded parameter takes its share."""
    if is_sharded(parameter):
        from torch.distributed.tensor import distribute_tensor

        values = distribute_tensor(values, parameter.device_mesh, parameter.placements)
    parameter.copy_(values)
