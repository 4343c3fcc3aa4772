"""Levenberg-Marquardt, with its own damping and its own end for each problem of a batch."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..autograd.fuse import fuse
from .dense import Solver
from .problem import Problem

# Dampings are shares of the diagonal. Most problems want plain Gauss-Newton steps, so that is the
# start: only as much as keeps a free gauge from breaking the factorisation.
LEAST_DAMPING = {torch.float64: 1e-12, torch.float32: 1e-5}
_IN_THE_WAY = 1e-3  # a share of the gain; a long chain bends more easily than the least damping
_NEARLY_THERE = 1e-2  # a share of the cost
_A_RISE = 1e-9  # likewise: more than rounding
_HIGHEST_RIDGE = 1e4
_AFTER_A_FAILURE = 1e-4
_HOPELESS = 1e20
_ROUNDING = 16  # epsilons of a variable, by which it cannot be told apart

Progress = Callable[[int, Tensor], None]


class Outcome(NamedTuple):
    values: list[Tensor]
    state: Tensor
    converged: Tensor
    iterations: Tensor
    damping: Tensor


class Tolerances(NamedTuple):
    """Shares of the cost that a step may still promise."""

    converged: float
    stop: float  # no larger: gradcheck needs more digits than anyone else


@fuse((), (), 2, (), 2, (), ())
def _judge(
    cost: Tensor,
    new_cost: Tensor,
    gains: Tensor,
    noise: Tensor,
    control: Tensor,
    enough: Tensor,
    stop: Tensor,
) -> tuple[Tensor, Tensor]:
    """The next damping and its growth; and whether to take the step, to stop, and all is well.

    ``gains`` are the parts, due to the gradient and to the damping, of the fall in cost that the
    model predicts. ``noise`` is what rounding alone costs.
    """
    (damping, growth), gain = control, gains.sum()
    blur = noise + 2 * (noise * cost).sqrt()
    is_better = new_cost <= cost + blur
    has_converged, is_done = (
        gain.abs() * (1 + damping) <= torch.stack([enough, stop]) * cost + noise
    )
    quality = torch.where(gain > blur, (cost - new_cost) / gain, 1)
    eased = damping * (1 - (2 * quality - 1) ** 3).clamp(0.1, 2)
    least = damping.clamp(max=LEAST_DAMPING[cost.dtype])
    is_hindered = (gains[1] > _IN_THE_WAY * gain) & ~has_converged & (damping == least)
    eased = torch.where(is_hindered & (quality > 0.5), damping / 100, eased.maximum(least))
    control = torch.where(
        is_better,
        torch.stack([eased, torch.full_like(growth, 2)]),
        torch.stack([(damping * growth).clamp(min=_AFTER_A_FAILURE), 2 * growth]),
    )
    is_lost = ~cost.isfinite() | (damping > _HOPELESS)
    return control, torch.stack([is_better & ~is_lost, is_done | is_lost, has_converged & ~is_lost])


def minimise(
    problem: Problem,
    values: Sequence[Tensor],
    max_iterations: int,
    tolerances: Tolerances,
    progress: Progress | None,
) -> Outcome:
    values, state = [*values], problem.state(values)
    count = len(state)
    converged = state.new_zeros(count, dtype=torch.bool)
    iterations = state.new_zeros(count, dtype=torch.int64)
    control = state.new_tensor([LEAST_DAMPING[state.dtype], 2]).expand(count, 2)
    result = Outcome(values, state, converged, iterations, control[:, 0].clone())
    resolution, active = _resolution(problem, values, 1), torch.arange(count, device=state.device)
    is_large = count == 1 and problem.structure.is_large
    kept, last_gain = None, math.inf

    for iteration in range(1, max_iterations + 1):
        damping, diagonal, cost = control[:, :1], problem.diagonal(state), state[:, -1]
        solver = kept or problem.factorise(state, (1 + damping) * diagonal)
        step, tried, new_state = _step(problem, values, state, solver)
        pulls = torch.stack([-problem.gradient(state), damping * diagonal * step], 1)
        gains, noise = (step.unsqueeze(1) * pulls).sum(2) / 2, (diagonal * resolution).sum(1)
        if is_large and kept is None and damping <= LEAST_DAMPING[state.dtype]:
            tried, new_state = _over_the_ridge(problem, tried, new_state, damping, float(cost))
        judged, verdict = _judge(cost, new_state[:, -1], gains, noise, control, *tolerances)
        better, done, _ = verdict.sum(0).tolist()
        control = judged if better or kept is None else control  # else the old factor is to blame
        if is_large:  # factorising is most of a step, and near the end the last factor does as well
            gain = float(gains.sum())
            is_near = gain < min(_NEARLY_THERE * float(cost), last_gain / 10)
            kept = solver if better and is_near and control[0, 0] == damping else None
            last_gain = gain
        if better < len(state):
            worse = (~verdict[:, 0]).nonzero()[:, 0]
            for new, old in zip([new_state, *tried], [state, *values], strict=True):
                new[worse] = old[worse]
        values, state = tried, new_state
        if None in problem.groups:  # vectors have no size but that which they reach
            resolution = resolution.maximum(_resolution(problem, values, 0))
        if progress is not None:
            progress(iteration, state[:, -1])
        if not done and iteration < max_iterations:
            continue
        taken = torch.full_like(active, iteration)
        latest = Outcome(values, state, verdict[:, 2], taken, control[:, 0].clone())
        result = _updated(result, active, latest)
        if done == len(state):
            break
        going = (~verdict[:, 1]).nonzero()[:, 0]
        problem, values = problem.only(going), [value[going] for value in values]
        state, control, resolution, active = (
            x[going] for x in (state, control, resolution, active)
        )
    return result


def _step(
    problem: Problem, values: list[Tensor], state: Tensor, solver: Solver
) -> tuple[Tensor, list[Tensor], Tensor]:
    """It, and the values and the state that it leads to."""
    step = solver(-problem.gradient(state).unsqueeze(-1)).squeeze(-1)
    moved = problem.moved(values, step)
    return step, moved, problem.state(moved)


def _over_the_ridge(
    problem: Problem, values: list[Tensor], state: Tensor, damping: Tensor, cost: float
) -> tuple[list[Tensor], Tensor]:
    """A step that bends a long chain rightly also stretches it, and the next ones mend that.

    So go on from a step that has raised the cost, for as long as the excess falls fast.
    """
    excess = _HIGHEST_RIDGE * cost
    while _A_RISE * cost < state[0, -1] - cost < excess / 4:
        excess = float(state[0, -1]) - cost
        solver = problem.factorise(state, (1 + damping) * problem.diagonal(state))
        _, values, state = _step(problem, values, state, solver)
    return values, state


def _resolution(problem: Problem, values: Sequence[Tensor], for_zeros: float) -> Tensor:
    """(P, n): the square of how far rounding moves each unknown."""
    structure, first = problem.structure, values[0]
    sizes = first.new_ones(len(first), structure.n + 1)
    for group, value, columns in zip(problem.groups, values, structure.columns, strict=True):
        if group is None:
            typical = value.abs().mean(1, keepdim=True)
            sizes[:, columns] = value.abs() + typical.masked_fill(typical == 0, for_zeros)
        elif group.matrix_size > group.dim:
            sizes[:, columns[:, : group.dim]] = value.abs().amax((2, 3)).unsqueeze(-1)
    return (_ROUNDING * torch.finfo(first.dtype).eps * sizes[:, :-1]).square()


def _updated(result: Outcome, active: Tensor, latest: Outcome) -> Outcome:
    if len(active) == len(result.state):
        return latest
    for whole, part in zip(
        [*result.values, *result[1:]], [*latest.values, *latest[1:]], strict=True
    ):
        whole[active] = part
    return result
