"""Under a header, the columns that tell poses apart: the stamp or frame number, and the name."""

from itertools import islice

import numpy as np

from ..._utils.files import LineError
from ..file_warnings import note
from .column_names import Name
from .layout import spelled
from .pose_columns import Rank, Roles, clock_of, is_file, is_frame, time_rank
from .table import Table
from .timestamps import DIGITS, is_whole, largest, rises

MOST_CHOICES = 6  # that a refusal spells out
_DATE = 1e9  # 2001 in seconds; no count or duration is this large


def key_roles(table: Table, line: int, names: list[Name], pose: Roles, wants_time: bool) -> Roles:
    free = [column for column in range(table.width) if column not in pose.values()]
    files = [c for c in free if is_file(names[c]) and table.is_text(c) and table.is_unique(c)]
    roles = {"name": files[0]} if len(files) == 1 else {}
    numeric = [column for column in free if not table.is_text(column)]

    def refusal(cause: str, *choices: Roles) -> LineError:
        ways = (spelled(pose | roles | choice) for choice in islice(choices, MOST_CHOICES))
        return LineError(line, f"{cause}; pass {' or '.join(ways)}")

    if clocks := _best(table, _clocks(table, names, numeric)):
        (rank, clock), *rivals = clocks
        if rivals:
            raise refusal("the header names more than one time", *[each for _, each in clocks])
        may_be_a_duration = (
            rank == Rank.QUALIFIED or not names[clock["t"]].without_time_unit().words
        )
        if may_be_a_duration and clock["t"] > 0 and not _runs(table, clock):
            raise refusal(
                f"column {clock['t'] + 1} does not rise, and may be a duration", {}, clock
            )
        return roles | clock
    if any(time_rank(names[c]) not in (None, Rank.HINTED) for c in {*free} - {*numeric}):
        raise refusal("the stamps are not numbers. Convert them, or to go without", {})
    counts = [c for c in numeric if is_frame(names[c]) and (names[c].words or c == 0)]
    if 0 in numeric:
        first = table.values[:, 0]
        if wants_time or largest(first) > _DATE or (0 in counts and not is_whole(first)):
            return roles | {"t": 0}
        if not counts:
            doubt = refusal(
                "the header does not say whether the first column is a time", {"t": 0}, {}
            )
            if is_whole(first) or not rises(first) or names[0].metres:
                raise doubt
            note(f"{doubt}. It rises, so it is read as one.")
            return roles | {"t": 0}
    counts = [c for c in counts if is_whole(table.values[:, c]) and table.is_unique(c)]
    counts = [c for c in counts if names[c].has("frame")] or counts
    return roles | ({"frame": counts[0]} if counts else {})


def _clocks(table: Table, names: list[Name], columns: list[int]) -> list[tuple[Rank, Roles]]:
    """Each time that is named: a column, or whole seconds and a column for their fraction."""
    ranks = {c: rank for c in columns if (rank := time_rank(names[c])) is not None}
    fractions = {
        clock_of(names[c]): (f"{unit}ec", c)
        for c in ranks
        if (unit := names[c].time_unit) in ("ns", "us")
        and largest(table.values[:, c]) < 10 ** (9 - DIGITS[unit])
    }
    clocks = {column: (rank, {"t": column}) for column, rank in ranks.items()}
    for column, rank in ranks.items():
        fraction = fractions.get(clock_of(names[column])) or fractions.get("")
        if (
            fraction
            and names[column].time_unit in ("s", None)
            and is_whole(table.values[:, column])
        ):
            role, part = fraction
            clocks[column] = min(rank, ranks[part]), {"t": column, role: part}
            clocks.pop(part, None)
    # A mere hint needs the numbers to bear it out, and two may rise by chance.
    return [
        (rank, clock)
        for rank, clock in clocks.values()
        if rank != Rank.HINTED
        or (_runs(table, clock) and (len(table.sample) > 2 or not clock["t"]))
    ]


def _best(table: Table, clocks: list[tuple[Rank, Roles]]) -> list[tuple[Rank, Roles]]:
    """Those of the first rank, but not one that stands still, as an unset stamp does."""
    if not clocks:
        return []
    first_rank, first = min(clocks, key=lambda each: each[0])
    running = [each for each in clocks if _runs(table, each[1]) and not _stands(table, each[1])]
    is_idle = all(_stands(table, clock) for rank, clock in clocks if rank == first_rank)
    if running and (is_idle or first_rank == Rank.QUALIFIED):
        clocks = running
    best = min(rank for rank, _ in clocks)
    if best > first_rank:
        note(f"column {first['t'] + 1} does not advance, so the stamps are taken from another")
    return [(rank, clock) for rank, clock in clocks if rank == best]


def _readings(table: Table, clock: Roles) -> np.ndarray:
    """In the order of the stamps, though not in their unit."""
    return table.values[:, clock["t"]] + sum(
        table.values[:, column] * 1e-9 for role, column in clock.items() if role != "t"
    )


def _runs(table: Table, clock: Roles) -> bool:
    readings = _readings(table, clock)
    return rises(readings) or largest(readings) > _DATE


def _stands(table: Table, clock: Roles) -> bool:
    distinct = {tuple(row[column] for column in clock.values()) for row in table.sample}
    return 2 * len(distinct) <= len(table.sample)
