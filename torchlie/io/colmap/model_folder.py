"""The other files in a COLMAP model's folder, which can override its images file."""

import re
import warnings
from pathlib import Path

import torch

from ...trajectory.trajectory import Trajectory
from ..file_warnings import warn
from . import rigs

_MODEL = ("cameras", "images", "points3D")
_NEW_FOLDER = "Write images.txt into a new folder, with a cameras.txt and an empty points3D.txt"


def reconcile_with_frames(
    images: Trajectory, ids: list[int], path: Path, max_bytes: int, *, prefer_frames: bool
) -> Trajectory:
    """Compare the poses read from ``path`` with those that COLMAP uses, and note any difference.

    The result has the latter if ``prefer_frames``. ``ids`` are the images' ids, in order.
    """
    if not (form := re.fullmatch(r"images(\.(txt|bin)(\.gz)?)", path.name)):
        return images
    rig_file, frame_file = (path.with_name(stem + form[1]) for stem in ("rigs", "frames"))
    if not (rig_file.is_file() and frame_file.is_file()):
        return images
    try:
        by_id = rigs.read_poses(rig_file, frame_file, max_bytes)
        if not by_id:  # COLMAP takes this for a model from before rigs.
            return images
        if missing := [image for image in ids if image not in by_id]:
            raise ValueError(f"{frame_file} has no frame for the image of id {missing[0]}")
    except ValueError as error:
        warn(f"its own poses are used, since those that COLMAP would use cannot be read: {error}")
        return images
    poses = torch.stack([by_id[image] for image in ids])
    # The tolerance allows for text that was rounded to six digits.
    scales = torch.ones_like(poses[0])
    scales[:3, 3] += poses[:, :3, 3].abs().max()
    if not (count := int(((poses - images.poses).abs() > 1e-5 * scales).flatten(1).any(1).sum())):
        return images
    difference = f"{count} of its {len(ids)} poses differ from those in {frame_file.name}"
    if not prefer_frames:
        warn(f"{difference}, which are the ones that COLMAP uses; to read those, name the folder")
        return images
    warn(f"{difference}, which are used, as by COLMAP; to read its own, name this file")
    return Trajectory(poses, names=images.names)


def check_takes_effect(path: Path) -> None:
    """Refuse to write an images file whose poses COLMAP would ignore."""
    if path.name not in ("images.txt", "images.bin"):
        return
    for name in ("frames.txt", "frames.bin", "rigs.txt", "rigs.bin"):
        if path.with_name(name).exists():
            raise ValueError(
                f"cannot write {path}: beside {name}, COLMAP takes its poses from the frames and "
                f"rigs, and would ignore these. {_NEW_FOLDER}"
            )
    if (used := images_used(path.parent, to_be_written=path)) is None:
        return
    if used != path:
        raise ValueError(
            f"cannot write {path}: COLMAP would read the model with {used.name} beside it, and "
            f"ignore these poses. {_NEW_FOLDER}"
        )
    if _has_records(points := path.with_stem("points3D")):
        warnings.warn(
            f"{path} gets new ids, one camera and no keypoints, so {points.name} no longer fits "
            "it; COLMAP can read the model only once that file lists no points",
            stacklevel=3,
        )


def images_used(folder: Path, to_be_written: Path | None = None) -> Path | None:
    """Return the images file that COLMAP reads: that of the first complete form, if any."""
    for suffix in (".bin", ".txt"):
        files = [folder / (stem + suffix) for stem in _MODEL]
        if all(file == to_be_written or file.exists() for file in files):
            return folder / f"images{suffix}"
    return None


def _has_records(path: Path) -> bool:
    with path.open("rb") as file:
        if path.suffix == ".bin":
            return any(file.read(8))  # It starts with their count.
        return any(line.lstrip()[:1].isdigit() for line in file)
