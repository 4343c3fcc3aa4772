"""The 2D-3D matches of a batch of PnP problems, and the reprojection error of one."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import cameras
from ..fusion import fuse
from ..groups import SE3
from .losses import Loss

# This is how fused functions declare the fields of ``Matches``.
MATCH: Any = (3, 2, 2, 3, (3, 3), "count", ())


class Matches(NamedTuple):
    """P problems of N matches, in the widest dtype. Either axis may have length 1 instead."""

    points: Tensor  # (P, N, 3)
    pixels: Tensor  # (P, N, 2)
    weights: Tensor  # (P, N, 2)
    # Poses are solved about this point (P, 1, 3), since map coordinates make equations singular.
    centre: Tensor
    K: Tensor  # (P, 1, 3, 3)
    lens: Tensor  # (P, 1, k), with k = 1 for no distortion
    scale: Tensor  # (P, N), of the robust loss


@fuse(SE3, *MATCH[:-1])
def reprojection(
    pose: Tensor,
    point: Tensor,
    pixel: Tensor,
    weight: Tensor,
    centre: Tensor,
    K: Tensor,
    lens: Tensor,
    *,
    count: int,
    model: cameras.Model,
) -> Tensor:
    """Return one match's error in pixels. The weight only tells whether the match is masked."""
    seen = SE3.act(pose, point - centre)
    # A masked point in the camera's plane would make its error infinite, and zero times that NaN.
    seen = seen.masked_fill((weight == 0).all() & (seen[2].abs() < 1e-9), 1)
    return cameras.project(seen, K, lens if count > 1 else None, model) - pixel


def robust(square: Tensor, scale: Tensor, rho: type[Loss] | None) -> tuple[Tensor, Tensor]:
    """Return the loss ρ of a squared error and its derivative, also for plain least squares."""
    return (square, torch.ones_like(square)) if rho is None else rho.rho(square, scale)
