"""Distances between predicted and target poses. All have finite gradients everywhere."""

from typing import Literal

import torch
from torch import Tensor

from ..backends.checks import (
    Argument,
    broadcast_batches,
    check_same_device,
    promoted_dtype,
    widened,
)
from ..groups import SE3, LieGroup
from .module import GroupModule, checked_factor, undo_autocast

Reduction = Literal["mean", "sum", "none"]


def length(v: Tensor) -> Tensor:
    """The norm over the last axis, with zero derivatives of every order at zero."""
    square = v.square().sum(-1)
    zero = square == 0
    return square.masked_fill(zero, 1).sqrt().masked_fill(zero, 0)


class PoseLoss(GroupModule):
    _settings: tuple[str, ...] = ("reduction",)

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
        broadcast_batches(where, [prediction.shape[:-2], target.shape[:-2]])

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


class GeodesicLoss(_WeightedLoss):
    """``rotation_weight · angle + translation_weight · |t - t*|``, the angle in radians.

    In Sim3 the log of the ratio of scales joins the rotation vector under one norm.
    """

    def _distance(self, prediction: Tensor, target: Tensor) -> Tensor:
        translates, dim = self._tangent_sizes()[0], self.group.dim
        loss = self.rotation_weight * length(self.group.minus(prediction, target)[..., translates:])
        if not translates:
            return loss
        return loss + self.translation_weight * length(
            prediction[..., :dim, dim] - target[..., :dim, dim]
        )


class ChordalLoss(_WeightedLoss):
    """``rotation_weight · |R - R*|² + translation_weight · |t - t*|²``, in the Frobenius norm."""

    def _distance(self, prediction: Tensor, target: Tensor) -> Tensor:
        dim = self.group.dim
        squares = (prediction[..., :dim, :] - target[..., :dim, :]).square()
        rotation, translation = squares[..., :dim].sum((-2, -1)), squares[..., dim:].sum((-2, -1))
        return self.rotation_weight * rotation + self.translation_weight * translation


class PointMatchingLoss(_DistanceLoss):
    """ADD: the mean distance between an object's ``points`` (N, dim) under the two poses.

    ``symmetries`` are motions (S, n, n) or rotations (S, dim, dim) that leave the object looking
    the same. The loss is then the least over ``target · symmetry``, the identity included.
    """

    variants: Tensor  # the points under each symmetry, (1 + S, N, dim)

    def __init__(
        self,
        points: Tensor,
        symmetries: Tensor | None = None,
        reduction: Reduction = "mean",
        *,
        group: type[LieGroup] = SE3,
    ) -> None:
        super().__init__(reduction, group=group)
        where, dim = "PointMatchingLoss", group.dim
        Argument("points", ((dim,),)).check(where, points)
        if points.dim() != 2 or len(points) == 0 or not (points.is_meta or points.isfinite().all()):
            raise ValueError(
                f"{where}: points must be finite and (N, {dim}), got {tuple(points.shape)}"
            )
        variants = [points[None]]
        if symmetries is not None:
            shape = Argument("symmetries", (*group._element.shapes, (dim, dim))).check(
                where, symmetries
            )
            acting = getattr(group, "_rotations", group) if shape == (dim, dim) else group
            acting.validate(symmetries, name="symmetries")
            variants.append(acting.act(symmetries.reshape(-1, 1, *shape), points).to(points.dtype))
        self.register_buffer("variants", torch.cat(variants).detach())

    def _distance(self, prediction: Tensor, target: Tensor) -> Tensor:
        predicted = self.group.act(prediction[..., None, None, :, :], self.variants[:1])
        wanted = self.group.act(target[..., None, None, :, :], self.variants)
        return length(predicted - wanted).mean(-1).amin(-1)
