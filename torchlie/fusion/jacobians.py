"""Jacobians of a formula: its backward pass for each entry of its results.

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

_MOST_ENTRIES = 16_384
_MOST_WORK = 400_000  # rows times steps


def checked_argnums(label: str, argnums: Any, side: str, count: int) -> tuple[int, ...]:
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
    """The formula of the results and then each one's Jacobians, and the shapes of all those."""
    kernel, results = operation.kernel, [shapes[0] for shapes in operation.results]
    inputs = tuple(argument.shapes[0] for argument in kernel.arguments)
    dofs = [groups[i].dof if groups[i] else math.prod(inputs[i]) for i in indices]
    rows, steps = sum(map(math.prod, results)), len(kernel.program(inputs, dtype).steps)
    if rows * sum(dofs) > _MOST_ENTRIES or rows * steps > _MOST_WORK:
        raise FuseError(
            f"{kernel.label}: {rows} × {sum(dofs)} Jacobians of {steps:,} steps are too large for "
            "one kernel. Make the body one residual, and let a batch axis hold the others"
        )

    def formula(*arguments: Element) -> list[Element]:
        values, pull = linearise(kernel.formula, arguments)
        jacobians = []
        for result, shape in enumerate(results):
            gradients = [
                pull(
                    [
                        from_entries(seed, shape) if k == result else None
                        for k in range(len(results))
                    ]
                )
                for seed in identity(math.prod(shape))
            ]
            for i, dof in zip(indices, dofs, strict=True):
                tangents = (_along(groups[i], side, arguments[i], each[i]) for each in gradients)
                jacobians.append(
                    from_entries((x for row in tangents for x in row.entries), (*shape, dof))
                )
        return values + jacobians

    return formula, [*results, *((*shape, dof) for shape in results for dof in dofs)]


def _along(group: Any, side: str, a: Any, gradient: Any) -> Element:
    """The gradient in δ, at 0, of a function of ``plus(a, δ, side)``."""
    if group is None:
        return gradient

    def moved(a: Matrix, delta: Vector) -> Matrix:
        step = identity(group.shapes[0][0]) + group.hat(delta)
        return group.compose(a, step) if side == "right" else group.compose(step, a)

    return pullback(moved, (a, Vector([0] * group.dof)), gradient.padded(group.shapes[0]))[1]
