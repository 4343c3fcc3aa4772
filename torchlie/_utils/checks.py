"""Checks of types, shapes and devices. None of them reads a value."""

import math
import warnings
from collections.abc import Iterable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..symbolic.linalg import Shape

FLOAT_DTYPES = (torch.float32, torch.float64, torch.float16, torch.bfloat16)


def checkable(shape: Sequence[int]) -> Shape:
    """Return a shape that can be compared. Under jit.trace sizes are tensors, which would warn."""
    if not torch.jit.is_tracing():
        return tuple(shape)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", torch.jit.TracerWarning)
        return tuple(map(int, shape))


def check_float_tensor(where: str, name: str, value: object) -> None:
    """Raise TypeError unless ``value`` is a dense floating-point tensor.

    In this file, ``where`` is the public function that a message names, and ``name`` its argument.
    """
    if not isinstance(value, Tensor):
        raise TypeError(f"{where}: {name} must be a torch.Tensor, got {type(value).__name__}")
    if value.dtype not in FLOAT_DTYPES:
        raise TypeError(f"{where}: {name} must have a floating-point dtype, got {value.dtype}")
    if value.layout != torch.strided or value.is_nested:
        kind = "a nested tensor" if value.is_nested else value.layout
        raise TypeError(f"{where}: {name} must be a dense tensor, got {kind}")


class Argument(NamedTuple):
    """A named tensor argument, whose shape is any batch shape followed by one of ``shapes``."""

    name: str
    shapes: tuple[Shape, ...]

    def check(self, where: str, value: Tensor) -> Shape:
        """Check the type and shape of ``value``, and return the shape of one element."""
        check_float_tensor(where, self.name, value)
        return self.check_shape(where, value)

    def check_shape(self, where: str, value: Tensor) -> Shape:
        """Return the shape of one element of ``value``, or raise ValueError."""
        got = checkable(value.shape)
        for shape in self.shapes:
            if not shape or got[-len(shape) :] == shape:
                return shape
        expected = " or ".join([f"(..., {', '.join(map(str, shape))})" for shape in self.shapes])
        raise ValueError(f"{where}: {self.name} must have shape {expected}, got {got}")


def check_element(where: str, name: str, group: Any, value: Tensor) -> None:
    """Check that ``value`` has the type and shape of a batch of elements of ``group``."""
    Argument(name, group._shapes).check(where, value)


def check_same_device(where: str, tensors: Sequence[Tensor]) -> None:
    """Raise ValueError unless all the tensors are on one device."""
    if any(tensor.device != tensors[0].device for tensor in tensors):
        devices = " and ".join([str(tensor.device) for tensor in tensors])
        raise ValueError(f"{where}: arguments must be on one device, got {devices}")


def broadcast_batches(where: str, batches: Sequence[Shape]) -> Shape:
    """Broadcast shapes. The first ``torch.broadcast_shapes`` would take 0.5 s to import SymPy."""
    batches = [checkable(batch) for batch in batches]
    result = list(sorted(batches, key=len)[-1])
    for batch in batches:
        for axis, size in enumerate(batch, len(result) - len(batch)):
            # Equality first: comparing a symbolic size with 1 would constrain an export.
            if size == result[axis] or result[axis] == 1:
                result[axis] = size
            elif size != 1:
                shapes = " and ".join([str(batch) for batch in batches])
                raise ValueError(f"{where}: batch shapes must broadcast, got {shapes}")
    return tuple(result)


def flatten_batch(x: Tensor, batch: Shape, rank: int) -> Tensor:
    """Give a tensor of elements of this rank one batch axis, of length 1 if it has one element."""
    element = x.shape[x.dim() - rank :]
    if x.shape[: x.dim() - rank].numel() == 1:
        return x if x.dim() == rank + 1 else x.reshape(1, *element)
    if x.dim() == rank + 1 == len(batch) + rank:
        return x
    return x.expand(*batch, *element).reshape(math.prod(batch), *element)


def warn(message: str) -> None:
    """Issue a warning without breaking a graph of ``torch.compile``."""
    if torch.compiler.is_dynamo_compiling():
        from . import compiling as _compiling

        _compiling.warn(message)
    else:
        warnings.warn(message, stacklevel=3)


def are_known_to_be_equal(first: torch.Size, second: torch.Size) -> bool:
    """Compare shapes, but return False while tracing, where that would constrain the graph."""
    return not (torch.compiler.is_compiling() or torch.jit.is_tracing()) and first == second


def pairs_all_with_all(first: Sequence[int], second: Sequence[int]) -> bool:
    """Tell whether two batch shapes broadcast as an outer product, as (B, 1) and (B,) do."""
    rank = max(len(first), len(second))
    first, second = [(1,) * (rank - len(batch)) + checkable(batch) for batch in (first, second)]
    repeats = [(_is_one(m), _is_one(n)) for m, n in zip(first, second, strict=True)]
    return (True, False) in repeats and (False, True) in repeats


def _is_one(size: int) -> bool:
    # A symbolic size is never 1, and asking would constrain an export.
    return isinstance(size, int) and bool(size == 1)


def promoted_dtype(tensors: Iterable[Tensor]) -> torch.dtype:
    """Return the dtype that torch's type promotion gives the tensors' dtypes."""
    first, *others = [tensor.dtype for tensor in tensors]
    return reduce(torch.promote_types, [dtype for dtype in others if dtype != first], first)


def working_dtype(dtype: torch.dtype) -> torch.dtype:
    """Return the dtype to compute in. Half precision is used only for storage."""
    return torch.float64 if dtype == torch.float64 else torch.float32


def widest_dtype(tensor: Tensor) -> torch.dtype:
    """Return the widest dtype on the tensor's device, which on MPS is float32."""
    return torch.float32 if tensor.is_mps else torch.float64


def widened(tensor: Tensor) -> Tensor:
    """Cast half precision to float32, so that a calculation of several steps rounds only once."""
    is_narrow = isinstance(tensor, Tensor) and tensor.dtype in (torch.float16, torch.bfloat16)
    return tensor.float() if is_narrow else tensor
