"""Each image's intrinsics, from a COLMAP model or a transforms.json. This module is private."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._utils.files import as_text, naming
from ..cameras import Model
from ..optim.camera_models import camera_model
from . import nerf
from .colmap import cameras, images, records
from .colmap.model_folder import files_beside
from .colmap.reader import camera_rows

# Such a function gives the width and height of the image of a name, or None if it is absent.
ImageSize = Callable[[str], tuple[int, int] | None]

_DISTORTION_PARAMS = ("k1", "k2", "k3", "k4", "p1", "p2")  # This is the order of nerfstudio's list.
_PINHOLE = ("k1", "k2", "p1", "p2", "k3", "k4", "k5", "k6")
_FISHEYE = ("k1", "k2", "k3", "k4")
# instant-ngp chooses these lenses by the presence of a key.
_OTHER_LENSES = ("ftheta_p0", "latlong", "equirectangular", "orthographic")


class Intrinsics(NamedTuple):
    """A camera, with the origin of its pixels at the image's top left corner, as in COLMAP.

    Attributes:
        K: The intrinsic matrix in float64, (3, 3).
        distortion: The coefficients in the order of ``cameras.project``, (4,), (5,) or (8,).
        model: ``"pinhole"`` or ``"fisheye"``.
        size: The width and height of the image that ``K`` is for.
    """

    K: np.ndarray
    distortion: np.ndarray
    model: Model
    size: tuple[int, int]


def read_intrinsics(pose_file: Path, image_size: ImageSize) -> dict[str, Intrinsics]:
    """Read the intrinsics of the images that a pose file lists. Its poses are not needed.

    Args:
        pose_file: A transforms.json, or the images file of a COLMAP model. Other files, and an
            images file with no cameras file beside it, have no intrinsics.
        image_size: Asked only where the file gives no size. An image for which it returns None,
            or raises FileNotFoundError, is left out.

    Returns:
        The intrinsics of each image that has any, by its name in ``trajectory.read``.

    Raises:
        ValueError: The file is damaged, or a camera's model is not supported.
    """
    if files := files_beside(pose_file):
        return _from_colmap(files, image_size)
    with naming(pose_file):
        data = records.load(pose_file)
        is_named_json = ".json" in pose_file.name.lower()
        if not is_named_json and (images.is_binary(data) or not nerf.is_json(as_text(data))):
            return {}
        return _from_transforms(nerf.parse(as_text(data)), image_size)


def _from_colmap(files: dict[str, Path], image_size: ImageSize) -> dict[str, Intrinsics]:
    others = (files["cameras"].with_name(f"cameras.{form}") for form in ("bin", "txt"))
    file = next((file for file in (files["cameras"], *others) if file.exists()), None)
    if file is None or not (camera_of := cameras.read(file)):
        return {}
    listed, found = images.read(files["images"], keypoints=False), {}
    with naming(files["images"]):
        camera_rows(listed, camera_of, file)
    for image in listed:
        model, stated, K, distortion = camera_of[image.camera]
        if min(K[0, 0], K[1, 1]) <= 0:
            raise ValueError(f"{file}: the focal length of camera {image.camera} is not positive")
        if size := stated if all(stated) else _ask(image_size, image.name):
            found[image.name] = Intrinsics(K, distortion, camera_model(model).projection, size)
    return found


def _ask(image_size: ImageSize, name: str) -> tuple[int, int] | None:
    try:
        return image_size(name)
    except FileNotFoundError:
        return None


def _from_transforms(content: Any, image_size: ImageSize) -> dict[str, Intrinsics]:
    found, frames = {}, nerf.frames_of(content)
    shared = _settings(content)
    for row, frame in enumerate(frames):
        if isinstance(frame, dict) and isinstance(name := frame.get("file_path"), str):
            with naming(f"frames[{row}]"):
                if camera := _frame_camera(shared, _settings(frame), name, image_size):
                    found[name] = camera
    return found


def _settings(entries: dict[str, Any]) -> dict[str, Any]:
    """Give names to the coefficients in a list."""
    settings = dict(entries)
    if isinstance(listed := settings.get("distortion_params"), list) and len(listed) == 6:
        del settings["distortion_params"]
        settings |= zip(_DISTORTION_PARAMS, listed, strict=True)
    return settings


def _frame_camera(
    shared: dict[str, Any], own: dict[str, Any], name: str, image_size: ImageSize
) -> Intrinsics | None:
    """Make a frame's camera. As in instant-ngp, its own settings override the file's."""
    settings = shared | own
    model, distortion = _lens(settings)
    # Focal lengths are overridden as a pair, or else the pixels would get a false aspect ratio.
    overrides = any(_focal_key(own, axis) and _focal_key(shared, axis) for axis in "xy")
    levels = (own,) if overrides else (own, shared)
    sources = [[level for level in levels if _focal_key(level, axis)] for axis in "xy"]
    if not any(sources):
        return None
    size = round(_number(settings, "w")), round(_number(settings, "h"))
    if min(size) < 0:
        raise ValueError(f'"w" and "h" must be positive, got {size}')
    if not all(size):
        if (asked := _ask(image_size, name)) is None:
            return None
        size = asked
    # A focal length that is given for one axis serves both.
    focal = [
        _focal_length(source[0], axis, extent)
        for source, axis, extent in zip(sources, "xy", size, strict=True)
        if source
    ]
    centre = _number(settings, "cx", size[0] / 2), _number(settings, "cy", size[1] / 2)
    return Intrinsics(
        cameras.intrinsic_matrix(focal[0], focal[-1], *centre), distortion, model, size
    )


def _focal_key(settings: dict[str, Any], axis: str) -> str | None:
    """Find the key that gives an axis its focal length, in instant-ngp's order of preference."""
    keys = f"{axis}_fov", f"fl_{axis}", f"camera_angle_{axis}"
    return next((key for key in keys if _number(settings, key)), None)


