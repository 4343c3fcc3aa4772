"""The elementwise operators."""

import math
from collections.abc import Callable, Iterable
from functools import cache, partial
from typing import Any

import numpy as np
import torch

from ..._utils.threads import run_in_thread
from ...symbolic import functions
from ...symbolic.functions import call, floor, power, trunc
from ...symbolic.scalar import Scalar, detach, equal, exp, literal, sqrt, where
from .table import (
    MINUS_ONE,
    ONE,
    OPERATORS,
    ZERO,
    Call,
    Unsupported,
    as_truth,
    cast,
    choose,
    each,
    is_infinite,
    negation,
    scaled,
    sign,
    truth,
)


def _numbers(context: Call, args: Iterable[Any]) -> list[Any]:
    """Turn Python numbers into constants, and leave None and strings as they are."""
    return [context.literal(x) if isinstance(x, int | float) else x for x in args]


def _elementwise(names: str, function: Callable[..., Scalar]) -> None:
    def operator(context: Call, *args: Any) -> np.ndarray:
        return each(function, *_numbers(context, args))

    OPERATORS.update(dict.fromkeys(names.split(), operator))


def _gradient_at_bound(is_tensor: bool) -> float:
    """Measure clamp's gradient at a bound: 1 in torch 2.13, but 0 in 2.16, or ½ at a tensor."""
    x = torch.zeros((), dtype=torch.float32, device="cpu", requires_grad=True)
    node: Any = x.clamp_min(x if is_tensor else 0).grad_fn
    shares = node(torch.ones_like(x))
    return (shares[0] if is_tensor else shares).item()


@cache
def _gradients_at_bounds() -> list[float]:
    """Measure it for a number and for a tensor, in a thread that the recorder does not see."""
    future = run_in_thread(lambda: [*map(_gradient_at_bound, (False, True))], "torchlie.fuse")
    return future.result()


def _clamp(share: float, x: Scalar, low: Scalar | None, high: Scalar | None) -> Scalar:
    """Clamp with the gradient ``share`` at a bound. Unless that is ½, a NaN gets no gradient."""

    def bounded(extreme: str, bound: Scalar, a: Scalar, b: Scalar) -> Scalar:
        """Apply one bound, within which ``x`` lies if ``a <= b``."""
        if share == 0.5:
            return call(extreme, x, bound)
        within = x if share else where(a < b, x, detach(x))
        return where(a <= b, within, where(b < a, bound, detach(x + bound)))

    if low is not None:
        x = bounded("maximum", low, low, x)
    return x if high is None else bounded("minimum", high, x, high)


def _clamped(context: Call, x: np.ndarray, *bounds: Any) -> np.ndarray:
    given = dict(zip([*context.named][1:], bounds, strict=True))
    share = _gradients_at_bounds()[any(isinstance(bound, np.ndarray) for bound in bounds)]
    ends = (given.get(name) for name in ("min", "max"))
    return each(partial(_clamp, share), x, *_numbers(context, ends))


def _round(x: Scalar) -> Scalar:
    """Round to the nearest integer, and halves to the even one."""
    size = abs(detach(x))
    down = floor(size)
    is_odd = down - 2 * floor(down / 2)
    rounded = down + where(equal(size - down, 0.5), is_odd, where(size - down > 0.5, 1, 0))
    return where(equal(x, 0), detach(x), where(x < 0, MINUS_ONE * rounded, rounded))


def _remainder(a: Scalar, b: Scalar) -> Scalar:
    rest = call("fmod", a, b)
    return where(sign(rest) * sign(b) < 0, rest + b, rest)


def _floor_divide(a: Scalar, b: Scalar) -> Scalar:
    """Divide and round down as Python does, in which ``1 // 0.1`` is 9."""
    a, b = detach(a), detach(b)
    rest = call("fmod", a, b)
    quotient = (a - rest) / b - truth(sign(rest) * sign(b) < 0)
    nearest = floor(quotient) + truth(quotient - floor(quotient) > 0.5)
    signed_zero = quotient * quotient * (a / b)
    return where(equal(b, 0), a / b, where(equal(quotient, 0), signed_zero, nearest))


def _divide(a: Scalar, b: Scalar, rounding: str | None = None) -> Scalar:
    if rounding is None:
        return a / b
    return trunc(a / b) if rounding == "trunc" else _floor_divide(a, b)


def _nan_to_num(context: Call, x: np.ndarray, nan: Any, high: Any, low: Any) -> np.ndarray:
    largest = torch.finfo(context.like.dtype).max if context.like.is_floating_point() else 0
    nan, high, low = (
        context.literal(default if given is None else given)
        for given, default in ((nan, 0), (high, largest), (low, -largest))
    )
    return each(
        lambda x: where(is_infinite(x), where(x < 0, low, high), where(equal(x, x), x, nan)), x
    )


