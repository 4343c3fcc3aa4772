"""A robot's forward kinematics. Its geometry is compiled into the kernel, where zeros fold away."""

from __future__ import annotations

import json
import os
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .._utils.checks import Argument, widened
from ..fusion import fuse
from ..groups import SE3, SO3
from .skeleton import Piece, evaluate_pieces, split_tree
from .urdf import DOF, Link, Robot, origins, read_urdf


class KinematicTree(nn.Module):
    """A robot's forward kinematics, as a layer from joint positions to the poses of its links.

    Args:
        robot: The parsed description. Use ``KinematicTree.from_urdf``, which reads it from a file.

    Attributes:
        joint_names: A name for each entry of the positions. Fixed and mimic joints have none. A
            floating, planar or spherical joint has several: ``"hip[0]"``, ``"hip[1]"``, and so on.
        link_names: The links, depth first, with siblings in the order of their ``<link>`` elements.
        limits: The lower and upper limit of each entry, (joints, 2). They are not enforced.

    Example:
        >>> import pathlib, tempfile, torch
        >>> from torchlie.kinematics import KinematicTree
        >>> urdf = '''<robot name="rail"><link name="base"/><link name="cart"/>
        ...   <joint name="slide" type="prismatic"><parent link="base"/><child link="cart"/></joint>
        ... </robot>'''
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "rail.urdf")
        ...     _ = path.write_text(urdf)
        ...     robot = KinematicTree.from_urdf(path)
        >>> robot(torch.tensor([0.5]))[robot.link_names.index("cart"), :3, 3]
        tensor([0.5000, 0.0000, 0.0000])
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
        """Pickle the robot as plain data, without what ``_prepare`` derives from it."""
        state = super().__getstate__()
        del state["_pieces"], state["_geometry"]
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._prepare()

    def _prepare(self) -> None:
        links = [Link(**link) for link in self._links]
        self._pieces = split_tree([link.parent for link in links])
        poses = origins(links).tolist()
        # The geometry keys the kernel cache. JSON hashes quickly, and is equal for equal robots.
        self._geometry = {
            start: json.dumps([*zip(parents, poses[start:], links[start:], strict=False)])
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
        """Compute the pose of every link.

        Args:
            q: Joint positions in the order of ``joint_names``, ``(..., joints)``, in radians or
                metres.

        Returns:
            ``root_T_link`` in the order of ``link_names``, ``(..., links, 4, 4)``.

        Raises:
            TypeError: ``q`` is not a floating-point tensor.
            ValueError: ``q`` does not have one entry for each of ``joint_names``.
        """
        count = len(self.joint_names)
        Argument("q", ((count,),)).check("KinematicTree", q)
        wide = widened(q if count else q.new_zeros(*q.shape[:-1], 1))

        def compute(piece: Piece, anchors: Tensor) -> Tensor:
            links, shape = self._geometry[piece.start], tuple(anchors.shape[-3:])
            return _piece_poses(wide, anchors, links=links, count=count or 1, anchor_shape=shape)

        poses = evaluate_pieces(self._pieces, compute, wide)
        return poses if wide is q else poses.to(q.dtype)

    def extra_repr(self) -> str:
        """Return the numbers of joints and links, for printing."""
        return f"{len(self.joint_names)} joints, {len(self.link_names)} links"


@fuse("count", "anchor_shape")
def _piece_poses(
    q: Tensor, anchors: Tensor, *, links: str, count: int, anchor_shape: tuple[int, ...]
) -> Tensor:
    """Compose parent, origin and joint motion for each link of a piece, whose geometry is JSON."""
    poses = [*anchors]
    for parent, origin, joint in json.loads(links):
        pose, link = torch.tensor(origin, dtype=torch.float64), Link._make(joint)
        pose = pose if parent < 0 else SE3.compose(poses[parent], pose)
        if (dof := DOF[link.kind]) > 1:
            pose = SE3.compose(
                pose, _multi_dof_motion(link, q[link.coordinate : link.coordinate + dof])
            )
        elif dof:
            position = q[link.coordinate] * link.multiplier + link.offset
            pose = SE3.compose(pose, _single_dof_motion(link, position))
        poses.append(pose)
    return torch.stack(poses[len(anchors) :])


def _multi_dof_motion(link: Link, coordinates: Tensor) -> Tensor:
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


def _single_dof_motion(link: Link, position: Tensor) -> Tensor:
    """Return the motion of a prismatic, revolute or continuous joint."""
    motion, nonzero = torch.eye(4, dtype=position.dtype), [k for k in range(3) if link.axis[k]]
    if link.kind == "prismatic":
        for k in nonzero:
            motion[k, 3] = link.axis[k] * position
    elif len(nonzero) == 1:  # Nearly all joints turn about a coordinate axis.
        i, j, angle = (nonzero[0] + 1) % 3, (nonzero[0] + 2) % 3, link.axis[nonzero[0]] * position
        motion[i, i] = motion[j, j] = angle.cos()
        motion[j, i], motion[i, j] = angle.sin(), -angle.sin()
    else:
        motion[:3, :3] = SO3.exp(position * position.new_tensor(link.axis))
    return motion
