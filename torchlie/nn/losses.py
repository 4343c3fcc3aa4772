"""Distances between predicted and target poses. All have finite gradients everywhere."""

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
from ..autograd.fuse import fuse
from ..groups import SE3, SO2, SO3, LieGroup
from .module import GroupModule, checked_factor, tangent_sizes, undo_autocast
from .precision import KeepsPrecision

Reduction = Literal["mean", "sum", "none"]
Group = type[LieGroup]

# ADD-S searches for this many points at a time, so its memory is linear in their number.
_SEARCHED_AT_ONCE = 32


def _geodesic_errors(prediction: Tensor, target: Tensor, group: Group) -> tuple[Tensor, Tensor]:
    turn = group.minus(prediction, target)[tangent_sizes(group)[0] :]
    return turn.norm(), (prediction[: group.dim] - target[: group.dim])[:, group.dim :].norm()


def _chordal_errors(prediction: Tensor, target: Tensor, group: Group) -> tuple[Tensor, Tensor]:
    squares = (prediction[: group.dim] - target[: group.dim]).square()
    return squares[:, : group.dim].sum(), squares[:, group.dim :].sum()


_ERRORS = {"geodesic": _geodesic_errors, "chordal": _chordal_errors}


@fuse("group", "group")
def pose_loss(prediction: Tensor, target: Tensor, *, group: Group, kind: str) -> Tensor:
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
    """A part that is not wanted is left out of the kernel, so it may hold NaN."""
    terms = zip(weights, _ERRORS[kind](prediction, target, group), parts, strict=True)
    return sum((w * error for w, error, is_wanted in terms if is_wanted), torch.zeros(()))


@fuse("group", "group", "group.dim", "group.dim")
def point_matching_loss(
    prediction: Tensor, target: Tensor, moved: Tensor, wanted: Tensor, *, group: type[LieGroup]
) -> Tensor:
    return (group.act(prediction, moved) - group.act(target, wanted)).norm()


class PoseLoss(GroupModule):
    _settings: tuple[str, ...] = ("reduction",)
    _makes_poses = False

    def __init__(self, reduction: Reduction = "mean", *, group: type[LieGroup] = SE3) -> None:
        super().__init__(group)
        if reduction not in ("mean", "sum", "none"):
            raise ValueError(f"reduction must be 'mean', 'sum' or 'none', got {reduction!r}")
        self.reduction = reduction

    def _warn_of_a_stray_axis(self, prediction: Tensor, target: Tensor) -> None:
        if are_known_to_be_equal(prediction.shape, target.shape):
            return
        first, second = prediction.shape[:-2], target.shape[:-2]
        is_a_table = self.reduction == "none" and len(first) == len(second)
        if not is_a_table and pairs_all_with_all(first, second):
            warn(
                f"{type(self).__name__}: batch shapes such as (B, 1) and (B,) broadcast, so every "
                "prediction is compared with every target. Remove the stray axis, or if this is "
                "meant, expand either argument to the full batch shape."
            )

    def _finished(self, loss: Tensor, prediction: Tensor, target: Tensor) -> Tensor:
        """In the arguments' dtype, which is only now rounded to."""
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
        group: type[LieGroup] = SE3,
    ) -> None:
        super().__init__(reduction, group=group)
        self.rotation_weight = checked_factor("rotation_weight", rotation_weight)
        self.translation_weight = checked_factor("translation_weight", translation_weight)

    def forward(self, prediction: Tensor, target: Tensor) -> Tensor:
        """Poses (..., n, n) to a scalar, or with ``reduction="none"`` to the batch shape."""
        weights, poses = (
            (self.rotation_weight, self.translation_weight),
            (widened(prediction), target),
        )
        settings: dict[str, Any] = {
            "reduction": self.reduction,
            "group": self.group,
            "kind": self._kind,
        }
        if isinstance(weights[0], float) and isinstance(weights[1], float) and weights == (1, 1):
            loss = pose_loss.reduced(*poses, **settings)
        else:
            parts = tuple([isinstance(weight, Tensor) or bool(weight != 0) for weight in weights])
            loss = weighted_pose_loss.reduced(*poses, *weights, parts=parts, **settings)
        self._warn_of_a_stray_axis(prediction, target)
        return self._finished(loss, prediction, target)


