"""The normal equations of a bundle adjustment, solved by the Schur complement.

The first unknowns form small blocks, the points, that are tied only to the other unknowns, the
cameras. Eliminating the points leaves a small dense system for the cameras (Triggs and others,
"Bundle adjustment: a modern synthesis", 2000, section 6.1).

Each point adds the products of its blocks of W, two at a time, to that system. To do so with dense
products, the pairs of blocks that meet in the same two tiles (see tiles.py) are stacked, and the
stacks are multiplied as a batch.
"""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..fusion import fuse
from .dense import MAX_FUSED_SIZE, Solver, cholesky_solver
from .runs import ranges, run_starts
from .tiles import Stacks, fastest_tiling

_MAX_FUSED_PRODUCT = 400  # Below so many multiplications, torch multiplies in a slow plain loop.
_MAX_FUSED_WIDTH = 12  # Up to this width, a kernel multiplies stacks faster than BLAS does.
_ENTRIES_AT_ONCE = {"cpu": 2**17}  # The stacks that are gathered at once stay in the cache.
_ENTRIES_AT_ONCE_ELSEWHERE = 2**26


def _inverse_cholesky(matrix: Tensor, diagonal: Tensor) -> Tensor:
    factor, failure = torch.linalg.cholesky_ex(matrix.diagonal_scatter(diagonal, 0, -2, -1))
    identity = torch.eye(factor.shape[-1], dtype=factor.dtype, device=factor.device)
    inverse = torch.linalg.solve_triangular(factor, identity, upper=False)
    return inverse.masked_fill((failure != 0)[..., None, None], torch.nan)


@fuse(("n", "n"), "n")
def _small_inverse_cholesky(matrix: Tensor, diagonal: Tensor, *, n: int) -> Tensor:
    return _inverse_cholesky(matrix, diagonal)


@fuse(("n", "n"), ("n", "width"))
def _small_product(a: Tensor, b: Tensor, *, n: int, width: int) -> Tensor:
    return a @ b


@fuse(("n", "width"), ("n", "width"))
def _small_transposed_product(a: Tensor, b: Tensor, *, n: int, width: int) -> Tensor:
    return a.T @ b


