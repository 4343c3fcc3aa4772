"""Fitting a pose to many matches: RANSAC's local optimisation, and its final fit."""

import torch
from torch import Tensor

from ..fusion import fuse
from ..optim.kernels import TermKind, kernels_of
from ..optim.losses import Cauchy, Loss
from ..optim.problem import Problem
from ..optim.solving import solve_problem
from .estimator import POSE_AND_MATCH, Batch, Estimator, residual, squared_error
from .indexing import selected, take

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


def optimise_locally(estimator: Estimator, batch: Batch, starts: Tensor) -> Tensor:
    """Refine K poses (P, K, 4, 4) of each problem."""
    (count, each), size = starts.shape[:2], batch.votes.shape[1]
    shared = batch.shared.unsqueeze(1).expand(-1, each, -1, -1).contiguous()
    places = torch.arange(size, dtype=starts.dtype, device=starts.device)
    keys = _sort_key(
        starts.unsqueeze(2),
        *(batch.matches.unsqueeze(1), shared, batch.votes.unsqueeze(1), places),
        estimator=estimator,
    )
    # A limited number of the nearest matches is enough (Lebeda, Matas and Chum 2012).
    limit = min(size, max(_MIN_LOCAL_MATCHES, batch.given_size // _MATCHES_PER_LOCAL_MATCH))
    nearest = keys.topk(limit, largest=False, sorted=False).indices
    matches, votes = (take(x, nearest).flatten(0, 1) for x in (batch.matches, batch.votes))
    scale = shared.new_full((count * each, 1), _LOCAL_SCALE)
    problem = _problem(estimator, [matches, shared.flatten(0, 1), votes, scale], _Tukey)
    (refined, _), *_ = solve_problem(
        problem, [starts.view(-1, 1, 4, 4)], _LOCAL_ITERATIONS, _LOCAL_TOLERANCE, starts.dtype
    )
    return refined.view_as(starts)


@fuse(*POSE_AND_MATCH, (), ())
def _sort_key(
    pose: Tensor,
    match: Tensor,
    shared: Tensor,
    vote: Tensor,
    place: Tensor,
    *,
    estimator: Estimator,
) -> Tensor:
    """Rank a match by its error. Near ones are scrambled, so that a pose is not just confirmed."""
    square = squared_error(pose, match, shared, estimator=estimator).clamp(min=_LOCAL_SCALE**2)
    # Multiples of the golden ratio spread evenly over [0, 1), which breaks ties without bias.
    return (square + (0.618034 * place).frac()).masked_fill(vote == 0, torch.inf)


def inliers_of(estimator: Estimator, batch: Batch, poses: Tensor) -> Tensor:
    """Return the mask (P, N) of the matches that are within the threshold of poses (P, 4, 4)."""
    squares = squared_error(poses.unsqueeze(1), batch.matches, batch.shared, estimator=estimator)
    return (squares < 1) & (batch.weights > 0)


def fit_and_reselect(estimator: Estimator, batch: Batch, poses: Tensor) -> tuple[Tensor, Tensor]:
    """Fit the inliers and select them anew, until they settle. Return the poses and inliers.

    The weights play no part, since very uneven ones would lead away from the consensus.
    """
    batch = batch._replace(weights=(batch.weights > 0).to(poses.dtype))
    inliers = inliers_of(estimator, batch, poses)
    is_unsettled = inliers.new_ones(poses.shape[0], 1, 1)
    for _ in range(_MAX_RESELECTIONS):
        fitted, _ = fit(estimator, batch, poses, inliers, _RESELECTION_TOLERANCE, poses.dtype)
        poses, before = fitted.where(is_unsettled, poses), inliers
        inliers = inliers_of(estimator, batch, poses)
        if torch.equal(inliers, before):
            break
        is_unsettled = (inliers != before).any(1).view(-1, 1, 1)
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
    # An outlier cannot serve as padding: a weight of zero would not cancel an infinite residual.
    indices, inliers = selected(inliers)
    matches, weights = take(batch.matches, indices), take(batch.weights, indices)
    data = [matches, batch.shared, weights.where(inliers, 0)]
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
