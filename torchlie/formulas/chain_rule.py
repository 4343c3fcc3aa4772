"""Derivatives of the formulas that need no insight, such as products, worked out symbolically."""

from collections.abc import Callable, Sequence
from itertools import islice
from typing import Any

from .linalg import Element, from_entries
from .program import trace
from .scalar import OPERATIONS, Scalar, cos, scalar, sin, where

# From (gradient of the result, result, *operands) to the gradient of each operand.
_RULES: dict[str, Callable[..., tuple[Scalar | float, ...]]] = {
    "add": lambda g, _, a, b: (g, g),
    "sub": lambda g, _, a, b: (g, -g),
    "mul": lambda g, _, a, b: (g * b, g * a),
    "div": lambda g, y, a, b: (g / b, -(g / b) * y),
    "neg": lambda g, _, a: (-g,),
    "abs": lambda g, _, a: (where(a < 0, -g, g),),
    "where": lambda g, _, c, a, b: (0, where(c, g, 0), where(c, 0, g)),
    "sqrt": lambda g, y, a: (g / (2 * y),),
    "sin": lambda g, _, a: (g * cos(a),),
    "cos": lambda g, _, a: (-g * sin(a),),
    "atan2": lambda g, _, y, x: (g / (x * x + y * y) * x, -(g / (x * x + y * y)) * y),
    "exp": lambda g, y, a: (g * y,),
    "log": lambda g, _, a: (g / a,),
    "with_slope": lambda g, _, value, x, slope: (0, g * slope, 0),
    "detach": lambda g, _, a: (0,),
    "correction": lambda g, _, a: (0,),
}


def pullback(formula: Callable[..., Element], args: Sequence[Element], grad: Element) -> list[Any]:
    """The gradient of ``<grad, formula(*args)>`` with respect to each of ``args``."""
    program = trace(
        lambda *inputs: [formula(*inputs)], [arg.shape for arg in args], keep_slopes=True
    )
    values = program.values(OPERATIONS, (entry for arg in args for entry in arg.entries))
    grads = [scalar(0)] * len(values)
    for number, entry in zip(program.outputs[0], grad.entries, strict=True):
        grads[number] += entry
    for number, step in reversed(list(program.numbered_steps())):
        if step.args and grads[number].value != 0:
            shares = _RULES[step.op](grads[number], values[number], *(values[i] for i in step.args))
            for operand, share in zip(step.args, shares, strict=True):
                grads[operand] += share
    entries = iter(grads)
    return [from_entries(islice(entries, len(arg.entries)), arg.shape) for arg in args]
