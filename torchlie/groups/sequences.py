"""Interpolation and running products, for any group."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from .._utils.checks import (
    broadcast_batches,
    check_element,
    check_same_device,
    promoted_dtype,
    widened,
)

if TYPE_CHECKING:
    from .base import LieGroup

    Group = type[LieGroup]


def interpolate(group: Group, a: Tensor, b: Tensor, t: float | Tensor, separate: bool) -> Tensor:
    """Check the arguments of `LieGroup.interpolate`, and compute its result."""
    where = f"{group.__name__}.interpolate"
    check_element(where, "a", group, a)
    check_element(where, "b", group, b)
    dtype = promoted_dtype([a, b])
    if isinstance(t, Tensor) and t.dim() > 0 and not t.is_complex():
        check_same_device(where, [a, t])
        broadcast_batches(where, [a.shape[:-2], b.shape[:-2], t.shape])
        t, dtype = t.unsqueeze(-1), promoted_dtype([a, b, t])
    elif t.is_complex() if isinstance(t, Tensor) else not isinstance(t, (int, float)):
        raise TypeError(f"{where}: t must be a real number or tensor, got {type(t).__name__}")
    a, b = widened(a), widened(b)
    pose = group.plus(a, t * group.minus(b, a))
    if separate and translates(group):
        start, end = a[..., : group.dim, group.dim], b[..., : group.dim, group.dim]
        pose = with_translation(group, pose, start + t * (end - start))
    return pose.to(dtype)


def translates(group: Group) -> bool:
    """Tell whether the group's elements have a translation."""
    return group.matrix_size > group.dim


def with_translation(group: Group, a: Tensor, translation: Tensor) -> Tensor:
    """Return the elements `a` with their translations replaced."""
    return group._calls["join"](a[..., : group.dim, : group.dim], translation)


def cumulative_compose(group: Group, a: Tensor, dim: int) -> Tensor:
    """Check the arguments of `LieGroup.cumulative_compose`, and compute its result."""
    where = f"{group.__name__}.cumulative_compose"
    if torch.jit.is_tracing():
        raise RuntimeError(f"{where}: jit.trace would fix the length; use torch.export")
    axis = batch_axis(where, group, a, dim)
    # Composing with the identity gives even the first element the group's bottom row.
    steps = group.compose(group.identity(dtype=a.dtype, device=a.device), widened(a))
    products = _scan(group._calls["compose_renormalized"], steps.movedim(axis, 0))
    return products.movedim(0, axis).contiguous().to(a.dtype)


def _scan(compose: Callable[[Tensor, Tensor], Tensor], a: Tensor) -> Tensor:
    """Compute running products over the first axis, in linear work and logarithmic depth.

    This is the recursive scan of Ladner and Fischer, "Parallel Prefix Computation" (1980).
    """
    length = a.shape[0]
    if length < 2:
        return a
    odd = _scan(compose, compose(a[:-1:2], a[1::2]))
    even = torch.cat([a[:1], compose(odd[: (length - 1) // 2], a[2::2])])
    pairs = torch.stack([even[: length // 2], odd], dim=1).flatten(0, 1)
    return torch.cat([pairs, even[-1:]]) if length % 2 else pairs


def batch_axis(where: str, group: Group, a: Tensor, dim: int) -> int:
    """Check the elements `a`, and return their batch axis `dim` counted from the front."""
    check_element(where, "a", group, a)
    if not isinstance(dim, int):
        raise TypeError(f"{where}: dim must be an int, got {type(dim).__name__}")
    rank = a.dim() - 2
    if not -rank <= dim < rank:
        raise ValueError(f"{where}: batch shape {tuple(a.shape[:-2])} has no axis {dim}")
    return dim % rank
