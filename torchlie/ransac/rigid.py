"""The motion between two sets of points from 3D-3D matches."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._utils.eager import eager
from ..fusion import fuse
from ..groups import SE3, Sim3
from ..optim.p3p import triangle_frame
from .estimator import Batch, Estimator
from .indexing import selected, take
from .pipeline import Inputs, RansacSolution, estimate
from .verification import lies_on_a_line

_MAX_EDGE_ERROR = 1.5  # In thresholds. Two inliers could reach 2, but hardly ever do.
_MIN_EDGE = 2.0  # In thresholds. Anything smaller is a point, or a line, as far as noise can tell.


@eager
def align_points(
    source: Tensor,
    target: Tensor,
    threshold: float | Tensor,
    *,
    scale: bool = False,
    weights: Tensor | None = None,
    confidence: float = 0.9999,
    max_samples: int = 100_000,
    generator: torch.Generator | None = None,
) -> RansacSolution:
    """Find the motion between two sets of points from matches, of which most may be wrong.

    The result is what ``torchlie.align_points`` gives for the inliers, and its gradient is that of
    this fit with the inliers held. It reaches the points and the weights. Batch shapes broadcast.

    Args:
        source: Points in the source's frame, ``(..., N, 3)``. Map coordinates need float64.
        target: The points that they are matched to, in the target's frame, ``(..., N, 3)``.
        threshold: The largest distance of an inlier from its target, in the target's unit: a
            number, or ``(...)``.
        scale: Whether to find a similarity, in ``Sim3``, and not a rigid motion, in ``SE3``.
        weights: How much each match is trusted, ``(..., N)``. Weights guide the sampling and
            multiply the matches' costs in the final fit. A weight of zero masks its match, as does
            a NaN in it, which is how ragged batches are padded.
        confidence: A problem stops once it has drawn a sample of inliers with this probability.
        max_samples: The most minimal samples that a problem may draw.
        generator: The source of randomness, or None for torch's default. The same state gives the
            same result, on any number of threads and whatever else is in the batch.

    Returns:
        The pose ``target_T_source``, with its inliers and its ``success`` flag.

    Raises:
        ValueError: If a shape is not one of the above, a weight is negative or infinite, or a
            setting is out of range.

    Example:
        >>> import torch
        >>> from torchlie import SE3, ransac
        >>> _ = torch.manual_seed(0)
        >>> source, motion = torch.randn(100, 3), SE3.random()
        >>> target = SE3.act(motion, source)
        >>> target[20:] = torch.randn(80, 3)
        >>> found = ransac.align_points(source, target, threshold=0.01)
        >>> bool(found.success), torch.allclose(found.pose, motion, atol=1e-4)
        (True, True)
    """
    halves = [("source", source, 3), ("target", target, 3)]
    inputs = Inputs("ransac.align_points", halves, [], threshold, weights)
    centres = inputs.medians()
    extent = (
        (inputs.matches.detach() - centres)[..., :3].norm(dim=2, keepdim=True).amax(1, keepdim=True)
    )
    shared = torch.cat([inputs.threshold, centres, extent], 2)
    estimator = _Alignment(shared.shape[2], Sim3 if scale else SE3)
    poses, inliers, success = estimate(
        estimator, inputs, shared, confidence, max_samples, generator
    )
    return inputs.solution(_uncentred(poses, centres[:, 0]), inliers, success)


@dataclass(frozen=True)
class _Alignment(Estimator):
    """A match is two points. ``shared`` is the threshold, both centres and the source's radius."""

    # Scans are surfaces, so their points are spread over two dimensions and not three.
    sample_size, match_size, first_half, error_dimension = 3, 6, 3, 2
    cauchy_scale = None

    def residual(self, pose: Tensor, match: Tensor, shared: Tensor) -> Tensor:
        source, target = self.features(match, shared)
        return (self.group.act(pose, source) - target) * shared[0].reciprocal()

    def squared_error(self, pose: Tensor, match: Tensor, shared: Tensor) -> Tensor:
        """Give no inliers to a similarity that shrinks the whole source to a point."""
        square = super().squared_error(pose, match, shared)
        if self.group is SE3:
            return square
        return square.where(pose[0, :3].norm() * shared[7] > _MIN_EDGE * shared[0], torch.inf)

    def features(self, match: Tensor, shared: Tensor) -> Tensor:
        return (match - shared[1:7]).view(2, 3)

    def agrees(self, pose: Tensor, features: Tensor, shared: Tensor) -> Tensor:
        errors = self.group.act(pose, features[:, 0]) - features[:, 1]
        return errors.square().sum(1) < shared[0].square()

    def hypotheses(self, samples: Tensor, shared: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Fit only the triangles whose edges agree, which few wrong ones do."""
        sample, is_valid = selected(_edges_agree(samples, shared[..., 0], group=self.group))
        return _motion(take(samples, sample), group=self.group), sample, is_valid

    def is_degenerate(self, batch: Batch, poses: Tensor, inliers: Tensor, chance: Tensor) -> Tensor:
        targets = (batch.matches[..., 3:] - batch.shared[..., 4:7]) / batch.shared[..., :1]
        return lies_on_a_line(batch, targets / _MIN_EDGE, inliers, chance, are_rays=False)


def _scale_and_edges(sample: Tensor, group: Any) -> tuple[Any, Tensor, Tensor]:
    """Return the scale between a sample's two triangles, and the lengths of their edges."""
    source, target = (sample - sample.roll(1, 0)).square().sum(2).sqrt().T
    return (source @ target) / (source @ source) if group is Sim3 else 1, source, target


@fuse((3, 2, 3), ())
def _edges_agree(sample: Tensor, threshold: Tensor, *, group: Any) -> Tensor:
    scale, source, target = _scale_and_edges(sample, group)
    are_alike = ((scale * source - target).abs() < _MAX_EDGE_ERROR * threshold).all()
    return are_alike & (source * target > 0).all() & (target > _MIN_EDGE * threshold).any()


@fuse((3, 2, 3))
def _motion(sample: Tensor, *, group: Any) -> Tensor:
    source, target = sample.unbind(1)
    linear = _scale_and_edges(sample, group)[0] * triangle_frame(target).T @ triangle_frame(source)
    return _affine(linear, target.mean(0) - linear @ source.mean(0))


@fuse((4, 4), 6)
def _uncentred(pose: Tensor, centres: Tensor) -> Tensor:
    linear = pose[:3, :3]
    return _affine(linear, pose[:3, 3] + centres[3:] - linear @ centres[:3])


def _affine(linear: Tensor, translation: Tensor) -> Tensor:
    matrix = torch.eye(4, dtype=linear.dtype)
    matrix[:3, :3], matrix[:3, 3] = linear, translation
    return matrix
