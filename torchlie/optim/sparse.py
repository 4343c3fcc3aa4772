"""Large normal equations, factorised on the CPU by rslab's supernodal LDLᵀ, one problem at a time.

Its fill-reducing order eliminates first what is tied to least, such as the points of a bundle
adjustment, which is Schur's complement without forming it.
"""

from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .dense import Solver


class Sparse:
    """The lower triangle, column by column. Nodes are numbered as their unknowns are."""

    def __init__(self, dofs: np.ndarray, pairs: np.ndarray) -> None:
        """From each node's degrees of freedom, and the nodes (2, ...) that share a term."""
        try:
            import rslab
            from scipy.sparse import csc_array
        except ModuleNotFoundError as error:
            raise ModuleNotFoundError(
                f"a problem of {dofs.sum():,} unknowns needs the sparse solver, and {error.name} "
                'is missing. It is in the extra "sparse": in a clone, run pip install ".[sparse]"'
            ) from None
        self._count, nodes, n = len(dofs), np.arange(len(dofs)), dofs.sum()
        self._blocks = np.unique(self._keys(np.hstack([pairs, [nodes, nodes]])))
        column, row = np.divmod(self._blocks, self._count)
        offsets, tops = _starts(dofs), _starts(dofs[row])
        diagonal = np.searchsorted(column, np.arange(self._count + 1))  # each column's first block
        # The rows of all of a node's blocks. Its k-th column has those but for the first k.
        block_rows = _ranges(offsets[row], dofs[row])
        within = np.arange(n) - offsets[:-1].repeat(dofs)
        lengths = np.diff(tops[diagonal]).repeat(dofs) - within
        rows = block_rows[_ranges(tops[diagonal[:-1]].repeat(dofs) + within, lengths)]
        self._pointers, self.size = _starts(lengths), len(rows)
        self._shifts = tops[:-1] - tops[diagonal[column]] - offsets[row] + offsets[column]
        pattern = csc_array((np.ones(self.size), rows, self._pointers), shape=(n, n))
        self._analysis = rslab.analyze(pattern, path="ldlt", threads=torch.get_num_threads())

    def _keys(self, nodes: np.ndarray) -> np.ndarray:
        return nodes.min(0) * self._count + nodes.max(0)

    def places(self, rows: np.ndarray, columns: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        blocks = np.searchsorted(self._blocks, self._keys(nodes)).clip(max=len(self._blocks) - 1)
        shifts = self._shifts[blocks].reshape(-1, *[1] * (rows.ndim - 1))
        return self._pointers[columns] + rows - columns + shifts

    def factorise(self, values: Tensor, diagonal: Tensor) -> Solver:
        matrices = values.to("cpu", copy=True).double().numpy()
        matrices[:, self._pointers[:-1]] = diagonal.cpu().numpy()
        factors: list[Any] = []
        for index, matrix in enumerate(matrices):
            is_repeat = index > 0 and np.array_equal(matrix, matrices[index - 1])
            factors.append(factors[-1] if is_repeat else self._factor(matrix))

        def solver(b: Tensor) -> Tensor:
            solutions = [
                np.full_like(side, np.nan) if factor is None else factor.solve_many(side)
                for factor, side in zip(factors, b.cpu().double().contiguous().numpy(), strict=True)
            ]
            return torch.from_numpy(np.stack(solutions)).to(b)

        return solver

    def _factor(self, matrix: np.ndarray) -> Any:
        if np.isfinite(matrix).all():
            with suppress(RuntimeError):  # a pivot is zero
                return self._analysis.factor(matrix, threads=torch.get_num_threads())
        return None


def _starts(lengths: np.ndarray) -> np.ndarray:
    """Of runs laid end to end, and the end of the last."""
    return np.concatenate([[0], lengths.cumsum()])


def _ranges(starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The ranges with these starts and lengths, one after the other."""
    places = _starts(lengths)
    return np.arange(places[-1]) + (starts - places[:-1]).repeat(lengths)
