"""A formula flattened to a list of steps, each distinct step once."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from .linalg import Element, Shape, from_entries
from .scalar import Scalar

# They stand for their first argument, and only guide the chain rule.
_MARKS = ("with_derivative", "result")


class Step(NamedTuple):
    op: str
    args: tuple[int, ...]
    detail: Any = None  # as the value of a constant, which is a step with no arguments


class Program(NamedTuple):
    """Values are numbered: first the entries of the inputs, row by row, then one per step."""

    input_shapes: tuple[Shape, ...]
    steps: tuple[Step, ...]
    output_shapes: tuple[Shape, ...]
    outputs: tuple[tuple[int, ...], ...]

    def numbered_steps(self) -> Iterable[tuple[int, Step]]:
        return enumerate(self.steps, sum(map(math.prod, self.input_shapes)))

    def values(self, operations: Mapping[str, Callable[..., Any]], inputs: Iterable[Any]) -> list:
        """Every numbered value, on whatever kind of number ``operations`` works with."""
        values = list(inputs)
        for op, args, detail in self.steps:
            operands = [values[i] for i in args]
            values.append(operations[op](*(operands if detail is None else (detail, *operands))))
        return values

    def run(self, operations: Mapping[str, Callable[..., Any]], inputs: Iterable[Any]) -> list:
        """The entries of each output."""
        values = self.values(operations, inputs)
        return [[values[i] for i in output] for output in self.outputs]


def trace(
    formula: Callable[..., Sequence[Element]],
    shapes: Sequence[Shape],
    keep_custom_rules: bool = False,
) -> Program:
    """Record what ``formula`` does to arguments of these shapes."""
    arguments = [
        from_entries([Scalar("input") for _ in range(math.prod(shape))], shape) for shape in shapes
    ]
    results = formula(*arguments)
    inputs = [entry for argument in arguments for entry in argument.entries]
    numbers = {entry: i for i, entry in enumerate(inputs)}
    steps: dict[Step, int] = {}
    for node in _dependencies((x for result in results for x in result.entries), keep_custom_rules):
        if node.op in _MARKS and not keep_custom_rules:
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


def _dependencies(roots: Iterable[Scalar], keep_custom_rules: bool) -> list[Scalar]:
    """The roots and all they are computed from, in the order written."""
    seen: set[Scalar] = set()
    pending = list(roots)
    while pending:
        node = pending.pop()
        if node not in seen:
            seen.add(node)
            pending += node.args[:1] if node.op in _MARKS and not keep_custom_rules else node.args
    return sorted(seen, key=lambda node: node.serial)
