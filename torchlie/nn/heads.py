"""The last layer of a network that predicts a pose."""

from collections.abc import Callable
from typing import Literal

import torch
from torch import Tensor

from ..fusion import fuse
from ..groups import SE3, SO3, LieGroup
from .module import GroupModule, exact_linear, small_linear, tangent_sizes
from .twists import TwistToPose, twist_to_pose

Representation = Literal["twist", "quaternion", "6d", "9d"]

# Each representation has a size, and a function from its offset from the identity to a rotation.
_DECODERS: dict[str, tuple[int, Callable[[Tensor], Tensor]]] = {
    "quaternion": (4, lambda x: SO3.from_quaternion(x + torch.eye(4)[0], order="wxyz")),
    "6d": (6, lambda x: SO3.from_6d(x + torch.eye(3).flatten()[:6])),
    "9d": (9, lambda x: SO3.project(x.view(3, 3) + torch.eye(3))),
}


@fuse("size", (), ())
def decoded_pose(
    outputs: Tensor,
    translation_scale: Tensor,
    rotation_scale: Tensor,
    *,
    size: int,
    group: type[LieGroup],
    representation: str,
) -> Tensor:
    """Turn the linear layer's outputs (translation, rotation, log scale) into one pose."""
    if representation == "twist":
        return twist_to_pose(outputs, translation_scale, rotation_scale, group=group)
    (rotation_size, decode), sizes = _DECODERS[representation], tangent_sizes(group)
    translation, offset, log_scale = outputs.split([sizes.translation, rotation_size, sizes.scale])
    linear = decode(rotation_scale * offset)
    if sizes.scale:
        linear = log_scale.exp() * linear
    if not sizes.translation:
        return linear
    return SE3.from_rotation_translation(linear, translation_scale * translation)


class PoseHead(GroupModule):
    """A linear layer from features to a valid pose, which starts near the identity.

    Under autocast the layer stays in the precision of its weights.

    Args:
        in_features: The length of a feature vector.
        representation: What the outputs mean. A "twist" goes through `exp`, and suits small
            rotations. In 3D, a translation can instead stand beside a "quaternion", two columns
            ("6d", Zhou et al. 2019) or a whole matrix that is projected ("9d", Levinson et al.
            2020). The last two suit rotations of any size.
        translation_scale: The length that an output of 1 stands for, such as the scene's size.
        rotation_scale: The factor on the rotation's outputs. For a twist it is in radians.
        group: The group of the poses, such as `SE3` or `SO3`.

    Raises:
        ValueError: If a scale is negative, or the group lacks the representation.

    Example:
        >>> import torch
        >>> from torchlie.nn import PoseHead
        >>> PoseHead(16, "6d")(torch.randn(8, 16)).shape
        torch.Size([8, 4, 4])
    """

    _settings = ("representation",)

    def __init__(
        self,
        in_features: int,
        representation: Representation = "twist",
        *,
        translation_scale: float = 1.0,
        rotation_scale: float = 1.0,
        group: type[LieGroup] = SE3,
    ) -> None:
        super().__init__(group)
        allowed = ("twist", *_DECODERS) if group.dim == 3 else ("twist",)
        if representation not in allowed:
            raise ValueError(
                f"representation for {group.__name__} must be one of {', '.join(allowed)}, "
                f"got {representation!r}"
            )
        self.in_features = in_features
        self.representation = representation
        extra_outputs = 0 if representation == "twist" else _DECODERS[representation][0] - 3
        self.linear = small_linear(in_features, group.dof + extra_outputs)
        self.to_pose = TwistToPose(translation_scale, rotation_scale, group=group)

    def forward(self, features: Tensor) -> Tensor:
        """Predict poses.

        Args:
            features: The output of a network, `(..., in_features)`.

        Returns:
            Poses, `(..., n, n)`.
        """
        outputs = exact_linear("PoseHead", self.linear, features)
        if self.representation == "twist":
            return self.to_pose(outputs)
        settings = {"group": self.group, "representation": self.representation}
        return decoded_pose(
            outputs, *self.to_pose._scales, size=self.linear.out_features, **settings
        )
