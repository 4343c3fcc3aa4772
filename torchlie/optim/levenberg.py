"""Levenberg-Marquardt for a batch of problems, each with its own damping and its own end.

A step solves ``(H + λ diag(H)) step = -g``, with H the Gauss-Newton matrix and g the gradient
(Marquardt 1963). The damping λ follows the gain ratio, as in Madsen, Nielsen and Tingleff, "Methods
for non-linear least squares problems" (2004), section 3.2.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .dense import Solver
from .problem import Linearisation, Problem
from .step_control import (
    MAX_DECREASE_FOR_BFGS,
    MIN_DAMPING,
    Damping,
    Tolerances,
    bfgs_step,
    judge_step,
    squared_resolution,
)

# These are fractions of the cost. A factorisation is reused only near the minimum.
_MAX_DECREASE_FOR_REUSE = 1e-2
_MIN_NONMONOTONIC_RISE = 1e-9
_MAX_NONMONOTONIC_RISE = 1e4

Progress = Callable[[int, Tensor], None]


class Outcome(NamedTuple):
    """Where each of P problems ended. Every tensor's first axis has length P."""

    values: list[Tensor]
    linearisation: Linearisation
    converged: Tensor
    iterations: Tensor
    damping: Tensor


class _Trial(NamedTuple):
    """A step (P, n), and the values and their linearisation at its end."""

    step: Tensor
    values: list[Tensor]
    linearisation: Linearisation


class _History(NamedTuple):
    """The last iteration, for the BFGS update. Each is (P, n), and zero after a rejected step."""

    step: Tensor
    gradient: Tensor
    gauss_newton_step: Tensor


def minimise(
    problem: Problem,
    values: Sequence[Tensor],
    max_iterations: int,
    tolerances: Tolerances,
    progress: Progress | None,
) -> Outcome:
    """Iterate from ``values`` until every problem has finished or used up its iterations."""
    minimiser = _Minimiser(problem, values, tolerances)
    for iteration in range(1, max_iterations + 1):
        finished = minimiser.iterate()
        if progress is not None:
            progress(iteration, minimiser.linearisation.cost)
        minimiser.retire(finished | (iteration == max_iterations), iteration)
        if not minimiser.is_running:
            break
    return minimiser.outcome


