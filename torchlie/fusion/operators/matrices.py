"""The matrix products and the operators of linear algebra."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ...symbolic import solving
from ...symbolic.functions import call
from .table import OPERATORS, ZERO, Call, each, scaled, sign, total


def _product(_: Call, a: np.ndarray, b: np.ndarray) -> Any:
    return a @ b if a.size else ZERO


def _added_product(
    context: Call, c: np.ndarray, a: np.ndarray, b: np.ndarray, beta: float, alpha: float
) -> Any:
    product = each(scaled, context.literal(alpha), _product(context, a, b))
    return product + each(scaled, context.literal(beta), c) if beta else product


def _cross(_: Call, a: np.ndarray, b: np.ndarray, dim: int) -> np.ndarray:
    a, b = np.broadcast_arrays(a, b)
    return np.roll(a, -1, dim) * np.roll(b, 1, dim) - np.roll(a, 1, dim) * np.roll(b, -1, dim)


def _matrices(function: Callable[..., Any], *arrays: np.ndarray) -> list[np.ndarray]:
    """Map a function of matrices, given as lists of rows, over the batch of ``arrays``."""
    batch = np.broadcast_shapes(*(array.shape[:-2] for array in arrays))
    arrays = tuple(np.broadcast_to(array, batch + array.shape[-2:]) for array in arrays)
    results = [function(*(array[at].tolist() for array in arrays)) for at in np.ndindex(batch)]
    return [np.array(part, object) for part in zip(*results, strict=True)]


def _solve(context: Call, a: np.ndarray, b: np.ndarray, left: bool, *_: Any) -> Any:
    is_vector = b.ndim == 1 or b.shape == a.shape[:-1]
    if left:
        b = b[..., None] if is_vector else b
    else:
        a, b = a.swapaxes(-1, -2), b.swapaxes(-1, -2)
    x, info = _matrices(solving.solve, a, b)
    if (
        info.size != context.like[3].numel()
    ):  # torch gives one for each matrix, before broadcasting.
        [info] = _matrices(lambda m: solving.solve(m, m)[1:], a)
    return x if left else x.swapaxes(-1, -2), math.nan, 0, info


def _solve_triangular(
    _: Call, a: np.ndarray, b: np.ndarray, upper: bool, left: bool, unit: bool
) -> Any:
    a, b = (a, b) if left else (a.swapaxes(-1, -2), b.swapaxes(-1, -2))
    [x] = _matrices(lambda m, y: [solving.substitute(m, y, upper == left, unit)], a, b)
    return x if left else x.swapaxes(-1, -2)


def _cholesky(_: Call, a: np.ndarray, upper: bool, *__: Any) -> Any:
    factor, info = _matrices(solving.cholesky, a.swapaxes(-1, -2) if upper else a)
    return factor.swapaxes(-1, -2) if upper else factor, info


def _cholesky_solve(context: Call, b: np.ndarray, factor: np.ndarray, upper: bool) -> Any:
    lower = factor.swapaxes(-1, -2) if upper else factor
    shape = np.broadcast_shapes(b.shape[:-2], lower.shape[:-2]) + b.shape[-2:]
    half = _solve_triangular(context, lower, b, False, True, False).reshape(shape)
    return _solve_triangular(context, lower.swapaxes(-1, -2), half, True, True, False)


def _determinant(a: np.ndarray) -> np.ndarray:
    return _matrices(lambda m: [solving.determinant(m)], a)[0]


def _slogdet(_: Call, a: np.ndarray) -> Any:
    determinant = _determinant(a)
    return each(sign, determinant), each(lambda d: call("log", abs(d)), determinant), math.nan, 0


OPERATORS |= dict.fromkeys(("mm", "bmm", "mv", "dot", "vdot"), _product)
OPERATORS |= dict.fromkeys(("addmm", "addmv", "baddbmm"), _added_product)
# The factors and pivots that some of these give beside their result serve only torch's backward.
OPERATORS |= {
    "trace": lambda _, a: total([*a.diagonal()]),
    "linalg_cross": _cross,
    "_linalg_solve_ex": _solve,
    "linalg_inv_ex": lambda _, a, *__: _matrices(
        solving.solve, a, np.eye(a.shape[-1]).astype(object)
    ),
    "linalg_solve_triangular": _solve_triangular,
    "linalg_cholesky_ex": _cholesky,
    "cholesky_solve": _cholesky_solve,
    "_linalg_det": lambda _, a: (_determinant(a), math.nan, 0),
    "_linalg_slogdet": _slogdet,
}
