"""Which column holds what, from the names in a header. docs/trajectories.md states the rules."""

import re
from enum import IntEnum
from itertools import product

from .column_names import Name, Vector, vectors

# A layout gives the column of each role.
Roles = dict[str, int]
POSITION = ("x", "y", "z")
QUATERNION = ("qw", "qx", "qy", "qz")
ROTATION = tuple(f"r{i}{j}" for i in "123" for j in "123")

_POSITION_WORDS = "p|t|pos|position|tr|trans|translation|loc|location|pose|coords?|coordinates?"
_QUATERNION_WORDS = "q|quat|quaternion|r|rot|rotation|o|ori|orient|orientation|att|attitude|pose"
_SPREAD = (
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
_NO_POSITION_STEMS = ("e*", "s*", "m*")  # ex, sx and mx: an error, a scale, a magnetic field
_EULER = "roll|pitch|yaw|euler|heading"

_TIME_WORDS = "t|ts|time|stamp|epoch|unix|utc|zeit|temps|tiempo|tempo"
_NO_TIME = f"{_SPREAD}|dur(ation)?|exposure|latency|delay|age|proc(essing)?|comp(ute|utation)?|step"
_TIME_HINTS = "elapsed|clock|pts"
_FRAME_WORDS = "frame|index|idx|i|n|no|nr|num|number|seq|row|step|count|counter|id|unnamed"
_FILE_WORDS = "^name$|file(name|path)?|image(file|name)?|img|path"

_MOST_QUATERNIONS = 16  # each is tried with every position


class Rank(IntEnum):
    """Of a time's name, best first."""

    OWN = 0  # header.stamp
    PLAIN = 1  # time [ms]
    QUALIFIED = 2  # receive_time, but also inference_time
    HINTED = 3  # elapsed_ms, but also solve_ms


class Unclear(ValueError):
    """A header that names a pose, but not beyond doubt."""


def mentions_a_pose(names: list[Name]) -> bool:
    """A position, and what may be a rotation."""
    found = vectors(names)
    # A sentence may well hold x, y, z and a heading, or some other lone letters and numbers.
    has_rotation = sum(name.has(_EULER) for name in names) > 2 or any(
        len(v.columns) > (3 if v.words or "w" in v.columns else 6) for v in found
    )
    return has_rotation and any(
        {*POSITION} <= v.columns.keys() or (len(v.columns) > 8 and v.words) for v in found
    )


def quaternions(names: list[Name]) -> list[tuple[Vector, list[int]]]:
    """The columns of w, x, y and z of each quaternion that is named."""
    found = []
    for vector in (v for v in vectors(names) if not _says(v, _SPREAD) and not v.name.is_rate):
        spellings = ("wxyz", "sxyz", "0xyz", "wijk", "rijk")
        for labels in spellings if _says(vector, "q|quat|quaternion") else spellings[:1]:
            if {*labels} <= vector.columns.keys():
                found += [(vector, columns) for columns in _runs(vector, labels)]
    return found


def pose_roles(names: list[Name]) -> list[Roles]:
    """Every way to read the names as one pose."""
    if len(found := quaternions(names)) > _MOST_QUATERNIONS:
        raise Unclear(f"it names {len(found)} quaternions")
    if found:
        readings = [
            dict(zip(POSITION + QUATERNION, position + columns, strict=True))
            for vector, columns in found
            for position in _positions(names, vector, columns)
        ]
    else:
        readings = _matrix_roles(names)
    if not readings:
        raise Unclear(_what_is_lacking(names, bool(found)))
    return readings


def _says(vector: Vector, pattern: str) -> bool:
    return Name(" ".join(vector.words), False).has(pattern)


def _qualifiers(vector: Vector, role_words: str) -> set[str]:
    return {word for word in vector.words if not re.fullmatch(role_words, word)}


def _runs(vector: Vector, labels: str, taken: list[int] | None = None) -> list[list[int]]:
    """Where names repeat, the components of one vector are neighbours."""
    choices = [[c for c in vector.columns[label] if c not in (taken or ())] for label in labels]
    if all(len(vector.columns[label]) == 1 for label in labels):
        return [list(run) for run in product(*choices)]
    others = [{*each} for each in choices[1:]]
    nearby = ([sorted(each & {*range(f - 3, f + 4)}) for each in others] for f in choices[0])
    runs = [
        [f, *rest] for f, near in zip(choices[0], nearby, strict=True) for rest in product(*near)
    ]
    return [run for run in runs if max(run) - min(run) < len(labels)]


def _positions(names: list[Name], rotation: Vector, taken: list[int]) -> list[list[int]]:
    found = []
    for vector in vectors(names):
        is_named = _says(vector, _POSITION_WORDS)
        if vector.name.is_rate or _says(vector, f"{_SPREAD}|{_NO_POSITION}"):
            continue
        is_other = _says(vector, _NO_POSITION_LETTERS) or vector.name.words in _NO_POSITION_STEMS
        if is_other and not is_named:
            continue
        for labels in ("xyz", "012", "123") if is_named else ("xyz",):
            if {*labels} == vector.columns.keys() - {"w", "s"}:
                found += [(vector, run) for run in _runs(vector, labels, taken)]
    wanted = _qualifiers(rotation, _QUATERNION_WORDS)
    alike = [run for vector, run in found if _qualifiers(vector, _POSITION_WORDS) == wanted]
    return alike or [run for _, run in found]


def _matrix_roles(names: list[Name]) -> list[Roles]:
    """Entries are numbered by row and column, from 0 or 1, or straight through the rows."""
    readings = []
    for vector in (v for v in vectors(names) if not _says(v, _SPREAD)):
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


def _what_is_lacking(names: list[Name], has_quaternion: bool) -> str:
    if has_quaternion:
        return "it names no position"
    if any(_says(v, _QUATERNION_WORDS) and len(v.columns) == 4 for v in vectors(names)):
        return "its quaternion columns do not say which is w"
    if any(name.has(_EULER) for name in names):
        return "it has Euler angles, whose convention is open (SO3.from_euler converts them)"
    return "it names no quaternion and no rotation matrix"


def time_rank(name: Name) -> Rank | None:
    if name.is_rate or name.has(f"[xyzw]|{_NO_TIME}"):
        return None
    has_unit = name.time_unit not in (None, "another unit")
    if name.has("header") and name.has("stamp"):
        return Rank.OWN
    if name.has(_TIME_WORDS):
        return Rank.QUALIFIED if clock_of(name) else Rank.PLAIN
    if has_unit or name.has(_TIME_HINTS):
        # A lone s is as often a scale or a score.
        return Rank.HINTED if clock_of(name) or name.words == "s" else Rank.PLAIN
    return None


def clock_of(name: Name) -> str:
    """What a time's name says besides that it is one: "ros" of ros_time_nsec."""
    return name.without_time_unit().without(f"in|frac(tion)?|{_TIME_WORDS}").words


def is_frame(name: Name) -> bool:
    return name.has(_FRAME_WORDS) or not name.words


def is_file(name: Name) -> bool:
    return name.has(_FILE_WORDS)
