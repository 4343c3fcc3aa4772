"""Fitting a pose to many matches: RANSAC's local optimisation, and its final fit."""

import torch
from torch import Tensor

from ..optim.kernels import TermKind, kernels_of
from ..optim.losses import Cauchy, Loss
from ..optim.problem import Problem
from ..optim.solving import solve_problem
from .estimator import Batch, Estimator, residual, score, squared_error
from .indexing import replace_masked, selected_first, take

_LOCAL_SCALE = 2.5  # In thresholds. A minimal sample's pose misses many inliers by more than one.
_LOCAL_ITERATIONS, _LOCAL_TOLERANCE = 6, 1e-3
_MIN_LOCAL_MATCHES, _MATCHES_PER_LOCAL_MATCH = 192, 10
_MAX_RESELECTIONS, _RESELECTION_TOLERANCE = 2, 1e-3
_FINAL_ITERATIONS = 100


class _Tukey(Loss):
    """Tukey's biweight, under which a residual beyond ``scale`` has no influence at all."""

    @staticmethod
    def rho(square: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
        rest = (1 - square / scale.square()).clamp(min=0)
        return scale.square() / 3 * (1 - rest**3), rest.square()


def optimise_locally(
    estimator: Estimator, batch: Batch, starts: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Refine K poses (P, K, 4, 4) of each problem. Return the best, its score and inliers."""
    (count, each), size = starts.shape[:2], batch.votes.shape[1]
    starts = starts.where(starts.isfinite(), estimator.default_pose(starts)).unsqueeze(2)
    data = [x.unsqueeze(1) for x in (batch.matches, batch.shared, batch.votes)]
    # A limited number of the nearest matches is enough (Lebeda, Matas and Chum 2012). Those that
    # are all near enough are taken in a scrambled order, so that the start is not just confirmed.
    squares = squared_error(starts, *data[:2], estimator=estimator).clamp_(min=_LOCAL_SCALE**2)
    scramble = torch.arange(size, dtype=squares.dtype, device=squares.device).mul_(0.618034).frac_()
    keys = squares.add_(scramble).masked_fill_(data[2] == 0, torch.inf)
    limit = min(size, max(_MIN_LOCAL_MATCHES, size // _MATCHES_PER_LOCAL_MATCH))
    nearest = keys.topk(limit, largest=False, sorted=False).indices
    matches, votes = (take(x, nearest).flatten(0, 1) for x in (batch.matches, batch.votes))
    shared = batch.shared.repeat_interleave(each, 0)
    scale = shared.new_full((len(shared), 1), _LOCAL_SCALE)
    problem = _problem(estimator, [matches, shared, votes, scale], _Tukey)
    (refined, _), *_ = solve_problem(
        problem, [starts.flatten(0, 1)], _LOCAL_ITERATIONS, _LOCAL_TOLERANCE, starts.dtype
    )
    candidates = torch.cat([refined.view(starts.shape), starts[:, :1]], 1)
    scores, best = score.summed(candidates, *data, estimator=estimator).max(1, keepdim=True)
    poses = take(candidates, best).view(count, 4, 4)
    return poses, scores[:, 0], inliers_of(estimator, batch, poses)


def inliers_of(estimator: Estimator, batch: Batch, poses: Tensor) -> Tensor:
    """Return the mask (P, N) of the matches that are within the threshold of poses (P, 4, 4)."""
    squares = squared_error(poses.unsqueeze(1), batch.matches, batch.shared, estimator=estimator)
    return (squares < 1) & (batch.weights > 0)


def fit_and_reselect(estimator: Estimator, batch: Batch, poses: Tensor) -> tuple[Tensor, Tensor]:
    """Fit the inliers and select them anew, until they settle. Return the poses and inliers.

    The weights play no part, since very uneven ones would lead away from the consensus.
    """
    batch = batch._replace(weights=(batch.weights > 0).to(poses.dtype))
    poses, inliers = poses.clone(), inliers_of(estimator, batch, poses)
    unsettled = torch.arange(len(poses), device=poses.device)
    for _ in range(_MAX_RESELECTIONS):
        own, before = batch.select(unsettled), inliers[unsettled]
        fitted = fit(estimator, own, poses[unsettled], before, _RESELECTION_TOLERANCE, poses.dtype)[
            0
        ]
        poses[unsettled] = fitted
        inliers[unsettled] = after = inliers_of(estimator, own, fitted)
        if not len(unsettled := unsettled[(after != before).any(1)]):
            break
    return poses, inliers


def fit(
    estimator: Estimator,
    batch: Batch,
    starts: Tensor,
    inliers: Tensor,
    tolerance: float | None,
    precision: torch.dtype,
) -> tuple[Tensor, Tensor]:
    """Return the differentiable weighted fit to the inliers, and whether it converged."""
    order = selected_first(inliers)
    matches, weights, inliers = (take(x, order) for x in (batch.matches, batch.weights, inliers))
    # An outlier's residual may be infinite, which a weight of zero would not cancel.
    data = [replace_masked(matches, inliers), batch.shared, weights.where(inliers, 0)]
    if estimator.cauchy_scale is None:
        problem = _problem(estimator, data, None)
    else:  # A term has its weight inside the loss. This scale takes it outside.
        scale = estimator.cauchy_scale * weights.where(inliers, 1).sqrt()
        problem = _problem(estimator, [*data, scale], Cauchy)
    (poses, _), outcome, _ = solve_problem(
        problem, [starts.unsqueeze(1)], _FINAL_ITERATIONS, tolerance, precision
    )
    return poses[:, 0], outcome.converged


def _problem(estimator: Estimator, data: list[Tensor], loss: type[Loss] | None) -> Problem:
    kind = TermKind((0,), loss, is_weighted=True)
    terms = [(kernels_of(residual, {"estimator": estimator}, kind), data)]
    if estimator.gauge is not None:
        # With the total weight, the gauge is held equally firmly in any unit of the weights.
        weight = data[2].detach().sum(1, keepdim=True)
        terms.append((kernels_of(estimator.gauge, {}, kind._replace(loss=None)), [weight]))
    return Problem.of_one_element(estimator.group, *terms)
