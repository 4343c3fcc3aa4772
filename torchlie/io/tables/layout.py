"""A layout: the role of each column, as ``columns=`` spells it, and the usual ones."""

import re
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from ...groups.validation import ROUNDING_TOLERANCE
from .pose_columns import POSITION, QUATERNION, ROTATION, Roles
from .table import Table

Format = Literal["tum", "kitti", "euroc", "colmap", "nerf"]
FORMATS = ("tum", "kitti", "euroc", "colmap", "nerf")


MATRIX = "r11 r12 r13 x r21 r22 r23 y r31 r32 r33 z"
STANDARD = {"tum": "t x y z qx qy qz qw", "euroc": "t x y z qw qx qy qz", "kitti": MATRIX}
_OPTIONAL = ("t", "nsec", "usec", "frame", "name")
_ALIASES = {"time": "t", "timestamp": "t", "stamp": "t", "sec": "t"} | {
    prefix + axis: axis for prefix in "tp" for axis in POSITION
}


class Layout(NamedTuple):
    roles: Roles
    time_unit: str | None = None
    metres: tuple[float, ...] = (1.0, 1.0, 1.0)  # in a unit of each position column
    named_width: int = 0


def check_format(format: object) -> None:
    if format not in FORMATS:
        raise ValueError(f"format must be one of {', '.join(map(repr, FORMATS))}, got {format!r}")


def parse_columns(columns: str | Sequence[str]) -> Roles:
    words = re.findall(r"[^\s,]+", columns) if isinstance(columns, str) else columns
    if not isinstance(words, Sequence) or not all(isinstance(word, str) for word in words):
        raise TypeError(f"columns must be a string such as {STANDARD['tum']!r}, got {columns!r}")
    roles: Roles = {}
    for column, word in enumerate(words):
        role = _ALIASES.get(word.lower(), word.lower())
        if role in roles:
            raise ValueError(f"columns names {role} twice")
        if role not in ("_", *_OPTIONAL, *POSITION, *QUATERNION, *ROTATION):
            raise ValueError(
                f"columns has {word!r}, but takes only {' '.join(_OPTIONAL)}, x y z, qw qx qy qz, "
                "r11 to r33, and _ for a column to skip"
            )
        if role != "_":
            roles[role] = column
    pose = roles.keys() - set(_OPTIONAL)
    if pose not in ({*POSITION, *QUATERNION}, {*POSITION, *ROTATION}):
        raise ValueError(
            f"columns must name x y z and either qw qx qy qz or r11 to r33, got {columns!r}"
        )
    if len(fractions := roles.keys() & {"nsec", "usec"}) > ("t" in roles):
        raise ValueError(f"columns has {' and '.join(sorted(fractions))}: one of them may follow t")
    return roles


def spelled(roles: Roles) -> str:
    """As advice for a message."""
    by_column = {column: role for role, column in roles.items()}
    return f"columns='{' '.join(by_column.get(c, '_') for c in range(max(by_column) + 1))}'"


def fits(table: Table, roles: Roles) -> bool:
    """Whether most of the first rows have a rotation where the layout says."""
    if min(roles.values()) < 0 or max(roles.values()) >= table.width:
        return False
    values = table.values[:, [roles[role] for role in QUATERNION + ROTATION if role in roles]]
    values = values[np.isfinite(values).all(1) & values.any(1)].clip(-10, 10)
    if values.shape[1] == 4:
        errors = abs(np.linalg.norm(values, axis=1) - 1)
    else:
        matrices = values.reshape(-1, 3, 3)
        errors = abs(matrices @ matrices.transpose(0, 2, 1) - np.eye(3)).max((1, 2), initial=0)
    return 2 * (errors <= ROUNDING_TOLERANCE).sum() > len(errors)


def is_bare_euroc(table: Table) -> bool:
    """Whole nanoseconds since 1970, and commas."""
    stamp = table.sample[0][0]
    return table.dialect.separator == "," and stamp.isdigit() and len(stamp) > 17
