"""The motion that lays one trajectory on another."""

import warnings

import torch
from torch import Tensor

from ..alignment import align_points
from ..groups import SE3, SO3, Sim3

# The variance across a path over that along it, below which the width is only rounding error,
_EXACTLY_STRAIGHT = 1e-11
# or may be that of a file's last digits.
_NEARLY_STRAIGHT = 1e-7
# Correlations of two paths' deviations from a line: that they are the same, and that they agree.
_SAME, _AGREEING = 1 - 1e-6, 0.5


def align_poses(source: Tensor, target: Tensor, scale: bool) -> Tensor:
    """The ``target_T_source`` (4, 4) that best fits the positions of poses (N, 4, 4).

    Of several that fit equally well, it is the one that best fits the orientations.
    """
    positions = SE3.translation(source), SE3.translation(target)
    alignment = align_points(*positions, scale=scale)
    rotation = Sim3.rotation(alignment)
    moved, fixed = (
        _centred(positions[0].detach()) @ rotation.detach().T,
        _centred(positions[1].detach()),
    )
    free_axes = _free_axes(moved, fixed, max(map(_float32_rounding, positions)))
    if len(free_axes) == 0:
        return alignment
    # The turn that is wanted maximises its inner product with this.
    pull = (SE3.rotation(target) @ (rotation @ SE3.rotation(source)).mT).mean(0)
    turn = SO3.project(pull) if len(free_axes) > 1 else _best_turn_about(free_axes[0], pull)
    linear = turn @ alignment[:3, :3]
    return SE3.from_rotation_translation(
        linear, positions[1].mean(0) - linear @ positions[0].mean(0)
    )


def _centred(points: Tensor) -> Tensor:
    offsets = points - points[0]  # exactly zero if they coincide
    return offsets - offsets.mean(0)


def _float32_rounding(points: Tensor) -> float:
    """How far that may have moved the points, if they have been through float32."""
    if not torch.equal(points, points.float().double()):
        return 0.0
    return torch.finfo(torch.float32).eps * points.abs().max().item()


def _free_axes(moved: Tensor, fixed: Tensor, rounding: float) -> Tensor:
    """The axes (0, 1 or 3, 3) about which aligned, centred positions fit as well at any angle."""
    covariance = fixed.T @ moved
    variances, axes = torch.linalg.eigh((covariance + covariance.T) / 2)
    along, across, axis = variances[2], variances[0] + variances[1], axes[:, 2]
    if along <= 0:
        return axes.T
    widths = [torch.linalg.cross(p, axis.expand_as(p)).norm() for p in (moved, fixed)]
    blur = max(along.item() * _NEARLY_STRAIGHT, len(moved) * rounding**2)
    are_the_same = across >= _SAME * widths[0] * widths[1]
    if across <= (along * _EXACTLY_STRAIGHT if are_the_same else blur):
        return axis[None]
    if across < _AGREEING * widths[0] * widths[1]:
        warnings.warn(
            "the positions hardly settle the alignment's rotation about the direction of travel, "
            "so the rotation errors may mean little; align by the 'origin' to be free of that",
            stacklevel=4,
        )
    return axes[:0]


def _best_turn_about(axis: Tensor, pull: Tensor) -> Tensor:
    sine, cosine = (SO3.hat(axis) * pull).sum(), pull.trace() - axis @ pull @ axis
    return SO3.exp(torch.atan2(sine, cosine) * axis)
