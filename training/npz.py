"""The user's own data, from an .npz file. Nothing is ever unpickled."""

import hashlib
import zipfile
import zlib
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlie import SE3

from .errors import UsageError

_UNREADABLE = (ValueError, EOFError, OSError, zipfile.BadZipFile, zlib.error, NotImplementedError)


class Samples(NamedTuple):
    features: Tensor  # (N, F)
    poses: Tensor  # (N, 4, 4)

    def rows(self, indices: Tensor | slice) -> "Samples":
        return Samples(self.features[indices], self.poses[indices])

    def fingerprint(self) -> str:
        """Of the features alone, which are the same on every machine."""
        return hashlib.sha256(self.features.contiguous().numpy().data).hexdigest()


def read_npz(path: str, *, needs_poses: bool = True) -> Samples:
    """Checked samples in float64. Without ``needs_poses`` the poses are identities."""
    features = _read_array(path, "features")
    if features.dim() != 2 or 0 in features.shape:
        raise UsageError(f"{path}: features must have shape (N, F), got {tuple(features.shape)}")
    if len(bad := (~features.isfinite()).nonzero()):
        row, column = bad[0].tolist()
        value = features[row, column].item()
        raise UsageError(
            f"{path}: features[{row}] holds {value} in column {column}: NaN or infinite"
        )
    if not needs_poses:
        return Samples(features, SE3.identity(dtype=torch.float64).expand(len(features), 4, 4))

    poses = _read_array(path, "poses")
    if poses.shape[1:] not in ((4, 4), (3, 4)):
        shape = tuple(poses.shape)
        raise UsageError(f"{path}: poses must have shape (N, 4, 4) or (N, 3, 4), got {shape}")
    if len(poses) != len(features):
        raise UsageError(f"{path}: features has {len(features)} rows but poses has {len(poses)}")
    try:
        SE3.validate(poses, name="poses")
    except ValueError as error:
        raise UsageError(f"{path}: {error}") from None
    return Samples(features, SE3.project(poses))


def _read_array(path: str, name: str) -> Tensor:
    try:
        with open(path, "rb") as file:
            if not zipfile.is_zipfile(file):
                raise ValueError("it is not a whole .npz archive, as numpy.savez writes")
            file.seek(0)
            with np.load(file, allow_pickle=False) as archive:
                if name not in archive:
                    raise ValueError(f"no such array; the file has {', '.join(archive) or 'none'}")
                array = np.asarray(archive[name])
    except _UNREADABLE as error:
        cause = getattr(error, "strerror", None) or error
        raise UsageError(f"{path}: cannot read {name}: {cause}") from None
    if array.dtype.kind not in "fiub":
        raise UsageError(f"{path}: {name} must hold real numbers, got dtype {array.dtype}")
    return torch.from_numpy(array.astype(np.float64))
