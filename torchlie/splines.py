"""Smooth motion through control poses."""

import torch
from torch import Tensor

from ._utils.checks import (
    broadcast_batches,
    check_element,
    check_float_tensor,
    check_same_device,
    widened,
)
from .fusion import fuse
from .groups import SE3, LieGroup

__all__ = ["bspline"]

_OVERHANG = 0.01  # steps beyond either end, for rounding and for finite differences


def bspline(
    control: Tensor, t: Tensor, derivatives: int = 0, *, group: type[LieGroup] = SE3
) -> Tensor | tuple[Tensor, ...]:
    """The uniform cumulative cubic B-spline of ``control`` (..., K, n, n) at times (..., Q).

    Times run from 0 to K - 3, and outside give NaN. The result is (..., Q, n, n). With 1 or 2
    ``derivatives`` it is a tuple, with the body velocity and its rate of change, (..., Q, dof).
    """
    check_element("bspline", "control", group, control)
    check_float_tensor("bspline", "t", t)
    check_same_device("bspline", [control, t])
    if control.dim() < 3 or control.shape[-3] < 4 or t.dim() < 1:
        raise ValueError(
            "bspline: control must have shape (..., K, n, n) with K >= 4, and t (..., Q), got "
            f"{tuple(control.shape)} and {tuple(t.shape)}"
        )
    if derivatives not in (0, 1, 2):
        raise ValueError(f"bspline: derivatives must be 0, 1 or 2, got {derivatives!r}")
    broadcast_batches("bspline", [control.shape[:-3], t.shape[:-1]])

    poses, t = widened(control), widened(t)
    segment = t.detach().nan_to_num(0).clamp(0, control.shape[-3] - 4).long()
    steps = group.minus(poses[..., 1:, :, :], poses[..., :-1, :, :])
    windows = torch.stack([steps[..., :-2, :], steps[..., 1:-1, :], steps[..., 2:, :]], -2)
    start, windows = _rows(poses, segment), _rows(windows, segment)
    found = _segment(start, windows, (t - segment).to(poses.dtype), count=derivatives, group=group)
    found = tuple(x.to(control.dtype) for x in found)
    return found if derivatives else found[0]


def _rows(matrices: Tensor, index: Tensor) -> Tensor:
    """Of (..., K, a, b) at (..., Q). Unlike gather's, its gradient is no larger than they are."""
    batch, count = matrices.shape[:-3], matrices.shape[-3]
    first = count * torch.arange(batch.numel(), device=index.device).view(*batch, 1)
    index = first + index
    return matrices.flatten(0, -3).index_select(0, index.flatten()).unflatten(0, index.shape)


@fuse("group", (3, "group.dof"), ())
def _segment(
    pose: Tensor, steps: Tensor, u: Tensor, *, count: int, group: type[LieGroup]
) -> tuple[Tensor, ...]:
    """The recurrences of Sommer, Usenko, Schubert, Demmel and Cremers (CVPR 2020)."""
    is_inside = (u - 0.5).abs() <= 0.5 + _OVERHANG
    u = u.where(is_inside, 0)  # so that the gradient of the control poses stays finite
    v = 1 - u
    weights = (1 - v**3 / 6, (1 + u * (3 + u * (3 - 2 * u))) / 6, u**3 / 6)
    rates, changes = (v * v / 2, 0.5 + u * v, u * u / 2), (-v, v - u, u)
    velocity = acceleration = torch.zeros_like(steps[0])
    for step, weight, rate, change in zip(steps, weights, rates, changes, strict=True):
        motion = group.exp(weight * step)
        pose, carry = group.compose(pose, motion), group.adjoint(group.inverse(motion))
        velocity = carry @ velocity + rate * step
        acceleration = carry @ acceleration + change * step + group.ad(velocity) @ (rate * step)
    return tuple(x.where(is_inside, torch.nan) for x in (pose, velocity, acceleration)[: count + 1])
