"""For a refusal: how to say the layout outright, spelled out as far as the numbers show it."""

from collections.abc import Callable

import numpy as np

from ...groups.validation import ROUNDING_TOLERANCE
from .layout import STANDARD, fits, is_bare_euroc, spelled
from .pose_columns import POSITION, QUATERNION, ROTATION, Roles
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
    """``by_names`` completes a rotation's roles from a header, if it can."""
    ways = {}
    for condition, rotation in _rotations(table).items():
        if roles := (by_names and by_names(rotation)) or _by_numbers(table, rotation):
            is_tum = spelled(roles) == f"columns='{STANDARD['tum']}'" and table.width == 8
            is_plain = is_tum and not table.preamble and not is_bare_euroc(table)
            ways[condition] = "format='tum'" if is_plain else spelled(roles)
    return "; ".join(f"if {condition}, pass {way}" for condition, way in ways.items()) or (
        f"name its {table.width} columns in their order with columns, from t, x y z, "
        "qw qx qy qz or r11 to r33, and _ for one to skip"
    )


def _rotations(table: Table) -> dict[str, Roles]:
    starts = [c for c in range(table.width) if fits(table, _from(c, ROTATION))]
    orders = _MATRIX_ORDERS if starts else _QUATERNION_ORDERS
    starts = starts or _quaternion_starts(table)
    if len(starts) != 1:
        return {}
    return {condition: _from(starts[0], order) for condition, order in orders.items()}


def _from(start: int, roles: tuple[str, ...]) -> Roles:
    return {role: start + place for place, role in enumerate(roles)}


def _quaternion_starts(table: Table) -> list[int]:
    """Beside a true quaternion, four other columns may come near unit length, but not as near."""
    errors = {}
    for start in range(table.width):
        if fits(table, _from(start, QUATERNION)):
            lengths = np.linalg.norm(table.values[:, start : start + 4].clip(-10, 10), axis=1)
            errors[start] = np.median(abs(lengths[lengths > 0] - 1))
    least = min(errors.values(), default=ROUNDING_TOLERANCE)
    return [start for start, error in errors.items() if error <= 10 * least + 1e-6]


def _by_numbers(table: Table, rotation: Roles) -> Roles | None:
    """The position is three neighbours. A fourth number is the time if it rises."""
    free = [column for column in range(table.width) if column not in rotation.values()]
    texts = [column for column in free if table.is_text(column)]
    numeric = [column for column in free if not table.is_text(column)]
    readings = []
    for start in (numeric[-3], numeric[0]) if len(numeric) in (3, 4) else ():
        position = _from(start, POSITION)
        if len(rest := {*numeric} - {*position.values()}) == len(numeric) - 3:
            times = [c for c in rest if rises(table.values[:, c])]
            readings.append(position | ({"t": times[0]} if times else {}))
    if not readings:
        return None
    roles = max(readings, key=len)
    if "t" not in roles and roles["x"] > 0 and 0 in numeric:
        roles["t"] = 0  # where it usually is, in a file that is not sorted
    is_named = len(texts) == 1 and table.is_unique(texts[0])
    return rotation | roles | ({"name": texts[0]} if is_named else {})
