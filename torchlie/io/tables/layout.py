"""The layout of a table: the role of each column, and its spelling as the ``columns`` option."""

import re
from collections.abc import Sequence
from typing import Literal, NamedTuple, get_args

import numpy as np

from ...groups.validation import ROUNDING_TOLERANCE
from .table import Table

Format = Literal["tum", "kitti", "euroc", "colmap", "nerf"]
FORMATS = get_args(Format)

Roles = dict[str, int]  # This maps each role, such as "t" or "qw", to its column.
POSITION = ("x", "y", "z")
QUATERNION = ("qw", "qx", "qy", "qz")
ROTATION = tuple(f"r{i}{j}" for i in "123" for j in "123")
MATRIX = "r11 r12 r13 x r21 r22 r23 y r31 r32 r33 z"
STANDARD = {"tum": "t x y z qx qy qz qw", "euroc": "t x y z qw qx qy qz", "kitti": MATRIX}
_OPTIONAL = ("t", "nsec", "usec", "frame", "name")
_ALIASES = {"time": "t", "timestamp": "t", "stamp": "t", "sec": "t"} | {
    prefix + axis: axis for prefix in "tp" for axis in POSITION
}


class Layout(NamedTuple):
    """The roles and units of a table's columns.

    Attributes:
        roles: The column of each role.
        time_unit: The unit of the timestamps, if the file states it.
        metres: The size in metres of the unit of each of the three position columns.
        named_width: The number of columns that the header names, or 0.
    """

    roles: Roles
    time_unit: str | None
    metres: tuple[float, ...]
    named_width: int


def check_format(format: object) -> None:
    """Raise ValueError unless this is the name of a trajectory format."""
    if format not in FORMATS:
        raise ValueError(f"format must be one of {', '.join(map(repr, FORMATS))}, got {format!r}")


def parse_columns(columns: str | Sequence[str]) -> Roles:
    """Parse and validate the ``columns`` option, such as "t _ x y z qx qy qz qw"."""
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


def as_option(roles: Roles) -> str:
    """Spell roles as the ``columns`` option, for a message to the user."""
    by_column = {column: role for role, column in roles.items()}
    return f"columns='{' '.join(by_column.get(c, '_') for c in range(max(by_column) + 1))}'"


def fits(table: Table, roles: Roles) -> bool:
    """Tell whether most rows of the sample hold a valid rotation where the roles say."""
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
