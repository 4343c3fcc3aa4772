"""Which rows a model has learned from, so that no test scores them, whatever file they come in.

A row is known by a hash of its features' values. It is also known once rounded to float32 or
float16, or if what was learned is its rounding, but not if the two merely round alike.
An image is known by its file's bytes, and also by its name together with its pose.
"""

import hashlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..errors import UsageError, warn
from .samples import Table

_ROUNDED = 1  # The lowest bit of a hash marks a rounded copy.
_FEW_COLUMNS = 3


class Seen(NamedTuple):
    """The sorted hashes of the rows that a model has seen, each (n,) in int64."""

    training: Tensor = torch.zeros(0, dtype=torch.int64)
    validation: Tensor = torch.zeros(0, dtype=torch.int64)  # These were held out of a file.

    def joined(self, other: "Seen") -> "Seen":
        """Return the union with another model's hashes."""
        return Seen(*(torch.cat(pair).unique() for pair in zip(self, other, strict=True)))


def hash_rows(table: Table) -> Tensor:
    """Return the sorted hashes of a table's rows and of their rounded copies."""
    found = [np.zeros(0, np.int64)]
    for identity in table.identities():
        for chunk in identity.feature_chunks():
            copies = _roundings(chunk, identity.features.dtype)
            found += [_hashes(chunk), *(_hashes(copy) | _ROUNDED for copy in copies)]
    return torch.from_numpy(np.unique(np.concatenate(found)))


def without_seen(table: Table, *seen: Tensor, remedy: str) -> Table:
    """Drop the rows that have any of these hashes, with a warning. Refuse if none remain."""
    unseen = _unseen(table, torch.cat(seen))
    if unseen.size == 0:
        raise UsageError(f"{table.path}: all {table.size} rows were used in training: {remedy}")
    if unseen.size < table.size:
        warn(
            f"{table.path}: {table.size - unseen.size} of {table.size} rows were used in training, "
            f"so only the other {unseen.size} are scored"
        )
    return unseen


def warn_of_repeats(held_out: Table, training: Tensor) -> None:
    """Warn of test rows that equal a training row.

    They are kept, because different samples may be equal where features take few values.
    """
    if repeats := held_out.size - _unseen(held_out, training).size:
        warn(
            f"{held_out.path}: {repeats} of {held_out.size} test rows have the same features as a "
            "training row: if they are copies they flatter the result, so save each sample once"
        )


def only_seen(table: Table, seen: Tensor) -> Table:
    """Keep only the rows that have any of these hashes."""
    return table.subset(~torch.isin(table.indices, _unseen(table, seen).indices))


def _unseen(table: Table, seen: Tensor) -> Table:
    known = np.unique(seen.numpy())
    if len(known) == 0:
        return table
    is_new = np.all([_is_new(identity, known) for identity in table.identities()], axis=0)
    return table.subset(torch.from_numpy(is_new))


def _is_new(table: Table, known: np.ndarray) -> np.ndarray:
    is_new = []
    for chunk in table.feature_chunks():
        exact = _hashes(chunk)
        rounded = map(_hashes, _roundings(chunk, table.features.dtype))
        forms = np.stack([exact, exact | _ROUNDED, *rounded])
        nearest = known[known.searchsorted(forms).clip(max=len(known) - 1)]
        is_new.append((nearest != forms).all(0))
    return np.concatenate(is_new)


def _roundings(chunk: np.ndarray, stored: np.dtype) -> Iterator[np.ndarray]:
    # Frame numbers and the like round to their neighbours, which are other samples.
    are_indices = chunk.shape[1] <= _FEW_COLUMNS and (chunk % 1 == 0).all()
    if are_indices or np.can_cast(stored, np.float16):
        return
    values = torch.from_numpy(chunk)
    yield values.float().half().double().numpy()
    if not np.can_cast(stored, np.float32):
        yield values.float().double().numpy()
        with np.errstate(over="ignore"):  # NumPy rounds to float16 in one step, torch in two
            half = chunk.astype(np.float16)
        yield half.astype(np.float64)


def _hashes(chunk: np.ndarray) -> np.ndarray:
    rows = chunk + 0.0  # This turns -0 into 0.
    digests = b"".join(hashlib.sha256(row).digest()[:8] for row in rows)
    return np.frombuffer(digests, "<i8") & ~_ROUNDED
