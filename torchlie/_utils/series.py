"""Trigonometric ratios of tensors, for fused functions that must be smooth at an angle of zero.

The groups' formulas have the same functions for symbolic scalars, in ``formulas/angle.py``. Those
switch to the closed form at θ = 2 and sum a different number of terms, so they round differently.
"""

import math

from torch import Tensor

_TERMS = 10  # This many reach float64's precision for θ² up to 1.


def sine_series(square: Tensor, n: int) -> Tensor:
    """Return ``fₙ = Σ (-θ²)ᵏ / (2k + n)!`` from θ²: cos θ, sin θ / θ, (1 - cos θ) / θ², and so on.

    Below θ = 1 this sums the Taylor series. Above, it uses ``fₙ₊₂ = (1 / n! - fₙ) / θ²``.
    """
    is_small = square < 1
    small, large = square.where(is_small, 0), square.masked_fill(is_small, 1)
    series = 1 / math.factorial(2 * _TERMS + n) + 0 * small
    for k in reversed(range(_TERMS)):
        series = 1 / math.factorial(2 * k + n) - small * series
    angle = large.sqrt()
    closed_form = angle.sin() / angle if n % 2 else angle.cos()
    for lower in range(n % 2, n, 2):
        closed_form = (1 / math.factorial(lower) - closed_form) / large
    return series.where(is_small, closed_form)
