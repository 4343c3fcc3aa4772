"""Writing a whole COLMAP model."""

import os
import warnings
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from ...groups import SE3
from ...groups.validation import first_fault
from ...optim.reconstruction import Reconstruction, check_camera_models
from . import cameras, images, points, rigs
from .extras import NEW, Content, Extras, Origins, find_origins
from .model_folder import files_beside, replace_model
from .rig_fitting import fit_rigs

_WHERE = "write_colmap"
_GREY = 128
_NO_ERROR = -1.0  # COLMAP stores this for a point whose error is unknown.


def write_colmap(
    path: str | os.PathLike[str], reconstruction: Reconstruction, *, binary: bool = True
) -> None:
    """Write a sparse model for COLMAP, in full precision.

    The ids, colours, unmatched keypoints and rigs that ``read_colmap`` found are written again.
    Each point's stored error is computed anew. A camera that has moved within its rig, by different
    amounts in different frames, gets a rig of its own, with a warning.

    Args:
        path: The folder, which is made if needed. A model in it is replaced whole or not at all,
            with its files of the other form and its rigs and frames. Other files stay.
        reconstruction: The model. Without ``image_sizes``, each size is guessed from the principal
            point, with a warning.
        binary: Whether to write .bin files, or else .txt. Only they can hold names with spaces.

    Raises:
        TypeError: ``reconstruction`` is not a `Reconstruction`.
        ValueError: A value is NaN or infinite, a pose is not rigid, a camera's values do not fit
            its model, or a name cannot be stored.
        OSError: The files cannot be written.

    Example:
        >>> import tempfile, torch
        >>> from torchlie.io import Reconstruction, read_colmap, write_colmap
        >>> scene = Reconstruction(
        ...     camera_T_world=torch.eye(4)[None],
        ...     points=torch.tensor([[1.0, -0.5, 4.0]]),
        ...     observations=torch.tensor([[0, 0]]),
        ...     pixels=torch.tensor([[445.0, 177.5]]),
        ...     K=torch.tensor([[500.0, 0, 320], [0, 500, 240], [0, 0, 1]]),
        ...     image_sizes=torch.tensor([640, 480]),
        ... )
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     write_colmap(folder, scene)
        ...     read_colmap(folder)
        Reconstruction(images=1, cameras=1, points=1, observations=1)
    """
    scene, folder = reconstruction, Path(path)
    _check(scene, folder)
    extras = Extras.empty() if scene.extras is None else scene.extras
    arrays = scene.camera_index, scene.points, scene.observations, scene.pixels
    content = Content([*scene.names], len(scene.K), *map(_array, arrays))
    origins = find_origins(content, extras)
    notes = _unrecognised(origins, extras)
    if scene.image_sizes is None:
        notes.append("image_sizes is None, so each size is taken as twice the principal point")

    camera_ids = _ids(origins.cameras, extras.camera_ids)
    image_ids = _ids(origins.images, extras.image_ids, _images_in_frames(extras))
    point_ids = _ids(origins.points, extras.point_ids)
    keypoints, index = _keypoints(content, point_ids, origins, extras)
    notes += _resized(scene, keypoints, origins, extras)
    poses = rigs.from_matrices(torch.from_numpy(_array(scene.camera_T_world))).tolist()
    columns = image_ids.tolist(), poses, camera_ids[content.camera_index].tolist(), scene.names
    listed = [images.Image(*row) for row in zip(*columns, keypoints, strict=True)]
    tracks = np.stack([image_ids[content.observations[:, 0]], index], 1)
    colours = np.concatenate([extras.colours, np.full((1, 3), _GREY, np.uint8)])[origins.points]
    camera_of = dict(zip(camera_ids.tolist(), _cameras(scene), strict=True))
    contents = {
        "images": images.encode(listed, binary),
        "cameras": cameras.encode(camera_of, binary),
        "points3D": points.encode(_points(scene, point_ids, colours, tracks), binary),
    }
    if extras.rigs is not None:
        tolerance = max(1e-12, 16 * torch.finfo(scene.camera_T_world.dtype).eps)
        fitted, loose = fit_rigs(extras.rigs, listed, camera_of, tolerance)
        contents["rigs"] = rigs.encode_rigs(fitted.rigs, binary)
        contents["frames"] = rigs.encode_frames(fitted.frames, binary)
        if loose:
            notes.append(
                f"the cameras of ids {loose} no longer move rigidly with their rigs, so each is "
                "written as a rig of its own, which keeps its poses"
            )
    suffix = ".bin" if binary else ".txt"
    replace_model(folder, {stem + suffix: chunks for stem, chunks in contents.items()})
    for note in notes:
        warnings.warn(f"{_WHERE}: {note}", stacklevel=2)


