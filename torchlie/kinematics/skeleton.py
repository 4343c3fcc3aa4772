"""Forward kinematics of a tree of poses.

The tree is split into pieces of consecutive nodes with a kernel each, so that the time to compile
is linear in its size.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._utils.checks import check_float_tensor, widened
from ..fusion import fuse
from ..groups import SE3, SO2, SO3

_PIECE_SIZE = 16
_GROUP_BY_SHAPE: dict[tuple[int, ...], Any] = {(2, 2): SO2, (3, 3): SO3, (4, 4): SE3, (3, 4): SE3}


class Piece(NamedTuple):
    """The consecutive nodes of a tree that one kernel computes.

    Attributes:
        start: The index of its first node.
        anchors: The nodes of earlier pieces that are parents of its nodes.
        parents: Each node's parent, as an index into the anchors followed by the piece's own
            nodes, or -1 for a root.
    """

    start: int
    anchors: tuple[int, ...]
    parents: tuple[int, ...]


def compose_tree(local: Tensor, parents: Sequence[int] | Tensor) -> Tensor:
    """Compose local poses down a tree: ``global[j] = global[parents[j]] @ local[j]``.

    Args:
        local: Each node's pose in its parent's frame, ``(..., J, n, n)``, in any group.
        parents: The index of each node's parent, ``(J,)``, or -1 for a root. A parent may come
            after its child.

    Returns:
        Each node's pose in the frame that the roots are given in, ``(..., J, n, n)``.

    Raises:
        TypeError: ``local`` is not a floating-point tensor.
        ValueError: The shapes do not match, an index is out of range, or there is a cycle.

    Example:
        >>> import torch
        >>> from torchlie.kinematics import compose_tree
        >>> bones = torch.eye(4).repeat(3, 1, 1)
        >>> bones[:, 0, 3] = 1.0
        >>> compose_tree(bones, parents=[-1, 0, 1])[:, 0, 3]
        tensor([1., 2., 3.])
    """
    indices = _checked_parents(local, parents)
    if not indices:
        return local
    if not all(parent < node for node, parent in enumerate(indices)):
        order = depth_first(indices)
        if len(order) < len(indices):
            node = min(set(range(len(indices))) - set(order))
            raise ValueError(f"compose_tree: the parents of {node} form a cycle")
        places = {-1: -1} | {node: place for place, node in enumerate(order)}
        ordered = compose_tree(local[..., order, :, :], [places[indices[node]] for node in order])
        return ordered[..., [places[node] for node in range(len(order))], :, :]

    group, wide = _GROUP_BY_SHAPE[tuple(local.shape[-2:])], widened(local)

    def composed(piece: Piece, anchors: Tensor) -> Tensor:
        own = wide[..., piece.start : piece.start + len(piece.parents), :, :]
        shapes = {"shape": tuple(own.shape[-3:]), "anchor_shape": tuple(anchors.shape[-3:])}
        return _compose_piece(own, anchors, parents=piece.parents, group=group, **shapes)

    return evaluate_pieces(split_tree(indices), composed, wide).to(local.dtype)


def _checked_parents(local: Tensor, parents: Any) -> list[int]:
    """Check both arguments, and return the parents as Python integers."""
    check_float_tensor("compose_tree", "local", local)
    listed = parents.tolist() if hasattr(parents, "tolist") else parents
    indices = [x.item() if hasattr(x, "item") else x for x in listed]
    if tuple(local.shape[-2:]) not in _GROUP_BY_SHAPE or local.shape[-3:-2] != (len(indices),):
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
    return indices


@fuse("shape", "anchor_shape")
def _compose_piece(
    local: Tensor, anchors: Tensor, *, parents: Any, group: Any, shape: Any, anchor_shape: Any
) -> Tensor:
    poses, identity = [*anchors], group.identity(dtype=local.dtype)
    for parent, pose in zip(parents, local, strict=True):
        poses.append(group.compose(identity if parent < 0 else poses[parent], pose))
    return torch.stack(poses[len(anchors) :])


def depth_first(parents: Sequence[int]) -> list[int]:
    """List the nodes in depth-first pre-order, leaving out those that no root reaches."""
    children: list[list[int]] = [[] for _ in range(len(parents) + 1)]
    for node, parent in enumerate(parents):
        children[parent].append(node)
    order, stack = [], children[-1][::-1]
    while stack:
        order.append(stack.pop())
        stack += children[order[-1]][::-1]
    return order


def split_tree(parents: Sequence[int]) -> list[Piece]:
    """Split a tree, whose parents must come before their children, into pieces."""
    pieces = []
    for start in range(0, len(parents), _PIECE_SIZE):
        own = parents[start : start + _PIECE_SIZE]
        anchors = sorted({parent for parent in own if 0 <= parent < start})
        first = max(1, len(anchors))  # With no anchors, a placeholder takes the first index.
        places = {-1: -1} | {anchor: place for place, anchor in enumerate(anchors)}
        local_parents = tuple(places.get(parent, parent - start + first) for parent in own)
        pieces.append(Piece(start, tuple(anchors), local_parents))
    return pieces


def evaluate_pieces(
    pieces: Sequence[Piece], compute: Callable[[Piece, Tensor], Tensor], like: Tensor
) -> Tensor:
    """Return all nodes' poses, given ``compute(piece, anchor_poses)`` for those of one piece."""
    done: list[Tensor] = []
    for piece in pieces:
        places = [divmod(anchor, _PIECE_SIZE) for anchor in piece.anchors]
        anchors = [done[which][..., within, :, :] for which, within in places]
        stacked = torch.stack(anchors, -3) if anchors else like.new_empty(1, 1, 1)
        done.append(compute(piece, stacked))
    return done[0] if len(done) == 1 else torch.cat(done, -3)
