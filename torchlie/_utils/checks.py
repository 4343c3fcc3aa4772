"""Checks of types, shapes and devices. None of them reads a value."""

import warnings
from collections.abc import Iterable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..symbolic.linalg import Shape

FLOAT_DTYPES = (torch.float32, torch.float64, torch.float16, torch.bfloat16)


def checkable(shape: Sequence[int]) -> Shape:
    """A shape that can be compared: under jit.trace sizes are tensors, and comparing one warns."""
    if not torch.jit.is_tracing():
        return tuple(shape)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", torch.jit.TracerWarning)
        return tuple(map(int, shape))


def check_float_tensor(where: str, name: str, value: object) -> None:
    if not isinstance(value, Tensor):
        raise TypeError(f"{where}: {name} must be a torch.Tensor, got {type(value).__name__}")
    if value.dtype not in FLOAT_DTYPES:
        raise TypeError(f"{where}: {name} must have a floating-point dtype, got {value.dtype}")
    if value.layout != torch.strided or value.is_nested:
        kind = "a nested tensor" if value.is_nested else value.layout
        raise TypeError(f"{where}: {name} must be a dense tensor, got {kind}")


class Argument(NamedTuple):
    """A named tensor argument: any batch shape followed by one of ``shapes``."""

    name: str
    shapes: tuple[Shape, ...]

    def check(self, where: str, value: Tensor) -> Shape:
        """The element shape that ``value`` has."""
        check_float_tensor(where, self.name, value)
        return self.check_shape(where, value)

    def check_shape(self, where: str, value: Tensor) -> Shape:
        got = checkable(value.shape)
        for shape in self.shapes:
            if not shape or got[-len(shape) :] == shape:
                return shape
        expected = " or ".join([f"(..., {', '.join(map(str, shape))})" for shape in self.shapes])
        raise ValueError(f"{where}: {self.name} must have shape {expected}, got {got}")


def check_element(where: str, name: str, group: Any, value: Tensor) -> None:
    Argument(name, group._shapes).check(where, value)


def check_same_device(where: str, tensors: Sequence[Tensor]) -> None:
    if any(tensor.device != tensors[0].device for tensor in tensors):
        devices = " and ".join([str(tensor.device) for tensor in tensors])
        raise ValueError(f"{where}: arguments must be on one device, got {devices}")


def broadcast_batches(where: str, batches: Sequence[Shape]) -> Shape:
    """As ``torch.broadcast_shapes``, whose first call spends half a second importing SymPy."""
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


def warn(message: str) -> None:
    """A warning that does not break a compiled graph."""
    if torch.compiler.is_dynamo_compiling():
        from . import compiling as _compiling

        _compiling.warn(message)
    else:
        warnings.warn(message, stacklevel=3)


def are_known_to_be_equal(first: torch.Size, second: torch.Size) -> bool:
    """A short cut, not taken where comparing sizes would constrain a graph."""
    return not (torch.compiler.is_compiling() or torch.jit.is_tracing()) and first == second


def pairs_all_with_all(first: Sequence[int], second: Sequence[int]) -> bool:
    """Whether each batch shape is repeated along an axis of the other, as (B, 1) and (B,)."""
    rank = max(len(first), len(second))
    first, second = [(1,) * (rank - len(batch)) + checkable(batch) for batch in (first, second)]
    repeats = [(_is_one(m), _is_one(n)) for m, n in zip(first, second, strict=True)]
    return (True, False) in repeats and (False, True) in repeats


def _is_one(size: int) -> bool:
    # A symbolic size is never 1, and asking would constrain an export.
    return isinstance(size, int) and bool(size == 1)


def promoted_dtype(tensors: Iterable[Tensor]) -> torch.dtype:
    first, *others = [tensor.dtype for tensor in tensors]
    return reduce(torch.promote_types, [dtype for dtype in others if dtype != first], first)


def working_dtype(dtype: torch.dtype) -> torch.dtype:
    """Half precision is for storage only."""
    return torch.float64 if dtype == torch.float64 else torch.float32


def widest_dtype(tensor: Tensor) -> torch.dtype:
    """That its device has: MPS lacks float64."""
    return torch.float32 if tensor.is_mps else torch.float64


def widened(tensor: Tensor) -> Tensor:
    """In at least float32, for calculations of several steps that should round only once."""
    is_narrow = isinstance(tensor, Tensor) and tensor.dtype in (torch.float16, torch.bfloat16)
    return tensor.float() if is_narrow else tensor
