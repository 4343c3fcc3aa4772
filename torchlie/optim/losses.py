"""Robust losses ρ(s) of a squared residual s, as in Ceres: about s near zero, and less beyond."""

import math
from dataclasses import dataclass
from numbers import Real

from torch import Tensor


@dataclass(frozen=True, eq=False)
class Loss:
    """``scale`` is in the residual's unit. It may be a tensor, as any argument of a term may."""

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
        """ρ and its slope."""
        raise NotImplementedError


class Huber(Loss):
    """Quadratic up to a residual of ``scale``, and linear beyond."""

    @staticmethod
    def rho(square: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
        is_inlier = square <= scale.square()
        length = square.masked_fill(is_inlier, 1).sqrt()
        slope = (scale / length).masked_fill(is_inlier, 1)
        return square.where(is_inlier, scale * (2 * length - scale)), slope


class Cauchy(Loss):
    """``scale² log(1 + s / scale²)``."""

    @staticmethod
    def rho(square: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
        ratio = square / scale.square()
        return scale.square() * ratio.log1p(), 1 / (1 + ratio)
