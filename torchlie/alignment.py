"""The motion that best maps one set of points on to another."""

import torch
from torch import Tensor

from ._utils.checks import (
    Argument,
    broadcast_batches,
    check_same_device,
    checkable,
    promoted_dtype,
    warn,
    working_dtype,
)
from ._utils.weights import checked_weights, is_tame
from .fusion import fuse
from .groups import SO2, SO3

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
    dtype = promoted_dtype(_checked(source, target, weights))
    source, target = source.to(working_dtype(dtype)), target.to(working_dtype(dtype))
    pairs = (source, target, 1.0 if weights is None else weights.to(source.dtype))
    dim, anchors = checkable(source.shape)[-1], _anchors(source, target, weights)
    shifts = _first_moments.summed(*pairs, anchors, dim=dim, keepdim=True)
    moments = _second_moments.summed(*pairs, anchors, shifts, dim=dim, keepdim=True)
    return _motion(anchors, shifts, *moments, dim=dim, scale=bool(scale)).squeeze(-3).to(dtype)


def _anchors(source: Tensor, target: Tensor, weights: Tensor | None) -> Tensor:
    """The heaviest pair, (..., 1, 2, dim). About it, points that coincide are exactly zero."""
    clouds = [source.detach(), target.detach()]
    if weights is None:
        return torch.stack(torch.broadcast_tensors(*[x[..., :1, :] for x in clouds]), dim=-2)
    heaviest = weights.to(source.dtype).argmax(-1, keepdim=True).unsqueeze(-1)
    *clouds, heaviest = torch.broadcast_tensors(*clouds, heaviest)
    return torch.stack([x.gather(-2, heaviest[..., :1, :]) for x in clouds], dim=-2)


def _offsets(
    source: Tensor, target: Tensor, weight: Tensor, anchors: Tensor
) -> tuple[Tensor, Tensor]:
    """Both points about their anchors, (2, dim), and the weight: zeros for what is left out."""
    offsets = torch.stack([source, target]) - anchors
    is_kept = (weight != 0) | is_tame(offsets)
    return offsets.where(is_kept, 0), weight.where(is_kept, 0)


@fuse("dim", "dim", (), (2, "dim"))
def _first_moments(
    source: Tensor, target: Tensor, weight: Tensor, anchors: Tensor, *, dim: int
) -> Tensor:
    """(3, dim): the weighted offsets, and a row that starts with the weight and its size."""
    offsets, weight = _offsets(source, target, weight, anchors)
    totals = torch.stack([weight, weight.detach().abs(), torch.zeros_like(weight)])
    return torch.cat([weight * offsets, totals[None, :dim]])


def _total(shifts: Tensor) -> tuple[Tensor, Tensor]:
    """The sum of the weights, safe to divide by, and whether there are none."""
    is_empty = shifts[2, 1] == 0
    return shifts[2, 0].masked_fill(is_empty, 1), is_empty


@fuse("dim", "dim", (), (2, "dim"), (3, "dim"))
def _second_moments(
    source: Tensor, target: Tensor, weight: Tensor, anchors: Tensor, shifts: Tensor, *, dim: int
) -> tuple[Tensor, Tensor]:
    """Of the covariance of target and source, and of the source's variance."""
    (offsets, weight), share = _offsets(source, target, weight, anchors), 1 / _total(shifts)[0]
    source, target = offsets - share * shifts[:2]
    weighted = weight * share * source
    return target.outer(weighted), source @ weighted


@fuse((2, "dim"), (3, "dim"), ("dim", "dim"), ())
def _motion(
    anchors: Tensor, shifts: Tensor, covariance: Tensor, spread: Tensor, *, dim: int, scale: bool
) -> Tensor:
    total, is_empty = _total(shifts)
    centres = (anchors + shifts[:2] / total).masked_fill(is_empty, 0)
    covariance = covariance.masked_fill(is_empty, 0)
    linear = (SO3 if dim == 3 else SO2).project(covariance)
    if scale:
        agreement = (linear * covariance).sum()
        unknown = (agreement <= 0) | (spread <= 0)
        linear = linear * (agreement.masked_fill(unknown, 1) / spread.masked_fill(unknown, 1))
    motion = torch.eye(dim + 1, dtype=linear.dtype)
    motion[:dim, :dim], motion[:dim, dim] = linear, centres[1] - linear @ centres[0]
    return motion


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
