"""The layout of a file with a header, which is understood or refused, but never ignored."""

import re
from functools import partial
from itertools import islice

from ..._utils.files import LineError
from ..file_warnings import note
from .column_names import Name, parse_name
from .header_line import as_names, is_a_list_of, names_a_pose, splittings, stated_order
from .hints import advice
from .index_columns import MOST_CHOICES, key_roles
from .layout import Layout, fits, spelled
from .pose_columns import POSITION, Rank, Roles, Unclear, pose_roles, time_rank
from .table import Line, Table
from .units import with_units

_INVERSE = re.compile(
    r"\b(w 2 c|[tqpr]?cw|cam(era)? (from|t) world|world (to|2) cam(era)?|[qt]vec|w p q r"
    r"|q[xyz] (cam(era)?|device) world|image id qw qx qy qz tx ty tz)\b"
)


def find_header(table: Table) -> Line | None:
    """The last line that names a pose, or else one just above the rows that has a name for each."""
    for line in reversed(table.preamble):
        is_remark = stated_order(line[1]) and not _lists_a_position(line[1])
        if names_a_pose(line[1]) and (not is_remark or is_a_list_of(table.width, line[1])):
            return line
    last = reversed(table.preamble[-2:])
    return next((line for line in last if is_a_list_of(table.width, line[1])), None)


def _lists_a_position(line: str) -> bool:
    return len(re.findall("z", line, re.IGNORECASE)) > 1


def names_for(table: Table, header: Line, roles: Roles) -> list[Name]:
    """The names that go with a layout known otherwise, for their units; or none."""
    exact, inexact = _placings(table, header)
    fitting = (n for n in inexact if all(axis in n[roles[axis]].words for axis in POSITION))
    return exact[0] if exact else next(fitting, [])


def _placings(table: Table, header: Line) -> tuple[list[list[Name]], list[list[Name]]]:
    """The ways to give each column a name: with as many names as columns, and with any number."""
    candidates, width, blank = _candidates(table, header), table.width, [parse_name("")]
    padded = [names + blank * (width - len(names)) for names in candidates]
    # More than one name too few, and it is the last columns that have none.
    shifted = [
        (blank + names)[-width:]
        for names in candidates
        if len(names) >= width - 1
        and all(time_rank(name) in (None, Rank.HINTED) for name in names[:-width])
    ]
    return [names for names in candidates if len(names) == width], padded + shifted


def _candidates(table: Table, header: Line) -> list[list[Name]]:
    below = [text for number, text in table.preamble if number > header[0]]
    return [as_names(fields, below) for fields in splittings(header[1])]


def named_layout(table: Table, header: Line, wants_time: bool) -> Layout:
    """Raises ``Unclear`` if the header names no one pose."""
    names, roles = _pose_in(table, header)
    roles |= key_roles(table, header[0], names, roles, wants_time)
    layout = with_units(table, header, names, roles)
    words = parse_name(header[1]).words
    if _INVERSE.search(words) or all(re.search(rf"\b{w} id\b", words) for w in ("image", "camera")):
        raise LineError(
            header[0],
            "the header suggests world-to-camera poses or rotations, where world_T_body is wanted. "
            f"To read them as they stand, pass {spelled(roles)}; SE3.inverse then turns them round",
        )
    return layout


def warn_of_inverses(table: Table, roles: Roles) -> None:
    """A comment may speak of other poses than the file's, so it is no reason to refuse."""
    for number, text in table.preamble:
        if _INVERSE.search(parse_name(text).words):
            note(
                f"line {number}: if the poses are world-to-camera, turn them round with "
                f"SE3.inverse. Pass {spelled(roles)} to confirm that they are read as they stand."
            )
            return


def _pose_in(table: Table, header: Line) -> tuple[list[Name], Roles]:
    """A header with too few or many names may go with the first columns or with the last.

    Then the numbers must bear it out. They also tell which end of "x y z w x y z" is the position.
    """
    exact, inexact = _placings(table, header)
    faults: list[Unclear] = []
    for lists in (exact, inexact):
        readings: dict[frozenset[tuple[str, int]], tuple[list[Name], Roles]] = {}
        for names in lists:
            try:
                for roles in pose_roles(names):
                    readings.setdefault(frozenset(roles.items()), (names, roles))
            except Unclear as fault:
                faults.append(fault)
        share_w = len({roles.get("qw") for _, roles in readings.values()}) < len(readings)
        if share_w or lists is not exact:
            readings = {key: each for key, each in readings.items() if fits(table, each[1])}
        if len(readings) == 1:
            return next(iter(readings.values()))
        if readings:
            choices = (
                spelled(roles | key_roles(table, header[0], names, roles, False))
                for names, roles in islice(readings.values(), MOST_CHOICES)
            )
            raise LineError(header[0], f"the layout is ambiguous; pass {' or '.join(choices)}")
        if lists is exact and faults:
            raise faults[0]
    if len(faults) == len(inexact):
        raise faults[0]
    raise Unclear(f"its names do not go with the {table.width} columns")


def refusal_of(table: Table, header: Line, fault: Unclear) -> LineError:
    way_out = advice(table, partial(_completed, table, header))
    return LineError(header[0], f"the layout is ambiguous: as a header, {fault}; {way_out}")


def _completed(table: Table, header: Line, rotation: Roles) -> Roles | None:
    """What the header would say if it named this rotation clearly."""
    exact, inexact = _placings(table, header)
    clear = {column: parse_name(role) for role, column in rotation.items()}
    for names in exact or inexact:
        names = [clear.get(column, name) for column, name in enumerate(names[: table.width])]
        try:
            [pose] = pose_roles(names)
            return pose | key_roles(table, header[0], names, pose, False)
        except ValueError:
            continue
    return None
