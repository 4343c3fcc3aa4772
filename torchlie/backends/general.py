"""torch's elementwise functions from plain arithmetic, right for any argument at all.

That includes negative, zero, subnormal, infinite and NaN ones, and the sign of a zero.
"""

import math
from collections.abc import Callable

import torch

from ..symbolic.functions import NAMES
from ..symbolic.scalar import Scalar, equal, literal, sqrt, where
from ..symbolic.series import power_series
from .elementary import Elementary, atan2


def _is_negative(x: Scalar) -> Scalar:
    """Test the sign bit of a number, which is also set in -0."""
    return x + 1 / x < 0


def _is_infinite(x: Scalar) -> Scalar:
    return equal(abs(x), math.inf)


def _odd(x: Scalar, at_abs: Scalar) -> Scalar:
    """Extend an odd function to ``x`` from its value at ``|x|``."""
    return where(equal(x, 0), x, where(x < 0, -at_abs, at_abs))


def _floor(x: Scalar) -> Scalar:
    return Scalar("any_floor", x)


class FullRange:
    """torch's functions over their whole domains. The back ends supply floor, fmod and erf."""

    def __init__(self, elementary: Elementary, arithmetic: torch.dtype) -> None:
        self.elementary, self.exp = elementary, elementary.exp
        self.limits = torch.finfo(arithmetic)
        # Beyond this, the steps far_sin and far_cos call the back end's own functions.
        self.max_angle = 1e6 if arithmetic == torch.float64 else 1e3

    def operations(self) -> dict[str, Callable[..., Scalar]]:
        """Map the name of each step to the method that expands it."""
        return {f"any_{name}": getattr(self, name) for name in NAMES if hasattr(self, name)}

    def sin(self, x: Scalar) -> Scalar:
        """Return the sine, keeping the sign of a zero."""
        inline = where(equal(x, 0), x, self.elementary.sin_cos(x)[0])
        return Scalar("far_sin", abs(x) > self.max_angle, x, inline)

    def cos(self, x: Scalar) -> Scalar:
        """Return the cosine."""
        return Scalar("far_cos", abs(x) > self.max_angle, x, self.elementary.sin_cos(x)[1])

    def tan(self, x: Scalar) -> Scalar:
        """Return the sine over the cosine."""
        return self.sin(x) / self.cos(x)

    def atan2(self, y: Scalar, x: Scalar) -> Scalar:
        """Return the angle of (x, y), which is first scaled into the unit square."""
        larger = self.maximum(abs(x), abs(y))
        x_unit, y_unit = (
            where(_is_infinite(z), 1, abs(z) / where(larger <= 0, 1, larger)) for z in (x, y)
        )
        angle = atan2(y_unit, x_unit)
        angle = where(_is_negative(x), math.pi - angle, angle)
        return where(_is_negative(y), -angle, angle)

    def atan(self, x: Scalar) -> Scalar:
        """Return ``atan2(x, 1)``."""
        return self.atan2(x, literal(1))

    def asin(self, x: Scalar) -> Scalar:
        """Return ``atan2(x, sqrt(1 - x²))``."""
        return self.atan2(x, sqrt((1 - x) * (1 + x)))

    def acos(self, x: Scalar) -> Scalar:
        """Return ``atan2(sqrt(1 - x²), x)``."""
        return self.atan2(sqrt((1 - x) * (1 + x)), x)

    def log(self, x: Scalar) -> Scalar:
        """Return the logarithm, after scaling a tiny or huge ``x`` by a power of two."""
        is_tiny, is_huge = x < 4 * self.limits.tiny, x > self.limits.max / 4
        scaled = x * where(is_tiny, 2.0**64, where(is_huge, 0.25, 1))
        result = self.elementary.log(scaled, where(is_tiny, -64, where(is_huge, 2, 0)))
        return where(x < 0, math.nan, where(equal(x, math.inf), x, result))

    def log1p(self, x: Scalar) -> Scalar:
        """Return ``log(1 + x)``, corrected for the rounding of the sum (Goldberg, 1991)."""
        rounded = 1 + x
        result = self.log(rounded) * (x / (rounded - 1))
        return where(equal(rounded, 1), x, where(equal(x, math.inf), x, result))

    def expm1(self, x: Scalar) -> Scalar:
        """Return ``e^x - 1``, by a series near zero."""
        series = x * power_series(x, lambda n: 1 / math.factorial(n + 1), 0.7)
        return where(abs(x) < 0.7, series, self.exp(x) - 1)

    def sinh(self, x: Scalar) -> Scalar:
        """Return the hyperbolic sine by way of ``expm1``, which does not cancel near zero."""
        t = self.expm1(abs(x))
        return _odd(x, where(abs(x) < 20, (t + t / (t + 1)) / 2, self.cosh(x)))

    def cosh(self, x: Scalar) -> Scalar:
        """Return the hyperbolic cosine."""
        root = self.exp(abs(x) / 2)  # exp(|x|) would overflow before cosh(x) does.
        return root / 2 * root + 0.5 / root / root

    def tanh(self, x: Scalar) -> Scalar:
        """Return the hyperbolic tangent by way of ``expm1``, which does not cancel near zero."""
        t = self.expm1(-2 * abs(x))
        return _odd(x, -t / (t + 2))

    def asinh(self, x: Scalar) -> Scalar:
        """Return ``log(x + sqrt(x² + 1))``."""
        a = abs(x)
        return _odd(x, self._inverse_hyperbolic(a, a + a * a / (1 + sqrt(1 + a * a))))

    def acosh(self, x: Scalar) -> Scalar:
        """Return ``log(x + sqrt(x² - 1))``."""
        return where(
            x < 1, math.nan, self._inverse_hyperbolic(x, (x - 1) + sqrt((x - 1) * (x + 1)))
        )

    def _inverse_hyperbolic(self, x: Scalar, excess: Scalar) -> Scalar:
        """Return ``log(1 + excess)``, or its limit ``log(2x)`` where ``excess`` may overflow."""
        is_large = x > 1e9
        return self.log1p(where(is_large, x - 1, excess)) + where(is_large, math.log(2), 0)

    def atanh(self, x: Scalar) -> Scalar:
        """Return ``log((1 + x) / (1 - x)) / 2``."""
        return _odd(x, where(abs(x) > 1, math.nan, self.log1p(2 * abs(x) / (1 - abs(x))) / 2))

    def sigmoid(self, x: Scalar) -> Scalar:
        """Return the logistic function."""
        return 1 / (1 + self.exp(-x))

    def pow(self, x: Scalar, y: Scalar) -> Scalar:
        """Return ``x^y``, as a product for a small constant integer, or else by exp and log."""
        exponent = y.detail if y.op == "literal" else math.nan
        if exponent in range(-8, 9):
            product = math.prod([x] * abs(int(exponent)), start=literal(1))
            return product if exponent >= 0 else 1 / product
        magnitude = self.exp(y * self.log(abs(x)))
        is_whole = equal(_floor(y), y)
        # A whole power of a whole number is exact.
        is_integer = where(is_whole, where(equal(_floor(x), x), y, -1), -1) > 0
        can_round = where(is_integer, magnitude, math.inf) < 0.01 / self.limits.eps
        magnitude = where(can_round, _floor(magnitude + 0.5), magnitude)
        magnitude = where(equal(y, 0), 1, where(equal(abs(x), 1), 1, magnitude))
        if_negative = where(
            is_whole,
            where(equal(_floor(y / 2), y / 2), magnitude, -magnitude),
            where(
                equal(x, 0),
                magnitude,
                where(_is_infinite(x), where(equal(y, y), magnitude, y), math.nan),
            ),
        )
        return where(_is_negative(x), if_negative, magnitude)

    def hypot(self, a: Scalar, b: Scalar) -> Scalar:
        """Return ``sqrt(a² + b²)``, without over- or underflow in the squares."""
        larger = self.maximum(abs(a), abs(b))
        # The scale is a power of two, so that multiplying by it is exact.
        huge = 2.0 ** (self.elementary.bias * 3 // 4)
        scale = where(larger > huge**0.5, 1 / huge, where(larger < huge**-0.5, huge, 1))
        length = sqrt((a * scale) * (a * scale) + (b * scale) * (b * scale)) / scale
        return where(_is_infinite(a), math.inf, where(_is_infinite(b), math.inf, length))

    def maximum(self, a: Scalar, b: Scalar) -> Scalar:
        """Return the larger argument, or NaN if either is NaN."""
        return where(a < b, b, where(b <= a, a, a + b))

    def minimum(self, a: Scalar, b: Scalar) -> Scalar:
        """Return the smaller argument, or NaN if either is NaN."""
        return where(b < a, b, where(a <= b, a, a + b))
