"""Checks on the values of matrices that should be elements of a group."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from .._utils.checks import widened

if TYPE_CHECKING:
    from .base import LieGroup

# In files, this admits rotations rounded to two decimals, but not numbers from the wrong columns.
ROUNDING_TOLERANCE = 0.03


class Fault(NamedTuple):
    """The batch index of a matrix that is not an element, and the reason in words."""

    position: tuple[int, ...]
    cause: str


def first_fault(group: type[LieGroup], a: Tensor, tolerance: float | None = None) -> Fault | None:
    """Find the first of the matrices `a` that is not an element, if there is one."""
    if tolerance is None:
        tolerance = max(1e-3, 4 * torch.finfo(a.dtype).eps)
    if a.is_meta:
        return None
    a, dim = widened(a.detach()), group.dim
    gram_error, determinant, bottom = deviations(group, a)
    gram_max = gram_error.abs().amax((-2, -1))
    not_finite = (~a.isfinite()).sum((-2, -1))
    scale = a[..., :dim, :dim].abs().amax((-2, -1))
    transposed = "its last row is off (0, ..., 0, 1) by {:.3g}; is it transposed?"
    sheared = f"its rotation is off orthonormal by {{:.3g}}, over {tolerance:g}"

    # Each check has where it fails, the number to report, and the message for that number.
    checks = [
        (not_finite > 0, not_finite, "{} of its entries are NaN or infinite"),
        (bottom > tolerance, bottom, transposed),
        (determinant < 0, determinant, "it is a reflection, with determinant {:.3g}"),
        (gram_max.isnan(), scale, "its scale, {:.3g}, is degenerate"),
        (gram_max > tolerance, gram_max, sheared),
    ]
    failures = torch.stack([failed for failed, _, _ in checks], dim=-1).nonzero()
    if len(failures) == 0:
        return None
    *index, check = failures[0].tolist()
    _, size, cause = checks[check]
    return Fault(tuple(index), cause.format(size[tuple(index)].item()))


def is_another_group(group: type[LieGroup], a: Tensor, precision: torch.dtype) -> Tensor:
    """Tell which sets of matrices (..., N, n, n) are further from the group than rounding explains.

    ``precision`` is the dtype that the matrices were stored in. Rotations from a file may have as
    few as two decimals, but rounding neither fills the last row nor scales all axes alike. So even
    a slight rotation in SO3 is told from SE2, and a slight scale in Sim3 from SE3. A matrix that
    holds NaN is passed over.
    """
    if a.shape[-3] == 0:
        return a.new_zeros(a.shape[:-3], dtype=torch.bool)
    tolerance = max(1e-3, 4 * torch.finfo(precision).eps)
    gram_error, determinant, bottom = deviations(group, widened(a.detach()))
    gram_error = gram_error.nan_to_num(0, 0, 0)
    is_wrong = (bottom > tolerance) | (determinant < 0)
    is_wrong |= gram_error.abs().amax((-2, -1)) > max(tolerance, ROUNDING_TOLERANCE)
    if group.dim == 2:  # A rounded rotation of the plane does scale both axes alike.
        return is_wrong.any(-1)
    scale_error = gram_error.diagonal(0, -2, -1).mean(-1, keepdim=True)
    shear = (gram_error - scale_error.expand(gram_error.shape[:-1]).diag_embed()).abs()
    is_scaled = scale_error.abs().amax((-2, -1)) > tolerance + 8 * shear.amax((-3, -2, -1))
    return is_wrong.any(-1) | is_scaled


def deviations(group: type[LieGroup], a: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return ``RᵀR - I`` and ``det R`` of the rotations R, and the error of the last rows."""
    rotation, dim = group._rotation_part(a), group.dim
    eye = torch.eye(group.matrix_size, dtype=a.dtype, device=a.device)
    gram = (rotation.unsqueeze(-1) * rotation.unsqueeze(-2)).sum(-3)
    bottom = (a[..., dim:, :] - eye[dim : a.shape[-2]]).abs().sum((-2, -1))
    return gram - eye[:dim, :dim], _determinant(rotation), bottom


def _determinant(m: Tensor) -> Tensor:
    if m.shape[-1] == 2:
        return m[..., 0, 0] * m[..., 1, 1] - m[..., 0, 1] * m[..., 1, 0]
    return (torch.linalg.cross(m[..., 0, :], m[..., 1, :]) * m[..., 2, :]).sum(-1)
