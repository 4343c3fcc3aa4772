"""Distances between predicted and target poses. All have finite gradients everywhere."""

from typing import Literal

import torch
from torch import Tensor

from ..backends.checks import (
    Argument,
    broadcast_batches,
    check_same_device,
    checkable,
    pairs_all_with_all,
    promoted_dtype,
    warn,
    widened,
)
from ..groups import SE3, LieGroup
from .module import GroupModule, checked_factor, undo_autocast
from .precision import KeepsPrecision

Reduction = Literal["mean", "sum", "none"]

# ADD-S searches for this many points at a time, so its memory is linear in their number.
_SEARCHED_AT_ONCE = 32


def length(v: Tensor) -> Tensor:
    """The norm over the last axis, with zero derivatives of every order at zero."""
    square = v.square().sum(-1)
    zero = square == 0
    return square.masked_fill(zero, 1).sqrt().masked_fill(zero, 0)


def _is_zero(weight: float | Tensor) -> bool:
    return not isinstance(weight, Tensor) and weight == 0


class PoseLoss(GroupModule):
    _settings: tuple[str, ...] = ("reduction",)
    _makes_poses = False

    def __init__(self, reduction: Reduction = "mean", *, group: type[LieGroup] = SE3) -> None:
        super().__init__(group)
        if reduction not in ("mean", "sum", "none"):
            raise ValueError(f"reduction must be 'mean', 'sum' or 'none', got {reduction!r}")
        self.reduction = reduction

    def _check(self, prediction: Tensor, target: Tensor) -> None:
        where = type(self).__name__
        self.group._element._replace(name="prediction").check(where, prediction)
        self.group._element._replace(name="target").check(where, target)
        check_same_device(where, [prediction, target])
        self._check_batches(prediction.shape[:-2], target.shape[:-2])

    def _check_batches(self, first: torch.Size, second: torch.Size) -> None:
        where = type(self).__name__
        broadcast_batches(where, [first, second])
        is_a_table = self.reduction == "none" and len(first) == len(second)
        if not is_a_table and pairs_all_with_all(first, second):
            warn(
                f"{where}: batch shapes such as (B, 1) and (B,) broadcast, so every prediction is "
                "compared with every target. Remove the stray axis, or if this is meant, expand "
                "either argument to the full batch shape."
            )

    def _reduced(self, losses: Tensor, prediction: Tensor, target: Tensor) -> Tensor:
        if self.reduction != "none":
            losses = losses.mean() if self.reduction == "mean" else losses.sum()
        return losses.to(promoted_dtype([undo_autocast(prediction), target]))


class _DistanceLoss(PoseLoss):
    def forward(self, prediction: Tensor, target: Tensor) -> Tensor:
        """Poses (..., n, n) to a scalar, or with ``reduction="none"`` to the batch shape."""
        self._check(prediction, target)
        losses = self._distance(widened(prediction), widened(target))
        return self._reduced(losses, prediction, target)

    def _distance(self, prediction: Tensor, target: Tensor) -> Tensor:
        raise NotImplementedError


class _WeightedLoss(_DistanceLoss):
    _settings = ("rotation_weight", "translation_weight", "reduction")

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

    def _distance(self, prediction: Tensor, target: Tensor) -> Tensor:
        """A part with no weight is not computed, so it may hold NaN."""
        dim = self.group.dim
        offset = (prediction[..., :dim, dim:] - target[..., :dim, dim:]).flatten(-2)
        if _is_zero(self.translation_weight):
            offset = offset[..., :0]
        loss = self.translation_weight * self._translation_error(offset)
        if _is_zero(self.rotation_weight):
            return loss
        return loss + self.rotation_weight * self._rotation_error(prediction, target)

    def _translation_error(self, offset: Tensor) -> Tensor:
        raise NotImplementedError

    def _rotation_error(self, prediction: Tensor, target: Tensor) -> Tensor:
        raise NotImplementedError


class GeodesicLoss(_WeightedLoss):
    """``rotation_weight · angle + translation_weight · |t - t*|``, the angle in radians.

    In Sim3 the log of the ratio of scales joins the rotation vector under one norm.
    """

    def _translation_error(self, offset: Tensor) -> Tensor:
        return length(offset)

    def _rotation_error(self, prediction: Tensor, target: Tensor) -> Tensor:
        translates, dim = self._tangent_sizes()[0], self.group.dim
        if translates and _is_zero(self.translation_weight):
            prediction, target = [
                torch.nn.functional.pad(a[..., :dim, :dim], (0, 1, 0, 1))
                for a in (prediction, target)
            ]
        return length(self.group.minus(prediction, target)[..., translates:])


class ChordalLoss(_WeightedLoss):
    """``rotation_weight · |R - R*|² + translation_weight · |t - t*|²``, in the Frobenius norm."""

    def _translation_error(self, offset: Tensor) -> Tensor:
        return offset.square().sum(-1)

    def _rotation_error(self, prediction: Tensor, target: Tensor) -> Tensor:
        dim = self.group.dim
        return (prediction[..., :dim, :dim] - target[..., :dim, :dim]).square().sum((-2, -1))


class PointMatchingLoss(KeepsPrecision, _DistanceLoss):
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
            shape = Argument("symmetries", (*group._element.shapes, (dim, dim))).check(
                where, symmetries
            )
            acting = getattr(group, "_rotations", group) if shape == (dim, dim) else group
            acting.validate(symmetries, name="symmetries")
            variants.append(acting.act(symmetries.reshape(-1, 1, *shape), points).to(points.dtype))
        self.register_buffer("variants", torch.cat(variants).detach())

    def _distance(self, prediction: Tensor, target: Tensor) -> Tensor:
        points = self.variants[:1]
        if self.nearest:
            offset = self.group.between(prediction.detach(), target.detach())
            queries = self.group.act(offset[..., None, None, :, :], points)
            points = points[0][_nearest_indices(points[0], queries)]
        predicted = self.group.act(prediction[..., None, None, :, :], points)
        wanted = self.group.act(target[..., None, None, :, :], self.variants)
        return length(predicted - wanted).mean(-1).amin(-1)


def _nearest_indices(points: Tensor, queries: Tensor) -> Tensor:
    """For queries (..., M, dim), the index (..., M) of the nearest of ``points`` (N, dim)."""
    # float64 keeps the digits that expanding the square cancels, and escapes autocast and TF32.
    dtype = torch.float32 if points.is_mps else torch.float64
    centre = points.to(dtype).mean(0)
    points, queries = points - centre, queries - centre
    planes = torch.cat([-2 * points, points.square().sum(-1, keepdim=True)], -1).T
    queries = torch.nn.functional.pad(queries, (0, 1), value=1.0)
    indices = torch.empty_like(queries[..., 0], dtype=torch.int64)
    for start in range(0, checkable(points.shape)[0], _SEARCHED_AT_ONCE):
        some = slice(start, start + _SEARCHED_AT_ONCE)
        indices[..., some] = (queries[..., some, :] @ planes).argmin(-1)
    return indices
