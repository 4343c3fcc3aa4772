"""Traces a formula into a straight-line program, with common subexpressions eliminated."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from .linalg import Element, Shape, from_entries
from .scalar import Scalar

# These operations equal their first argument, and only tell the chain rule how to differentiate it.
_CUSTOM_RULES = ("with_derivative", "result")


class Step(NamedTuple):
    """One operation of a program. ``args`` holds the numbers of its operands."""

    op: str
    args: tuple[int, ...]
    detail: Any = None  # For a constant, which has no arguments, this is its value.


class Program(NamedTuple):
    """A formula as a list of steps, in static single-assignment form.

    Values are numbered: first the entries of the inputs in row-major order, and then one for each
    step. ``outputs`` holds the numbers of each output's entries.
    """

    input_shapes: tuple[Shape, ...]
    steps: tuple[Step, ...]
    output_shapes: tuple[Shape, ...]
    outputs: tuple[tuple[int, ...], ...]

    def numbered_steps(self) -> Iterable[tuple[int, Step]]:
        """Pair each step with the number of the value that it computes."""
        return enumerate(self.steps, sum(map(math.prod, self.input_shapes)))

    def values(self, operations: Mapping[str, Callable[..., Any]], inputs: Iterable[Any]) -> list:
        """Compute every numbered value, on whatever kind of number ``operations`` works with."""
        values = list(inputs)
        for op, args, detail in self.steps:
            operands = [values[i] for i in args]
            values.append(operations[op](*(operands if detail is None else (detail, *operands))))
        return values

    def run(self, operations: Mapping[str, Callable[..., Any]], inputs: Iterable[Any]) -> list:
        """Interpret the program with ``operations``, and return the entries of each output."""
        values = self.values(operations, inputs)
        return [[values[i] for i in output] for output in self.outputs]


def trace(
    formula: Callable[..., Sequence[Element]],
    shapes: Sequence[Shape],
    keep_custom_rules: bool = False,
) -> Program:
    """Record what ``formula`` does to arguments of the given shapes.

    A program that is to be differentiated needs ``keep_custom_rules``, which keeps the steps made
    by ``with_derivative`` and ``with_backward``. No back end can run those.
    """
    arguments = [
        from_entries([Scalar("input") for _ in range(math.prod(shape))], shape) for shape in shapes
    ]
    results = formula(*arguments)
    inputs = [entry for argument in arguments for entry in argument.entries]
    numbers = {entry: i for i, entry in enumerate(inputs)}
    steps: dict[Step, int] = {}
    skipped = () if keep_custom_rules else _CUSTOM_RULES
    for node in _dependencies((x for result in results for x in result.entries), skipped):
        if node.op in skipped:
            numbers[node] = numbers[node.args[0]]
        elif node.op != "input":
            args = [numbers[arg] for arg in node.args]
            if node.op in ("add", "mul"):
                args.sort()
            step = Step(node.op, tuple(args), node.detail)
            numbers[node] = steps.setdefault(step, len(inputs) + len(steps))
    return Program(
        tuple(shapes),
        tuple(steps),
        tuple(result.shape for result in results),
        tuple(tuple(numbers[entry] for entry in result.entries) for result in results),
    )


def _dependencies(roots: Iterable[Scalar], skipped: Sequence[str]) -> list[Scalar]:
    """List the roots and all that they are computed from, in the order of their creation."""
    seen: set[Scalar] = set()
    pending = list(roots)
    while pending:
        node = pending.pop()
        if node not in seen:
            seen.add(node)
            pending += node.args[:1] if node.op in skipped else node.args
    return sorted(seen, key=lambda node: node.serial)
