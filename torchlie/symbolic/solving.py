"""Factorisations of small matrices, given as lists of rows, for ``torch.linalg`` inside ``fuse``.

The methods are those of Golub and Van Loan, Matrix Computations, chapters 3 and 4. A program cannot
branch, so rows are swapped by ``where``.
"""

import math
from collections.abc import Sequence
from itertools import combinations

from .scalar import Real, Scalar, detach, equal, literal, scalar, sqrt, where

Rows = Sequence[Sequence[Real]]
_MAX_LAPLACE_SIZE = 4


def solve(a: Rows, b: Rows) -> tuple[list[list[Scalar]], Scalar]:
    """Return ``a⁻¹ b`` and LAPACK's ``info``: the 1-based index of the first zero pivot, or 0."""
    size = len(a)
    rows, _ = _gaussian_elimination([[*left, *right] for left, right in zip(a, b, strict=True)])
    info = _first_true([equal(rows[i][i], 0) for i in range(size)])
    return substitute(rows, [row[size:] for row in rows], upper=True), info


def _gaussian_elimination(matrix: Rows) -> tuple[list[list[Scalar]], Scalar]:
    """Triangularise with partial pivoting. Return the rows and the sign of the permutation."""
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
    """Solve the triangular system ``a x = b``. With ``unit``, the diagonal is taken as ones."""
    solved: dict[int, list[Scalar]] = {}
    for i in reversed(range(len(a))) if upper else range(len(a)):
        row = [*map(scalar, b[i])]
        for j, known in solved.items():
            row = [x - a[i][j] * y for x, y in zip(row, known, strict=True)]
        solved[i] = row if unit else [x / a[i][i] for x in row]
    return [solved[i] for i in range(len(a))]


def determinant(a: Rows) -> Scalar:
    """Return the determinant.

    Up to 4×4 this is the Laplace expansion, which gives a singular matrix its true gradient.
    """
    size = len(a)
    if size > _MAX_LAPLACE_SIZE:
        rows, sign = _gaussian_elimination(a)
        pivots = [rows[i][i] for i in range(size)]
        is_singular = _first_true([equal(pivot, 0) for pivot in pivots[:-1]]) > 0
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
    """Return the lower factor, and the 1-based index of the first non-positive pivot, or 0.

    As in torch, only the lower triangle is read, but the gradient is symmetric.
    """
    factor, failed = [[literal(0)] * len(a) for _ in a], []
    for i in range(len(a)):
        for j in range(i + 1):
            lower, upper = scalar(a[i][j]), scalar(a[j][i])
            upper = where(abs(upper) < math.inf, upper, 0)
            entry = lower
            if i != j:  # This adds zero, but moves half of the gradient to the upper triangle.
                entry += ((upper - detach(upper)) - (lower - detach(lower))) / 2
            entry -= sum((factor[i][k] * factor[j][k] for k in range(j)), scalar(0))
            factor[i][j] = sqrt(entry) if i == j else entry / factor[j][j]
        failed.append(where(factor[i][i] > 0, 0, 1) > 0)
    return factor, _first_true(failed)


def _first_true(conditions: Sequence[Scalar]) -> Scalar:
    """Return the 1-based index of the first condition that holds, or 0."""
    number = scalar(0)
    for index in reversed(range(len(conditions))):
        number = where(conditions[index], index + 1, number)
    return number
