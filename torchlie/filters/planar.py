"""The models of a wheeled robot in the plane, with the state (x, y, θ), among known landmarks.

See Thrun, Burgard and Fox, "Probabilistic Robotics" (2005), for EKF localisation with such models.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .._utils.checks import Argument
from ..fusion import fuse
from .models import MotionModel, SensorModel, as_float_tensor, register_tensor

# Nearer than this a landmark has no direction, so its reading cannot correct the state.
_MIN_RANGE = 1e-4


def wrap_last(values: Tensor) -> Tensor:
    """Wrap the last component of each vector, which is an angle, into (-π, π]."""
    rest, angle = values[..., :-1], values[..., -1:]
    return torch.cat([rest, angle - math.tau * (angle.detach() / math.tau - 0.5).ceil()], dim=-1)


@fuse(3, 2, ())
def euler_step(state: Tensor, control: Tensor, dt: Tensor) -> Tensor:
    """Move a unicycle straight along its heading for ``dt``, and then turn it."""
    (speed, yaw_rate), theta = control, state[2]
    return state + dt * torch.stack([speed * theta.cos(), speed * theta.sin(), yaw_rate])


@fuse(2, ())
def unicycle_twist(control: Tensor, dt: Tensor) -> Tensor:
    """Return the SE2 twist ``dt (v, 0, ω)`` of a unicycle's step."""
    return torch.stack([dt * control[0], torch.zeros_like(dt), dt * control[1]])


def _is_too_close(offset: Tensor) -> Tensor:
    return offset @ offset < _MIN_RANGE**2


@fuse(3, 2)
def _reading(state: Tensor, landmark: Tensor) -> Tensor:
    offset = landmark - state[:2]
    x, y = offset.masked_fill(_is_too_close(offset), 1)
    return torch.stack([offset.norm(), torch.atan2(y, x) - state[2]])


@fuse(3, 2)
def linearised_reading(state: Tensor, landmark: Tensor) -> tuple[Tensor, Tensor]:
    """Return a landmark's expected range and bearing, and their Jacobian H in the state."""
    reading, H = _reading.jacobians(state, landmark)
    return wrap_last(reading), H.masked_fill(_is_too_close(landmark - state[:2]), 0)


def _cast_scalar(dt: float | Tensor, like: Tensor) -> float | Tensor:
    """Let a tensor with no axes go with any dtype and device, as it does in torch's operators."""
    return dt.to(like) if isinstance(dt, Tensor) and dt.dim() == 0 else dt


def _check_pair(name: str, std: Tensor) -> None:
    if len(std) != 2:
        raise ValueError(f"{name} must have 2 entries, got {len(std)}")


class Unicycle(MotionModel):
    """The motion of a robot that is driven by a forward speed v and a yaw rate ω.

    With the control u = (v, ω) and its noise w, the state (x, y, θ) moves by
    ``dt [[cos θ, 0], [sin θ, 0], [0, 1]] (u + w)``. The invariant filter follows the exact arc.

    Args:
        control_std: The standard deviations of v in m/s and of ω in rad/s, ``(2,)``.
        learnable: Whether to train the standard deviations, through a parameter ``log_gain``.

    Raises:
        ValueError: ``control_std`` is not two finite numbers that are not negative.
    """

    def __init__(self, control_std: Sequence[float] | Tensor, *, learnable: bool = False) -> None:
        super().__init__(control_std, learnable=learnable)
        _check_pair("control_std", self.given_std)

    def forward(self, state: Tensor, control: Tensor, dt: float | Tensor) -> Tensor:
        """Advance the state by one Euler step.

        Args:
            state: States (x, y, θ) in the world's frame, ``(..., 3)``.
            control: The forward speed in m/s and the yaw rate in rad/s, ``(..., 2)``.
            dt: Time steps in seconds, a number or ``(...)``.

        Returns:
            The next states, ``(..., 3)``, with θ in (-π, π].
        """
        _, noise_jacobian = self.jacobians(state, control, dt)
        return self.normalize(state + (noise_jacobian * control.unsqueeze(-2)).sum(-1))

    def jacobians(
        self, state: Tensor, control: Tensor, dt: float | Tensor
    ) -> tuple[Tensor, Tensor]:
        """Linearise the step, so that a covariance Σ becomes ``F Σ Fᵀ + Q W Qᵀ``.

        Args:
            state: States (x, y, θ) in the world's frame, ``(..., 3)``.
            control: The forward speed in m/s and the yaw rate in rad/s, ``(..., 2)``.
            dt: Time steps in seconds, a number or ``(...)``.

        Returns:
            The Jacobians F in the state, ``(..., 3, 3)``, and Q in the control, ``(..., 3, 2)``.
        """
        return euler_step.jacobians(state, control, _cast_scalar(dt, state), argnums=(0, 1))[1]

    def twist(self, control: Tensor, dt: float | Tensor) -> Tensor:
        """Express the step as a twist, whose exponential is the exact arc.

        Args:
            control: The forward speed in m/s and the yaw rate in rad/s, ``(..., 2)``.
            dt: Time steps in seconds, a number or ``(...)``.

        Returns:
            The SE2 twists ``dt (v, 0, ω)`` in the robot's frame, ``(..., 3)``.
        """
        return (self.twist_jacobian(control, dt) * control.unsqueeze(-2)).sum(-1)

    def twist_jacobian(self, control: Tensor, dt: float | Tensor) -> Tensor:
        """Differentiate the twist in the control.

        Args:
            control: The forward speed in m/s and the yaw rate in rad/s, ``(..., 2)``.
            dt: Time steps in seconds, a number or ``(...)``.

        Returns:
            The Jacobian, ``(..., 3, 2)``.
        """
        return unicycle_twist.jacobians(control, _cast_scalar(dt, control))[1]

    def normalize(self, state: Tensor) -> Tensor:
        """Wrap the heading.

        Args:
            state: States (x, y, θ) in the world's frame, ``(..., 3)``.

        Returns:
            The same states with θ in (-π, π].
        """
        return wrap_last(state)


