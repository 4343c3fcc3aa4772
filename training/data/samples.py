"""Batches of samples, and tables that keep a file's rows as they were stored."""

import hashlib
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from .poses import StoredPoses

# A pass over a file converts this many numbers at a time, so it needs no second copy of it.
_CHUNK = 2**17


class Samples(NamedTuple):
    features: Tensor  # (N, F)
    poses: Tensor  # (N, 4, 4), or rotations alone (N, 3, 3)

    @property
    def size(self) -> int:
        return len(self.features)

    @property
    def width(self) -> int:
        return self.features.shape[1]

    def rows(self, indices: Tensor | slice) -> "Samples":
        return Samples(self.features[indices], self.poses[indices])


class Rows(Protocol):
    """An array, in memory or on disk."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype: ...

    def __getitem__(self, rows: np.ndarray, /) -> np.ndarray: ...


@dataclass(frozen=True)
class Table:
    """Some of a file's rows. Nothing is copied or converted until ``rows`` draws a batch."""

    path: str
    features: Rows  # of the whole file, (N, ...)
    poses: StoredPoses | None  # None where only features were read
    indices: Tensor  # which rows
    names: list[str] | None = None  # of the whole file's images
    digests: tuple[np.ndarray, ...] = ()  # each (N, k): what rows are known by, if not features

    @property
    def size(self) -> int:
        return len(self.indices)

    @property
    def feature_shape(self) -> tuple[int, ...]:
        return self.features.shape[1:]

    @property
    def width(self) -> int:
        return math.prod(self.feature_shape)

    def subset(self, indices: Tensor) -> "Table":
        return replace(self, indices=self.indices[indices])

    def names_of(self, indices: Tensor) -> list[str] | None:
        return self.names and [self.names[row] for row in self.indices[indices].tolist()]

    def identities(self) -> list["Table"]:
        """The same rows, with each thing that they are known by as their features."""
        return [replace(self, features=digests) for digests in self.digests] or [self]

    def rows(self, indices: Tensor | slice) -> Samples:
        """Flat features in a float type that holds them, and poses in float64 (or identities)."""
        chosen = self.indices[indices].numpy()
        dtype = np.float32 if np.can_cast(self.features.dtype, np.float32) else np.float64
        features = torch.from_numpy(self._flat_features(chosen, dtype))
        if self.poses is None:
            return Samples(features, torch.eye(4, dtype=torch.float64).expand(len(chosen), 4, 4))
        return Samples(features, self.poses.matrices(chosen))

    def feature_chunks(self) -> Iterator[np.ndarray]:
        """All the features, as float64 (n, F) for a few rows at a time."""
        return (self._flat_features(rows, np.float64) for rows in self._chunks(self.width))

    def pose_chunks(self) -> Iterator[Tensor]:
        """All the poses, as (n, 4, 4) or (n, 3, 3) for a few rows at a time."""
        assert self.poses is not None
        return map(self.poses.matrices, self._chunks(16))

    def fingerprint(self) -> str:
        """Of the features' values, whatever their dtype, shape or name."""
        return _digest(self.identities()[0].feature_chunks())

    def pose_fingerprint(self) -> str:
        """Of the poses as stored: their projections may differ between machines."""
        assert self.poses is not None
        return _digest(map(self.poses.numbers, self._chunks(16)))

    def _chunks(self, width: int) -> Iterator[np.ndarray]:
        step = max(1, _CHUNK // width)
        return (self.indices[start : start + step].numpy() for start in range(0, self.size, step))

    def _flat_features(self, rows: np.ndarray, dtype: type) -> np.ndarray:
        return np.ascontiguousarray(self.features[rows], dtype).reshape(len(rows), self.width)


def _digest(chunks: Iterable[np.ndarray]) -> str:
    digest = hashlib.sha256()
    for chunk in chunks:
        digest.update(chunk.data)
    return digest.hexdigest()


def mean_and_deviation(chunks: Iterable[np.ndarray | Tensor]) -> tuple[Tensor, Tensor]:
    """Over the rows of chunks (n, ...), in one pass. What never varies has deviation 0 exactly."""
    count, mean, squares = 0, torch.zeros(()), torch.zeros(())
    for chunk in map(torch.as_tensor, chunks):
        if count == 0:
            origin = chunk[0]
        offsets = chunk - origin
        centre = offsets.mean(0)
        count += len(chunk)
        share, shift = len(chunk) / count, centre - mean
        squares = squares + offsets.sub_(centre).square_().sum(0)
        squares += shift.square() * len(chunk) * (1 - share)
        mean = mean + share * shift
    return origin + mean, (squares / count).sqrt()
