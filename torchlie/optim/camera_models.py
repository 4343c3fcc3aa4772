"""COLMAP's camera models, as special cases of those in ``cameras``."""

from typing import NamedTuple

from ..cameras import Model


class CameraModel(NamedTuple):
    """Which intrinsics a camera has. All have a principal point, and none has skew.

    Attributes:
        projection: The ``model`` argument of ``cameras.project``.
        shared_focal: Whether fx and fy are one parameter.
        coefficients: How many distortion coefficients it has. They are always the first ones in
            the order of ``cameras.project``, and the others are zero.
    """

    projection: Model
    shared_focal: bool
    coefficients: int


CAMERA_MODELS = {
    "SIMPLE_PINHOLE": CameraModel("pinhole", True, 0),
    "PINHOLE": CameraModel("pinhole", False, 0),
    "SIMPLE_RADIAL": CameraModel("pinhole", True, 1),
    "RADIAL": CameraModel("pinhole", True, 2),
    "OPENCV": CameraModel("pinhole", False, 4),
    "FULL_OPENCV": CameraModel("pinhole", False, 8),
    "SIMPLE_FISHEYE": CameraModel("fisheye", True, 0),
    "FISHEYE": CameraModel("fisheye", False, 0),
    "SIMPLE_RADIAL_FISHEYE": CameraModel("fisheye", True, 1),
    "RADIAL_FISHEYE": CameraModel("fisheye", True, 2),
    "OPENCV_FISHEYE": CameraModel("fisheye", False, 4),
}


def camera_model(name: str) -> CameraModel:
    """Look up a model, or raise a ValueError that names it."""
    if name not in CAMERA_MODELS:
        raise ValueError(
            f"the camera model {name} is not supported; the models are {', '.join(CAMERA_MODELS)}"
        )
    return CAMERA_MODELS[name]
