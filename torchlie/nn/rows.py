"""The rows of a parameter: picked with sparse gradients, added to, and cleared when sharded."""

import gc
from typing import Any

import torch
from torch import Tensor, nn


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
    before, grad = len(parameter), parameter.grad
    values, parameter.grad = _padded(parameter.detach(), rows), None
    # Only a change of dtype makes autograd forget the shape that the last graph saw.
    parameter.data = values.new_empty(0, dtype=torch.complex64)
    parameter.data = values
    if grad is not None:
        parameter.grad = _padded(grad.detach(), rows)
    for optimiser in _instances(torch.optim.Optimizer):
        for group in vars(optimiser).get("param_groups", ()):
            if any(each is parameter for each in group["params"]):
                _grow_state(optimiser, parameter, before, group.get("lr", 0))


def _grow_state(optimiser: Any, parameter: Tensor, before: int, learning_rate: float) -> None:
    """A fused optimiser would run past the end of moments that are shorter than its parameter."""
    if isinstance(optimiser, torch.optim.LBFGS):  # whose history is of all parameters at once
        optimiser.__init__(optimiser.param_groups, **optimiser.defaults)  # type: ignore[misc]
    state = optimiser.state.get(parameter, {})
    for name, value in state.items():
        has_rows = isinstance(value, Tensor) and value.dim() == parameter.dim()
        if has_rows and len(value) == before and not (name == "col_var" and value.dim() == 2):
            state[name] = _padded(value, len(parameter) - before)
            if name == "step_size":  # Rprop's
                state[name][before:] = learning_rate


def _padded(tensor: Tensor, rows: int) -> Tensor:
    zeros = tensor.new_zeros((rows, *tensor.shape[1:]), layout=torch.strided)
    return torch.cat([tensor, zeros.to_sparse(tensor.sparse_dim()) if tensor.is_sparse else zeros])


def _instances(kind: type) -> list[Any]:
    """A parameter does not know who holds it, but the garbage collector does."""
    kinds = [kind]
    for each in kinds:
        kinds += each.__subclasses__()
    return [holder for holder in gc.get_referrers(*kinds) if issubclass(type(holder), kind)]


def is_replicated(parameter: Tensor) -> bool:
    """Whether a DistributedDataParallel holds it, which fixes its size."""
    if not (torch.distributed.is_available() and torch.distributed.is_initialized()):
        return False
    gc.collect()  # a deleted wrapper lingers in cycles
    wrappers = _instances(nn.parallel.DistributedDataParallel)
    return any(each is parameter for wrapper in wrappers for each in wrapper.parameters())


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
