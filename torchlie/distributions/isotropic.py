"""The heat kernel on SO3. At angle ω and scale σ it is, over 8π²,

    Σ (2l + 1) exp(-l (l + 1) σ² / 2) sin((l + ½) ω) / sin(ω / 2).

For small σ that converges slowly and cancels. Poisson's formula turns it into images of a Gaussian,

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
from .base import AroundAnElement
from .support import OnGroup

# Below each scale, three images give the density and one gives the distribution function, to
# float64's precision. Above it, so many terms of the series do.
_DENSITY_SWITCH, _DENSITY_TERMS = 1.0, 10
_SHARE_SWITCH, _SHARE_TERMS = 0.34, 28
_FARTHEST = 9.2  # scales: a larger angle has a probability under 1e-17
_HALVINGS = 16


class IsotropicGaussian(AroundAnElement):
    """IGSO3: where Brownian motion from ``loc`` (..., 3, 3) is after a time of ``scale``², (...).

    For small scales, the rotation vector has that deviation on each axis.
    """

    arg_constraints: ClassVar = {"scale": constraints.positive}
    support = OnGroup(SO3)
    scale: Tensor
    _spread = "scale", 0

    def __init__(
        self, loc: Tensor, scale: Tensor | float, validate_args: bool | None = None
    ) -> None:
        check_element("IsotropicGaussian", "loc", SO3, loc)
        if isinstance(scale, (int, float, Real)):
            scale = loc.new_full((), float(scale), dtype=working_dtype(loc.dtype))
        check_float_tensor("IsotropicGaussian", "scale", scale)
        super().__init__(loc, scale, SO3, validate_args)

    def log_prob(self, value: Tensor) -> Tensor:
        """Rotations (..., 3, 3) to (...)."""
        return _log_prob(self.loc, self.scale, self._checked(value))

    def score(self, value: Tensor) -> Tensor:
        """(..., 3): the derivative of ``log_prob(plus(value, δ))`` in δ."""
        return _log_prob.jacobians(self.loc, self.scale, self._checked(value), argnums=2)[1]

    def _twists(self, shape: tuple[int, ...]) -> Tensor:
        """The angle inverts its distribution function, and so is smooth in the scale."""
        scale = self.scale.to(widest_dtype(self.scale))
        share, height, turn = torch.rand(3, *shape, dtype=scale.dtype, device=scale.device)
        width = (_FARTHEST * scale.detach()).clamp(max=math.pi) / 2
        angle = width
        for halving in range(1, _HALVINGS + 1):
            angle = _bisected(angle, width, 0.5**halving, scale.detach(), share)
        for _ in range(2):  # which makes derivatives exact to third order
            angle = _newton_step(angle, width, scale, share)
        return _along_an_axis(angle, height, turn).to(promoted_dtype([self.loc, self.scale]))


@fuse(SO3, (), SO3)
def _log_prob(loc: Tensor, scale: Tensor, value: Tensor) -> Tensor:
    """Through the angle's square alone, which is smooth at zero."""
    square, is_small = SO3.minus(value, loc).square().sum(), scale < _DENSITY_SWITCH
    half_sinc = sine_series(square / 4, 1)
    by_images = _by_images(square, scale.where(is_small, 1)) - (half_sinc / 2).log()
    by_series = _by_series(1 - square * half_sinc.square() / 2, scale.masked_fill(is_small, 1))
    return by_images.where(is_small, by_series) - math.log(8 * math.pi**2)


def _weights(scale: Tensor, count: int) -> Iterator[Tensor]:
    """``(2l + 1) exp(-l (l + 1) σ² / 2)`` from l = 1 on."""
    decay = ratio = weight = (-scale.square()).exp()
    for degree in range(1, count):
        yield (2 * degree + 1) * weight
        ratio = ratio * decay
        weight = weight * ratio


def _by_series(cosine: Tensor, scale: Tensor) -> Tensor:
    before, character, total = torch.ones_like(cosine), 1 + 2 * cosine, torch.zeros_like(cosine)
    for weight in _weights(scale, _DENSITY_TERMS):
        total = total + weight * character
        before, character = character, 2 * cosine * character - before
    return total.log1p()


def _by_images(square: Tensor, scale: Tensor) -> Tensor:
    """The logarithm of the sum's terms -1, 0 and 1, with ω in place of sin(ω / 2)."""
    rate, is_near = math.tau / scale.square(), square < 1e-8
    angle = square.masked_fill(is_near, 1).sqrt()
    angle = angle - (angle - math.pi).relu().detach()  # beyond π only by rounding
    behind, ahead = (rate * (angle - math.pi)).exp(), (-rate * (angle + math.pi)).exp()
    others = math.tau * (behind - ahead) / angle - behind - ahead
    at_zero = 2 * (-math.pi * rate).exp()
    near = at_zero * (math.tau * rate - 1 + rate * rate * square * (math.tau * rate - 3) / 6)
    gaussian = scale.square() / 8 - (square / scale) / (2 * scale) - 3 * scale.log()
    return gaussian + math.log(math.tau) / 2 + near.where(is_near, others).log1p()


@fuse((), ())
def _share_within(angle: Tensor, scale: Tensor) -> Tensor:
    """The distribution function of the angle, whose density is the sum times (1 - cos ω) / π."""
    is_small, twice_cosine = scale < _SHARE_SWITCH, 2 * angle.cos()
    before, sine = torch.zeros_like(angle), angle.sin()
    by_series = angle - sine
    for degree, weight in enumerate(_weights(scale, _SHARE_TERMS), 1):
        before, sine = sine, twice_cosine * sine - before
        by_series = by_series + weight * (before * (1 / degree) - sine * (1 / (degree + 1)))

    # One image: expand sin(ω / 2), and take the Gaussian's moments up to y = ω / σ.
    scale = scale.where(is_small, _SHARE_SWITCH)
    y, total, factor = angle / scale, torch.zeros_like(angle), (scale.square() / 8).exp()
    moment, edge = (y / math.sqrt(2)).erf(), math.sqrt(2 / math.pi) * y * (-y * y / 2).exp()
    for order in range(1, 17, 2):
        moment, edge = order * moment - edge, edge * y * y
        total = total + factor * moment
        factor = factor * scale.square() * (-0.25 / ((order + 1) * (order + 2)))
    return total.where(is_small, by_series / math.pi)


@fuse((), (), (), (), ())
def _bisected(angle: Tensor, width: Tensor, part: Tensor, scale: Tensor, share: Tensor) -> Tensor:
    return angle + part * width.where(_share_within(angle, scale) < share, -width)


@fuse((), (), (), ())
def _newton_step(angle: Tensor, width: Tensor, scale: Tensor, share: Tensor) -> Tensor:
    found, slope = _share_within.jacobians(angle, scale)
    reach = 2 * width * 0.5**_HALVINGS  # in the farthest tails the slope is rounding
    return angle + ((share - found) / slope[0].clamp(min=1e-30)).clamp(-reach, reach)


@fuse((), (), ())
def _along_an_axis(angle: Tensor, height: Tensor, turn: Tensor) -> Tensor:
    """A uniform one, from two uniform numbers."""
    radius, turn = 2 * (height * (1 - height)).sqrt(), math.tau * turn
    return angle * torch.stack([radius * turn.cos(), radius * turn.sin(), 2 * height - 1])
