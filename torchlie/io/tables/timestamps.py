"""Stamps as whole nanoseconds, from their text: a float would round them."""

import decimal
from typing import Literal

import numpy as np

from ..._utils.files import LineError
from ..file_warnings import note

TimeUnit = Literal["s", "ms", "us", "ns"]
DIGITS = {"s": 9, "ms": 6, "us": 3, "ns": 0}  # from each unit down to nanoseconds
_WORDS = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}

LARGEST_SECONDS = 9.2e9  # what int64 nanoseconds can hold
SMALLEST_DATE_NS = 1e17  # 1973; no date in a coarser unit is this large
# Whole numbers that grow by this much a pose may not be seconds; or cannot be taken for them.
_DOUBTFUL_STEP, _INCREDIBLE_STEP = 10, 1000


def is_whole(values: np.ndarray) -> bool:
    return not (values[np.isfinite(values)] % 1).any()


def largest(values: np.ndarray) -> float:
    return np.abs(values[np.isfinite(values)]).max(initial=0)


def rises(values: np.ndarray) -> bool:
    """As stamps do, but for a few that are out of order."""
    steps = np.diff(values[np.isfinite(values)])
    return not len(steps) or bool(steps.any() and (steps >= 0).mean() > 0.9)


def unit_by_size(values: np.ndarray, line: int, seconds_are_usual: bool) -> str:
    """For stamps that nothing gives a unit."""
    if largest(values) >= SMALLEST_DATE_NS:
        return "ns"
    steps = np.diff(np.unique(values))
    step = np.median(steps) if len(steps) and is_whole(values) and not seconds_are_usual else 0
    if largest(values) >= LARGEST_SECONDS or step >= _INCREDIBLE_STEP:
        raise LineError(
            line, f"the stamps have no unit, and do not look like seconds; {_advice(values)}"
        )
    if step >= _DOUBTFUL_STEP:
        note(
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
    """Digits below a nanosecond are rounded. Unless the unit ``is_certain``, they refute it."""
    digits, word = DIGITS[unit], _WORDS[unit]
    for bad, cause in (
        (abs(values) > LARGEST_SECONDS * 10 ** (9 - digits), f"too large to be in {word}"),
        ((values % 1 != 0) & (unit == "ns" and not is_certain), f"not in whole {word}"),
    ):
        if bad.any():
            row = bad.argmax()
            raise LineError(lines[row], f"the stamp {texts[row]} is {cause}; {_advice(values)}")
    context = decimal.Context(prec=60, traps=[])
    exact = (context.scaleb(decimal.Decimal(text), digits) for text in texts)
    return np.fromiter(map(round, exact), np.int64, len(texts))


def as_seconds(nanoseconds: int) -> str:
    whole, fraction = divmod(abs(nanoseconds), 10**9)
    return f"{'-' * (nanoseconds < 0)}{whole}.{fraction:09d}"
