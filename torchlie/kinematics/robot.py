"""A robot as a layer. Its geometry is built into the kernel, where the many zeros fold away."""

from __future__ import annotations

import json
import os
from typing import Any

import torch
from torch import Tensor, nn

from .._checks import Argument, widened
from ..autograd.fuse import fuse
from ..backends.selection import use_backend
from ..groups import SE3, SO3
from .skeleton import Piece, piece_by_piece, pieces_of
from .urdf import Link, Robot, read_urdf


class KinematicTree(nn.Module):
    """Joint positions (..., joints) to ``root_T_link`` (..., links, 4, 4). Make it ``from_urdf``.

    ``joint_names`` and ``link_names`` give the orders, which are depth first. Fixed and mimic
    joints have no position of their own. ``limits`` is (joints, 2), and is not enforced.
    """

    limits: Tensor

    def __init__(self, robot: Robot) -> None:
        super().__init__()
        self.link_names, self.joint_names = [*robot.links], [*robot.limits]
        limits = torch.tensor([*robot.limits.values()], dtype=torch.get_default_dtype())
        self.register_buffer("limits", limits.view(-1, 2), persistent=False)
        self._links = [link._asdict() for link in robot.links.values()]
        self._prepare()

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds the robot as plain data, and nothing of how it is computed."""
        state = super().__getstate__()
        del state["_pieces"], state["_geometry"]
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._prepare()

    def _prepare(self) -> None:
        links = [Link(**link) for link in self._links]
        self._pieces = pieces_of([link.parent for link in links])
        origins = _origins(links)
        # As text, which is a key that is quick to look up, and the same for equal robots.
        self._geometry = {
            start: json.dumps([*zip(parents, origins[start:], links[start:], strict=False)])
            for start, _, parents in self._pieces
        }

    @classmethod
    def from_urdf(cls, path: str | os.PathLike[str], *, max_bytes: int = 2**24) -> KinematicTree:
        """With revolute, continuous, prismatic, fixed and mimic joints. Faults raise ValueError."""
        return cls(read_urdf(path, max_bytes))

    def forward(self, q: Tensor) -> Tensor:
        count = len(self.joint_names)
        Argument("q", ((count,),)).check("KinematicTree", q)
        wide = widened(q if count else q.new_zeros(*q.shape[:-1], 1))

        def moved(piece: Piece, anchors: Tensor) -> Tensor:
            links, anchored = self._geometry[piece.start], tuple(anchors.shape[-3:])
            return _moved(wide, anchors, links=links, count=count or 1, anchored=anchored)

        poses = piece_by_piece(self._pieces, moved, wide)
        return poses if wide is q else poses.to(q.dtype)

    def extra_repr(self) -> str:
        return f"{len(self.joint_names)} joints, {len(self.link_names)} links"


@fuse("count", "anchored")
def _moved(
    q: Tensor, anchors: Tensor, *, links: str, count: int, anchored: tuple[int, ...]
) -> Tensor:
    poses = [*anchors]
    for parent, origin, joint in json.loads(links):
        pose, link = torch.tensor(origin, dtype=torch.float64), Link._make(joint)
        pose = pose if parent < 0 else SE3.compose(poses[parent], pose)
        if link.kind != "fixed":
            position = q[link.coordinate] * link.multiplier + link.offset
            pose = SE3.compose(pose, _motion(link, position))
        poses.append(pose)
    return torch.stack(poses[len(anchors) :])


def _origins(links: list[Link]) -> list[list[list[float]]]:
    numbers = torch.tensor(
        [link.xyz + link.rpy for link in links], dtype=torch.float64, device="cpu"
    )
    with use_backend("torch"):  # not worth a kernel
        rotations = SO3.from_euler(numbers[:, 3:], "xyz")
        rotations = rotations.masked_fill(rotations.abs() < 1e-15, 0)  # the cosine of π / 2
        return SE3.from_rotation_translation(rotations, numbers[:, :3]).tolist()


def _motion(link: Link, position: Tensor) -> Tensor:
    motion, used = torch.eye(4, dtype=position.dtype), [k for k in range(3) if link.axis[k]]
    if link.kind == "prismatic":
        for k in used:
            motion[k, 3] = link.axis[k] * position
    elif len(used) == 1:  # as nearly all are
        i, j, angle = (used[0] + 1) % 3, (used[0] + 2) % 3, link.axis[used[0]] * position
        motion[i, i] = motion[j, j] = angle.cos()
        motion[j, i], motion[i, j] = angle.sin(), -angle.sin()
    else:
        motion[:3, :3] = SO3.exp(position * position.new_tensor(link.axis))
    return motion
