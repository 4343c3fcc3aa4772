"""Faults in what the user gave, which the command reports in one line."""

import math


class UsageError(ValueError):
    pass


def require_range(low: float, high: float = math.inf, /, **settings: float) -> None:
    """Refuse any setting outside ``low <= value < high``."""
    for name, value in settings.items():
        if value is None or not low <= value < high:  # None is an empty value in YAML
            upper = "finite" if high == math.inf else f"under {high}"
            raise UsageError(f"{name} must be at least {low:g} and {upper}, got {value}")
