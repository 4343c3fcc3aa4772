"""Operations on a parameter's rows: sparse indexing, growth, and access under sharding."""

import gc
from typing import Any

import torch
from torch import Tensor, nn


class _SparseRows(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, table: Tensor, positions: Tensor) -> Tensor:
        """Pick the rows of `table` `(*batch, k)` at `positions` in the flattened batch."""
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
        coordinates, values = torch.stack(indices), grad.reshape(-1, ctx.shape[-1])
        return torch.sparse_coo_tensor(coordinates, values, ctx.shape, check_invariants=False), None


def sparse_rows(table: Tensor, indices: Any) -> Tensor:
    """Return `table[indices]`, with a sparse gradient that holds only those rows."""
    batch = table.shape[:-1]
    positions = torch.arange(batch.numel(), device=table.device).view(batch)[indices]
    return _SparseRows.apply(table, positions)


def grow(parameter: nn.Parameter, rows: int) -> None:
    """Append rows of zeros in place, so that optimisers which hold the parameter keep working."""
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
    """Pad an optimiser's state. A fused optimiser would run past the end of shorter moments."""
    if isinstance(optimiser, torch.optim.LBFGS):  # Its history spans all parameters at once.
        optimiser.__init__(optimiser.param_groups, **optimiser.defaults)  # type: ignore[misc]
    state = optimiser.state.get(parameter, {})
    for name, value in state.items():
        has_rows = isinstance(value, Tensor) and value.dim() == parameter.dim()
        # Adafactor's column statistics of a matrix do not grow with its rows.
        if has_rows and len(value) == before and not (name == "col_var" and value.dim() == 2):
            state[name] = _padded(value, len(parameter) - before)
            if name == "step_size":  # Rprop starts each step size at the learning rate.
                state[name][before:] = learning_rate


def _padded(tensor: Tensor, rows: int) -> Tensor:
    zeros = tensor.new_zeros((rows, *tensor.shape[1:]), layout=torch.strided)
    return torch.cat([tensor, zeros.to_sparse(tensor.sparse_dim()) if tensor.is_sparse else zeros])


def _instances(kind: type) -> list[Any]:
    """Find all live instances of a class and its subclasses, through the garbage collector."""
    kinds = [kind]
    for each in kinds:
        kinds += each.__subclasses__()
    return [holder for holder in gc.get_referrers(*kinds) if issubclass(type(holder), kind)]


def is_replicated(parameter: Tensor) -> bool:
    """Tell whether a DistributedDataParallel holds the parameter, which fixes its size."""
    if not (torch.distributed.is_available() and torch.distributed.is_initialized()):
        return False
    gc.collect()  # A deleted wrapper lingers in reference cycles.
    wrappers = _instances(nn.parallel.DistributedDataParallel)
    return any(each is parameter for wrapper in wrappers for each in wrapper.parameters())


def is_sharded(tensor: object) -> bool:
    """Tell whether a tensor is a DTensor, as FSDP2 makes of parameters."""
    return hasattr(tensor, "full_tensor")  # Importing DTensor for isinstance would be slow.


def gathered(parameter: Any) -> Tensor:
    """Return all rows of a parameter. If it is sharded, every rank must call this."""
    return parameter.full_tensor() if is_sharded(parameter) else parameter


def overwrite(parameter: Any, values: Tensor) -> None:
    """Copy all rows into a parameter. If it is sharded, each rank takes its share."""
    if is_sharded(parameter):
        from torch.distributed.tensor import distribute_tensor

        values = distribute_tensor(values, parameter.device_mesh, parameter.placements)
    parameter.copy_(values)
