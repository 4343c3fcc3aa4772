"""Inverting a lens's distortion by Newton's method, for one point."""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from ..fusion import fuse
from .distortion import DENOMINATOR, Model, complex_polynomial, distorted, numerator_of, polynomial

# The counts are fixed, as a kernel's must be. From a converged start, two steps of Newton's method
# have exact derivatives to third order.
_STEPS_TO_CONVERGE = 20
_STEPS_ON_SMOOTH_MODEL = 12
_STEPS_TO_REFINE = 12
_STEPS_TO_DIFFERENTIATE = 2
_FOLD_SAMPLES = 16
_POLE_SMOOTHING = 0.1  # This is an angle in the complex plane of the squared radius.
_POLE_CLEARANCE = 1e-3  # This is a distance in the squared radius.


def undistorted(target: Tensor, distortion: Tensor, model: Model) -> tuple[Tensor, Tensor]:
    """Invert ``distorted`` outwards from the centre. Also return whether that succeeded.

    Every pixel has a spurious solution beside a pole that a zero all but cancels (a Froissart
    doublet). So the branch is chosen on a model with its poles smoothed away, and only then
    refined on the true one. Where that fails beside a doublet, the smooth solution stands.
    """
    goal, lens = target.detach(), distortion.detach()
    denominator, smoothing = [*lens[DENOMINATOR]], goal.new_tensor(_POLE_SMOOTHING)
    newton = partial(_newton_step, count=len(lens), model=model, smooth=bool(denominator))
    tolerance = torch.finfo(goal.dtype).eps * (1 + goal @ goal) / 64
    start = torch.zeros_like(goal), goal @ goal, goal / goal.norm().clamp(min=1)
    steps = _STEPS_ON_SMOOTH_MODEL if denominator else _STEPS_TO_CONVERGE
    xy, error = _damped_newton(lambda xy: newton(xy, goal, lens, smoothing), *start, steps)
    is_valid, final_smoothing = error < tolerance, smoothing
    if denominator:
        exact, is_exact, has_converged = _refined(xy, goal, lens, smoothing, tolerance)
        pole, zero = (
            _is_beside_root(xy @ xy, c, smoothing) for c in (denominator, numerator_of([*lens]))
        )
        keeps_smooth = is_valid & ~has_converged & pole & zero
        is_valid = keeps_smooth | is_exact
        xy, final_smoothing = xy.where(keeps_smooth, exact), smoothing.where(keeps_smooth, 0)
    is_valid = is_valid & _is_before_fold(xy, lens, model, smoothing)
    # A pixel that has no ray must leave the gradient of a shared camera finite.
    xy, target = xy.where(is_valid, 0), target.where(is_valid, 0)
    for _ in range(_STEPS_TO_DIFFERENTIATE):
        xy = xy + newton(xy, target, distortion, final_smoothing)[0]
    return xy, is_valid


def _refined(
    xy: Tensor, goal: Tensor, lens: Tensor, smoothing: Tensor, tolerance: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Refine a solution of the smoothed rational model on the true one.

    Return it, whether its error is within ``tolerance``, and whether its next step is too.
    """

    def step_from(xy: Tensor) -> tuple[Tensor, Tensor]:
        return _newton_step(
            xy, goal, lens, smoothing, count=len(lens), model="pinhole", smooth=False
        )

    xy = _clear_of_poles(xy, [*lens[DENOMINATOR]])
    step, error = step_from(xy)
    xy, error = _damped_newton(step_from, xy, error, step, _STEPS_TO_REFINE)
    is_exact = error < tolerance
    # At the edge of a gap the error is small, but the next step would be a leap.
    return xy, is_exact, is_exact & (step_from(xy)[0].square().sum() < tolerance)


def _is_before_fold(xy: Tensor, lens: Tensor, model: Model, smoothing: Tensor) -> Tensor:
    """Check that the image moves outwards all the way to ``xy``, as a lens can unfold again."""
    distort = partial(_distortion, count=len(lens), model=model, smooth=True)
    samples = (xy * (n / _FOLD_SAMPLES) for n in range(1, _FOLD_SAMPLES))
    radii = torch.stack([xy @ distort(point, lens, smoothing) for point in samples])
    return (radii[1:] >= radii[:-1]).all()


def _is_beside_root(x: Tensor, coefficients: list[Tensor], smoothing: Tensor) -> Tensor:
    """Check whether a polynomial changes by more than half over the width of the smoothing."""
    value = polynomial(x, coefficients)
    real, imaginary = complex_polynomial(x, coefficients, smoothing)
    return (real - value).square() + imaginary.square() > value.square() / 4


def _clear_of_poles(xy: Tensor, denominator: list[Tensor]) -> Tensor:
    """Move a start off a pole, from which Newton's method only doubles its distance each step."""
    square, (k4, k5, k6) = xy @ xy, denominator
    offset = polynomial(square, denominator) / (k4 + square * (2 * k5 + 3 * k6 * square))
    shift = torch.where(offset < 0, -_POLE_CLEARANCE, _POLE_CLEARANCE) - offset
    return (xy * (1 + shift / square).sqrt()).where(offset.abs() < _POLE_CLEARANCE, xy)


def _damped_newton(
    newton: Callable[[Tensor], tuple[Tensor, Tensor]],
    xy: Tensor,
    error: Tensor,
    step: Tensor,
    steps: int,
) -> tuple[Tensor, Tensor]:
    """Run Newton's method with step halving. Return the best point and its squared error."""
    for _ in range(steps):
        next_step, new_error = newton(xy + step)
        is_better = new_error <= error
        xy, error = (xy + step).where(is_better, xy), new_error.where(is_better, error)
        step = next_step.where(is_better, step / 2)
    return xy, error


@fuse(2, "count", ())
def _distortion(
    xy: Tensor, distortion: Tensor, smoothing: Tensor, *, count: int, model: Model, smooth: bool
) -> Tensor:
    return distorted(xy, [*distortion], model, smoothing if smooth else None)


@fuse(2, 2, "count", ())
def _newton_step(
    xy: Tensor,
    target: Tensor,
    lens: Tensor,
    smoothing: Tensor,
    *,
    count: int,
    model: Model,
    smooth: bool,
) -> tuple[Tensor, Tensor]:
    """Return the step, and the squared error before it, which is infinite beyond the fold."""
    found, jacobian = _distortion.jacobians(
        xy, lens, smoothing, count=count, model=model, smooth=smooth
    )
    (a, b), (c, d) = jacobian
    (u, v), determinant = target - found, a * d - b * c
    is_unfolded = (determinant > 0) & (a > 0) & (xy @ found >= 0)
    step = torch.stack([d * u - b * v, a * v - c * u]) / determinant
    return step, (u * u + v * v).where(is_unfolded, math.inf)
