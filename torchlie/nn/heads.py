"""From features to a pose."""

from collections.abc import Callable
from typing import Literal

import torch
from torch import Tensor

from ..autograd.fuse import fuse
from ..groups import SE3, SO3, LieGroup
from .module import GroupModule, exact_linear, small_linear, tangent_sizes
from .twists import TwistToPose

Representation = Literal["twist", "quaternion", "6d", "9d"]


# For each representation, its size and the rotation that an offset from the identity stands for.
_DECODERS: dict[str, tuple[int, Callable[[Tensor], Tensor]]] = {
    "quaternion": (4, lambda x: SO3.from_quaternion(x + torch.eye(4)[0], order="wxyz")),
    "6d": (6, lambda x: SO3.from_6d(x + torch.eye(3).flatten()[:6])),
    "9d": (9, lambda x: SO3.project(x.view(3, 3) + torch.eye(3))),
}


@fuse("size", (), ())
def _decoded(
    outputs: Tensor,
    translation_scale: Tensor,
    rotation_scale: Tensor,
    *,
    size: int,
    group: type[LieGroup],
    representation: str,
) -> Tensor:
    (count, decode), (translates, _, scales) = _DECODERS[representation], tangent_sizes(group)
    translation, offset, log_scale = outputs.split([translates, count, scales])
    linear = decode(rotation_scale * offset)
    if scales:
        linear = log_scale.exp() * linear
    if not translates:
        return linear
    return SE3.from_rotation_translation(linear, translation_scale * translation)


class PoseHead(GroupModule):
    """A linear layer from features to a pose, which starts near the identity.

    ``representation`` is what the layer's outputs mean: a "twist" for ``exp``, or a translation
    beside a "quaternion", two columns ("6d") or a whole matrix ("9d"), these three in 3D only.
    The scales multiply those outputs. Under autocast the layer stays in its weights' precision.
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
        size = (
            group.dof if representation == "twist" else group.dof - 3 + _DECODERS[representation][0]
        )
        self.linear = small_linear(in_features, size)
        self.to_pose = TwistToPose(translation_scale, rotation_scale, group=group)

    def forward(self, features: Tensor) -> Tensor:
        """(..., in_features) to (..., n, n)."""
        outputs = exact_linear("PoseHead", self.linear, features)
        if self.representation == "twist":
            return self.to_pose(outputs)
        settings = {"group": self.group, "representation": self.representation}
        return _decoded(outputs, *self.to_pose._scales, size=self.linear.out_features, **settings)
