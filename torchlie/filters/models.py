"""What a filter asks of its models. Subclass these to bring your own."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

from ..nn.precision import KeepsPrecision


def as_float_tensor(value: Sequence | Tensor) -> Tensor:
    tensor = value if isinstance(value, Tensor) else torch.as_tensor(value)
    return tensor if tensor.is_floating_point() else tensor.to(torch.get_default_dtype())


def keep(module: nn.Module, name: str, tensor: Tensor) -> None:
    """As a parameter if it is one, and otherwise as a buffer that gradients still flow through."""
    if isinstance(tensor, nn.Parameter):
        module.register_parameter(name, tensor)
    else:
        module.register_buffer(name, tensor if tensor.requires_grad else tensor.clone())


def row_jacobian(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """(..., *output, n) for a function that treats each row of ``x`` (..., n) on its own."""
    offset = x.new_zeros(x.shape[-1])
    return torch.func.jacfwd(lambda shift: function(x + shift))(offset)


class _NoisyModel(KeepsPrecision):
    _precise: tuple[str, ...] = ("given_std",)
    given_std: Tensor
    log_gain: Tensor | None

    def __init__(
        self, name: str, std: Sequence[float] | Tensor, learnable: bool, zero: bool
    ) -> None:
        super().__init__()
        std = as_float_tensor(std)
        if std.dim() != 1 or len(std) == 0:
            raise ValueError(
                f"{name} must have one entry per component, got shape {tuple(std.shape)}"
            )
        if not std.is_meta and not (std.isfinite() & (std >= 0 if zero else std > 0)).all():
            sign = "not negative" if zero else "positive"
            raise ValueError(f"{name} must be finite and {sign}, got {std.tolist()}")
        keep(self, "given_std", std)
        gain = nn.Parameter(torch.zeros_like(std)) if learnable else None
        self.register_parameter("log_gain", gain)

    @property
    def std(self) -> Tensor:
        """The standard deviations now. Learned in logarithms, they stay positive."""
        return self.given_std if self.log_gain is None else self.given_std * self.log_gain.exp()


class MotionModel(_NoisyModel):
    """A step driven by a control u (..., m), with independent noise w added to the control.

    Define ``forward`` for the extended filter, or ``twist`` for the invariant one. Jacobians come
    from forward-mode differentiation unless they are defined too. ``dt`` arrives as a tensor of
    batch shape.
    """

    def __init__(self, control_std: Sequence[float] | Tensor, *, learnable: bool = False) -> None:
        super().__init__("control_std", control_std, learnable, zero=True)

    def forward(self, state: Tensor, control: Tensor, dt: Tensor) -> Tensor:
        """The next state (..., n)."""
        raise NotImplementedError(f"{type(self).__name__} must define forward(state, control, dt)")

    def jacobians(self, state: Tensor, control: Tensor, dt: Tensor) -> tuple[Tensor, Tensor]:
        """F (..., n, n) in the state and Q (..., n, m) in the noise."""
        in_state = row_jacobian(lambda x: self(x, control, dt), state)
        return in_state, row_jacobian(lambda u: self(state, u, dt), control)

    def twist(self, control: Tensor, dt: Tensor) -> Tensor:
        """The step as an SE2 twist (..., 3) in the robot's frame."""
        raise NotImplementedError(f"{type(self).__name__} must define twist(control, dt)")

    def twist_jacobian(self, control: Tensor, dt: Tensor) -> Tensor:
        """(..., 3, m) in the noise."""
        return row_jacobian(lambda u: self.twist(u, dt), control)

    def normalize(self, state: Tensor) -> Tensor:
        """The same state in its usual range; override it to wrap angles."""
        return state


class SensorModel(_NoisyModel):
    """L readings of k components each, with independent noise. Define ``forward``.

    The invariant filter hands over its pose as the state (x, y, θ).
    """

    def __init__(
        self, measurement_std: Sequence[float] | Tensor, *, learnable: bool = False
    ) -> None:
        super().__init__("measurement_std", measurement_std, learnable, zero=False)

    def forward(self, state: Tensor) -> Tensor:
        """The readings (..., L, k) expected in a state (..., n)."""
        raise NotImplementedError(f"{type(self).__name__} must define forward(state)")

    def jacobian(self, state: Tensor) -> Tensor:
        """H (..., L, k, n)."""
        return row_jacobian(self, state)

    def residual(self, measured: Tensor, expected: Tensor) -> Tensor:
        """Their difference; override it to wrap angles."""
        return measured - expected
