"""The user's own data, from an .npz file. Nothing is ever unpickled."""

import lzma
import math
import zipfile
import zlib
from tokenize import TokenError
from typing import IO, NamedTuple

import numpy as np
import torch
from numpy.lib import format as npy

from .errors import UsageError, require_memory
from .poses import Order, StoredPoses
from .samples import Table

_UNREADABLE = (
    *(ValueError, EOFError, OSError, TokenError, RuntimeError),
    *(zipfile.BadZipFile, zlib.error, lzma.LZMAError),
)
_CHECKED_AT_ONCE = 2**20


class Layout(NamedTuple):
    """Where a file keeps what. The fields are settings of ``PoseData``."""

    features_key: str
    poses_key: str
    translations_key: str | None
    quaternion_order: Order | None


def read_table(path: str, layout: Layout, *, needs_poses: bool = True) -> Table:
    """All of a file's rows, checked."""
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
    if array.ndim == 2:  # the check of matrices has its own word for NaN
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


def _read_array(path: str, name: str, setting: str) -> np.ndarray:
    try:
        with open(path, "rb") as file:
            if not zipfile.is_zipfile(file):
                raise ValueError(
                    "it is not a whole .npz archive: write one with "
                    'numpy.savez("data.npz", features=features, poses=poses)'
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
                    _check_header(member, name, members[name].file_size)
                    member.seek(0)
                    return npy.read_array(member, allow_pickle=False)
    except _UNREADABLE as error:
        cause = getattr(error, "strerror", None) or error
        raise UsageError(f"{path}: cannot read {name}: {cause}") from None


def _check_header(member: IO[bytes], name: str, stored: int) -> None:
    """Before NumPy allocates whatever the header declares."""
    is_first_version = npy.read_magic(member) == (1, 0)
    read = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
    shape, _, dtype = read(member)
    if dtype.kind not in "fiub":
        conversion = {
            "O": f"numpy.stack({name}).astype(float)",
            "c": f"numpy.stack([{name}.real, {name}.imag], -1)",
            "V": f"numpy.lib.recfunctions.structured_to_unstructured({name})",
        }.get(dtype.kind, f"{name}.astype(float)")
        raise ValueError(f"{name} must hold real numbers, got dtype {dtype}: save {conversion}")
    size = math.prod(shape) * dtype.itemsize
    if size > stored:
        raise ValueError(
            f"it declares shape {shape}, {size / 2**30:.3g} GiB, but holds {stored:,} bytes: "
            "the file is damaged, so save it again"
        )
    require_memory(size, "it", "save fewer rows, or a narrower dtype")