def _focal_length(settings: dict[str, Any], axis: str, extent: int) -> float:
    key = _focal_key(settings, axis) or ""
    value = _number(settings, key)
    if key.startswith("fl_"):
        if value < 0:
            raise ValueError(f'"{key}" must be positive, got {value}')
        return value
    unit, angle = ("degrees", math.radians(value)) if key.endswith("fov") else ("radians", value)
    if not 0 < angle < math.pi:
        raise ValueError(f'"{key}" must be a field of view in {unit}, got {value}')
    return extent / 2 / math.tan(angle / 2)


def _lens(settings: dict[str, Any]) -> tuple[Model, np.ndarray]:
    """Return the model and its distortion coefficients."""
    for key in _OTHER_LENSES:
        if settings.get(key, False) is not False:
            raise ValueError(f"the camera model {key.removesuffix('_p0')} is not supported")
    name = str(settings.get("camera_model") or "OPENCV").strip().upper()
    is_fisheye = camera_model(name).projection == "fisheye" or bool(settings.get("is_fisheye"))
    if "distortion_params" in settings:
        raise ValueError(f'"distortion_params" must be a list of {" ".join(_DISTORTION_PARAMS)}')
    # To nerfstudio a pinhole's k4 multiplies r⁸, but to OpenCV it is in the denominator.
    keys = _FISHEYE if is_fisheye else _PINHOLE if name == "FULL_OPENCV" else _PINHOLE[:5]
    if extra := [key for key in _PINHOLE if key not in keys and _number(settings, key)]:
        lens = "a fisheye" if is_fisheye else name
        raise ValueError(f'the camera model {lens} with a nonzero "{extra[0]}" is not supported')
    distortion = np.array([_number(settings, key) for key in keys])
    if not distortion[4:].any():
        distortion = distortion[:4]
    return "fisheye" if is_fisheye else "pinhole", distortion


def _number(settings: dict[str, Any], key: str, default: float = 0.0) -> float:
    try:
        if math.isfinite(value := float(settings.get(key, default))):
            return value
    except (TypeError, ValueError, OverflowError):
        pass
    raise ValueError(f'"{key}" must be a finite number, got {settings[key]!r:.40}')
