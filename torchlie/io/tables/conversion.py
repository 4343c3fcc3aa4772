"""Converting a table to a trajectory."""

import numpy as np
import torch

from ..._utils.files import LineError
from ...trajectory.trajectory import Trajectory
from ..file_warnings import warn
from ..pose_rows import RowError, from_matrices, from_quaternions, usable_rows
from .detection import check_comments, find_layout
from .from_header import find_header
from .hints import advice
from .layout import POSITION, QUATERNION, ROTATION, Layout, Roles, as_option, fits
from .table import Rows, Table
from .timestamps import DIGITS, is_whole, nanoseconds, unit_by_size
from .units import with_units

_NUMERIC_INDICES = ("t", "nsec", "usec", "frame")


def read_rows(
    table: Table, format: str | None, columns: Roles | None, time_unit: str | None, skip: bool
) -> Trajectory:
    """Read a table with the options of `trajectory.read`, whose ``skip_invalid`` is ``skip``."""
    if table.width == 4 and format in (None, "kitti") and not columns and not find_header(table):
        return _stacked_matrices(table, skip)
    layout = find_layout(table, format, columns, wants_time=time_unit is not None)
    roles = layout.roles
    rotation = QUATERNION if "qw" in roles else ROTATION
    numeric = {r: roles[r] for r in (*POSITION, *rotation, *_NUMERIC_INDICES) if r in roles}
    text = {role: roles[role] for role in ("t", "name") if role in roles}
    parsed = table.read([*numeric.values()], [*text.values()], layout.named_width)
    check_comments(table, [(number, line) for line, number in table.later_comments.items()], roles)

    labels = [f"column {column + 1}" for column in numeric.values()]
    in_rotation = slice(3, 3 + len(rotation))
    kept = usable_rows(parsed.values, in_rotation, skip, _row_error(parsed.lines), labels)
    rows = parsed.only(kept)
    poses = _poses(table, layout, rows, in_rotation)
    values = dict(zip(numeric, rows.values.T, strict=True))
    texts = dict(zip(text, rows.texts, strict=True))
    names, frames = texts.get("name"), values.get("frame")
    if "t" in roles:
        stamps = _stamps(values, texts["t"], rows.lines, layout, time_unit, format)
        return _sorted(Trajectory(poses, torch.from_numpy(stamps), names), stamps, rows)
    if frames is None or not is_whole(frames) or len(np.unique(frames)) < len(frames):
        return Trajectory(poses, None, names, _frames(kept, len(parsed.lines)))
    return _sorted(Trajectory(poses, None, names, torch.from_numpy(frames).long()), frames, rows)


def _poses(table: Table, layout: Layout, rows: Rows, in_rotation: slice) -> torch.Tensor:
    positions, rotations = rows.values[:, :3] * layout.metres, rows.values[:, in_rotation]
    hint = "" if fits(table, layout.roles) else f"; if the columns are others, {advice(table)}"
    row_error = _row_error(rows.lines, hint)
    if "qw" in layout.roles:
        return from_quaternions(positions, rotations, row_error)
    return from_matrices(np.dstack([rotations.reshape(-1, 3, 3), positions]), row_error)


def _row_error(lines: np.ndarray, hint: str = "") -> RowError:
    return lambda row, cause: LineError(lines[row], cause + hint)


def _frames(kept: np.ndarray, count: int) -> torch.Tensor | None:
    """Number the rows that were kept, if any were dropped, so that they still pair correctly."""
    return torch.from_numpy(kept) if len(kept) < count else None


def _stamps(
    values: dict[str, np.ndarray],
    texts: list[str],
    lines: np.ndarray,
    layout: Layout,
    time_unit: str | None,
    format: str | None,
) -> np.ndarray:
    """Return the timestamps in nanoseconds, adding any fraction that has a column of its own."""
    fraction = next((role for role in ("nsec", "usec") if role in values), None)
    unit = time_unit or layout.time_unit or (fraction and "s")
    unit = unit or unit_by_size(values["t"], lines[0], seconds_are_usual=format == "tum")
    if unit not in DIGITS:
        without = as_option({role: c for role, c in layout.roles.items() if role != "t"})
        cause = "the stamps are not in s, ms, us or ns"
        raise ValueError(f"{cause}. Convert them, or to go without, pass {without}")
    stamps = nanoseconds(texts, values["t"], lines, unit, is_certain=time_unit is not None)
    if fraction is None:
        return stamps
    parts = values[fraction] * 10 ** DIGITS[fraction[:2]]
    if (bad := (abs(parts) >= 1e9) | (stamps % 10**9 != 0)).any():
        alone = as_option({role: c for role, c in layout.roles.items() if role != fraction})
        cause = "these are not whole seconds and their fraction"
        raise LineError(lines[bad.argmax()], f"{cause}; pass {alone}")
    return stamps + parts.round().astype(np.int64)


def _sorted(trajectory: Trajectory, keys: np.ndarray, rows: Rows) -> Trajectory:
    """Sort a trajectory by its timestamps or frame numbers, keeping the first pose of each."""
    if (keys[1:] > keys[:-1]).all():
        return trajectory
    _, first, group = np.unique(keys, return_index=True, return_inverse=True)
    if len(lost := (trajectory.poses != trajectory.poses[first[group]]).any(2).any(1).nonzero()):
        warn(
            f"line {rows.lines[int(lost[0])]}: its stamp repeats with another pose "
            f"({len(lost)} such rows); the first pose of each stamp is kept"
        )
    return trajectory[torch.from_numpy(first)]


def _stacked_matrices(table: Table, skip_invalid: bool) -> Trajectory:
    """Read poses of four lines each. In Redwood's logs a line of three integers precedes each."""
    if all(field.lstrip("-").isdigit() for field in table.sample[0][:3]) and not table.sample[0][3]:
        table.drop_every(5)
    rows = table.read(range(4), ())
    if len(rows.lines) % 4:
        raise LineError(
            rows.lines[-1],
            f"four columns are read as 4×4 matrices, but there are {len(rows.lines)} rows. Is the "
            "last truncated? Positions need rotations to be poses",
        )
    values, lines = rows.values.reshape(-1, 16), rows.lines[::4]
    kept = usable_rows(values, slice(12), skip_invalid, _row_error(lines), ["an entry"] * 16)
    matrices = values[kept].reshape(-1, 4, 4)
    matrices[:, :3, 3] *= with_units(table, dict.fromkeys(POSITION, 3), None, []).metres
    poses = from_matrices(matrices, _row_error(lines[kept]))
    return Trajectory(poses, frames=_frames(kept, len(values)))
