"""The pose of a camera from 2D-3D matches."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .. import cameras
from .._utils.eager import eager
from ..fusion import fuse
from ..groups import SE3
from ..optim.intrinsics import warn_unless_intrinsic
from ..optim.p3p import p3p_depths, pose_from_depths
from ..optim.pnp_matches import Camera, uncentred
from .estimator import Estimator
from .indexing import selected, take
from .pipeline import Inputs, RansacSolution, estimate

_UNSEEN_ERROR = 1e3  # This many thresholds are the error of a point behind a pinhole.


@eager
def absolute_pose(
    points: Tensor,
    pixels: Tensor,
    K: Tensor,
    threshold: float | Tensor,
    *,
    distortion: Tensor | None = None,
    model: cameras.Model = "pinhole",
    weights: Tensor | None = None,
    confidence: float = 0.9999,
    max_samples: int = 100_000,
    generator: torch.Generator | None = None,
) -> RansacSolution:
    """Find a camera's pose from 2D-3D matches, of which most may be wrong.

    Hypotheses come from P3P. The result minimises the inliers' reprojection errors under a Cauchy
    loss of half the threshold. Its gradient is that of this fit with the inliers held, and reaches
    the points, pixels, camera and weights. Batch shapes broadcast.

    Args:
        points: Points in the world's frame, ``(..., N, 3)``. Map coordinates need float64.
        pixels: The pixels that they are matched to, ``(..., N, 2)``.
        K: The intrinsic matrix in pixels, ``(..., 3, 3)``.
        threshold: The largest reprojection error of an inlier, in pixels: a number, or ``(...)``.
        distortion: The lens coefficients, as in ``cameras.project``.
        model: ``"pinhole"`` or ``"fisheye"``.
        weights: How much each match is trusted, ``(..., N)``. Weights guide the sampling and
            multiply the matches' costs in the final fit. A weight of zero masks its match, as does
            a NaN in it, which is how ragged batches are padded.
        confidence: A problem stops once it has drawn a sample of inliers with this probability.
        max_samples: The most minimal samples that a problem may draw.
        generator: The source of randomness, or None for torch's default. The same state gives the
            same result, on any number of threads and whatever else is in the batch.

    Returns:
        The pose ``camera_T_world``, with its inliers and its ``success`` flag.

    Raises:
        ValueError: If a shape is not one of the above, a weight is negative or infinite, or a
            setting is out of range.

    Example:
        >>> import torch
        >>> from torchlie import cameras, ransac
        >>> _ = torch.manual_seed(0)
        >>> K = torch.tensor([[600.0, 0, 320], [0, 600, 240], [0, 0, 1]])
        >>> points, shift = torch.randn(100, 3), torch.tensor([0.5, 1.0, 6.0])
        >>> pixels = cameras.project(points + shift, K)
        >>> pixels[30:] = 500 * torch.rand(70, 2)
        >>> found = ransac.absolute_pose(points, pixels, K, threshold=1.0)
        >>> bool(found.success), int(found.inliers.sum())
        (True, 30)
    """
    where = "ransac.absolute_pose"
    lens = cameras._checked(where, K, distortion, model)
    halves = [("points", points, 3), ("pixels", pixels, 2)]
    inputs = Inputs(where, halves, [(K, 2), (lens, 1)], threshold, weights)
    centre = inputs.medians()[..., :3]
    shared = torch.cat([inputs.threshold, centre, *inputs.others], 2)
    estimator = _AbsolutePose(shared.shape[2], model=model)
    poses, inliers, success = estimate(
        estimator, inputs, shared, confidence, max_samples, generator
    )
    success &= warn_unless_intrinsic(where, inputs.others[0].unflatten(2, (3, 3))[:, 0])
    return inputs.solution(uncentred(poses, centre[:, 0]), inliers, success)


@dataclass(frozen=True)
class _AbsolutePose(Estimator):
    """A match is a point and its pixel, and ``shared`` is the threshold and a packed ``Camera``."""

    model: cameras.Model = "pinhole"

    sample_size, match_size, first_half, error_dimension = 3, 5, 3, 2

    def residual(self, pose: Tensor, match: Tensor, shared: Tensor) -> Tensor:
        centre, K, lens = Camera.unpacked(shared[1:])
        seen = SE3.act(pose, match[:3] - centre)
        is_visible = seen[2] > 0 if self.model == "pinhole" else seen.any()
        error = cameras.project(seen.where(is_visible, 1), K, lens, self.model) - match[3:]
        return (error * shared[0].reciprocal()).where(is_visible, _UNSEEN_ERROR)

    def features(self, match: Tensor, shared: Tensor) -> Tensor:
        """Return the centred point and the unit ray."""
        centre, K, lens = Camera.unpacked(shared[1:])
        ray = cameras.unproject(match[3:], K, lens, self.model, unit=True)
        return torch.stack([match[:3] - centre, ray])

    def agrees(self, pose: Tensor, features: Tensor, shared: Tensor) -> Tensor:
        """Test whether each point is in a narrow cone about its ray."""
        K = Camera.unpacked(shared[1:]).K
        squared_cosine = 1 / (1 + shared[0].square() / (K[0, 0] * K[1, 1]).abs())
        seen = SE3.act(pose, features[:, 0])
        along = (seen * features[:, 1]).sum(1)
        return along * along.abs() > squared_cosine * seen.square().sum(1)

    def hypotheses(self, samples: Tensor, shared: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        depths = _depths(samples).flatten(1, 2)
        solution, is_valid = selected(depths[..., 0] > 0)
        sample = solution >> 2  # Each has four solutions.
        return _pose(take(samples, sample), take(depths, solution)), sample, is_valid


@fuse((3, 2, 3))
def _depths(sample: Tensor) -> Tensor:
    return p3p_depths(*sample.unbind(1))


@fuse((3, 2, 3), 3)
def _pose(sample: Tensor, depths: Tensor) -> Tensor:
    return pose_from_depths(*sample.unbind(1), depths)
