"""The number that formulas compute with: it records each operation, for a back end to run."""

from __future__ import annotations

import itertools
import math
import operator
from collections.abc import Callable
from typing import Any

_serials = itertools.count()


class Scalar:
    """One node of an expression. Zeros, ones and signs fold away, so sparse matrices are free.

    Nothing is ever reassociated: a formula rounds as it is written.
    """

    __slots__ = ("args", "detail", "op", "serial", "value")

    def __init__(
        self, op: str, *args: Scalar, value: float | None = None, detail: Any = None
    ) -> None:
        self.op = op
        self.args = args
        self.value = value  # of a constant that may fold away
        self.detail = detail if value is None else value  # what else tells steps apart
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
    return x if isinstance(x, Scalar) else Scalar("constant", value=float(x))


def literal(value: float) -> Scalar:
    """A constant that never folds: a user's 0 times infinity must be NaN, as it is in torch."""
    if value == 0 and math.copysign(1, value) < 0:  # as a key it would equal 0.0
        return Scalar("mul", literal(0), literal(-1))
    return Scalar("literal", detail=float(value))


def _primitive(op: str) -> Callable[..., Scalar]:
    return lambda *args: Scalar(op, *map(scalar, args))


sqrt = _primitive("sqrt")
sin = _primitive("sin")
cos = _primitive("cos")
atan2 = _primitive("atan2")
exp = _primitive("exp")
log = _primitive("log")
equal = _primitive("eq")
detach = _primitive("detach")
# A term that only makes up for rounding: it has no derivative, and wider arithmetic drops it.
correction = _primitive("correction")
# (value, x, dvalue/dx): the value, with a short cut for the chain rule. Programs do not keep it.
with_derivative = _primitive("with_derivative")


def where(condition: Scalar, if_true: Real, if_false: Real) -> Scalar:
    """Both sides are computed and differentiated, so each must be fed inputs it is finite on."""
    return Scalar("where", condition, scalar(if_true), scalar(if_false))


def maximum(first: Real, *others: Real) -> Scalar:
    largest = scalar(first)
    for other in others:
        largest = where(largest < other, other, largest)
    return largest


OPERATIONS: dict[str, Callable[..., Any]] = {
    "constant": scalar,
    "literal": literal,
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "neg": operator.neg,
    "abs": operator.abs,
    "lt": operator.lt,
    "le": operator.le,
    "eq": equal,
    "where": where,
    "sqrt": sqrt,
    "sin": sin,
    "cos": cos,
    "atan2": atan2,
    "exp": exp,
    "log": log,
    "detach": detach,
    "correction": correction,
    "with_derivative": with_derivative,
    # A call with a backward formula of its own, and an entry of its results: see chain_rule.py.
    "call": lambda detail, *args: Scalar("call", *args, detail=detail),
    "result": lambda detail, *args: Scalar("result", *args, detail=detail),
}
