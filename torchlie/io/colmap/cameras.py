"""The cameras file of a COLMAP model."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..._utils.files import naming
from ...optim.camera_models import camera_model
from . import records

# Binary files give a model by its place in this list. The unsupported are here to be named.
_MODELS = (
    *("SIMPLE_PINHOLE", "PINHOLE", "SIMPLE_RADIAL", "RADIAL", "OPENCV", "OPENCV_FISHEYE"),
    *("FULL_OPENCV", "FOV", "SIMPLE_RADIAL_FISHEYE", "RADIAL_FISHEYE", "THIN_PRISM_FISHEYE"),
    *("RAD_TAN_THIN_PRISM_FISHEYE", "SIMPLE_DIVISION", "DIVISION", "SIMPLE_FISHEYE", "FISHEYE"),
    *("EUCM", "EQUIRECTANGULAR"),
)
_MODEL_IDS = {name: number for number, name in enumerate(_MODELS)}


class Camera(NamedTuple):
    """A model's name, a width and height, ``K`` (3, 3), and 4 or 8 distortion coefficients."""

    model: str
    size: tuple[int, int]
    K: np.ndarray
    distortion: np.ndarray


def intrinsic_matrix(fx: float, fy: float, cx: float, cy: float) -> np.ndarray:
    """Return ``K`` (3, 3) for a camera without skew."""
    return np.array([[fx, 0, cx], [0, fy, cy], [0, 0, 1]], dtype=float)


def read(path: Path) -> dict[int, Camera]:
    """Read the cameras, by their ids."""
    cameras = {}
    with naming(path):
        for _ in (
            file := records.Records(records.load(path), records.is_binary_file(path), _MODEL_IDS)
        ):
            number, name, width, height = file.take("IiQQ")
            with naming(f"{file.place}: camera {number}"):
                model = camera_model(name)
            focal = file.take("d") * 2 if model.shared_focal else file.take("dd")
            K = intrinsic_matrix(*focal, *file.take("dd"))
            distortion = np.zeros(max(4, model.coefficients))
            distortion[: model.coefficients] = file.take("d" * model.coefficients)
            if number in cameras:
                raise file.error(f"camera {number} is listed twice")
            if not np.isfinite([*K.flat, *distortion]).all() or max(width, height) >= 2**63:
                raise file.error(f"camera {number} has a value that is NaN, infinite or too large")
            cameras[number] = Camera(name, (width, height), K, distortion)
    return cameras


def encode(cameras: dict[int, Camera], binary: bool) -> Iterator[bytes]:
    """Yield the bytes of a cameras file."""
    columns = "CAMERA_ID, MODEL, WIDTH, HEIGHT, PARAMS[]"
    yield records.header(columns, "cameras", len(cameras), binary)
    yield from records.encode((_record(*item) for item in cameras.items()), binary, _MODEL_IDS)


def _record(number: int, camera: Camera) -> records.Record:
    model, ((fx, _, cx), (_, fy, cy), _) = camera_model(camera.model), camera.K.tolist()
    coefficients = [*camera.distortion.tolist(), *[0.0] * 4][: model.coefficients]
    parameters = [*([fx] if model.shared_focal else [fx, fy]), cx, cy, *coefficients]
    return "IiQQ" + "d" * len(parameters), [number, camera.model, *camera.size, *parameters]
