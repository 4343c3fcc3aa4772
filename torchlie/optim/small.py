"""Levenberg-Marquardt and its backward pass for problems with a few unknowns, such as PnP.

Their arithmetic is negligible beside the overhead of tensor operations. So here an
iteration is one kernel for each term, which sums its linearisation, and one more that judges the
last step, solves for the next and retracts. The steps are those of levenberg.py.
"""

import math
from collections.abc import Sequence
from functools import cached_property, lru_cache
from itertools import zip_longest
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..backends.torch_internals import vjp
from ..fusion import FusedFunction, fuse
from .dense import MAX_FUSED_SIZE, lower_triangle, small_cholesky_solve, symmetric
from .levenberg import Outcome
from .problem import Linearisation, Problem, VariableArgument, retracted
from .step_control import (
    MAX_DECREASE_FOR_BFGS,
    Damping,
    Tolerances,
    bfgs_step,
    judge_step,
    squared_resolution,
)

_MIN_BATCH_TO_COMPACT = 64  # In a smaller batch, finished problems cost less than dropping them.


class _State(NamedTuple):
    """One problem between two iterations. All zeros is the state before the first."""

    values: Any  # the accepted values of all variables, flat
    matrix: Any  # the lower triangle of the Gauss-Newton matrix there
    gradient: Any
    cost: Any
    resolution: Any
    damping: Any
    growth: Any
    gradient_decrease: Any  # This and the next two judge the step that is being tried.
    damping_decrease: Any
    rounding_cost: Any
    linearisations: Any
    converged: Any
    finished: Any
    step: Any  # This and the next two serve the BFGS update, under a robust loss.
    gauss_newton_step: Any
    is_accelerated: Any


class _Layout(NamedTuple):
    """All that the kernels depend on."""

    groups: tuple[Any, ...]  # for each variable, or None for a vector
    shapes: tuple[tuple[int, ...], ...]  # of its one element
    terms: tuple[tuple[int, ...], ...]  # the variables that each term takes
    is_robust: bool


def solver_for(problem: Problem, values: Sequence[Tensor]) -> "SmallSolver | None":
    """Return a solver if each variable is one free element and there are few unknowns in all."""
    if not problem.structure.is_one_block or problem.structure.n > MAX_FUSED_SIZE:
        return None
    terms = tuple(
        tuple(x.variable for x in term.arguments if isinstance(x, VariableArgument))
        for term in problem.terms
    )
    shapes = tuple(tuple(value.shape[2:]) for value in values)
    return _solver_with(_Layout(tuple(problem.groups), shapes, terms, problem.is_robust))


