"""Finding a table's header and matching its names to the columns.

A header is either understood or reported as an error. It is never ignored in silence.
"""

import re
from contextlib import suppress
from itertools import islice

from ..._utils.files import LineError
from ..file_warnings import warn
from .column_names import Name, parse_name
from .header_line import as_names, names_a_pose, names_each_column, splittings, stated_order
from .hints import advice
from .index_columns import MAX_CHOICES, index_roles, is_time
from .layout import POSITION, Roles, as_option, fits
from .pose_columns import UnclearHeader, pose_roles
from .table import Table

_INVERSE = re.compile(
    r"\b(w 2 c|[tqpr]?cw|cam(era)? (from|t) world|world (to|2) cam(era)?|[qt]vec|w p q r"
    r"|q[xyz] (cam(era)?|device) world|image id qw qx qy qz tx ty tz)\b"
)


class Header:
    """The line that names a table's columns, given by its ``number`` and its ``text``."""

    def __init__(self, table: Table, number: int, text: str) -> None:
        self._table, self.number, self.text = table, number, text
        below = [line for later, line in table.preamble if later > number]
        candidates = [as_names(fields, below) for fields in splittings(text)]
        width, blank = table.width, [parse_name("")]
        self._exact = [names for names in candidates if len(names) == width]
        # Too few or too many names may be aligned with the first column or with the last.
        self._inexact = [names + blank * (width - len(names)) for names in candidates]
        for names in candidates:
            if len(names) >= width - 1 and not any(map(is_time, names[:-width])):
                self._inexact.append((blank + names)[-width:])

    def names_for(self, roles: Roles) -> list[Name]:
        """Return the columns' names for roles that are known otherwise, or [] if none fit."""
        fitting = (n for n in self._inexact if all(x in n[roles[x]].words for x in POSITION))
        return self._exact[0] if self._exact else next(fitting, [])

    def interpret(self, wants_time: bool) -> tuple[list[Name], Roles]:
        """Return the columns' names and roles, or raise `UnclearHeader` if no pose is named."""
        names, pose = self._find_pose()
        roles = index_roles(self._table, self.number, names, pose, wants_time)
        line = parse_name(self.text)
        if _INVERSE.search(line.words) or (line.has("image id") and line.has("camera id")):
            raise LineError(
                self.number,
                "the header suggests world-to-camera poses or rotations, where world_T_body is "
                f"wanted. To read them as they stand, pass {as_option(roles)}; SE3.inverse then "
                "turns them round",
            )
        return names, roles

    def _find_pose(self) -> tuple[list[Name], Roles]:
        """Find the one pose that is named, preferring splittings with a name for each column.

        The numbers must confirm any other splitting. They also tell which end of "x y z w x y z"
        is the position.
        """
        table, errors = self._table, []
        for candidates in (self._exact, self._inexact):
            unique: dict[frozenset[tuple[str, int]], tuple[list[Name], Roles]] = {}
            for names in candidates:
                try:
                    for roles in pose_roles(names):
                        unique.setdefault(frozenset(roles.items()), (names, roles))
                except UnclearHeader as error:
                    errors.append(error)
            readings = [*unique.values()]
            share_w = len({roles.get("qw") for _, roles in readings}) < len(readings)
            if share_w or candidates is self._inexact:
                readings = [(names, roles) for names, roles in readings if fits(table, roles)]
            if len(readings) == 1:
                return readings[0]
            if readings:
                choices = (index_roles(table, self.number, *each, False) for each in readings)
                options = " or ".join(map(as_option, islice(choices, MAX_CHOICES)))
                raise LineError(self.number, f"the layout is ambiguous; pass {options}")
            if errors and (candidates is self._exact or len(errors) == len(candidates)):
                raise errors[0]
        raise UnclearHeader(f"its names do not go with the {table.width} columns")

    def refusal(self, cause: UnclearHeader) -> LineError:
        """Make the error for an unclear header, with the options that would read the file."""
        hint = advice(self._table, self._roles_given)
        return LineError(self.number, f"the layout is ambiguous: as a header, {cause}; {hint}")

    def _roles_given(self, rotation: Roles) -> Roles | None:
        """Return the roles that the header would give if it named this rotation clearly."""
        clear = {column: parse_name(role) for role, column in rotation.items()}
        for names in self._exact or self._inexact:
            names = [clear.get(c, name) for c, name in enumerate(names[: self._table.width])]
            with suppress(ValueError):
                [pose] = pose_roles(names)
                return index_roles(self._table, self.number, names, pose, False)
        return None


def find_header(table: Table) -> Header | None:
    """Find the last line that names a pose, or else one just above the rows with enough names."""
    for number, text in reversed(table.preamble):
        # A line that gives the quaternion's order but lists no position is usually a comment.
        is_comment = stated_order(text) and text.lower().count("z") < 2
        if names_a_pose(text) and (not is_comment or names_each_column(table.width, text)):
            return Header(table, number, text)
    last = (line for line in table.preamble[:-3:-1] if names_each_column(table.width, line[1]))
    return next((Header(table, *line) for line in last), None)


def warn_of_inverses(table: Table, roles: Roles) -> None:
    """Warn if a comment mentions world-to-camera poses. It may mean others, so it is no error."""
    for number, text in table.preamble:
        if _INVERSE.search(parse_name(text).words):
            warn(
                f"line {number}: if the poses are world-to-camera, turn them round with "
                f"SE3.inverse. Pass {as_option(roles)} to confirm that they are read as they stand."
            )
            return
