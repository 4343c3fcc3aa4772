"""Which column holds what. A quaternion's order is never guessed in silence.

tum     seconds,     x y z, qx qy qz qw
euroc   nanoseconds, x y z, qw qx qy qz, and any further columns
kitti   the top three rows of the pose matrix, with no stamp
"""

import re
import warnings
from typing import Literal, NamedTuple

import numpy as np

from .table import LineError, Table

Format = Literal["tum", "kitti", "euroc"]

LARGEST_SECONDS = 9.2e9  # what int64 nanoseconds can hold
_SMALLEST_DATE_NS = 1e17  # 1973; no date in a coarser unit is this large
_WAY_OUT = "pass format='tum' or 'euroc', or add a header such as 'timestamp tx ty tz qx qy qz qw'"


class Columns(NamedTuple):
    """Of a file whose first column is the stamp."""

    position: tuple[int, ...]
    quaternion: tuple[int, ...]  # w, x, y, z
    nanoseconds: bool


_STANDARD = {
    "tum": Columns((1, 2, 3), (7, 4, 5, 6), nanoseconds=False),
    "euroc": Columns((1, 2, 3), (4, 5, 6, 7), nanoseconds=True),
}


class _Header(NamedTuple):
    line: int
    text: str
    names: list[str]
    quaternion: tuple[int, ...]  # the indices among the names of w, x, y, z


def check_format(format: object) -> None:
    if format not in ("tum", "kitti", "euroc"):
        raise ValueError(f"format must be 'tum', 'kitti' or 'euroc', got {format!r}")


def find_columns(table: Table, format: Format | None) -> Columns | None:
    """None stands for KITTI."""
    count, line = table.values.shape[1], int(table.lines[0])
    fits = {"tum": count == 8, "kitti": count == 12, "euroc": count >= 8}
    if not fits[format or "euroc"]:
        raise LineError(
            line,
            f"it has {count} columns{f', too few or many for {format}' if format else ''}: "
            "TUM has 8, KITTI 12 and EuRoC 8 or more; is the row truncated?",
        )
    if format == "kitti":
        return None
    header = _find_header(table)
    if header is not None and len(header.names) >= count:
        return _named_columns(table, header, format)
    format = format or _detect(table, header)
    return None if format == "kitti" else _STANDARD[format]


def _detect(table: Table, remark: _Header | None) -> Format:
    """From the numbers. ``remark`` mentions an order of quaternions without naming each column."""
    count, line, stamps = table.values.shape[1], int(table.lines[0]), table.values[:, 0]
    largest = np.abs(stamps[np.isfinite(stamps)]).max(initial=0)
    is_date_ns = largest >= _SMALLEST_DATE_NS
    is_whole = all(field.isdigit() for field in table.leading_fields[:100])
    if count == 12 and not is_date_ns:
        return "kitti"
    if count == 8 and largest < LARGEST_SECONDS and not (is_whole and table.has_commas):
        format: Format = "tum"
    elif (is_date_ns and (count > 8 or table.has_commas)) or (count == 17 and is_whole):
        format = "euroc"
    else:
        raise LineError(
            line,
            f"the layout is ambiguous: {count} columns that start with {table.leading_fields[0]} "
            f"settle neither the quaternion's order nor the stamp's unit; {_WAY_OUT}",
        )
    if remark is not None:
        if (
            np.argsort(remark.quaternion).tolist()
            != np.argsort(_STANDARD[format].quaternion).tolist()
        ):
            raise LineError(
                remark.line,
                f"the layout is ambiguous: the numbers look like {format}, but this line gives "
                f"another order of the quaternion; {_WAY_OUT}",
            )
    elif format == "euroc" and count == 8:
        warnings.warn(
            "nanoseconds and commas with no header: reading the quaternion as w, x, y, z. "
            "Pass format='euroc' to confirm it.",
            stacklevel=5,
        )
    return format


def _find_header(table: Table) -> _Header | None:
    for line, text in reversed(table.preamble):
        # Units in brackets, and a label up to a colon, are not names.
        bare = re.sub(r"\[[^\[\]]*\]|\([^()]*\)", "", text.lower()).rpartition(":")[2]
        separator = r"[,;\t|]" if re.search(r"[,;|]", bare) else r"\s"
        names = [
            name for field in re.split(separator, bare) if (name := field.strip("#%/\"' \ufeff"))
        ]
        if (quaternion := _run_of(names, "wxyz", range(0))) is not None:
            return _Header(line, text.lower(), names, quaternion)
        if (
            len(names) == table.values.shape[1] != 12
            and sum(bool(re.fullmatch(r"q\D*\d", n)) for n in names) == 4
        ):
            return _Header(line, text.lower(), names, ())
    return None


def _run_of(names: list[str], axes: str, taken: range) -> tuple[int, ...] | None:
    """The indices of neighbouring names that differ only in ending with each of ``axes``."""
    runs = []
    for start in range(len(names) - len(axes) + 1):
        run = names[start : start + len(axes)]
        letters = [name[-1] for name in run]
        is_free = start not in taken and start + len(axes) - 1 not in taken
        if is_free and len({name[:-1] for name in run}) == 1 and sorted(letters) == sorted(axes):
            runs.append(tuple(start + letters.index(axis) for axis in axes))
    # In "x y z w x y z" the position comes first.
    return (runs[-1] if len(axes) == 4 else runs[0]) if runs else None


def _named_columns(table: Table, header: _Header, format: Format | None) -> Columns:
    names, quaternion = header.names, header.quaternion
    if format is not None and not quaternion:
        return _STANDARD[format]
    if not quaternion:
        raise LineError(
            header.line,
            f"the layout is ambiguous: numbered quaternion columns name no order; {_WAY_OUT}",
        )
    position = _run_of(names, "xyz", range(min(quaternion), max(quaternion) + 1))
    used = (*(position or ()), *quaternion)
    if position is None or 0 in used or max(used) >= table.values.shape[1]:
        raise LineError(
            header.line, "the header must name a stamp first, then a position and a quaternion"
        )
    if any(re.search("time|stamp", name) for name in names[1:]) and not re.search(
        "time|stamp", names[0]
    ):
        raise LineError(header.line, "the stamp must be in the first column")
    if format is None:
        return Columns(position, quaternion, _is_in_nanoseconds(table, header))
    if (position, quaternion) != _STANDARD[format][:2]:
        raise LineError(
            header.line,
            f"the header's order of columns is not that of {format}; leave out format to follow it",
        )
    return _STANDARD[format]


def _is_in_nanoseconds(table: Table, header: _Header) -> bool:
    unit = re.search(r"[\[(_ ](ns|nsec|nanoseconds|ms|us|µs|s|sec|seconds)\b", header.text)
    stamp = abs(table.values[0, 0])
    if unit is not None and unit[1] not in ("ms", "us", "µs"):
        return unit[1].startswith("n")
    if unit is None and not LARGEST_SECONDS <= stamp < _SMALLEST_DATE_NS:
        return bool(stamp >= _SMALLEST_DATE_NS)
    raise LineError(
        header.line,
        "the stamps must be in seconds or nanoseconds; mark which, as in 'timestamp [ns]'",
    )
