"""Layers that turn a network's twist output into a pose."""

import torch
from torch import Tensor

from ..fusion import fuse
from ..groups import SE3, LieGroup
from ..groups.base import Side, checked_side
from .module import GroupModule, are_ones, checked_factor, tangent_sizes, undo_autocast


def scaled(
    twist: Tensor, translation_scale: Tensor, rotation_scale: Tensor, group: type[LieGroup]
) -> Tensor:
    """Multiply the translation and rotation parts of one twist by their scales."""
    rho, phi, sigma = twist.split(list(tangent_sizes(group)))
    return torch.cat([translation_scale * rho, rotation_scale * phi, sigma])


@fuse("group.dof", (), ())
def twist_to_pose(
    twist: Tensor, translation_scale: Tensor, rotation_scale: Tensor, *, group: type[LieGroup]
) -> Tensor:
    """Compute the exponential of one scaled twist."""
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
    """Move one pose by a scaled twist."""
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
    """A layer that scales a network's output to lengths and radians, and applies `exp`.

    It has no parameters. Under autocast the pose is float32.

    Args:
        translation_scale: The length that an output of 1 stands for, such as the scene's size.
        rotation_scale: The angle, in radians, that an output of 1 stands for.
        group: The group of the poses, such as `SE3` or `SO3`.

    Raises:
        ValueError: If a scale is negative or not finite.

    Example:
        >>> import torch
        >>> from torchlie import SE3
        >>> from torchlie.nn import TwistToPose
        >>> SE3.translation(TwistToPose(10.0)(torch.tensor([1.0, 0, 0, 0, 0, 0]))).tolist()
        [10.0, 0.0, 0.0]
    """

    def forward(self, twist: Tensor) -> Tensor:
        """Turn twists into poses.

        Args:
            twist: Twists before scaling, `(..., dof)`, translation part first.

        Returns:
            Poses, `(..., n, n)`.
        """
        if are_ones(*self._scales):
            return self.group.exp(undo_autocast(twist))
        return twist_to_pose(undo_autocast(twist), *self._scales, group=self.group)


class PoseUpdate(_ScaledTwist):
    """A layer that refines a pose by a scaled twist: `plus(pose, twist, side)`.

    Args:
        side: For `camera_T_object`, "right" puts the twist in the object's frame, and "left" in
            the camera's.
        translation_scale: The length that an output of 1 stands for, such as the scene's size.
        rotation_scale: The angle, in radians, that an output of 1 stands for.
        group: The group of the poses, such as `SE3` or `SO3`.

    Raises:
        ValueError: If a scale is negative or not finite, or `side` is neither of the two.

    Example:
        >>> import torch
        >>> from torchlie import SE3
        >>> from torchlie.nn import PoseUpdate
        >>> PoseUpdate(rotation_scale=0.1)(SE3.random(8), torch.randn(8, 6)).shape
        torch.Size([8, 4, 4])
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
        """Apply one step of refinement.

        Args:
            pose: The current poses, `(..., n, n)`.
            twist: Twists before scaling, `(..., dof)`, translation part first.

        Returns:
            The refined poses, `(..., n, n)`.
        """
        twist = undo_autocast(twist)
        return pose_update(pose, twist, *self._scales, group=self.group, side=self.side)
