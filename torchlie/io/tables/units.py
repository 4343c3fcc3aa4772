"""The units of a table's columns: as their own names say, or else as a comment does."""

import re
from collections.abc import Iterator

from .column_names import Name, parse_name
from .layout import Layout
from .pose_columns import POSITION, Roles
from .table import Line, Table
from .timestamps import SMALLEST_DATE_NS, is_whole, largest

_TIMES = "time ?stamps?|times?|stamps?"
_LENGTHS = "positions?|translations?|coordinates?|lengths?|x,? ?y,? ?z"


def with_units(table: Table, header: Line | None, names: list[Name], roles: Roles) -> Layout:
    """``names`` is empty if none are known."""
    width, names = len(names), names or [parse_name("")] * table.width
    # A header's own remarks stand in brackets.
    remarks = [line[1] for line in table.preamble if line != header]
    remarks += re.findall(r"\([^()]*\)|\[[^\[\]]*\]", header[1]) if header else []
    default = next(filter(None, (unit.metres for unit in _stated(_LENGTHS, remarks))), 1.0)
    # In "x_cm, qx_cm" it is no unit.
    shared = names[roles["qw"]].metres if "qw" in roles else None
    units = [names[roles[axis]].metres for axis in POSITION]
    metres = tuple((unit if unit != shared else None) or default for unit in units)
    time_unit = _time_unit(table, names, roles["t"], remarks) if "t" in roles else None
    return Layout(roles, time_unit, metres, width)


def _time_unit(table: Table, names: list[Name], column: int, remarks: list[str]) -> str | None:
    stamps = table.values[:, column]
    if (unit := names[column].time_unit) or largest(stamps) >= SMALLEST_DATE_NS:
        return unit
    # rostopic and EuRoC count nanoseconds without saying so, in a simulation from zero.
    if any(name.words.startswith(("field ", "p rs r ")) for name in names) and is_whole(stamps):
        return "ns"
    return next(filter(None, (unit.time_unit for unit in _stated(_TIMES, remarks))), None)


def _stated(subjects: str, remarks: list[str]) -> Iterator[Name]:
    """The word that ends "times are in ms" or "Length Units,Meters".

    The subject must open its clause: a focal length or an exposure time is another matter. Unless
    it follows "in", the unit must close it: "position: mm accuracy" gives none.
    """
    pattern = re.compile(
        rf"(?:^|[,;:.(\[#%/]|\b(?:and|all|the)) {{0,4}}(?:{subjects}|units?)"
        r"(?:[ _](?:is|are|given|units?,?))*(?:(?<=,)|[\s:=(\[]+)(in )?"
        r"([^\W\d_]+)\b(?(1)(?![-/^]| s\b)|(?= *(?:$|[,;.|()\]]|and\b)))",
        re.IGNORECASE,
    )
    return (parse_name(word) for remark in remarks for _, word in pattern.findall(remark))
