"""Large normal equations, factorised on the CPU by rslab's supernodal LDLᵀ, one problem at a time.

Its fill-reducing order eliminates first what is tied to least, such as the points of a bundle
adjustment, which is Schur's complement without forming it.
"""

import os
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from importlib import import_module
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._utils.forks import is_forked
from .dense import Solver

# rslab keeps pools of threads, even for one thread. A fork inherits the pools without their threads
# and would wait on them for ever, so there SciPy's slower SuperLU factorises instead.
_has_inherited_rslab = bool(is_forked.value) and "rslab" in sys.modules


def _note_fork() -> None:
    global _has_inherited_rslab
    _has_inherited_rslab = "rslab" in sys.modules


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


class Sparse:
    """The ``System`` that stores the lower triangle in compressed sparse columns.

    Args:
        dofs: Each node's degrees of freedom. Nodes are in the order of their unknowns.
        pairs: The nodes (2, ...) that share a term.
    """

    def __init__(self, dofs: np.ndarray, pairs: np.ndarray) -> None:
        try:
            import_module("rslab")
            import_module("scipy.sparse")
        except ModuleNotFoundError as error:
            raise ModuleNotFoundError(
                f"a problem of {dofs.sum():,} unknowns needs the sparse solver, and {error.name} "
                'is missing. It is in the extra "sparse": in a clone, run pip install ".[sparse]"'
            ) from None
        self._count, nodes, n = len(dofs), np.arange(len(dofs)), dofs.sum()
        self._blocks = np.unique(self._keys(np.hstack([pairs, [nodes, nodes]])))
        column, row = np.divmod(self._blocks, self._count)
        offsets, block_starts = _starts(dofs), _starts(dofs[row])
        diagonal = np.searchsorted(
            column, np.arange(self._count + 1)
        )  # This block starts a column.
        # A node's k-th column has the rows of all the node's blocks, but for the first k.
        block_rows = _ranges(offsets[row], dofs[row])
        within = np.arange(n) - offsets[:-1].repeat(dofs)
        lengths = np.diff(block_starts[diagonal]).repeat(dofs) - within
        rows = block_rows[_ranges(block_starts[diagonal[:-1]].repeat(dofs) + within, lengths)]
        self._pointers, self.size = _starts(lengths), len(rows)
        self._shifts = (
            block_starts[:-1] - block_starts[diagonal[column]] - offsets[row] + offsets[column]
        )
        self._rows = rows

    def _lower_triangle(self, values: np.ndarray) -> Any:
        from scipy.sparse import csc_array

        n = len(self._pointers) - 1
        return csc_array((values, self._rows, self._pointers), shape=(n, n))

    @cached_property
    def _analysis(self) -> Any:
        import rslab

        pattern = self._lower_triangle(np.ones(self.size))
        return rslab.analyze(pattern, path="ldlt", threads=torch.get_num_threads())

    def _keys(self, nodes: np.ndarray) -> np.ndarray:
        """Number the blocks of pairs of nodes (2, ...) in column-major order."""
        return nodes.min(0) * self._count + nodes.max(0)

    def places(self, rows: np.ndarray, columns: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        """See ``System``."""
        blocks = np.searchsorted(self._blocks, self._keys(nodes)).clip(max=len(self._blocks) - 1)
        shifts = self._shifts[blocks].reshape(-1, *[1] * (rows.ndim - 1))
        return self._pointers[columns] + rows - columns + shifts

    def factorise(self, values: Tensor, diagonal: Tensor) -> Solver:
        """See ``System``. Equal matrices in a row share one factorisation."""
        matrices = values.to("cpu", copy=True).double().numpy()
        matrices[:, self._pointers[:-1]] = diagonal.cpu().numpy()
        factors: list[Any] = []
        for index, matrix in enumerate(matrices):
            is_repeat = index > 0 and np.array_equal(matrix, matrices[index - 1])
            factors.append(factors[-1] if is_repeat else self._factor(matrix))

        def solver(b: Tensor) -> Tensor:
            solutions = [
                np.full_like(side, np.nan) if factor is None else factor(side)
                for factor, side in zip(factors, b.cpu().double().contiguous().numpy(), strict=True)
            ]
            return torch.from_numpy(np.stack(solutions)).to(b)

        return solver

    def _factor(self, values: np.ndarray) -> Callable[[np.ndarray], np.ndarray] | None:
        """Return a function that solves for right-hand sides, or None for a singular matrix."""
        if np.isfinite(values).all():
            with suppress(RuntimeError):  # Both libraries raise it for a pivot of zero.
                if _has_inherited_rslab:
                    return self._factor_by_superlu(values)
                return self._analysis.factor(values, threads=torch.get_num_threads()).solve_many
        return None

    def _factor_by_superlu(self, values: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        from scipy.sparse import tril
        from scipy.sparse.linalg import splu

        lower = self._lower_triangle(values)
        matrix = (lower + tril(lower, -1).T).tocsc()
        # These settings pivot on the diagonal, as suits a positive definite matrix.
        options = {"SymmetricMode": True}
        return splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options).solve


def _starts(lengths: np.ndarray) -> np.ndarray:
    """Return where runs of these lengths start if laid end to end, and where the last ends."""
    return np.concatenate([[0], lengths.cumsum()])


def _ranges(starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Concatenate the ranges that have these starts and lengths."""
    places = _starts(lengths)
    return np.arange(places[-1]) + (starts - places[:-1]).repeat(lengths)
