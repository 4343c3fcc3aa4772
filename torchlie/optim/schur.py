"""The normal equations of a bundle adjustment, solved by the Schur complement.

The first unknowns form small blocks, the points, that are tied only to the other unknowns, the
cameras. Eliminating the points leaves a small dense system for the cameras (Triggs and others,
"Bundle adjustment: a modern synthesis", 2000, section 6.1).

To do that with dense products, points that are seen by much the same cameras are stacked into a
panel: a dense matrix with a column for each unknown of those cameras alone. Panels of one width are
multiplied as a batch.
"""

from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..fusion import fuse
from .dense import MAX_FUSED_SIZE, Solver, cholesky_solver

_MIN_BLOCKS_PER_PANEL = 12
_WIDTH_RATIO = 1.2  # Widths are rounded up to its powers, so that there are few batches.


class _PanelBatch(NamedTuple):
    """Panels of one width. Indices are padded with the one past the last."""

    start: int  # Their entries begin here among the system's values.
    blocks: Any  # (panels, height): the eliminated blocks that each panel stacks
    unknowns: Any  # (panels, width): the kept unknowns that its columns stand for
    places: Any = None  # These say where each entry of a panel's YᵀY goes in the reduced matrix.


def _inverse_cholesky(matrix: Tensor, diagonal: Tensor) -> Tensor:
    factor, failure = torch.linalg.cholesky_ex(matrix.diagonal_scatter(diagonal, 0, -2, -1))
    identity = torch.eye(factor.shape[-1], dtype=factor.dtype, device=factor.device)
    inverse = torch.linalg.solve_triangular(factor, identity, upper=False)
    return inverse.masked_fill((failure != 0)[..., None, None], torch.nan)


@fuse(("n", "n"), "n")
def _small_inverse_cholesky(matrix: Tensor, diagonal: Tensor, *, n: int) -> Tensor:
    return _inverse_cholesky(matrix, diagonal)


