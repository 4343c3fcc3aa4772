"""IMU preintegration: the relative motion that a window of inertial readings implies.

The deltas ΔR, Δv and Δp and their errors (δφ, δv, δp) are those of Forster, Carlone, Dellaert and
Scaramuzza, "On-Manifold Preintegration for Real-Time Visual-Inertial Odometry" (T-RO 2017). The
computation differs from theirs in three ways:

1. Each sample is integrated in closed form, with its covariance, and not by an Euler step.
2. Composing deltas is associative, so a parallel tree replaces the loop over the samples.
3. No bias Jacobians are kept. Subtract the biases from the readings, and autograd gives them.

Between kernels a delta is packed into one vector: ΔR - I (9 entries), Δv (3), Δp (3), Δt (1) and,
if there is noise, the lower triangle of the covariance (45). Storing ΔR - I makes the zero vector
the identity, and keeps the precision of small rotations.
"""

from collections.abc import Sequence
from functools import reduce
from numbers import Real
from typing import NamedTuple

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
from .fusion import fuse
from .groups import SE3, SO3

__all__ = ["Preintegration", "preintegrate"]

_DELTA_SIZE = 9 + 3 + 3 + 1  # This is the length of a packed delta without its covariance.
# These are the Gauss-Legendre nodes on [-1, 1] for a sample's covariance. Three would integrate it
# exactly if the body did not turn, and the fourth reduces the error when it does.
_NODES, _WEIGHTS = (tuple(x.tolist()) for x in np.polynomial.legendre.leggauss(4))


class Preintegration(NamedTuple):
    """The motion over a window, from rest and without gravity, in the body's frame at its start.

    Attributes:
        rotation: ΔR, the body's orientation at the end of the window, ``(..., 3, 3)``.
        velocity: Δv, ``(..., 3)`` in m/s.
        position: Δp, ``(..., 3)`` in metres.
        duration: Δt, ``(...)`` in seconds.
        covariance: The covariance of the errors (δφ, δv, δp), ``(..., 9, 9)`` in at least float32,
            or ``None`` if no noise was given. δφ is a right perturbation, ``ΔR exp(δφ)``.
    """

    rotation: Tensor
    velocity: Tensor
    position: Tensor
    duration: Tensor
    covariance: Tensor | None = None

    def predict(
        self, pose: Tensor, velocity: Tensor, gravity: Tensor | Sequence[float]
    ) -> tuple[Tensor, Tensor]:
        """Predict the state at the end of the window from the state at its start.

        The orientation R, velocity v and position p become ``R ΔR``, ``v + g Δt + R Δv`` and
        ``p + v Δt + g Δt² / 2 + R Δp``.

        Args:
            pose: ``world_T_body`` at the start, ``(..., 4, 4)``.
            velocity: The velocity at the start in the world's frame, ``(..., 3)`` in m/s.
            gravity: g in the world's frame, ``(..., 3)`` in m/s². With z up it is (0, 0, -9.81).

        Returns:
            ``world_T_body``, ``(..., 4, 4)``, and the velocity in the world's frame, ``(..., 3)``.
        """
        if isinstance(gravity, (list, tuple, np.ndarray)):
            gravity = self.velocity.new_tensor(gravity)
        delta = self.rotation, self.velocity, self.position, self.duration
        return predict(pose, velocity, gravity, *delta)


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
        accel_noise: The accelerometer's density in m/s²/√Hz, in the same form.

    Returns:
        The motion over all T samples. Its covariance is ``None`` if neither noise is given. If
        only one is, the other counts as zero.

    Raises:
        TypeError: A reading, ``dt`` or a noise is not of a floating-point type.
        ValueError: The shapes or the devices do not match.

    Example:
        >>> import torch
        >>> from torchlie.imu import preintegrate
        >>> accel = torch.tensor([2.0, 0.0, 0.0]).expand(4, 3)  # 2 m/s² along x for one second
        >>> preintegrate(torch.zeros(4, 3), accel, dt=0.25).position
        tensor([1., 0., 0.])
    """
    dtype = _check_arguments(gyro, accel, dt, gyro_noise, accel_noise)
    gyro, accel = gyro.to(working_dtype(dtype)), accel.to(working_dtype(dtype))
    if gyro_noise is None and accel_noise is None:
        packed = _compose_all(_sample_delta(gyro, accel, dt), radix=4)
    else:
        noises = [_per_axis(noise, gyro) for noise in (gyro_noise, accel_noise)]
        packed = _compose_all(_sample_delta_with_covariance(gyro, accel, dt, *noises), radix=2)
    fields = _unpack(packed, size=packed.shape[-1])
    # The covariance, which is last, is not narrowed: half precision would round it to zero.
    return Preintegration(*[x.to(dtype) for x in fields[:4]], *fields[4:])


def _per_axis(noise: Tensor | float | None, like: Tensor) -> Tensor:
    if not isinstance(noise, Tensor):
        return like.new_full((3,), float(noise or 0))
    return noise.expand(*noise.shape[:-1], 3)


def _increments(gyro: Tensor, accel: Tensor, dt: Tensor) -> Tensor:
    """Return (ω dt, a dt), which is zero for a padding sample even if its readings are NaN."""
    readings = torch.cat([gyro, accel])
    return dt * readings.where((dt != 0) | readings.isfinite(), 0)


@fuse(6, ())
def _integrate(increments: Tensor, dt: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Integrate constant readings in closed form, and return ΔR - I, Δv and Δp.

    With φ = ω dt, W = hat(φ) and fₙ = Σ (-|φ|²)ᵏ / (2k + n)!, Rodrigues' formula and its first
    two integrals over time are

        ΔR = I + f₁ W + f₂ W²
        Δv = (I + f₂ W + f₃ W²) a dt
        Δp = (I / 2 + f₃ W + f₄ W²) a dt²

    Forster et al. take an Euler step, which drops the terms in W from Δv and Δp.
    """
    phi, a_dt = increments.view(2, 3)
    f1, f2, f3, f4 = (sine_series(phi @ phi, n) for n in (1, 2, 3, 4))
    W = SO3.hat(phi)
    Wa = W @ a_dt
    WWa = W @ Wa
    return f1 * W + f2 * (W @ W), a_dt + f2 * Wa + f3 * WWa, dt * (a_dt / 2 + f3 * Wa + f4 * WWa)


