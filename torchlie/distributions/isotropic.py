"""The isotropic Gaussian on SO3 (IGSO3), which is the heat kernel of the group.

At the angle ω and the scale σ, the density times 8π² is the series over l >= 0

    Σ (2l + 1) exp(-l (l + 1) σ² / 2) sin((l + ½) ω) / sin(ω / 2).

For small σ that converges slowly and cancels. Poisson summation turns it into a sum over all
integers k of shifted Gaussians, as in the method of images:

    exp(σ² / 8) √(2π) / σ³  Σ (-1)ᵏ (ω + 2πk) exp(-(ω + 2πk)² / (2σ²)) / sin(ω / 2).
"""

import math
from collections.abc import Iterator
from numbers import Real
from typing import ClassVar

import torch
from torch import Tensor
from torch.distributions import constraints

from .._utils.checks import (
    check_element,
    check_float_tensor,
    promoted_dtype,
    widest_dtype,
    working_dtype,
)
from .._utils.series import sine_series
from ..fusion import fuse
from ..groups import SO3
from .base import GroupDistribution
from .support import OnGroup

# Below its switch, three images give the density, and one image the angle's CDF, to float64's
# precision. For larger scales, these numbers of terms of the series do.
_DENSITY_SWITCH, _DENSITY_TERMS = 1.0, 10
_CDF_SWITCH, _CDF_TERMS = 0.34, 28
_MAX_SIGMAS = 9.2  # An angle of more scales than this has a probability under 1e-17.
_BISECTIONS = 16


class IsotropicGaussian(GroupDistribution):
    """The isotropic Gaussian on SO3 (IGSO3): Brownian motion from ``loc`` after a time of σ².

    At the angle ω from ``loc``, the density is
    ``Σ (2l + 1) exp(-l (l + 1) σ² / 2) sin((l + ½) ω) / sin(ω / 2) / (8π²)``.

    Args:
        loc: The central rotation, ``(..., 3, 3)``.
        scale: σ in radians, a positive number or ``(...)``. If it is small, it is the standard
            deviation of the rotation vector on each axis.
        validate_args: Whether to check the parameters, as in torch. Only if it is ``True`` are
            ``loc`` and values checked to be on the group.

    Raises:
        TypeError: A parameter is not of a floating-point type.
        ValueError: The shapes or the devices do not match, or a parameter fails validation.

    Example:
        >>> import torch
        >>> from torchlie.distributions import IsotropicGaussian
        >>> noise = IsotropicGaussian(torch.eye(3), scale=10.0)  # This is all but uniform.
        >>> round(noise.log_prob(noise.rsample()).item(), 3)  # It is -log(8π²).
        -4.369
    """

    arg_constraints: ClassVar = {"scale": constraints.positive}
    support = OnGroup(SO3)
    scale: Tensor
    _scale_name, _scale_rank = "scale", 0

    def __init__(
        self, loc: Tensor, scale: Tensor | float, validate_args: bool | None = None
    ) -> None:
        check_element("IsotropicGaussian", "loc", SO3, loc)
        if isinstance(scale, (int, float, Real)):
            scale = loc.new_full((), float(scale), dtype=working_dtype(loc.dtype))
        check_float_tensor("IsotropicGaussian", "scale", scale)
        super().__init__(loc, scale, SO3, validate_args)

    def log_prob(self, value: Tensor) -> Tensor:
        """Compute the log-density against the Haar measure.

        Args:
            value: Rotation matrices, ``(..., 3, 3)``.

        Returns:
            The log-densities, ``(...)``.
        """
        return _log_prob(self.loc, self.scale, self._checked(value))

    def score(self, value: Tensor) -> Tensor:
        """Compute the score, the derivative of ``log_prob(plus(value, δ))`` in δ at zero.

        Args:
            value: Rotation matrices, ``(..., 3, 3)``.

        Returns:
            The score in the frame of ``value``, ``(..., 3)``.
        """
        return _log_prob.jacobians(self.loc, self.scale, self._checked(value), argnums=2)[1]

    def _sample_twists(self, shape: tuple[int, ...]) -> Tensor:
        """Sample the angle by inverting its CDF, and the axis uniformly.

        Bisection finds the angle without gradients. Two Newton steps then refine it, and make its
        derivatives in the scale exact to the third order.
        """
        scale = self.scale.to(widest_dtype(self.scale))
        quantile, height, azimuth = torch.rand(3, *shape, dtype=scale.dtype, device=scale.device)
        half_range = (_MAX_SIGMAS * scale.detach()).clamp(max=math.pi) / 2
        angle = half_range
        for k in range(1, _BISECTIONS + 1):
            angle = _bisection_step(angle, half_range, 0.5**k, scale.detach(), quantile)
        for _ in range(2):
            angle = _newton_step(angle, half_range, scale, quantile)
        return _rotation_vector(angle, height, azimuth).to(promoted_dtype([self.loc, self.scale]))


