"""Robust losses ρ(s) of a squared residual s, as in Ceres: about s near zero, and less beyond."""

import math
from dataclasses import dataclass
from numbers import Real

from torch import Tensor


@dataclass(frozen=True, eq=False)
class Loss:
    """A robust loss with a ``scale``, beyond which a residual counts less than its square."""

    scale: float | Tensor = 1.0

    def __post_init__(self) -> None:
        name, scale = type(self).__name__, self.scale
        if not isinstance(scale, Tensor | Real):
            raise TypeError(
                f"{name}: scale must be a number or a tensor, got {type(scale).__name__}"
            )
        if not isinstance(scale, Tensor) and not 0 < scale < math.inf:
            raise ValueError(f"{name}: scale must be positive and finite, got {scale}")

    @staticmethod
    def rho(square: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
        """Evaluate the loss and its derivative. Shapes broadcast.

        Args:
            square: The squared residuals s, ``(...)``.
            scale: The loss's scale, in the residual's unit, ``(...)``.

        Returns:
            ρ(s) and ρ'(s), each ``(...)``.
        """
        raise NotImplementedError


class Huber(Loss):
    """The loss that is quadratic up to a residual of ``scale``, and linear beyond (Huber 1964).

    It is convex, but a gross outlier keeps a constant influence under it.

    Args:
        scale: In the residual's unit. It is a positive number, or a tensor that broadcasts against
            ``(*problems, M)`` and can be learned.
    """

    @staticmethod
    def rho(square: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
        """Evaluate the loss and its derivative. Shapes broadcast.

        Args:
            square: The squared residuals s, ``(...)``.
            scale: The loss's scale, in the residual's unit, ``(...)``.

        Returns:
            ρ(s) and ρ'(s), each ``(...)``.
        """
        is_inlier = square <= scale.square()
        length = square.masked_fill(is_inlier, 1).sqrt()
        derivative = (scale / length).masked_fill(is_inlier, 1)
        return square.where(is_inlier, scale * (2 * length - scale)), derivative


class Cauchy(Loss):
    """The loss ``scale² log(1 + s / scale²)`` of a squared residual s.

    An outlier's influence fades with its size, so the cost may have several minima.

    Args:
        scale: In the residual's unit. It is a positive number, or a tensor that broadcasts against
            ``(*problems, M)`` and can be learned.
    """

    @staticmethod
    def rho(square: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
        """Evaluate the loss and its derivative. Shapes broadcast.

        Args:
            square: The squared residuals s, ``(...)``.
            scale: The loss's scale, in the residual's unit, ``(...)``.

        Returns:
            ρ(s) and ρ'(s), each ``(...)``.
        """
        ratio = square / scale.square()
        return scale.square() * ratio.log1p(), 1 / (1 + ratio)
