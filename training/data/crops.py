"""Random crops of posed images, with the ray through each of their cells.

A crop is an affine warp of its image. The centre of each cell is taken back through that warp to a
pixel of the image, and then through the lens. So its ray is exact for any warp and any distortion.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlie import SO3

from .cameras import Camera, cell_centres
from .pixels import GREY
from .samples import Table
from .stereo import DepthMap

CELL = 8  # The network gives one point for each square of this many pixels along a side.

# Each of these is drawn uniformly between its negative and itself.
_TURN, _LOG_ZOOM, _SHEAR = math.radians(10), 0.2, 0.05
_LOG_GAIN, _LOG_TINT, _BRIGHTNESS = 0.2, 0.03, 13.0
_MARGIN = 0.35  # A crop's centre stays this share of its side away from the image's edges.
_MAX_ZOOM = 2.0


class Crops(NamedTuple):
    """A training batch. What a cell shows lies on its ray, at about its distance.

    Attributes:
        images: The crops (B, S, S, 3), from about 0 to 255.
        origins: The cameras' centres in the world, (B, 3) in float64.
        rays: The cells' unit rays in the world's axes, (B, S / 8, S / 8, 3).
        distances: The cells' distances by stereo, (B, S / 8, S / 8).
        is_reliable: Whether stereo found a clear match, in the same shape.
        is_inside: Whether the cell lies in its image and has a ray, in the same shape.
    """

    images: Tensor
    origins: Tensor
    rays: Tensor
    distances: Tensor
    is_reliable: Tensor
    is_inside: Tensor


def zoom_to(focal_length: float, camera: Camera) -> Tensor:
    """Return the zoom (2,) that gives an image this focal length, or comes within reason of it."""
    return (focal_length / camera.focal_lengths.cpu()).clamp(1 / _MAX_ZOOM, _MAX_ZOOM).float()


def draw_crops(
    table: Table,
    depth_maps: Sequence[DepthMap],
    rows: Tensor,
    side: int,
    focal_length: float,
    generator: torch.Generator,
) -> Crops:
    """Cut a random square of ``side`` pixels from each of these rows, near this focal length."""
    from PIL import Image

    def uniform(*shape: int) -> Tensor:
        return 2 * torch.rand(len(rows), *shape, generator=generator) - 1

    cameras = [table.camera(row) for row in rows.tolist()]
    sizes = torch.tensor([camera.size for camera in cameras])
    zooms = torch.stack([zoom_to(focal_length, camera) for camera in cameras])
    turns = SO3.exp(_TURN * uniform(1) * torch.tensor([0.0, 0, 1]))[:, :2, :2]
    shapes = (torch.eye(2) + _SHEAR * uniform(2, 2)) * (_LOG_ZOOM * uniform(1, 1)).exp()
    linear = turns @ shapes / zooms[:, :, None]
    centres = sizes / 2 + uniform(2) * (sizes / 2 - _MARGIN * side / zooms).clamp(min=0)
    corners = centres - linear.sum(2) * side / 2
    image_from_crop = torch.cat([linear, corners[:, :, None]], dim=2)
    pixels = cell_centres(side, side, CELL) @ linear.mT[:, None] + corners[:, None, None]
    places = pixels / sizes[:, None, None]

    crops, rays, depths = [], [], []
    for k, row in enumerate(rows.tolist()):
        warp = (Image.Transform.AFFINE, image_from_crop[k].flatten().tolist())
        crop = table.image(row).transform(
            (side, side), *warp, Image.Resampling.BILINEAR, fillcolor=(GREY,) * 3
        )
        crops.append(np.asarray(crop))
        rays.append(cameras[k].rays(pixels[k]))
        depths.append(_looked_up(depth_maps[row], places[k]))

    gains = (_LOG_GAIN * uniform(1, 1, 1) + _LOG_TINT * uniform(1, 1, 3)).exp()
    images = gains * torch.from_numpy(np.stack(crops)) + _BRIGHTNESS * uniform(1, 1, 1)
    world_T_camera = table.poses_of(rows)
    in_world = SO3.act(world_T_camera[:, None, None, :3, :3].float(), torch.stack(rays))
    is_inside = ((places > 0) & (places < 1)).all(-1) & in_world.isfinite().all(-1)
    distances, is_reliable = map(torch.stack, zip(*depths, strict=True))
    origins = world_T_camera[:, :3, 3]
    return Crops(images, origins, in_world.nan_to_num(0), distances, is_reliable, is_inside)


def _looked_up(depth_map: DepthMap, places: Tensor) -> DepthMap:
    """Return a map's nearest entries at places (..., 2), which go from 0 to 1 across the image."""
    rows, columns = depth_map.distances.shape
    x = (places[..., 0] * columns).long().clamp(0, columns - 1)
    y = (places[..., 1] * rows).long().clamp(0, rows - 1)
    return DepthMap(depth_map.distances[y, x], depth_map.is_reliable[y, x])
