"""Power series, summed as far as the precision of the data requires."""

from collections.abc import Callable
from contextvars import ContextVar
from itertools import count

from .scalar import Scalar, scalar, with_derivative

# This is the machine epsilon of the data. It is set while a formula is traced.
epsilon: ContextVar[float] = ContextVar("epsilon")


def term_count(coefficient: Callable[[int], float], bound: float) -> int:
    """Count the terms that matter for ``|x| <= bound``, with a margin for the derivative."""
    negligible = abs(coefficient(0)) * epsilon.get() / 32
    return next(k for k in count(1) if abs(coefficient(k)) * bound**k < negligible)


def power_series(x: Scalar, coefficient: Callable[[int], float], bound: float) -> Scalar:
    """Sum ``coefficient(k) xᵏ`` over k for ``|x| <= bound``, by Horner's rule.

    The derivative is summed as a series too, because reverse mode would hold every partial sum in a
    register.
    """
    total = derivative = scalar(0)
    for k in reversed(range(term_count(coefficient, bound))):
        total = total * x + coefficient(k)
        derivative = derivative * x + k * coefficient(k) if k else derivative
    return with_derivative(total, x, derivative)
