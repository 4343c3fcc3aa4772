"""The RANSAC loop (Fischler and Bolles 1981), in rounds over the problems that are still unsure.

A round draws many minimal samples at once. Its hypotheses are thinned out on a few matches
(Nistér, "Preemptive RANSAC for live structure and motion estimation", 2003), the survivors are
scored on all, and the best are refined (Chum, Matas and Kittler, "Locally optimized RANSAC", 2003).

All problems use the same random numbers, so a result does not depend on the rest of its batch.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from operator import itemgetter
from typing import NamedTuple

import torch
from torch import Tensor

from ..backends.pages import reuse_freed_memory
from .estimator import (
    BLOCK,
    Batch,
    Estimator,
    add_agreeing,
    features_of,
    score,
    score_and_probabilities,
)
from .fitting import optimise_locally
from .indexing import of_problems, take, take_columns

_FIRST_ROUND, _ROUND_GROWTH, _LARGEST_ROUND = 256, 4, 2**14
_MAX_SAMPLES_AT_ONCE = 2**15  # This and the next bound the memory.
_MAX_MATCHES_AT_ONCE = 2**15
# The preemption has two stages. Each tests some blocks of matches, and keeps the best hypotheses.
_BLOCKS_PER_STAGE = (1, 4)
_SAMPLES_PER_SURVIVOR, _MIN_SURVIVORS, _FINALISTS = 6, 64, 12
# A round is worth refining if it scores this fraction of the best unrefined score so far.
_PROMISING = 0.8
# This share of the draws ignores the weights, so that a few large ones cannot starve the rest.
_UNIFORM_SHARE = 0.125
_TABLE_ENTRIES_PER_MATCH = 8
# A sample of inliers is taken to lead to the pose this often. Noise and preemption lose the others.
_SAMPLE_YIELD = 0.5


class _Draws(NamedTuple):
    """A round's random places in the sampling table."""

    samples: Tensor  # (S, sample_size)
    blocks: Tensor  # (blocks × BLOCK,)


@dataclass
class _Progress:
    """How far one problem has come. Python keeps these few numbers faster than torch would."""

    pose: Tensor
    samples_needed: float
    score: float = 0
    unrefined_score: float = 0


