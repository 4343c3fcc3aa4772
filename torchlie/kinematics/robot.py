"""A robot as a layer. Its geometry is built into the kernel, where the many zeros fold away."""

from __future__ import annotations

import json
import os
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .._utils.checks import Argument, widened
from ..backends.selection import use_backend
from ..fusion import fuse
from ..groups import SE3, SO3
from .skeleton import Piece, piece_by_piece, pieces_of
from .urdf import DOF, Link, Robot, origin_rotations, read_urdf


class KinematicTree(nn.Module):
    """Joint positions (..., joints) to ``root_T_link`` (..., links, 4, 4). Make it ``from_urdf``.

    Attributes:
        joint_names: A name for each entry of the positions. Fixed and mimic joints have none. A
            floating, planar or spherical joint has several: ``"hip[0]"``, ``"hip[1]"``, and so on.
        link_names: The links, depth first, with siblings in the order of their ``<link>`` elements.
        limits: The lower and upper limit of each entry, (joints, 2). They are not enforced.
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
    def from_urdf(
        cls,
        path: str | os.PathLike[str],
        *,
        joint_names: Iterable[str] | None = None,
        max_bytes: int = 2**24,
    ) -> KinematicTree:
        """Read a robot's links and joints from a URDF file.

        A revolute or continuous joint's position is in radians, and a prismatic one's in metres.
        The others take exponential coordinates in the joint's frame: an SE3 twist (6) if floating,
        an SE2 twist (3) in the plane normal to the axis if planar, and a rotation vector (3) if
        spherical.

        Args:
            path: The file, which may be gzipped.
            joint_names: The order of the positions, naming once each joint that is neither fixed
                nor a mimic. By default the joints are in the order of their child links.
            max_bytes: The largest content to read, packed or unpacked.

        Returns:
            The robot, as a layer without parameters.

        Raises:
            ValueError: The file is faulty, or ``joint_names`` does not match its joints.
            TypeError: ``joint_names`` is a string or a set, and so is no order of names.
        """
        if isinstance(joint_names, (str, set, frozenset)):
            raise TypeError(f"joint_names must be a list of names, got {joint_names!r}")
        return cls(read_urdf(path, max_bytes, None if joint_names is None else [*joint_names]))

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
        if (dof := DOF[link.kind]) > 1:
            pose = SE3.compose(pose, _exp(link, q[link.coordinate : link.coordinate + dof]))
        elif dof:
            position = q[link.coordinate] * link.multiplier + link.offset
            pose = SE3.compose(pose, _motion(link, position))
        poses.append(pose)
    return torch.stack(poses[len(anchors) :])


def _origins(links: list[Link]) -> list[list[list[float]]]:
    rotations = origin_rotations(links)
    translations = rotations.new_tensor([link.xyz for link in links])
    with use_backend("torch"):  # This is not worth a kernel.
        return SE3.from_rotation_translation(rotations, translations).tolist()


def _exp(link: Link, coordinates: Tensor) -> Tensor:
    """Return the motion of a joint that has several degrees of freedom."""
    if link.kind == "spherical":
        return SE3.from_rotation_translation(SO3.exp(coordinates), coordinates.new_zeros(3))
    if link.kind == "planar":
        x, y, normal = coordinates.new_tensor(_plane_basis(link.axis))
        along_x, along_y, angle = coordinates
        coordinates = torch.cat([along_x * x + along_y * y, angle * normal])
    return SE3.exp(coordinates)


def _plane_basis(normal: Sequence[float]) -> list[list[float]]:
    """Complete a unit normal to a right-handed frame: z gives x, y; x gives y, z; y gives z, x."""
    following = (np.abs(normal).argmax() + 1) % 3
    y = np.cross(normal, np.eye(3)[following])
    y /= np.linalg.norm(y)
    return [np.cross(y, normal).tolist(), y.tolist(), [*normal]]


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
