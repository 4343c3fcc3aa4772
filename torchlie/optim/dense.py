"""The normal equations as dense matrices, for a whole batch at once and on any device."""

from collections.abc import Callable
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from ..fusion import fuse
from .runs import run_starts

# It takes right-hand sides (P, n, k) to solutions, which are NaN where the factorisation failed.
Solver = Callable[[Tensor], Tensor]
MAX_FUSED_SIZE = 9


class System(Protocol):
    """A way to store and factorise the lower triangle of a symmetric matrix, in ``size`` values.

    ``Dense``, ``Schur`` and ``Sparse`` are the three ways.
    """

    size: int

    def places(
        self, rows: np.ndarray, columns: np.ndarray, i: np.ndarray, j: np.ndarray
    ) -> np.ndarray:
        """Return where entry (i, j) of each of M blocks is among the values, (..., M).

        The blocks lie between the nodes ``rows >= columns``, both (M,). The entries broadcast
        against those, and have ``i >= j`` in a block on the diagonal.
        """

    def factorise(self, values: Tensor, diagonal: Tensor) -> Solver:
        """Factorise P matrices, given as values (P, size) but for their ``diagonal`` (P, n)."""


@fuse(("n", "n"), "n", "n")
def small_cholesky_solve(matrix: Tensor, diagonal: Tensor, b: Tensor, *, n: int) -> Tensor:
    """Solve with ``diagonal`` in place of the matrix's own. The result is NaN on a failure."""
    factor, failure = torch.linalg.cholesky_ex(matrix.diagonal_scatter(diagonal))
    return torch.cholesky_solve(b[:, None], factor)[:, 0].masked_fill(failure != 0, torch.nan)


def cholesky_solver(matrix: Tensor, diagonal: Tensor) -> Solver:
    """Factorise matrices (..., n, n), reading only ``diagonal`` and the entries below it."""
    if 0 < (n := matrix.shape[-1]) <= MAX_FUSED_SIZE:
        return lambda b: (
            small_cholesky_solve(matrix.unsqueeze(-3), diagonal.unsqueeze(-2), b.mT, n=n).mT
        )
    factor, failure = torch.linalg.cholesky_ex(matrix.diagonal_scatter(diagonal, 0, -2, -1))
    has_failed = (failure != 0)[..., None, None]
    return lambda b: torch.cholesky_solve(b, factor).masked_fill(has_failed, torch.nan)


def lower_triangle(matrix: Tensor) -> Tensor:
    """Return the entries of a matrix (n, n) up to its diagonal, row by row."""
    rows, columns = torch.tril_indices(*matrix.shape)
    return matrix[rows, columns]


def symmetric(triangle: Tensor, n: int) -> Tensor:
    """Undo ``lower_triangle`` along the first axis, which becomes two of length n."""
    places = [[max(i, j) * (max(i, j) + 1) // 2 + min(i, j) for j in range(n)] for i in range(n)]
    return triangle[torch.tensor(places)]


class Dense:
    """The ``System`` that stores all n × n entries, row by row."""

    def __init__(self, dofs: np.ndarray) -> None:
        self._offsets = run_starts(dofs)
        self.n = int(self._offsets[-1])
        self.size = self.n**2

    def places(
        self, rows: np.ndarray, columns: np.ndarray, i: np.ndarray, j: np.ndarray
    ) -> np.ndarray:
        """See ``System``."""
        return (self._offsets[rows] + i) * self.n + (self._offsets[columns] + j)

    def factorise(self, values: Tensor, diagonal: Tensor) -> Solver:
        """See ``System``."""
        return cholesky_solver(values.unflatten(1, (self.n, self.n)), diagonal)
