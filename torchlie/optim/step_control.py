"""The arithmetic of a Levenberg-Marquardt iteration: accepting a step, damping and stopping."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..fusion import fuse

# Most problems want plain Gauss-Newton steps, so the damping starts at the least that keeps a free
# gauge from breaking the factorisation.
MIN_DAMPING = {torch.float64: 1e-12, torch.float32: 1e-5}
_MIN_DAMPING_AFTER_REJECTION = 1e-4
_MAX_DAMPING = 1e20
# A long chain of poses bends more easily than even the least damping allows. So the damping falls
# below its minimum where it accounts for more than this fraction of the predicted decrease.
_MAX_DAMPING_SHARE = 1e-3
# The BFGS update waits until a step promises less than this fraction of the cost.
MAX_DECREASE_FOR_BFGS = 1e-3
_MIN_CURVATURE_RATIO = 0.2  # This is Powell's choice.
_ROUNDING_EPSILONS = 16  # Values that differ by fewer machine epsilons count as equal.
_MAX_MEAN_TO_POWER_MEAN = 1e3


class Tolerances(NamedTuple):
    """Bounds on the decrease that a step predicts, as fractions of the cost."""

    converged: float
    stop: float  # It may be smaller, since gradcheck needs more digits than any other use.


class Damping(NamedTuple):
    """Each problem's λ, and the factor by which a rejected step would raise it. Both are (P,)."""

    value: Tensor
    growth: Tensor

    @classmethod
    def initial(cls, cost: Tensor) -> "Damping":
        """Return the damping of the first step, for problems with this ``cost``."""
        return cls(torch.full_like(cost, MIN_DAMPING[cost.dtype]), torch.full_like(cost, 2))

    def where(self, condition: Tensor, other: "Damping") -> "Damping":
        """Return this damping where the condition holds, and else the other."""
        return Damping(*(a.where(condition, b) for a, b in zip(self, other, strict=True)))


class Verdict(NamedTuple):
    """What follows from a step: three masks, and the next damping."""

    accepted: Tensor
    finished: Tensor
    converged: Tensor
    damping: Tensor
    growth: Tensor


@fuse(*[()] * 9)
def judge_step(
    cost: Tensor,
    new_cost: Tensor,
    gradient_decrease: Tensor,
    damping_decrease: Tensor,
    rounding_cost: Tensor,
    damping: Tensor,
    growth: Tensor,
    converged_tolerance: Tensor,
    stop_tolerance: Tensor,
) -> Verdict:
    """Decide whether to accept a step and whether to stop, and adapt the damping.

    The quadratic model predicts a decrease in cost of ``gradient_decrease + damping_decrease``,
    which are ``-g·step / 2`` and ``λ step·diag(H)·step / 2``. ``rounding_cost`` is the cost that
    rounding the unknowns would cause by itself.
    """
    predicted = gradient_decrease + damping_decrease
    cost_error = rounding_cost + 2 * (rounding_cost * cost).sqrt()
    accepted = new_cost <= cost + cost_error
    undamped = predicted.abs() * (1 + damping)
    converged = undamped <= converged_tolerance * cost + rounding_cost
    finished = undamped <= stop_tolerance * cost + rounding_cost
    failed = ~cost.isfinite() | (damping > _MAX_DAMPING)

    gain_ratio = torch.where(predicted > cost_error, (cost - new_cost) / predicted, 1)
    floor = damping.clamp(max=MIN_DAMPING[cost.dtype])
    if_accepted = (damping * (1 - (2 * gain_ratio - 1) ** 3).clamp(0.1, 2)).maximum(floor)
    is_overdamped = (damping_decrease > _MAX_DAMPING_SHARE * predicted) & (damping == floor)
    is_overdamped = is_overdamped & ~converged & (gain_ratio > 0.5)
    if_accepted = torch.where(is_overdamped, damping / 100, if_accepted)
    if_rejected = (damping * growth).clamp(min=_MIN_DAMPING_AFTER_REJECTION)
    return Verdict(
        accepted=accepted & ~failed,
        finished=finished | failed,
        converged=converged & ~failed,
        damping=torch.where(accepted, if_accepted, if_rejected),
        growth=torch.where(accepted, 2, 2 * growth),
    )


def squared_resolution(group: Any, values: Tensor, size_of_zeros: Tensor | float) -> Tensor:
    """Return the square of how far rounding moves each unknown of N elements, (..., N, dof)."""
    if group is None:
        magnitudes = values.abs()
        typical = magnitudes.mean(-2, keepdim=True)
        if values.shape[-2] > 1:
            # A point that runs off to infinity would take the mean with it, and then any step would
            # pass for rounding. It hardly moves the power mean.
            power_mean = magnitudes.sqrt().sqrt_().sqrt_().mean(-2, keepdim=True) ** 8
            typical = typical.minimum(_MAX_MEAN_TO_POWER_MEAN * power_mean)
        sizes = magnitudes + typical.where(typical != 0, size_of_zeros)
    else:
        largest = values.abs().amax((-2, -1)).unsqueeze(-1)
        translations = group.dim * (group.matrix_size > group.dim)
        sizes = largest.where(torch.arange(group.dof, device=values.device) < translations, 1)
    return (_ROUNDING_EPSILONS * torch.finfo(values.dtype).eps * sizes).square()


def bfgs_step(
    gradient: Tensor,
    gauss_newton_step: Tensor,
    last_step: Tensor,
    last_gradient: Tensor,
    last_gauss_newton_step: Tensor,
) -> tuple[Tensor, Tensor]:
    """Correct a Gauss-Newton step by the curvature that the last step met.

    Under a robust loss, Gauss-Newton is iteratively reweighted least squares, which overrates the
    curvature and converges only linearly. This is L-BFGS with one stored pair and the Gauss-Newton
    matrix as its initial Hessian, with Powell's damping (Nocedal and Wright, "Numerical
    Optimization", 2006, algorithm 7.4, equation 7.20 and procedure 18.2). The result combines
    known steps, so it takes no further solve and does not run off along a gauge.

    All arguments are (..., n), and a ``last_step`` of zero leaves the step as it is. Returns the
    step, and the decrease in cost (...) that the gradient predicts.
    """

    def dot(a: Tensor, b: Tensor) -> Tensor:
        return (a * b).sum(-1, keepdim=True)

    expected_curvature, slope = -dot(last_step, last_gradient), dot(last_step, gradient)
    has_history = expected_curvature > 0
    most_slope = (1 - _MIN_CURVATURE_RATIO) * expected_curvature
    theta = torch.where(-slope > most_slope, most_slope / -slope, 1)
    gradient_change = theta * gradient - last_gradient
    curvature = dot(last_step, gradient_change)
    alpha = slope / curvature
    step_change = last_gauss_newton_step - theta * gauss_newton_step
    # Beyond 2, the scale would overshoot in the directions where Gauss-Newton is exact.
    scale = (curvature / dot(gradient_change, step_change)).clamp(1, 2)
    step = scale * (gauss_newton_step + alpha * step_change)
    step = step - last_step * (alpha + dot(gradient_change, step) / curvature)

    plain, corrected = -dot(gauss_newton_step, gradient) / 2, -dot(step, gradient) / 2
    is_used = has_history & (corrected > 0)
    decrease = torch.where(is_used, corrected.maximum(plain), plain)
    return step.where(is_used, gauss_newton_step), decrease.squeeze(-1)
