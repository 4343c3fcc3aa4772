"""Preintegration: what an inertial unit's readings say of a motion, whatever its start."""

from collections.abc import Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ._utils.checks import (
    Argument,
    broadcast_batches,
    check_float_tensor,
    check_same_device,
    promoted_dtype,
    working_dtype,
)
from ._utils.series import sine_series
from .autograd.fuse import fuse
from .groups import SE3, SO3

__all__ = ["Preintegration", "preintegrate"]

# A stretch of motion is one vector: R - I, velocity, position, duration, and perhaps the lower
# triangle of their covariance. So zeros are no motion, and a small turn keeps its digits.
_PARTS, _MOTION, _TRIANGLE = (9, 3, 3, 1), 16, 45
# Gauss-Legendre nodes and weights on [-1, 1], for the covariance within one sample. Three would be
# exact for a body that does not turn, and the fourth is for one that does.
_NODES, _WEIGHTS = (tuple(x.tolist()) for x in np.polynomial.legendre.leggauss(4))


class Preintegration(NamedTuple):
    """The motion in the body's first frame, had it started at rest and without gravity."""

    rotation: Tensor  # (..., 3, 3)
    velocity: Tensor  # (..., 3)
    position: Tensor  # (..., 3)
    duration: Tensor  # (...)
    covariance: Tensor | None  # (..., 9, 9): the rotation's right tangent, velocity, position

    def predict(
        self, pose: Tensor, velocity: Tensor, gravity: Tensor | Sequence[float]
    ) -> tuple[Tensor, Tensor]:
        """The next ``world_T_body`` (..., 4, 4) and velocity (..., 3), from the first.

        Velocity and gravity are in the world's frame: with z up, gravity is (0, 0, -9.81).
        """
        if isinstance(gravity, (list, tuple, np.ndarray)):
            gravity = self.velocity.new_tensor(gravity)
        return predict(pose, velocity, gravity, *self[:4])


