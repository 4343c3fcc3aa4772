"""From a table of numbers to a trajectory."""

import decimal
import os
import warnings

import numpy as np
import torch
from torch import Tensor

from ..groups import SE3, SO3
from ..groups.validation import first_fault
from .layout import LARGEST_SECONDS, Columns, Format, check_format, find_columns
from .table import LineError, Table, read_table
from .trajectory import Trajectory

# Admits rotations rounded to two decimals, but not numbers from the wrong columns.
_TOLERANCE = 0.03


def read(
    path: str | os.PathLike[str], format: Format | None = None, *, max_bytes: int = 2**29
) -> Trajectory:
    """A TUM, KITTI or EuRoC file, told apart by its content unless ``format`` says which.

    Rotations are projected on to the group, and poses are sorted by time. Of those with one stamp
    the first is kept, with a warning if they differ. A fault raises ``ValueError`` with the file,
    the line and the cause, as does a file over ``max_bytes`` (512 MiB).
    """
    if format is not None:
        check_format(format)
    path = os.fspath(path)
    try:
        table = read_table(path, max_bytes, numeric_columns=8)
        columns = find_columns(table, format)
        if columns is None:
            return Trajectory(_matrix_poses(table))
        poses, stamps = _quaternion_poses(table, columns), _stamps(table, columns.nanoseconds)
    except ValueError as error:
        raise ValueError(f"{path}{',' if isinstance(error, LineError) else ':'} {error}") from None

    unique, first, group = np.unique(stamps, return_index=True, return_inverse=True)
    if len(unique) < len(stamps) and len(
        lost := (poses != poses[first[group]]).any(2).any(1).nonzero()
    ):
        warnings.warn(
            f"{path}, line {table.lines[int(lost[0])]}: its stamp repeats with another pose "
            f"({len(lost)} such rows); the first pose of each stamp is kept",
            stacklevel=2,
        )
    return Trajectory(poses[first], torch.from_numpy(unique))


def _finite(table: Table, columns: list[int]) -> Tensor:
    values = table.values[:, columns]
    if not (finite := np.isfinite(values)).all():
        row, index = np.argwhere(~finite)[0]
        raise LineError(table.lines[row], f"column {columns[index] + 1} is NaN or infinite")
    return torch.from_numpy(values)


def _matrix_poses(table: Table) -> Tensor:
    poses = _finite(table, list(range(12))).reshape(-1, 3, 4)
    if fault := first_fault(SE3, poses, _TOLERANCE):
        raise LineError(table.lines[fault.position], f"not a KITTI pose: {fault.cause}")
    return SE3.project(poses)


def _quaternion_poses(table: Table, columns: Columns) -> Tensor:
    values = _finite(table, [0, *columns.position, *columns.quaternion])
    lengths = values[:, 4:].norm(dim=1)
    if len(bad := ((lengths - 1).abs() > _TOLERANCE).nonzero()):
        row = int(bad[0])
        cause = f"has length {lengths[row]:.3g}, not 1" if lengths[row] else "is zero"
        raise LineError(table.lines[row], f"the quaternion {cause}")
    rotations = SO3.from_quaternion(values[:, 4:], order="wxyz")
    return SE3.from_rotation_translation(rotations, values[:, 1:4])


def _stamps(table: Table, nanoseconds: bool) -> np.ndarray:
    """Exactly, from the text; digits below a nanosecond are rounded."""
    shift, unit = (0, "nanoseconds") if nanoseconds else (9, "seconds")
    if len(bad := np.flatnonzero(abs(table.values[:, 0]) > LARGEST_SECONDS * 10 ** (9 - shift))):
        stamp = table.leading_fields[bad[0]]
        raise LineError(table.lines[bad[0]], f"the stamp {stamp} is too large to be in {unit}")
    if nanoseconds and len(bad := np.flatnonzero(table.values[:, 0] % 1)):
        stamp = table.leading_fields[bad[0]]
        raise LineError(table.lines[bad[0]], f"the stamp {stamp} is not in whole nanoseconds")
    context = decimal.Context(prec=60, traps=[])
    exact = (context.scaleb(context.create_decimal(field), shift) for field in table.leading_fields)
    return np.fromiter(map(round, exact), np.int64, len(table.lines))
