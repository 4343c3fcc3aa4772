"""The gradient of a solution, from the condition that it meets and not from the way there.

At a minimum the cost's gradient g(x, θ) is zero, so ``dx = -H⁻¹ (∂g/∂θ) dθ`` with H the Hessian.
The Gauss-Newton matrix is H only if the residuals vanish. So H is applied exactly, by autograd,
in conjugate gradients that the Gauss-Newton matrix preconditions.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .levenberg import LEAST_DAMPING, Outcome
from .problem import Problem

_MOST_PRODUCTS = 500
_PATIENCE = 25  # products without progress


class AtTheMinimum(torch.autograd.Function):
    """Gives the values and costs of an outcome as functions of the initial values and the data."""

    @staticmethod
    def forward(
        ctx: Any,
        problem: Problem,
        outcome: Outcome,
        is_sound: Tensor,
        accuracy: float,
        *inputs: Tensor,
    ) -> tuple[Tensor, ...]:
        ctx.problem, ctx.accuracy = problem._replace(data=()), accuracy
        data = inputs[len(outcome.values) :]
        ctx.save_for_backward(is_sound, outcome.state, outcome.damping, *outcome.values, *data)
        ctx.set_materialize_grads(False)
        return *(value.clone() for value in outcome.values), outcome.state[:, -1].clone()

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor | None) -> Any:
        if torch.is_grad_enabled():
            raise RuntimeError("solve has no second derivatives; do not pass create_graph=True")
        is_sound, state, damping, *saved = ctx.saved_tensors
        wanted, count = ctx.needs_input_grad[4:], len(ctx.problem.groups)
        with torch.enable_grad():
            leaves = [x.detach().requires_grad_(w) for x, w in zip(saved, wanted, strict=True)]
            problem, values = ctx.problem._replace(data=leaves[count:]), leaves[:count]
            # Left out altogether, since even zero times their NaN would spoil what is shared.
            if not is_sound.all():
                sound = is_sound.nonzero()[:, 0]
                problem = problem.only(sound)
                values = [x[sound] for x in values]
                state = state[sound]
                damping = damping[sound]
                cotangents = tuple(None if x is None else x[sound] for x in cotangents)
            targets = [leaf for leaf in leaves if leaf.requires_grad]
            if len(state) and any(x is not None for x in cotangents):
                found = _gradients(
                    problem, values, state, damping, cotangents, targets, ctx.accuracy
                )
            else:
                found = [*map(torch.zeros_like, targets)]
        remaining = iter(found)
        grads: list[Any] = [next(remaining) if is_wanted else None for is_wanted in wanted]
        for v, free in enumerate(problem.structure.free):
            if wanted[v]:  # where a free element started does not matter
                grads[v] = grads[v].masked_fill(free.view(-1, *[1] * (grads[v].dim() - 2)), 0)
        return None, None, None, None, *grads


def _gradients(
    problem: Problem,
    values: Sequence[Tensor],
    state: Tensor,
    damping: Tensor,
    cotangents: Sequence[Tensor | None],
    targets: Sequence[Tensor],
    accuracy: float,
) -> Sequence[Tensor]:
    step = state.new_zeros(len(state), problem.structure.n, requires_grad=True)
    moved = problem.moved(values, step)
    gradient, cost = problem.gradient_and_cost(moved)
    given = [(x, c) for x, c in zip([*moved, cost], cotangents, strict=True) if c is not None]
    outputs, weights = [x for x, _ in given], [c for _, c in given]

    # The cost is stationary, so it passes nothing on through the values.
    if any(cotangent is not None for cotangent in cotangents[:-1]) and problem.structure.n:
        last = len(given) - (cotangents[-1] is not None)
        [pull] = torch.autograd.grad(outputs[:last], step, weights[:last], retain_graph=True)
        with torch.no_grad():
            diagonal = problem.diagonal(state)
            added = damping.clamp(max=LEAST_DAMPING[state.dtype]).unsqueeze(1) * diagonal
            solver = problem.factorise(state, diagonal + added)
            multipliers = _conjugate_gradients(
                lambda x: torch.autograd.grad(gradient, step, x, retain_graph=True)[0],
                lambda x: solver(x.unsqueeze(-1)).squeeze(-1),
                pull,
                accuracy,
            )
        outputs, weights = [*outputs, gradient], [*weights, -multipliers]
    return torch.autograd.grad(outputs, targets, weights, materialize_grads=True)


def _conjugate_gradients(
    multiply: Callable[[Tensor], Tensor],
    precondition: Callable[[Tensor], Tensor],
    b: Tensor,
    accuracy: float,
) -> Tensor:
    """For each row of (P, n), the best estimate on the way.

    Along a gauge, or short of a minimum, there may be no solution. Then it is the preconditioner's.
    """
    direction = best = precondition(b)
    x, residual, size = torch.zeros_like(b), b, (b * best).sum(1, keepdim=True)
    least, enough, is_going, waited = size / 4, accuracy**2 * size, size > 0, 0
    for _ in range(_MOST_PRODUCTS):
        image = multiply(direction)
        curvature = (direction * image).sum(1, keepdim=True)
        is_going &= curvature > 0
        length = (size / curvature).where(is_going, 0)
        x, residual = x + length * direction, residual - length * image
        corrected = precondition(residual)
        size, before = (residual * corrected).sum(1, keepdim=True), size
        is_best = size < least
        best, least = x.where(is_best, best), size.where(is_best, least)
        is_going &= size > enough
        waited = 0 if is_best.any() else waited + 1
        if waited > _PATIENCE or not is_going.any():
            break
        direction = (corrected + size / before * direction).where(is_going, 0)
    return best
