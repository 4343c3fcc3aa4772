"""What RANSAC needs to know about one kind of problem, and the kernels that follow from it."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from ..fusion import FusedFunction, fuse
from ..groups import SE3
from .indexing import of_problems

BLOCK = 64  # So many matches are tested against a hypothesis in one kernel.


@dataclass(frozen=True)
class Estimator:
    """One kind of problem. It is a constant of the kernels, so it holds no tensors.

    A match is a vector of two halves, such as a point and its pixel. What all matches of a problem
    have in common, such as the camera and the threshold, is one more vector, ``shared``. The
    methods are written for one match, as the body of a fused function is, but for ``hypotheses``.

    Attributes:
        shared_size: The length of ``shared``.
        group: The group of the pose.
    """

    shared_size: int
    group: Any = SE3

    sample_size: ClassVar[int]
    match_size: ClassVar[int]
    first_half: ClassVar[int]  # So many entries of a match belong to its first half.
    # The chance that unrelated halves agree to within r thresholds grows as this power of r.
    error_dimension: ClassVar[int]
    refined_per_round: ClassVar[int] = 3
    # The pose is left free if these entries of its tangent, which have no unit, are uncertain.
    angular_entries: ClassVar[slice] = slice(3, None)
    # Most pixels are much better than the threshold, so the final fit has a Cauchy loss of this
    # scale, in thresholds. None makes it plain least squares.
    cauchy_scale: ClassVar[float | None] = 0.5
    # This is the residual, if any, that fixes what the matches cannot.
    gauge: ClassVar[FusedFunction | None] = None

    def residual(self, pose: Tensor, match: Tensor, shared: Tensor) -> Tensor:
        """Return the vector whose square the fit minimises, in units of the threshold."""
        raise NotImplementedError

    def squared_error(self, pose: Tensor, match: Tensor, shared: Tensor) -> Tensor:
        """Return the number that is below 1 for an inlier."""
        return self.residual(pose, match, shared).square().sum()

    def features(self, match: Tensor, shared: Tensor) -> Tensor:
        """Return a match as the two 3-vectors (2, 3) that ``hypotheses`` and ``agrees`` take."""
        raise NotImplementedError

    def agrees(self, pose: Tensor, features: Tensor, shared: Tensor) -> Tensor:
        """Tell cheaply and roughly which of some matches (B, 2, 3) are inliers."""
        raise NotImplementedError

    def hypotheses(self, samples: Tensor, shared: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Solve minimal samples (P, S, sample_size, 2, 3), given ``shared`` (P, 1, ...).

        Returns the poses (P, H, 4, 4), the index (P, H) of each one's sample, and which are valid.
        The others pad H to a ``padded_length``, and must not depend on the rest of the batch.
        """
        raise NotImplementedError

    def default_pose(self, like: Tensor) -> Tensor:
        """Return the pose (4, 4) of a problem that has no hypothesis at all."""
        return torch.eye(4, dtype=like.dtype, device=like.device)

    def is_degenerate(
        self, batch: "Batch", poses: Tensor, inliers: Tensor, chance: Tensor
    ) -> Tensor:
        """Tell which problems (P,) a simpler model explains, in a way that no rank test shows."""
        return torch.zeros_like(chance, dtype=torch.bool)


class Batch(NamedTuple):
    """P problems of N matches, in the widest dtype. A masked match is a copy of a usable one."""

    matches: Tensor  # (P, N, match_size)
    shared: Tensor  # (P, 1, shared_size)
    weights: Tensor  # (P, N), with 0 for a masked match
    # Matches that have a half in common cannot all be right, so they share one vote, (P, N).
    votes: Tensor
    half_ids: Tensor  # (P, 2, N): equal numbers below N for equal halves
    given_size: int  # This is N without its padding, on which no result should depend.

    def select(self, problems: list[int]) -> "Batch":
        """Return the batch of these problems."""
        return Batch._make([*of_problems(problems, *self[:-1]), self.given_size])


POSE_AND_MATCH = ("estimator.group", "estimator.match_size", "estimator.shared_size")


@fuse(*POSE_AND_MATCH)
def residual(pose: Tensor, match: Tensor, shared: Tensor, *, estimator: Estimator) -> Tensor:
    """See ``Estimator``."""
    return estimator.residual(pose, match, shared)


@fuse(*POSE_AND_MATCH)
def squared_error(pose: Tensor, match: Tensor, shared: Tensor, *, estimator: Estimator) -> Tensor:
    """See ``Estimator``. In place of NaN it gives infinity."""
    square = estimator.squared_error(pose, match, shared)
    return square.where(square == square, torch.inf)


@fuse(*POSE_AND_MATCH, ())
def score(pose: Tensor, match: Tensor, shared: Tensor, vote: Tensor, *, estimator: Any) -> Tensor:
    """Return a match's support for a pose, as in MSAC (Torr and Zisserman 2000)."""
    square = estimator.squared_error(pose, match, shared)
    return (vote * (1 - square)).where(square < 1, 0)


@fuse(*POSE_AND_MATCH, (), ())
def score_and_probabilities(
    pose: Tensor, match: Tensor, shared: Tensor, vote: Tensor, drawn: Tensor, *, estimator: Any
) -> Tensor:
    """Return the ``score``, and for an inlier the probability that it is drawn, and its square."""
    support = score(pose, match, shared, vote, estimator=estimator)
    drawn = drawn.where(support > 0, 0)
    return torch.stack([support, drawn, drawn.square()])


@fuse(*POSE_AND_MATCH[1:])
def features_of(match: Tensor, shared: Tensor, *, estimator: Estimator) -> Tensor:
    """See ``Estimator``."""
    return estimator.features(match, shared)


@fuse("estimator.group", (BLOCK, 2, 3), "estimator.shared_size", ())
def add_agreeing(
    pose: Tensor, block: Tensor, shared: Tensor, count: Tensor, *, estimator: Estimator
) -> Tensor:
    """Add to a count the matches of a block that agree with a pose."""
    # Two matches at a time, so that few values are alive at once.
    parts = [estimator.agrees(pose, some, shared) for some in block.split(2)]
    return count + torch.cat(parts).to(pose.dtype).sum()
