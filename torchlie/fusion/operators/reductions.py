"""The reductions, and the other operators that work along an axis."""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from itertools import accumulate
from typing import Any

import numpy as np

from ...symbolic.functions import call, power
from ...symbolic.scalar import Scalar, detach, equal, exp, literal, where
from .table import (
    MINUS_ONE,
    ONE,
    OPERATORS,
    ZERO,
    Call,
    as_truth,
    choose,
    is_infinite,
    total,
    truth,
)


def _rows(context: Call, x: np.ndarray) -> np.ndarray:
    """Arrange ``x`` with one row of operands for each entry of the result."""
    dim = context.named.get("dim")
    axes = range(x.ndim) if dim in (None, []) or not x.ndim else np.atleast_1d(dim) % x.ndim
    moved = np.moveaxis(x, [*axes], range(-len(axes), 0))
    kept = x.ndim - len(axes)
    return moved.reshape(math.prod(moved.shape[:kept]), math.prod(moved.shape[kept:]))


def _reduction(names: str, function: Callable[..., Any], *options: str) -> None:
    def operator(context: Call, x: np.ndarray, *_: Any) -> Any:
        settings = [context.named.get(option) for option in options]
        return [function([*row], *settings) for row in _rows(context, x)]

    OPERATORS.update(dict.fromkeys(names.split(), operator))


def _mean(xs: Sequence[Scalar]) -> Scalar:
    return total(xs) / literal(len(xs))


def _root(square: Scalar, order: float = 2) -> Scalar:
    """Take a root whose gradient at 0 is 0, as that of torch's norms is."""
    is_zero = equal(square, 0)
    return where(is_zero, ZERO, power(where(is_zero, ONE, square), literal(1 / order)))


def _variance(xs: Sequence[Scalar], correction: float | None) -> Scalar:
    mean, count = _mean(xs), len(xs) - (1 if correction is None else correction)
    return total([(x - mean) * (x - mean) for x in xs]) / literal(max(0, count))


def _first_extreme(xs: Sequence[Scalar], largest: bool) -> tuple[Scalar, Scalar]:
    """Return the first maximum or minimum and its index. A NaN counts as the extreme."""
    best, place = xs[0], ZERO
    for index, x in enumerate(xs[1:], 1):
        stays = where(equal(best, best), truth(x <= best if largest else best <= x), ONE)
        best, place = choose(stays, best, x), choose(stays, place, literal(index))
    return best, place


def _shared_extreme(xs: Sequence[Scalar], largest: bool) -> Scalar:
    """Return the maximum or minimum, whose gradient is shared among equal entries."""
    best = detach(_first_extreme(xs, largest)[0])
    ties = [truth(equal(x, best)) for x in xs]
    count = call("maximum", total(ties), ONE)
    # Each of these is exact where it is used: zero, or else infinite.
    offset = total([choose(tie, x - best, ZERO) for tie, x in zip(ties, xs, strict=True)]) / count
    infinite = total([choose(tie, x, ZERO) for tie, x in zip(ties, xs, strict=True)]) / count
    finite = where(equal(best, 0), MINUS_ONE * (MINUS_ONE * best - offset), best + offset)
    return where(is_infinite(best), infinite, finite)


def _extreme(largest: bool, context: Call, x: np.ndarray, *_: Any) -> Any:
    rows = _rows(context, x)
    if "dim" not in context.named:
        return _shared_extreme([*rows[0]], largest)
    return [*zip(*[_first_extreme([*row], largest) for row in rows], strict=True)]


def _norm(xs: Sequence[Scalar], order: float | None) -> Scalar:
    if order in (None, 2):
        return _root(total([x * x for x in xs]))
    sizes = [*map(abs, xs)]
    if order in (math.inf, -math.inf):
        return _shared_extreme(sizes, order > 0)
    if order in (0, 1):
        return total(sizes if order else [*map(as_truth, xs)])
    return _root(total([power(x, literal(order)) for x in sizes]), order)


def _logsumexp(xs: Sequence[Scalar]) -> Scalar:
    largest = detach(_first_extreme(xs, True)[0])
    shift = where(is_infinite(largest), ZERO, largest)
    return call("log", total([exp(x - shift) for x in xs])) + shift


_reduction("sum", total)
_reduction("mean", _mean)
_reduction("prod", lambda xs: math.prod(xs[1:], start=xs[0]) if xs else ONE)
_reduction("var", _variance, "correction")
_reduction("std", lambda xs, correction: _root(_variance(xs, correction)), "correction")
_reduction("linalg_vector_norm", _norm, "ord")
_reduction("norm", _norm, "p")
_reduction("logsumexp", _logsumexp)
_reduction("amax", partial(_shared_extreme, largest=True))
_reduction("amin", partial(_shared_extreme, largest=False))
_reduction("argmax", lambda xs: _first_extreme(xs, True)[1])
_reduction("argmin", lambda xs: _first_extreme(xs, False)[1])
_reduction("any", lambda xs: reduce(lambda a, b: choose(b, ONE, a), xs, ZERO))
_reduction("all", lambda xs: reduce(lambda a, b: choose(b, a, ZERO), xs, ONE))
OPERATORS |= {"max": partial(_extreme, True), "min": partial(_extreme, False)}


def _along(
    function: Callable[[list[Scalar]], Any], _: Call, x: np.ndarray, dim: int, *__: Any
) -> Any:
    """Apply a function of a list along ``dim``, for an operator that keeps that axis."""
    return np.apply_along_axis(
        lambda row: np.array(function([*row]), object), dim, np.atleast_1d(x)
    )


def _softmax(xs: list[Scalar], in_logarithms: bool) -> list[Scalar]:
    largest = detach(_first_extreme(xs, True)[0])
    whole = total([exp(x - largest) for x in xs])
    return [
        x - largest - call("log", whole) if in_logarithms else exp(x - largest) / whole for x in xs
    ]


OPERATORS |= {
    "cumsum": partial(_along, lambda xs: [*accumulate(xs)]),
    "cumprod": partial(_along, lambda xs: [*accumulate(xs, Scalar.__mul__)]),
    "_softmax": partial(_along, partial(_softmax, in_logarithms=False)),
    "_log_softmax": partial(_along, partial(_softmax, in_logarithms=True)),
}
