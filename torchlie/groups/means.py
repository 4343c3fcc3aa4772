"""The bi-invariant mean, by Newton's method from the chordal mean.

The mean is that of Pennec and Arsigny, "Exponential Barycenters of the Canonical Cartan Connection
and Invariant Means on Lie Groups" (2013): the root m of the residual `Σ wᵢ log(m⁻¹ aᵢ)`.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from .._utils.checks import broadcast_batches, check_same_device, checkable, promoted_dtype, widened
from .._utils.weights import checked_weights, is_safely_finite
from ..fusion import fuse
from .sequences import batch_axis, translates, with_translation

if TYPE_CHECKING:
    from .base import LieGroup

    Group = type[LieGroup]

# The counts are fixed because a test for convergence would wait for the GPU. From a converged
# start, each step with the last Jacobian makes one more order of derivatives exact.
_STEPS_TO_CONVERGE = 7
_STEPS_TO_DIFFERENTIATE = 3


def mean(group: Group, a: Tensor, weights: Tensor | None, dim: int, separate: bool) -> Tensor:
    """Check the arguments of `LieGroup.mean`, and compute its result."""
    where = f"{group.__name__}.mean"
    axis = batch_axis(where, group, a, dim)
    if checkable(a.shape)[axis] == 0:
        raise ValueError(f"{where}: batch axis {dim} of shape {tuple(a.shape)} is empty")
    dtype = promoted_dtype([a] if weights is None else [a, checked_weights(where, weights)])
    a, is_weighted = widened(a), weights is not None
    weights, a = _aligned_weights(where, a, weights, axis).movedim(axis, -1), a.movedim(axis, -3)
    if is_weighted:
        is_empty = (weights == 0).all(-1, keepdim=True)
        a, weights = _mask_zero_weights(a, weights, is_empty, group=group)
    weights = weights / weights.sum(-1, keepdim=True)
    if not (separate and translates(group)):
        return _bi_invariant_mean(group, a, weights).to(dtype)
    positions = a[..., : group.dim, group.dim]
    linear_parts = with_translation(group, a, torch.zeros_like(positions))
    linear_mean = _bi_invariant_mean(group, linear_parts, weights)
    return with_translation(group, linear_mean, (weights[..., None] * positions).sum(-2)).to(dtype)


@fuse("group", (), ())
def _mask_zero_weights(
    a: Tensor, weight: Tensor, is_empty: Tensor, *, group: Group
) -> tuple[Tensor, Tensor]:
    """Replace an item of weight zero by the identity if it is NaN, padding or no element.

    If all weights are zero (`is_empty`), every item becomes an identity of weight one.
    """
    given, dim = a.detach(), group.dim
    block, rebuilt = given[:dim, :dim], group.exp(group.log(given))[:dim, :dim]
    is_element = ((rebuilt - block).abs().amax() < block.abs().amax() / 8) & is_safely_finite(
        given[:dim]
    )
    is_kept = (weight != 0) | (is_element & ~is_empty)
    identity = group.identity(dtype=a.dtype)[: len(a)]
    return a.where(is_kept, identity), weight.where(is_kept, is_empty.to(a.dtype))


def _bi_invariant_mean(group: Group, a: Tensor, weights: Tensor) -> Tensor:
    """Average elements `(..., N, n, n)` under weights `(..., N)` that sum to one."""
    fixed_a, fixed_weights = a.detach(), weights.detach()
    estimate = group.project((fixed_weights[..., None, None] * fixed_a).sum(-3, keepdim=True))
    for _ in range(_STEPS_TO_CONVERGE):
        system = _linearise.summed(fixed_a, fixed_weights, estimate, group=group, keepdim=True)
        estimate, inverse = _newton_step(estimate, *system, group=group)
    for _ in range(_STEPS_TO_DIFFERENTIATE):
        residual = _residual.summed(a, weights, estimate, group=group, keepdim=True)
        estimate = _chord_step(estimate, residual, inverse, group=group)
    return estimate.squeeze(-3)


@fuse("group", (), "group")
def _residual(a: Tensor, weight: Tensor, estimate: Tensor, *, group: Group) -> Tensor:
    return weight * group.minus(a, estimate)


@fuse("group", (), "group")
def _linearise(
    a: Tensor, weight: Tensor, estimate: Tensor, *, group: Group
) -> tuple[Tensor, Tensor]:
    """Return one element's terms of the residual and of its negated Jacobian."""
    residual = group.minus(a, estimate)
    return weight * residual, weight * group.left_jacobian_inverse(residual)


@fuse("group", "group.dof", ("group.dof", "group.dof"))
def _chord_step(estimate: Tensor, residual: Tensor, inverse: Tensor, *, group: Group) -> Tensor:
    """Take a Newton step with the inverse of an earlier Jacobian (the chord method)."""
    return group.plus(estimate, inverse @ residual)


@fuse("group", "group.dof", ("group.dof", "group.dof"))
def _newton_step(
    estimate: Tensor, residual: Tensor, jacobian: Tensor, *, group: Group
) -> tuple[Tensor, Tensor]:
    """Return the next estimate, and the inverse of the Jacobian for later steps."""
    inverse = torch.linalg.inv(jacobian)
    return group.plus(estimate, inverse @ residual), inverse


def _aligned_weights(where: str, a: Tensor, weights: Tensor | None, axis: int) -> Tensor:
    """Return the weights, broadcast to the batch shape of `a`."""
    ones = torch.ones_like(a[..., 0, 0])
    if weights is None:
        return ones
    check_same_device(where, [a, weights])
    if weights.dim() == 1:
        weights = weights.reshape([-1] + [1] * (ones.dim() - axis - 1))
    if len(broadcast_batches(where, [ones.shape, weights.shape])) > ones.dim():
        raise ValueError(f"{where}: weights {tuple(weights.shape)} have more axes than the batch")
    return ones * weights
