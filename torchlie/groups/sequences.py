"""Operations of several steps, which all groups share: geodesics, running products and means."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from .._weights import checked_weights, is_tame, normalised
from ..backends.checks import (
    broadcast_batches,
    check_same_device,
    checkable,
    promoted_dtype,
    widened,
)

if TYPE_CHECKING:
    from .base import LieGroup

# Newton's method starts at the chordal mean. The counts are fixed because a test for convergence
# would wait for the GPU. From a converged start, two steps have exact derivatives to third order.
_STEPS_TO_CONVERGE = 6
_STEPS_TO_DIFFERENTIATE = 2


def interpolate(
    group: type[LieGroup], a: Tensor, b: Tensor, t: float | Tensor, separate: bool
) -> Tensor:
    where = f"{group.__name__}.interpolate"
    group._element.check(where, a)
    group._element._replace(name="b").check(where, b)
    dtype = promoted_dtype([a, b])
    if isinstance(t, Tensor) and t.dim() > 0 and not t.is_complex():
        check_same_device(where, [a, t])
        broadcast_batches(where, [a.shape[:-2], b.shape[:-2], t.shape])
        t, dtype = t.unsqueeze(-1), promoted_dtype([a, b, t])
    elif t.is_complex() if isinstance(t, Tensor) else not isinstance(t, (int, float)):
        raise TypeError(f"{where}: t must be a real number or tensor, got {type(t).__name__}")
    a, b = widened(a), widened(b)
    if not (separate and _translates(group)):
        return group.plus(a, t * group.minus(b, a)).to(dtype)
    (a, start), (b, end) = _apart(group, a), _apart(group, b)
    return _together(group, group.plus(a, t * group.minus(b, a)), start + t * (end - start)).to(
        dtype
    )


def _translates(group: type[LieGroup]) -> bool:
    return group.matrix_size > group.dim


def _apart(group: type[LieGroup], a: Tensor) -> tuple[Tensor, Tensor]:
    """``a`` with no translation, and that translation."""
    translation = a[..., : group.dim, group.dim]
    return _together(group, a, torch.zeros_like(translation)), translation


def _together(group: type[LieGroup], a: Tensor, translation: Tensor) -> Tensor:
    return group._calls["join"](a[..., : group.dim, : group.dim], translation)


def cumulative_compose(group: type[LieGroup], a: Tensor, dim: int) -> Tensor:
    where = f"{group.__name__}.cumulative_compose"
    if torch.jit.is_tracing():
        raise RuntimeError(f"{where}: jit.trace would fix the length; use torch.export")
    axis = _batch_axis(where, group, a, dim)
    # Composing with the identity gives even the first element the group's bottom row.
    steps = group.compose(group.identity(dtype=a.dtype, device=a.device), widened(a))
    products = _scan(group._calls["compose_renormalized"], steps.movedim(axis, 0))
    return products.movedim(0, axis).contiguous().to(a.dtype)


def _scan(compose: Callable[[Tensor, Tensor], Tensor], a: Tensor) -> Tensor:
    """Running products over the first axis, in linear work and logarithmic depth."""
    length = a.shape[0]
    if length < 2:
        return a
    odd = _scan(compose, compose(a[:-1:2], a[1::2]))
    even = torch.cat([a[:1], compose(odd[: (length - 1) // 2], a[2::2])])
    pairs = torch.stack([even[: length // 2], odd], dim=1).flatten(0, 1)
    return torch.cat([pairs, even[-1:]]) if length % 2 else pairs


def mean(
    group: type[LieGroup], a: Tensor, weights: Tensor | None, dim: int, separate: bool
) -> Tensor:
    where = f"{group.__name__}.mean"
    axis = _batch_axis(where, group, a, dim)
    if checkable(a.shape)[axis] == 0:
        raise ValueError(f"{where}: batch axis {dim} of shape {tuple(a.shape)} is empty")
    dtype = promoted_dtype([a] if weights is None else [a, checked_weights(where, weights)])
    a = widened(a)
    aligned = _aligned_weights(where, a, weights, axis).movedim(axis, -1).unsqueeze(-1)
    a = a.movedim(axis, -3)
    if weights is None:
        weights = aligned / aligned.sum(-2, keepdim=True)
    else:
        a, weights = _without_the_weightless(group, a, aligned)
    if not (separate and _translates(group)):
        return _bi_invariant_mean(group, a, weights).to(dtype)
    a, translations = _apart(group, a)
    centre = (weights * translations).sum(-2)
    return _together(group, _bi_invariant_mean(group, a, weights), centre).to(dtype)


def _without_the_weightless(
    group: type[LieGroup], a: Tensor, weights: Tensor
) -> tuple[Tensor, Tensor]:
    """Identities in place of NaN, padding and the like, where the weights (..., N, 1) are 0."""
    given, dim = a.detach()[..., : group.dim, :], group.dim
    block, rebuilt = given[..., :dim], group.exp(group.log(a.detach()))[..., :dim, :dim]
    is_element = (rebuilt - block).abs().amax((-2, -1)) < block.abs().amax((-2, -1)) / 8
    weights, replaced = normalised(weights, is_tame(given.flatten(-2)) & is_element.unsqueeze(-1))
    # With no weight at all, equal weights on identities give the identity and no gradient.
    nothing = (weights == 0).all(-2, keepdim=True)
    weights = weights + nothing / torch.ones_like(weights).sum(-2, keepdim=True)
    identity = group.identity(dtype=a.dtype, device=a.device)[: checkable(a.shape)[-2]]
    return identity.where((replaced | nothing).unsqueeze(-1), a), weights


def _bi_invariant_mean(group: type[LieGroup], a: Tensor, weights: Tensor) -> Tensor:
    """Of elements (..., N, n, n), under weights (..., N, 1) that sum to 1."""
    estimate = group.project((weights.detach()[..., None] * a.detach()).sum(-3))
    for _ in range(_STEPS_TO_CONVERGE):
        estimate = _newton_step(group, estimate, a.detach(), weights.detach())
    for _ in range(_STEPS_TO_DIFFERENTIATE):
        estimate = _newton_step(group, estimate, a, weights)
    return estimate


def _newton_step(group: type[LieGroup], estimate: Tensor, a: Tensor, weights: Tensor) -> Tensor:
    residuals = group.minus(a, estimate.unsqueeze(-3))
    slope = (weights[..., None] * group.left_jacobian_inverse(residuals)).sum(-3)
    return group.plus(estimate, group._calls["solve"](slope, (weights * residuals).sum(-2)))


def _aligned_weights(where: str, a: Tensor, weights: Tensor | None, axis: int) -> Tensor:
    """Weights with the batch shape of ``a``."""
    ones = torch.ones_like(a[..., 0, 0])
    if weights is None:
        return ones
    check_same_device(where, [a, weights])
    if weights.dim() == 1:
        weights = weights.reshape([-1] + [1] * (ones.dim() - axis - 1))
    if len(broadcast_batches(where, [ones.shape, weights.shape])) > ones.dim():
        raise ValueError(f"{where}: weights {tuple(weights.shape)} have more axes than the batch")
    return ones * weights


def _batch_axis(where: str, group: type[LieGroup], a: Tensor, dim: int) -> int:
    group._element.check(where, a)
    if not isinstance(dim, int):
        raise TypeError(f"{where}: dim must be an int, got {type(dim).__name__}")
    rank = a.dim() - 2
    if not -rank <= dim < rank:
        raise ValueError(f"{where}: batch shape {tuple(a.shape[:-2])} has no axis {dim}")
    return dim % rank
