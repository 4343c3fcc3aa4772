"""Layers that take a network's twist output."""

import torch
from torch import Tensor

from ..autograd.fuse import fuse
from ..groups import SE3, LieGroup
from ..groups.base import Side, checked_side
from .module import GroupModule, checked_factor, tangent_sizes, undo_autocast


def scaled(
    twist: Tensor, translation_scale: Tensor, rotation_scale: Tensor, group: type[LieGroup]
) -> Tensor:
    rho, phi, sigma = twist.split(tangent_sizes(group))
    return torch.cat([translation_scale * rho, rotation_scale * phi, sigma])


@fuse("group.dof", (), ())
def twist_to_pose(
    twist: Tensor, translation_scale: Tensor, rotation_scale: Tensor, *, group: type[LieGroup]
) -> Tensor:
    return group.exp(scaled(twist, translation_scale, rotation_scale, group))


@fuse("group", "group.dof", (), ())
def pose_update(
    pose: Tensor,
    twist: Tensor,
    translation_scale: Tensor,
    rotation_scale: Tensor,
    *,
    group: type[LieGroup],
    side: Side,
) -> Tensor:
    return group.plus(pose, scaled(twist, translation_scale, rotation_scale, group), side)


class _ScaledTwist(GroupModule):
    _settings: tuple[str, ...] = ("translation_scale", "rotation_scale")

    def __init__(
        self,
        translation_scale: float = 1.0,
        rotation_scale: float = 1.0,
        *,
        group: type[LieGroup] = SE3,
    ) -> None:
        super().__init__(group)
        self.translation_scale = checked_factor("translation_scale", translation_scale)
        self.rotation_scale = checked_factor("rotation_scale", rotation_scale)

    @property
    def _scales(self) -> tuple[float, float]:
        return self.translation_scale, self.rotation_scale


class TwistToPose(_ScaledTwist):
    """``exp`` of a twist, its two parts first scaled from a network's units to metres and radians.

    Under autocast the pose is float32.
    """

    def forward(self, twist: Tensor) -> Tensor:
        """(..., dof) to (..., n, n)."""
        if self._scales == (1, 1):
            return self.group.exp(undo_autocast(twist))
        return twist_to_pose(undo_autocast(twist), *self._scales, group=self.group)


class PoseUpdate(_ScaledTwist):
    """Refines a pose by a twist, scaled as in ``TwistToPose``.

    For ``camera_T_object``, a twist on the right is in the object's frame and one on the left in
    the camera's.
    """

    _settings = ("side", *_ScaledTwist._settings)

    def __init__(
        self,
        side: Side = "right",
        *,
        translation_scale: float = 1.0,
        rotation_scale: float = 1.0,
        group: type[LieGroup] = SE3,
    ) -> None:
        super().__init__(translation_scale, rotation_scale, group=group)
        self.side = checked_side(side)

    def forward(self, pose: Tensor, twist: Tensor) -> Tensor:
        """Poses (..., n, n) and twists (..., dof) to poses (..., n, n)."""
        twist = undo_autocast(twist)
        return pose_update(pose, twist, *self._scales, group=self.group, side=self.side)
