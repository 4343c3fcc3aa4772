"""The bi-invariant mean, by Newton's method from the chordal mean."""

from __future__ import annotations

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from .._utils.checks import broadcast_batches, check_same_device, checkable, promoted_dtype, widened
from .._utils.weights import checked_weights, is_tame
from ..autograd.fuse import fuse
from .sequences import batch_axis, translates, with_translation

if TYPE_CHECKING:
    from .base import LieGroup

    Group = type[LieGroup]

# The counts are fixed because a test for convergence would wait for the GPU. From a converged
# start, each step with the last slope makes one more order of derivatives exact.
_STEPS_TO_CONVERGE = 7
_STEPS_TO_DIFFERENTIATE = 3


def mean(group: Group, a: Tensor, weights: Tensor | None, dim: int, separate: bool) -> Tensor:
    where = f"{group.__name__}.mean"
    axis = batch_axis(where, group, a, dim)
    if checkable(a.shape)[axis] == 0:
        raise ValueError(f"{where}: batch axis {dim} of shape {tuple(a.shape)} is empty")
    dtype = promoted_dtype([a] if weights is None else [a, checked_weights(where, weights)])
    a, is_weighted = widened(a), weights is not None
    weights, a = _aligned_weights(where, a, weights, axis).movedim(axis, -1), a.movedim(axis, -3)
    if is_weighted:
        is_empty = (weights == 0).all(-1, keepdim=True)
        a, weights = _without_the_weightless(a, weights, is_empty, group=group)
    weights = weights / weights.sum(-1, keepdim=True)
    if not (separate and translates(group)):
        return _bi_invariant_mean(group, a, weights).to(dtype)
    positions = a[..., : group.dim, group.dim]
    turn = _bi_invariant_mean(
        group, with_translation(group, a, torch.zeros_like(positions)), weights
    )
    return with_translation(group, turn, (weights[..., None] * positions).sum(-2)).to(dtype)


@fuse("group", (), ())
def _without_the_weightless(
    a: Tensor, weight: Tensor, is_empty: Tensor, *, group: Group
) -> tuple[Tensor, Tensor]:
    """Identities in place of NaN, padding and the like; with no weight at all, in place of all."""
    given, dim = a.detach(), group.dim
    block, rebuilt = given[:dim, :dim], group.exp(group.log(given))[:dim, :dim]
    is_element = ((rebuilt - block).abs().amax() < block.abs().amax() / 8) & is_tame(given[:dim])
    is_kept = (weight != 0) | (is_element & ~is_empty)
    identity = group.identity(dtype=a.dtype)[: len(a)]
    return a.where(is_kept, identity), weight.where(is_kept, is_empty.to(a.dtype))


def _bi_invariant_mean(group: Group, a: Tensor, weights: Tensor) -> Tensor:
    """Of elements (..., N, n, n), under weights (..., N) that sum to 1."""
    fixed = a.detach(), weights.detach()
    estimate = group.project((fixed[1][..., None, None] * fixed[0]).sum(-3, keepdim=True))
    for _ in range(_STEPS_TO_CONVERGE):
        system = _pull_and_slope.summed(*fixed, estimate, group=group, keepdim=True)
        estimate, inverse_slope = _newton_step(estimate, *system, group=group)
    for _ in range(_STEPS_TO_DIFFERENTIATE):
        pull = _pull.summed(a, weights, estimate, group=group, keepdim=True)
        estimate = _step(estimate, pull, inverse_slope, group=group)
    return estimate.squeeze(-3)


@fuse("group", (), "group")
def _pull(a: Tensor, weight: Tensor, estimate: Tensor, *, group: Group) -> Tensor:
    return weight * group.minus(a, estimate)


@fuse("group", (), "group")
def _pull_and_slope(
    a: Tensor, weight: Tensor, estimate: Tensor, *, group: Group
) -> tuple[Tensor, Tensor]:
    residual = group.minus(a, estimate)
    return weight * residual, weight * group.left_jacobian_inverse(residual)


@fuse("group", "group.dof", ("group.dof", "group.dof"))
def _step(estimate: Tensor, pull: Tensor, inverse_slope: Tensor, *, group: Group) -> Tensor:
    return group.plus(estimate, inverse_slope @ pull)


@fuse("group", "group.dof", ("group.dof", "group.dof"))
def _newton_step(
    estimate: Tensor, pull: Tensor, slope: Tensor, *, group: Group
) -> tuple[Tensor, Tensor]:
    inverse = torch.linalg.inv(slope)
    return group.plus(estimate, inverse @ pull), inverse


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
