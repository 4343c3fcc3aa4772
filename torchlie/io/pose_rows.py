"""Checking the numbers from a file and converting them to poses."""

from collections.abc import Callable
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from ..groups import SE3
from ..groups.validation import ROUNDING_TOLERANCE, first_fault
from .file_warnings import warn

# Such a function makes the error for a row's index and a cause, and says where the row is.
RowError = Callable[[int, str], ValueError]


def usable_rows(
    values: np.ndarray, rotation: slice, skip_invalid: bool, row_error: RowError, labels: list[str]
) -> np.ndarray:
    """Return the indices of the rows that hold a pose. A lost tracker writes NaN or zeros.

    Other rows are an error, or with ``skip_invalid`` a warning. ``rotation`` selects the rotation's
    columns of ``values``, and ``labels`` names each column for messages.
    """
    finite = np.isfinite(values)
    usable = finite.all(1) & values[:, rotation].any(1)
    if not usable.all():
        row = int(usable.argmin())
        cause = f"{labels[finite[row].argmin()]} is NaN, infinite or empty"
        if finite[row].all():
            cause = f"the {'quaternion' if len(labels[rotation]) == 4 else 'rotation'} is zero"
        if not usable.any():
            raise row_error(row, f"{cause}, and no other row holds a pose")
        if not skip_invalid:
            raise row_error(row, f"{cause}; to drop such rows, pass skip_invalid=True")
        count = len(usable) - usable.sum()
        warn(f"skipped {count} of {len(usable)} rows, from {row_error(row, cause)}")
    return np.flatnonzero(usable)


def from_quaternions(
    positions: np.ndarray,
    values: np.ndarray,
    row_error: RowError,
    order: Literal["wxyz", "xyzw"] = "wxyz",
) -> Tensor:
    """Make poses from positions (N, 3) and quaternions (N, 4) of nearly unit length."""
    quaternions = torch.from_numpy(values)
    lengths = quaternions.norm(dim=1)
    if len(bad := ((lengths - 1).abs() > ROUNDING_TOLERANCE).nonzero()):
        row = int(bad[0])
        raise row_error(row, f"the quaternion has length {lengths[row]:.3g}, not 1")
    return SE3.from_translation_quaternion(torch.from_numpy(positions), quaternions, order=order)


def from_matrices(matrices: np.ndarray, row_error: RowError) -> Tensor:
    """Project matrices (N, 3, 4) or (N, 4, 4) on to SE(3), if they are within rounding of it."""
    poses = torch.from_numpy(matrices)
    if fault := first_fault(SE3, poses, ROUNDING_TOLERANCE):
        raise row_error(fault.position[0], f"the matrix is not a pose: {fault.cause}")
    return SE3.project(poses)