@fuse(3, 3, ())
def _sample_delta(gyro: Tensor, accel: Tensor, dt: Tensor) -> Tensor:
    """Return the packed delta of one sample."""
    R_minus_I, velocity, position = _integrate(_increments(gyro, accel, dt), dt)
    return torch.cat([R_minus_I.flatten(), velocity, position, dt[None]])


@fuse(3, 3, (), 3, 3)
def _sample_delta_with_covariance(
    gyro: Tensor, accel: Tensor, dt: Tensor, gyro_noise: Tensor, accel_noise: Tensor
) -> Tensor:
    """Return the packed delta of one sample with its covariance ∫ G(s) N G(s)ᵀ ds.

    N is diagonal and holds the squared noise densities. G(s), which is 9×6, maps an impulse of
    noise at the time s to the error (δφ, δv, δp) at the sample's end. The integral is taken by
    Gauss-Legendre quadrature.
    """
    increments, densities = _increments(gyro, accel, dt), torch.cat([gyro_noise, accel_noise])
    eye, zeros = torch.eye(3, dtype=dt.dtype), dt.new_zeros(3, 3)
    fractions = [(1 + node) / 2 for node in _NODES]
    up_to_node = [_integrate(fraction * increments, fraction * dt) for fraction in fractions]
    covariance = dt.new_zeros(9, 9)
    for k, weight in enumerate(_WEIGHTS):
        R = eye + up_to_node[k][0]
        # The nodes are symmetric, so the delta after node k is the delta up to node -1 - k.
        (rest_R_minus_I, rest_v, rest_p), rest_dt = up_to_node[-1 - k], fractions[-1 - k] * dt
        G_gyro = torch.cat([(eye + rest_R_minus_I).T, -R @ SO3.hat(rest_v), -R @ SO3.hat(rest_p)])
        G_accel = torch.cat([zeros, R, rest_dt * R])
        root = torch.cat([G_gyro, G_accel], 1) * densities
        covariance = covariance + weight / 2 * (root @ root.T)
    return torch.cat([_sample_delta(gyro, accel, dt), dt.abs() * covariance[_lower_triangle()]])