def _lerp(a: Scalar, b: Scalar, t: Scalar) -> Scalar:
    return where(abs(t) < 0.5, a + t * (b - a), b - (b - a) * (ONE - t))


def _softplus(x: Scalar, beta: Scalar, threshold: Scalar) -> Scalar:
    is_linear = beta * x > threshold
    return where(is_linear, x, call("log1p", exp(where(is_linear, ZERO, beta * x))) / beta)


def _elu(x: Scalar, alpha: Scalar, scale: Scalar, input_scale: Scalar) -> Scalar:
    return scale * where(x > 0, x, alpha * call("expm1", input_scale * where(x > 0, ZERO, x)))


def _sinc(x: Scalar) -> Scalar:
    angle = literal(math.pi) * where(equal(x, 0), ONE, x)
    return where(equal(x, 0), ONE, call("sin", angle) / angle)


for _name in functions.NAMES:
    _elementwise(_name, partial(call, _name))
for _names, _function in {
    "add": lambda a, b, alpha: a + scaled(alpha, b),
    "sub": lambda a, b, alpha: a - scaled(alpha, b),
    "rsub": lambda a, b, alpha: b - scaled(alpha, a),
    "mul": lambda a, b: a * b,
    "div": _divide,
    "floor_divide": _floor_divide,
    "remainder": _remainder,
    "neg": lambda x: MINUS_ONE * x,
    "reciprocal": lambda x: ONE / x,
    "addcmul": lambda a, b, c, value: a + scaled(value, b) * c,
    "addcdiv": lambda a, b, c, value: a + scaled(value, b) / c,
    "lerp": _lerp,
    "abs": abs,
    "sign sgn": sign,
    "copysign": lambda a, b: where(b + ONE / detach(b) < 0, MINUS_ONE, ONE) * abs(a),
    "sqrt": sqrt,
    "rsqrt": lambda x: power(x, literal(-0.5)),
    "pow": power,
    "exp": exp,
    "exp2": lambda x: call("pow", literal(2), x),
    "log2": lambda x: call("log", x) / literal(math.log(2)),
    "log10": lambda x: call("log", x) / literal(math.log(10)),
    "deg2rad": lambda x: x * literal(math.pi / 180),
    "rad2deg": lambda x: x * literal(180 / math.pi),
    "floor": floor,
    "ceil": lambda x: MINUS_ONE * floor(MINUS_ONE * x),
    "trunc": trunc,
    "frac": lambda x: x - trunc(x),
    "relu": lambda x: where(x <= 0, where(x < 0, ZERO, detach(x)), x),
    "leaky_relu": lambda x, slope: where(x > 0, x, x * slope),
    "hardtanh": lambda x, low, high: where(x <= low, low, where(high <= x, high, x)),
    "softplus": _softplus,
    "elu": _elu,
    "sinc": _sinc,
    "silu": lambda x: x * call("sigmoid", x),
    "where": choose,
    "masked_fill": lambda x, mask, value: choose(mask, value, x),
    "eq": lambda a, b: truth(equal(a, b)),
    "ne": lambda a, b: negation(truth(equal(a, b))),
    "lt": lambda a, b: truth(a < b),
    "le": lambda a, b: truth(a <= b),
    "gt": lambda a, b: truth(b < a),
    "ge": lambda a, b: truth(b <= a),
    "isnan": lambda x: negation(truth(equal(x, x))),
    "isinf": lambda x: truth(is_infinite(x)),
    "logical_not": negation,
    "logical_and": lambda a, b: choose(a, as_truth(b), ZERO),
    "logical_or": lambda a, b: choose(a, ONE, as_truth(b)),
    "logical_xor": lambda a, b: choose(a, negation(b), as_truth(b)),
}.items():
    _elementwise(_names, _function)  # type: ignore[arg-type]


def _bitwise(name: str, context: Call, *args: Any) -> np.ndarray:
    if context.like.dtype != torch.bool:
        raise Unsupported("it works on the bits of integers. Use masks, or arithmetic")
    return OPERATORS[f"logical_{name}"](context, *args)


def _rounded(context: Call, x: np.ndarray, decimals: int = 0) -> np.ndarray:
    scale = context.literal(10.0**decimals)
    return each(lambda x: _round(scaled(scale, x)) / scale, x)


def _converted(context: Call, x: np.ndarray, *_: Any) -> np.ndarray:
    return x if context.named["self"].dtype == context.like.dtype else cast(x, context.like.dtype)


OPERATORS |= {f"bitwise_{name}": partial(_bitwise, name) for name in ("and", "or", "xor", "not")}
OPERATORS |= dict.fromkeys(("clamp", "clamp_min", "clamp_max"), _clamped)
OPERATORS |= {"round": _rounded, "nan_to_num": _nan_to_num, "_to_copy": _converted}
