"""The 2D-3D matches of a batch of PnP problems, and the reprojection error of one."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import cameras
from ..fusion import fuse
from ..groups import SE3
from .losses import Loss

# This is how fused functions declare the fields of ``Matches``.
MATCH: Any = (3, 2, 2, "size", ())


class Matches(NamedTuple):
    """P problems of N matches, in the widest dtype. Either axis may have length 1 instead."""

    points: Tensor  # (P, N, 3)
    pixels: Tensor  # (P, N, 2)
    weights: Tensor  # (P, N, 2)
    camera: Tensor  # (P, 1, size): a ``Camera`` as one vector, since each argument costs time
    scale: Tensor  # (P, N), of the robust loss


class Camera(NamedTuple):
    """What all matches of a problem share."""

    centre: Tensor  # Poses are solved about it, since map coordinates make equations singular.
    K: Tensor
    lens: Tensor | None

    def packed(self) -> Tensor:
        """Join the fields (P or 1, 1, ...) into vectors (P or 1, 1, size)."""
        parts = [self.centre, self.K.flatten(2), *([] if self.lens is None else [self.lens])]
        count = next((len(x) for x in parts if len(x) != 1), 1)
        return torch.cat([x if len(x) == count else x.expand(count, 1, -1) for x in parts], 2)

    @classmethod
    def unpacked(cls, vectors: Tensor) -> "Camera":
        """Undo ``packed``, also for a single vector."""
        centre, K, lens = vectors.tensor_split([3, 12], -1)
        return cls(centre, K.unflatten(-1, (3, 3)), lens if lens.shape[-1] else None)


@fuse(SE3, *MATCH[:-1])
def reprojection(
    pose: Tensor,
    point: Tensor,
    pixel: Tensor,
    weight: Tensor,
    camera: Tensor,
    *,
    size: int,
    model: cameras.Model,
) -> Tensor:
    """Return one match's error in pixels. The weight only tells whether the match is masked."""
    centre, K, lens = Camera.unpacked(camera)
    seen = SE3.act(pose, point - centre)
    # A masked point in the camera's plane would make its error infinite, and zero times that NaN.
    seen = seen.masked_fill((weight == 0).all() & (seen[2].abs() < 1e-9), 1)
    return cameras.project(seen, K, lens, model) - pixel


@fuse(SE3, 3)
def uncentred(pose: Tensor, centre: Tensor) -> Tensor:
    """Turn a pose of the centred points into one of the points themselves."""
    return SE3.from_rotation_translation(SE3.rotation(pose), SE3.act(pose, -centre))


def robust(square: Tensor, scale: Tensor, rho: type[Loss] | None) -> tuple[Tensor, Tensor]:
    """Return the loss ρ of a squared error and its derivative, also for plain least squares."""
    return (square, torch.ones_like(square)) if rho is None else rho.rho(square, scale)