class SmallSolver:
    """The kernels for one layout. Their methods below are written for a single problem."""

    def __init__(self, layout: _Layout) -> None:
        self.layout = layout
        groups, shapes = layout.groups, layout.shapes
        self.dofs = [g.dof if g else shape[0] for g, shape in zip(groups, shapes, strict=True)]
        self.n = n = sum(self.dofs)
        self.elements = [group or shape for group, shape in zip(groups, shapes, strict=True)]
        self.term_dofs = [sum(self.dofs[v] for v in term) for term in layout.terms]
        history = n * layout.is_robust
        self.vector_sizes = {
            "values": sum(map(math.prod, shapes)),
            "matrix": _triangle_size(n),
            "gradient": n,
            "resolution": n,
            "step": history,
            "gauss_newton_step": history,
        }
        self.sizes = [self.vector_sizes.get(name, 1) for name in _State._fields]

    def minimise(
        self,
        problem: Problem,
        values: Sequence[Tensor],
        max_iterations: int,
        tolerances: Tolerances,
        rank_threshold: float,
    ) -> tuple[Outcome, Tensor]:
        """Do what ``levenberg.minimise`` does. Also return which matrices have full rank, (P,)."""
        state = values[0].new_zeros(values[0].shape[0], 1, sum(self.sizes))
        bounds = state.new_tensor(tolerances)
        all_states, running, structure = None, None, problem.structure
        for _ in range(max_iterations + 1):
            linearised = [
                term.kernels.linearised.summed(*problem.arguments_of(term, values), keepdim=True)
                for term in problem.terms
            ]
            state, unfinished, *values = self._iterate(state, bounds, *values, *linearised)
            if not (count := int(unfinished.count_nonzero())):
                break
            if state.shape[0] >= max(2 * count, _MIN_BATCH_TO_COMPACT):
                kept = unfinished[:, 0].nonzero()[:, 0]
                all_states = _updated(all_states, running, state)
                running = kept if running is None else running[kept]
                problem, state, values = (
                    problem.select(kept),
                    state[kept],
                    [x[kept] for x in values],
                )
        state = _updated(all_states, running, state)[:, 0]
        packed, damping, iterations, converged, has_rank, *values = self._finish(
            state, rank_threshold
        )
        linearisation = Linearisation(structure, packed)
        return Outcome([*values], linearisation, converged, iterations, damping), has_rank

    def gradients(
        self,
        problem: Problem,
        values: Sequence[Tensor],
        cotangents: Sequence[Tensor | None],
        targets: Sequence[Tensor],
        rank_threshold: float,
    ) -> Sequence[Tensor] | None:
        """Return the targets' gradients by the implicit function theorem, with the exact Hessian.

        ``cotangents`` are those of each variable and then of the cost. The result is None if the
        Hessian is too long for a kernel, or is not positive definite where it is needed.
        """
        values = [value.detach() for value in values]
        arguments = [problem.arguments_of(term, values) for term in problem.terms]
        *of_values, of_cost = cotangents
        with torch.no_grad():
            hessians = [t.kernels.hessian(x) for t, x in zip(problem.terms, arguments, strict=True)]
            if any(hessian is None for hessian in hessians):
                return None
            of_values = [
                torch.zeros_like(value) if given is None else given
                for value, given in zip(values, of_values, strict=True)
            ]
            given_of_cost = 0.0 if of_cost is None else of_cost.unsqueeze(1)
            has_failed, *of_terms = self._term_cotangents(
                rank_threshold, given_of_cost, *values, *of_values, *hessians
            )
            if has_failed.count_nonzero():
                return None
        pairs = []
        for term, given, cotangent in zip(problem.terms, arguments, of_terms, strict=True):
            if any(isinstance(x, Tensor) and x.requires_grad for x in given):
                pairs.append((term.kernels.gradient.summed(*given, keepdim=True), cotangent))
        found = vjp([x for x, _ in pairs], [x for _, x in pairs], targets) if pairs else ()
        return [torch.zeros_like(x) if g is None else g for x, g in zip_longest(targets, found)]

    @cached_property
    def _iterate(self) -> FusedFunction:
        linearised = [_triangle_size(d) + d + 1 for d in self.term_dofs]
        return fuse(sum(self.sizes), 2, *self.elements, *linearised)(self._iterate_one)

    @cached_property
    def _finish(self) -> FusedFunction:
        return fuse(sum(self.sizes), ())(self._finish_one)

    @cached_property
    def _term_cotangents(self) -> FusedFunction:
        hessians = [_triangle_size(d) for d in self.term_dofs]
        declarations = (*self.elements, *self.layout.shapes, *hessians)
        return fuse((), (), *declarations)(self._term_cotangents_one)

    def _iterate_one(
        self, packed: Tensor, tolerances: Tensor, *values_and_terms: Tensor
    ) -> tuple[Tensor, ...]:
        """Take the values just tried and their terms. Return the state and the next values."""
        count, old = len(self.dofs), self._unpack(packed)
        trial = self._assemble(old, values_and_terms[:count], values_and_terms[count:])
        state, history = self._judge(old, trial, tolerances.unbind())
        state, step = self._solve_for_step(state, history)
        moved = map(retracted, self.layout.groups, self._split(state.values), step.split(self.dofs))
        new = torch.cat([x.to(packed.dtype).flatten() for x in state])
        unfinished = ((old.finished == 0) & ~state.finished).to(packed.dtype)
        return new.where(old.finished == 0, packed), unfinished, *moved

    def _assemble(self, old: _State, values: Sequence[Tensor], terms: Sequence[Tensor]) -> _State:
        """Return the state with these values, and the sum of their terms' linearisations."""
        sizes = [(_triangle_size(d), d, 1) for d in self.term_dofs]
        triangles, gradients, costs = zip(*map(Tensor.split, terms, sizes), strict=True)
        return old._replace(
            values=torch.cat([value.flatten() for value in values]),
            matrix=lower_triangle(self._sum_of_matrices(triangles)),
            gradient=_total([self._scatter(t, gradient) for t, gradient in enumerate(gradients)]),
            cost=_total(costs)[0],
        )

    def _judge(
        self, old: _State, trial: _State, tolerances: Sequence[Tensor]
    ) -> tuple[_State, Any]:
        """Accept the trial or keep the old values. Also return the history for ``bfgs_step``."""
        predictions = (old.gradient_decrease, old.damping_decrease, old.rounding_cost)
        verdict = judge_step(
            old.cost, trial.cost, *predictions, old.damping, old.growth, *tolerances
        )
        is_first = old.linearisations == 0
        is_taken = verdict.accepted | is_first
        damping = Damping(verdict.damping, verdict.growth)
        history = None
        if self.layout.is_robust:
            damping = Damping(old.damping, old.growth).where(
                ~is_taken & (old.is_accelerated != 0), damping
            )
            is_near = verdict.accepted & (old.gradient_decrease < MAX_DECREASE_FOR_BFGS * old.cost)
            history = [x.where(is_near, 0) for x in (old.step, old.gradient, old.gauss_newton_step)]
        damping = Damping.initial(old.cost).where(is_first, damping)
        state = old._replace(
            values=trial.values.where(is_taken, old.values),
            matrix=trial.matrix.where(is_taken, old.matrix),
            gradient=trial.gradient.where(is_taken, old.gradient),
            cost=trial.cost.where(is_taken, old.cost),
            damping=damping.value,
            growth=damping.growth,
            linearisations=old.linearisations + 1,
            converged=verdict.converged & ~is_first,
            finished=verdict.finished & ~is_first,
        )
        return state._replace(resolution=self._resolution(state, is_first)), history

    def _resolution(self, state: _State, is_first: Tensor) -> Tensor:
        parts = [
            squared_resolution(group, value[None], is_first.to(value.dtype))[0]
            for group, value in zip(self.layout.groups, self._split(state.values), strict=True)
        ]
        return torch.cat(parts).maximum(state.resolution)

    def _solve_for_step(self, state: _State, history: Any) -> tuple[_State, Tensor]:
        matrix = symmetric(state.matrix, self.n)
        diagonal = matrix.diagonal().masked_fill(matrix.diagonal() == 0, 1)
        damped = diagonal * (1 + state.damping)
        step = gauss_newton_step = small_cholesky_solve(matrix, damped, -state.gradient, n=self.n)
        decrease = -(step @ state.gradient) / 2
        if history is not None:
            step, decrease = bfgs_step(state.gradient, step, *history)
            state = state._replace(
                step=step, gauss_newton_step=gauss_newton_step, is_accelerated=history[0].any()
            )
        state = state._replace(
            gradient_decrease=decrease,
            damping_decrease=state.damping * (diagonal @ step.square()) / 2,
            rounding_cost=diagonal @ state.resolution,
        )
        return state, step

    def _finish_one(self, packed: Tensor, rank_threshold: Tensor) -> tuple[Tensor, ...]:
        """Return the parts of an ``Outcome``, and whether the matrix has full rank."""
        state = self._unpack(packed)
        matrix, spare = symmetric(state.matrix, self.n), torch.zeros_like(state.cost)
        # This is the layout that structure.py gives a dense system.
        linearisation = [matrix.tril().flatten(), state.gradient, spare[None], state.cost[None]]
        return (
            torch.cat(linearisation),
            state.damping,
            (state.linearisations - 1).long(),
            state.converged != 0,
            self._has_full_rank(matrix, rank_threshold) & state.cost.isfinite(),
            *(value[None] for value in self._split(state.values)),
        )

    def _term_cotangents_one(
        self, rank_threshold: Tensor, of_cost: Tensor, *arguments: Tensor
    ) -> tuple[Tensor, ...]:
        """Take the values, their cotangents and the terms' Hessians.

        Return whether the Hessian is of no use, and the cotangent of each term's gradient and cost.
        """
        count = len(self.dofs)
        values, of_values = arguments[:count], arguments[count : 2 * count]
        b = torch.cat([*map(_in_tangent, self.layout.groups, values, of_values)])
        hessian = self._sum_of_matrices(arguments[2 * count :])
        has_rank = self._has_full_rank(hessian, rank_threshold)
        multipliers = small_cholesky_solve(hessian, hessian.diagonal(), -b, n=self.n)
        by_variable = multipliers.where(has_rank, 0).split(self.dofs)
        has_failed = ~has_rank & (b.any() | (of_cost != 0))
        return has_failed.to(b.dtype), *(
            torch.cat([*(by_variable[v] for v in term), of_cost[None]])
            for term in self.layout.terms
        )

    def _has_full_rank(self, matrix: Tensor, threshold: Tensor) -> Tensor:
        shifted = matrix.diagonal_scatter(matrix.diagonal() * (1 - threshold))
        return torch.linalg.cholesky_ex(shifted).info == 0

    def _unpack(self, packed: Tensor) -> _State:
        parts = zip(_State._fields, packed.split(self.sizes), strict=True)
        return _State(*(x if name in self.vector_sizes else x[0] for name, x in parts))

    def _split(self, flat_values: Tensor) -> list[Tensor]:
        shapes = self.layout.shapes
        return [*map(Tensor.view, flat_values.split([*map(math.prod, shapes)]), shapes)]

    def _scatter(self, term: int, rows: Tensor) -> Tensor:
        """Take rows (d, ...) for a term's unknowns to rows (n, ...) for the problem's."""
        variables = self.layout.terms[term]
        parts = [*zip(variables, rows.split([self.dofs[v] for v in variables]), strict=True)]
        by_variable = [
            _total([x for v, x in parts if v == variable] or [rows.new_zeros(dof, *rows.shape[1:])])
            for variable, dof in enumerate(self.dofs)
        ]
        return torch.cat(by_variable)

    def _sum_of_matrices(self, triangles: Sequence[Tensor]) -> Tensor:
        matrices = map(symmetric, triangles, self.term_dofs)
        return _total([self._scatter(t, self._scatter(t, m).T) for t, m in enumerate(matrices)])


_solver_with = lru_cache(64)(SmallSolver)


def _in_tangent(group: Any, value: Tensor, cotangent: Tensor) -> Tensor:
    """Turn the gradient of a value's entries into that of a step from it."""
    if group is None:
        return cotangent
    return _inner_product.jacobians(value, cotangent, group=group)[1]


@fuse("group", "group")
def _inner_product(a: Tensor, b: Tensor, *, group: Any) -> Tensor:
    return (a[: group.dim] * b[: group.dim]).sum()


def _updated(whole: Tensor | None, rows: Tensor | None, part: Tensor) -> Tensor:
    return part if whole is None or rows is None else whole.index_copy_(0, rows, part)


def _total(tensors: Sequence[Tensor]) -> Tensor:
    return sum(tensors[1:], tensors[0])


def _triangle_size(n: int) -> int:
    return n * (n + 1) // 2