class RangeBearing(SensorModel):
    """A sensor that measures the range and bearing of known landmarks.

    From the position p and heading θ, a landmark l has the range ``|l - p|`` and the bearing
    ``atan2(l - p) - θ``.

    Args:
        landmarks: Positions in the world's frame, ``(..., L, 2)`` in metres. Pass an
            ``nn.Parameter`` to learn them.
        measurement_std: The standard deviations of a range in metres and of a bearing in radians.
        learnable: Whether to train the standard deviations, through a parameter ``log_gain``.

    Raises:
        ValueError: The landmarks are not finite or have another shape, or ``measurement_std`` is
            not two finite, positive numbers.
    """

    _precise = ("given_std", "landmarks")
    landmarks: Tensor

    def __init__(
        self,
        landmarks: Sequence[Sequence[float]] | Tensor,
        measurement_std: Sequence[float] | Tensor,
        *,
        learnable: bool = False,
    ) -> None:
        super().__init__(measurement_std, learnable=learnable)
        _check_pair("measurement_std", self.given_std)
        landmarks = as_float_tensor(landmarks)
        if landmarks.dim() < 2 or landmarks.shape[-1] != 2:
            raise ValueError(f"landmarks must have shape (..., L, 2), got {tuple(landmarks.shape)}")
        if not (landmarks.is_meta or landmarks.isfinite().all()):
            raise ValueError("landmarks must be finite")
        register_tensor(self, "landmarks", landmarks)

    def forward(self, state: Tensor) -> Tensor:
        """Predict the reading of each landmark.

        Args:
            state: States (x, y, θ) in the world's frame, ``(..., 3)``.

        Returns:
            Ranges in metres and bearings in (-π, π], ``(..., L, 2)``.
        """
        return self._linearised(state)[0]

    def jacobian(self, state: Tensor) -> Tensor:
        """Differentiate the expected readings in the state.

        Args:
            state: States (x, y, θ) in the world's frame, ``(..., 3)``.

        Returns:
            The Jacobian H, ``(..., L, 2, 3)``. It is zero for a landmark within 1e-4 of the robot.
        """
        return self._linearised(state)[1]

    def residual(self, measured: Tensor, expected: Tensor) -> Tensor:
        """Compute the innovation.

        Args:
            measured: The sensor's readings, ``(..., L, 2)``.
            expected: The predicted readings, ``(..., L, 2)``.

        Returns:
            ``measured - expected``, ``(..., L, 2)``, with the bearing wrapped into (-π, π].
        """
        return wrap_last(measured - expected)

    def _linearised(self, state: Tensor) -> tuple[Tensor, Tensor]:
        Argument("state", ((3,),)).check("RangeBearing", state)
        return linearised_reading(state.unsqueeze(-2), self.landmarks.to(state.dtype))
