"""torch's elementwise functions over their whole domains, with the derivatives that torch uses.

Their steps have torch's names with the prefix "any_". The groups' formulas use the cheaper sin,
cos, atan2 and log of scalar.py, which are valid only for the arguments that arise there.
"""

import math
from collections.abc import Callable

from .scalar import OPERATIONS, Real, Scalar, detach, equal, exp, literal, scalar, sqrt, where


def call(name: str, *args: Real) -> Scalar:
    """Record a call of the torch function ``name``."""
    return Scalar(f"any_{name}", *map(scalar, args))


def _pow_vjp(g: Scalar, result: Scalar, x: Scalar, y: Scalar) -> tuple[Real, Real]:
    if y.op == "literal":
        return g * (y * power(x, literal(y.detail - 1))), 0
    is_flat = where(equal(x, 0), where(y < 0, 0, 1), 0) > 0
    in_x = where(equal(y, 0), 0, y * call("pow", x, y - 1))
    return g * in_x, g * where(is_flat, 0, result * call("log", x))


def power(x: Scalar, y: Scalar) -> Scalar:
    """Raise ``x`` to ``y``, with the special cases that torch has for a constant exponent."""
    exponent = y.detail if y.op == "literal" else math.nan
    if exponent in (0, 1, 2, 3):
        return [literal(1), x, x * x, x * x * x][int(exponent)]
    if exponent in (0.5, -0.5):
        return sqrt(x) if exponent > 0 else literal(1) / sqrt(x)
    return call("pow", x, y)


def _maximum_vjp(g: Scalar, a: Scalar, b: Scalar) -> tuple[Real, Real]:
    """Give the gradient to the larger argument, or half to each in a tie."""
    share = where(equal(a, b), g / 2, g)
    return where(a < b, 0, share), where(b < a, 0, share)


def _atan2_vjp(g: Scalar, result: Scalar, y: Scalar, x: Scalar) -> tuple[Real, Real]:
    square = x * x + y * y
    inverse = where(equal(square, 0), 0, 1 / where(equal(square, 0), 1, square))
    return g * x * inverse, -(g * y * inverse)


def floor(x: Scalar) -> Scalar:
    """Round down. The result has no gradient."""
    return call("floor", detach(x))


def trunc(x: Scalar) -> Scalar:
    """Round towards zero. The result has no gradient."""
    return where(x < 0, literal(-1) * floor(abs(x)), floor(x))


_VJP_RULES: dict[str, Callable[..., tuple[Real, ...]]] = {
    "sin": lambda g, _, x: (g * call("cos", x),),
    "cos": lambda g, _, x: (-g * call("sin", x),),
    "tan": lambda g, y, x: (g * (1 + y * y),),
    "asin": lambda g, _, x: (g / sqrt(1 - x * x),),
    "acos": lambda g, _, x: (-g / sqrt(1 - x * x),),
    "atan": lambda g, _, x: (g / (1 + x * x),),
    "atan2": _atan2_vjp,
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
    "maximum": lambda g, _, a, b: _maximum_vjp(g, a, b),
    "minimum": lambda g, _, a, b: _maximum_vjp(g, b, a),
    "fmod": lambda g, _, a, b: (g, -g * trunc(a / b)),
    "floor": lambda g, _, x: (0,),
}


NAMES = tuple(_VJP_RULES)
VJP_RULES = {f"any_{name}": rule for name, rule in _VJP_RULES.items()}
OPERATIONS.update({f"any_{name}": lambda *args, name=name: call(name, *args) for name in NAMES})
