"""The synthetic task: a known rigid object, seen as noisy keypoints by a pinhole camera."""

import torch
from torch import Tensor

from torchlie import SE3, SO3, fuse
from torchlie.optim import Term, Variable, solve

KEYPOINTS = 16
FEATURES = 3 * KEYPOINTS  # Each has u and v from the principal point, and 1 if it is visible.
FOCAL_LENGTH = 600.0  # pixels
CUBE = 0.3  # metres
_DEPTHS = (0.7, 1.3)
_OFF_AXIS = 0.2


def object_points() -> Tensor:
    """Return the keypoints in the object's frame, (16, 3). A checkpoint keeps its own copy."""
    generator = torch.Generator().manual_seed(0)
    return CUBE * (torch.rand(KEYPOINTS, 3, generator=generator, dtype=torch.float32) - 0.5)


def to_pixels(camera_points: Tensor) -> Tensor:
    """Project points (..., 3) to pixels (..., 2). Points behind the camera stay finite."""
    return FOCAL_LENGTH * camera_points[..., :2] / camera_points[..., 2:].clamp(min=0.1)


def split_features(features: Tensor) -> tuple[Tensor, Tensor]:
    """Split features (B, 48) into pixels (B, 16, 2) and visibility (B, 16, 1)."""
    keypoints = features.unflatten(-1, (KEYPOINTS, 3))
    return keypoints[..., :2], keypoints[..., 2:]


def draw(
    points: Tensor, count: int, noise: float, hidden: float, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """Draw features (count, 48) and their poses ``camera_T_object`` (count, 4, 4).

    ``noise`` is a standard deviation in pixels, and ``hidden`` the probability of hiding a point.
    """
    low = torch.tensor([-_OFF_AXIS, -_OFF_AXIS, _DEPTHS[0]])
    high = torch.tensor([_OFF_AXIS, _OFF_AXIS, _DEPTHS[1]])
    translations = torch.lerp(low, high, torch.rand(count, 3, generator=generator))
    poses = SE3.from_rotation_translation(SO3.random(count, generator=generator), translations)
    pixels = to_pixels(SE3.act(poses[:, None], points))
    pixels += noise * torch.randn(pixels.shape, generator=generator)
    visible = torch.rand(count, KEYPOINTS, 1, generator=generator) >= hidden
    return torch.cat([pixels * visible, visible], dim=-1).flatten(1), poses


@fuse(SE3, 3, 2, 1)
def _reprojection_error(pose: Tensor, point: Tensor, pixel: Tensor, visible: Tensor) -> Tensor:
    return visible * (to_pixels(SE3.act(pose, point)) - pixel)


def maximum_likelihood(points: Tensor, features: Tensor, start: Tensor) -> Tensor:
    """Find the local minimum of the reprojection error from each of the poses ``start``.

    Started at the true poses, this gives the floor: the reference error that a model is compared
    with. No model sees it.
    """
    pose, (pixels, visible) = Variable(start[:, None], SE3), split_features(features.to(start))
    poses = solve([Term(_reprojection_error, pose[0], points.to(start), pixels, visible)])[pose]
    return poses[:, 0]
