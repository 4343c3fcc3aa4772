"""A head and its loss in one kernel, so that the poses never pass through memory."""

from typing import Any

from torch import Tensor, nn

from .._utils.checks import widened
from ..fusion import fuse
from ..groups import LieGroup
from .heads import PoseHead, decoded_pose
from .losses import ChordalLoss, GeodesicLoss, weighted_pose_loss
from .module import exact_linear
from .twists import TwistToPose


@fuse("size", "group", (), (), (), ())
def head_with_loss(
    outputs: Tensor,
    target: Tensor,
    *factors: Tensor,
    size: int,
    group: type[LieGroup],
    representation: str,
    kind: str,
    parts: tuple[bool, ...],
) -> Tensor:
    """Compute the loss of one pose. `factors` are the head's two scales and the two weights."""
    scales, weights = factors[:2], factors[2:]
    pose = decoded_pose(outputs, *scales, size=size, group=group, representation=representation)
    return weighted_pose_loss(pose, target, *weights, group=group, kind=kind, parts=parts)


def _is_plain(module: Any, kinds: tuple[type, ...], group: Any) -> bool:
    """Tell whether calling a module runs only the `forward` of one of `kinds`, for this group."""
    return (
        type(module) in kinds
        and module.group is group
        and "forward" not in module.__dict__
        and not (module._forward_hooks or module._forward_pre_hooks)
        and not (module._backward_hooks or module._backward_pre_hooks)
    )


class HeadWithLoss(nn.Module):
    """The loss of a head's poses, `loss(head(features), target)`, computed faster.

    A `TwistToPose` or `PoseHead` with a `GeodesicLoss` or `ChordalLoss` of the same group runs as
    one kernel after the linear layer. That kernel also gives the gradient. Any other pair,
    including subclasses and modules that have hooks, is called one after the other.

    Args:
        head: The layer that makes poses. It stays available as `head`, for predictions.
        loss: The loss between those poses and the targets. It stays available as `loss`.

    Raises:
        TypeError: If either is not a module.

    Example:
        >>> import torch
        >>> from torchlie import SE3
        >>> from torchlie.nn import GeodesicLoss, HeadWithLoss, TwistToPose
        >>> layer = HeadWithLoss(TwistToPose(), GeodesicLoss())
        >>> layer(torch.tensor([3.0, 4, 0, 0, 0, 0]), SE3.identity())
        tensor(5.)
    """

    def __init__(self, head: nn.Module, loss: nn.Module) -> None:
        super().__init__()
        for name, module in (("head", head), ("loss", loss)):
            if not isinstance(module, nn.Module):
                raise TypeError(f"HeadWithLoss: {name} must be a module, got {module!r}")
        self.head, self.loss = head, loss

    def forward(self, features: Tensor, target: Tensor) -> Tensor:
        """Compute the loss between the head's poses and the true ones.

        Args:
            features: What the head takes: features `(..., in_features)`, or twists `(..., dof)`.
            target: True poses, `(..., n, n)`. The two batch shapes broadcast.

        Returns:
            A scalar, or with the loss's `reduction="none"` a tensor of the batch shape.
        """
        head: Any = self.head
        loss: Any = self.loss
        group: Any = getattr(head, "group", None)
        has_linear = _is_plain(head, (PoseHead,), group)
        to_pose = head.to_pose if has_linear else head
        if not (
            _is_plain(to_pose, (TwistToPose,), group)
            and _is_plain(loss, (GeodesicLoss, ChordalLoss), group)
        ):
            return loss(head(features), target)
        if has_linear:
            linear, representation = head.linear, head.representation
            outputs, size = exact_linear("PoseHead", linear, features), linear.out_features
        else:
            outputs, size, representation = features, group.dof, "twist"
        result = head_with_loss.reduced(
            widened(outputs),
            target,
            *to_pose._scales,
            *loss._weights,
            size=size,
            group=group,
            representation=representation,
            kind=loss._kind,
            parts=loss._parts,
            reduction=loss.reduction,
        )
        loss._warn_if_all_pairs(outputs, target, element_axes=1)
        return loss._in_input_dtype(result, outputs, target)
