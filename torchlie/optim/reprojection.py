"""The terms of a bundle adjustment, with each camera's intrinsics as its model allows them."""

from collections.abc import Collection, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .. import cameras
from ..fusion import fuse
from ..groups import SE3
from .camera_models import CAMERA_MODELS
from .reconstruction import Reconstruction

_FIRST_COEFFICIENT = 4  # A camera's intrinsics are one vector: fx, fy, cx, cy and the distortion.
_GROSS_ERROR = 0.1  # This is a fraction of the focal length, and about 6°.


class Lens(NamedTuple):
    """All that the kernels need to know of a camera.

    Attributes:
        projection: The ``model`` argument of ``cameras.project``.
        size: How many of the intrinsics it uses.
        refined: For each unknown, the places among the intrinsics that it fills.
    """

    projection: cameras.Model
    size: int
    refined: tuple[tuple[int, ...], ...] = ()

    @property
    def unknowns(self) -> int:
        """How many parameters are refined."""
        return len(self.refined)

    def extract(self, intrinsics: Tensor) -> Tensor:
        """Pick the refined parameters (..., unknowns) from the intrinsics."""
        return intrinsics[..., [places[0] for places in self.refined]]

    def insert(self, parameters: Tensor, intrinsics: Tensor) -> Tensor:
        """Return the intrinsics with the refined parameters (..., unknowns) in their places."""
        entries = [*intrinsics.unbind(-1)]
        for places, parameter in zip(self.refined, parameters.unbind(-1), strict=True):
            for place in places:
                entries[place] = parameter
        return torch.stack(entries, -1)

    def camera(self, intrinsics: Tensor) -> tuple[Tensor, Tensor | None, cameras.Model]:
        """Return the arguments of ``cameras.project`` that follow the points."""
        K, distortion = split_intrinsics(intrinsics[..., : self.size])
        return K, distortion if self.size > _FIRST_COEFFICIENT else None, self.projection


def lenses_of(scene: Reconstruction, refine: Collection[str]) -> Iterator[tuple[Lens, Tensor]]:
    """Give the lens of each camera model in a scene, with the mask (C,) of its cameras."""
    for name in dict.fromkeys(scene.camera_models):
        model = CAMERA_MODELS[name]
        count = min(model.coefficients, scene.distortion.shape[1])
        places = {
            "focal": [(0, 1)] if model.shared_focal else [(0,), (1,)],
            "principal_point": [(2,), (3,)],
            "distortion": [(_FIRST_COEFFICIENT + k,) for k in range(count)],
        }
        refined = tuple(own for part in places if part in refine for own in places[part])
        # A projection takes no coefficients, or at least four.
        lens = Lens(model.projection, _FIRST_COEFFICIENT + (count and max(count, 4)), refined)
        yield lens, torch.tensor([x == name for x in scene.camera_models], device=scene.K.device)


def join_intrinsics(K: Tensor, distortion: Tensor) -> Tensor:
    """Make vectors (C, 4 + k) of matrices (C, 3, 3) and coefficients (C, k)."""
    return torch.cat([K.diagonal(0, 1, 2)[:, :2], K[:, :2, 2], distortion], 1)


def split_intrinsics(intrinsics: Tensor) -> tuple[Tensor, Tensor]:
    """Undo ``join_intrinsics``, for any batch shape."""
    fx, fy, cx, cy = intrinsics[..., :_FIRST_COEFFICIENT].unbind(-1)
    zero, one = torch.zeros_like(fx), torch.ones_like(fx)
    K = torch.stack([fx, zero, cx, zero, fy, cy, zero, zero, one], -1).unflatten(-1, (3, 3))
    return K, intrinsics[..., _FIRST_COEFFICIENT:]


def _in_camera(world_T_camera: Tensor, point: Tensor) -> Tensor:
    return (point - SE3.translation(world_T_camera)) @ SE3.rotation(world_T_camera)


@fuse(SE3, 3, "lens.size", 2)
def reprojection_error(
    world_T_camera: Tensor, point: Tensor, intrinsics: Tensor, pixel: Tensor, *, lens: Lens
) -> Tensor:
    """Return one observation's error in pixels.

    A step in the right tangent of ``world_T_camera`` turns a camera about its own centre. That of
    ``camera_T_world`` would turn it about the world's origin, which may be far away.
    """
    return cameras.project(_in_camera(world_T_camera, point), *lens.camera(intrinsics)) - pixel


@fuse(SE3, 3, "lens.size", 2, "lens.unknowns")
def calibration_error(
    world_T_camera: Tensor,
    point: Tensor,
    intrinsics: Tensor,
    pixel: Tensor,
    parameters: Tensor,
    *,
    lens: Lens,
) -> Tensor:
    """Return the same error, with ``parameters`` in place of the intrinsics that are refined."""
    intrinsics = lens.insert(parameters, intrinsics)
    return reprojection_error(world_T_camera, point, intrinsics, pixel, lens=lens)


@fuse(SE3, 3, "lens.size", 2)
def visibility(
    world_T_camera: Tensor, point: Tensor, intrinsics: Tensor, pixel: Tensor, *, lens: Lens
) -> tuple[Tensor, Tensor]:
    """Tell whether a camera could see a point, and whether also roughly at the pixel."""
    error = reprojection_error(world_T_camera, point, intrinsics, pixel, lens=lens)
    seen = _in_camera(world_T_camera, point)
    in_view = seen[2] > 0 if lens.projection == "pinhole" else (seen != 0).any()
    in_view = in_view & seen.sum().isfinite()
    return in_view, in_view & (error.norm() < _GROSS_ERROR * intrinsics[0].abs())
