"""The motion that best maps one set of points on to another."""

import torch
from torch import Tensor

from ._weights import checked_weights, is_tame, normalised
from .backends.checks import (
    Argument,
    broadcast_batches,
    check_same_device,
    checkable,
    promoted_dtype,
    warn,
    working_dtype,
)
from .groups import SE2, SE3

__all__ = ["align_points"]


def align_points(
    source: Tensor, target: Tensor, weights: Tensor | None = None, scale: bool = False
) -> Tensor:
    """The ``target_T_source`` that minimises ``Σ wᵢ |T sourceᵢ - targetᵢ|²`` (Kabsch-Umeyama).

    Points are (..., N, 3) or (..., N, 2) and weights (..., N). The result is in SE3, (..., 4, 4),
    or in SE2, (..., 3, 3); with ``scale`` its block is ``sR``, as in Sim3. It is never a
    reflection. Where the points leave a rotation free (they are collinear or coincide) it is one
    of the minimisers, and where they give no positive scale, s is 1. Gradients stay finite.

    Weights may be a mask. A pair with no weight is left out even if it is NaN or infinite, and
    with no weight at all the result is the identity.
    """
    given = _checked(source, target, weights)
    dtype = promoted_dtype(given)
    is_weighted = weights is not None
    if weights is None:
        weights = torch.ones_like(source[..., 0])
    source, target, weights = torch.broadcast_tensors(
        *[x.to(working_dtype(dtype)) for x in (source, target, weights.unsqueeze(-1))]
    )
    if is_weighted:
        weights, replaced = normalised(weights, is_tame(source) & is_tame(target))
        replaced = replaced | (weights == 0).all(-2, keepdim=True)
        source, target = source.masked_fill(replaced, 0), target.masked_fill(replaced, 0)
    else:
        weights = weights / weights.sum(-2, keepdim=True)
    source_centre, source = _centred(source, weights)
    target_centre, target = _centred(target, weights)

    group = SE3 if checkable(source.shape)[-1] == 3 else SE2
    # Elementwise, because autocast or TF32 would degrade a matrix product.
    covariance = ((weights * target).unsqueeze(-1) * source.unsqueeze(-2)).sum(-3)
    linear = group._rotations.project(covariance)
    if scale:
        agreement = (linear * covariance).sum((-2, -1), keepdim=True)
        spread = (weights * source.square()).sum((-2, -1), keepdim=True)
        unknown = (agreement <= 0) | (spread <= 0)
        linear = linear * (agreement.masked_fill(unknown, 1) / spread.masked_fill(unknown, 1))
    translation = target_centre - group._rotations.act(linear, source_centre)
    return group.from_rotation_translation(linear, translation).to(dtype)


def _centred(points: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The centroid, and the points about it: exactly zero if they coincide."""
    anchor = points.detach().gather(-2, weights.argmax(-2, keepdim=True))
    offsets = points - anchor
    shift = (weights * offsets).sum(-2, keepdim=True)
    return (anchor + shift).squeeze(-2), offsets - shift


def _checked(source: Tensor, target: Tensor, weights: Tensor | None) -> list[Tensor]:
    where = "align_points"
    shape = Argument("source", ((3,), (2,))).check(where, source)
    Argument("target", (shape,)).check(where, target)
    count = checkable(source.shape)[-2:-1]
    if count in ((), (0,)) or count != checkable(target.shape)[-2:-1]:
        raise ValueError(
            f"{where}: source and target must have shape (..., N, {shape[0]}) with the same N > 0, "
            f"got {tuple(source.shape)} and {tuple(target.shape)}"
        )
    given, batches = [source, target], [source.shape[:-1], target.shape[:-1]]
    if weights is not None:
        given.append(checked_weights(where, weights))
        if checkable(weights.shape)[-2:] == (*count, 1) != (1, 1):
            warn(f"{where}: weights (..., N, 1) are N problems of equal weights; pass (..., N)")
        batches.append(weights.shape)
    check_same_device(where, given)
    broadcast_batches(where, batches)
    return given
