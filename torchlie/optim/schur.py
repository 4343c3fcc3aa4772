"""Normal equations whose first unknowns form small blocks that are tied only to the others.

Those are the points of a bundle adjustment. Eliminating them leaves a small dense system for the
cameras. Points that are seen by much the same cameras form a *panel*: a dense matrix with a
column for each unknown of those cameras alone. Panels of one width are multiplied as a batch.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..autograd.fuse import fuse
from .dense import LARGEST_FUSED, Solver, cholesky_solver

_FEWEST_IN_A_PANEL = 12
_WIDTH_STEP = 1.2  # widths are rounded up to its powers, so that there are few batches


class _Batch(NamedTuple):
    start: int  # among the values
    blocks: Tensor  # (panels, blocks), padded with one past the last
    unknowns: Tensor  # (panels, width) among those that are kept, padded likewise
    places: Tensor  # of each product's entries in the padded reduced matrix


def _inverse_root(matrix: Tensor, diagonal: Tensor) -> Tensor:
    factor, failure = torch.linalg.cholesky_ex(matrix.diagonal_scatter(diagonal, 0, -2, -1))
    identity = torch.eye(factor.shape[-1], dtype=factor.dtype, device=factor.device)
    inverse = torch.linalg.solve_triangular(factor, identity, upper=False)
    return inverse.masked_fill((failure != 0)[..., None, None], torch.nan)


@fuse(("n", "n"), "n")
def _small_inverse_root(matrix: Tensor, diagonal: Tensor, *, n: int) -> Tensor:
    return _inverse_root(matrix, diagonal)


class Schur:
    """``[[C, W], [Wᵀ, A]]``. The values are C's blocks, then A, then the panels of W."""

    def __init__(
        self, dofs: np.ndarray, count: int, pairs: np.ndarray, device: torch.device
    ) -> None:
        """From each node's degrees of freedom, of which the first ``count`` are eliminated, and
        the nodes (2, ...) that share a term."""
        self.count, self.dof = count, int(dofs[0])
        self.first, self.kept = count * self.dof, int(dofs[count:].sum())
        block, other = np.sort(pairs[:, pairs.min(0) < count], axis=0) - [[0], [count]]
        lowest, highest = np.full(count, len(dofs)), np.zeros(count, np.int64)
        np.minimum.at(lowest, block, other)
        np.maximum.at(highest, block, other)
        order = np.lexsort([highest, lowest])
        ties = np.bincount(block, dofs[count + other], count).clip(max=self.kept)
        # About square: a flatter panel's product would outweigh it, and a taller one is emptier.
        height = min(count, max(_FEWEST_IN_A_PANEL, int(np.mean(ties**2) ** 0.5 / self.dof)))
        self._panel, rank = np.divmod(order.argsort(), height)

        is_tied = np.zeros((-(-count // height), len(dofs) - count), bool)
        is_tied[self._panel[block], other] = True
        is_tied = is_tied.repeat(dofs[count:], axis=1)
        self._column = is_tied.cumsum(1, dtype=np.int32) - 1
        steps = np.ceil(np.log(is_tied.sum(1).clip(min=1)) / np.log(_WIDTH_STEP))
        widths = np.ceil(_WIDTH_STEP**steps).astype(np.int64).clip(max=self.kept)
        # Multiplications for the panels, and for a solver that skips every zero.
        self.work = int(self.dof * height * (widths**2).sum())
        self.least_work = int(self.dof * (ties**2).sum())

        blocks = np.append(order, [count] * (-count % height)).astype(np.int64).reshape(-1, height)
        unknowns = np.sort(np.where(is_tied, np.arange(self.kept), self.kept), axis=1)
        self.size, starts = self.first * self.dof + self.kept**2, np.zeros_like(widths)
        self._layout, self._device = [], device
        for width in np.unique(widths).tolist():
            panels, entries = np.flatnonzero(widths == width), height * self.dof * width
            starts[panels] = self.size + entries * np.arange(len(panels))
            self._layout.append((self.size, blocks[panels], unknowns[panels, :width]))
            self.size += entries * len(panels)
        strides = widths[self._panel, None]
        rows = self.dof * rank[:, None] + np.arange(self.dof)
        self._row_starts = (starts[self._panel, None] + strides * rows).ravel()

    def places(self, rows: np.ndarray, columns: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        dof, first = self.dof, self.first
        places = np.where(
            rows < first,
            rows * dof + columns % dof,
            first * dof + (rows - first) * self.kept + columns - first,
        )
        if (ties := (columns < first) & (rows >= first)).any():
            rows, columns = rows[ties] - first, columns[ties]
            places[ties] = (
                self._row_starts[columns] + self._column[self._panel[columns // dof], rows]
            )
        return places

    @cached_property
    def _batches(self) -> list[_Batch]:
        """Not before they are needed: they may be large, and another system chosen."""
        batches = []
        with torch.inference_mode(False):
            for start, *indices in self._layout:
                blocks, unknowns = (torch.tensor(x, device=self._device) for x in indices)
                places = unknowns.unsqueeze(2) * (self.kept + 1) + unknowns.unsqueeze(1)
                batches.append(_Batch(start, blocks, unknowns, places.flatten()))
        return batches

    def factorise(self, values: Tensor, diagonal: Tensor) -> Solver:
        """By blocks: with C = L Lᵀ and Y = L⁻¹ W, what remains is A - Yᵀ Y."""
        (count, dof), first, kept, problems = (
            (self.count, self.dof),
            self.first,
            self.kept,
            len(values),
        )
        C = values[:, : first * dof].unflatten(1, (count, dof, dof))
        A = values[:, first * dof : first * dof + kept**2].unflatten(1, (kept, kept))
        own = diagonal[:, :first].unflatten(1, (count, dof))
        roots = (
            _small_inverse_root(C, own, n=dof) if dof <= LARGEST_FUSED else _inverse_root(C, own)
        )
        padded, panels = pad(roots, (0, 0, 0, 0, 0, 1)), []
        through = values.new_zeros(problems, (kept + 1) ** 2)
        for batch in self._batches:
            shape = (*batch.blocks.shape, dof, batch.unknowns.shape[1])
            W = values[:, batch.start :][:, : np.prod(shape)].unflatten(1, shape)
            Y = (padded[:, batch.blocks] @ W).flatten(2, 3)
            through.index_add_(1, batch.places, (Y.mT @ Y).flatten(1))
            panels.append((batch, Y))
        through = through.view(problems, kept + 1, kept + 1)[:, :kept, :kept]
        reduced = cholesky_solver(A - through, diagonal[:, first:] - through.diagonal(0, 1, 2))

        def solver(b: Tensor) -> Tensor:
            y = pad(roots @ b[:, :first].unflatten(1, (count, dof)), (0, 0, 0, 0, 0, 1))
            rest = pad(b[:, first:], (0, 0, 0, 1))
            for batch, Y in panels:
                share = Y.mT @ y[:, batch.blocks].flatten(2, 3)
                rest.index_add_(1, batch.unknowns.flatten(), share.flatten(1, 2), alpha=-1)
            x = pad(reduced(rest[:, :kept]), (0, 0, 0, 1))
            for batch, Y in panels:
                y[:, batch.blocks] -= (Y @ x[:, batch.unknowns]).unflatten(2, (-1, dof))
            return torch.cat([(roots.mT @ y[:, :count]).flatten(1, 2), x[:, :kept]], dim=1)

        return solver
