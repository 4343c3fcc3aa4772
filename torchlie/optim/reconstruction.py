"""Cameras, points and the pixels at which they see each other."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from .. import cameras
from .._utils.checks import check_float_tensor, check_same_device
from ..groups import SE3
from .camera_models import CAMERA_MODELS, camera_model

_WHERE = "Reconstruction"
_MODEL_BY_COEFFICIENTS = {4: "OPENCV", 5: "FULL_OPENCV", 8: "FULL_OPENCV"}
_INDEX_DTYPES = (torch.int64, torch.int32, torch.int16)
_SAME_FOCAL = 1e-6  # This relative difference allows for rounding to float32.


@dataclass(frozen=True, eq=False, repr=False)
class Reconstruction:
    """A sparse model of a scene: I posed images from C cameras, P points and M observations.

    Change or filter it with ``dataclasses.replace``. No call shifts its pixels, so ``pixels`` and
    ``K`` need only agree on where the origin is. COLMAP puts it at the image's top left corner,
    and OpenCV at the centre of the top left pixel, which is (0.5, 0.5) to COLMAP.

    Args:
        camera_T_world: Each image's pose, with OpenCV's camera axes, ``(I, 4, 4)``.
        points: The points in the world, ``(P, 3)``.
        observations: The index of an image and of a point that it sees, integers ``(M, 2)``.
        pixels: Where the image sees the point, ``(M, 2)``.
        K: The intrinsic matrices, ``(C, 3, 3)``, or ``(3, 3)`` for one camera.
        distortion: The coefficients in the order of ``cameras.project``, ``(C, k)`` with k of 4, 5
            or 8, or ``(k,)`` for all cameras. Those that a camera's model lacks are zero. The
            default is zeros ``(C, 4)``.
        camera_index: Each image's camera, integers ``(I,)``. It may be left out if there is one
            camera, or one for each image.
        names: The I images' file names. The default is ``image000000``, ``image000001`` and so on.
        camera_models: COLMAP's name for each camera's model, such as ``"SIMPLE_RADIAL"`` or
            ``"OPENCV_FISHEYE"``, or one name for all. The default is ``"PINHOLE"`` without
            ``distortion``, ``"OPENCV"`` with 4 coefficients and ``"FULL_OPENCV"`` with more.
        image_sizes: Each camera's width and height in pixels, integers ``(C, 2)``, or ``(2,)``
            for all, or None if they are unknown.
        extras: What ``read_colmap`` keeps for ``write_colmap``: ids, colours, unmatched keypoints
            and rigs. It is opaque, and needs no change when the other fields are filtered.

    Raises:
        TypeError: A field has the wrong type.
        ValueError: The shapes disagree, an index is out of range, or a model is not supported.

    Example:
        >>> import torch
        >>> from torchlie.optim import Reconstruction
        >>> scene = Reconstruction(
        ...     camera_T_world=torch.eye(4)[None],
        ...     points=torch.tensor([[1.0, -0.5, 4.0]]),
        ...     observations=torch.tensor([[0, 0]]),
        ...     pixels=torch.tensor([[448.0, 181.5]]),
        ...     K=torch.tensor([[500.0, 0, 320], [0, 500, 240], [0, 0, 1]]),
        ... )
        >>> scene.reprojection_errors().tolist(), scene.camera_models
        ([5.0], ['PINHOLE'])
    """

    camera_T_world: Tensor
    points: Tensor
    observations: Tensor
    pixels: Tensor
    K: Tensor
    # These four are never None once the defaults have been filled in.
    distortion: Tensor = None  # type: ignore[assignment]
    camera_index: Tensor = None  # type: ignore[assignment]
    names: Sequence[str] = None  # type: ignore[assignment]
    camera_models: Sequence[str] = None  # type: ignore[assignment]
    image_sizes: Tensor | None = None
    extras: Any = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        for name in ("camera_T_world", "points", "pixels", "K"):
            check_float_tensor(_WHERE, name, getattr(self, name))
        _check_shape("camera_T_world", self.camera_T_world, ("I", 4, 4))
        _check_shape("points", self.points, ("P", 3))
        self._complete_cameras()
        self._complete_images()
        self._set("observations", _integers("observations", self.observations))
        _check_shape("observations", self.observations, ("M", 2))
        _check_shape("pixels", self.pixels, (len(self.observations), 2), "observation")
        _check_range("observations[:, 0]", self.observations[:, 0], len(self.names), "images")
        _check_range("observations[:, 1]", self.observations[:, 1], len(self.points), "points")
        floats = [self.camera_T_world, self.points, self.pixels, self.K, self.distortion]
        check_same_device(_WHERE, [*floats, self.observations, self.camera_index])

    def _set(self, name: str, value: object) -> None:
        object.__setattr__(self, name, value)

    def _complete_cameras(self) -> None:
        """Check the fields that have a row for each camera, and fill in their defaults."""
        if self.K.shape == (3, 3):
            self._set("K", self.K[None])
        _check_shape("K", self.K, ("C", 3, 3))
        count, models = len(self.K), self.camera_models
        if self.distortion is None:
            self._set("distortion", self.K.new_zeros(count, 4))
            models = "PINHOLE" if models is None else models
        check_float_tensor(_WHERE, "distortion", self.distortion)
        if self.distortion.dim() == 1:
            self._set("distortion", self.distortion.expand(count, -1))
        _check_shape("distortion", self.distortion, (count, "k"), "camera")
        if (k := self.distortion.shape[1]) not in _MODEL_BY_COEFFICIENTS:
            raise ValueError(
                f"{_WHERE}: distortion must have 4, 5 or 8 columns, got {k}; pad it with zeros, "
                "and name a model with fewer coefficients in camera_models"
            )
        models = _MODEL_BY_COEFFICIENTS[k] if models is None else models
        models = [models] * count if isinstance(models, str) else models
        self._set("camera_models", _strings("camera_models", models, count, "camera"))
        for name in self.camera_models:
            camera_model(name)
        if self.image_sizes is not None:
            sizes = _integers("image_sizes", torch.as_tensor(self.image_sizes))
            self._set("image_sizes", sizes.expand(count, 2) if sizes.shape == (2,) else sizes)
            _check_shape("image_sizes", self.image_sizes, (count, 2), "camera")

    def _complete_images(self) -> None:
        """Check the fields that have a row for each image, and fill in their defaults."""
        count, index, names = len(self.camera_T_world), self.camera_index, self.names
        if index is None:
            if len(self.K) not in (1, count):
                raise ValueError(
                    f"{_WHERE}: {count} images and {len(self.K)} cameras need a camera_index"
                )
            index = torch.arange(count, device=self.K.device).clamp(max=len(self.K) - 1)
        self._set("camera_index", _integers("camera_index", index))
        _check_shape("camera_index", self.camera_index, (count,), "image")
        _check_range("camera_index", self.camera_index, len(self.K), "cameras")
        names = [f"image{i:06d}" for i in range(count)] if names is None else names
        self._set("names", _strings("names", names, count, "image"))

    def __repr__(self) -> str:
        return (
            f"Reconstruction(images={len(self.names)}, cameras={len(self.K)}, "
            f"points={len(self.points)}, observations={len(self.observations)})"
        )

    def reprojection_errors(self) -> Tensor:
        """Measure how far each observed pixel is from its point's projection.

        As in ``cameras.project``, a pinhole projects a point behind it through its centre.

        Returns:
            The differentiable distances in pixels, ``(M,)``. Where a pixel, a point or a pose is
            NaN or infinite, the distance is NaN and its gradient is zero.
        """
        image, point = self.observations.unbind(1)
        # Values that are not finite are left out, so that shared cameras keep finite gradients.
        is_finite = (
            self.camera_T_world.isfinite().flatten(1).all(1)[image]
            & self.points.isfinite().all(1)[point]
            & self.pixels.isfinite().all(1)
        )
        image, point = image[is_finite], point[is_finite]
        camera = self.camera_index[image]
        in_camera = SE3.act(self.camera_T_world[image], self.points[point])
        projections = [CAMERA_MODELS[name].projection for name in self.camera_models]
        projected = torch.zeros_like(in_camera[:, :2])
        for model in sorted({*projections}):
            rows = camera.new_tensor([name == model for name in projections]).bool()[camera]
            lens = self.distortion[:, :4] if model == "fisheye" else self.distortion
            pixels = cameras.project(
                in_camera[rows], self.K[camera[rows]], lens[camera[rows]], model
            )
            projected = projected.to(pixels.dtype).index_put((rows,), pixels)
        errors = torch.linalg.vector_norm(projected - self.pixels[is_finite], dim=1)
        return errors.new_full(is_finite.shape, torch.nan).index_put((is_finite,), errors)


def check_camera_models(where: str, scene: Reconstruction) -> None:
    """Raise ValueError if a camera's values do not fit its model, which would lose some of them.

    The constructor does not check this, so that ``gradcheck`` and optimisers may move any entry.
    """
    rows = zip(scene.camera_models, scene.K.tolist(), scene.distortion.tolist(), strict=True)
    for index, (name, K, distortion) in enumerate(rows):
        model, ((fx, skew, _), (lower, fy, _), last_row) = CAMERA_MODELS[name], K
        if skew or lower or last_row != [0, 0, 1]:
            cause = f"its K must be [[fx, 0, cx], [0, fy, cy], [0, 0, 1]], but is {K}"
        elif model.shared_focal and abs(fx - fy) > _SAME_FOCAL * abs(fx):
            cause = f"it has one focal length, but K has {fx} and {fy}; change camera_models"
        elif any(distortion[model.coefficients :]):
            cause = (
                f"it has {model.coefficients} distortion coefficients, but they are {distortion}; "
                "change camera_models"
            )
        else:
            continue
        raise ValueError(f"{where}: camera {index} is {name}, so {cause}")


def _check_shape(name: str, value: Tensor, shape: tuple[int | str, ...], per: str = "") -> None:
    """Check a shape in which a letter stands for any size. ``per`` is what a row belongs to."""
    pairs = zip(shape, value.shape, strict=False)
    if value.dim() != len(shape) or any(isinstance(m, int) and m != n for m, n in pairs):
        expected = str(shape).replace("'", "") + (f", with a row for each {per}" if per else "")
        raise ValueError(f"{_WHERE}: {name} must have shape {expected}, got {tuple(value.shape)}")


def _integers(name: str, value: object) -> Tensor:
    if not isinstance(value, Tensor) or value.dtype not in _INDEX_DTYPES:
        got = value.dtype if isinstance(value, Tensor) else type(value).__name__
        raise TypeError(f"{_WHERE}: {name} must be an integer tensor, got {got}")
    return value.long()


def _check_range(name: str, indices: Tensor, count: int, things: str) -> None:
    if len(wrong := indices[(indices < 0) | (indices >= count)]):
        raise ValueError(
            f"{_WHERE}: {name} must be indices of the {count} {things}, but has {int(wrong[0])}; "
            f"after removing {things}, renumber it"
        )


def _strings(name: str, values: Sequence[str], count: int, per: str) -> list[str]:
    strings = list(values)
    if isinstance(values, str) or not all(isinstance(value, str) for value in strings):
        raise TypeError(f"{_WHERE}: {name} must be a list of strings")
    if len(strings) != count:
        raise ValueError(
            f"{_WHERE}: {name} must have {count} entries, one for each {per}, got {len(strings)}"
        )
    return strings
