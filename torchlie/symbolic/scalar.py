"""The symbolic number that formulas compute with. It records each operation for a back end."""

from __future__ import annotations

import itertools
import math
import operator
from collections.abc import Callable
from typing import Any

_serials = itertools.count()


class Scalar:
    """A node of an expression graph: the operation ``op`` applied to ``args``.

    Constant zeros, ones and signs are folded, so the zeros of a sparse matrix cost nothing. Nothing
    is reassociated, so a formula rounds as it is written. ``serial`` keeps the order in which nodes
    were made.
    """

    __slots__ = ("args", "detail", "op", "serial", "value")

    def __init__(
        self, op: str, *args: Scalar, value: float | None = None, detail: Any = None
    ) -> None:
        self.op = op
        self.args = args
        self.value = value  # Only a constant that may be folded has one.
        self.detail = detail if value is None else value  # It tells steps of one op apart.
        self.serial = next(_serials)

    def __bool__(self) -> bool:
        raise TypeError("a formula cannot branch on a value: use where()")

    def __neg__(self) -> Scalar:
        if self.value is not None:
            return scalar(0.0 - self.value)
        return self.args[0] if self.op == "neg" else Scalar("neg", self)

    def __add__(self, other: Real) -> Scalar:
        other = scalar(other)
        if self.value is not None and other.value is not None:
            return scalar(self.value + other.value)
        if self.value == 0 or other.value == 0:
            return other if self.value == 0 else self
        if self.op == "neg":
            return -(self.args[0] - other) if other.op == "neg" else other + self
        if other.op == "neg":
            return Scalar("sub", self, other.args[0])
        return Scalar("add", self, other)

    def __mul__(self, other: Real) -> Scalar:
        if not isinstance(other, Scalar | float | int):
            return NotImplemented
        other = scalar(other)
        if self.value is not None:
            return other * self if other.value is None else scalar(self.value * other.value)
        if other.value == 0:
            return other
        if other.value in (1, -1):
            return self if other.value == 1 else -self
        if self.op == "neg":
            return -(self.args[0] * other)
        return -(self * other.args[0]) if other.op == "neg" else Scalar("mul", self, other)

    def __truediv__(self, other: Real) -> Scalar:
        other = scalar(other)
        if other.value in (1, 2, 4):
            return self * (1 / other.value)
        return self if self.value == 0 else Scalar("div", self, other)

    def __sub__(self, other: Real) -> Scalar:
        return self + -other

    def __rsub__(self, other: float) -> Scalar:
        return scalar(other) - self

    def __rtruediv__(self, other: float) -> Scalar:
        return scalar(other) / self

    __radd__ = __add__
    __rmul__ = __mul__

    def __abs__(self) -> Scalar:
        return Scalar("abs", self)

    def __lt__(self, other: Real) -> Scalar:
        return Scalar("lt", self, scalar(other))

    def __le__(self, other: Real) -> Scalar:
        return Scalar("le", self, scalar(other))

    def __gt__(self, other: Real) -> Scalar:
        return scalar(other) < self


Real = Scalar | float


def scalar(x: Real) -> Scalar:
    """Turn a Python number into a constant that may be folded, and return a Scalar as it is."""
    return x if isinstance(x, Scalar) else Scalar("constant", value=float(x))


def literal(value: float) -> Scalar:
    """Make a constant that is never folded, so that a user's 0 × ∞ is NaN, as in torch."""
    if value == 0 and math.copysign(1, value) < 0:  # As a dict key, -0.0 would equal 0.0.
        return Scalar("mul", literal(0), literal(-1))
    return Scalar("literal", detail=float(value))


# Running a program with this table records its steps again. `_primitive` adds the named functions.
OPERATIONS: dict[str, Callable[..., Any]] = {
    "constant": scalar,
    "literal": literal,
    "div": operator.truediv,
    **{op: getattr(operator, op) for op in ("add", "sub", "mul", "neg", "abs", "lt", "le")},
    # These mark a call that has its own backward formula, and its results. See chain_rule.py.
    "call": lambda detail, *args: Scalar("call", *args, detail=detail),
    "result": lambda detail, *args: Scalar("result", *args, detail=detail),
}


def _primitive(op: str) -> Callable[..., Scalar]:
    """Register and return the function that records the operation ``op``."""
    return OPERATIONS.setdefault(op, lambda *args: Scalar(op, *map(scalar, args)))


sqrt = _primitive("sqrt")
sin = _primitive("sin")
cos = _primitive("cos")
atan2 = _primitive("atan2")
exp = _primitive("exp")
log = _primitive("log")
equal = _primitive("eq")
detach = _primitive("detach")
# where(condition, a, b) computes and differentiates both a and b, so both must stay finite.
where = _primitive("where")
# correction(x) compensates for rounding. It has no derivative, and wider arithmetic drops it.
correction = _primitive("correction")
# with_derivative(y, x, dy_dx) is y, and gives the chain rule its derivative in x.
with_derivative = _primitive("with_derivative")


def maximum(first: Real, *others: Real) -> Scalar:
    """Return the largest argument. In a tie, the first gets the whole gradient."""
    largest = scalar(first)
    for other in others:
        largest = where(largest < other, other, largest)
    return largest
