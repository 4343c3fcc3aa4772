"""Functions of a rotation angle that keep full precision down to an angle of zero."""

from math import factorial, log2, pi

from ..symbolic.linalg import Vector
from ..symbolic.scalar import Scalar, correction, cos, sin, sqrt, where
from ..symbolic.series import epsilon, power_series

# The closed forms cancel badly well above θ = 1, so the series serves up to θ² = 4.
_SERIES_LIMIT = 4.0


def trig_series(theta_sq: Scalar, n: int, bound: float) -> Scalar:
    """Sum the series ``fₙ = Σ (-θ²)ᵏ / (2k + n)!`` for ``θ² <= bound``."""
    return power_series(theta_sq, lambda k: (-1) ** k / factorial(2 * k + n), bound)


class Coefficients:
    """The Stumpff functions ``fₙ = Σ (-θ²)ᵏ / (2k + n)!``, of which exp, J and Q are made.

        f0 = cos θ    f1 = sin θ / θ    f2 = (1 - cos θ) / θ²    f3 = (θ - sin θ) / θ³

    ``dfₙ`` is ``(1/θ) dfₙ/dθ``, so that the gradient of ``fₙ(|φ|)`` is ``dfₙ φ``. All follow from
    ``fₙ = 1/n! - θ² fₙ₊₂`` and ``dfₙ = n fₙ₊₂ - fₙ₊₁ = (fₙ₋₁ - n fₙ) / θ²``.

    Given ``phi`` as well, the rounding of θ = |φ| is compensated. Near a half turn it would be
    half of the error in the gradient of exp.
    """

    def __init__(self, theta_sq: Scalar, phi: Vector | None = None) -> None:
        small = theta_sq < _SERIES_LIMIT

        x = where(small, theta_sq, 0)
        s4, s5 = trig_series(x, 4, _SERIES_LIMIT), trig_series(x, 5, _SERIES_LIMIT)
        s2, s3 = 1 / 2 - x * s4, 1 / 6 - x * s5

        y = where(small, _SERIES_LIMIT, theta_sq)
        half = sqrt(y) / 2
        sin_half, cos_half = sin(half), cos(half)
        if phi is not None:
            cos_half -= sin_half * (correction(_length_error(phi, sqrt(y))) / 2)
        versine = 2 * (sin_half * sin_half)
        c1, c2 = sin_half * cos_half / half, versine / y
        inverse_y = 1 / y
        c3 = (1 - c1) * inverse_y

        self.f0 = where(small, 1 - x * s2, 1 - versine)
        self.f1 = where(small, 1 - x * s3, c1)
        self.f2 = where(small, s2, c2)
        self.f3 = where(small, s3, c3)
        self.df1 = self.f3 - self.f2
        self.df2 = where(small, 2 * s4 - s3, (c1 - 2 * c2) * inverse_y)
        self.df3 = where(small, 3 * s5 - s4, (c2 - 3 * c3) * inverse_y)
        self.cos_half_sq = where(small, 1 - x * (s2 / 2), cos_half * cos_half)
        self.half_cot_half = self.f1 / (2 * self.f2)  # (θ/2) cot(θ/2)


def _length_error(v: Vector, length: Scalar) -> Scalar:
    """Return ``|v| - length`` for a rounded length near π, and 0 for any other.

    Each number is split into halves whose squares are exact, after Dekker (1971).
    """
    # Adding this rounds off half of the digits.
    shifter = 1.5 * 2.0 ** (3 - round(log2(epsilon.get())) // 2)
    parts = Vector([*v, length])
    coarse = Vector((x + shifter) - shifter for x in parts)
    signs = Vector([1] * len(v) + [-1])
    exact = signs.dot(Vector(c * c for c in coarse))
    rest = signs.dot(Vector((x - c) * (x + c) for x, c in zip(parts, coarse, strict=True)))
    return where(abs(length - pi) < 1, (exact + rest) / (2 * length), 0)


def wrap(angle: Scalar) -> Scalar:
    """Wrap an angle from [-2π, 2π] into (-π, π], so that it stays there once it is rounded."""
    rounds_to_minus_pi = -pi + epsilon.get() / 5
    return angle + where(angle <= rounds_to_minus_pi, 2 * pi, where(angle > pi, -2 * pi, 0))
