"""Reads the user's own data from an .npz file. Nothing is ever unpickled."""

import lzma
import math
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from tokenize import TokenError
from typing import IO, NamedTuple

import numpy as np
import torch
from numpy.lib import format as npy

from ..errors import UsageError, require_memory
from .pixels import ImageStore, digest, from_array, resized
from .poses import Order, StoredPoses
from .samples import Table

_UNREADABLE = (
    *(ValueError, EOFError, OSError, TokenError, RuntimeError),
    *(zipfile.BadZipFile, zlib.error, lzma.LZMAError),
)
_CHECKED_AT_ONCE = 2**20


class Layout(NamedTuple):
    """The names of a file's arrays, and its quaternion order. These are ``PoseData`` settings."""

    features_key: str
    poses_key: str
    translations_key: str | None
    quaternion_order: Order | None


class _Header(NamedTuple):
    shape: tuple[int, ...]
    is_fortran: bool
    dtype: np.dtype

    @property
    def bytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize


def read_table(path: str, layout: Layout, *, needs_poses: bool = True) -> Table:
    """Read and check all the features of a file, and its poses if they are needed."""
    name = layout.features_key
    features = _read_array(path, name, "features_key")
    if features.ndim < 2 or features.size == 0:
        advice = f"save {name}[:, None]" if features.ndim == 1 and features.size else "add rows"
        raise UsageError(
            f"{path}: {name} must have shape (N, F) or (N, ...), got {features.shape}: {advice}"
        )
    _require_finite(path, name, features)
    poses = _read_poses(path, layout, len(features)) if needs_poses else None
    return Table(path, features, poses, torch.arange(len(features)))


def read_images(path: str, layout: Layout, size: int, *, needs_poses: bool) -> Table:
    """Read the images that ``layout.features_key`` names, resizing them one at a time."""
    store = ImageStore(size)
    with _opened(path, layout.features_key, "images_key") as (member, header):
        count, *shape = header.shape or (0,)
        if len(shape) not in (2, 3) or header.bytes == 0:
            raise ValueError(f"it must have shape (N, H, W) or (N, H, W, C), got {header.shape}")
        chunks = (member.read(header.bytes // count) for _ in range(count))
        arrays = (np.frombuffer(chunk, header.dtype).reshape(shape) for chunk in chunks)
        for array in _whole(member, header) if header.is_fortran else arrays:
            image = from_array(array)
            store.append(resized(image, size), digest(image.tobytes()), image.size)
    poses = _read_poses(path, layout, count) if needs_poses else None
    return Table(path, store, poses, torch.arange(count), digests=(store.digests,))


def _read_poses(path: str, layout: Layout, count: int) -> StoredPoses:
    def read(name: str, setting: str) -> np.ndarray:
        array = np.atleast_1d(_read_array(path, name, setting))
        if len(array) != count:
            raise UsageError(
                f"{path}: {layout.features_key} has {count} rows but {name} has {len(array)}: "
                "save one row for each sample, along the first axis of both"
            )
        return array

    array, translations = read(layout.poses_key, "poses_key"), None
    if array.ndim == 2:  # Matrices are checked for NaN by ``StoredPoses.check``.
        _require_finite(path, layout.poses_key, array)
    if name := layout.translations_key:
        translations = read(name, "translations_key")
        if translations.shape[1:] != (3,):
            advice = f": save {name}.reshape(-1, 3)" if translations.size == 3 * count else ""
            raise UsageError(
                f"{path}: {name} must have shape (N, 3), got {translations.shape}{advice}"
            )
        _require_finite(path, name, translations)
    poses = StoredPoses(array, translations, layout.quaternion_order)
    try:
        poses.check(layout.poses_key)
    except ValueError as error:
        raise UsageError(f"{path}: {error}") from None
    return poses


def _require_finite(path: str, name: str, array: np.ndarray) -> None:
    if array.dtype.kind != "f" or array.size == 0:
        return
    step = max(1, _CHECKED_AT_ONCE // array[0].size)
    for start in range(0, len(array), step):
        if not (finite := np.isfinite(array[start : start + step])).all():
            row, *place = np.argwhere(~finite)[0]
            raise UsageError(
                f"{path}: {name}[{start + row}] holds {array[(start + row, *place)]} in column "
                f"{', '.join(map(str, place))}: in every array, keep only the rows where "
                f"numpy.isfinite({name}).reshape(len({name}), -1).all(1)"
            )


def is_archive(path: str) -> bool:
    """Tell whether a file is a zip archive, or is named like a NumPy file."""
    return path.lower().endswith((".npz", ".npy")) or zipfile.is_zipfile(path)


def array_names(path: str) -> list[str]:
    """List a file's arrays. An unreadable file has none, and its reader will say why."""
    with suppress(*_UNREADABLE), zipfile.ZipFile(path) as archive:
        return [name.removesuffix(".npy") for name in archive.namelist()]
    return []


def _read_array(path: str, name: str, setting: str) -> np.ndarray:
    with _opened(path, name, setting) as (member, header):
        return _whole(member, header)


def _whole(member: IO[bytes], header: _Header) -> np.ndarray:
    require_memory(header.bytes, "it", "save fewer rows, or a narrower dtype")
    member.seek(0)
    return npy.read_array(member, allow_pickle=False)


@contextmanager
def _opened(path: str, name: str, setting: str) -> Iterator[tuple[IO[bytes], _Header]]:
    """Open an array just after its header, and add its name to any error in reading it."""
    try:
        with open(path, "rb") as file:
            if not zipfile.is_zipfile(file):
                raise ValueError(
                    "it is not a whole .npz archive: write one with "
                    f'numpy.savez("data.npz", {name}={name}, poses=poses)'
                )
            with zipfile.ZipFile(file) as archive:
                members = {m.filename.removesuffix(".npy"): m for m in archive.infolist()}
                if name not in members:
                    none = " (null if there is none)" if setting == "translations_key" else ""
                    raise ValueError(
                        f"no such array; the file has {', '.join(members) or 'none'}: "
                        f"name the right one with --data.{setting}{none}"
                    )
                with archive.open(members[name]) as member:
                    yield member, _checked_header(member, name, members[name].file_size)
    except _UNREADABLE as error:
        cause = getattr(error, "strerror", None) or error
        raise UsageError(f"{path}: cannot read {name}: {cause}") from None


def _checked_header(member: IO[bytes], name: str, stored: int) -> _Header:
    """Read and check an array's header, before NumPy allocates whatever it declares."""
    is_first_version = npy.read_magic(member) == (1, 0)
    read = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
    shape, _, dtype = header = _Header(*read(member))
    if dtype.kind not in "fiub":
        conversion = {
            "O": f"numpy.stack({name}).astype(float)",
            "c": f"numpy.stack([{name}.real, {name}.imag], -1)",
            "V": f"numpy.lib.recfunctions.structured_to_unstructured({name})",
        }.get(dtype.kind, f"{name}.astype(float)")
        raise ValueError(f"{name} must hold real numbers, got dtype {dtype}: save {conversion}")
    if (size := header.bytes) > stored:
        raise ValueError(
            f"it declares shape {shape}, {size / 2**30:.3g} GiB, but holds {stored:,} bytes: "
            "the file is damaged, so save it again"
        )
    return header
