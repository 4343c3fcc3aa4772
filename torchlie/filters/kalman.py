"""The extended and the invariant Kalman filter, which differ only in how a mean is represented."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._utils.checks import (
    Argument,
    broadcast_batches,
    check_float_tensor,
    check_same_device,
    promoted_dtype,
    widest_dtype,
)
from . import invariant, wheeled
from .gaussian import condition, log_normaliser, propagate, rounded_covariance
from .models import MotionModel, SensorModel
from .planar import RangeBearing, Unicycle


class FilterResult(NamedTuple):
    """The estimates of a filter over a sequence of T steps.

    Attributes:
        means: The mean after each update: states ``(..., T, n)``, or poses ``(..., T, 3, 3)``.
        covariances: The covariance after each update, ``(..., T, n, n)``.
        log_likelihood: The log-likelihood of the innovations, summed over the steps, ``(...)``.
    """

    means: Tensor
    covariances: Tensor
    log_likelihood: Tensor


def _to_float64(tensor: Tensor) -> Tensor:
    """Cast to float64, except on MPS. That is cheap here, and it avoids autocast and TF32."""
    return tensor.to(widest_dtype(tensor))


class _KalmanFilter(nn.Module):
    """The predict-update cycle. A subclass defines ``_move``, ``_observe`` and ``_correct``."""

    _mean_rank: int  # A state vector has 1 axis, and a pose has 2.
    _rows: int  # This is the height of a packed belief in wheeled.py.

    def __init__(self, motion: MotionModel, sensor: SensorModel) -> None:
        super().__init__()
        for name, model, kind in (("motion", motion, MotionModel), ("sensor", sensor, SensorModel)):
            if not isinstance(model, kind):
                raise TypeError(f"{name} must be a {kind.__name__}, got {type(model).__name__}")
        self.motion, self.sensor = motion, sensor

    def predict(
        self, mean: Tensor, cov: Tensor, control: Tensor, dt: float | Tensor
    ) -> tuple[Tensor, Tensor]:
        """Advance the estimate by one step of the motion model.

        The covariance becomes ``F Σ Fᵀ + Q W Qᵀ``, where F and Q are the step's Jacobians in the
        state and in the control, and W is the covariance of the control's noise.

        Args:
            mean: The state ``(..., n)``, or for the invariant filter ``world_T_robot``,
                ``(..., 3, 3)``.
            cov: Its covariance, ``(..., n, n)``.
            control: The control, ``(..., m)``.
            dt: The time step in seconds, a number or ``(...)``.

        Returns:
            The predicted mean and covariance.

        Raises:
            TypeError: An argument is not of a floating-point type.
            ValueError: The shapes or the devices do not match.
        """
        dtype = self._check(mean, cov, control=control)
        dt = _checked_dt(dt, mean)
        mean, cov, control = map(_to_float64, (mean, cov, control))
        if self._can_fuse(mean):
            packed = wheeled.pack(mean, cov, self._rows), wheeled.append_column(control, dt)
            belief = wheeled.predict(*packed, self.motion.std.to(mean.dtype), rows=self._rows)
            mean, cov = wheeled.unpack(belief, self._rows)
        else:
            mean, cov = self._predict(mean, cov, control, dt)
        return mean.to(dtype).contiguous(), rounded_covariance(cov, dtype).contiguous()

    def update(
        self, mean: Tensor, cov: Tensor, measurements: Tensor, mask: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """Correct the estimate with a set of measurements.

        Args:
            mean: The state ``(..., n)``, or for the invariant filter ``world_T_robot``,
                ``(..., 3, 3)``.
            cov: Its covariance, ``(..., n, n)``.
            measurements: L readings of k components each, ``(..., L, k)``.
            mask: True for the readings to use, ``(..., L)``; the others may hold NaN. By default
                all are used.

        Returns:
            The posterior mean and covariance.

        Raises:
            TypeError: The mask is not boolean, or another argument is not floating-point.
            ValueError: The shapes or the devices do not match.
        """
        dtype = self._check(mean, cov, measurements=measurements)
        mask = _checked_mask(mask, measurements)
        mean, cov, measurements = map(_to_float64, (mean, cov, measurements))
        if self._can_fuse(mean):
            belief = wheeled.pack(mean, cov, self._rows).unsqueeze(-3)
            belief, _ = wheeled.update(belief, *self._sensor_data(measurements, mask), self._rows)
            mean, cov = wheeled.unpack(belief.squeeze(-3), self._rows)
        else:
            mean, cov, _ = self._update(mean, cov, measurements, mask)
        return mean.to(dtype).contiguous(), rounded_covariance(cov, dtype).contiguous()

    def forward(
        self,
        mean: Tensor,
        cov: Tensor,
        controls: Tensor,
        measurements: Tensor,
        dt: float | Tensor,
        mask: Tensor | None = None,
    ) -> FilterResult:
        """Filter a sequence, predicting and then updating at each of its T steps.

        Args:
            mean: The initial state ``(..., n)``, or for the invariant filter ``world_T_robot``,
                ``(..., 3, 3)``.
            cov: Its covariance, ``(..., n, n)``.
            controls: The control of each step, ``(..., T, m)``.
            measurements: The readings taken after each step, ``(..., T, L, k)``.
            dt: The time steps in seconds, a number or ``(..., T)``.
            mask: True for the readings to use, ``(..., T, L)``. By default all are used.

        Returns:
            The estimate after each step, and the log-likelihood of the measurements.

        Raises:
            TypeError: The mask is not boolean, or another argument is not floating-point.
            ValueError: The shapes or the devices do not match, or T is zero.
        """
        dtype = self._check(mean, cov, control=controls, measurements=measurements)
        steps = controls.shape[-2:-1]
        if steps in ((), (0,)) or steps != measurements.shape[-3:-2]:
            raise ValueError(
                "controls (..., T, m) and measurements (..., T, L, k) must have the same T > 0, "
                f"got {tuple(controls.shape)} and {tuple(measurements.shape)}"
            )
        mask, dt = _checked_mask(mask, measurements), _checked_dt(dt, mean)
        dt = dt.expand(broadcast_batches("dt against the steps", [dt.shape, steps]))
        run = self._run_fused if self._can_fuse(mean) else self._run
        mean, cov, controls, measurements = map(_to_float64, (mean, cov, controls, measurements))
        means, covariances, total = run(mean, cov, controls, dt, measurements, mask)
        covariances = rounded_covariance(covariances, dtype)
        return FilterResult(means.to(dtype), covariances, total.to(dtype))

    def _run(
        self,
        mean: Tensor,
        cov: Tensor,
        controls: Tensor,
        dt: Tensor,
        measurements: Tensor,
        mask: Tensor,
    ) -> FilterResult:
        """Filter a sequence with tensor operations, which serve any models."""
        series = (controls.unbind(-2), dt.unbind(-1), measurements.unbind(-3), mask.unbind(-2))
        means, covariances, total = [], [], mean.new_zeros(())
        for control, step, readings, seen in zip(*series, strict=True):
            mean, cov = self._predict(mean, cov, control, step)
            mean, cov, log_likelihood = self._update(mean, cov, readings, seen)
            means.append(mean)
            covariances.append(cov)
            total = total + log_likelihood
        time_axis = -1 - self._mean_rank
        return FilterResult(torch.stack(means, time_axis), torch.stack(covariances, -3), total)

    def _can_fuse(self, mean: Tensor) -> bool:
        """Tell whether the models are exactly the built-in ones, for which there are kernels."""
        models = type(self.motion), type(self.sensor)
        return models == (Unicycle, RangeBearing) and mean.shape[-1] == 3

    def _run_fused(
        self,
        mean: Tensor,
        cov: Tensor,
        controls: Tensor,
        dt: Tensor,
        measurements: Tensor,
        mask: Tensor,
    ) -> FilterResult:
        """Filter a sequence with the kernels of the built-in models."""
        belief, inputs = wheeled.pack(mean, cov, self._rows), wheeled.append_column(controls, dt)
        landmarks, readings, std = self._sensor_data(measurements, mask)
        batches = [belief.shape[:-2], inputs.shape[:-2], readings.shape[:-3], landmarks.shape[:-2]]
        belief = belief.expand(*broadcast_batches(type(self).__name__, batches), -1, -1)
        noise = self.motion.std.to(mean.dtype)
        beliefs, total = wheeled.run(belief, inputs, noise, landmarks, readings, std, self._rows)
        means, covariances = wheeled.unpack(beliefs, self._rows)
        return FilterResult(means.contiguous(), covariances.contiguous(), total)

    def _sensor_data(self, measurements: Tensor, mask: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the landmarks, the packed readings and their noise, as the kernels take them."""
        landmarks: Any = self.sensor.landmarks
        Argument("measurements", (tuple(landmarks.shape[-2:]),)).check("update", measurements)
        readings = wheeled.append_column(measurements, mask)
        return landmarks.to(readings.dtype), readings, self.sensor.std.to(readings.dtype)

    def _predict(
        self, mean: Tensor, cov: Tensor, control: Tensor, dt: Tensor
    ) -> tuple[Tensor, Tensor]:
        batches = [mean.shape[: -self._mean_rank], cov.shape[:-2], control.shape[:-1], dt.shape]
        batch = broadcast_batches("predict", batches)
        mean, F, Q = self._move(mean, control.expand(*batch, -1), dt.expand(batch))
        return mean, propagate(cov, F, Q * self.motion.std.to(Q.dtype))

    def _update(
        self, mean: Tensor, cov: Tensor, measurements: Tensor, mask: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Linearise, whiten, condition and correct. Return the posterior and the log-likelihood."""
        expected, H = self._observe(mean)
        Argument("measurements", (tuple(expected.shape[-2:]),)).check("update", measurements)
        broadcast_batches("update", [expected.shape[:-2], cov.shape[:-2], mask.shape[:-1]])
        std = self.sensor.std.to(H.dtype)
        H, r = self._whitened(H, expected, measurements, mask.unsqueeze(-1), std)
        correction, cov, prior_cost = condition(cov, H.mT @ H, (H.mT @ r).squeeze(-1))
        measurement_cost = (r - H @ correction.unsqueeze(-1)).square().sum((-2, -1))
        log_likelihood = mask.sum(-1) * log_normaliser(std) - (measurement_cost + prior_cost) / 2
        return *self._correct(mean, cov, correction), log_likelihood

    def _whitened(
        self, H: Tensor, expected: Tensor, measured: Tensor, seen: Tensor, std: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Stack the readings' H, (..., L k, n), and innovations, (..., L k, 1), over their noise.

        Masked readings give rows of zeros. They are replaced before any arithmetic, since even a
        zero gradient times NaN is NaN.
        """
        innovation = self.sensor.residual(measured.where(seen, 0), expected).where(seen, 0) / std
        H = H.where(seen.unsqueeze(-1), 0) / std.unsqueeze(-1)
        return H.flatten(-3, -2), innovation.flatten(-2).unsqueeze(-1)

    def _check(self, mean: Tensor, cov: Tensor, **others: Tensor) -> torch.dtype:
        """Check types, shapes and devices, and return the dtype of the results."""
        where = type(self).__name__
        check_float_tensor(where, "mean", mean)
        size = 3 if self._mean_rank == 2 or mean.dim() == 0 else mean.shape[-1]
        Argument("mean", ((size,) * self._mean_rank,)).check(where, mean)
        Argument("cov", ((size, size),)).check(where, cov)
        for name, tensor in others.items():
            model = self.motion if name == "control" else self.sensor
            Argument(name, ((len(model.given_std),),)).check(where, tensor)
        tensors = [mean, cov, *others.values()]
        check_same_device(where, [*tensors, self.motion.given_std, self.sensor.given_std])
        return promoted_dtype(tensors)

    def _move(self, mean: Tensor, control: Tensor, dt: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the next mean, and its Jacobians F in the error and Q in the control's noise."""
        raise NotImplementedError

    def _observe(self, mean: Tensor) -> tuple[Tensor, Tensor]:
        """Return the expected readings (..., L, k) and their Jacobian H (..., L, k, n)."""
        raise NotImplementedError

    def _correct(self, mean: Tensor, cov: Tensor, correction: Tensor) -> tuple[Tensor, Tensor]:
        """Apply a correction (..., n) to the mean, and return it with the covariance about it."""
        raise NotImplementedError


class ExtendedKalmanFilter(_KalmanFilter):
    """An extended Kalman filter, whose mean is a state vector ``(..., n)``.

    Call it on a sequence, or call ``predict`` and ``update`` for each step. The models are called
    in float64 (float32 on MPS), and the results have the arguments' dtype.

    Args:
        motion: The motion model, which must define ``forward``.
        sensor: The sensor model.

    Raises:
        TypeError: A model is not of the base class that it needs.

    Example:
        >>> import torch
        >>> from torchlie.filters import ExtendedKalmanFilter, RangeBearing, Unicycle
        >>> sensor = RangeBearing([[5.0, 0.0]], measurement_std=(0.3, 0.05))
        >>> ekf = ExtendedKalmanFilter(Unicycle(control_std=(0.2, 0.1)), sensor)
        >>> mean, cov = ekf.predict(torch.zeros(3), torch.eye(3), torch.tensor([1.0, 0.0]), dt=1.0)
        >>> mean, cov = ekf.update(mean, cov, torch.tensor([[3.5, 0.0]]))
        >>> round(mean[0].item(), 2)  # The odometry says 1, and the range says 1.5.
        1.46
    """

    _mean_rank, _rows = 1, wheeled.STATE_ROWS

    def _move(self, mean: Tensor, control: Tensor, dt: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        mean = mean.expand(*dt.shape, -1)
        return self.motion(mean, control, dt), *self.motion.jacobians(mean, control, dt)

    def _observe(self, mean: Tensor) -> tuple[Tensor, Tensor]:
        return self.sensor(mean), self.sensor.jacobian(mean)

    def _correct(self, mean: Tensor, cov: Tensor, correction: Tensor) -> tuple[Tensor, Tensor]:
        return self.motion.normalize(mean + correction), cov.expand(*correction.shape, -1)


class InvariantKalmanFilter(_KalmanFilter):
    """An invariant extended Kalman filter, whose mean is an SE2 pose ``(..., 3, 3)``.

    The covariance ``(..., 3, 3)`` is that of ``SE2.minus(truth, mean)``, in the robot's frame. Its
    prediction does not depend on the estimate, so a wrong heading does not corrupt it (Barrau and
    Bonnabel, IEEE TAC 2017). Each step is the exact exponential of the motion model's twist.

    Args:
        motion: The motion model, which must define ``twist``.
        sensor: The sensor model, which is given the pose as the state (x, y, θ).

    Raises:
        TypeError: A model is not of the base class that it needs.

    Example:
        >>> import torch
        >>> from torchlie.filters import InvariantKalmanFilter, RangeBearing, Unicycle
        >>> sensor = RangeBearing([[5.0, 0.0]], measurement_std=(0.3, 0.05))
        >>> iekf = InvariantKalmanFilter(Unicycle(control_std=(0.2, 0.1)), sensor)
        >>> pose, cov = iekf.predict(torch.eye(3), torch.eye(3), torch.tensor([1.0, 0.0]), dt=2.0)
        >>> pose[:2, 2]
        tensor([2., 0.])
    """

    _mean_rank, _rows = 2, wheeled.POSE_ROWS

    def _move(self, mean: Tensor, control: Tensor, dt: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        twist = self.motion.twist(control, dt)
        return invariant.move(mean, twist, self.motion.twist_jacobian(control, dt))

    def _observe(self, mean: Tensor) -> tuple[Tensor, Tensor]:
        state = invariant.as_state(mean)
        expected, H = self.sensor(state), self.sensor.jacobian(state)
        return expected, invariant.in_body_frame(H, mean.unsqueeze(-3))

    def _correct(self, mean: Tensor, cov: Tensor, correction: Tensor) -> tuple[Tensor, Tensor]:
        return invariant.correct(mean, cov, correction)


def _checked_dt(dt: float | Tensor, like: Tensor) -> Tensor:
    if isinstance(dt, Tensor):
        return _to_float64(dt).to(like.device)
    if not isinstance(dt, (int, float)):
        raise TypeError(f"dt must be a number or a tensor, got {type(dt).__name__}")
    return _to_float64(like).new_full((), dt)


def _checked_mask(mask: Tensor | None, measurements: Tensor) -> Tensor:
    if mask is None:
        return torch.ones_like(measurements[..., 0], dtype=torch.bool)
    if not isinstance(mask, Tensor) or mask.dtype != torch.bool:
        raise TypeError(f"mask must be a bool tensor, got {getattr(mask, 'dtype', type(mask))}")
    check_same_device("mask", [mask, measurements])
    shapes = [mask.shape, measurements.shape[:-1]]
    return mask.expand(broadcast_batches("mask against the readings", shapes))
