"""Power series, summed as far as the precision of the data requires."""

from collections.abc import Callable
from contextvars import ContextVar
from itertools import count

from .scalar import Scalar, scalar, with_derivative

# The machine epsilon of the data, set while a formula is traced.
epsilon: ContextVar[float] = ContextVar("epsilon")


def term_count(coefficient: Callable[[int], float], bound: float) -> int:
    """How many terms matter for ``|x| <= bound``, with a margin for the derivative's sake."""
    negligible = abs(coefficient(0)) * epsilon.get() / 32
    return next(k for k in count(1) if abs(coefficient(k)) * bound**k < negligible)


def power_series(x: Scalar, coefficient: Callable[[int], float], bound: float) -> Scalar:
    """``Σ coefficient(k) xᵏ`` for ``|x| <= bound``, by Horner's rule.

    Its slope is a series too. Going back through the sum would hold every term in a register.
    """
    total = slope = scalar(0)
    for k in reversed(range(term_count(coefficient, bound))):
        total = total * x + coefficient(k)
        slope = slope * x + k * coefficient(k) if k else slope
    return with_derivative(total, x, slope)
