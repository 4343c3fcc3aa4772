"""Parsing timestamps to whole nanoseconds from their text, since a float would round them."""

import decimal
from typing import Literal

import numpy as np

from ..._utils.files import LineError
from ..file_warnings import warn

TimeUnit = Literal["s", "ms", "us", "ns"]
DIGITS = {"s": 9, "ms": 6, "us": 3, "ns": 0}  # Each unit is 10 ** digits nanoseconds.
_WORDS = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}

MAX_SECONDS = 9.2e9  # This is about the most that int64 nanoseconds can hold.
MIN_DATE_NS = 1e17  # This is 1973. No date in a coarser unit is so large.
# Whole timestamps with no unit that are this far apart are unlikely to be seconds.
_WARNING_STEP, _ERROR_STEP = 10, 1000


def is_whole(values: np.ndarray) -> bool:
    """Tell whether all the finite values are integers."""
    return not (values[np.isfinite(values)] % 1).any()


def largest(values: np.ndarray) -> float:
    """Return the largest finite magnitude, or 0 if there is none."""
    return np.abs(values[np.isfinite(values)]).max(initial=0)


def rises(values: np.ndarray) -> bool:
    """Tell whether values increase as timestamps do, allowing a few to be out of order."""
    steps = np.diff(values[np.isfinite(values)])
    return not len(steps) or bool(steps.any() and (steps >= 0).mean() > 0.9)


def unit_by_size(values: np.ndarray, line: int, seconds_are_usual: bool) -> str:
    """Infer the unit of timestamps from their size and spacing. Errors name ``line``."""
    if largest(values) >= MIN_DATE_NS:
        return "ns"
    steps = np.diff(np.unique(values))
    step = np.median(steps) if len(steps) and is_whole(values) and not seconds_are_usual else 0
    if largest(values) >= MAX_SECONDS or step >= _ERROR_STEP:
        cause = "the stamps have no unit, and do not look like seconds"
        raise LineError(line, f"{cause}; {_advice(values)}")
    if step >= _WARNING_STEP:
        warn(
            f"the stamps have no unit and are {step:g} apart: reading them as seconds. Pass "
            "time_unit='s' to confirm it, or another unit."
        )
    return "s"


def _advice(values: np.ndarray) -> str:
    for unit, digits in DIGITS.items():
        if 5e17 < largest(values) * 10.0**digits < 4e18:
            return f"if they are dates, pass time_unit={unit!r}"
    return "pass their unit, 's', 'ms', 'us' or 'ns', as time_unit"


def nanoseconds(
    texts: list[str], values: np.ndarray, lines: np.ndarray, unit: str, is_certain: bool
) -> np.ndarray:
    """Convert timestamps, given both as text and as floats, to int64 nanoseconds.

    Fractions of a nanosecond are rounded. In the unit "ns" they are an error, unless that unit
    ``is_certain`` because the caller gave it.
    """
    digits, word = DIGITS[unit], _WORDS[unit]
    for bad, cause in (
        (abs(values) > MAX_SECONDS * 10 ** (9 - digits), f"too large to be in {word}"),
        ((values % 1 != 0) & (unit == "ns" and not is_certain), f"not in whole {word}"),
    ):
        if bad.any():
            row = bad.argmax()
            raise LineError(lines[row], f"the stamp {texts[row]} is {cause}; {_advice(values)}")
    context = decimal.Context(prec=60, traps=[])
    exact = (context.scaleb(decimal.Decimal(text), digits) for text in texts)
    return np.fromiter(map(round, exact), np.int64, len(texts))


def as_seconds(nanoseconds: int) -> str:
    """Format nanoseconds exactly as decimal seconds."""
    whole, fraction = divmod(abs(nanoseconds), 10**9)
    return f"{'-' * (nanoseconds < 0)}{whole}.{fraction:09d}"