def _compose_all(deltas: Tensor, radix: int) -> Tensor:
    """Reduce packed deltas (..., T, size) to one, (..., size), by a tree of compositions.

    Each level is one kernel that composes runs of ``radix`` deltas, padded with identities. A
    larger radix needs fewer levels but makes a longer kernel.
    """
    while (count := deltas.shape[-2]) != 1:
        if padding := -count % radix if count else radix:
            deltas = torch.nn.functional.pad(deltas, (0, 0, 0, padding))
        runs = deltas.unflatten(-2, ((count + padding) // radix, radix))
        deltas = _compose_run(runs, radix=radix, size=deltas.shape[-1])
    return deltas.squeeze(-2)


@fuse(("radix", "size"))
def _compose_run(deltas: Tensor, *, radix: int, size: int) -> Tensor:
    return reduce(_compose, deltas)


def _compose(first: Tensor, second: Tensor) -> Tensor:
    """Compose the packed deltas of two consecutive intervals, a and then b.

        ΔR = ΔRa ΔRb,   Δv = Δva + ΔRa Δvb,   Δp = Δpa + Δva Δtb + ΔRa Δpb

    The covariance is A Σa Aᵀ + B Σb Bᵀ, where A and B are the Jacobians of the result's error in
    the errors of a and b. Both are sparse, so they are applied by blocks and never formed.
    """
    a, b = (Preintegration(*_unpack(x, size=len(x))) for x in (first, second))
    R, dv, dp = a.rotation, a.rotation @ b.velocity, a.rotation @ b.position
    R_minus_I = first[:9] + (R @ second[:9].view(3, 3)).flatten()  # (ΔRa - I) + ΔRa (ΔRb - I)
    position = a.position + b.duration * a.velocity + dp
    parts = [R_minus_I, a.velocity + dv, position, (a.duration + b.duration)[None]]
    if a.covariance is None or b.covariance is None:
        return torch.cat(parts)

    def apply_A(errors: Tensor) -> Tensor:
        e_R, e_v, e_p = errors.view(3, 3, 9)
        v_from_R, p_from_R = (torch.linalg.cross(R @ e_R, x[:, None], dim=0) for x in (dv, dp))
        return torch.cat([b.rotation.T @ e_R, e_v + v_from_R, e_p + b.duration * e_v + p_from_R])

    def apply_B(errors: Tensor) -> Tensor:
        return torch.cat([errors[:3], R @ errors[3:6], R @ errors[6:]])

    covariance = apply_A(apply_A(a.covariance).T.clone()) + apply_B(apply_B(b.covariance).T)
    return torch.cat([*parts, covariance[_lower_triangle()]])


@fuse("size")
def _unpack(packed: Tensor, *, size: int) -> tuple[Tensor, ...]:
    """Return the fields of a ``Preintegration``, with the covariance only if one is packed."""
    R_minus_I, velocity, position, duration = packed[:_DELTA_SIZE].split((9, 3, 3, 1))
    delta = R_minus_I.view(3, 3) + torch.eye(3, dtype=packed.dtype), velocity, position, duration[0]
    if size == _DELTA_SIZE:
        return delta
    covariance = packed.new_zeros(9, 9)
    covariance[_lower_triangle()] = covariance.T[_lower_triangle()] = packed[_DELTA_SIZE:]
    return *delta, covariance


def _lower_triangle() -> tuple[Tensor, ...]:
    return tuple(torch.tril_indices(9, 9))


@fuse(SE3, 3, 3, SO3, 3, 3, ())
def predict(
    pose: Tensor, velocity: Tensor, gravity: Tensor, dR: Tensor, dv: Tensor, dp: Tensor, T: Tensor
) -> tuple[Tensor, Tensor]:
    """Apply the delta (dR, dv, dp) of duration T to a state, as ``Preintegration.predict`` says."""
    R, position = SE3.rotation(pose), SE3.act(pose, dp) + T * (velocity + T / 2 * gravity)
    return SE3.from_rotation_translation(R @ dR, position), velocity + T * gravity + R @ dv


def _check_arguments(
    gyro: Tensor, accel: Tensor, dt: Tensor | float, *noises: object
) -> torch.dtype:
    """Check types, shapes and devices, and return the dtype of the result."""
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
        if value.dim() > len(shape) or any(
            value.shape[axis] != shape[axis] and value.shape[axis] != 1
            for axis in range(-value.dim(), 0)
        ):
            raise ValueError(
                f"{where}: {name} must be a number or broadcast to {shape}, got "
                f"{tuple(value.shape)}"
            )
    return promoted_dtype([gyro, accel])
