"""A wheeled robot in the plane, with state (x, y, θ), among known landmarks."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .._utils.checks import Argument
from ..autograd.fuse import fuse
from .models import MotionModel, SensorModel, as_float_tensor, keep

# Nearer than this a landmark has no direction, so its reading cannot correct the state.
_NEAREST = 1e-4


def wrap_last(values: Tensor) -> Tensor:
    """With the last component, an angle, brought into (-π, π]."""
    rest, angle = values[..., :-1], values[..., -1:]
    return torch.cat([rest, angle - math.tau * (angle.detach() / math.tau - 0.5).ceil()], dim=-1)


@fuse(3, 2, ())
def straight_step(state: Tensor, control: Tensor, dt: Tensor) -> Tensor:
    (speed, turn), theta = control, state[2]
    return state + dt * torch.stack([speed * theta.cos(), speed * theta.sin(), turn])


@fuse(2, ())
def arc(control: Tensor, dt: Tensor) -> Tensor:
    return torch.stack([dt * control[0], torch.zeros_like(dt), dt * control[1]])


def _is_underfoot(offset: Tensor) -> Tensor:
    return offset @ offset < _NEAREST**2


@fuse(3, 2)
def _reading(state: Tensor, landmark: Tensor) -> Tensor:
    offset = landmark - state[:2]
    x, y = offset.masked_fill(_is_underfoot(offset), 1)
    return torch.stack([offset.norm(), torch.atan2(y, x) - state[2]])


@fuse(3, 2)
def linearised_reading(state: Tensor, landmark: Tensor) -> tuple[Tensor, Tensor]:
    reading, H = _reading.jacobians(state, landmark)
    return wrap_last(reading), H.masked_fill(_is_underfoot(landmark - state[:2]), 0)


def _beside(dt: float | Tensor, like: Tensor) -> float | Tensor:
    """A tensor of one number goes with any dtype and device, as in torch."""
    return dt.to(like) if isinstance(dt, Tensor) and dt.dim() == 0 else dt


def _check_pair(name: str, std: Tensor) -> None:
    if len(std) != 2:
        raise ValueError(f"{name} must have 2 entries, got {len(std)}")


class Unicycle(MotionModel):
    """Control (v, ω): the state moves by ``dt [[cos θ, 0], [sin θ, 0], [0, 1]] (u + w)``.

    ``control_std`` is that of w. With ``learnable`` it is trained like any parameter.
    """

    def __init__(self, control_std: Sequence[float] | Tensor, *, learnable: bool = False) -> None:
        super().__init__(control_std, learnable=learnable)
        _check_pair("control_std", self.given_std)

    def forward(self, state: Tensor, control: Tensor, dt: float | Tensor) -> Tensor:
        """States (..., 3) and controls (..., 2) to the next states, with θ in (-π, π]."""
        _, noise_jacobian = self.jacobians(state, control, dt)
        return self.normalize(state + (noise_jacobian * control.unsqueeze(-2)).sum(-1))

    def jacobians(
        self, state: Tensor, control: Tensor, dt: float | Tensor
    ) -> tuple[Tensor, Tensor]:
        """F (..., 3, 3) and Q (..., 3, 2), so that Σ becomes ``F Σ Fᵀ + Q W Qᵀ``."""
        return straight_step.jacobians(state, control, _beside(dt, state), argnums=(0, 1))[1]

    def twist(self, control: Tensor, dt: float | Tensor) -> Tensor:
        """``dt (v, 0, ω)``: its exponential is the exact arc."""
        return (self.twist_jacobian(control, dt) * control.unsqueeze(-2)).sum(-1)

    def twist_jacobian(self, control: Tensor, dt: float | Tensor) -> Tensor:
        return arc.jacobians(control, _beside(dt, control))[1]

    def normalize(self, state: Tensor) -> Tensor:
        return wrap_last(state)


class RangeBearing(SensorModel):
    """For each landmark l of (..., L, 2): the range ``|l - p|`` and bearing ``atan2(l - p) - θ``.

    ``measurement_std`` is (range, bearing). Pass an ``nn.Parameter`` to learn the landmarks.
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
        keep(self, "landmarks", landmarks)

    def forward(self, state: Tensor) -> Tensor:
        """States (..., 3) to readings (..., L, 2), with bearings in (-π, π]."""
        return self._linearised(state)[0]

    def jacobian(self, state: Tensor) -> Tensor:
        """H (..., L, 2, 3); zero for a landmark that the robot stands on."""
        return self._linearised(state)[1]

    def residual(self, measured: Tensor, expected: Tensor) -> Tensor:
        return wrap_last(measured - expected)

    def _linearised(self, state: Tensor) -> tuple[Tensor, Tensor]:
        Argument("state", ((3,),)).check("RangeBearing", state)
        return linearised_reading(state.unsqueeze(-2), self.landmarks.to(state.dtype))
