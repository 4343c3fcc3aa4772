"""For fused bodies that must be smooth where an angle is zero."""

import math

from torch import Tensor

_TERMS = 10  # enough for float64 up to a square of 1


def sine_series(square: Tensor, start: int) -> Tensor:
    """``Σ (-θ²)ᵏ / (2k + start)!`` from θ²: cos θ, sin θ / θ, (1 - cos θ) / θ², and so on."""
    is_near = square < 1
    small, large = square.where(is_near, 0), square.masked_fill(is_near, 1)
    near = 1 / math.factorial(2 * _TERMS + start) + 0 * small
    for k in reversed(range(_TERMS)):
        near = 1 / math.factorial(2 * k + start) - small * near
    angle = large.sqrt()
    far = angle.sin() / angle if start % 2 else angle.cos()
    for lower in range(start % 2, start, 2):
        far = (1 / math.factorial(lower) - far) / large
    return near.where(is_near, far)
