"""Cumulative B-splines on Lie groups, for smooth motion near a sequence of control poses."""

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

_TIME_TOLERANCE = 0.01  # Rounding and finite differences may overshoot either end by this much.


def bspline(
    control: Tensor, t: Tensor, derivatives: int = 0, *, group: type[LieGroup] = SE3
) -> Tensor | tuple[Tensor, ...]:
    """Evaluate the uniform cumulative cubic B-spline of K control poses.

    At the time i + u, with 0 <= u <= 1, the pose is ``Tᵢ Π exp(bⱼ(u) dᵢ₊ⱼ)`` over j = 1, 2, 3,
    where ``dₖ = log(Tₖ₋₁⁻¹ Tₖ)`` and bⱼ is the cumulative basis. At the time t the spline is near
    control pose t + 1, but does not pass through it.

    Args:
        control: The control poses, ``(..., K, n, n)`` with K >= 4. Neighbours must differ by less
            than half a turn.
        t: Times from 0 to K - 3, ``(..., Q)``, in units of the control poses' spacing. A time more
            than 0.01 outside that range gives NaN.
        derivatives: How many derivatives in time to return as well: 0, 1 or 2.
        group: The group of the control poses.

    Returns:
        The poses, ``(..., Q, n, n)``. With derivatives, a tuple of the poses, the body velocity
        ``vee(T⁻¹ Ṫ)`` and, for 2, its rate of change, each ``(..., Q, dof)``.

    Raises:
        TypeError: ``control`` or ``t`` is not a floating-point tensor.
        ValueError: The shapes or the devices do not match, or ``derivatives`` is out of range.

    Example:
        >>> import torch
        >>> from torchlie.splines import bspline
        >>> control = torch.eye(4).repeat(4, 1, 1)
        >>> control[:, 0, 3] = torch.arange(4.0)  # The poses are 1 apart along x.
        >>> poses, velocities = bspline(control, torch.tensor([0.0, 0.5]), derivatives=1)
        >>> poses[:, 0, 3]
        tensor([1.0000, 1.5000])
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
    start, windows = _select(poses, segment), _select(windows, segment)
    u = (t - segment).to(poses.dtype)
    results = _evaluate_segment(start, windows, u, count=derivatives, group=group)
    results = tuple(x.to(control.dtype) for x in results)
    return results if derivatives else results[0]


def _select(matrices: Tensor, index: Tensor) -> Tensor:
    """Pick matrices (..., K, a, b) at indices (..., Q), giving (..., Q, a, b).

    ``gather`` would broadcast the matrices first, and so allocate a larger gradient.
    """
    batch, count = matrices.shape[:-3], matrices.shape[-3]
    first = count * torch.arange(batch.numel(), device=index.device).view(*batch, 1)
    index = first + index
    return matrices.flatten(0, -3).index_select(0, index.flatten()).unflatten(0, index.shape)


@fuse("group", (3, "group.dof"), ())
def _evaluate_segment(
    pose: Tensor, steps: Tensor, u: Tensor, *, count: int, group: type[LieGroup]
) -> tuple[Tensor, ...]:
    """Return the pose and ``count`` derivatives at the fraction u of one segment.

    The recurrences are from Sommer, Usenko, Schubert, Demmel and Cremers, "Efficient Derivative
    Computation for Cumulative B-Splines on Lie Groups" (CVPR 2020).
    """
    is_inside = (u - 0.5).abs() <= 0.5 + _TIME_TOLERANCE
    u = u.where(is_inside, 0)  # This keeps the gradient of the control poses finite.
    v = 1 - u
    basis = (1 - v**3 / 6, (1 + u * (3 + u * (3 - 2 * u))) / 6, u**3 / 6)
    d_basis, dd_basis = (v * v / 2, 0.5 + u * v, u * u / 2), (-v, v - u, u)
    velocity = acceleration = torch.zeros_like(steps[0])
    for step, b, db, ddb in zip(steps, basis, d_basis, dd_basis, strict=True):
        motion = group.exp(b * step)
        pose, adjoint = group.compose(pose, motion), group.adjoint(group.inverse(motion))
        velocity = adjoint @ velocity + db * step
        acceleration = adjoint @ acceleration + ddb * step + group.ad(velocity) @ (db * step)
    return tuple(x.where(is_inside, torch.nan) for x in (pose, velocity, acceleration)[: count + 1])
