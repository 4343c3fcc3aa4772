"""From features to a pose."""

from collections.abc import Callable
from typing import Literal

import torch
from torch import Tensor

from ..groups import SE3, SO3, LieGroup
from .module import GroupModule, exact_linear, small_linear
from .twists import TwistToPose

Representation = Literal["twist", "quaternion", "6d", "9d"]


def _eye(like: Tensor, size: int) -> Tensor:
    return torch.eye(size, dtype=like.dtype, device=like.device)


# For each representation, its size and the rotation that an offset from the identity stands for.
_DECODERS: dict[str, tuple[int, Callable[[Tensor], Tensor]]] = {
    "quaternion": (4, lambda x: SO3.from_quaternion(x + _eye(x, 4)[0], order="wxyz")),
    "6d": (6, lambda x: SO3.from_6d(x + _eye(x, 3).flatten()[:6])),
    "9d": (9, lambda x: SO3.project(x.unflatten(-1, (3, 3)) + _eye(x, 3))),
}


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
        size, decode = _DECODERS[self.representation]
        translates, _, scales = self._tangent_sizes()
        translation, offset, log_scale = outputs.split([translates, size, scales], dim=-1)
        linear = decode(self.to_pose.rotation_scale * offset)
        if scales:
            linear = log_scale.exp().unsqueeze(-1) * linear
        if not translates:
            return linear
        return SE3.from_rotation_translation(linear, self.to_pose.translation_scale * translation)
