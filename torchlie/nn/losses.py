"""Losses between predicted and true poses. All have finite gradients everywhere."""

from typing import Any, Literal

import torch
from torch import Tensor

from .._utils.checks import (
    Argument,
    are_known_to_be_equal,
    check_element,
    check_float_tensor,
    checkable,
    pairs_all_with_all,
    promoted_dtype,
    warn,
    widened,
    widest_dtype,
)
from ..fusion import fuse
from ..groups import SE3, SO2, SO3, LieGroup
from .module import GroupModule, are_ones, checked_factor, tangent_sizes, undo_autocast
from .precision import KeepsPrecision

Reduction = Literal["mean", "sum", "none"]
Group = type[LieGroup]

# ADD-S searches for this many points at a time, so its memory is linear in their number.
_SEARCH_CHUNK_SIZE = 32


def _geodesic_errors(prediction: Tensor, target: Tensor, group: Group) -> tuple[Tensor, Tensor]:
    angle = group.minus(prediction, target)[tangent_sizes(group).translation :].norm()
    return angle, (prediction[: group.dim] - target[: group.dim])[:, group.dim :].norm()


def _chordal_errors(prediction: Tensor, target: Tensor, group: Group) -> tuple[Tensor, Tensor]:
    squares = (prediction[: group.dim] - target[: group.dim]).square()
    return squares[:, : group.dim].sum(), squares[:, group.dim :].sum()


_ERRORS = {"geodesic": _geodesic_errors, "chordal": _chordal_errors}


@fuse("group", "group")
def pose_loss(prediction: Tensor, target: Tensor, *, group: Group, kind: str) -> Tensor:
    """Add the rotation and translation errors of one pair of poses."""
    return torch.add(*_ERRORS[kind](prediction, target, group))


@fuse("group", "group", (), ())
def weighted_pose_loss(
    prediction: Tensor,
    target: Tensor,
    *weights: Tensor,
    group: Group,
    kind: str,
    parts: tuple[bool, ...],
) -> Tensor:
    """Add the weighted errors that `parts` marks. The others are not computed, so may be NaN."""
    terms = zip(weights, _ERRORS[kind](prediction, target, group), parts, strict=True)
    return sum((w * error for w, error, is_wanted in terms if is_wanted), torch.zeros(()))


@fuse("group", "group", "group.dim", "group.dim")
def point_matching_loss(
    prediction: Tensor, target: Tensor, point: Tensor, match: Tensor, *, group: Group
) -> Tensor:
    """Measure the distance from a point under the prediction to its match under the target."""
    return (group.act(prediction, point) - group.act(target, match)).norm()


class PoseLoss(GroupModule):
    """The base of the losses, which holds the reduction and checks the batch shapes."""

    _settings: tuple[str, ...] = ("reduction",)
    _makes_poses = False

    def __init__(self, reduction: Reduction = "mean", *, group: Group = SE3) -> None:
        super().__init__(group)
        if reduction not in ("mean", "sum", "none"):
            raise ValueError(f"reduction must be 'mean', 'sum' or 'none', got {reduction!r}")
        self.reduction = reduction

    def _warn_if_all_pairs(self, prediction: Tensor, target: Tensor, element_axes: int = 2) -> None:
        first, second = prediction.shape[:-element_axes], target.shape[:-2]
        if are_known_to_be_equal(first, second):
            return
        is_a_table = self.reduction == "none" and len(first) == len(second)
        if not is_a_table and pairs_all_with_all(first, second):
            warn(
                f"{type(self).__name__}: batch shapes such as (B, 1) and (B,) broadcast, so every "
                "prediction is compared with every target. Remove the stray axis, or if this is "
                "meant, expand either argument to the full batch shape."
            )

    def _in_input_dtype(self, loss: Tensor, prediction: Tensor, target: Tensor) -> Tensor:
        """Round a loss, which was computed in float32 at least, to the dtype of the arguments."""
        if loss.dtype == prediction.dtype == target.dtype:
            return loss
        return loss.to(promoted_dtype([undo_autocast(prediction), target]))


