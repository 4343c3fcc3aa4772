"""Graduated non-convexity (GNC), which finds the outliers of a least-squares problem.

It minimises the truncated quadratic ``Σ min(s, bound)`` of squared residuals s, through surrogates
that are nearly convex for a small parameter μ and tend to it as μ grows. See Yang, Antonante,
Tzoumas and Carlone, "Graduated non-convexity for robust spatial perception" (RA-L 2020).
"""

from collections.abc import Callable

import torch
from torch import Tensor

_GROWTH = 1.4  # This is the paper's factor on μ.
# Below this μ, only residuals of over three times an inlier's are cut off, so it may grow faster.
_MAX_MU_FOR_DOUBLING = 0.1
_MIN_MU = 1e-12
_MAX_MU = 100.0  # Only residuals within 1% of the bound are undecided by then.


def truncated_cost(squares: Tensor, trusted: Tensor, bound: Tensor) -> Tensor:
    """Sum squared residuals (..., M), each cut off at the bound (..., 1) unless it is trusted."""
    return squares.where(trusted, squares.minimum(bound)).sum(-1)


def graduate(
    starts: list[Tensor],
    trusted: Tensor,
    bound: Tensor,
    squares_at: Callable[[Tensor], Tensor],
    refit: Callable[[Tensor, Tensor], Tensor],
) -> Tensor:
    """Alternate weighing and fitting, until every weight is 0 or 1. Return the last values.

    Each problem of a batch has its own start, its own μ and its own end.

    Args:
        starts: Guesses ``(..., N, n, n)``, of which that of least truncated cost is taken.
        trusted: The mask ``(..., M)`` of the residuals whose weight stays 1.
        bound: The largest squared residual of an inlier, ``(..., 1)``.
        squares_at: Gives the squared residuals ``(..., M)`` at some values.
        refit: Takes values and weights ``(..., M)``, and gives values of lower weighted cost.
    """
    values = starts[0]
    for start in starts[1:]:
        old, new = (truncated_cost(squares_at(x), trusted, bound) for x in (values, start))
        values = start.where((new < old)[..., None, None, None], values)

    ratios = squares_at(values).masked_fill(trusted, 0) / bound
    mu = 1 / (2 * ratios.amax(-1, keepdim=True) - 1).clamp(1, 1 / _MIN_MU)
    weights, is_running = _weights(ratios, mu), ratios.isfinite().all(-1, keepdim=True)
    while is_running.any():
        # A finished problem gets no weight, which leaves the solver nothing to do for it.
        fitted = refit(values, weights.where(is_running, 0))
        values = fitted.where(is_running[..., None, None], values)
        mu = torch.where(mu < _MAX_MU_FOR_DOUBLING, 2 * mu, _GROWTH * mu)
        weights = _weights(squares_at(values).masked_fill(trusted, 0) / bound, mu)
        is_undecided = ((weights > 0) & (weights < 1)).any(-1, keepdim=True)
        is_running = is_running & is_undecided & (mu < _MAX_MU)
    return values


def _weights(ratios: Tensor, mu: Tensor) -> Tensor:
    """Weigh squared residuals, given as multiples of the bound, by the paper's equation 14."""
    return (torch.sqrt(mu * (mu + 1) / ratios) - mu).clamp(0, 1)