class Schur:
    """The ``System`` for ``[[C, W], [Wᵀ, A]]``, where C is block diagonal.

    The values are C's blocks, A, W's blocks in stacks by their tile, and one block of zeros.

    Args:
        dofs: Each node's degrees of freedom.
        count: How many nodes, the first ones, are eliminated.
        pairs: The nodes (2, ...) that share a term.
        device: Where the values will be.
    """

    def __init__(
        self, dofs: np.ndarray, count: int, pairs: np.ndarray, device: torch.device
    ) -> None:
        def tensor(indices: np.ndarray) -> Tensor:
            return torch.from_numpy(indices).to(device)

        self.count, self.dof, kept_dofs = count, int(dofs[0]), dofs[count:]
        self.eliminated, self.kept = count * self.dof, int(kept_dofs.sum())
        point, node = np.minimum(*pairs), np.maximum(*pairs) - count
        is_in_W = point < count
        tiling = fastest_tiling(point[is_in_W], node[is_in_W], self.dof, kept_dofs)
        stacks = Stacks.of(tiling.tiles)
        self._tiling, self._stacks, self._offsets = tiling, stacks, run_starts(kept_dofs)
        self._keys = tiling.points * tiling.size + tiling.tiles
        self._start_of_A = self.eliminated * self.dof
        self._start_of_W = self._start_of_A + self.kept**2
        zeros = len(stacks.keys) * stacks.height  # This is the slot after the stacks.
        self.size = self._start_of_W + (zeros + 1) * self.dof * tiling.width

        # The point ``count`` stands for none.
        points = stacks.filled(tiling.points, count)
        self._points = tensor(np.append(points, count))
        self._rows = tensor((self.dof * points + np.arange(self.dof)[:, None]).T.ravel())
        self._tiles = tensor(stacks.keys)
        first, second = tiling.pairs()
        paired = Stacks.of(tiling.tiles[first] * tiling.size + tiling.tiles[second])
        self._pair_tiles, self._pair_height = tensor(paired.keys), paired.height
        self._pair_slots = [tensor(paired.filled(stacks.slots[x], zeros)) for x in (first, second)]

        columns = ranges(tiling.positions, kept_dofs)
        tile, within = np.divmod(columns, tiling.width)
        places = (tile * tiling.width**2 + within)[None]
        places = places + (tiling.width * (tile * tiling.size * tiling.width + within))[:, None]
        self._columns, self._product_places = tensor(columns), tensor(places.ravel())

    def places(
        self, rows: np.ndarray, columns: np.ndarray, i: np.ndarray, j: np.ndarray
    ) -> np.ndarray:
        """See ``System``."""
        tiling, dof, nodes = self._tiling, self.dof, rows - self.count
        in_C, in_A = nodes < 0, columns >= self.count
        starts, row_step, column_step = (np.ones_like(rows) for _ in range(3))
        starts[in_C], row_step[in_C] = rows[in_C] * dof**2, dof
        row, column = self._offsets[nodes[in_A]], self._offsets[columns[in_A] - self.count]
        starts[in_A], row_step[in_A] = self._start_of_A + row * self.kept + column, self.kept

        in_W = ~(in_C | in_A)
        tile, within = (x[nodes[in_W]] for x in np.divmod(tiling.positions, tiling.width))
        slots = self._stacks.slots[self._keys.searchsorted(columns[in_W] * tiling.size + tile)]
        starts[in_W] = self._start_of_W + slots * dof * tiling.width + within
        column_step[in_W] = tiling.width
        return (starts + i * row_step) + j * column_step

    def factorise(self, values: Tensor, diagonal: Tensor) -> Solver:
        """Factorise by blocks: with C = L Lᵀ and Y = L⁻¹ W, the Schur complement is A - YᵀY."""
        count, dof, width, first_kept = self.count, self.dof, self._tiling.width, self.eliminated
        C, A, W = values.tensor_split([self._start_of_A, self._start_of_W], 1)
        C, A = C.unflatten(1, (count, dof, dof)), A.unflatten(1, (self.kept, self.kept))
        own = (C, diagonal[:, :first_kept].unflatten(1, (count, dof)))
        is_small = dof <= MAX_FUSED_SIZE
        L_inverse = _small_inverse_cholesky(*own, n=dof) if is_small else _inverse_cholesky(*own)
        factors = (
            _with_zeros(L_inverse).index_select(1, self._points),
            W.unflatten(1, (-1, dof, width)),
        )
        is_small = dof**2 * width < _MAX_FUSED_PRODUCT
        Y = _small_product(*factors, n=dof, width=width) if is_small else torch.matmul(*factors)
        YtY = self._gram_matrix(Y)
        solve_reduced = cholesky_solver(A - YtY, diagonal[:, first_kept:] - YtY.diagonal(0, 1, 2))

        def solver(b: Tensor) -> Tensor:
            y = L_inverse @ b[:, :first_kept].unflatten(1, (count, dof))
            x = solve_reduced(b[:, first_kept:] - self._transpose_times(Y, y))
            return torch.cat([(L_inverse.mT @ (y - self._times(Y, x))).flatten(1, 2), x], 1)

        return solver

    def _gram_matrix(self, Y: Tensor) -> Tensor:
        """Return YᵀY (P, kept, kept) from Y's blocks (P, slots, dof, width)."""
        tiles, width, height = self._tiling.size, self._tiling.width, self._pair_height
        # This holds the tiles below the diagonal, and half of those on it.
        half, own = Y.new_zeros(len(Y), tiles**2, width, width), Y[:, :-1]
        squares = _stack_products(own, own, self._stacks.height)
        half.index_add_(1, self._tiles * (tiles + 1), squares, alpha=0.5)
        limit = _ENTRIES_AT_ONCE.get(Y.device.type, _ENTRIES_AT_ONCE_ELSEWHERE)
        step = max(1, limit // (max(1, len(Y)) * height * self.dof * width))
        for start in range(0, len(self._pair_tiles), step):
            some = (slots[start * height : (start + step) * height] for slots in self._pair_slots)
            a, b = (Y.index_select(1, slots) for slots in some)
            products = _stack_products(a, b, height)
            half.index_add_(1, self._pair_tiles[start : start + step], products)
        half = half.flatten(1).gather(1, self._product_places.expand(len(Y), -1))
        half = half.view(len(Y), self.kept, self.kept)
        return half + half.mT

    def _stacked(self, blocks: Tensor) -> Tensor:
        return _restacked(blocks[:, :-1], self._stacks.height)

    def _transpose_times(self, Y: Tensor, y: Tensor) -> Tensor:
        """Return Yᵀy (P, kept, k) for y (P, points, dof, k)."""
        y = self._stacked(_with_zeros(y).index_select(1, self._points))
        by_tile = y.new_zeros(len(y), self._tiling.size, y.shape[-1], self._tiling.width)
        # Rows times a matrix are several times as fast as a matrix times columns.
        by_tile.index_add_(1, self._tiles, y.mT @ self._stacked(Y))
        return by_tile.mT.flatten(1, 2).index_select(1, self._columns)

    def _times(self, Y: Tensor, x: Tensor) -> Tensor:
        """Return Yx (P, points, dof, k) for x (P, kept, k)."""
        (problems, _, k), tiles, width = x.shape, self._tiling.size, self._tiling.width
        x = x.new_zeros(problems, tiles * width, k).index_copy_(1, self._columns, x)
        x = x.unflatten(1, (tiles, width)).index_select(1, self._tiles)
        products = (x.mT @ self._stacked(Y).mT).transpose(1, 2).flatten(2)
        sums = x.new_zeros(problems, k, (self.count + 1) * self.dof)
        sums.scatter_add_(2, self._rows.expand(products.shape), products)
        return sums.mT.unflatten(1, (-1, self.dof))[:, :-1]


def _with_zeros(blocks: Tensor) -> Tensor:
    """Append a block of zeros to the blocks (P, N, rows, columns)."""
    return pad(blocks, (0, 0, 0, 0, 0, 1))


def _stack_products(a: Tensor, b: Tensor, height: int) -> Tensor:
    """Sum aᵀb over each run of ``height`` blocks (P, N, rows, columns)."""
    count, n, width = a.shape[1:]
    if width > _MAX_FUSED_WIDTH or n > MAX_FUSED_SIZE:
        return _restacked(a, height).mT @ _restacked(b, height)
    a, b = (x.unflatten(1, (count // height, height)) for x in (a, b))
    return _small_transposed_product.summed(a, b, n=n, width=width)


def _restacked(blocks: Tensor, height: int) -> Tensor:
    """Stack blocks (P, N, rows, columns) into matrices (P, N / height, height × rows, columns)."""
    return blocks.unflatten(1, (blocks.shape[1] // height, height)).flatten(2, 3)