class GeodesicLoss(_WeightedLoss):
    """``rotation_weight · angle + translation_weight · |t - t*|``, the angle in radians.

    In Sim3 the log of the ratio of scales joins the rotation vector under one norm.
    """

    _kind = "geodesic"


class ChordalLoss(_WeightedLoss):
    """``rotation_weight · |R - R*|² + translation_weight · |t - t*|²``, in the Frobenius norm."""

    _kind = "chordal"


class PointMatchingLoss(KeepsPrecision, PoseLoss):
    """ADD: the mean distance between an object's ``points`` (N, dim) under the two poses.

    ``symmetries`` are motions (S, n, n) or rotations (S, dim, dim) that leave the object looking
    the same. The loss is then the least over ``target · symmetry``, the identity included. With
    ``"nearest"`` it is ADD-S: each point under the target is matched with the nearest of those
    under the prediction.
    """

    _settings = ("nearest", "reduction")
    _precise = ("variants",)
    variants: Tensor  # the points under each symmetry, (1 + S, N, dim)
    nearest = False  # also in a loss that was pickled without it

    def __init__(
        self,
        points: Tensor,
        symmetries: Tensor | Literal["nearest"] | None = None,
        reduction: Reduction = "mean",
        *,
        group: type[LieGroup] = SE3,
    ) -> None:
        super().__init__(reduction, group=group)
        where, dim = "PointMatchingLoss", group.dim
        Argument("points", ((dim,),)).check(where, points)
        has_values = not (points.is_meta or torch.compiler.is_compiling())
        if points.dim() != 2 or len(points) == 0 or (has_values and not points.isfinite().all()):
            raise ValueError(
                f"{where}: points must be finite and (N, {dim}), got {tuple(points.shape)}"
            )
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
        """Poses (..., n, n) to a scalar, or with ``reduction="none"`` to the batch shape."""
        group, points = self.group, self.variants[:1]
        for name, pose in (("prediction", prediction), ("target", target)):
            check_element("PointMatchingLoss", name, group, pose)
        poses = [widened(pose)[..., None, None, :, :] for pose in (prediction, target)]
        if self.nearest:
            queries = group.act(group.between(*[pose.detach() for pose in poses]), points)
            points = points[0][_nearest_indices(points[0], queries)]
        sums = point_matching_loss.summed(*poses, points, self.variants, group=group)
        losses = sums.amin(-1) / checkable(points.shape)[-2]
        if self.reduction != "none":
            losses = losses.mean() if self.reduction == "mean" else losses.sum()
        self._warn_of_a_stray_axis(prediction, target)
        return self._finished(losses, prediction, target)


def _nearest_indices(points: Tensor, queries: Tensor) -> Tensor:
    """For queries (..., M, dim), the index (..., M) of the nearest of ``points`` (N, dim)."""
    # float64 keeps the digits that expanding the square cancels, and escapes autocast and TF32.
    dtype = widest_dtype(points)
    centre = points.to(dtype).mean(0)
    points, queries = points - centre, queries - centre
    planes = torch.cat([-2 * points, points.square().sum(-1, keepdim=True)], -1).T
    queries = torch.nn.functional.pad(queries, (0, 1), value=1.0)
    indices = torch.empty_like(queries[..., 0], dtype=torch.int64)
    for start in range(0, checkable(points.shape)[0], _SEARCHED_AT_ONCE):
        some = slice(start, start + _SEARCHED_AT_ONCE)
        indices[..., some] = (queries[..., some, :] @ planes).argmin(-1)
    return indices
