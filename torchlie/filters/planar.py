"""A wheeled robot in the plane, with state (x, y, θ), among known landmarks."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..backends.checks import Argument
from ..nn.losses import length
from .models import MotionModel, SensorModel, as_float_tensor, keep

_STATE, _CONTROL = Argument("state", ((3,),)), Argument("control", ((2,),))
# Nearer than this a landmark has no direction, so its reading cannot correct the state.
_NEAREST = 1e-4


def _wrap_last(values: Tensor) -> Tensor:
    """With the last component, an angle, brought into (-π, π]."""
    rest, angle = values[..., :-1], values[..., -1:]
    return torch.cat([rest, angle - math.tau * (angle.detach() / math.tau - 0.5).ceil()], dim=-1)


def _matrix(*rows: Sequence[Tensor]) -> Tensor:
    entries = torch.broadcast_tensors(*[entry for row in rows for entry in row])
    return torch.stack(entries, dim=-1).unflatten(-1, (len(rows), len(rows[0])))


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
        _STATE.check("Unicycle", state)
        _CONTROL.check("Unicycle", control)
        theta, speed = state[..., 2], control[..., 0]
        along_x, along_y, zero = dt * theta.cos(), dt * theta.sin(), torch.zeros_like(theta)
        one = zero + 1
        F = _matrix([one, zero, -speed * along_y], [zero, one, speed * along_x], [zero, zero, one])
        return F, _matrix([along_x, zero], [along_y, zero], [zero, dt * one])

    def twist(self, control: Tensor, dt: float | Tensor) -> Tensor:
        """``dt (v, 0, ω)``: its exponential is the exact arc."""
        return (self.twist_jacobian(control, dt) * control.unsqueeze(-2)).sum(-1)

    def twist_jacobian(self, control: Tensor, dt: float | Tensor) -> Tensor:
        _CONTROL.check("Unicycle", control)
        zero = torch.zeros_like(control[..., 0])
        step = zero + dt
        return _matrix([step, zero], [zero, zero], [zero, step])

    def normalize(self, state: Tensor) -> Tensor:
        return _wrap_last(state)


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
        offset, (x, y), _ = self._offsets(state)
        return _wrap_last(torch.stack([length(offset), torch.atan2(y, x) - state[..., 2:]], dim=-1))

    def jacobian(self, state: Tensor) -> Tensor:
        """H (..., L, 2, 3); zero for a landmark that the robot stands on."""
        _, (x, y), underfoot = self._offsets(state)
        square, zero = x * x + y * y, torch.zeros_like(x)
        distance = square.sqrt()
        H = _matrix([-x / distance, -y / distance, zero], [y / square, -x / square, zero - 1])
        return H.masked_fill(underfoot[..., None], 0)

    def residual(self, measured: Tensor, expected: Tensor) -> Tensor:
        return _wrap_last(measured - expected)

    def _offsets(self, state: Tensor) -> tuple[Tensor, tuple[Tensor, ...], Tensor]:
        """``l - p``; its components, made safe to divide by; and where that was needed."""
        _STATE.check("RangeBearing", state)
        offset = self.landmarks.to(state.dtype) - state[..., None, :2]
        underfoot = offset.square().sum(-1, keepdim=True) < _NEAREST**2
        return offset, offset.masked_fill(underfoot, 1).unbind(-1), underfoot
