"""Linear algebra on any small matrix, given as a list of rows. Rows are swapped by ``where``."""

import math
from collections.abc import Sequence
from itertools import combinations

from .scalar import Real, Scalar, detach, equal, literal, scalar, sqrt, where

Rows = Sequence[Sequence[Real]]
_LARGEST_EXPANDED = 4


def solve(a: Rows, b: Rows) -> tuple[list[list[Scalar]], Scalar]:
    """``a⁻¹ b``, and the number from 1 of the first pivot that is zero, or 0."""
    size = len(a)
    rows, _ = _eliminated([[*left, *right] for left, right in zip(a, b, strict=True)])
    info = _first([equal(rows[i][i], 0) for i in range(size)])
    return substitute(rows, [row[size:] for row in rows], upper=True), info


def _eliminated(matrix: Rows) -> tuple[list[list[Scalar]], Scalar]:
    """Made upper triangular with partial pivoting, and the sign of the swaps."""
    rows, sign = [[*map(scalar, row)] for row in matrix], scalar(1)
    for i in range(len(rows)):
        for j in range(i + 1, len(rows)):
            swap, pairs = abs(rows[i][i]) < abs(rows[j][i]), [*zip(rows[i], rows[j], strict=True)]
            rows[i] = [where(swap, b, a) for a, b in pairs]
            rows[j] = [where(swap, a, b) for a, b in pairs]
            sign = where(swap, -sign, sign)
        for j in range(i + 1, len(rows)):
            factor = rows[j][i] / rows[i][i]
            rows[j] = [b - factor * a for a, b in zip(rows[i], rows[j], strict=True)]
    return rows, sign


def substitute(a: Rows, b: Rows, upper: bool, unit: bool = False) -> list[list[Scalar]]:
    """``a⁻¹ b``, reading one triangle of ``a``; with ``unit``, not its diagonal."""
    solved: dict[int, list[Scalar]] = {}
    for i in reversed(range(len(a))) if upper else range(len(a)):
        row = [*map(scalar, b[i])]
        for j, known in solved.items():
            row = [x - a[i][j] * y for x, y in zip(row, known, strict=True)]
        solved[i] = row if unit else [x / a[i][i] for x in row]
    return [solved[i] for i in range(len(a))]


def determinant(a: Rows) -> Scalar:
    """Up to 4×4 it is expanded in minors, which gives a singular matrix its true gradient."""
    size = len(a)
    if size > _LARGEST_EXPANDED:
        rows, sign = _eliminated(a)
        pivots = [rows[i][i] for i in range(size)]
        is_singular = _first([equal(pivot, 0) for pivot in pivots[:-1]]) > 0
        return where(is_singular, 0, math.prod(pivots, start=sign))
    minors: dict[tuple[int, ...], Scalar] = {(): scalar(1)}
    for count in range(1, size + 1):
        for columns in combinations(range(size), count):
            terms = (
                (-1) ** k * (a[-count][c] * minors[columns[:k] + columns[k + 1 :]])
                for k, c in enumerate(columns)
            )
            minors[columns] = sum(terms, scalar(0))
    return minors[tuple(range(size))]


def cholesky(a: Rows) -> tuple[list[list[Scalar]], Scalar]:
    """The lower factor, and the number from 1 of the first pivot that is not positive, or 0.

    As in torch, only the lower triangle is read, but the gradient is symmetric.
    """
    factor, failed = [[literal(0)] * len(a) for _ in a], []
    for i in range(len(a)):
        for j in range(i + 1):
            lower, upper = scalar(a[i][j]), scalar(a[j][i])
            upper = where(abs(upper) < math.inf, upper, 0)
            entry = (
                lower if i == j else lower + ((upper - detach(upper)) - (lower - detach(lower))) / 2
            )
            entry -= sum((factor[i][k] * factor[j][k] for k in range(j)), scalar(0))
            factor[i][j] = sqrt(entry) if i == j else entry / factor[j][j]
        failed.append(where(factor[i][i] > 0, 0, 1) > 0)
    return factor, _first(failed)


def _first(conditions: Sequence[Scalar]) -> Scalar:
    number = scalar(0)
    for index in reversed(range(len(conditions))):
        number = where(conditions[index], index + 1, number)
    return number
