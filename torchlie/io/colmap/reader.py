"""Reading a whole COLMAP model, and checking that its files agree."""

import os
import warnings
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from ..._utils.files import as_text, naming
from ...optim.reconstruction import Reconstruction
from . import cameras, images, points, records, rigs
from .cameras import Camera
from .extras import Content, Extras
from .images import Image
from .model_folder import files_beside, images_files
from .poses import difference_from_frames

_NO_ID = 2**32 - 1  # COLMAP's ids of images are below this.


def read_colmap(path: str | os.PathLike[str]) -> Reconstruction:
    """Read a sparse model of COLMAP, as text or binary, with or without rigs and frames.

    As in COLMAP, the binary form wins if a folder has both, and poses come from the frames if there
    are any. Pixels and ``K`` keep COLMAP's origin, the top left corner of the image.

    Args:
        path: The model's folder; a folder above it, such as a project with one model in
            ``sparse/0``; or one of its files, which chooses the form.

    Returns:
        The model in float64 on the CPU. Cameras, images and points are in the files' order, and
        observations are grouped by point. ``distortion`` has 4 columns, or 8 if a camera is
        FULL_OPENCV.

    Raises:
        ValueError: A file is damaged, the files disagree, a camera's model is not supported, or
            there are several models. The message names the file and the place.
        OSError: There is no model, or one of its files is missing or cannot be opened.
    """
    files = _model_files(Path(path))
    _check_last_lines(files)
    camera_of = cameras.read(files["cameras"])
    listed = images.read(files["images"], keypoints=True)
    heads, tracks = points.read(files["points3D"])
    with naming(files["images"]):
        _check_images(listed)
        camera_index = camera_rows(listed, camera_of, files["cameras"])
    camera_T_world, found_rigs = _poses(listed, camera_of, files)

    image_ids = np.array([image.id for image in listed], np.int64)
    keypoints = np.concatenate([images.NO_KEYPOINTS, *(image.keypoints for image in listed)])
    starts = np.cumsum([0, *(len(image.keypoints) for image in listed)])
    point = np.arange(len(heads)).repeat(heads["length"])
    image, observed = _follow_tracks(tracks, heads["id"][point], listed, keypoints, starts, files)
    content = Content(
        names=[image.name for image in listed],
        camera_count=len(camera_of),
        camera_index=camera_index,
        points=heads["xyz"].copy(),
        observations=np.stack([image, point], 1),
        pixels=keypoints["xy"][observed],
    )
    extras = Extras(
        content,
        camera_ids=np.array([*camera_of], np.int64),
        image_sizes=np.array([lens.size for lens in camera_of.values()], np.int64).reshape(-1, 2),
        image_ids=image_ids,
        point_ids=heads["id"].copy(),
        colours=heads["rgb"].copy(),
        keypoints=keypoints["xy"].copy(),
        starts=starts,
        observed=observed,
        rigs=found_rigs,
    )
    return _reconstruction(camera_T_world, [*camera_of.values()], extras)


def _reconstruction(camera_T_world: Tensor, lenses: list[Camera], extras: Extras) -> Reconstruction:
    """Copy the arrays into tensors, so that a change in place leaves ``extras`` as it was read."""
    distortion = np.zeros((len(lenses), max([4, *(len(lens.distortion) for lens in lenses)])))
    for row, lens in zip(distortion, lenses, strict=True):
        row[: len(lens.distortion)] = lens.distortion
    content = extras.content
    arrays = {
        "points": content.points,
        "observations": content.observations,
        "pixels": content.pixels,
        "K": np.array([lens.K for lens in lenses]).reshape(-1, 3, 3),
        "distortion": distortion,
        "camera_index": content.camera_index,
        "image_sizes": extras.image_sizes,
    }
    return Reconstruction(
        camera_T_world,
        **{name: torch.from_numpy(array.copy()) for name, array in arrays.items()},
        names=content.names,
        camera_models=[lens.model for lens in lenses],
        extras=extras,
    )


def _model_files(path: Path) -> dict[str, Path]:
    """Find the model's files by their stems. Those of rigs and frames need not exist."""
    if not path.exists():
        raise FileNotFoundError(f"there is no file or folder {path}")
    found = images_files(path) if path.is_dir() else [path]
    if not found:
        raise FileNotFoundError(f"{path} holds no COLMAP model: it has no images.bin or images.txt")
    if len(found) > 1:
        choices = ", ".join(str(file.parent) for file in found)
        raise ValueError(f"{path} holds several models; name one of {choices}")
    if (files := files_beside(found[0])) is None:
        raise ValueError(f"{path} is not a file of a COLMAP model; name the model's folder")
    for stem in ("cameras", "images", "points3D"):
        if not files[stem].exists():
            raise FileNotFoundError(f"the COLMAP model is incomplete: there is no {files[stem]}")
    return files


