"""Aligning one trajectory to another."""

import warnings

import torch
from torch import Tensor

from ..alignment import align_points
from ..groups import SE3, SO3, Sim3

# A path is straight if its variance across, relative to that along it, is below one of these. The
# first allows for floating-point error, and the second for the rounding of a file's digits.
_EXACTLY_STRAIGHT, _NEARLY_STRAIGHT = 1e-11, 1e-7
# Above these correlations, two paths' deviations from a line are identical, or at least consistent.
_IDENTICAL_CORRELATION, _MIN_CORRELATION = 1 - 1e-6, 0.5


def align_poses(source: Tensor, target: Tensor, scale: bool) -> Tensor:
    """Find the ``target_T_source`` (4, 4) that best fits the positions of poses (N, 4, 4).

    This is the least-squares fit of Umeyama (1991). Where several transforms fit equally well, as
    on a straight path, the one that best fits the orientations is returned.
    """
    points, targets = SE3.translation(source), SE3.translation(target)
    alignment = align_points(points, targets, scale=scale)
    rotation = Sim3.rotation(alignment)
    moved, fixed = _centred(points.detach()) @ rotation.detach().T, _centred(targets.detach())
    axes = _free_axes(moved, fixed, max(_float32_rounding(points), _float32_rounding(targets)))
    if len(axes) == 0:
        return alignment
    # The best correction is the rotation nearest to the mean residual (the chordal mean).
    residual = (SE3.rotation(target) @ (rotation @ SE3.rotation(source)).mT).mean(0)
    correction = SO3.project(residual) if len(axes) > 1 else _project_about(axes[0], residual)
    linear = correction @ alignment[:3, :3]
    return SE3.from_rotation_translation(linear, targets.mean(0) - linear @ points.mean(0))


def _centred(points: Tensor) -> Tensor:
    offsets = points - points[0]  # These are exactly zero if the points coincide.
    return offsets - offsets.mean(0)


def _float32_rounding(points: Tensor) -> float:
    """Bound the points' rounding error if they were stored in float32, and else return 0."""
    if not torch.equal(points, points.float().double()):
        return 0.0
    return torch.finfo(torch.float32).eps * points.abs().max().item()


def _free_axes(moved: Tensor, fixed: Tensor, rounding: float) -> Tensor:
    """Return the 0, 1 or 3 axes about which aligned, centred positions fit at any angle."""
    covariance = fixed.T @ moved
    variances, axes = torch.linalg.eigh((covariance + covariance.T) / 2)
    along, across, axis = variances[2], variances[0] + variances[1], axes[:, 2]
    if along <= 0:
        return axes.T
    widths = [torch.linalg.cross(p, axis.expand_as(p)).norm() for p in (moved, fixed)]
    noise = max(along.item() * _NEARLY_STRAIGHT, len(moved) * rounding**2)
    are_identical = across >= _IDENTICAL_CORRELATION * widths[0] * widths[1]
    if across <= (along * _EXACTLY_STRAIGHT if are_identical else noise):
        return axis[None]
    if across < _MIN_CORRELATION * widths[0] * widths[1]:
        warnings.warn(
            "the positions hardly settle the alignment's rotation about the direction of travel, "
            "so the rotation errors may mean little; align by the 'origin' to avoid that",
            stacklevel=4,
        )
    return axes[:0]


def _project_about(axis: Tensor, matrix: Tensor) -> Tensor:
    """Return the rotation about a unit axis that is nearest to a matrix in the Frobenius norm."""
    sine, cosine = (SO3.hat(axis) * matrix).sum(), matrix.trace() - axis @ matrix @ axis
    return SO3.exp(torch.atan2(sine, cosine) * axis)