def preintegrate(
    gyro: Tensor,
    accel: Tensor,
    dt: Tensor | float,
    gyro_noise: Tensor | float | None = None,
    accel_noise: Tensor | float | None = None,
) -> Preintegration:
    """Integrate an inertial unit's readings exactly, holding each for its ``dt``.

    The covariance is that of continuous white noise on the readings, to first order in the noise.

    Args:
        gyro: Angular velocities in the body's frame, ``(..., T, 3)`` in rad/s.
        accel: Specific forces in the body's frame, ``(..., T, 3)`` in m/s².
        dt: Seconds, as a number or ``(..., T)``. A sample with a ``dt`` of zero does nothing.
        gyro_noise: A density in rad/s/√Hz: a number, or a tensor that broadcasts to the readings.
        accel_noise: Likewise, in m/s²/√Hz.

    Returns:
        The motion over all T samples. With neither noise, its covariance is ``None``.

    Raises:
        ValueError: The shapes do not match.
    """
    dtype = _checked(gyro, accel, dt, gyro_noise, accel_noise)
    gyro, accel = gyro.to(working_dtype(dtype)), accel.to(working_dtype(dtype))
    if gyro_noise is None and accel_noise is None:
        stretches, radix = _sample(gyro, accel, dt), 4
    else:
        noises = [_on_each_axis(noise, gyro) for noise in (gyro_noise, accel_noise)]
        stretches, radix = _noisy_sample(gyro, accel, dt, *noises), 2  # joining is a longer formula
    size = stretches.shape[-1]
    while (count := stretches.shape[-2]) != 1:
        if missing := -count % radix if count else radix:
            stretches = torch.nn.functional.pad(stretches, (0, 0, 0, missing))
        groups = stretches.unflatten(-2, ((count + missing) // radix, radix))
        stretches = _joined(groups, radix=radix, size=size)
    results: list[Any] = [*_unpacked(stretches.squeeze(-2), size=size), None]
    # Half precision would round a variance to zero.
    return Preintegration._make([*(x.to(dtype) for x in results[:4]), results[4]])


def _on_each_axis(noise: Tensor | float | None, like: Tensor) -> Tensor:
    if not isinstance(noise, Tensor):
        return like.new_full((3,), float(noise or 0))
    return noise.expand(*noise.shape[:-1], 3)


def _increments(gyro: Tensor, accel: Tensor, dt: Tensor) -> Tensor:
    readings = torch.cat([gyro, accel])
    return dt * readings.where((dt != 0) | readings.isfinite(), 0)  # padding may be NaN


@fuse(6, ())
def _held(increments: Tensor, dt: Tensor) -> tuple[Tensor, Tensor]:
    """R - I, and velocity and position together, from the readings times ``dt``."""
    turn, push = increments.view(2, 3)
    a, b, c, d = (sine_series(turn @ turn, start) for start in (1, 2, 3, 4))
    W = SO3.hat(turn)
    once = W @ push
    twice = W @ once
    velocity, position = push + b * once + c * twice, dt * (push / 2 + c * once + d * twice)
    return a * W + b * (W @ W), torch.cat([velocity, position])


@fuse(3, 3, ())
def _sample(gyro: Tensor, accel: Tensor, dt: Tensor) -> Tensor:
    turn, shift = _held(_increments(gyro, accel, dt), dt)
    return torch.cat([turn.flatten(), shift, dt[None]])


@fuse(3, 3, (), 3, 3)
def _noisy_sample(
    gyro: Tensor, accel: Tensor, dt: Tensor, gyro_noise: Tensor, accel_noise: Tensor
) -> Tensor:
    """Append the covariance ∫ Φ(s) N Φ(s)ᵀ ds to a sample's motion, by quadrature.

    N holds the squared densities, and Φ(s) carries an impulse of noise at time s to the end.
    """
    increments, densities = _increments(gyro, accel, dt), torch.cat([gyro_noise, accel_noise])
    eye, zeros = torch.eye(3, dtype=dt.dtype), dt.new_zeros(3, 3)
    fractions = [(1 + node) / 2 for node in _NODES]
    motions = [_held(fraction * increments, fraction * dt) for fraction in fractions]
    covariance = dt.new_zeros(9, 9)
    for k, weight in enumerate(_WEIGHTS):
        # The nodes are symmetric, so what follows one is the motion up to its mirror image.
        R, (turn, shift), remaining = eye + motions[k][0], motions[~k], fractions[~k] * dt
        of_gyro = torch.cat([(eye + turn).T, *(-R @ SO3.hat(x) for x in shift.view(2, 3))])
        of_accel = torch.cat([zeros, R, remaining * R])
        root = torch.cat([of_gyro, of_accel], 1) * densities
        covariance = covariance + weight / 2 * (root @ root.T)
    return torch.cat([_sample(gyro, accel, dt), dt.abs() * covariance[_lower()]])


@fuse(("radix", "size"))
def _joined(stretches: Tensor, *, radix: int, size: int) -> Tensor:
    whole = stretches[0]
    for stretch in stretches[1:]:
        whole = _followed_by(whole, stretch)
    return whole


def _followed_by(first: Tensor, second: Tensor) -> Tensor:
    R, v, p, T, *before = _unpacked(first, size=len(first))
    next_R, next_v, next_p, next_T, *added = _unpacked(second, size=len(first))
    turn = first[:9] + (R @ second[:9].view(3, 3)).flatten()
    dv, dp = R @ next_v, R @ next_p
    parts = [turn, v + dv, p + next_T * v + dp, (T + next_T)[None]]
    if not before:
        return torch.cat(parts)

    def carried(errors: Tensor) -> Tensor:
        in_R, in_v, in_p = errors.view(3, 3, 9)
        tilt = R @ in_R
        of_v, of_p = (torch.linalg.cross(tilt, x[:, None], dim=0) for x in (dv, dp))
        return torch.cat([next_R.T @ in_R, in_v + of_v, in_p + next_T * in_v + of_p])

    def turned(errors: Tensor) -> Tensor:
        return torch.cat([errors[:3], R @ errors[3:6], R @ errors[6:]])

    covariance = carried(carried(before[0]).T.clone()) + turned(turned(added[0]).T)
    return torch.cat([*parts, covariance[_lower()]])


@fuse("size")
def _unpacked(stretch: Tensor, *, size: int) -> tuple[Tensor, ...]:
    turn, velocity, position, duration = stretch[:_MOTION].split(_PARTS)
    motion = (turn.view(3, 3) + torch.eye(3, dtype=turn.dtype), velocity, position, duration[0])
    if size == _MOTION:
        return motion
    covariance = stretch.new_zeros(9, 9)
    covariance[_lower()] = covariance.T[_lower()] = stretch[-_TRIANGLE:]
    return *motion, covariance


def _lower() -> tuple[Tensor, ...]:
    return tuple(torch.tril_indices(9, 9))


@fuse(SE3, 3, 3, SO3, 3, 3, ())
def predict(
    pose: Tensor, velocity: Tensor, gravity: Tensor, turn: Tensor, dv: Tensor, dp: Tensor, T: Tensor
) -> tuple[Tensor, Tensor]:
    R, position = SE3.rotation(pose), SE3.act(pose, dp) + T * (velocity + T / 2 * gravity)
    return SE3.from_rotation_translation(R @ turn, position), velocity + T * gravity + R @ dv


def _checked(gyro: Tensor, accel: Tensor, dt: Tensor | float, *noises: object) -> torch.dtype:
    where = "preintegrate"
    Argument("gyro", ((3,),)).check(where, gyro)
    Argument("accel", ((3,),)).check(where, accel)
    if gyro.dim() < 2 or gyro.shape[-2:] != accel.shape[-2:]:
        raise ValueError(
            f"{where}: gyro and accel must have shape (..., T, 3) with the same T, got "
            f"{tuple(gyro.shape)} and {tuple(accel.shape)}"
        )
    readings = (*broadcast_batches(where, [gyro.shape[:-1], accel.shape[:-1]]), 3)
    for name, value in zip(("dt", "gyro_noise", "accel_noise"), (dt, *noises), strict=True):
        if isinstance(value, (int, float, Real)) or (value is None and name != "dt"):
            continue
        check_float_tensor(where, name, value)
        assert isinstance(value, Tensor)
        check_same_device(where, [gyro, value])
        shape = readings[:-1] if name == "dt" else readings
        pairs = zip(value.shape[::-1], shape[::-1], strict=False)
        if value.dim() > len(shape) or any(own != size and own != 1 for own, size in pairs):
            raise ValueError(
                f"{where}: {name} must be a number or broadcast to {shape}, got "
                f"{tuple(value.shape)}"
            )
    return promoted_dtype([gyro, accel])
