"""Whether a pose can be believed: its support must beat chance, and must determine it."""

import math
from functools import cache

import torch
from torch import Tensor

from .estimator import Batch, Estimator, residual, squared_error
from .indexing import selected, take, take_columns

_MAX_FALSE_ALARMS = 0.01
_SHUFFLED_PAIRS = 1536
_NEAREST, _LIST_NEIGHBOURS = 8, 16
_LINE_ITERATIONS = 5
_CHANCE_INLIERS = 3  # A direction that so few inliers fix may have been fixed by chance.
_MAX_DEVIATION = 0.5  # In radians, if every inlier were off by one threshold.


def is_believable(estimator: Estimator, batch: Batch, poses: Tensor, inliers: Tensor) -> Tensor:
    """Tell which poses (P, 4, 4) are neither an accident nor left free by their inliers (P, N)."""
    chance = _chance_of_agreement(estimator, batch, poses, inliers)
    candidates = count_distinct(batch, batch.weights > 0)
    return (
        beats_chance(count_distinct(batch, inliers), candidates, estimator.sample_size, chance)
        & _is_determined(estimator, batch, poses, inliers)
        & ~estimator.is_degenerate(batch, poses, inliers, chance)
    )


def beats_chance(support: Tensor, candidates: Tensor, sample_size: int, chance: Tensor) -> Tensor:
    """Tell whether unrelated matches would hardly ever give any sample so much ``support``.

    This is the a contrario test of Moisan and Stival, "A probabilistic criterion to detect rigid
    point matches between two images and estimate the fundamental matrix" (IJCV 2004). Each of the
    ``candidates`` agrees by accident with the probability ``chance``. All are (P,).
    """
    others, extra = ((x.to(chance.dtype) - sample_size).clamp(min=0) for x in (candidates, support))
    log_samples = (others + sample_size + 1).lgamma() - (others + 1).lgamma()
    log_samples -= math.lgamma(sample_size + 1)
    poisson_tail = torch.special.gammainc(extra.clamp(min=1), others * chance)
    return (extra > 0) & (log_samples + poisson_tail.log() < math.log(_MAX_FALSE_ALARMS))


def lies_on_a_line(
    batch: Batch, vectors: Tensor, inliers: Tensor, chance: Tensor, *, are_rays: bool
) -> Tensor:
    """Tell where the inliers are collinear but for noise, and for a few that chance explains.

    Noise gives such matches Jacobians of full rank. ``vectors`` (P, N, 3) are points, or rays whose
    pixels are tested, and are scaled so that a distance of 1 from the line counts as noise.
    """
    weights = inliers.to(vectors.dtype).unsqueeze(2)
    for _ in range(_LINE_ITERATIONS):  # These are reweighted fits under a Cauchy loss.
        if not are_rays:
            vectors = vectors - (weights * vectors).sum(1, keepdim=True) / weights.sum(
                1, keepdim=True
            )
        scatter = ((weights * vectors).mT @ vectors).nan_to_num(0, 0, 0)
        # Not every device has eigh. The rays of a line of pixels span a plane.
        normals = (
            torch.linalg.eigh(scatter.cpu()).eigenvectors[..., : 2 - are_rays].to(vectors.device)
        )
        squares = (vectors @ normals).square().sum(2)
        weights = (inliers / (1 + squares)).unsqueeze(2)
    is_off_line = (squares > 1) & (batch.weights > 0)
    support, candidates = (count_distinct(batch, is_off_line & x) for x in (inliers, True))
    return ~beats_chance(support, candidates, 1 + are_rays, chance)


def count_distinct(batch: Batch, mask: Tensor) -> Tensor:
    """Count the matches (P,) of a mask (P, N), those with a half in common as one."""
    marks = mask.unsqueeze(1).expand_as(batch.half_ids).long()
    return torch.zeros_like(marks).scatter_add_(2, batch.half_ids, marks).count_nonzero(2).amin(1)