class _Minimiser:
    """The state of the problems that are still running, and the outcome of the others."""

    def __init__(self, problem: Problem, values: Sequence[Tensor], tolerances: Tolerances) -> None:
        self.problem, self.values, self.tolerances = problem, [*values], tolerances
        self.linearisation = problem.linearise(values)
        cost = self.linearisation.cost
        self.indices = torch.arange(len(cost), device=cost.device)  # in the whole batch
        self.damping = Damping.initial(cost)
        self.converged = torch.zeros_like(cost, dtype=torch.bool)
        self.resolution = _squared_resolution(problem, values, size_of_zeros=1)
        self.history: _History | None = None
        self.is_running = True
        self.outcome = self._current_outcome(iteration=0)

        # For one large problem the factorisation is most of the time, so it is worth economising.
        self.is_large = len(cost) == 1 and problem.structure.is_large
        self.reusable_solver: Solver | None = None
        self.may_reuse, self.last_decrease = True, math.inf

    def iterate(self) -> Tensor:
        """Try one step, keep it where it lowers the cost, and return which have finished, (P,)."""
        current, damping = self.linearisation, self.damping
        diagonal = current.diagonal()
        solver, gauss_newton_step, decrease = self._gauss_newton_step(diagonal)
        step, decrease = self._accelerated(gauss_newton_step, decrease)
        trial = self._trial(self.values, step)
        if self.is_large and self.reusable_solver is None:
            trial = self._nonmonotonic_steps(trial)

        verdict = judge_step(
            current.cost,
            trial.linearisation.cost,
            decrease,
            damping.value * (diagonal * step.square()).sum(1) / 2,
            (diagonal * self.resolution).sum(1),
            *damping,
            *self.tolerances,
        )
        self._update_damping(Damping(verdict.damping, verdict.growth), verdict.accepted)
        if self.is_large and self.may_reuse:
            # Where an old factorisation has failed once, the next would too.
            self.may_reuse = self.reusable_solver is None or bool(verdict.accepted)
            is_unchanged = bool(verdict.accepted & (self.damping.value == damping.value))
            self._keep_factorisation(solver, float(decrease), is_unchanged)
        if self.problem.is_robust:
            is_near = verdict.accepted & (decrease < MAX_DECREASE_FOR_BFGS * current.cost)
            last = (trial.step, current.gradient, gauss_newton_step)
            self.history = _History(*(x.where(is_near[:, None], 0) for x in last))
        self._move_to(trial, verdict.accepted)
        self.converged = verdict.converged
        return verdict.finished

    def retire(self, finished: Tensor, iteration: int) -> None:
        """Record the outcome of the finished problems, and go on with a batch of the others."""
        running = (~finished).nonzero()[:, 0]
        if 0 < len(running) == len(finished):
            return
        current = self._current_outcome(iteration)
        if len(self.indices) == len(self.outcome.converged):
            self.outcome = current
        else:
            for whole, part in zip(_tensors_of(self.outcome), _tensors_of(current), strict=True):
                whole[self.indices] = part
        self.is_running = len(running) > 0
        if self.is_running:
            self.problem = self.problem.select(running)
            self.values = [value[running] for value in self.values]
            self.linearisation = self.linearisation.select(running)
            self.damping = Damping(*(x[running] for x in self.damping))
            self.resolution, self.indices = self.resolution[running], self.indices[running]
            if self.history is not None:
                self.history = _History(*(x[running] for x in self.history))

    def _current_outcome(self, iteration: int) -> Outcome:
        iterations = torch.full_like(self.indices, iteration)
        return Outcome(
            self.values, self.linearisation, self.converged, iterations, self.damping.value
        )

    def _gauss_newton_step(self, diagonal: Tensor) -> tuple[Solver, Tensor, Tensor]:
        """Return a factorisation, its step, and the decrease in cost that the gradient predicts."""
        current = self.linearisation
        solver = self.reusable_solver or current.factorise(diagonal, self.damping.value)
        step = _descent_step(solver, current)
        decrease = -(step * current.gradient).sum(1) / 2
        if self.reusable_solver is not None and not decrease < self.last_decrease:
            # A gauge turns as the values move, and an old factorisation runs off along it.
            self.reusable_solver, self.may_reuse = None, False
            return self._gauss_newton_step(diagonal)
        return solver, step, decrease

    def _trial(self, values: list[Tensor], step: Tensor) -> _Trial:
        moved = self.problem.retract(values, step)
        return _Trial(step, moved, self.problem.linearise(moved))

    def _accelerated(self, step: Tensor, decrease: Tensor) -> tuple[Tensor, Tensor]:
        """Return the step to try, and the decrease in cost that the gradient predicts for it."""
        if self.history is None:
            return step, decrease
        return bfgs_step(self.linearisation.gradient, step, *self.history)

    def _nonmonotonic_steps(self, trial: _Trial) -> _Trial:
        """Step on from a trial that has raised the cost, for as long as the rise shrinks fast.

        A step that bends a long chain of poses correctly may also stretch it, which the next steps
        mend. Raising the damping instead would take many more iterations.
        """
        cost, damping = float(self.linearisation.cost), self.damping.value
        if damping > MIN_DAMPING[damping.dtype]:
            return trial
        last_rise = _MAX_NONMONOTONIC_RISE * cost
        while True:
            reached = trial.linearisation
            rise = float(reached.cost) - cost
            if not _MIN_NONMONOTONIC_RISE * cost < rise < last_rise / 4:
                return trial
            step = _descent_step(reached.factorise(reached.diagonal(), damping), reached)
            # The sum of several steps is of no use to the BFGS update, so none is recorded.
            trial = self._trial(trial.values, step)._replace(step=torch.zeros_like(step))
            last_rise = rise

    def _update_damping(self, proposed: Damping, accepted: Tensor) -> None:
        """Adopt the new damping, unless a rejected step used BFGS or an old factorisation."""
        if self.reusable_solver is not None:
            proposed = proposed.where(accepted, self.damping)
        elif self.history is not None:
            proposed = proposed.where(accepted | ~self.history.step.any(1), self.damping)
        self.damping = proposed

    def _keep_factorisation(self, solver: Solver, decrease: float, is_valid: bool) -> None:
        """Reuse a factorisation near the minimum, while it gains a digit with each step."""
        cost = float(self.linearisation.cost)
        enough = min(_MAX_DECREASE_FOR_REUSE * cost, self.last_decrease / 10)
        self.reusable_solver = solver if is_valid and decrease < enough else None
        self.last_decrease = decrease

    def _move_to(self, trial: _Trial, accepted: Tensor) -> None:
        if len(rejected := (~accepted).nonzero()[:, 0]):
            trial.linearisation.packed[rejected] = self.linearisation.packed[rejected]
            for new, old in zip(trial.values, self.values, strict=True):
                new[rejected] = old[rejected]
        self.values, self.linearisation = trial.values, trial.linearisation
        # An unknown's only known scale is the largest size that it has had.
        reached = _squared_resolution(self.problem, self.values, size_of_zeros=0)
        self.resolution = self.resolution.maximum(reached)


def _descent_step(solver: Solver, linearisation: Linearisation) -> Tensor:
    return solver(-linearisation.gradient.unsqueeze(-1)).squeeze(-1)


def _tensors_of(outcome: Outcome) -> list[Tensor]:
    values, linearisation, *others = outcome
    return [*values, linearisation.packed, *others]


def _squared_resolution(problem: Problem, values: Sequence[Tensor], size_of_zeros: float) -> Tensor:
    """Return the square of how far rounding moves each unknown, (P, n)."""
    structure = problem.structure
    squares = values[0].new_empty(len(values[0]), structure.n + 1)
    for group, value, columns in zip(problem.groups, values, structure.columns, strict=True):
        own = squared_resolution(group, value, size_of_zeros).flatten(1)
        squares.scatter_(1, columns.view(1, -1).expand(own.shape), own)
    return squares[:, :-1]
