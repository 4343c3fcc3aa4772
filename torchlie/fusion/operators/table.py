"""The table of operators, and what their definitions share. A truth value is the number 1 or 0."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from ...symbolic.functions import trunc
from ...symbolic.scalar import Scalar, equal, literal, where


class Unsupported(Exception):
    """An operator cannot be recorded with these arguments. The message says why."""

    pass


class Call(NamedTuple):
    """What an operator's definition is given besides its operands.

    Attributes:
        named: The arguments as torch gave them.
        like: Tensors with the shapes and dtypes of the results.
        literal: A function that turns a Python number into a constant.
    """

    named: dict[str, Any]
    like: Any
    literal: Callable[[float], Scalar]


OPERATORS: dict[str, Callable[..., Any]] = {}
ZERO, ONE, MINUS_ONE = map(literal, (0, 1, -1))


def truth(condition: Scalar) -> Scalar:
    """Turn a comparison into 1 or 0."""
    return where(condition, ONE, ZERO)


def choose(mask: Scalar, if_true: Scalar, if_false: Scalar) -> Scalar:
    """Select ``if_true`` where ``mask``, a truth value or any number, is not 0."""
    if mask.op == "literal":
        return if_true if mask.detail else if_false
    if mask.op == "where" and mask.args[1] is ONE and mask.args[2] is ZERO:
        return where(mask.args[0], if_true, if_false)
    if mask.op == "where" and mask.args[1] is ZERO and mask.args[2] is ONE:
        return where(mask.args[0], if_false, if_true)
    return where(equal(mask, ZERO), if_false, if_true)


def as_truth(x: Scalar) -> Scalar:
    """Return 1 for any number but 0, and else 0."""
    return choose(x, ONE, ZERO)


def negation(x: Scalar) -> Scalar:
    """Return 1 for 0, and else 0."""
    return choose(x, ZERO, ONE)


def each(function: Callable[..., Any], *arrays: Any) -> np.ndarray:
    """Apply a function of scalars to each entry of arrays that broadcast."""
    return np.asarray(np.frompyfunc(function, len(arrays), 1)(*arrays), object)


def cast(entries: np.ndarray, dtype: torch.dtype) -> np.ndarray:
    """Convert entries as ``Tensor.to(dtype)`` does. A cast between floats does nothing."""
    if dtype in (torch.float16, torch.bfloat16) or dtype.is_complex:
        raise Unsupported(f"it casts to {dtype}. Cast the result outside")
    if dtype.is_floating_point:
        return entries
    return each(as_truth if dtype == torch.bool else lambda x: trunc(x) + ZERO, entries)


def scaled(alpha: Scalar, x: Scalar) -> Scalar:
    """Multiply by ``alpha``, with no step if that is the constant 1."""
    return x if alpha.op == "literal" and alpha.detail == 1 else alpha * x


def sign(x: Scalar) -> Scalar:
    """Return -1, 0 or 1, and 0 for NaN."""
    return where(x < 0, MINUS_ONE, truth(x > 0))


def is_infinite(x: Scalar) -> Scalar:
    """Return the condition that ``x`` is infinite."""
    return equal(abs(x), math.inf)


def total(xs: Sequence[Scalar]) -> Scalar:
    """Sum scalars from left to right."""
    return sum(xs[1:], xs[0]) if len(xs) else ZERO
