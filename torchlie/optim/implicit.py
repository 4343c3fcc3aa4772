"""The gradient of a solution, by the implicit function theorem.

At a minimum the cost's gradient g(x, θ) is zero, so ``dx = -H⁻¹ (∂g/∂θ) dθ`` with H the Hessian
(Gould and others, "On differentiating parameterized argmin and argmax problems", 2016). The
Gauss-Newton matrix is H only if the residuals vanish. So H is applied exactly, by autograd, in
conjugate gradients that the Gauss-Newton matrix preconditions.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .levenberg import Outcome
from .observability import Observability, RangeProjection, arbitrary_residuals
from .problem import Linearisation, Problem
from .small import solver_for
from .step_control import MIN_DAMPING

_MAX_FREE_FRACTION = 1e-6  # A loss with less of its gradient on free directions ignores them.
_MAX_CG_ITERATIONS = 500
_MAX_CG_ITERATIONS_WITHOUT_PROGRESS = 25


class _Minimum(NamedTuple):
    """What the backward pass needs of P solved problems."""

    problem: Problem
    values: Sequence[Tensor]
    observability: Observability
    linearisation: Linearisation
    damping: Tensor

    def select(self, problems: Tensor) -> "_Minimum":
        return _Minimum(
            self.problem.select(problems),
            [x[problems] for x in self.values],
            self.observability.select(problems),
            self.linearisation.select(problems),
            self.damping[problems],
        )


class ImplicitGradient(torch.autograd.Function):
    """Gives an outcome's values and costs as functions of the initial values and the data."""

    @staticmethod
    def forward(
        ctx: Any,
        problem: Problem,
        outcome: Outcome,
        observability: Observability,
        accuracy: float,
        *initial_values_and_data: Tensor,
    ) -> tuple[Tensor, ...]:
        """Return each variable's values, and then the costs."""
        ctx.problem, ctx.observability = problem._replace(data=()), observability
        ctx.accuracy = accuracy
        data = initial_values_and_data[len(outcome.values) :]
        ctx.save_for_backward(outcome.linearisation.packed, outcome.damping, *outcome.values, *data)
        ctx.set_materialize_grads(False)
        return *(value.clone() for value in outcome.values), outcome.linearisation.cost.clone()

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor | None) -> Any:
        """Return the gradients of the initial values and the data."""
        if torch.is_grad_enabled():
            raise RuntimeError("solve has no second derivatives; do not pass create_graph=True")
        packed, damping, *saved = ctx.saved_tensors
        problem, is_finite = ctx.problem, ctx.observability.is_finite
        wanted, count = ctx.needs_input_grad[4:], len(problem.groups)
        with torch.enable_grad():
            leaves = [x.detach().requires_grad_(w) for x, w in zip(saved, wanted, strict=True)]
            minimum = _Minimum(
                problem._replace(data=leaves[count:]),
                leaves[:count],
                ctx.observability,
                Linearisation(problem.structure, packed),
                damping,
            )
            # The others are left out, since even zero times their NaN would spoil shared data.
            if not is_finite.all():
                finite = is_finite.nonzero()[:, 0]
                minimum = minimum.select(finite)
                cotangents = tuple(None if x is None else x[finite] for x in cotangents)
            targets = [leaf for leaf in leaves if leaf.requires_grad]
            if len(minimum.damping) and any(x is not None for x in cotangents):
                found = _gradients(minimum, cotangents, targets, ctx.accuracy)
            else:
                found = [*map(torch.zeros_like, targets)]
        remaining = iter(found)
        grads: list[Any] = [next(remaining) if is_wanted else None for is_wanted in wanted]
        for v, free in enumerate(problem.structure.free):
            if wanted[v]:  # Where a free element started does not matter.
                grads[v] = grads[v].masked_fill(free.view(-1, *[1] * (grads[v].dim() - 2)), 0)
        return None, None, None, None, *grads