class _WeightedLoss(PoseLoss):
    _settings = ("rotation_weight", "translation_weight", "reduction")
    _kind: str

    def __init__(
        self,
        rotation_weight: float = 1.0,
        translation_weight: float = 1.0,
        reduction: Reduction = "mean",
        *,
        group: Group = SE3,
    ) -> None:
        super().__init__(reduction, group=group)
        self.rotation_weight = checked_factor("rotation_weight", rotation_weight)
        self.translation_weight = checked_factor("translation_weight", translation_weight)

    @property
    def _weights(self) -> tuple[float, float]:
        return self.rotation_weight, self.translation_weight

    @property
    def _parts(self) -> tuple[bool, ...]:
        """Which of the two errors have a weight. A user may have replaced one by a tensor."""
        return tuple([isinstance(weight, Tensor) or bool(weight != 0) for weight in self._weights])

    def forward(self, prediction: Tensor, target: Tensor) -> Tensor:
        """Compute the loss between predicted and true poses.

        Args:
            prediction: Predicted poses, `(..., n, n)`.
            target: True poses, `(..., n, n)`. The two batch shapes broadcast.

        Returns:
            A scalar, or with `reduction="none"` a tensor of the batch shape.
        """
        weights, poses = self._weights, (widened(prediction), target)
        settings: dict[str, Any] = {"group": self.group, "kind": self._kind}
        settings["reduction"] = self.reduction
        if are_ones(*weights):
            loss = pose_loss.reduced(*poses, **settings)
        else:
            loss = weighted_pose_loss.reduced(*poses, *weights, parts=self._parts, **settings)
        self._warn_if_all_pairs(prediction, target)
        return self._in_input_dtype(loss, prediction, target)


class GeodesicLoss(_WeightedLoss):
    """The loss `rotation_weight · angle + translation_weight · |t - t*|`.

    The angle is that of the rotation from one pose to the other. In Sim3, the log of the ratio of
    the scales joins the rotation vector under one norm.

    Args:
        rotation_weight: The weight of the angle, which is in radians.
        translation_weight: The weight of the distance. With zero, translations may be NaN.
        reduction: "mean" or "sum" over the batch, or "none" for one loss for each pair.
        group: The group of the poses, such as `SE3` or `SO3`.

    Raises:
        ValueError: If a weight is negative or not finite, or the reduction is unknown.

    Example:
        >>> import torch
        >>> from torchlie import SE3
        >>> from torchlie.nn import GeodesicLoss
        >>> shifted = SE3.exp(torch.tensor([3.0, 4, 0, 0, 0, 0]))
        >>> GeodesicLoss(translation_weight=2.0)(shifted, SE3.identity())
        tensor(10.)
    """

    _kind = "geodesic"


class ChordalLoss(_WeightedLoss):
    """The loss `rotation_weight · |R - R*|² + translation_weight · |t - t*|²`.

    Args:
        rotation_weight: The weight of the squared Frobenius norm of the rotations' difference.
        translation_weight: The weight of the squared distance. With zero, translations may be NaN.
        reduction: "mean" or "sum" over the batch, or "none" for one loss for each pair.
        group: The group of the poses, such as `SE3` or `SO3`.

    Raises:
        ValueError: If a weight is negative or not finite, or the reduction is unknown.
    """

    _kind = "chordal"


