"""The RANSAC loop (Fischler and Bolles 1981), in rounds over the problems that are still unsure.

A round draws many minimal samples at once. Its hypotheses are thinned out on a few matches
(Nistér, "Preemptive RANSAC for live structure and motion estimation", 2003), the survivors are
scored on all, and the best are refined (Chum, Matas and Kittler, "Locally optimized RANSAC", 2003).

All problems use the same random numbers, so a result does not depend on the rest of its batch.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .estimator import BLOCK, Batch, Estimator, count_agreeing, features_of, score
from .fitting import optimise_locally
from .indexing import take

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
    blocks: Tensor  # (blocks, BLOCK)


class _Hypotheses(NamedTuple):
    """Up to H hypotheses for each of P problems."""

    poses: Tensor  # (P, H, 4, 4)
    samples: Tensor  # (P, H, sample_size): the matches that each was made from
    scores: Tensor  # (P, H), with minus infinity for padding

    def best(self, count: int) -> "_Hypotheses":
        """Keep the hypotheses of highest score, in descending order."""
        size = self.scores.shape[1]
        # Ties go to the earlier, however long the padding is.
        order = torch.arange(size, dtype=self.scores.dtype, device=self.scores.device)
        kept = (self.scores - order * 1e-9).topk(min(count, size)).indices
        return _Hypotheses(*(take(x, kept) for x in self))


def search(
    estimator: Estimator, batch: Batch, confidence: float, max_samples: int, seed: int
) -> Tensor:
    """Return the pose (P, 4, 4) of highest score that is found for each problem."""
    (count, size), generator = batch.weights.shape, torch.Generator().manual_seed(seed)
    features = features_of(batch.matches, batch.shared, estimator=estimator)
    probabilities = _sampling_probabilities(batch, features)
    table = _sampling_table(probabilities)
    poses = estimator.default_pose(batch.matches).repeat(count, 1, 1)
    scores, unrefined_scores = batch.matches.new_zeros(2, count)
    needed = torch.where((probabilities > 0).sum(1) < estimator.sample_size, 0, math.inf).to(scores)

    for drawn, samples in _rounds(max_samples):
        if not len(unsure := (needed > drawn).nonzero()[:, 0]):
            break
        shapes = ((samples, estimator.sample_size), (sum(_BLOCKS_PER_STAGE), BLOCK))
        places = (
            torch.randint(table.shape[1], x, generator=generator, device="cpu") for x in shapes
        )
        draws = _Draws(*(x.to(table.device) for x in places))
        at_once = max(1, min(_MAX_SAMPLES_AT_ONCE // samples, _MAX_MATCHES_AT_ONCE // size))
        finalists = [
            _best_of_round(estimator, batch.select(some), features[some], table[some], draws)
            for some in unsure.split(at_once)
        ]
        starts, start_scores = map(torch.cat, zip(*finalists, strict=True))
        is_promising = start_scores[:, 0] > _PROMISING * unrefined_scores[unsure]
        unrefined_scores[unsure] = unrefined_scores[unsure].maximum(start_scores[:, 0])
        if len(promising := unsure[is_promising]):
            own = batch.select(promising)
            refined, new_scores, inliers = optimise_locally(estimator, own, starts[is_promising])
            is_better = new_scores > scores[promising]
            improved = promising[is_better]
            poses[improved], scores[improved] = refined[is_better], new_scores[is_better]
            needed[improved] = _samples_needed(
                probabilities[improved] * inliers[is_better], estimator.sample_size, confidence
            )
    return poses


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


def _sampling_table(probabilities: Tensor) -> Tensor:
    """List the matches' indices (P, T), each about as often as its probability says."""
    count, size = probabilities.shape
    entries = max(_TABLE_ENTRIES_PER_MATCH * size, 1024)
    ends = (probabilities.cumsum(1) * entries).round().long()
    ends[:, -1] = entries
    repeats = ends.diff(prepend=ends.new_zeros(count, 1)).flatten()
    indices = torch.arange(size, device=ends.device).repeat(count)
    return indices.repeat_interleave(repeats, output_size=count * entries).view(count, entries)


def _samples_needed(inlier_probabilities: Tensor, sample_size: int, confidence: float) -> Tensor:
    """Count the samples (P,) after which one of inliers alone has come up with this confidence."""
    share = inlier_probabilities.sum(1, keepdim=True)
    # An inlier that is in the sample already cannot serve again.
    typical = inlier_probabilities.square().sum(1, keepdim=True) / share
    taken = torch.arange(sample_size, dtype=share.dtype, device=share.device)
    success = _SAMPLE_YIELD * (share - taken * typical).clamp(min=0).prod(1).nan_to_num(0)
    log_risk = math.log1p(-confidence) if confidence < 1 else -math.inf
    return (log_risk / (-success).log1p()).where(success > 0, math.inf)


def _best_of_round(
    estimator: Estimator, batch: Batch, features: Tensor, table: Tensor, draws: _Draws
) -> tuple[Tensor, Tensor]:
    """Return the best few poses (P, K, 4, 4) of a round's samples, and their scores (P, K)."""
    samples, blocks = (table.index_select(1, x.view(-1)).unflatten(1, x.shape) for x in draws)
    found = _by_problem(*estimator.hypotheses(take(features, samples), batch.shared), samples)
    survivors = max(len(draws.samples) // _SAMPLES_PER_SURVIVOR, _MIN_SURVIVORS)
    for stage, kept in zip(
        blocks.split(_BLOCKS_PER_STAGE, 1), (survivors, _FINALISTS), strict=True
    ):
        # A hypothesis fits its own sample, which says nothing in its favour.
        tested, ones = stage.flatten(1), batch.votes.new_ones(()).expand(stage.flatten(1).shape)
        times_tested = torch.zeros_like(batch.votes).scatter_add_(1, tested, ones)
        scores = found.scores - take(times_tested, found.samples).sum(2)
        for block in stage.split(1, 1):
            scores += count_agreeing(
                found.poses, take(features, block), batch.shared, estimator=estimator
            )
        found = found._replace(scores=scores).best(kept)
    data = (x.unsqueeze(1) for x in (batch.matches, batch.shared, batch.votes))
    scores = score.summed(found.poses.unsqueeze(2), *data, estimator=estimator)
    poses, _, scores = found._replace(
        scores=scores.where(found.scores > -math.inf, -math.inf)
    ).best(estimator.refined_per_round)
    return poses, scores


def _by_problem(poses: Tensor, sample_of_pose: Tensor, samples: Tensor) -> _Hypotheses:
    """Deal a flat list of poses out to the problems whose ``samples`` (P, S, ...) they are from."""
    (count, size), device = samples.shape[:2], poses.device
    bounds = torch.searchsorted(sample_of_pose, size * torch.arange(count + 1, device=device))
    longest = max(int(bounds.diff().max()), _FINALISTS)
    rows = bounds[:-1, None] + torch.arange(longest, device=device)
    is_padding = rows >= bounds[1:, None]
    # Padding is a pose of NaN, which has no inliers.
    rows = rows.masked_fill_(is_padding, len(poses)).view(-1)
    poses = torch.cat([poses, poses.new_full((1, 4, 4), math.nan)]).index_select(0, rows)
    sample_of_pose = torch.nn.functional.pad(sample_of_pose, (0, 1)).index_select(0, rows)
    return _Hypotheses(
        poses.view(count, longest, 4, 4),
        samples.flatten(0, 1).index_select(0, sample_of_pose).view(count, longest, -1),
        poses.new_zeros(count, longest).masked_fill_(is_padding, -math.inf),
    )
