"""Errors and warnings that the command reports in one line, and checks that raise them."""

import math
import os
import sys
from collections.abc import Sequence


class UsageError(ValueError):
    """A fault in the settings or files that the user gave. The message says how to mend it."""


class Interrupted(Exception):
    """Training was stopped by a signal. The message says how to go on."""

    def __init__(self, message: str, signal: int) -> None:
        super().__init__(message)
        self.signal = signal


def print_message(kind: str, message: object) -> None:
    """Print a message of this kind, such as "error", on one line of standard error."""
    print(f"torchlie-train: {kind}:", *str(message).split(), file=sys.stderr, flush=True)


def warn(message: str) -> None:
    """Print a warning, from only one process on each node."""
    if _speaks_for_its_node():
        print_message("warning", message)


def announce(message: str) -> None:
    """Say what a slow step is doing, from only one process on each node."""
    if _speaks_for_its_node():
        print(message, flush=True)


def _speaks_for_its_node() -> bool:
    return os.environ.get("LOCAL_RANK", "0") == "0"


def first_few(names: Sequence[str]) -> str:
    """List the first three names for a message, and count the rest."""
    return ", ".join(names[:3]) + f" and {len(names) - 3:,} more" * (len(names) > 3)


def require_range(low: float, high: float = math.inf, /, **settings: float) -> None:
    """Refuse any setting outside ``low <= value < high``."""
    for name, value in settings.items():
        if value is None or not low <= value < high:  # None is an empty value in YAML
            upper = "finite" if high == math.inf else f"under {high}"
            raise UsageError(f"{name} must be at least {low:g} and {upper}, got {value}")


def require_memory(size: int, what: str, advice: str) -> None:
    """Refuse an allocation of ``size`` bytes that exceeds the machine's memory.

    A system that overcommits memory would grant it, and kill the process later.
    """
    if not hasattr(os, "sysconf"):  # Windows, which grants only what it has
        return
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    if size > memory:
        raise UsageError(
            f"{what} needs {size >> 30:,} GiB of memory, and there are {memory >> 30}: {advice}"
        )


def is_out_of_memory(error: BaseException) -> bool:
    """Tell whether an allocation failed. On the CPU, torch raises a plain RuntimeError."""
    signs = ("can't allocate memory", "not enough memory", "out of memory", "bad_alloc")
    return isinstance(error, MemoryError) or any(sign in str(error) for sign in signs)
