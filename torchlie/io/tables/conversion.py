"""From a table to a trajectory."""

import numpy as np
import torch

from ..._utils.files import LineError
from ...trajectory.trajectory import Trajectory
from ..file_warnings import note
from ..pose_rows import Blame, from_matrices, from_quaternions, usable_rows
from .detection import check_remarks, find_layout
from .from_header import find_header
from .hints import advice
from .layout import Layout, fits, spelled
from .pose_columns import POSITION, QUATERNION, ROTATION, Roles
from .table import Rows, Table
from .timestamps import DIGITS, is_whole, nanoseconds, unit_by_size
from .units import with_units


def read_rows(
    table: Table,
    format: str | None,
    columns: Roles | None,
    time_unit: str | None,
    skip_invalid: bool,
) -> Trajectory:
    if table.width == 4 and format in (None, "kitti") and not columns and not find_header(table):
        return _stacked_matrices(table, skip_invalid)
    layout = find_layout(table, format, columns, wants_time=time_unit is not None)
    roles = layout.roles
    rotation = QUATERNION if "qw" in roles else ROTATION
    numeric = [*POSITION, *rotation, *[r for r in ("t", "nsec", "usec", "frame") if r in roles]]
    text = [role for role in ("t", "name") if role in roles]
    everything = table.read(
        [roles[r] for r in numeric], [roles[r] for r in text], layout.named_width
    )
    check_remarks(table, [(line, remark) for remark, line in table.later_comments.items()], roles)

    labels = [f"column {roles[role] + 1}" for role in numeric]
    turn = slice(3, 3 + len(rotation))
    kept = usable_rows(everything.values, turn, skip_invalid, _blame(everything.lines), labels)
    rows = everything.only(kept)
    values, texts = (
        dict(zip(numeric, rows.values.T, strict=True)),
        dict(zip(text, rows.texts, strict=True)),
    )
    positions = rows.values[:, :3] * layout.metres
    blame = _blame(
        rows.lines, "" if fits(table, roles) else f"; if the columns are others, {advice(table)}"
    )
    if rotation == QUATERNION:
        poses = from_quaternions(positions, rows.values[:, turn], blame)
    else:
        poses = from_matrices(np.dstack([rows.values[:, turn].reshape(-1, 3, 3), positions]), blame)

    if "t" in roles:
        stamps = _stamps(values, texts["t"], rows.lines, layout, time_unit, format)
        return _in_order(
            Trajectory(poses, torch.from_numpy(stamps), texts.get("name")), stamps, rows
        )
    frames = values.get("frame")
    if frames is None or not is_whole(frames) or len(np.unique(frames)) < len(frames):
        return Trajectory(poses, None, texts.get("name"), _frames(kept, len(everything.lines)))
    numbered = Trajectory(poses, None, texts.get("name"), torch.from_numpy(frames).long())
    return _in_order(numbered, frames, rows)


def _blame(lines: np.ndarray, way_out: str = "") -> Blame:
    return lambda row, cause: LineError(lines[row], cause + way_out)


def _frames(kept: np.ndarray, count: int) -> torch.Tensor | None:
    """Where rows were dropped, the others keep their places for pairing."""
    return torch.from_numpy(kept) if len(kept) < count else None


def _stamps(
    values: dict[str, np.ndarray],
    texts: list[str],
    lines: np.ndarray,
    layout: Layout,
    time_unit: str | None,
    format: str | None,
) -> np.ndarray:
    fraction = next((role for role in ("nsec", "usec") if role in values), None)
    unit = time_unit or layout.time_unit or (fraction and "s")
    unit = unit or unit_by_size(values["t"], lines[0], seconds_are_usual=format == "tum")
    if unit not in DIGITS:
        without = spelled({role: c for role, c in layout.roles.items() if role != "t"})
        raise ValueError(
            f"the stamps are not in s, ms, us or ns. Convert them, or to go without, pass {without}"
        )
    stamps = nanoseconds(texts, values["t"], lines, unit, is_certain=time_unit is not None)
    if fraction is None:
        return stamps
    parts = values[fraction] * 10 ** DIGITS[fraction[:2]]
    if (bad := (abs(parts) >= 1e9) | (stamps % 10**9 != 0)).any():
        alone = spelled({role: c for role, c in layout.roles.items() if role != fraction})
        raise LineError(
            lines[bad.argmax()], f"these are not whole seconds and their fraction; pass {alone}"
        )
    return stamps + parts.round().astype(np.int64)


def _in_order(trajectory: Trajectory, keys: np.ndarray, rows: Rows) -> Trajectory:
    if (keys[1:] > keys[:-1]).all():
        return trajectory
    _, first, group = np.unique(keys, return_index=True, return_inverse=True)
    if len(lost := (trajectory.poses != trajectory.poses[first[group]]).any(2).any(1).nonzero()):
        note(
            f"line {rows.lines[int(lost[0])]}: its stamp repeats with another pose "
            f"({len(lost)} such rows); the first pose of each stamp is kept"
        )
    return trajectory[torch.from_numpy(first)]


def _stacked_matrices(table: Table, skip_invalid: bool) -> Trajectory:
    """Four lines to a pose. In Redwood's logs a line of three integers precedes each."""
    if all(field.lstrip("-").isdigit() for field in table.sample[0][:3]) and not table.sample[0][3]:
        table.drop_every(5)
    rows = table.read(range(4), ())
    if len(rows.lines) % 4:
        raise LineError(
            rows.lines[-1],
            f"four columns are read as 4×4 matrices, but there are {len(rows.lines)} rows. Is the "
            "last truncated? Positions without rotations are no poses",
        )
    values, lines = rows.values.reshape(-1, 16), rows.lines[::4]
    kept = usable_rows(values, slice(12), skip_invalid, _blame(lines), ["an entry"] * 16)
    matrices = values[kept].reshape(-1, 4, 4)
    matrices[:, :3, 3] *= with_units(table, None, [], dict.fromkeys(POSITION, 3)).metres
    poses = from_matrices(matrices, _blame(lines[kept]))
    return Trajectory(poses, frames=_frames(kept, len(values)))
