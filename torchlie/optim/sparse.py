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
from .runs import distinct, ranges, run_starts

# By default rslab tries three cheap orderings, of which minimum fill is the best or nearly so, and
# splits each substitution into more tasks than pay. Large matrices still try nested dissection.
_SETTINGS = {"race_candidates": ["amf"], "solve_leaf_subtrees": 4}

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
        self._blocks = distinct(self._keys(*np.hstack([pairs, [nodes, nodes]])))
        column, row = np.divmod(self._blocks, self._count)
        offsets, block_starts = run_starts(dofs), run_starts(dofs[row])
        diagonal = column.searchsorted(np.arange(self._count + 1))  # It starts its column.
        # A node's k-th column has the rows of all the node's blocks, but for the first k.
        block_rows = ranges(offsets[row], dofs[row])
        within = np.arange(n) - offsets[:-1].repeat(dofs)
        lengths = np.diff(block_starts[diagonal]).repeat(dofs) - within
        rows = block_rows[ranges(block_starts[diagonal[:-1]].repeat(dofs) + within, lengths)]
        self._pointers, self.size = run_starts(lengths), len(rows)
        self._shifts = block_starts[:-1] - block_starts[diagonal[column]]
        self._rows, self._offsets = rows, offsets

    def _lower_triangle(self, values: np.ndarray) -> Any:
        from scipy.sparse import csc_array

        n = len(self._pointers) - 1
        return csc_array((values, self._rows, self._pointers), shape=(n, n))

    @cached_property
    def _analysis(self) -> Any:
        import rslab

        pattern = self._lower_triangle(np.ones(self.size))
        return rslab.analyze(pattern, path="ldlt", threads=torch.get_num_threads(), **_SETTINGS)

    def _keys(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Number the blocks between pairs of nodes in column-major order."""
        return np.minimum(first, second) * self._count + np.maximum(first, second)

    def places(
        self, rows: np.ndarray, columns: np.ndarray, i: np.ndarray, j: np.ndarray
    ) -> np.ndarray:
        """See ``System``."""
        shifts = self._shifts[self._blocks.searchsorted(self._keys(rows, columns))]
        return (self._pointers[self._offsets[columns] + j] - j) + (shifts + i)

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
