"""torch's elementwise functions, for any argument at all, with the derivatives torch gives them.

Their steps are named as in torch, after "any_". The groups' formulas have cheaper sin, cos, atan2
and log of their own, which serve only the arguments that those give them.
"""

import math
from collections.abc import Callable

from .scalar import OPERATIONS, Real, Scalar, detach, equal, exp, literal, scalar, sqrt, where


def call(name: str, *args: Real) -> Scalar:
    return Scalar(f"any_{name}", *map(scalar, args))


def _pow_vjp(g: Scalar, result: Scalar, x: Scalar, y: Scalar) -> tuple[Real, Real]:
    if y.op == "literal":
        return g * (y * power(x, literal(y.detail - 1))), 0
    is_flat = where(equal(x, 0), where(y < 0, 0, 1), 0) > 0
    in_x = where(equal(y, 0), 0, y * call("pow", x, y - 1))
    return g * in_x, g * where(is_flat, 0, result * call("log", x))


def power(x: Scalar, y: Scalar) -> Scalar:
    """With torch's own short cuts for a constant exponent."""
    exponent = y.detail if y.op == "literal" else math.nan
    if exponent in (0, 1, 2, 3):
        return [literal(1), x, x * x, x * x * x][int(exponent)]
    if exponent in (0.5, -0.5):
        return sqrt(x) if exponent > 0 else literal(1) / sqrt(x)
    return call("pow", x, y)


def _extreme_vjp(g: Scalar, a: Scalar, b: Scalar) -> tuple[Real, Real]:
    """Of the larger. A tie is shared."""
    share = where(equal(a, b), g / 2, g)
    return where(a < b, 0, share), where(b < a, 0, share)


def floor(x: Scalar) -> Scalar:
    return call("floor", detach(x))


def trunc(x: Scalar) -> Scalar:
    return where(x < 0, literal(-1) * floor(abs(x)), floor(x))


_VJP_RULES: dict[str, Callable[..., tuple[Real, ...]]] = {
    "sin": lambda g, _, x: (g * call("cos", x),),
    "cos": lambda g, _, x: (-g * call("sin", x),),
    "tan": lambda g, y, x: (g * (1 + y * y),),
    "asin": lambda g, _, x: (g / sqrt(1 - x * x),),
    "acos": lambda g, _, x: (-g / sqrt(1 - x * x),),
    "atan": lambda g, _, x: (g / (1 + x * x),),
    "atan2": lambda g, _, y, x: _atan2_vjp(g, y, x),
    "sinh": lambda g, _, x: (g * call("cosh", x),),
    "cosh": lambda g, _, x: (g * call("sinh", x),),
    "tanh": lambda g, y, x: (g * (1 - y * y),),
    "asinh": lambda g, _, x: (g / sqrt(x * x + 1),),
    "acosh": lambda g, _, x: (g / sqrt(x * x - 1),),
    "atanh": lambda g, _, x: (g / (1 - x * x),),
    "sigmoid": lambda g, y, x: (g * (1 - y) * y,),
    "erf": lambda g, _, x: (g * (2 / math.sqrt(math.pi)) * exp(-(x * x)),),
    "expm1": lambda g, y, x: (g * (y + 1),),
    "log": lambda g, _, x: (g / x,),
    "log1p": lambda g, _, x: (g / (x + 1),),
    "pow": _pow_vjp,
    "hypot": lambda g, y, a, b: (g * (a / y), g * (b / y)),
    "maximum": lambda g, _, a, b: _extreme_vjp(g, a, b),
    "minimum": lambda g, _, a, b: _extreme_vjp(g, b, a),
    "fmod": lambda g, _, a, b: (g, -g * trunc(a / b)),
    "floor": lambda g, _, x: (0,),
}


def _atan2_vjp(g: Scalar, y: Scalar, x: Scalar) -> tuple[Real, Real]:
    square = x * x + y * y
    inverse = where(equal(square, 0), 0, 1 / where(equal(square, 0), 1, square))
    return g * x * inverse, -(g * y * inverse)


NAMES = tuple(_VJP_RULES)
VJP_RULES = {f"any_{name}": rule for name, rule in _VJP_RULES.items()}
OPERATIONS.update({f"any_{name}": lambda *args, name=name: call(name, *args) for name in NAMES})
