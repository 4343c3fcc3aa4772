"""Coarse depth for posed images, by plane-sweep stereo (Collins 1996).

Each image is compared with a few neighbours at a range of distances, and each cell takes the
distance at which they look most alike. The swept surfaces are spheres about the camera, which suit
a fisheye too. Nothing here depends on the unit of length.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, grid_sample, normalize, pad

from torchlie import SE3, cameras, fuse

from .cameras import Camera, cell_centres
from .samples import Table

_LONGER_SIDE = 128  # Images are compared at this size, which gives up to 32 × 32 cells.
_CELL = 4
_NEIGHBOURS, _AGREEING = 4, 2  # Only the best two count, since the others may be occluded.
_PARALLAX = 0.1  # A neighbour should see the scene from this many radians away.
# These are the swept inverse distances, in units of the inverse of the scene's typical distance.
_INVERSE_DISTANCES = torch.linspace(0.1, 3.5, 48)
_MIN_CORRELATION, _MIN_PEAK = 0.6, 0.3  # A reliable peak is high, and is far above the mean.
_NOISE_VARIANCE = 4.0  # Texture that is fainter than this, in grey levels, counts for little.
_SCALE_IMAGES = 8
_SCALE_GUESSES = [4.0**power for power in range(-3, 4)]  # These multiply the cameras' spread.


class DepthMap(NamedTuple):
    """How far from its camera each cell of an image is, and whether to rely on that.

    Both are (rows, columns), and cover the whole image.
    """

    distances: Tensor
    is_reliable: Tensor


class PlaneSweep:
    """Stereo between the images of a table, which must have poses and cameras."""

    def __init__(self, table: Table) -> None:
        self._table = table
        self._world_T_camera = torch.cat([*table.pose_chunks()])
        self._view = lru_cache(maxsize=256)(self._load_view)

    def typical_distance(self) -> float:
        """Find the median distance of the scene from the cameras, or guess if nothing matches.

        One sweep spans a factor of 35. So a few images are swept at scales that are a factor of 4
        apart, and the scale that matches most cells wins.
        """
        spread = SE3.translation(self._world_T_camera).std(0, correction=0).norm().item() or 1.0
        rows = torch.linspace(0, self._table.size - 1, _SCALE_IMAGES).round().long().unique()

        def reliable_distances(guess: float) -> Tensor:
            maps = (self.depth_map(row, guess * spread) for row in rows.tolist())
            return torch.cat([each.distances[each.is_reliable] for each in maps])

        distances = max(map(reliable_distances, _SCALE_GUESSES), key=len)
        return distances.median().item() if len(distances) else spread

    def depth_map(self, row: int, typical_distance: float) -> DepthMap:
        """Sweep the image in this row of the table."""
        image, camera = self._view(row)
        rays = camera.rays(cell_centres(*camera.size, 1))
        world_T_image = self._world_T_camera[row]
        scores = []
        for other in self._neighbours(row, typical_distance):
            other_T_image = SE3.inverse(self._world_T_camera[other]) @ world_T_image
            other_T_image[:3, 3] /= typical_distance
            warped = _warp(*self._view(other), other_T_image.float(), rays)
            scores.append(_correlation(image, warped))
        best = torch.stack(scores).topk(min(_AGREEING, len(scores)), dim=0).values.mean(0)
        inverse_distances, is_reliable = _peaks(best)
        return DepthMap(typical_distance / inverse_distances, is_reliable)

    def _load_view(self, row: int) -> tuple[Tensor, Camera]:
        """Return a small grey image (H, W), normalised in each neighbourhood, and its camera."""
        from PIL import Image

        image, camera = self._table.image(row), self._table.camera(row)
        scale = _LONGER_SIDE / max(camera.size)
        width, height = (_CELL * max(1, round(scale * side / _CELL)) for side in camera.size)
        small = image.convert("F").resize((width, height), Image.Resampling.BILINEAR)
        grey = torch.from_numpy(np.array(small))[None]
        grey = grey - _local_mean(grey)
        grey = grey / (_local_mean(grey.square()) + _NOISE_VARIANCE).sqrt()
        return grey[0], camera.resized((width, height))

    def _neighbours(self, row: int, distance: float) -> list[int]:
        """Choose images that see the point at this distance ahead, from different directions."""
        centres, axes = self._world_T_camera[:, :3, 3], self._world_T_camera[:, :3, 2]
        to_point = centres[row] + distance * axes[row] - centres
        directions = normalize(to_point, dim=1, eps=1e-300)
        parallax = (directions - axes[row]).norm(dim=1)
        off_centre = (directions - axes).norm(dim=1)
        magnification = to_point.norm(dim=1) / distance
        cost = (
            (parallax / _PARALLAX + 1e-6).log().square()
            + (off_centre / 0.3).square()
            + ((magnification + 1e-6).log() / 0.2).square()
        )
        cost[row], chosen = math.inf, []
        for _ in range(min(_NEIGHBOURS, len(cost) - 1)):
            chosen.append(best := int(cost.argmin()))
            # Another view from nearly the same direction would add little.
            apart = (directions - directions[best]).norm(dim=1) / (0.6 * _PARALLAX)
            cost += 3 * (-apart.square()).exp()
            cost[best] = math.inf
        return chosen


def _local_mean(image: Tensor) -> Tensor:
    return avg_pool2d(image, 5, stride=1, padding=2, count_include_pad=False)


@fuse((), 3, SE3, (3, 3), "count", 2)
def _sampling_position(
    inverse_distance: Tensor,
    ray: Tensor,
    other_T_image: Tensor,
    K: Tensor,
    distortion: Tensor,
    size: Tensor,
    *,
    count: int,
    model: cameras.Model,
) -> Tensor:
    """Find where another image sees a point on a ray, from -1 to 1, or give -2 if it cannot."""
    point = SE3.rotation(other_T_image) @ ray + inverse_distance * SE3.translation(other_T_image)
    position = 2 * cameras.project(point, K, distortion, model) / size - 1
    is_in_front = (point[2] > 0) | (model == "fisheye")
    return position.where(is_in_front & (position.abs() < 2).all(), -2.0)


def _warp(other: Tensor, camera: Camera, other_T_image: Tensor, rays: Tensor) -> Tensor:
    """Return what another image shows along the rays (H, W, 3) at each distance, (D, H, W)."""
    K, distortion = camera.lens_like(rays)
    distortion = rays.new_zeros(4) if distortion is None else distortion
    positions = _sampling_position(
        *(_INVERSE_DISTANCES[:, None], rays.flatten(0, 1), other_T_image),
        *(K, distortion, rays.new_tensor(camera.size)),
        count=len(distortion),
        model=camera.model,
    )
    # grid_sample gives each thread its own entries of the batch, so the distances go there.
    copies = other.expand(len(positions), 1, -1, -1)
    return grid_sample(copies, positions.unflatten(1, rays.shape[:2]), align_corners=False)[:, 0]


def _correlation(image: Tensor, warped: Tensor) -> Tensor:
    """Return the normalised cross-correlation (D, rows, columns) in a window about each cell."""

    def window_mean(values: Tensor) -> Tensor:  # The window is twice as wide as a cell.
        return avg_pool2d(pad(avg_pool2d(values, _CELL // 2), (1, 1, 1, 1)), 4, stride=2)

    energy = window_mean(warped.square()) * window_mean(image[None].square())
    return window_mean(warped * image) / (energy + 1e-3).sqrt()


def _peaks(scores: Tensor) -> tuple[Tensor, Tensor]:
    """Return the inverse distance at each cell's best score, and whether that peak is clear."""
    best, index = scores.max(0)
    inner = index.clamp(1, len(scores) - 2)
    before, at, after = (scores.gather(0, (inner + step)[None])[0] for step in (-1, 0, 1))
    # The vertex of a parabola through three scores places the peak between the steps.
    offset = (0.5 * (before - after) / (before - 2 * at + after).clamp(max=-1e-6)).clamp(-1, 1)
    step = _INVERSE_DISTANCES[1] - _INVERSE_DISTANCES[0]
    is_clear = (index == inner) & (best > _MIN_CORRELATION) & (best > scores.mean(0) + _MIN_PEAK)
    return _INVERSE_DISTANCES[inner] + step * offset, is_clear
