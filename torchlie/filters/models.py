"""The base classes of motion and sensor models. Subclass them to filter with your own."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

from ..nn.precision import KeepsPrecision


def as_float_tensor(value: Sequence | Tensor) -> Tensor:
    """Convert to a tensor, of the default dtype unless it is floating-point already."""
    tensor = value if isinstance(value, Tensor) else torch.as_tensor(value)
    return tensor if tensor.is_floating_point() else tensor.to(torch.get_default_dtype())


def register_tensor(module: nn.Module, name: str, tensor: Tensor) -> None:
    """Register a parameter as such, and any other tensor as a buffer that keeps its gradient."""
    if isinstance(tensor, nn.Parameter):
        module.register_parameter(name, tensor)
    else:
        module.register_buffer(name, tensor if tensor.requires_grad else tensor.clone())


def _row_jacobian(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """Return the Jacobian (..., *output, n) of a function that maps each row of x independently."""
    offset = x.new_zeros(x.shape[-1])
    return torch.func.jacfwd(lambda shift: function(x + shift))(offset)


class _NoisyModel(KeepsPrecision):
    """A model with independent Gaussian noise, whose standard deviations may be learned."""

    _precise: tuple[str, ...] = ("given_std",)
    given_std: Tensor
    log_gain: Tensor | None

    def __init__(
        self, name: str, std: Sequence[float] | Tensor, learnable: bool, allow_zero: bool
    ) -> None:
        super().__init__()
        std = as_float_tensor(std)
        if std.dim() != 1 or len(std) == 0:
            raise ValueError(
                f"{name} must have one entry per component, got shape {tuple(std.shape)}"
            )
        if not (std.is_meta or (std.isfinite() & (std >= 0 if allow_zero else std > 0)).all()):
            sign = "not negative" if allow_zero else "positive"
            raise ValueError(f"{name} must be finite and {sign}, got {std.tolist()}")
        register_tensor(self, "given_std", std)
        gain = nn.Parameter(torch.zeros_like(std)) if learnable else None
        self.register_parameter("log_gain", gain)

    @property
    def std(self) -> Tensor:
        """The current standard deviation of each component, ``given_std * exp(log_gain)``."""
        return self.given_std if self.log_gain is None else self.given_std * self.log_gain.exp()


class MotionModel(_NoisyModel):
    """The base of motion models: a step driven by a control with additive Gaussian noise.

    Define ``forward`` for the extended filter, or ``twist`` for the invariant one. Jacobians come
    from forward-mode differentiation unless they are defined too.

    Args:
        control_std: The standard deviation of each component of the control, ``(m,)``.
        learnable: Whether to train the standard deviations, through a parameter ``log_gain``.

    Raises:
        ValueError: ``control_std`` is not a vector of finite numbers that are not negative.
    """

    def __init__(self, control_std: Sequence[float] | Tensor, *, learnable: bool = False) -> None:
        super().__init__("control_std", control_std, learnable, allow_zero=True)

    def forward(self, state: Tensor, control: Tensor, dt: Tensor) -> Tensor:
        """Advance the state by one step, without noise.

        Args:
            state: States, ``(..., n)``.
            control: Controls, ``(..., m)``.
            dt: Time steps in seconds, ``(...)``.

        Returns:
            The next states, ``(..., n)``.
        """
        raise NotImplementedError(f"{type(self).__name__} must define forward(state, control, dt)")

    def jacobians(self, state: Tensor, control: Tensor, dt: Tensor) -> tuple[Tensor, Tensor]:
        """Linearise the step.

        Args:
            state: States, ``(..., n)``.
            control: Controls, ``(..., m)``.
            dt: Time steps in seconds, ``(...)``.

        Returns:
            The Jacobians F in the state, ``(..., n, n)``, and Q in the control, ``(..., n, m)``.
        """
        in_state = _row_jacobian(lambda x: self(x, control, dt), state)
        return in_state, _row_jacobian(lambda u: self(state, u, dt), control)

    def twist(self, control: Tensor, dt: Tensor) -> Tensor:
        """Express the step as a twist, so that the next pose is ``pose @ SE2.exp(twist)``.

        Args:
            control: Controls, ``(..., m)``.
            dt: Time steps in seconds, ``(...)``.

        Returns:
            SE2 twists in the robot's frame, ``(..., 3)``, translation first.
        """
        raise NotImplementedError(f"{type(self).__name__} must define twist(control, dt)")

    def twist_jacobian(self, control: Tensor, dt: Tensor) -> Tensor:
        """Differentiate the twist in the control.

        Args:
            control: Controls, ``(..., m)``.
            dt: Time steps in seconds, ``(...)``.

        Returns:
            The Jacobian, ``(..., 3, m)``.
        """
        return _row_jacobian(lambda u: self.twist(u, dt), control)

    def normalize(self, state: Tensor) -> Tensor:
        """Bring a corrected state into its usual range. Override this to wrap angles.

        Args:
            state: States, ``(..., n)``.

        Returns:
            The equivalent states, ``(..., n)``, which by default are unchanged.
        """
        return state


class SensorModel(_NoisyModel):
    """The base of sensor models: L readings of k components, with independent Gaussian noise.

    Define ``forward``. The invariant filter passes its pose as the state (x, y, θ).

    Args:
        measurement_std: The standard deviation of each component of a reading, ``(k,)``.
        learnable: Whether to train the standard deviations, through a parameter ``log_gain``.

    Raises:
        ValueError: ``measurement_std`` is not a vector of finite, positive numbers.
    """

    def __init__(
        self, measurement_std: Sequence[float] | Tensor, *, learnable: bool = False
    ) -> None:
        super().__init__("measurement_std", measurement_std, learnable, allow_zero=False)

    def forward(self, state: Tensor) -> Tensor:
        """Predict the readings, without noise.

        Args:
            state: States, ``(..., n)``.

        Returns:
            The expected readings, ``(..., L, k)``.
        """
        raise NotImplementedError(f"{type(self).__name__} must define forward(state)")

    def jacobian(self, state: Tensor) -> Tensor:
        """Differentiate the expected readings in the state.

        Args:
            state: States, ``(..., n)``.

        Returns:
            The Jacobian H, ``(..., L, k, n)``.
        """
        return _row_jacobian(self, state)

    def residual(self, measured: Tensor, expected: Tensor) -> Tensor:
        """Compute the innovation. Override this to wrap angles.

        Args:
            measured: The sensor's readings, ``(..., L, k)``.
            expected: The predicted readings, ``(..., L, k)``.

        Returns:
            ``measured - expected``, ``(..., L, k)``.
        """
        return measured - expected
