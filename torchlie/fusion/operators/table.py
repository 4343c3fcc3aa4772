"""The table of operators, and what their definitions share. A truth value is the number 1 or 0."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from ...symbolic.functions import trunc
from ...symbolic.scalar import Scalar, equal, literal, where


class Unsupported(Exception):
    pass


class Context(NamedTuple):
    named: dict[str, Any]  # the arguments as torch gave them
    like: Any  # tensors of the results' shapes and dtypes
    literal: Callable[[float], Scalar]  # for a Python number


OPERATORS: dict[str, Callable[..., Any]] = {}
ZERO, ONE, MINUS_ONE = map(literal, (0, 1, -1))


def truth(condition: Scalar) -> Scalar:
    return where(condition, ONE, ZERO)


def choose(mask: Scalar, if_true: Scalar, if_false: Scalar) -> Scalar:
    """``where`` for a truth value, or any number."""
    if mask.op == "literal":
        return if_true if mask.detail else if_false
    if mask.op == "where" and mask.args[1] is ONE and mask.args[2] is ZERO:
        return where(mask.args[0], if_true, if_false)
    if mask.op == "where" and mask.args[1] is ZERO and mask.args[2] is ONE:
        return where(mask.args[0], if_false, if_true)
    return where(equal(mask, ZERO), if_false, if_true)


def as_truth(x: Scalar) -> Scalar:
    return choose(x, ONE, ZERO)


def negation(x: Scalar) -> Scalar:
    return choose(x, ZERO, ONE)


def each(function: Callable[..., Any], *arrays: Any) -> np.ndarray:
    return np.asarray(np.frompyfunc(function, len(arrays), 1)(*arrays), object)


def cast(entries: np.ndarray, dtype: torch.dtype) -> np.ndarray:
    if dtype in (torch.float16, torch.bfloat16) or dtype.is_complex:
        raise Unsupported(f"it casts to {dtype}. Cast the result outside")
    if dtype.is_floating_point:
        return entries
    return each(as_truth if dtype == torch.bool else lambda x: trunc(x) + ZERO, entries)


def scaled(alpha: Scalar, x: Scalar) -> Scalar:
    return x if alpha.op == "literal" and alpha.detail == 1 else alpha * x


def sign(x: Scalar) -> Scalar:
    return where(x < 0, MINUS_ONE, truth(x > 0))


def is_infinite(x: Scalar) -> Scalar:
    return equal(abs(x), math.inf)


def total(xs: Sequence[Scalar]) -> Scalar:
    return sum(xs[1:], xs[0]) if len(xs) else ZERO
