"""Poses composed down a tree. A kernel takes a piece of it, so compile time stays linear."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._utils.checks import check_float_tensor, widened
from ..fusion import fuse
from ..groups import SE3, SO2, SO3

_NODES_IN_A_PIECE = 16
_PRODUCTS: dict[tuple[int, ...], Any] = {(2, 2): SO2, (3, 3): SO3, (4, 4): SE3, (3, 4): SE3}


class Piece(NamedTuple):
    start: int
    anchors: tuple[int, ...]  # the parents that are in earlier pieces
    parents: tuple[int, ...]  # counted over the anchors and then the piece; -1 for a root


def compose_tree(local: Tensor, parents: Sequence[int] | Tensor) -> Tensor:
    """Global poses (..., J, n, n) from each one's pose in its parent's frame, on any group.

    ``parents`` is (J,), in any order, with -1 for a root.
    """
    check_float_tensor("compose_tree", "local", local)
    indices = [x.item() if hasattr(x, "item") else x for x in _listed(parents)]
    if (
        local.dim() < 3
        or tuple(local.shape[-2:]) not in _PRODUCTS
        or local.shape[-3] != len(indices)
    ):
        raise ValueError(
            f"compose_tree: local must have shape (..., {len(indices)}, n, n), a pose for each of "
            f"the parents, got {tuple(local.shape)}"
        )
    for node, parent in enumerate(indices):
        if not isinstance(parent, int) or not -1 <= parent < len(indices):
            raise ValueError(
                f"compose_tree: parents[{node}] must be a joint's index, or -1 for a root, "
                f"got {parent}"
            )
    if not indices:
        return local
    if not all(parent < node for node, parent in enumerate(indices)):
        order = depth_first(indices)
        if len(order) < len(indices):
            node = min(set(range(len(indices))) - set(order))
            raise ValueError(f"compose_tree: the parents of {node} go round in a cycle")
        places = {-1: -1} | {node: place for place, node in enumerate(order)}
        ordered = compose_tree(local[..., order, :, :], [places[indices[node]] for node in order])
        return ordered[..., [places[node] for node in range(len(order))], :, :]

    group, wide = _PRODUCTS[tuple(local.shape[-2:])], widened(local)

    def composed(piece: Piece, anchors: Tensor) -> Tensor:
        own = wide[..., piece.start : piece.start + len(piece.parents), :, :]
        shapes = {"shape": tuple(own.shape[-3:]), "anchored": tuple(anchors.shape[-3:])}
        return _composed(own, anchors, parents=piece.parents, group=group, **shapes)

    return piece_by_piece(pieces_of(indices), composed, wide).to(local.dtype)


def _listed(parents: Any) -> Any:
    return parents.tolist() if hasattr(parents, "tolist") else parents


@fuse("shape", "anchored")
def _composed(
    local: Tensor, anchors: Tensor, *, parents: Sequence[int], group: Any, shape: Any, anchored: Any
) -> Tensor:
    poses, identity = [*anchors], group.identity(dtype=local.dtype)
    for parent, pose in zip(parents, local, strict=True):
        poses.append(group.compose(identity if parent < 0 else poses[parent], pose))
    return torch.stack(poses[len(anchors) :])


def depth_first(parents: Sequence[int]) -> list[int]:
    """Parents before their children. What hangs from a cycle is left out."""
    children: list[list[int]] = [[] for _ in range(len(parents) + 1)]
    for node, parent in enumerate(parents):
        children[parent].append(node)
    order, waiting = [], children[-1][::-1]
    while waiting:
        order.append(waiting.pop())
        waiting += children[order[-1]][::-1]
    return order


def pieces_of(parents: Sequence[int]) -> list[Piece]:
    """Of a tree whose parents come before their children."""
    pieces = []
    for start in range(0, len(parents), _NODES_IN_A_PIECE):
        own = parents[start : start + _NODES_IN_A_PIECE]
        anchors = sorted({parent for parent in own if 0 <= parent < start})
        first = max(1, len(anchors))  # an argument cannot be empty
        places = {-1: -1} | {anchor: place for place, anchor in enumerate(anchors)}
        counted = tuple(places.get(parent, parent - start + first) for parent in own)
        pieces.append(Piece(start, tuple(anchors), counted))
    return pieces


def piece_by_piece(
    pieces: Sequence[Piece], compute: Callable[[Piece, Tensor], Tensor], like: Tensor
) -> Tensor:
    """``compute`` takes a piece and the poses of its anchors, and gives the piece's own."""
    done: list[Tensor] = []
    for piece in pieces:
        places = [divmod(anchor, _NODES_IN_A_PIECE) for anchor in piece.anchors]
        anchors = [done[which][..., within, :, :] for which, within in places]
        done.append(
            compute(piece, torch.stack(anchors, -3) if anchors else like.new_empty(1, 1, 1))
        )
    return done[0] if len(done) == 1 else torch.cat(done, -3)
