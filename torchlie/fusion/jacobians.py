"""Derives the Jacobians of a formula by reverse mode, with one pass for each entry of its results.

The seeds are constant ones and zeros, so all that they do not reach folds away.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch

from ..autograd.operation import Operation
from ..symbolic.chain_rule import linearise, pullback
from ..symbolic.linalg import Element, Matrix, Shape, Vector, from_entries, identity
from .errors import FuseError

_MAX_ENTRIES = 16_384
_MAX_ROWS_TIMES_STEPS = 400_000


def checked_argnums(label: str, argnums: Any, side: str, count: int) -> tuple[int, ...]:
    """Check ``argnums`` and ``side``, and return positions among ``count`` arguments."""
    if side not in ("right", "left"):
        raise ValueError(f"side must be 'right' or 'left', got {side!r}")
    indices = (argnums,) if isinstance(argnums, int) else argnums
    if not indices or not all(isinstance(i, int) and -count <= i < count for i in indices):
        raise ValueError(f"{label}: argnums must be among its {count} arguments, got {argnums!r}")
    return tuple(i % count for i in indices)


def with_jacobians(
    operation: Operation,
    groups: Mapping[int, Any],
    indices: Sequence[int],
    side: str,
    dtype: torch.dtype,
) -> tuple[Callable[..., list[Element]], list[Shape]]:
    """Return a formula for the results and then each one's Jacobians, and all their shapes."""
    kernel, results = operation.kernel, [shapes[0] for shapes in operation.results]
    inputs = tuple(argument.shapes[0] for argument in kernel.arguments)
    dofs = [groups[i].dof if groups[i] else math.prod(inputs[i]) for i in indices]
    rows, steps = sum(map(math.prod, results)), len(kernel.program(inputs, dtype).steps)
    if rows * sum(dofs) > _MAX_ENTRIES or rows * steps > _MAX_ROWS_TIMES_STEPS:
        raise FuseError(
            f"{kernel.label}: {rows} × {sum(dofs)} Jacobians of {steps:,} steps are too large for "
            "one kernel. Make the body one residual, and let a batch axis hold the others"
        )

    def formula(*arguments: Element) -> list[Element]:
        values, vjp = linearise(kernel.formula, arguments)
        jacobians = []
        for result, shape in enumerate(results):
            before, after = [None] * result, [None] * (len(results) - result - 1)
            seeds = (from_entries(row, shape) for row in identity(math.prod(shape)))
            gradients = [vjp([*before, seed, *after]) for seed in seeds]
            for i, dof in zip(indices, dofs, strict=True):
                tangents = (
                    _tangent_gradient(groups[i], side, arguments[i], g[i]) for g in gradients
                )
                entries = (x for row in tangents for x in row.entries)
                jacobians.append(from_entries(entries, (*shape, dof)))
        return values + jacobians

    return formula, [*results, *((*shape, dof) for shape in results for dof in dofs)]


def _tangent_gradient(group: Any, side: str, a: Any, gradient: Any) -> Element:
    """Turn a gradient in the entries of ``a`` into that in δ, at 0, of ``plus(a, δ, side)``."""
    if group is None:
        return gradient

    def moved(a: Matrix, delta: Vector) -> Matrix:
        step = identity(group.shapes[0][0]) + group.hat(delta)
        return group.compose(a, step) if side == "right" else group.compose(step, a)

    return pullback(moved, (a, Vector([0] * group.dof)), gradient.padded(group.shapes[0]))[1]
