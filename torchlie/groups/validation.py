"""Finding the first matrix that is not an element of its group, and saying why."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from .._checks import widened

if TYPE_CHECKING:
    from .base import LieGroup

# For files. Admits rotations rounded to two decimals, but not numbers from the wrong columns.
ROUNDING_TOLERANCE = 0.03


class Fault(NamedTuple):
    position: tuple[int, ...]
    cause: str


def first_fault(group: type[LieGroup], a: Tensor, tolerance: float | None = None) -> Fault | None:
    if tolerance is None:
        tolerance = max(1e-3, 4 * torch.finfo(a.dtype).eps)
    if a.is_meta:
        return None
    a, dim = widened(a.detach()), group.dim
    rotation = group._rotation_part(a)
    eye = torch.eye(group.matrix_size, dtype=a.dtype, device=a.device)
    gram = (rotation.unsqueeze(-1) * rotation.unsqueeze(-2)).sum(-3)
    skew = (gram - eye[:dim, :dim]).abs().amax((-2, -1))
    determinant = _determinant(rotation)
    bottom = (a[..., dim:, :] - eye[dim : a.shape[-2]]).abs().sum((-2, -1))
    not_finite = (~a.isfinite()).sum((-2, -1))

    checks = [
        (not_finite > 0, not_finite, "{} of its entries are NaN or infinite"),
        (
            bottom > tolerance,
            bottom,
            "its last row is off (0, ..., 0, 1) by {:.3g}; is it transposed?",
        ),
        (determinant < 0, determinant, "it is a reflection, with determinant {:.3g}"),
        (skew.isnan(), a[..., :dim, :dim].abs().amax((-2, -1)), "its scale, {:.3g}, is degenerate"),
        (
            skew > tolerance,
            skew,
            f"its rotation is off orthonormal by {{:.3g}}, over {tolerance:g}",
        ),
    ]
    failures = torch.stack([failed for failed, _, _ in checks], dim=-1).nonzero()
    if len(failures) == 0:
        return None
    *index, check = failures[0].tolist()
    _, size, cause = checks[check]
    return Fault(tuple(index), cause.format(size[tuple(index)].item()))


def _determinant(m: Tensor) -> Tensor:
    if m.shape[-1] == 2:
        return m[..., 0, 0] * m[..., 1, 1] - m[..., 0, 1] * m[..., 1, 0]
    return (torch.linalg.cross(m[..., 0, :], m[..., 1, :]) * m[..., 2, :]).sum(-1)