def _gradients(
    minimum: _Minimum,
    cotangents: Sequence[Tensor | None],
    targets: Sequence[Tensor],
    accuracy: float,
) -> Sequence[Tensor]:
    """Return the targets' gradients, from the cotangents of each variable and then of the cost."""
    problem, values, observability, linearisation, damping = minimum
    if (small := solver_for(problem, values)) is not None:
        found = small.gradients(problem, values, cotangents, targets, observability.threshold)
        if found is not None:
            return found
    step = damping.new_zeros(len(damping), problem.structure.n, requires_grad=True)
    moved = problem.retract(values, step)
    constant_weights = arbitrary_residuals(problem, values, linearisation)
    gradient, cost = problem.gradient_and_cost(moved, constant_weights)
    *value_cotangents, cost_cotangent = cotangents
    outputs = [x for x, c in zip(moved, value_cotangents, strict=True) if c is not None]
    grad_outputs = [c for c in value_cotangents if c is not None]

    if outputs and problem.structure.n:
        [in_tangent] = torch.autograd.grad(outputs, step, grad_outputs, retain_graph=True)
        multipliers = _solve_with_hessian(
            minimum,
            lambda x: torch.autograd.grad(gradient, step, x, retain_graph=True)[0],
            in_tangent,
            accuracy,
        )
        outputs, grad_outputs = [*outputs, gradient], [*grad_outputs, -multipliers]
    if cost_cotangent is not None:  # The cost is stationary, so it needs no multipliers.
        outputs, grad_outputs = [*outputs, cost], [*grad_outputs, cost_cotangent]
    return torch.autograd.grad(outputs, targets, grad_outputs, materialize_grads=True)


@torch.no_grad()
def _solve_with_hessian(
    minimum: _Minimum, multiply: Callable[[Tensor], Tensor], b: Tensor, accuracy: float
) -> Tensor:
    """Return ``H⁻¹ b`` (P, n) in the determined directions, given products with the Hessian H."""
    linearisation, damping = minimum.linearisation, minimum.damping
    diagonal, project = (
        linearisation.diagonal(),
        RangeProjection(linearisation, minimum.observability),
    )
    if (is_degenerate := minimum.observability.is_degenerate).any():
        # A degenerate problem has a gradient only for a loss that ignores its free directions.
        free, whole = ((x * diagonal.rsqrt()).norm(dim=1) for x in (b - project(b, True), b))
        b = b.masked_fill((is_degenerate & (free > _MAX_FREE_FRACTION * whole))[:, None], 0)
    solver = linearisation.factorise(diagonal, damping.clamp(max=MIN_DAMPING[damping.dtype]))

    def precondition(x: Tensor) -> Tensor:
        return project(solver(project(x, transposed=True).unsqueeze(-1)).squeeze(-1))

    return _conjugate_gradients(multiply, precondition, b, accuracy)


def _conjugate_gradients(
    multiply: Callable[[Tensor], Tensor],
    precondition: Callable[[Tensor], Tensor],
    b: Tensor,
    accuracy: float,
) -> Tensor:
    """Solve ``multiply(x) = b`` for each row of (P, n), and return the best iterate on the way.

    Along a gauge, or short of a minimum, there may be no solution. The result is then the
    preconditioner's. The method is algorithm 5.3 of Nocedal and Wright (2006).
    """
    direction = best = precondition(b)
    x, residual = torch.zeros_like(b), b
    error = (b * best).sum(1, keepdim=True)  # the residual's squared norm, as preconditioned
    best_error, target, is_running, stalled = error / 4, accuracy**2 * error, error > 0, 0
    for _ in range(_MAX_CG_ITERATIONS):
        product = multiply(direction)
        curvature = (direction * product).sum(1, keepdim=True)
        is_running &= curvature > 0
        length = (error / curvature).where(is_running, 0)
        x, residual = x + length * direction, residual - length * product
        preconditioned = precondition(residual)
        error, last_error = (residual * preconditioned).sum(1, keepdim=True), error
        is_best = error < best_error
        best, best_error = x.where(is_best, best), error.where(is_best, best_error)
        is_running &= error > target
        stalled = 0 if is_best.any() else stalled + 1
        if stalled > _MAX_CG_ITERATIONS_WITHOUT_PROGRESS or not is_running.any():
            break
        direction = (preconditioned + error / last_error * direction).where(is_running, 0)
    return best
