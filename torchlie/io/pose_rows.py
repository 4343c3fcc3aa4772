"""Numbers from a file as poses: checked, projected on to the group, and rid of gaps on request."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..groups import SE3
from ..groups.validation import ROUNDING_TOLERANCE, first_fault
from .file_warnings import note

# Makes the error for a row, which it names by its line or otherwise, and a cause.
Blame = Callable[[int, str], ValueError]


def usable_rows(
    values: np.ndarray, rotation: slice, skip_invalid: bool, blame: Blame, labels: list[str]
) -> np.ndarray:
    """The indices of the rows that hold a pose. A tracker that has none writes NaN or zeros."""
    finite = np.isfinite(values)
    usable = finite.all(1) & values[:, rotation].any(1)
    if not usable.all():
        row = int(usable.argmin())
        cause = f"{labels[finite[row].argmin()]} is NaN, infinite or empty"
        if finite[row].all():
            cause = f"the {'quaternion' if len(labels[rotation]) == 4 else 'rotation'} is zero"
        if not usable.any():
            raise blame(row, f"{cause}, and no row is any better")
        if not skip_invalid:
            raise blame(row, f"{cause}; to drop such rows, pass skip_invalid=True")
        count = len(usable) - usable.sum()
        note(f"skipped {count} of {len(usable)} rows, from {blame(row, cause)}")
    return np.flatnonzero(usable)


def from_quaternions(positions: np.ndarray, wxyz: np.ndarray, blame: Blame) -> Tensor:
    quaternions = torch.from_numpy(wxyz)
    lengths = quaternions.norm(dim=1)
    if len(bad := ((lengths - 1).abs() > ROUNDING_TOLERANCE).nonzero()):
        raise blame(int(bad[0]), f"the quaternion has length {lengths[bad[0]].item():.3g}, not 1")
    return SE3.from_translation_quaternion(torch.from_numpy(positions), quaternions, order="wxyz")


def from_matrices(matrices: np.ndarray, blame: Blame) -> Tensor:
    """Of shape (N, 3, 4) or (N, 4, 4)."""
    poses = torch.from_numpy(matrices)
    if fault := first_fault(SE3, poses, ROUNDING_TOLERANCE):
        raise blame(fault.position[0], f"the matrix is not a pose: {fault.cause}")
    return SE3.project(poses)
