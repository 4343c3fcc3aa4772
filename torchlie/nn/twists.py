"""Layers that take a network's twist output."""

import torch
from torch import Tensor

from ..backends.checks import Argument
from ..groups import SE3, LieGroup
from ..groups.base import Side, checked_side
from .module import GroupModule, checked_factor, undo_autocast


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

    def _scaled(self, twist: Tensor) -> Tensor:
        Argument("twist", ((self.group.dof,),)).check(type(self).__name__, twist)
        twist = undo_autocast(twist)
        if self.translation_scale == self.rotation_scale == 1:
            return twist
        rho, phi, sigma = self._split_tangent(twist)
        return torch.cat([self.translation_scale * rho, self.rotation_scale * phi, sigma], dim=-1)


class TwistToPose(_ScaledTwist):
    """``exp`` of a twist, its two parts first scaled from a network's units to metres and radians.

    Under autocast the pose is float32.
    """

    def forward(self, twist: Tensor) -> Tensor:
        """(..., dof) to (..., n, n)."""
        return self.group.exp(self._scaled(twist))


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
        return self.group.plus(pose, self._scaled(twist), self.side)
