"""The poses of a COLMAP model alone, as a trajectory."""

import io
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ..._utils.files import LineError, naming, read_bytes
from ...groups import SE3
from ...trajectory.trajectory import Trajectory
from ..file_warnings import warn
from ..pose_rows import from_quaternions, usable_rows
from . import images, rigs
from .images import Image
from .model_folder import files_beside


class Poses(NamedTuple):
    """The ``world_T_camera`` poses of a model's images, and the images' ids in the same order."""

    trajectory: Trajectory
    ids: list[int]


def read_text(text: io.TextIOWrapper, skip_invalid: bool) -> Poses:
    """Read the poses of an images.txt."""
    try:
        found, stated = images.parse_text(text, keypoints=False)
    except LineError as error:
        error.args = (f"{error}. If the file is not an images.txt, leave out format",)
        raise
    if stated not in (None, len(found)):
        warn(f"it promises {stated} images, but has {len(found)}")
    return _poses(found, skip_invalid)


def read_binary(data: bytes, skip_invalid: bool) -> Poses:
    """Read the poses of an images.bin."""
    return _poses(images.parse_binary(data), skip_invalid)


def _poses(found: list[Image], skip_invalid: bool) -> Poses:
    """Invert the images' poses, and sort them by name."""
    if not found:
        raise ValueError("the model has no images")
    values, labels = np.array([image.pose for image in found]), [*images.POSE_COLUMNS]
    usable = usable_rows(
        values, slice(4), skip_invalid, lambda row, cause: found[row].error(cause), labels
    )
    order = sorted(usable.tolist(), key=lambda row: images.natural_key(found[row].name))
    poses = from_quaternions(
        values[order, 4:], values[order, :4], lambda row, cause: found[order[row]].error(cause)
    )
    trajectory = Trajectory(SE3.inverse(poses), names=[found[row].name for row in order])
    return Poses(trajectory, [found[row].id for row in order])


def reconcile(
    own: Trajectory, ids: list[int], path: Path, max_bytes: int, *, prefer_frames: bool
) -> Trajectory:
    """Compare the poses read from ``path`` with those that COLMAP uses, and note any difference.

    The result has the latter if ``prefer_frames``. ``ids`` are the images' ids, in order.
    """
    files = files_beside(path)
    if not (files and files["rigs"].is_file() and files["frames"].is_file()):
        return own
    try:
        found = rigs.read(files["rigs"], files["frames"], partial(read_bytes, max_bytes=max_bytes))
        if not found.by_image():  # COLMAP takes this for a model from before rigs.
            return own
        with naming(files["frames"]):
            poses = SE3.inverse(found.camera_T_world(ids))
    except ValueError as error:
        warn(f"its own poses are used, since those that COLMAP would use cannot be read: {error}")
        return own
    if not (difference := difference_from_frames(own.poses, poses, files["frames"])):
        return own
    if not prefer_frames:
        warn(f"{difference}, which are the ones that COLMAP uses; to read those, name the folder")
        return own
    warn(f"{difference}, which are used, as by COLMAP; to read its own, name this file")
    return Trajectory(poses, names=own.names)


def difference_from_frames(own: Tensor, of_frames: Tensor, frame_file: Path) -> str | None:
    """Say how many of an images file's poses (I, 4, 4) differ from its frames', if any do."""
    # The tolerance allows for text that was rounded to six digits.
    if not (count := int(rigs.differ(own, of_frames, 1e-5).sum())):
        return None
    return f"{count} of its {len(own)} poses differ from those in {frame_file.name}"


def encode(trajectory: Trajectory, names: list[str], binary: bool) -> Iterator[bytes]:
    """Yield the bytes of an images file in which every image has camera 1 and no keypoints."""
    poses = rigs.from_matrices(SE3.inverse(trajectory.poses.detach().cpu())).tolist()
    rows = enumerate(zip(poses, names, strict=True), 1)
    return images.encode([Image(number, pose, 1, name) for number, (pose, name) in rows], binary)
