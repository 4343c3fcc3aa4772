"""Finding the units of a table's columns, in their names or else in a comment."""

import re
from collections.abc import Iterator

from .column_names import BRACKETED, Name, parse_name
from .from_header import Header
from .layout import POSITION, Layout, Roles
from .table import Table
from .timestamps import MIN_DATE_NS, is_whole, largest

_TIMES = "time ?stamps?|times?|stamps?"
_LENGTHS = "positions?|translations?|coordinates?|lengths?|x,? ?y,? ?z"


def with_units(table: Table, roles: Roles, header: Header | None, names: list[Name]) -> Layout:
    """Complete roles to a layout. ``names`` has one for each column, or is empty if unknown."""
    width, names = len(names), names or [parse_name("")] * table.width
    comments = [text for number, text in table.preamble if not header or number != header.number]
    comments += BRACKETED.findall(header.text) if header else []
    default = next(filter(None, (unit.metres for unit in _stated(_LENGTHS, comments))), 1.0)
    # A suffix that the quaternion shares, as in "x_cm, qx_cm", is not a unit.
    shared = names[roles["qw"]].metres if "qw" in roles else None
    units = [names[roles[axis]].metres for axis in POSITION]
    metres = tuple((unit if unit != shared else None) or default for unit in units)
    time_unit = _time_unit(table, names, roles["t"], comments) if "t" in roles else None
    return Layout(roles, time_unit, metres, width)


def _time_unit(table: Table, names: list[Name], column: int, comments: list[str]) -> str | None:
    stamps = table.values[:, column]
    if (unit := names[column].time_unit) or largest(stamps) >= MIN_DATE_NS:
        return unit
    # rostopic and EuRoC count nanoseconds without saying so, in a simulation from zero.
    if any(name.words.startswith(("field ", "p rs r ")) for name in names) and is_whole(stamps):
        return "ns"
    return next(filter(None, (unit.time_unit for unit in _stated(_TIMES, comments))), None)


def _stated(subjects: str, comments: list[str]) -> Iterator[Name]:
    """Yield the units that comments give for a subject, as in "times are in ms".

    The subject must open its clause, which rules out "focal length" and "exposure time". The unit
    must follow "in" or close the clause, as in "Length Units,Meters", which rules out "position: mm
    accuracy".
    """
    pattern = re.compile(
        rf"(?:^|[,;:.(\[#%/]|\b(?:and|all|the)) {{0,4}}(?:{subjects}|units?)"
        r"(?:[ _](?:is|are|given|units?,?))*(?:(?<=,)|[\s:=(\[]+)(in )?"
        r"([^\W\d_]+)\b(?(1)(?![-/^]| s\b)|(?= *(?:$|[,;.|()\]]|and\b)))",
        re.IGNORECASE,
    )
    return (parse_name(word) for comment in comments for _, word in pattern.findall(comment))