def _check(scene: Reconstruction, folder: Path) -> None:
    if not isinstance(scene, Reconstruction):
        got = type(scene).__name__
        raise TypeError(f"{_WHERE}: reconstruction must be a Reconstruction, got {got}")
    if not isinstance(scene.extras, Extras | None):
        raise TypeError(f"{_WHERE}: extras must be those of read_colmap, or None")
    if files_beside(folder) or folder.is_file():
        raise NotADirectoryError(f"{_WHERE}: {folder} names a file; name the model's folder")
    for name in ("points", "pixels", "K", "distortion"):
        if len(rows := (~getattr(scene, name).isfinite()).nonzero()):
            raise ValueError(f"{_WHERE}: {name}[{int(rows[0, 0])}] is NaN or infinite; remove it")
    if fault := first_fault(SE3, scene.camera_T_world):
        raise ValueError(f"{_WHERE}: camera_T_world[{fault.position[0]}] is no pose: {fault.cause}")
    if scene.image_sizes is not None and (scene.image_sizes < 0).any():
        raise ValueError(f"{_WHERE}: image_sizes must not be negative")
    check_camera_models(_WHERE, scene)


def _array(tensor: Tensor) -> np.ndarray:
    tensor = tensor.detach().cpu()
    return (tensor.double() if tensor.is_floating_point() else tensor).contiguous().numpy()


def _unrecognised(origins: Origins, extras: Extras) -> list[str]:
    """Note where rows both came and went, since they may be the same rows, changed too much."""
    notes = []
    for rows, old_count, things, lost in (
        (origins.images, len(extras.image_ids), "images", "unmatched keypoints"),
        (origins.points, len(extras.point_ids), "points", "colours"),
    ):
        if (count := (rows == NEW).sum()) and len(rows) - count < old_count:
            notes.append(
                f"{count} of the {len(rows)} {things} are not recognised as any that were read, "
                f"so they get new ids and no {lost}"
            )
    return notes


def _resized(
    scene: Reconstruction, keypoints: list[np.ndarray], origins: Origins, extras: Extras
) -> list[str]:
    """Note if images have changed their size, since their unmatched keypoints have not moved."""
    if scene.image_sizes is None:
        return []
    rows = np.flatnonzero(origins.images != NEW)
    sizes = _array(scene.image_sizes)[_array(scene.camera_index)[rows]]
    old_sizes = extras.image_sizes[extras.content.camera_index[origins.images[rows]]]
    resized = rows[(sizes != old_sizes).any(1)]
    if not (count := sum((keypoints[row]["point"] == images.UNMATCHED).any() for row in resized)):
        return []
    return [
        f"{count} images have a new size, but their unmatched keypoints stay where they were; "
        "drop those with replace(reconstruction, extras=None)"
    ]


def _images_in_frames(extras: Extras) -> int:
    """Return the largest id of an image in a frame, which the images file need not have listed."""
    return max(extras.rigs.by_image(), default=0) if extras.rigs else 0


def _ids(origins: np.ndarray, old_ids: np.ndarray, last_taken: int = 0) -> np.ndarray:
    """Keep the ids of the rows that were read, and give the others ids that none of those had."""
    ids, is_new = np.append(old_ids, 0)[origins], origins == NEW
    ids[is_new] = old_ids.max(initial=last_taken) + 1 + np.arange(is_new.sum())
    return ids


def _cameras(scene: Reconstruction) -> list[cameras.Camera]:
    K, sizes = _array(scene.K), scene.image_sizes
    sizes = (
        torch.from_numpy(2 * K[:, :2, 2]).round().clamp(min=1).long() if sizes is None else sizes
    )
    rows = zip(scene.camera_models, sizes.tolist(), K, _array(scene.distortion), strict=True)
    return [cameras.Camera(*row) for row in rows]


def _keypoints(
    content: Content, point_ids: np.ndarray, origins: Origins, extras: Extras
) -> tuple[list[np.ndarray], np.ndarray]:
    """Return each image's keypoints, and each observation's index among those of its image.

    Keypoints keep their indices, to which COLMAP's database refers. New ones come after them.
    """
    order = np.argsort(content.observations[:, 0], kind="stable")
    bounds = np.searchsorted(content.observations[order, 0], np.arange(len(content.names) + 1))
    index, keypoints = np.empty(len(order), np.int64), []
    for image, origin in enumerate(origins.images):
        start, end = (0, 0) if origin == NEW else extras.starts[origin : origin + 2]
        rows = order[bounds[image] : bounds[image + 1]]
        is_new = origins.keypoints[rows] == NEW
        appended = end - start + is_new.cumsum() - 1
        index[rows] = places = np.where(is_new, appended, origins.keypoints[rows] - start)
        own = np.empty(end - start + is_new.sum(), images.KEYPOINT)
        own["xy"][: end - start], own["point"] = extras.keypoints[start:end], images.UNMATCHED
        own["xy"][places] = content.pixels[rows]
        own["point"][places] = point_ids[content.observations[rows, 1]]
        keypoints.append(own)
    return keypoints, index


def _points(
    scene: Reconstruction, ids: np.ndarray, colours: np.ndarray, tracks: np.ndarray
) -> points.Points:
    """Group the observations' rows of ``tracks`` by point, and give each point its mean error."""
    point, heads = _array(scene.observations[:, 1]), np.zeros(len(ids), points.POINT)
    with torch.no_grad():
        sums = np.bincount(point, _array(scene.reprojection_errors()), len(ids))
    lengths = np.bincount(point, minlength=len(ids))
    heads["id"], heads["xyz"], heads["rgb"] = ids, _array(scene.points), colours
    heads["error"] = np.where((lengths > 0) & np.isfinite(sums), sums / lengths.clip(1), _NO_ERROR)
    heads["length"] = lengths
    return points.Points(heads, tracks[np.argsort(point, kind="stable")])
