"""Normal equations as dense matrices, for a whole batch at once and on any device.

A *system* says where each entry of the lower triangle is kept among ``size`` values, and
factorises them. ``schur.py`` and ``sparse.py`` have two more.
"""

from collections.abc import Callable
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from ..autograd.fuse import fuse

# From right-hand sides (P, n, k) to solutions: NaN for a problem that could not be factorised.
Solver = Callable[[Tensor], Tensor]
LARGEST_FUSED = 9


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
    if 0 < (n := matrix.shape[-1]) <= LARGEST_FUSED:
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
