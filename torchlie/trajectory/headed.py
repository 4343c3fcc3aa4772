"""The layout of a file with a header, which is understood or refused, but never ignored."""

import re
from itertools import islice

import numpy as np

from .._files import LineError
from .header import as_names, is_a_list_of, names_a_pose, splittings, stated_order
from .layout import Layout, advice, fits, spelled
from .names import Name, parse_name
from .roles import POSITION, Roles, Unclear, is_file, is_frame, pose_roles, time_columns
from .stamps import DIGITS, is_whole, largest
from .table import Line, Table

_INVERSE = re.compile(
    r"\b(w 2 c|[tqpr]?cw|cam(era)? (from|t) world|world (to|2) cam(era)?|[qt]vec"
    r"|camera id.*image id|image id.*camera id|w p q r)\b"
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


def aligned_names(table: Table, header: Line) -> list[Name] | None:
    """A name for each column, if the header has as many."""
    return next((n for n in _candidates(table, header) if len(n) == table.width), None)


def _candidates(table: Table, header: Line) -> list[list[Name]]:
    below = [text for number, text in table.preamble if number > header[0]]
    return [as_names(fields, below) for fields in splittings(header[1])]


def named_layout(table: Table, header: Line, wants_time: bool) -> Layout:
    """Raises ``Unclear`` if the header names no one pose."""
    names, roles = _pose_in(table, header)
    roles |= _others(table, header[0], names, roles, wants_time)
    layout = with_units(table, names, roles)
    if _INVERSE.search(parse_name(header[1]).words):
        raise LineError(
            header[0],
            "the header suggests world-to-camera poses or rotations, where world_T_body is wanted. "
            f"To read them as they stand, pass {spelled(roles)}; SE3.inverse then turns them round",
        )
    return layout


def _pose_in(table: Table, header: Line) -> tuple[list[Name], Roles]:
    """A header with too few or many names may go with the first columns or with the last.

    Then the numbers must bear it out. They also tell which end of "x y z w x y z" is the position.
    """
    candidates, width, blank = _candidates(table, header), table.width, [parse_name("")]
    exact = [names for names in candidates if len(names) == width]
    # More than one name too few, and it is the last columns that have none.
    shifted = [
        (blank + names)[-width:]
        for names in candidates
        if len(names) >= width - 1 and not time_columns(names[:-width], set())
    ]
    padded = [names + blank * (width - len(names)) for names in candidates]
    faults: list[Unclear] = []
    for lists in (exact, padded + shifted):
        readings: dict[str, tuple[list[Name], Roles]] = {}
        for names in lists:
            try:
                for roles in pose_roles(names):
                    readings.setdefault(spelled(roles), (names, roles))
            except Unclear as fault:
                faults.append(fault)
        share_w = len({roles.get("qw") for _, roles in readings.values()}) < len(readings)
        if share_w or lists is not exact:
            readings = {key: each for key, each in readings.items() if fits(table, each[1])}
        if len(readings) == 1:
            return next(iter(readings.values()))
        if readings:
            choices = (
                spelled(r | _others(table, header[0], n, r, False)) for n, r in readings.values()
            )
            raise LineError(
                header[0], f"the layout is ambiguous; pass {' or '.join(islice(choices, 6))}"
            )
        if lists is exact and faults:
            raise faults[0]
    if len(faults) == len(padded + shifted):
        raise faults[0]
    raise Unclear(f"its names do not go with the {width} columns")


def _others(table: Table, line: int, names: list[Name], pose: Roles, wants_time: bool) -> Roles:
    """The stamp or else the frame number, and the image's name."""
    names = names[: table.width]
    free = [column for column in range(table.width) if column not in pose.values()]
    files = [c for c in free if is_file(names[c]) and table.is_text(c) and _is_unique(table, c)]
    roles = {"name": files[0]} if len(files) == 1 else {}
    free = [column for column in free if not table.is_text(column)]

    def refusal(cause: str, *choices: Roles) -> LineError:
        ways = " or ".join(spelled(pose | roles | choice) for choice in choices)
        return LineError(line, f"{cause}; pass {ways}")

    if times := time_columns(names, {*range(table.width)} - {*free}):
        if len(times) == 1:
            return roles | {"t": times[0]}
        if pair := _seconds_and_fraction(table, names, times):
            return roles | pair
        raise refusal("the header names more than one time", *[{"t": c} for c in times])
    if time_columns(names, {*pose.values()}):
        raise refusal("the stamps are not numbers. Convert them, or to go without", {})
    counts = [c for c in free if is_frame(names[c]) and (names[c].words or c == 0)]
    if 0 in free:
        first = table.values[:, 0]
        is_time = wants_time or largest(first) > 1e9 or (0 in counts and not is_whole(first))
        if is_time:
            return roles | {"t": 0}
        if not counts:
            raise refusal(
                "the header does not say whether the first column is a time", {"t": 0}, {}
            )
    counts = [c for c in counts if is_whole(table.values[:, c]) and _is_unique(table, c)]
    counts = [c for c in counts if names[c].has("frame")] or counts
    return roles | ({"frame": counts[0]} if counts else {})


def _is_unique(table: Table, column: int) -> bool:
    return len({row[column] for row in table.sample}) == len(table.sample)


def _seconds_and_fraction(table: Table, names: list[Name], times: list[int]) -> Roles | None:
    whole, *rest = sorted(times, key=lambda column: -DIGITS.get(names[column].time_unit or "s", 0))
    unit = names[rest[0]].time_unit
    if len(rest) > 1 or names[whole].time_unit not in ("s", None) or unit not in ("ns", "us"):
        return None
    is_fraction = np.all(~(abs(table.values[:, rest[0]]) >= 10 ** (9 - DIGITS[unit])))
    return (
        {"t": whole, f"{unit}ec": rest[0]}
        if is_fraction and is_whole(table.values[:, whole])
        else None
    )


def with_units(table: Table, names: list[Name], roles: Roles) -> Layout:
    """Each column has the unit in its own name."""
    stated = (re.search(r"(?i)length units?\W+(\w+)", text) for _, text in table.preamble)
    default = next((parse_name(match[1]).metres for match in stated if match), None)
    # In "x_cm, qx_cm" it is no unit.
    shared = names[roles["qw"]].metres if "qw" in roles else None
    units = [names[roles[axis]].metres for axis in POSITION]
    metres = tuple((unit if unit != shared else None) or default or 1.0 for unit in units)
    return Layout(roles, _time_unit(table, names, roles), metres, len(names))


def _time_unit(table: Table, names: list[Name], roles: Roles) -> str | None:
    if "t" not in roles:
        return None
    if unit := names[roles["t"]].time_unit:
        return unit
    # rostopic and EuRoC count nanoseconds without saying so, in a simulation from zero.
    is_nanoseconds = any(name.words.startswith(("field ", "p rs r ")) for name in names)
    return "ns" if is_nanoseconds and is_whole(table.values[:, roles["t"]]) else None


def refusal_of(table: Table, header: Line, fault: Unclear) -> LineError:
    return LineError(header[0], f"the layout is ambiguous: as a header, {fault}; {advice(table)}")