@fuse(SO3, (), SO3)
def _log_prob(loc: Tensor, scale: Tensor, value: Tensor) -> Tensor:
    """Compute the log-density from the angle's square, which unlike the angle is smooth at zero."""
    square, is_small = SO3.minus(value, loc).square().sum(), scale < _DENSITY_SWITCH
    half_sinc = sine_series(square / 4, 1)
    by_images = _log_images(square, scale.where(is_small, 1)) - (half_sinc / 2).log()
    by_series = _log_series(1 - square * half_sinc.square() / 2, scale.masked_fill(is_small, 1))
    return by_images.where(is_small, by_series) - math.log(8 * math.pi**2)


def _series_coefficients(scale: Tensor, count: int) -> Iterator[Tensor]:
    """Yield ``(2l + 1) exp(-l (l + 1) σ² / 2)`` for l from 1 to ``count - 1``."""
    decay = ratio = weight = (-scale.square()).exp()
    for degree in range(1, count):
        yield (2 * degree + 1) * weight
        ratio = ratio * decay
        weight = weight * ratio


def _log_series(cosine: Tensor, scale: Tensor) -> Tensor:
    """Return the series' logarithm from cos ω, by the Chebyshev recurrence for the characters."""
    previous, character, total = torch.ones_like(cosine), 1 + 2 * cosine, torch.zeros_like(cosine)
    for weight in _series_coefficients(scale, _DENSITY_TERMS):
        total = total + weight * character
        previous, character = character, 2 * cosine * character - previous
    return total.log1p()


def _log_images(square: Tensor, scale: Tensor) -> Tensor:
    """Return the logarithm of the images k = -1, 0 and 1, with ω in place of sin(ω / 2)."""
    rate, is_near = math.tau / scale.square(), square < 1e-8
    angle = square.masked_fill(is_near, 1).sqrt()
    angle = angle - (angle - math.pi).relu().detach()  # Only rounding takes it beyond π.
    behind, ahead = (rate * (angle - math.pi)).exp(), (-rate * (angle + math.pi)).exp()
    others = math.tau * (behind - ahead) / angle - behind - ahead
    at_zero = 2 * (-math.pi * rate).exp()
    near = at_zero * (math.tau * rate - 1 + rate * rate * square * (math.tau * rate - 3) / 6)
    gaussian = scale.square() / 8 - (square / scale) / (2 * scale) - 3 * scale.log()
    return gaussian + math.log(math.tau) / 2 + near.where(is_near, others).log1p()


@fuse((), ())
def _angle_cdf(angle: Tensor, scale: Tensor) -> Tensor:
    """Return the CDF of the angle, whose density is the series times (1 - cos ω) / π."""
    is_small, twice_cosine = scale < _CDF_SWITCH, 2 * angle.cos()
    previous, sine = torch.zeros_like(angle), angle.sin()
    by_series = angle - sine
    for degree, weight in enumerate(_series_coefficients(scale, _CDF_TERMS), 1):
        previous, sine = sine, twice_cosine * sine - previous
        by_series = by_series + weight * (previous * (1 / degree) - sine * (1 / (degree + 1)))

    # For the single image, expand sin(ω / 2), and take the Gaussian's moments up to y = ω / σ.
    scale = scale.where(is_small, _CDF_SWITCH)
    y, total, factor = angle / scale, torch.zeros_like(angle), (scale.square() / 8).exp()
    moment, edge = (y / math.sqrt(2)).erf(), math.sqrt(2 / math.pi) * y * (-y * y / 2).exp()
    for order in range(1, 17, 2):
        moment, edge = order * moment - edge, edge * y * y
        total = total + factor * moment
        factor = factor * scale.square() * (-0.25 / ((order + 1) * (order + 2)))
    return total.where(is_small, by_series / math.pi)


@fuse((), (), (), (), ())
def _bisection_step(
    angle: Tensor, half_range: Tensor, fraction: Tensor, scale: Tensor, quantile: Tensor
) -> Tensor:
    return angle + fraction * half_range.where(_angle_cdf(angle, scale) < quantile, -half_range)


@fuse((), (), (), ())
def _newton_step(angle: Tensor, half_range: Tensor, scale: Tensor, quantile: Tensor) -> Tensor:
    cdf, density = _angle_cdf.jacobians(angle, scale)
    max_step = 2 * half_range * 0.5**_BISECTIONS  # Far in the tails, the density is mere rounding.
    return angle + ((quantile - cdf) / density[0].clamp(min=1e-30)).clamp(-max_step, max_step)


@fuse((), (), ())
def _rotation_vector(angle: Tensor, height: Tensor, azimuth: Tensor) -> Tensor:
    """Scale a uniform axis, made from two uniform numbers in [0, 1), by the angle."""
    radius, azimuth = 2 * (height * (1 - height)).sqrt(), math.tau * azimuth
    return angle * torch.stack([radius * azimuth.cos(), radius * azimuth.sin(), 2 * height - 1])
