"""Suggesting, for an error message, the options that would read an ambiguous table."""

from collections.abc import Callable

import numpy as np

from .layout import POSITION, QUATERNION, ROTATION, STANDARD, Roles, as_option, fits
from .table import Table
from .timestamps import rises

# The numbers show where a rotation is, but never in which order.
_QUATERNION_ORDERS = {
    "w comes last in the quaternion": QUATERNION[1:] + QUATERNION[:1],
    "it comes first": QUATERNION,
}
_MATRIX_ORDERS = {
    "the rotation is written row by row": ROTATION,
    "column by column": ROTATION[::3] + ROTATION[1::3] + ROTATION[2::3],
}


def advice(table: Table, by_names: Callable[[Roles], Roles | None] | None = None) -> str:
    """Say which option to pass for each order of the rotation that the numbers allow.

    ``by_names`` completes a rotation's roles from a header, or returns None if it cannot.
    """
    ways = {}
    for condition, rotation in _rotations(table).items():
        if roles := (by_names and by_names(rotation)) or _by_numbers(table, rotation):
            is_tum = as_option(roles) == f"columns='{STANDARD['tum']}'" and table.width == 8
            is_plain = is_tum and not table.preamble and not is_bare_euroc(table)
            ways[condition] = "format='tum'" if is_plain else as_option(roles)
    return "; ".join(f"if {condition}, pass {way}" for condition, way in ways.items()) or (
        f"name its {table.width} columns in their order with columns, from t, x y z, "
        "qw qx qy qz or r11 to r33, and _ for one to skip"
    )


def is_bare_euroc(table: Table) -> bool:
    """Recognise EuRoC's rows, which have commas and start with whole nanoseconds since 1970."""
    stamp = table.sample[0][0]
    return table.dialect.separator == "," and stamp.isdigit() and len(stamp) > 17


def _rotations(table: Table) -> dict[str, Roles]:
    """Return the roles of each order of the sample's rotation, if it has exactly one rotation."""
    starts = [c for c in range(table.width) if fits(table, _adjacent(c, ROTATION))]
    orders = _MATRIX_ORDERS if starts else _QUATERNION_ORDERS
    starts = starts or _quaternion_starts(table)
    return {when: _adjacent(starts[0], order) for when, order in orders.items() if len(starts) == 1}


def _adjacent(start: int, roles: tuple[str, ...]) -> Roles:
    return {role: start + place for place, role in enumerate(roles)}


def _quaternion_starts(table: Table) -> list[int]:
    """Find the first column of each run of four that is about as near unit length as the best."""
    errors = {}
    for start in range(table.width):
        if fits(table, _adjacent(start, QUATERNION)):
            lengths = np.linalg.norm(table.values[:, start : start + 4].clip(-10, 10), axis=1)
            errors[start] = np.median(abs(lengths[lengths > 0] - 1))
    least = min(errors.values(), default=0)
    return [start for start, error in errors.items() if error <= 10 * least + 1e-6]


def _by_numbers(table: Table, rotation: Roles) -> Roles | None:
    """Complete a rotation's roles with three adjacent columns as the position, and a time."""
    free = [column for column in range(table.width) if column not in rotation.values()]
    texts = [column for column in free if table.is_text(column)]
    numeric = [column for column in free if not table.is_text(column)]
    readings = []
    for start in (numeric[-3], numeric[0]) if len(numeric) in (3, 4) else ():
        position = _adjacent(start, POSITION)
        if len(rest := {*numeric} - {*position.values()}) == len(numeric) - 3:
            times = [c for c in rest if rises(table.values[:, c])]
            readings.append(position | ({"t": times[0]} if times else {}))
    if not readings:
        return None
    roles = max(readings, key=len)
    if "t" not in roles and roles["x"] > 0 and 0 in numeric:
        roles["t"] = 0  # The file may be unsorted, and the time usually comes first.
    is_named = len(texts) == 1 and table.is_unique(texts[0])
    return rotation | roles | ({"name": texts[0]} if is_named else {})
