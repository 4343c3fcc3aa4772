"""Finding the timestamp, the frame number and the image's name among a header's names."""

from enum import IntEnum
from typing import NamedTuple

from ..._utils.files import LineError
from ..file_warnings import warn
from .column_names import ANY_TIME_UNIT, Name
from .layout import Roles, as_option
from .pose_columns import STATISTIC_WORDS
from .table import Table
from .timestamps import DIGITS, is_whole, largest, rises

MAX_CHOICES = 6  # An error suggests at most this many layouts.
_MIN_DATE = 1e9  # This is 2001 in seconds. No count or duration is so large.

_TIME_WORDS = "t|ts|time|stamp|epoch|unix|utc|zeit|temps|tiempo|tempo"
_NO_TIME = "dur(ation)?|exposure|latency|delay|age|proc(essing)?|comp(ute|utation)?|step"
_TIME_HINTS = "elapsed|clock|pts"
_FRAME_WORDS = "frame|index|idx|i|n|no|nr|num|number|seq|row|step|count|counter|id|unnamed"
_FILE_WORDS = "^name$|file(name|path)?|image(file|name)?|img|path"


class Rank(IntEnum):
    """How surely a name denotes the time of a pose. Lower is surer."""

    OWN = 0  # An example is header.stamp.
    PLAIN = 1  # An example is time [ms].
    QUALIFIED = 2  # This may be receive_time, but also inference_time.
    HINTED = 3  # This may be elapsed_ms, but also solve_ms.


class _Clock(NamedTuple):
    """A candidate for the timestamps: one column, or whole seconds and their fraction."""

    rank: Rank
    roles: Roles
    is_plausible: bool  # Its values rise, or are dates.
    is_stuck: bool  # Its values mostly repeat, as those of an unset timestamp do.


def index_roles(table: Table, line: int, names: list[Name], pose: Roles, wants_time: bool) -> Roles:
    """Return the roles of a ``pose`` with those of the time or frame number and the name added.

    ``line`` is the header's line number. ``wants_time`` says that the caller gave a time unit.
    """
    free = [column for column in range(table.width) if column not in pose.values()]
    texts = [column for column in free if table.is_text(column)]
    numeric = [column for column in free if column not in texts]
    files = [c for c in texts if names[c].has(_FILE_WORDS) and table.is_unique(c)]
    roles = pose | ({"name": files[0]} if len(files) == 1 else {})

    def refusal(cause: str, *choices: Roles) -> LineError:
        options = (as_option(roles | choice) for choice in choices[:MAX_CHOICES])
        return LineError(line, f"{cause}; pass {' or '.join(options)}")

    if clocks := _best_clocks(_clocks(table, names, numeric)):
        if len(clocks) > 1:
            raise refusal("the header names more than one time", *[each.roles for each in clocks])
        clock, column = clocks[0], clocks[0].roles["t"]
        is_vague = clock.rank == Rank.QUALIFIED or not names[column].without(ANY_TIME_UNIT).words
        if is_vague and column > 0 and not clock.is_plausible:
            cause = f"column {column + 1} does not rise, and may be a duration"
            raise refusal(cause, {}, clock.roles)
        return roles | clock.roles
    if any(is_time(names[column]) for column in texts):
        raise refusal("the stamps are not numbers. Convert them, or to go without", {})
    counts = [c for c in numeric if names[c].has(_FRAME_WORDS) or (c == 0 and not names[c].words)]
    if 0 in numeric:
        first = table.values[:, 0]
        if wants_time or largest(first) > _MIN_DATE or (0 in counts and not is_whole(first)):
            return roles | {"t": 0}
        if not counts:
            cause = "the header does not say whether the first column is a time"
            if is_whole(first) or not rises(first) or names[0].metres:
                raise refusal(cause, {"t": 0}, {})
            warn(f"{refusal(cause, {'t': 0}, {})}. It rises, so it is read as one.")
            return roles | {"t": 0}
    counts = [c for c in counts if is_whole(table.values[:, c]) and table.is_unique(c)]
    counts = [c for c in counts if names[c].has("frame")] or counts
    return roles | ({"frame": counts[0]} if counts else {})


def is_time(name: Name) -> bool:
    """Tell whether a name denotes a time, and does not merely hint at one."""
    return _time_rank(name) not in (None, Rank.HINTED)


def _time_rank(name: Name) -> Rank | None:
    if name.is_rate or name.has(f"[xyzw]|{STATISTIC_WORDS}|{_NO_TIME}"):
        return None
    has_unit = name.time_unit not in (None, "another unit")
    if name.has("header") and name.has("stamp"):
        return Rank.OWN
    if name.has(_TIME_WORDS):
        return Rank.QUALIFIED if _clock_name(name) else Rank.PLAIN
    if has_unit or name.has(_TIME_HINTS):
        # A lone s is as often a scale or a score.
        return Rank.HINTED if _clock_name(name) or name.words == "s" else Rank.PLAIN
    return None


def _clock_name(name: Name) -> str:
    """Return the words that tell one clock from another, such as the "ros" of ros_time_nsec."""
    return name.without(ANY_TIME_UNIT).without(f"in|frac(tion)?|{_TIME_WORDS}").words


def _clocks(table: Table, names: list[Name], columns: list[int]) -> list[_Clock]:
    """List the candidates for the timestamps among these columns."""
    ranks = {c: rank for c in columns if (rank := _time_rank(names[c])) is not None}
    fractions = {
        _clock_name(names[c]): (f"{unit}ec", c)
        for c in ranks
        if (unit := names[c].time_unit) in ("ns", "us")
        and largest(table.values[:, c]) < 10 ** (9 - DIGITS[unit])
    }
    clocks = {column: _clock(table, rank, {"t": column}) for column, rank in ranks.items()}
    for column, rank in ranks.items():
        fraction = fractions.get(_clock_name(names[column])) or fractions.get("")
        is_seconds = names[column].time_unit in ("s", None) and is_whole(table.values[:, column])
        if fraction and is_seconds:
            role, part = fraction
            clocks[column] = _clock(table, min(rank, ranks[part]), {"t": column, role: part})
            clocks.pop(part, None)
    # The values must confirm a mere hint, and two values may rise by chance.
    confirmed = {c for c in clocks if clocks[c].is_plausible and (len(table.sample) > 2 or c == 0)}
    return [clock for c, clock in clocks.items() if clock.rank != Rank.HINTED or c in confirmed]


def _clock(table: Table, rank: Rank, roles: Roles) -> _Clock:
    # These values are in the order of the timestamps, which is all that matters here.
    values = (table.values[:, [*roles.values()]] * [1, 1e-9][: len(roles)]).sum(1)
    distinct = {tuple(row[column] for column in roles.values()) for row in table.sample}
    is_plausible = rises(values) or largest(values) > _MIN_DATE
    return _Clock(rank, roles, is_plausible, is_stuck=2 * len(distinct) <= len(table.sample))


def _best_clocks(clocks: list[_Clock]) -> list[_Clock]:
    """Keep the candidates of the best rank, unless they are stuck and others advance."""
    if not clocks:
        return []
    first = min(clocks, key=lambda clock: clock.rank)
    if first.rank == Rank.QUALIFIED or all(c.is_stuck for c in clocks if c.rank == first.rank):
        clocks = [clock for clock in clocks if clock.is_plausible and not clock.is_stuck] or clocks
    if (best := min(clock.rank for clock in clocks)) > first.rank:
        column = first.roles["t"] + 1
        warn(f"column {column} does not advance, so the stamps are taken from another")
    return [clock for clock in clocks if clock.rank == best]
