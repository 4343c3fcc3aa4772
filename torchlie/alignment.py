"""Point set registration with known correspondences, by the Kabsch-Umeyama method.

See Umeyama, "Least-Squares Estimation of Transformation Parameters Between Two Point Patterns"
(IEEE TPAMI 1991). One pass over the points finds the centroids, and a second the covariance.
"""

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
from ._utils.weights import checked_weights, is_safely_finite
from .fusion import fuse
from .groups import SO2, SO3

__all__ = ["align_points"]


def align_points(
    source: Tensor, target: Tensor, weights: Tensor | None = None, scale: bool = False
) -> Tensor:
    """Find the ``target_T_source`` that minimises ``Σ wᵢ |T sourceᵢ - targetᵢ|²``.

    This is the Kabsch-Umeyama method, and it never gives a reflection. Where the points leave a
    rotation free (they are collinear or coincide) the result is one of the minimisers, and where
    they give no positive scale, the scale is 1. Gradients stay finite.

    Args:
        source: Points in the source frame, ``(..., N, 3)`` or ``(..., N, 2)``.
        target: The corresponding points in the target frame, with the same N and dimension.
        weights: A weight or a mask for each pair, ``(..., N)``. A pair of weight zero is left out
            even if it is NaN or infinite. If all are zero, the result is the identity.
        scale: Whether to estimate a scale s too, so that the linear block is ``sR``, as in Sim3.

    Returns:
        The transform, ``(..., 4, 4)`` in SE3 for 3D points or ``(..., 3, 3)`` in SE2 for 2D ones.

    Raises:
        TypeError: The points are not floating-point tensors, or the weights not a real tensor.
        ValueError: The shapes or the devices do not match, or N is zero.

    Example:
        >>> import torch
        >>> from torchlie import SE3, align_points
        >>> source, truth = torch.eye(3), SE3.exp(torch.tensor([1.0, 2.0, 3.0, 0.1, 0.2, 0.3]))
        >>> torch.allclose(align_points(source, SE3.act(truth, source)), truth, atol=1e-5)
        True
    """
    dtype = promoted_dtype(_check_arguments(source, target, weights))
    source, target = source.to(working_dtype(dtype)), target.to(working_dtype(dtype))
    pairs = (source, target, 1.0 if weights is None else weights.to(source.dtype))
    dim, reference = checkable(source.shape)[-1], _reference_pair(source, target, weights)
    sums = _first_moments.summed(*pairs, reference, dim=dim, keepdim=True)
    moments = _second_moments.summed(*pairs, reference, sums, dim=dim, keepdim=True)
    return _umeyama(reference, sums, *moments, dim=dim, scale=bool(scale)).squeeze(-3).to(dtype)


def _reference_pair(source: Tensor, target: Tensor, weights: Tensor | None) -> Tensor:
    """Return the pair of points with the largest weight, (..., 1, 2, dim).

    Moments are taken about it, so that coincident points have offsets of exactly zero.
    """
    clouds = [source.detach(), target.detach()]
    if weights is None:
        return torch.stack(torch.broadcast_tensors(*[x[..., :1, :] for x in clouds]), dim=-2)
    heaviest = weights.to(source.dtype).argmax(-1, keepdim=True).unsqueeze(-1)
    *clouds, heaviest = torch.broadcast_tensors(*clouds, heaviest)
    return torch.stack([x.gather(-2, heaviest[..., :1, :]) for x in clouds], dim=-2)


def _offsets(
    source: Tensor, target: Tensor, weight: Tensor, reference: Tensor
) -> tuple[Tensor, Tensor]:
    """Return a pair's offsets from the reference, (2, dim), and its weight, or zeros if unused."""
    offsets = torch.stack([source, target]) - reference
    is_kept = (weight != 0) | is_safely_finite(offsets)
    return offsets.where(is_kept, 0), weight.where(is_kept, 0)


@fuse("dim", "dim", (), (2, "dim"))
def _first_moments(
    source: Tensor, target: Tensor, weight: Tensor, reference: Tensor, *, dim: int
) -> Tensor:
    """Return three rows, (3, dim): the two offsets times the weight w, and then (w, |w|, 0)."""
    offsets, weight = _offsets(source, target, weight, reference)
    totals = torch.stack([weight, weight.detach().abs(), torch.zeros_like(weight)])
    return torch.cat([weight * offsets, totals[None, :dim]])


def _total_weight(sums: Tensor) -> tuple[Tensor, Tensor]:
    """Return the sum of the weights, or 1 if all are zero, and whether all are zero."""
    total, is_empty = sums[2, 0], sums[2, 1] == 0
    return total.masked_fill(is_empty, 1), is_empty


@fuse("dim", "dim", (), (2, "dim"), (3, "dim"))
def _second_moments(
    source: Tensor, target: Tensor, weight: Tensor, reference: Tensor, sums: Tensor, *, dim: int
) -> tuple[Tensor, Tensor]:
    """Return one pair's terms of the target-source covariance and of the source's variance."""
    offsets, weight = _offsets(source, target, weight, reference)
    inverse_total = 1 / _total_weight(sums)[0]
    source, target = offsets - inverse_total * sums[:2]
    weighted = weight * inverse_total * source
    return target.outer(weighted), source @ weighted


@fuse((2, "dim"), (3, "dim"), ("dim", "dim"), ())
def _umeyama(
    reference: Tensor, sums: Tensor, covariance: Tensor, variance: Tensor, *, dim: int, scale: bool
) -> Tensor:
    """Build the transform from the moments. Its rotation is the one nearest to the covariance."""
    total, is_empty = _total_weight(sums)
    centres = (reference + sums[:2] / total).masked_fill(is_empty, 0)
    covariance = covariance.masked_fill(is_empty, 0)
    linear = (SO3 if dim == 3 else SO2).project(covariance)
    if scale:
        trace = (linear * covariance).sum()
        no_scale = (trace <= 0) | (variance <= 0)
        linear = linear * (trace.masked_fill(no_scale, 1) / variance.masked_fill(no_scale, 1))
    motion = torch.eye(dim + 1, dtype=linear.dtype)
    motion[:dim, :dim], motion[:dim, dim] = linear, centres[1] - linear @ centres[0]
    return motion


def _check_arguments(source: Tensor, target: Tensor, weights: Tensor | None) -> list[Tensor]:
    """Check types, shapes and devices, and return the tensors that were given."""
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
