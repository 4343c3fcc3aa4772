"""Index arithmetic on runs that are laid end to end, as the rows of a sparse matrix are."""

import numpy as np


def run_starts(lengths: np.ndarray) -> np.ndarray:
    """Return where runs of these lengths start, and where the last ends."""
    return np.concatenate([[0], lengths.cumsum()])


def ranges(starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Concatenate the ranges that have these starts and lengths."""
    places = run_starts(lengths)
    return np.arange(places[-1]) + (starts - places[:-1]).repeat(lengths)


def distinct(keys: np.ndarray) -> np.ndarray:
    """Sort integers and drop the repeats, several times as fast as ``np.unique`` does."""
    keys = np.sort(keys)
    return keys[np.diff(keys, prepend=keys[:1] - 1) != 0]