class PointMatchingLoss(KeepsPrecision, PoseLoss):
    """The mean distance between an object's points under the predicted and the true pose.

    This is the ADD metric of Hinterstoisser et al. (2012), or ADD-S for a symmetric object.

    Args:
        points: Points in the object's frame, `(N, dim)`, in the unit of the translations.
        symmetries: Motions `(S, n, n)` or rotations `(S, dim, dim)` that leave the object looking
            the same. The loss is then the least over `target · symmetry`, the identity included.
            "nearest" gives ADD-S, which matches each point under the target with the nearest of
            those under the prediction.
        reduction: "mean" or "sum" over the batch, or "none" for one loss for each pair.
        group: The group of the poses, such as `SE3` or `SO3`.

    Raises:
        ValueError: If the points are not finite and `(N, dim)`, or a symmetry is not in the group.

    Example:
        >>> import torch
        >>> from torchlie import SE3
        >>> from torchlie.nn import PointMatchingLoss
        >>> shifted = SE3.exp(torch.tensor([3.0, 4, 0, 0, 0, 0]))
        >>> PointMatchingLoss(torch.eye(3))(shifted, SE3.identity())
        tensor(5.)
    """

    _settings = ("nearest", "reduction")
    _precise = ("variants",)
    variants: Tensor  # This holds the points under each symmetry, (1 + S, N, dim).
    nearest = False  # This default also serves losses that were pickled without it.

    def __init__(
        self,
        points: Tensor,
        symmetries: Tensor | Literal["nearest"] | None = None,
        reduction: Reduction = "mean",
        *,
        group: Group = SE3,
    ) -> None:
        super().__init__(reduction, group=group)
        where, dim = "PointMatchingLoss", group.dim
        Argument("points", ((dim,),)).check(where, points)
        has_values = not (points.is_meta or torch.compiler.is_compiling())
        if points.dim() != 2 or len(points) == 0 or (has_values and not points.isfinite().all()):
            got = tuple(points.shape)
            raise ValueError(f"{where}: points must be finite and (N, {dim}), got {got}")
        variants = [points[None]]
        if isinstance(symmetries, str):
            if symmetries != "nearest":
                raise ValueError(
                    f"{where}: symmetries must be a tensor or 'nearest', got {symmetries!r}"
                )
            self.nearest = True
        elif symmetries is not None:
            check_float_tensor(where, "symmetries", symmetries)
            shape = symmetries.shape[-2:]
            acting = (SO3 if dim == 3 else SO2) if shape == (dim, dim) else group
            acting.validate(symmetries, name="symmetries")
            variants.append(acting.act(symmetries.reshape(-1, 1, *shape), points).to(points.dtype))
        self.register_buffer("variants", torch.cat(variants).detach())

    def forward(self, prediction: Tensor, target: Tensor) -> Tensor:
        """Compute the loss between predicted and true poses, such as `camera_T_object`.

        Args:
            prediction: Predicted poses, `(..., n, n)`.
            target: True poses, `(..., n, n)`. The two batch shapes broadcast.

        Returns:
            A scalar, or with `reduction="none"` a tensor of the batch shape.
        """
        group, points = self.group, self.variants[:1]
        check_element("PointMatchingLoss", "prediction", group, prediction)
        check_element("PointMatchingLoss", "target", group, target)
        poses = [widened(pose)[..., None, None, :, :] for pose in (prediction, target)]
        if self.nearest:
            queries = group.act(group.between(*[pose.detach() for pose in poses]), points)
            points = points[0][_nearest_indices(points[0], queries)]
        sums = point_matching_loss.summed(*poses, points, self.variants, group=group)
        losses = sums.amin(-1) / checkable(points.shape)[-2]
        if self.reduction != "none":
            losses = losses.mean() if self.reduction == "mean" else losses.sum()
        self._warn_if_all_pairs(prediction, target)
        return self._in_input_dtype(losses, prediction, target)


def _nearest_indices(points: Tensor, queries: Tensor) -> Tensor:
    """Find, for queries `(..., M, dim)`, the indices `(..., M)` of the nearest `points`."""
    # float64 keeps the digits that expanding the square cancels, and escapes autocast and TF32.
    dtype = widest_dtype(points)
    centre = points.to(dtype).mean(0)
    points, queries = points - centre, queries - centre
    coefficients = torch.cat([-2 * points, points.square().sum(-1, keepdim=True)], -1).T
    queries = torch.nn.functional.pad(queries, (0, 1), value=1.0)
    indices = torch.empty_like(queries[..., 0], dtype=torch.int64)
    for start in range(0, checkable(points.shape)[0], _SEARCH_CHUNK_SIZE):
        chunk = slice(start, start + _SEARCH_CHUNK_SIZE)
        indices[..., chunk] = (queries[..., chunk, :] @ coefficients).argmin(-1)
    return indices
