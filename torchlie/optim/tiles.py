"""The layout of the matrix W that ties a bundle's points to its cameras.

W's columns are cut into tiles of one width, and W is stored as a block for each point and each tile
that the point is tied to. A tile is one camera where points are seen by few, and several where
neighbouring cameras see much the same.
"""

import math
from typing import NamedTuple

import numpy as np

from .runs import distinct, ranges, run_starts

# These are the times of two parts of a product of blocks, in units of one multiplication.
_TIME_TO_FETCH_A_BLOCK = 150
_TIME_TO_FETCH_AN_ENTRY = 10
_STACK_OVERHEAD = 8  # Starting a stack's product costs about as much as half so many blocks do.
_LANES = 8  # A kernel takes up to so many blocks at once.


class Tiling(NamedTuple):
    """The tiles, and the blocks of W that are not zero, in the order of their points."""

    size: int  # how many tiles there are
    width: int
    positions: np.ndarray  # Each kept node's first column, counted across all tiles.
    points: np.ndarray  # (blocks,)
    tiles: np.ndarray  # (blocks,)

    def pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """List the pairs of blocks that share a point. The first has the higher tile."""
        blocks = np.arange(len(self.points))
        firsts = run_starts(np.bincount(self.points))[self.points]
        return blocks.repeat(blocks - firsts), ranges(firsts, blocks - firsts)


class Stacks(NamedTuple):
    """Items that are sorted by a key into stacks of one height. Each key's last may have gaps."""

    height: int
    keys: np.ndarray  # (stacks,)
    slots: np.ndarray  # Each item's place, counted across all stacks.

    @classmethod
    def of(cls, keys: np.ndarray) -> "Stacks":
        """Stack items with these keys, at a height that balances the stacks against their gaps."""
        counts = np.bincount(keys)
        mean_count = len(keys) / max(1, int(np.count_nonzero(counts)))
        height = max(1, int(math.sqrt(_STACK_OVERHEAD * mean_count)))
        height = -(-height // _LANES) * _LANES if height > _LANES / 2 else height
        height = min(height, int(counts.max(initial=1)))
        stacks = -(-counts // height)
        # NumPy sorts short integers in linear time.
        order = keys.astype(np.min_scalar_type(len(counts))).argsort(kind="stable")
        slots = np.empty_like(keys)
        slots[order] = ranges(height * run_starts(stacks)[:-1], counts)
        return cls(height, np.arange(len(counts)).repeat(stacks), slots)

    def filled(self, values: np.ndarray, gap: int) -> np.ndarray:
        """Put a value for each item in its slot, and ``gap`` in the others."""
        filled = np.full(len(self.keys) * self.height, gap)
        filled[self.slots] = values
        return filled


def fastest_tiling(point: np.ndarray, node: np.ndarray, point_dof: int, dofs: np.ndarray) -> Tiling:
    """Choose the tiles' width, given the ties between points and kept nodes of sizes ``dofs``."""
    if not len(point):
        return Tiling(1, max(1, int(dofs.sum())), run_starts(dofs)[:-1], point, node)
    camera = _cameras(point, node, len(dofs))
    sizes = np.bincount(camera, dofs).astype(np.int64)
    order = camera.argsort(kind="stable")
    width = max(int(dofs.max()), int(sizes[np.bincount(camera[node]).argmax()]))
    point, rank = np.divmod(distinct(point * len(dofs) + order.argsort()[node]), len(dofs))
    is_new_point = np.diff(point, prepend=-1) != 0

    candidates: list[tuple[float, Tiling]] = []
    while not candidates or candidates[-1][1].size > 1:
        positions = _packed(dofs, camera, sizes, order, width)
        tile = (positions[order] // width)[rank]
        is_first = is_new_point | (np.diff(tile, prepend=-1) != 0)
        count = int(positions.max()) // width + 1
        tiling = Tiling(count, width, positions, point[is_first], tile[is_first])
        candidates.append((_time(tiling, point_dof), tiling))
        width = min(2 * width, int(dofs.sum()))
    return min(candidates, key=lambda candidate: candidate[0])[1]


def _cameras(point: np.ndarray, node: np.ndarray, count: int) -> np.ndarray:
    """Label each node with the first that is tied to the same points, as a lens is by its pose.

    The sets are compared by a hash. A collision would only waste some work.
    """
    hashes = np.bincount(node, np.sqrt(point + math.pi), count)
    _, firsts, inverse = np.unique(hashes, return_index=True, return_inverse=True)
    return firsts[inverse]


def _packed(
    dofs: np.ndarray, camera: np.ndarray, sizes: np.ndarray, order: np.ndarray, width: int
) -> np.ndarray:
    """Fill tiles with the nodes in order, splitting a camera only if it is wider than a tile."""
    needed = np.where(
        (camera == np.arange(len(dofs))) & (sizes[camera] <= width), sizes[camera], dofs
    )
    positions, end = np.empty_like(dofs), 0
    for node, room, dof in zip(
        *(x.tolist() for x in (order, needed[order], dofs[order])), strict=True
    ):
        if end % width + room > width:
            end += -end % width
        positions[node], end = end, end + dof
    return positions


def _time(tiling: Tiling, point_dof: int) -> float:
    """Estimate the time to form WᵀW, in multiplications."""
    counts, entries = np.bincount(tiling.points), point_dof * tiling.width
    fetch = _TIME_TO_FETCH_A_BLOCK + _TIME_TO_FETCH_AN_ENTRY * entries
    return float(counts @ (counts + 1)) / 2 * (2 * fetch + entries * tiling.width)
