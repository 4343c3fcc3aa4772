"""The synthetic task: a known rigid object, seen as noisy keypoints by a pinhole camera."""

import torch
from torch import Tensor

from torchlie import SE3, SO3

KEYPOINTS = 16
FEATURES = 3 * KEYPOINTS  # u and v in pixels from the principal point, and 1 if visible
FOCAL_LENGTH = 600.0  # pixels
CUBE = 0.3  # metres
_DEPTHS = (0.7, 1.3)
_OFF_AXIS = 0.2


def object_points() -> Tensor:
    """The keypoints in the object's frame, (16, 3). A checkpoint keeps its own copy."""
    generator = torch.Generator().manual_seed(0)
    return CUBE * (torch.rand(KEYPOINTS, 3, generator=generator, dtype=torch.float32) - 0.5)


def to_pixels(camera_points: Tensor) -> Tensor:
    """(..., 3) to (..., 2). A bad guess behind the camera stays finite."""
    return FOCAL_LENGTH * camera_points[..., :2] / camera_points[..., 2:].clamp(min=0.1)


def split_features(features: Tensor) -> tuple[Tensor, Tensor]:
    """(B, 48) to pixels (B, 16, 2) and visibility (B, 16, 1)."""
    keypoints = features.unflatten(-1, (KEYPOINTS, 3))
    return keypoints[..., :2], keypoints[..., 2:]


def draw(
    points: Tensor, count: int, noise: float, hidden: float, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """Features (count, 48) and the poses ``camera_T_object`` (count, 4, 4) behind them."""
    low = torch.tensor([-_OFF_AXIS, -_OFF_AXIS, _DEPTHS[0]])
    high = torch.tensor([_OFF_AXIS, _OFF_AXIS, _DEPTHS[1]])
    translations = torch.lerp(low, high, torch.rand(count, 3, generator=generator))
    poses = SE3.from_rotation_translation(SO3.random(count, generator=generator), translations)
    pixels = to_pixels(SE3.act(poses[:, None], points))
    pixels += noise * torch.randn(pixels.shape, generator=generator)
    visible = torch.rand(count, KEYPOINTS, 1, generator=generator) >= hidden
    return torch.cat([pixels * visible, visible], dim=-1).flatten(1), poses


def maximum_likelihood(points: Tensor, features: Tensor, start: Tensor) -> Tensor:
    """The poses of least reprojection error, by Gauss-Newton from ``start``.

    Started at the truth it is the statistical floor: a yardstick, which no model gets to see.
    """
    points, poses = points.cpu().double(), start.cpu().double()
    pixels, visible = split_features(features.cpu().double())
    eye = torch.eye(6, dtype=torch.float64)
    # How each point moves, in the object's frame, under each entry of a twist on the right.
    motions = torch.cat([eye[:3, :3].expand(KEYPOINTS, 3, 3), -SO3.hat(points)], dim=-1)
    for _ in range(10):
        seen = SE3.act(poses[:, None], points)
        moved, depth = SE3.rotation(poses)[:, None] @ motions, seen[..., 2:, None]
        slopes = (
            FOCAL_LENGTH * moved[..., :2, :] - to_pixels(seen)[..., None] * moved[..., 2:, :]
        ) / depth
        jacobian = (visible[..., None] * slopes).flatten(1, 2)
        residual = (visible * (pixels - to_pixels(seen))).flatten(1)[..., None]
        normal = jacobian.mT @ jacobian + 1e-6 * eye  # solvable even with too few keypoints
        poses = SE3.plus(poses, torch.linalg.solve(normal, jacobian.mT @ residual)[..., 0])
    return poses.to(start)
