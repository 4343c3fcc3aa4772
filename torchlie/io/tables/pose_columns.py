"""Finding the position and the rotation among a header's names.

docs/trajectories.md states the rules.
"""

import re
from collections.abc import Container
from itertools import product

from .column_names import Name, Vector, vectors
from .layout import POSITION, QUATERNION, ROTATION, Roles

_POSITION_WORDS = "p|t|pos|position|tr|trans|translation|loc|location|pose|coords?|coordinates?"
_QUATERNION_WORDS = "q|quat|quaternion|r|rot|rotation|o|ori|orient|orientation|att|attitude|pose"
STATISTIC_WORDS = (
    "cov(ariance)?|std(dev|ev)?|sd|sig(ma)?|var(iance)?|err(or)?|rmse?|unc(ertainty)?|accuracy"
    "|res(idual)?|noise|delta|diff|d[pqt]|d?dot|rate|offset|bias"
)
_NO_POSITION = (
    "(lin(ear)?|ang(ular)?)?(vel(ocity)?|acc(el(eration|erometer)?)?)|speed|twist|ang(ular|le)?"
    "|gyr(o(scope)?)?|omega|b[agw]|euler|rpy|rot(ation|vec)?|ori(entation)?|q|quat(ernion)?|axis"
    "|grav(ity)?|mag(netic|netometer)?|force|torque|jerk|scale|size|dir(ection)?|normal|[mk]ps|m s"
    "|rad|deg(rees?)?|pixels?|lat(itude)?"
)
_NO_POSITION_LETTERS = "[vawbgdf]"
_NO_POSITION_STEMS = ("e*", "s*", "m*")  # These are errors, scales and magnetic fields.
_EULER = "roll|pitch|yaw|euler|heading"


_MAX_QUATERNIONS = 16  # This bounds the work, since each is tried with every position.


class UnclearHeader(ValueError):
    """The error for a header that does not name exactly one pose."""


def mentions_a_pose(names: list[Name]) -> bool:
    """Tell whether the names include a position and something that may be a rotation."""
    found = vectors(names)
    # A sentence may well hold x, y, z and a heading, or some other lone letters and numbers.
    has_rotation = sum(name.has(_EULER) for name in names) > 2 or any(
        len(v.columns) > (3 if v.words or "w" in v.columns else 6) for v in found
    )
    return has_rotation and any(
        {*POSITION} <= v.columns.keys() or (len(v.columns) > 8 and v.words) for v in found
    )


def quaternions(names: list[Name]) -> list[tuple[Vector, list[int]]]:
    """Find each quaternion that is named, with its columns in the order w, x, y, z."""
    found = []
    for vector in (v for v in vectors(names) if not v.has(STATISTIC_WORDS) and not v.name.is_rate):
        spellings = ("wxyz", "sxyz", "0xyz", "wijk", "rijk")
        for labels in spellings if vector.has("q|quat|quaternion") else spellings[:1]:
            if {*labels} <= vector.columns.keys():
                found += [(vector, columns) for columns in _components(vector, labels)]
    return found


def pose_roles(names: list[Name]) -> list[Roles]:
    """Return every way to read the names as one pose, or raise `UnclearHeader` if there is none."""
    if len(found := quaternions(names)) > _MAX_QUATERNIONS:
        raise UnclearHeader(f"it names {len(found)} quaternions")
    if found:
        readings = [
            dict(zip(POSITION + QUATERNION, position + columns, strict=True))
            for vector, columns in found
            for position in _positions(names, vector, columns)
        ]
    else:
        readings = _matrix_roles(names)
    if not readings:
        raise UnclearHeader("it names no position" if found else _why_no_rotation(names))
    return readings


def _qualifiers(vector: Vector, role_words: str) -> set[str]:
    """Return the words that tell one pose from another, such as the "gt" of "gt_pos_x"."""
    return {word for word in vector.words if not re.fullmatch(role_words, word)}


def _components(vector: Vector, labels: str, taken: Container[int] = ()) -> list[list[int]]:
    """List the ways to take a column for each label. Where names repeat, they must be adjacent."""
    choices = [[c for c in vector.columns[label] if c not in taken] for label in labels]
    if all(len(vector.columns[label]) == 1 for label in labels):
        return [list(run) for run in product(*choices)]
    runs, others = [], [{*each} for each in choices[1:]]
    for first in choices[0]:
        nearby = (sorted(each & {*range(first - 3, first + 4)}) for each in others)
        runs += [[first, *rest] for rest in product(*nearby)]
    return [run for run in runs if max(run) - min(run) < len(labels)]


def _positions(names: list[Name], rotation: Vector, taken: list[int]) -> list[list[int]]:
    """Find the candidates for the position, preferring those with the rotation's qualifiers."""
    found = []
    for vector in vectors(names):
        is_named = vector.has(_POSITION_WORDS)
        if vector.name.is_rate or vector.has(f"{STATISTIC_WORDS}|{_NO_POSITION}"):
            continue
        is_other = vector.has(_NO_POSITION_LETTERS) or vector.name.words in _NO_POSITION_STEMS
        if is_other and not is_named:
            continue
        for labels in ("xyz", "012", "123") if is_named else ("xyz",):
            if {*labels} == vector.columns.keys() - {"w", "s"}:
                found += [(vector, run) for run in _components(vector, labels, taken)]
    wanted = _qualifiers(rotation, _QUATERNION_WORDS)
    alike = [run for vector, run in found if _qualifiers(vector, _POSITION_WORDS) == wanted]
    return alike or [run for _, run in found]


def _matrix_roles(names: list[Name]) -> list[Roles]:
    """Find matrices with entries numbered from 0 or 1, by row and column or in row-major order."""
    readings = []
    for vector in (v for v in vectors(names) if not v.has(STATISTIC_WORDS)):
        base = int(not {"0", "00"} & vector.columns.keys())
        for width in (4, 3):
            cells = [*product(range(3), range(width))]
            entries = vector.pick([f"{i + base}{j + base}" for i, j in cells])
            if entries is None and width == 4 and len(vector.columns) in (12, 16):
                entries = vector.pick([str(4 * i + j + base) for i, j in cells])
            if entries is not None:
                rotation = [c for c, (_, j) in zip(entries, cells, strict=True) if j < 3]
                positions = [entries[3::4]] if width == 4 else _positions(names, vector, entries)
                roles = POSITION + ROTATION
                readings += [dict(zip(roles, p + rotation, strict=True)) for p in positions]
                break
    return readings


def _why_no_rotation(names: list[Name]) -> str:
    if any(v.has(_QUATERNION_WORDS) and len(v.columns) == 4 for v in vectors(names)):
        return "its quaternion columns do not say which is w"
    if any(name.has(_EULER) for name in names):
        return "it has Euler angles, whose convention is open (SO3.from_euler converts them)"
    return "it names no quaternion and no rotation matrix"
