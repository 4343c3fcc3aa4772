"""The motion between two cameras from 2D-2D matches."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .. import cameras
from .._utils.checks import Argument
from .._utils.eager import eager
from ..fusion import fuse
from ..groups import SE3, SO3
from ..optim.intrinsics import warn_unless_intrinsic
from .essential import essential_matrix, relative_poses
from .estimator import Batch, Estimator, features_of
from .indexing import padded_length
from .pipeline import Inputs, RansacSolution, estimate
from .verification import beats_chance, count_distinct, lies_on_a_line

# Both are in thresholds. Noise can give a far point a little parallax of either sign.
_MAX_NEGATIVE_PARALLAX, _MIN_CLEAR_PARALLAX = 2.0, 3.0
_ROTATION_ITERATIONS = 3


@eager
def relative_pose(
    pixels_a: Tensor,
    pixels_b: Tensor,
    K_a: Tensor,
    K_b: Tensor,
    threshold: float | Tensor,
    *,
    weights: Tensor | None = None,
    confidence: float = 0.9999,
    max_samples: int = 100_000,
    generator: torch.Generator | None = None,
) -> RansacSolution:
    """Find the motion between two pinhole cameras from matches, of which most may be wrong.

    Hypotheses come from the five-point solver. The result minimises the inliers' Sampson errors
    under a Cauchy loss of half the threshold. Its gradient is that of this fit with the inliers
    held, and reaches the pixels, the cameras and the weights. Batch shapes broadcast.

    If the camera has only turned, the direction of travel is unknown, and ``success`` is false. Two
    views of one plane can have two poses that fit equally well, and then either may be returned.

    Args:
        pixels_a: Pixels in the first image, without distortion, ``(..., N, 2)``.
        pixels_b: The pixels in the second image that they are matched to, ``(..., N, 2)``.
        K_a: The first camera's intrinsic matrix in pixels, ``(..., 3, 3)``.
        K_b: The second camera's.
        threshold: The largest Sampson error of an inlier, in pixels: a number, or ``(...)``.
        weights: How much each match is trusted, ``(..., N)``. Weights guide the sampling and
            multiply the matches' costs in the final fit. A weight of zero masks its match, as does
            a NaN in it, which is how ragged batches are padded.
        confidence: A problem stops once it has drawn a sample of inliers with this probability.
        max_samples: The most minimal samples that a problem may draw.
        generator: The source of randomness, or None for torch's default. The same state gives the
            same result, on any number of threads and whatever else is in the batch.

    Returns:
        The pose ``b_T_a``, whose translation has length 1, with its inliers and ``success`` flag.

    Raises:
        ValueError: If a shape is not one of the above, a weight is negative or infinite, or a
            setting is out of range.

    Example:
        >>> import torch
        >>> from torchlie import cameras, ransac
        >>> _ = torch.manual_seed(0)
        >>> K = torch.tensor([[600.0, 0, 320], [0, 600, 240], [0, 0, 1]])
        >>> points, shift = torch.randn(100, 3), torch.tensor([0.6, 0.8, 0])
        >>> points[:, 2] += 6
        >>> first, second = cameras.project(points, K), cameras.project(points + shift, K)
        >>> second[50:] = 500 * torch.rand(50, 2)
        >>> found = ransac.relative_pose(first, second, K, K, threshold=0.1)
        >>> bool(found.success), torch.allclose(found.pose[:3, 3], shift, atol=0.01)
        (True, True)
    """
    where = "ransac.relative_pose"
    for name, K in (("K_a", K_a), ("K_b", K_b)):
        Argument(name, ((3, 3),)).check(where, K)
    halves = [("pixels_a", pixels_a, 2), ("pixels_b", pixels_b, 2)]
    inputs = Inputs(where, halves, [(K_a, 2), (K_b, 2)], threshold, weights)
    shared = torch.cat([inputs.threshold, *inputs.others], 2)
    estimator = _RelativePose(shared.shape[2])
    poses, inliers, success = estimate(
        estimator, inputs, shared, confidence, max_samples, generator
    )
    success &= warn_unless_intrinsic(where, shared[:, 0, 1:].unflatten(1, (2, 3, 3))).all(1)
    direction = torch.nn.functional.normalize(SE3.translation(poses), dim=1)
    poses = SE3.from_rotation_translation(SE3.rotation(poses), direction)
    return inputs.solution(poses, inliers, success)


@fuse(SE3)
def _baseline_error(pose: Tensor) -> Tensor:
    """Fix the length of the translation, which the matches leave free."""
    return SE3.translation(pose).norm() - 1


@dataclass(frozen=True)
class _RelativePose(Estimator):
    """A match is two pixels, and ``shared`` is the threshold and both intrinsic matrices."""

    sample_size, match_size, first_half, error_dimension = 5, 4, 2, 1
    angular_entries, gauge = slice(None), _baseline_error
    refined_per_round = 8  # Both poses of a dominant plane should be among them.

    def residual(self, pose: Tensor, match: Tensor, shared: Tensor) -> Tensor:
        """Return the Sampson error (Hartley and Zisserman 2004, section 11.4.3)."""
        (a, b), E = _rays(match, shared), essential_matrix(pose)
        lines, squared_gradient = (E.T @ b, E @ a), shared.new_tensor(1e-300)
        for (x, y, _), K in zip(lines, _intrinsics(shared), strict=True):
            along_u = x / K[0, 0]
            along_v = (y - K[0, 1] * along_u) / K[1, 1]
            squared_gradient = squared_gradient + along_u.square() + along_v.square()
        return (b @ lines[1] / (shared[0] * squared_gradient.sqrt()))[None]

    def squared_error(self, pose: Tensor, match: Tensor, shared: Tensor) -> Tensor:
        """Count a match as an outlier if its point would be behind a camera (cheirality)."""
        a, b = self.features(match, shared)
        a, t = SE3.rotation(pose) @ a, SE3.translation(pose)
        # The second ray must lie on the arc from the first, turned, to the epipole.
        normal = torch.linalg.cross(a, t)
        margins = (
            torch.stack([torch.linalg.cross(a, b), torch.linalg.cross(b, t / t.norm())]) @ normal
        )
        tolerance = _MAX_NEGATIVE_PARALLAX * _threshold_angle(shared) * normal.norm()
        square = super().squared_error(pose, match, shared)
        return square.where((margins >= -tolerance).all(), torch.inf)

    def features(self, match: Tensor, shared: Tensor) -> Tensor:
        """Return both unit rays."""
        rays = _rays(match, shared)
        return rays * rays.square().sum(1, keepdim=True).rsqrt()

    def agrees(self, pose: Tensor, features: Tensor, shared: Tensor) -> Tensor:
        """Test the second ray's angle from its epipolar plane."""
        normals = features[:, 0] @ essential_matrix(pose).T
        # One ray takes the error that the Sampson error shares between two.
        bound = 2 * _threshold_angle(shared).square() * normals.square().sum(1)
        return (normals * features[:, 1]).sum(1).square() < bound

    def hypotheses(self, samples: Tensor, shared: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        rays_a, rays_b = samples.flatten(0, 1).movedim(2, 0).contiguous()
        # The best are refined in any case, so none is polished.
        return _by_problem(*relative_poses(rays_a, rays_b, polish=False), *samples.shape[:2])

    def default_pose(self, like: Tensor) -> Tensor:
        pose = super().default_pose(like)
        pose[2, 3] = 1
        return pose

    def is_degenerate(self, batch: Batch, poses: Tensor, inliers: Tensor, chance: Tensor) -> Tensor:
        """Tell where a rotation alone, or a line of points, explains all but chance inliers."""
        a, b = features_of(batch.matches, batch.shared, estimator=self).unbind(2)
        angle, rotation = _threshold_angle(batch.shared), SE3.rotation(poses)
        scaled = a / (_MIN_CLEAR_PARALLAX * angle.unsqueeze(2))
        is_collinear = lies_on_a_line(batch, scaled, inliers, chance, are_rays=True)
        for _ in range(_ROTATION_ITERATIONS + 1):
            parallax = (SO3.act(rotation.unsqueeze(1), a) - b).norm(dim=2) / angle
            cauchy_weights = inliers / (1 + parallax.square())
            rotation = SO3.project((b * cauchy_weights.unsqueeze(2)).mT @ a)
        has_parallax = (parallax > _MIN_CLEAR_PARALLAX) & (batch.weights > 0)
        # Noise moves a pixel in any direction, and so quite often along its epipolar line.
        along_line = (math.sqrt(2) / parallax).clamp(max=1).asin() * (2 / math.pi)
        chance = chance.maximum(along_line.where(has_parallax, 0).sum(1) / has_parallax.sum(1))
        support, candidates = (count_distinct(batch, has_parallax & x) for x in (inliers, True))
        return is_collinear | ~beats_chance(support, candidates, 2, chance)


def _by_problem(
    poses: Tensor, samples: Tensor, count: int, size: int
) -> tuple[Tensor, Tensor, Tensor]:
    """Deal a flat list of poses out to ``count`` problems, by their ascending samples' indices."""
    bounds = torch.searchsorted(samples, size * torch.arange(count + 1, device=poses.device))
    length = padded_length(int(bounds.diff().max()))
    rows = bounds[:-1, None] + torch.arange(length, device=poses.device)
    is_valid = rows < bounds[1:, None]
    rows = rows.where(is_valid, len(poses)).view(-1)  # Padding is a pose of NaN.
    poses = torch.cat([poses, poses.new_full((1, 4, 4), math.nan)]).index_select(0, rows)
    samples = torch.nn.functional.pad(samples % size, (0, 1)).index_select(0, rows)
    return poses.view(count, length, 4, 4), samples.view(count, length), is_valid


def _intrinsics(shared: Tensor) -> Tensor:
    return shared[..., 1:].unflatten(-1, (2, 3, 3))


def _threshold_angle(shared: Tensor) -> Tensor:
    """Return about the angle, in radians, that the threshold subtends in the coarser camera."""
    focal_lengths = _intrinsics(shared).diagonal(0, -2, -1)[..., :2].abs()
    return shared[..., 0] / focal_lengths.flatten(-2).min(-1).values


def _rays(match: Tensor, shared: Tensor) -> Tensor:
    return cameras.unproject(match.view(2, 2), _intrinsics(shared))
