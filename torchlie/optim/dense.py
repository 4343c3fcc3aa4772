"""Normal equations as dense matrices, for a whole batch at once and on any device.

A *system* says where each entry of the lower triangle is kept among ``size`` values, and
factorises them. ``sparse.py`` has a third.
"""

from collections.abc import Callable
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from ..autograd.fuse import fuse

# From right-hand sides (P, n, k) to solutions: NaN for a problem that could not be factorised.
Solver = Callable[[Tensor], Tensor]
_LARGEST_FUSED = 9


class System(Protocol):
    size: int

    def places(self, rows: np.ndarray, columns: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        """Of entries (M, ...) with ``rows >= columns``, in the blocks of the nodes (2, M)."""

    def factorise(self, values: Tensor, diagonal: Tensor) -> Solver:
        """Of values (P, size), with ``diagonal`` (P, n) in place of their own."""


@fuse(("n", "n"), "n", "n")
def _small_solve(matrix: Tensor, diagonal: Tensor, b: Tensor, *, n: int) -> Tensor:
    factor, failure = torch.linalg.cholesky_ex(matrix.diagonal_scatter(diagonal))
    return torch.cholesky_solve(b[:, None], factor)[:, 0].masked_fill(failure != 0, torch.nan)


def cholesky_solver(matrix: Tensor, diagonal: Tensor) -> Solver:
    """For matrices (..., n, n), of which only what is below the diagonal is read."""
    if 0 < (n := matrix.shape[-1]) <= _LARGEST_FUSED:
        return lambda b: _small_solve(matrix.unsqueeze(-3), diagonal.unsqueeze(-2), b.mT, n=n).mT
    factor, failure = torch.linalg.cholesky_ex(matrix.diagonal_scatter(diagonal, 0, -2, -1))
    has_failed = (failure != 0)[..., None, None]
    return lambda b: torch.cholesky_solve(b, factor).masked_fill(has_failed, torch.nan)


class Dense:
    def __init__(self, n: int) -> None:
        self.n, self.size = n, n * n

    def places(self, rows: np.ndarray, columns: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        return rows * self.n + columns

    def factorise(self, values: Tensor, diagonal: Tensor) -> Solver:
        return cholesky_solver(values.unflatten(1, (self.n, self.n)), diagonal)


class Schur:
    """``[[C, Wᵀ], [W, A]]``, where C is ``count`` blocks of ``dof`` that are eliminated first."""

    def __init__(self, n: int, count: int, dof: int) -> None:
        self.n, self.blocks, self.first = n, (count, dof), count * dof
        self.size = self.first * dof + (n - self.first) * n

    def places(self, rows: np.ndarray, columns: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        dof = self.blocks[1]
        below = self.first * dof + (rows - self.first) * self.n + columns
        return np.where(rows < self.first, rows * dof + columns % dof, below)

    def factorise(self, values: Tensor, diagonal: Tensor) -> Solver:
        first, (_, dof), rest = self.first, self.blocks, self.n - self.first
        C, below = values.split([first * dof, rest * self.n], dim=1)
        W, A = below.unflatten(1, (rest, self.n)).split([first, rest], dim=2)
        by_blocks = cholesky_solver(
            C.unflatten(1, (*self.blocks, dof)), diagonal[:, :first].unflatten(1, self.blocks)
        )

        def eliminate(b: Tensor) -> Tensor:
            return by_blocks(b.unflatten(1, self.blocks)).flatten(1, 2)

        coupling = eliminate(W.mT)
        through = W @ coupling
        reduced = cholesky_solver(A - through, diagonal[:, first:] - through.diagonal(0, 1, 2))

        def solver(b: Tensor) -> Tensor:
            alone = eliminate(b[:, :first])
            kept = reduced(b[:, first:] - W @ alone)
            return torch.cat([alone - coupling @ kept, kept], dim=1)

        return solver