def search(
    estimator: Estimator, batch: Batch, confidence: float, max_samples: int, seed: int
) -> Tensor:
    """Return the pose (P, 4, 4) of highest score that is found for each problem."""
    reuse_freed_memory()
    size, generator = batch.weights.shape[1], torch.Generator().manual_seed(seed)
    features = features_of(batch.matches, batch.shared, estimator=estimator)
    probabilities = _sampling_probabilities(batch, features)
    table = _sampling_table(probabilities, batch.given_size)
    default = estimator.default_pose(batch.matches)
    progress = [
        _Progress(default, math.inf if usable >= estimator.sample_size else 0)
        for usable in probabilities.count_nonzero(1).tolist()
    ]
    for drawn, samples in _rounds(max_samples):
        if not (unsure := [i for i, own in enumerate(progress) if own.samples_needed > drawn]):
            break
        shapes = ((samples, estimator.sample_size), (sum(_BLOCKS_PER_STAGE) * BLOCK,))
        places = (
            torch.randint(table.shape[1], x, generator=generator, device="cpu") for x in shapes
        )
        draws = _Draws(*(x.to(table.device) for x in places))
        at_once = max(1, min(_MAX_SAMPLES_AT_ONCE // samples, _MAX_MATCHES_AT_ONCE // size))
        starts = {}
        for some in (unsure[k : k + at_once] for k in range(0, len(unsure), at_once)):
            own_features, own_table = of_problems(some, features, table)
            poses, scores = _best_of_round(
                estimator, batch.select(some), own_features, own_table, draws
            )
            for i, finalists, (best, *_) in zip(some, poses.unbind(), scores.tolist(), strict=True):
                if best > _PROMISING * progress[i].unrefined_score:
                    starts[i] = finalists
                progress[i].unrefined_score = max(progress[i].unrefined_score, best)
        if starts:
            _refine(estimator, batch, probabilities, starts, progress, confidence)
    return torch.stack([default, *(own.pose for own in progress)])[1:]  # There may be no problem.


def _refine(
    estimator: Estimator,
    batch: Batch,
    probabilities: Tensor,
    starts: dict[int, Tensor],
    progress: list[_Progress],
    confidence: float,
) -> None:
    """Optimise some problems' ``starts`` (K, 4, 4), and note in ``progress`` what is better."""
    batch, [probabilities] = batch.select([*starts]), of_problems([*starts], probabilities)
    poses = torch.stack([*starts.values()])
    poses = torch.cat([optimise_locally(estimator, batch, poses), poses[:, :1]], 1)
    data = (x.unsqueeze(1) for x in (batch.matches, batch.shared, batch.votes, probabilities))
    sums = score_and_probabilities.summed(poses.unsqueeze(2), *data, estimator=estimator)
    for row, (i, candidates) in enumerate(zip(starts, sums.tolist(), strict=True)):
        best_score, share, squares = best = max(candidates, key=itemgetter(0))
        if best_score > progress[i].score:
            progress[i].pose, progress[i].score = poses[row, candidates.index(best)], best_score
            progress[i].samples_needed = _samples_needed(
                share, squares, estimator.sample_size, confidence
            )


def _rounds(max_samples: int) -> Iterator[tuple[int, int]]:
    """Yield how many samples have been drawn before each round, and how many it draws."""
    drawn, size = 0, _FIRST_ROUND
    while drawn < max_samples:
        yield drawn, min(size, max_samples - drawn)
        drawn, size = drawn + size, min(_ROUND_GROWTH * size, _LARGEST_ROUND)


def _sampling_probabilities(batch: Batch, features: Tensor) -> Tensor:
    """Return the probability (P, N) with which a match is drawn."""
    votes = batch.votes.where(features.sum((2, 3)).isfinite(), 0)
    guided = votes * (batch.weights / batch.weights.amax(1, keepdim=True))
    guided, uniform = (x / x.sum(1, keepdim=True) for x in (guided, votes))
    return guided.lerp(uniform, _UNIFORM_SHARE).nan_to_num(0)


def _sampling_table(probabilities: Tensor, given_size: int) -> Tensor:
    """List the matches' indices (P, T), each about as often as its probability says."""
    count, size = probabilities.shape
    entries = max(_TABLE_ENTRIES_PER_MATCH * given_size, 1024)
    ends = (probabilities.cumsum(1) * entries).round().long()
    ends[:, -1] = entries
    repeats = ends.diff(prepend=ends.new_zeros(count, 1)).flatten()
    indices = torch.arange(size, device=ends.device).repeat(count)
    return indices.repeat_interleave(repeats, output_size=count * entries).view(count, entries)


def _samples_needed(share: float, squares: float, sample_size: int, confidence: float) -> float:
    """Count the samples after which one of inliers alone has come up with this confidence.

    ``share`` is the sum of the inliers' probabilities, and ``squares`` that of their squares.
    """
    if share == 0 or confidence == 1:
        return math.inf
    # An inlier that is in the sample already cannot serve again.
    left = (max(0, share - taken * squares / share) for taken in range(sample_size))
    success = _SAMPLE_YIELD * math.prod(left)
    return math.log1p(-confidence) / math.log1p(-success) if success > 0 else math.inf


def _best_of_round(
    estimator: Estimator, batch: Batch, features: Tensor, table: Tensor, draws: _Draws
) -> tuple[Tensor, Tensor]:
    """Return the best few poses (P, K, 4, 4) of a round's samples, and their scores (P, K)."""
    samples, tested = (take(table, x.expand(table.shape[0], *x.shape)) for x in draws)
    poses, sample_of_pose, is_valid = estimator.hypotheses(take(features, samples), batch.shared)
    members = take_columns(samples.mT, sample_of_pose)  # torch sums slowly over a short last axis.
    # Ties go to the earlier, however long the padding is.
    order = torch.arange(is_valid.shape[1], dtype=poses.dtype, device=poses.device)
    counts = order.mul_(-1e-9).where(is_valid, -math.inf)
    survivors = max(draws.samples.shape[0] // _SAMPLES_PER_SURVIVOR, _MIN_SURVIVORS)
    stages = tested.split_with_sizes([BLOCK * blocks for blocks in _BLOCKS_PER_STAGE], 1)
    for stage, kept in zip(stages, (survivors, _FINALISTS), strict=True):
        # A hypothesis fits its own sample, which says nothing in its favour.
        ones = torch.ones_like(stage, dtype=counts.dtype)
        counts -= take(torch.zeros_like(batch.votes).scatter_add_(1, stage, ones), members).sum(1)
        for block in take(features, stage.view(table.shape[0], -1, 1, BLOCK)).unbind(1):
            counts = add_agreeing(poses, block, batch.shared, counts, estimator=estimator)
        if kept < counts.shape[1]:
            counts, best = counts.topk(kept, sorted=kept == _FINALISTS)
            poses, members = take(poses, best), take_columns(members, best)
    data = (x.unsqueeze(1) for x in (batch.matches, batch.shared, batch.votes))
    scores = score.summed(poses.unsqueeze(2), *data, estimator=estimator)
    scores, best = scores.masked_fill_(counts.isneginf(), -math.inf).topk(
        estimator.refined_per_round
    )
    return take(poses, best), scores
