"""The filters. They share everything but what a mean is and how it moves."""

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
    """The estimates after each of T steps, and the log-likelihood of all the innovations."""

    means: Tensor  # (..., T, n), or poses (..., T, 3, 3)
    covariances: Tensor  # (..., T, n, n)
    log_likelihood: Tensor  # (...)


def _precise(tensor: Tensor) -> Tensor:
    """The matrices are tiny, so float64 is cheap; it also escapes autocast and TF32."""
    return tensor.to(widest_dtype(tensor))


class _KalmanFilter(nn.Module):
    _mean_rank: int
    _rows: int

    def __init__(self, motion: MotionModel, sensor: SensorModel) -> None:
        super().__init__()
        for name, model, kind in (("motion", motion, MotionModel), ("sensor", sensor, SensorModel)):
            if not isinstance(model, kind):
                raise TypeError(f"{name} must be a {kind.__name__}, got {type(model).__name__}")
        self.motion, self.sensor = motion, sensor

    def predict(
        self, mean: Tensor, cov: Tensor, control: Tensor, dt: float | Tensor
    ) -> tuple[Tensor, Tensor]:
        """One step of ``dt``, a number or of batch shape, under ``control`` (..., m)."""
        dtype = self._check(mean, cov, control=control)
        mean, cov, control, dt = _precise(mean), _precise(cov), _precise(control), _time(dt, mean)
        if self._is_wheeled(mean):
            belief, drive = wheeled.pack(mean, cov, self._rows), wheeled.with_last(control, dt)
            belief = wheeled.predict(belief, drive, self.motion.std.to(mean.dtype), rows=self._rows)
            mean, cov = wheeled.unpack(belief, self._rows)
        else:
            mean, cov = self._predict(mean, cov, control, dt)
        return mean.to(dtype).contiguous(), rounded_covariance(cov, dtype).contiguous()

    def update(
        self, mean: Tensor, cov: Tensor, measurements: Tensor, mask: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """Take in ``measurements`` (..., L, k): those where ``mask`` (..., L) is true, or all."""
        dtype = self._check(mean, cov, measurements=measurements)
        mask = _checked_mask(mask, measurements)
        mean, cov, measurements = _precise(mean), _precise(cov), _precise(measurements)
        if self._is_wheeled(mean):
            belief = wheeled.pack(mean, cov, self._rows).unsqueeze(-3)
            belief, _ = wheeled.update(belief, *self._sensed(measurements, mask), self._rows)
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
        """Predict, then update, T times: controls (..., T, m), measurements (..., T, L, k).

        ``dt`` is a number or (..., T), and ``mask`` is (..., T, L).
        """
        dtype = self._check(mean, cov, control=controls, measurements=measurements)
        steps = controls.shape[-2:-1]
        if steps in ((), (0,)) or steps != measurements.shape[-3:-2]:
            raise ValueError(
                "controls (..., T, m) and measurements (..., T, L, k) must have the same T > 0, "
                f"got {tuple(controls.shape)} and {tuple(measurements.shape)}"
            )
        mask, dt = _checked_mask(mask, measurements), _time(dt, mean)
        dt = dt.expand(broadcast_batches("dt against the steps", [dt.shape, steps]))
        run = self._run_fused if self._is_wheeled(mean) else self._run
        mean, cov, controls, measurements = map(_precise, (mean, cov, controls, measurements))
        means, covariances, total = run(mean, cov, controls, dt, measurements, mask)
        return FilterResult(
            means.to(dtype), rounded_covariance(covariances, dtype), total.to(dtype)
        )

    def _run(
        self,
        mean: Tensor,
        cov: Tensor,
        controls: Tensor,
        dt: Tensor,
        measurements: Tensor,
        mask: Tensor,
    ) -> FilterResult:
        series = (controls.unbind(-2), dt.unbind(-1), measurements.unbind(-3), mask.unbind(-2))
        means, covariances, total = [], [], mean.new_zeros(())
        for control, step, readings, seen in zip(*series, strict=True):
            mean, cov, log_likelihood = self._update(
                *self._predict(mean, cov, control, step), readings, seen
            )
            means.append(mean)
            covariances.append(cov)
            total = total + log_likelihood
        return FilterResult(
            torch.stack(means, -1 - self._mean_rank), torch.stack(covariances, -3), total
        )

    def _is_wheeled(self, mean: Tensor) -> bool:
        """Whether the models are the built-in ones, with nothing overridden."""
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
        belief, (landmarks, readings, std) = (
            wheeled.pack(mean, cov, self._rows),
            self._sensed(measurements, mask),
        )
        drives = wheeled.with_last(controls, dt)
        batches = [belief.shape[:-2], drives.shape[:-2], readings.shape[:-3], landmarks.shape[:-2]]
        batch = broadcast_batches(type(self).__name__, batches)
        beliefs, total = wheeled.run(
            belief.expand(*batch, -1, -1).unsqueeze(-3),
            drives.expand(*batch, -1, -1).movedim(-2, 0).unsqueeze(-2),
            readings.expand(*batch, -1, -1, -1).movedim(-3, 0),
            landmarks,
            (self.motion.std.to(mean.dtype), std),
            self._rows,
        )
        means, covariances = wheeled.unpack(beliefs.movedim(0, -3), self._rows)
        return FilterResult(means.contiguous(), covariances.contiguous(), total)

    def _sensed(self, measurements: Tensor, mask: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        landmarks: Any = self.sensor.landmarks
        Argument("measurements", (tuple(landmarks.shape[-2:]),)).check("update", measurements)
        return (
            landmarks.to(measurements.dtype),
            wheeled.with_last(measurements, mask),
            self.sensor.std.to(measurements.dtype),
        )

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
        expected, H = self._observe(mean)
        Argument("measurements", (tuple(expected.shape[-2:]),)).check("update", measurements)
        broadcast_batches("update", [expected.shape[:-2], cov.shape[:-2], mask.shape[:-1]])
        std, seen = self.sensor.std.to(H.dtype), mask.unsqueeze(-1)
        # Replaced before any arithmetic, since even a zero gradient times NaN is NaN.
        residual = self.sensor.residual(measurements.where(seen, 0), expected).where(seen, 0) / std
        H = H.where(seen.unsqueeze(-1), 0) / std.unsqueeze(-1)
        H, residual = H.flatten(-3, -2), residual.flatten(-2).unsqueeze(-1)
        correction, cov, surprise = condition(cov, H.mT @ H, (H.mT @ residual).squeeze(-1))
        misfit = (residual - H @ correction.unsqueeze(-1)).square().sum((-2, -1))
        mean, cov = self._correct(mean, cov, correction)
        return mean, cov, mask.sum(-1) * log_normaliser(std) - (misfit + surprise) / 2

    def _check(self, mean: Tensor, cov: Tensor, **others: Tensor) -> torch.dtype:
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
        """The next mean, F and Q."""
        raise NotImplementedError

    def _observe(self, mean: Tensor) -> tuple[Tensor, Tensor]:
        """The expected readings and H."""
        raise NotImplementedError

    def _correct(self, mean: Tensor, cov: Tensor, correction: Tensor) -> tuple[Tensor, Tensor]:
        raise NotImplementedError


class ExtendedKalmanFilter(_KalmanFilter):
    """The mean is a state vector (..., n) with covariance (..., n, n).

    Models are called in float64; results have the arguments' dtype.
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
    """The mean is an SE2 pose (..., 3, 3), and each step is the exact exponential.

    The covariance (..., 3, 3) is that of ``SE2.minus(truth, mean)``, in the robot's frame. How it
    grows does not depend on the estimate, so a wrong heading does not corrupt it.
    """

    _mean_rank, _rows = 2, wheeled.POSE_ROWS

    def _move(self, mean: Tensor, control: Tensor, dt: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        twist = self.motion.twist(control, dt)
        return invariant.along_arc(mean, twist, self.motion.twist_jacobian(control, dt))

    def _observe(self, mean: Tensor) -> tuple[Tensor, Tensor]:
        state = invariant.as_state(mean)
        return self.sensor(state), invariant.in_own_frame(
            self.sensor.jacobian(state), mean.unsqueeze(-3)
        )

    def _correct(self, mean: Tensor, cov: Tensor, correction: Tensor) -> tuple[Tensor, Tensor]:
        return invariant.corrected(mean, cov, correction)


def _time(dt: float | Tensor, like: Tensor) -> Tensor:
    if isinstance(dt, Tensor):
        return _precise(dt).to(like.device)
    if not isinstance(dt, (int, float)):
        raise TypeError(f"dt must be a number or a tensor, got {type(dt).__name__}")
    return _precise(like).new_full((), dt)


def _checked_mask(mask: Tensor | None, measurements: Tensor) -> Tensor:
    if mask is None:
        return torch.ones_like(measurements[..., 0], dtype=torch.bool)
    if not isinstance(mask, Tensor) or mask.dtype != torch.bool:
        raise TypeError(f"mask must be a bool tensor, got {getattr(mask, 'dtype', type(mask))}")
    check_same_device("mask", [mask, measurements])
    return mask.expand(
        broadcast_batches("mask against the readings", [mask.shape, measurements.shape[:-1]])
    )