def _chance_of_agreement(
    estimator: Estimator, batch: Batch, poses: Tensor, inliers: Tensor
) -> Tensor:
    """Estimate how often (P,) the halves of two different matches would pass for an inlier.

    Real matches cluster, so this is measured on shuffled pairs and not derived from an area. Few
    of those are inliers, so the rate is scaled down from the error of the nearest several.
    """
    is_usable, split = batch.weights > 0, estimator.first_half
    counts = is_usable.sum(1).clamp(min=1).view(-1, 1, 1)
    indices = take(selected(is_usable)[0], _shuffled_pairs().to(counts.device) % counts)
    first, second = indices.unbind(1)
    halves = batch.matches[..., :split], batch.matches[..., split:]
    pairs = torch.cat([take(halves[0], first), take(halves[1], second)], 2)
    ids = (take_columns(batch.half_ids, x) for x in (first, second))
    is_shuffled = torch.logical_and(*torch.ne(*ids).unbind(1)).unflatten(1, (2, _SHUFFLED_PAIRS))
    # An inlier's neighbours agree with it because the pose is right, and not by chance.
    is_shuffled[:, 1] &= ~torch.logical_or(*take(inliers, indices[..., _SHUFFLED_PAIRS:]).unbind(1))
    squares = squared_error(poses.unsqueeze(1), pairs, batch.shared, estimator=estimator)
    squares = squares.view(is_shuffled.shape).where(is_shuffled, math.inf)
    reach = squares.topk(_NEAREST, largest=False).values[..., -1:].clamp(min=1)
    rates = (squares <= reach).sum(2).to(reach.dtype) / is_shuffled.sum(2)
    return (rates / reach[..., 0] ** (estimator.error_dimension / 2)).nan_to_num(0).amax(1)


@cache
def _shuffled_pairs() -> Tensor:
    """Draw pairs (2, 2 × pairs) of ranks, to be taken modulo a count: any two, and then close ones.

    Detectors sort their keypoints by position. So even wrong matches may agree in one coordinate,
    which only a shuffle among neighbours in the list preserves.
    """
    generator, size = torch.Generator().manual_seed(0), (2, _SHUFFLED_PAIRS)
    first, anywhere = torch.randint(2**40, size, generator=generator, device="cpu")
    steps = torch.randint(
        -_LIST_NEIGHBOURS, _LIST_NEIGHBOURS + 1, size[1:], generator=generator, device="cpu"
    )
    return torch.stack([first.repeat(2), torch.cat([anywhere, first + steps])])


def _is_determined(estimator: Estimator, batch: Batch, poses: Tensor, inliers: Tensor) -> Tensor:
    """Tell whether the inliers fix the pose, even without the few of highest leverage.

    Points on a line leave a turn free, and RANSAC then uses that turn to fit an outlier or two.
    """
    support, outliers = inliers.sum(1), ((batch.weights > 0) & ~inliers).sum(1)
    indices, inliers = selected(inliers)
    matches = take(batch.matches, indices)
    J = residual.jacobians(poses.unsqueeze(1), matches, batch.shared, estimator=estimator)[1]
    J = J.where(inliers[..., None, None], 0)
    leverages = (J.flatten(1, 2) @ _covariance(estimator, poses, J) * J.flatten(1, 2)).sum(2)
    leverages = leverages.view(J.shape[:3]).sum(2).nan_to_num(0)
    highest = leverages.topk(_CHANCE_INLIERS).indices
    spare = outliers.minimum(support - estimator.sample_size).unsqueeze(1)
    is_dropped = torch.arange(_CHANCE_INLIERS, device=J.device) < spare
    J = J.masked_fill(
        torch.zeros_like(inliers).scatter_(1, highest, is_dropped)[..., None, None], 0
    )
    variances = _covariance(estimator, poses, J).diagonal(0, 1, 2)
    return (variances[:, estimator.angular_entries] < _MAX_DEVIATION**2).all(1)


def _covariance(estimator: Estimator, poses: Tensor, J: Tensor) -> Tensor:
    """Return ``(JᵀJ)⁻¹`` (P, dof, dof) of Jacobians (P, N, entries, dof), or NaN if singular."""
    rows = J.flatten(1, 2)
    if estimator.gauge is not None:  # It counts as a precise measurement.
        rows = torch.cat([rows, 1e3 * estimator.gauge.jacobians(poses)[1].unsqueeze(1)], 1)
    factor, failure = torch.linalg.cholesky_ex(rows.mT @ rows)
    eye = torch.eye(J.shape[-1], dtype=J.dtype, device=J.device)
    return torch.cholesky_solve(eye, factor).masked_fill((failure != 0)[:, None, None], math.nan)