class Schur:
    """The ``System`` for ``[[C, W], [Wᵀ, A]]``, where C is block diagonal.

    The values are C's blocks, then A, then the panels of W.

    Args:
        dofs: Each node's degrees of freedom.
        count: How many nodes, the first ones, are eliminated.
        pairs: The nodes (2, ...) that share a term.
        device: Where the values will be.
    """

    def __init__(
        self, dofs: np.ndarray, count: int, pairs: np.ndarray, device: torch.device
    ) -> None:
        self.count, self.dof, self._device = count, int(dofs[0]), device
        self.eliminated, self.kept = count * self.dof, int(dofs[count:].sum())
        # Each block of W ties an eliminated block to a kept node.
        block, node = np.sort(pairs[:, pairs.min(0) < count], axis=0) - [[0], [count]]
        block_widths = np.bincount(block, dofs[count + node], count).clip(max=self.kept)
        # Panels are about square: a flatter one is smaller than its product, a taller one emptier.
        typical_width = np.mean(block_widths**2) ** 0.5
        height = min(count, max(_MIN_BLOCKS_PER_PANEL, int(typical_width / self.dof)))
        order = _by_first_and_last_node(block, node, count)
        self._panel, rank = np.divmod(order.argsort(), height)

        is_tied = np.zeros((-(-count // height), len(dofs) - count), bool)
        is_tied[self._panel[block], node] = True
        is_tied = is_tied.repeat(dofs[count:], axis=1)  # (panels, kept unknowns)
        self._column = is_tied.cumsum(1, dtype=np.int32) - 1
        widths = _rounded_up(is_tied.sum(1)).clip(max=self.kept)
        # These count multiplications: in the panels, and in a solver that skips every zero.
        self.work = int(self.dof * height * (widths**2).sum())
        self.least_work = int(self.dof * (block_widths**2).sum())

        blocks = np.append(order, [count] * (-count % height)).astype(np.int64).reshape(-1, height)
        starts = self._lay_out_panels(blocks, is_tied, widths)
        rows = self.dof * rank[:, None] + np.arange(self.dof)
        self._row_starts = (starts[self._panel, None] + widths[self._panel, None] * rows).ravel()

    def _lay_out_panels(
        self, blocks: np.ndarray, is_tied: np.ndarray, widths: np.ndarray
    ) -> np.ndarray:
        """Place the panels after C and A, those of one width together, and return their starts."""
        unknowns = np.sort(np.where(is_tied, np.arange(self.kept), self.kept), axis=1)
        self.size, starts = self.eliminated * self.dof + self.kept**2, np.zeros_like(widths)
        self._layout = []
        for width in np.unique(widths).tolist():
            panels, entries = np.flatnonzero(widths == width), blocks.shape[1] * self.dof * width
            starts[panels] = self.size + entries * np.arange(len(panels))
            self._layout.append(_PanelBatch(self.size, blocks[panels], unknowns[panels, :width]))
            self.size += entries * len(panels)
        return starts

    def places(self, rows: np.ndarray, columns: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        """See ``System``."""
        dof, first_kept = self.dof, self.eliminated
        in_C = rows * dof + columns % dof
        in_A = first_kept * dof + (rows - first_kept) * self.kept + columns - first_kept
        places = np.where(rows < first_kept, in_C, in_A)
        if (is_in_W := (columns < first_kept) & (rows >= first_kept)).any():
            kept, eliminated = rows[is_in_W] - first_kept, columns[is_in_W]
            panels = self._panel[eliminated // dof]
            places[is_in_W] = self._row_starts[eliminated] + self._column[panels, kept]
        return places

    @cached_property
    def _batches(self) -> list[_PanelBatch]:
        """The layout as tensors. It is large, so it waits until this system has been chosen."""
        batches = []
        with torch.inference_mode(False):
            for start, *indices, _ in self._layout:
                blocks, unknowns = (torch.tensor(x, device=self._device) for x in indices)
                places = unknowns.unsqueeze(2) * (self.kept + 1) + unknowns.unsqueeze(1)
                batches.append(_PanelBatch(start, blocks, unknowns, places.flatten()))
        return batches

    def factorise(self, values: Tensor, diagonal: Tensor) -> Solver:
        """Factorise by blocks: with C = L Lᵀ and Y = L⁻¹ W, the Schur complement is A - YᵀY."""
        count, dof, first_kept, kept = self.count, self.dof, self.eliminated, self.kept
        C = values[:, : first_kept * dof].unflatten(1, (count, dof, dof))
        A = values[:, first_kept * dof :][:, : kept**2].unflatten(1, (kept, kept))
        invert = partial(_small_inverse_cholesky, n=dof)
        invert = invert if dof <= MAX_FUSED_SIZE else partial(_inverse_cholesky)
        L_inverse = invert(C, diagonal[:, :first_kept].unflatten(1, (count, dof)))
        padded, panels = pad(L_inverse, (0, 0, 0, 0, 0, 1)), []
        YtY = values.new_zeros(len(values), (kept + 1) ** 2)
        for batch in self._batches:
            shape = (*batch.blocks.shape, dof, batch.unknowns.shape[1])
            W = values[:, batch.start :][:, : np.prod(shape)].unflatten(1, shape)
            Y = (padded[:, batch.blocks] @ W).flatten(2, 3)
            YtY.index_add_(1, batch.places, (Y.mT @ Y).flatten(1))
            panels.append((batch, Y))
        YtY = YtY.view(len(values), kept + 1, kept + 1)[:, :kept, :kept]
        solve_reduced = cholesky_solver(A - YtY, diagonal[:, first_kept:] - YtY.diagonal(0, 1, 2))

        def solver(b: Tensor) -> Tensor:
            y = pad(L_inverse @ b[:, :first_kept].unflatten(1, (count, dof)), (0, 0, 0, 0, 0, 1))
            reduced_b = pad(b[:, first_kept:], (0, 0, 0, 1))
            for batch, Y in panels:
                Yty = Y.mT @ y[:, batch.blocks].flatten(2, 3)
                reduced_b.index_add_(1, batch.unknowns.flatten(), Yty.flatten(1, 2), alpha=-1)
            x = pad(solve_reduced(reduced_b[:, :kept]), (0, 0, 0, 1))
            for batch, Y in panels:  # This is the back-substitution.
                y[:, batch.blocks] -= (Y @ x[:, batch.unknowns]).unflatten(2, (-1, dof))
            return torch.cat([(L_inverse.mT @ y[:, :count]).flatten(1, 2), x[:, :kept]], dim=1)

        return solver


def _by_first_and_last_node(block: np.ndarray, node: np.ndarray, count: int) -> np.ndarray:
    """Order the blocks so that neighbours are tied to much the same nodes."""
    first, last = np.full(count, np.iinfo(np.int64).max), np.zeros(count, np.int64)
    np.minimum.at(first, block, node)
    np.maximum.at(last, block, node)
    return np.lexsort([last, first])


def _rounded_up(widths: np.ndarray) -> np.ndarray:
    exponents = np.ceil(np.log(widths.clip(min=1)) / np.log(_WIDTH_RATIO))
    return np.ceil(_WIDTH_RATIO**exponents).astype(np.int64)
