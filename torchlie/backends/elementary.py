"""sin, cos, atan2, exp and log from plain arithmetic, for the fused back ends.

A call into libm would break up a SIMD loop, and a GPU's own versions are approximate or detour
through float64. Each function here reduces its argument and sums a Taylor series. A back end
supplies only two bit operations on top of arithmetic:

- ``to_exponent``: shift the lowest bits of the mantissa up into the exponent field;
- ``from_exponent``: the exponent field of a positive number, as a number.
"""

import math
from fractions import Fraction

import torch

from ..formulas.angle import trig_series
from ..symbolic.scalar import Real, Scalar, where
from ..symbolic.series import power_series

_HALF_PI = Fraction("1.57079632679489661923132169163975144209858469968755")
_LN2 = Fraction("0.69314718055994530941723212145817656807550013436026")


def mantissa_bits(dtype: torch.dtype) -> int:
    """Count the stored bits of a dtype's mantissa: 23 for float32 and 52 for float64."""
    return round(-math.log2(torch.finfo(dtype).eps))


def _clamp(x: Scalar, bound: float) -> Scalar:
    return where(x > bound, bound, where(x < -bound, -bound, x))


def atan2(y: Scalar, x: Scalar) -> Scalar:
    """Return the angle of the finite point (x, y), ignoring the sign of a zero."""
    steep = abs(x) < abs(y)
    low, high = where(steep, abs(x), abs(y)), where(steep, abs(y), abs(x))
    high = where(high <= 0, 1, high)
    # Expand about the nearest of the ratios 0, 1/2 and 1.
    middle, top = low > 0.24 * high, low > 0.72 * high
    centre = where(top, 1, where(middle, 0.5, 0))
    t = (low - centre * high) / (high + centre * low)
    tail = power_series(t * t, lambda k: -((-1) ** k) / (2 * k + 3), 0.24**2)
    angle = where(top, math.pi / 4, where(middle, math.atan(0.5), 0)) + (t + t * (t * t * tail))
    angle = where(steep, math.pi / 2 - angle, angle)
    angle = where(x < 0, math.pi - angle, angle)
    return where(y < 0, -angle, angle)


class Elementary:
    """The elementary functions that depend on the precision of the ``arithmetic``."""

    def __init__(self, arithmetic: torch.dtype) -> None:
        self.bits = mantissa_bits(arithmetic)
        self.bias = 1 - round(math.log2(torch.finfo(arithmetic).tiny))
        # Adding this leaves a number's integer part in the lowest bits of the mantissa.
        self.magic = 1.5 * 2.0**self.bits

    def round(self, x: Scalar) -> Scalar:
        """Round to the nearest integer, by adding and subtracting a large constant."""
        return (x + self.magic) - self.magic

    def remainder(self, x: Scalar, k: Scalar, period: Fraction, k_bits: int) -> Scalar:
        """Return ``x - k period`` by Cody and Waite's (1980) argument reduction.

        The period is cut into pieces whose products with an integer of ``k_bits`` bits are exact.
        """
        piece_bits = self.bits + 1 - k_bits
        for bits in range(piece_bits, self.bits + 2, piece_bits):
            piece = Fraction(round(period * 2 ** (bits - 1)), 2 ** (bits - 1))
            x, period = x - k * float(piece), period - piece
        return x - k * float(period)

    def ldexp(self, x: Scalar, k: Scalar) -> Scalar:
        """Return ``x 2ᵏ``, in two factors so that it over- and underflows as a product does."""
        half = self.round(k / 2)
        for power in (half, k - half):
            x = x * Scalar("to_exponent", power + (self.magic + self.bias))
        return x

    def sin_cos(self, x: Scalar) -> tuple[Scalar, Scalar]:
        """Return the sine and the cosine, after reducing ``x`` by quarter turns.

        Beyond 2²⁰ quarter turns the angle is only as exact as ``x``, but the pair keeps unit
        length.
        """
        k = self.round(x * (2 / math.pi))
        r = _clamp(self.remainder(x, k, _HALF_PI, 20), 0.9)
        r_sq = r * r
        sin = r - r * (r_sq * trig_series(r_sq, 3, 0.81))
        cos = 1 - r_sq * trig_series(r_sq, 2, 0.81)
        quadrant = k - 4 * self.round(k / 4)  # This runs from -2 to 2.
        odd = abs(abs(quadrant) - 1) < 0.5
        sin, cos = where(odd, quadrant * cos, sin), where(odd, -quadrant * sin, cos)
        sign = where(abs(quadrant) > 1.5, -1, 1)
        return sign * sin, sign * cos

    def exp(self, x: Scalar) -> Scalar:
        """Return ``e^x`` as ``2ᵏ e^r``, with ``|r| <= ln(2) / 2``."""
        x = _clamp(x, self.bias)
        k = self.round(x * (1 / math.log(2)))
        r = self.remainder(x, k, _LN2, 11)
        return self.ldexp(power_series(r, lambda n: 1 / math.factorial(n), 0.35), k)

    def log(self, x: Scalar, exponent: Real = 0) -> Scalar:
        """Return ``log(x 2^exponent)`` by the series of atanh. ``x`` must not be subnormal."""
        k = Scalar("from_exponent", x * math.sqrt(2)) - self.bias
        mantissa = self.ldexp(x, -k)
        z = (mantissa - 1) / (mantissa + 1)
        result = (k + exponent) * math.log(2) + z * power_series(
            z * z, lambda n: 2 / (2 * n + 1), 0.03
        )
        return where(x <= 0, -math.inf, result)
