"""Finds the values that a computed index or mask can take, by enumerating every case."""

import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import product
from typing import Any

import numpy as np

from ..symbolic.scalar import Scalar

_MAX_CASES = 4096
_COMPARISONS = {"lt": np.less, "le": np.less_equal, "eq": np.equal}
# These are exact on small integers, in any precision.
_EXACT: dict[str, Any] = _COMPARISONS | {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "neg": np.negative,
    "abs": np.abs,
    "where": np.where,
    "detach": np.asarray,
    "any_fmod": np.fmod,
    "any_floor": np.floor,
    "any_maximum": np.maximum,
    "any_minimum": np.minimum,
}


def dependencies(roots: Iterable[Scalar], is_leaf: Any = lambda _: False) -> Iterator[Scalar]:
    """Yield the roots and what they are computed from, in topological order."""
    seen, pending = set(), list(roots)
    while pending:
        if (node := pending.pop()) not in seen:
            seen.add(node)
            pending += () if is_leaf(node) else node.args
    return iter(sorted(seen, key=lambda node: node.serial))


class Cases:
    """An exhaustive evaluator of integer expressions.

    Its variables are the comparisons of real numbers, and positions such as an ``argmax``.
    """

    def __init__(self) -> None:
        self._variables: dict[Scalar, int] = {}  # Each takes the values of range(n).
        self._is_discrete: dict[Scalar, bool] = {}
        self._numbers: dict[Scalar, int] = {}
        self._expressions: dict[Any, int] = {}

    def note_position(self, position: Scalar, length: int) -> None:
        """Make ``position`` a variable that takes the values of ``range(length)``."""
        if position.args:
            self._variables[position], self._is_discrete[position] = length, True

    def of(self, scalars: Sequence[Scalar]) -> np.ndarray | None:
        """Return the values ``(scalars, cases)`` that the scalars can take, or None if unknown."""
        known = self._is_discrete
        for node in dependencies(scalars, known.__contains__):
            if node not in known:
                is_exact = node.op in _EXACT and all(known[each] for each in node.args)
                known[node] = is_exact or node.op in ("constant", "literal")
                if node.op in _COMPARISONS and not known[node]:
                    self._variables[node], known[node] = 2, True
        if not all(known[each] for each in scalars):
            return None
        nodes = [*dependencies(scalars, self._variables.__contains__)]
        variables = [node for node in nodes if node in self._variables]
        keys = self.identity(variables)  # A comparison that is made twice is one variable.
        lengths = {key: self._variables[each] for key, each in zip(keys, variables, strict=True)}
        if math.prod(lengths.values()) > _MAX_CASES:
            return None
        grid = np.array([*product(*map(range, lengths.values()))], float)
        columns = dict(zip(lengths, grid.T, strict=True))
        values = {each: columns[key] for key, each in zip(keys, variables, strict=True)}
        with np.errstate(all="ignore"):
            for node in nodes:
                if node not in values:
                    operands = [values[each] for each in node.args]
                    value = _EXACT[node.op](*operands) if operands else node.detail
                    values[node] = np.broadcast_to(np.asarray(value, float), len(grid))
        return np.array([values[each] for each in scalars]).reshape(len(scalars), len(grid))

    def identity(self, scalars: Sequence[Scalar]) -> tuple[int, ...]:
        """Return value numbers, which are equal for scalars that are computed in the same way."""
        numbers, expressions = self._numbers, self._expressions
        for node in dependencies(scalars, numbers.__contains__):
            if node not in numbers:
                operands = (numbers[each] for each in node.args)
                key = node if node.op == "input" else (node.op, node.detail, *operands)
                numbers[node] = expressions.setdefault(key, len(expressions))
        return tuple(numbers[each] for each in scalars)
