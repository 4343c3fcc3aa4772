"""Reverse-mode differentiation of recorded formulas, which yields another recorded formula.

See Griewank and Walther, Evaluating Derivatives (2008), chapter 3.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from itertools import islice
from typing import Any, NamedTuple

from .functions import VJP_RULES
from .linalg import Element, Shape, from_entries
from .program import trace
from .scalar import OPERATIONS, Scalar, cos, scalar, sin, where

# Each rule maps (the result's gradient, the result, *operands) to the operands' gradients.
_RULES: dict[str, Callable[..., tuple[Scalar | float, ...]]] = VJP_RULES | {
    "add": lambda g, _, a, b: (g, g),
    "sub": lambda g, _, a, b: (g, -g),
    "mul": lambda g, _, a, b: (g * b, g * a),
    "div": lambda g, y, a, b: (g / b, -(g / b) * y),
    "neg": lambda g, _, a: (-g,),
    "abs": lambda g, _, a: (where(a < 0, -g, where(a > 0, g, 0)),),
    "where": lambda g, _, c, a, b: (0, where(c, g, 0), where(c, 0, g)),
    "sqrt": lambda g, y, a: (g / (2 * y),),
    "sin": lambda g, _, a: (g * cos(a),),
    "cos": lambda g, _, a: (-g * sin(a),),
    "atan2": lambda g, _, y, x: (g / (x * x + y * y) * x, -(g / (x * x + y * y)) * y),
    "exp": lambda g, y, a: (g * y,),
    "log": lambda g, _, a: (g / a,),
    "with_derivative": lambda g, _, value, x, derivative: (0, g * derivative, 0),
    "detach": lambda g, _, a: (0,),
    "correction": lambda g, _, a: (0,),
}

# A backward formula maps (arguments, results, the results' gradients) to the arguments' gradients.
Backward = Callable[[Sequence[Element], Sequence[Element], Sequence[Element]], Sequence[Element]]


class _CustomCall(NamedTuple):
    backward: Backward
    arguments: tuple[Shape, ...]
    results: tuple[Shape, ...]
    name: str

    def __repr__(self) -> str:
        return self.name


def with_backward(
    name: str, backward: Backward, arguments: Sequence[Element], results: Sequence[Element]
) -> list[Element]:
    """Mark ``results`` so that the chain rule differentiates them by calling ``backward``."""
    inputs, outputs = (tuple(element.shape for element in each) for each in (arguments, results))
    detail = _CustomCall(backward, inputs, outputs, name)
    call = Scalar("call", *_entries([*arguments, *results]), detail=detail)
    marked = [
        entry if entry.value is not None else Scalar("result", entry, call, detail=index)
        for index, entry in enumerate(_entries(results))
    ]
    return _elements(marked, outputs)


def linearise(
    formula: Callable[..., Sequence[Element]], arguments: Sequence[Element]
) -> tuple[list[Element], Callable[[Sequence[Element | None]], list[Any]]]:
    """Return a formula's results and its vector-Jacobian product (VJP), as ``torch.func.vjp``.

    The VJP maps the results' gradients, with None for an unused result, to those of ``arguments``.
    """
    program = trace(formula, [argument.shape for argument in arguments], keep_custom_rules=True)
    values = program.values(OPERATIONS, _entries(arguments))
    steps = [*program.numbered_steps()][::-1]

    def vjp(cotangents: Sequence[Element | None]) -> list[Any]:
        grads = [scalar(0)] * len(values)
        # This gathers the gradients of the results of each call with a backward formula.
        call_grads: dict[int, dict[int, Scalar]] = defaultdict(dict)
        for numbers, cotangent in zip(program.outputs, cotangents, strict=True):
            entries = () if cotangent is None else cotangent.entries
            for number, entry in zip(numbers, entries, strict=False):
                grads[number] += entry
        for number, (op, args, detail) in steps:
            operands = [values[i] for i in args]
            if number in call_grads:
                contributions = _custom_vjp(detail, operands, call_grads[number])
            elif not args or grads[number].value == 0:
                continue
            elif op == "result":
                call_grads[args[1]][detail] = grads[number]
                continue
            else:
                contributions = _RULES[op](grads[number], values[number], *operands)
            for operand, contribution in zip(args, contributions, strict=False):
                grads[operand] += contribution
        return _elements(grads, program.input_shapes)

    results = (values[number] for numbers in program.outputs for number in numbers)
    return _elements(results, program.output_shapes), vjp


def pullback(formula: Callable[..., Element], args: Sequence[Element], grad: Element) -> list[Any]:
    """Return the gradient of ``<grad, formula(*args)>`` with respect to each of ``args``."""
    return linearise(lambda *inputs: [formula(*inputs)], args)[1]([grad])


def _custom_vjp(call: _CustomCall, operands: list[Scalar], grads: dict[int, Scalar]) -> Any:
    """Apply a marked call's backward formula to flat lists of entries."""
    entries = iter(operands)
    arguments, results = _elements(entries, call.arguments), _elements(entries, call.results)
    cotangents = _elements((grads.get(i, scalar(0)) for i in range(len(operands))), call.results)
    return _entries(call.backward(arguments, results, cotangents))


def _entries(elements: Iterable[Element]) -> list[Scalar]:
    return [entry for element in elements for entry in element.entries]


def _elements(entries: Iterable[Scalar], shapes: Iterable[Shape]) -> list[Element]:
    remaining = iter(entries)
    return [from_entries(islice(remaining, math.prod(shape)), shape) for shape in shapes]