def _check_last_lines(files: dict[str, Path]) -> None:
    """Refuse a text file that ends within a number, where no other file would reveal it.

    A file that was typed may just lack its last line break. So one counts as truncated only if it
    has COLMAP's header, and the model's images file does end with a line break.
    """
    for path in (files["cameras"], files["rigs"]):
        if records.is_binary_file(path) or not path.exists():
            continue
        with naming(path):
            text = as_text(records.load(path)).read()
            is_open = text[-1:] in {*"0123456789."} and records.stated_count(text) is not None
            if is_open and records.load(files["images"]).endswith(b"\n"):
                last = len(text.splitlines())
                raise records.truncated(
                    f"it ends within line {last}. If that line is whole, add a line break"
                )


def _check_images(listed: list[Image]) -> None:
    for image in listed:
        if not 0 <= image.id < _NO_ID:
            raise image.error(f"its id, {image.id}, is out of range")
        if fault := rigs.pose_fault(image.pose):
            raise image.error(fault)
        if not np.isfinite(image.keypoints["xy"]).all():
            raise image.error("one of its keypoints is NaN or infinite")
    if (row := records.first_repeat(np.array([image.id for image in listed]))) is not None:
        raise listed[row].error(f"an earlier image has the id {listed[row].id} too")


def camera_rows(listed: list[Image], camera_of: dict[int, Camera], file: Path) -> np.ndarray:
    """Return the index of each image's camera among those that were read from ``file``."""
    rows = {number: row for row, number in enumerate(camera_of)}
    for image in listed:
        if image.camera not in rows:
            raise image.error(f"it has camera {image.camera}, which {file.name} lacks")
    return np.array([rows[image.camera] for image in listed], np.int64)


def _poses(
    listed: list[Image], camera_of: dict[int, Camera], files: dict[str, Path]
) -> tuple[Tensor, rigs.Rigs | None]:
    """Return the poses ``camera_T_world`` that COLMAP would use, and any rigs."""
    own, pair = rigs.to_matrices([image.pose for image in listed]), (files["rigs"], files["frames"])
    if not any(file.exists() for file in pair):
        return own, None
    for present, absent in (pair, pair[::-1]):
        if not absent.exists():
            raise FileNotFoundError(f"there is {present}, but no {absent.name} to go with it")
    found = rigs.read(*pair)
    if not (found.rigs or found.frames):  # COLMAP takes this for a model from before rigs.
        return own, None
    for number, rig in found.rigs.items():
        if unknown := [n for kind, n in rig if kind == rigs.CAMERA and n not in camera_of]:
            raise ValueError(
                f"{pair[0]}: rig {number} has camera {unknown[0]}, which "
                f"{files['cameras'].name} lacks"
            )
    with naming(pair[1]):
        poses, by_image = found.camera_T_world([image.id for image in listed]), found.by_image()
        for image in listed:
            if (camera := by_image[image.id][1]) != image.camera:
                raise ValueError(
                    f"it gives camera {camera} to the image of id {image.id}, but "
                    f"{files['images'].name} gives camera {image.camera}"
                )
    if listed and (difference := difference_from_frames(own, poses, pair[1])):
        message = f"{files['images']}: {difference}, which are used, as by COLMAP"
        warnings.warn(message, stacklevel=3)
    return poses, found


def _follow_tracks(
    tracks: np.ndarray,
    point_ids: np.ndarray,
    listed: list[Image],
    keypoints: np.ndarray,
    starts: np.ndarray,
    files: dict[str, Path],
) -> tuple[np.ndarray, np.ndarray]:
    """Return the image's index and the row of ``keypoints`` for each element of the tracks.

    Each observation is stored twice: in its point's track, and as its keypoint's point.
    """
    image_ids, index = tracks.T

    def refuse(is_wrong: np.ndarray, cause: str) -> None:
        if is_wrong.any():
            row = is_wrong.argmax()
            raise ValueError(
                f"{files['points3D']}: point {point_ids[row]} is seen by keypoint {index[row]} of "
                f"the image of id {image_ids[row]}, but {cause}"
            )

    ids, name = np.array([image.id for image in listed], np.int64), files["images"].name
    refuse(~np.isin(image_ids, ids), f"{name} has no such image")
    order = ids.argsort()
    image = order[np.searchsorted(ids[order], image_ids)]
    refuse((index < 0) | (index >= np.diff(starts)[image]), f"{name} has no such keypoint")
    observed = starts[image] + index
    refuse(keypoints["point"][observed] != point_ids, f"in {name} that keypoint does not see it")
    uses = np.bincount(observed, minlength=len(keypoints))
    refuse(uses[observed] > 1, "its track lists that keypoint twice")
    if len(rows := np.flatnonzero((uses == 0) & (keypoints["point"] != images.UNMATCHED))):
        row = np.searchsorted(starts, rows[0], "right") - 1
        with naming(files["images"]):
            raise listed[row].error(
                f"its keypoint {rows[0] - starts[row]} sees point {keypoints['point'][rows[0]]}, "
                f"but {files['points3D'].name} has no such observation"
            )
    return image, observed
