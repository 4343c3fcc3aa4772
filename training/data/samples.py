"""Batches of samples, and tables that keep a file's rows as they were stored."""

import hashlib
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .cameras import Camera
from .pixels import ImageStore
from .poses import StoredPoses

if TYPE_CHECKING:
    from PIL import Image

# A pass over a file converts this many numbers at a time, so it needs no second copy of it.
_CHUNK = 2**17


class Samples(NamedTuple):
    """A batch of flat features with their true poses."""

    features: Tensor  # (N, F)
    poses: Tensor  # (N, 4, 4), or rotations alone (N, 3, 3)
    cameras: list[Camera] | None = None

    @property
    def size(self) -> int:
        """The number of samples."""
        return len(self.features)

    @property
    def width(self) -> int:
        """The number of features in a sample."""
        return self.features.shape[1]

    def rows(self, indices: Tensor | slice) -> "Samples":
        """Select some of the samples of a synthetic scene, which have no cameras."""
        return Samples(self.features[indices], self.poses[indices])


@dataclass(frozen=True)
class Table:
    """Some of a file's rows. Nothing is copied or converted until ``rows`` draws a batch.

    Attributes:
        path: The file or folder, for messages.
        features: The features of the whole file, (N, ...).
        poses: The poses of the whole file, or None if they were not read.
        indices: The rows of the file that are in this table.
        names: The names of all the file's images, if it has any.
        digests: Hashes that identify the rows in place of their features, each (N, k).
        cameras: The cameras of all the file's images as they are stored, if the task needs them.
    """

    path: str
    features: np.ndarray | ImageStore
    poses: StoredPoses | None
    indices: Tensor
    names: list[str] | None = None
    digests: tuple[np.ndarray, ...] = ()
    cameras: list[Camera] | None = None

    @property
    def size(self) -> int:
        """The number of rows."""
        return len(self.indices)

    @property
    def feature_shape(self) -> tuple[int, ...]:
        """The shape of one row's features, as they were stored."""
        return self.features.shape[1:]

    @property
    def width(self) -> int:
        """The number of features in a row."""
        return math.prod(self.feature_shape)

    def subset(self, indices: Tensor) -> "Table":
        """Select rows by indices or a mask, without copying them."""
        return replace(self, indices=self.indices[indices])

    def names_of(self, indices: Tensor) -> list[str] | None:
        """Return the image names of these rows, or None if the file has no names."""
        return self.names and [self.names[row] for row in self.indices[indices].tolist()]

    def identities(self) -> list["Table"]:
        """Return a table for each key that identifies these rows, with that key as features."""
        return [replace(self, features=digests) for digests in self.digests] or [self]

    def rows(self, indices: Tensor | slice) -> Samples:
        """Load a batch, with flat features in a float type that holds them."""
        chosen = self.indices[indices].numpy()
        dtype = np.float32 if np.can_cast(self.features.dtype, np.float32) else np.float64
        features = torch.from_numpy(self._flat_features(chosen, dtype))
        cameras = self.cameras and [self.cameras[row] for row in chosen]
        return Samples(features, self.poses_of(indices), cameras)

    def poses_of(self, indices: Tensor | slice) -> Tensor:
        """Return the poses of these rows in float64, or identities if the table has none."""
        chosen = self.indices[indices].numpy()
        if self.poses is None:
            return torch.eye(4, dtype=torch.float64).expand(len(chosen), 4, 4)
        return self.poses.matrices(chosen)

    def image(self, row: int) -> "Image.Image":
        """Return the resized image in this row of a table of images."""
        assert isinstance(self.features, ImageStore)
        return self.features.image(int(self.indices[row]))

    def camera(self, row: int) -> Camera:
        """Return the camera of ``image(row)``."""
        assert self.cameras is not None
        return self.cameras[int(self.indices[row])]

    def feature_chunks(self) -> Iterator[np.ndarray]:
        """Yield all the features in float64, a few rows (n, F) at a time."""
        return (self._flat_features(rows, np.float64) for rows in self._chunks(self.width))

    def pose_chunks(self) -> Iterator[Tensor]:
        """Yield all the poses, a few rows (n, 4, 4) or (n, 3, 3) at a time."""
        assert self.poses is not None
        return map(self.poses.matrices, self._chunks(16))

    def fingerprint(self) -> str:
        """Hash the features' values, whatever their dtype, shape or name."""
        return _digest(self.identities()[0].feature_chunks())

    def pose_fingerprint(self) -> str:
        """Hash the poses as stored, since their projections may differ between machines."""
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
    """Compute the mean and standard deviation over the rows of chunks (n, ...), in one pass.

    Chunks are merged by the update of Chan, Golub and LeVeque (1979). Values are taken relative to
    the first row, so a constant has a deviation of exactly 0.
    """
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
