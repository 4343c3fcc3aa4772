"""Exact versions of the functions that Triton compiles to something inexact.

Its interpreter computes the originals exactly, with NumPy, so only the PTX shows the fault.
"""

import triton
import triton.language as tl


@triton.jit
def floor(x: tl.tensor, INTEGER: tl.constexpr, MANTISSA: tl.constexpr) -> tl.tensor:
    """Round down. In float32, ``tl.floor`` takes a negative subnormal number for zero."""
    small = tl.where(tl.abs(x) < (1 << MANTISSA), x, 0)
    truncated = small.to(INTEGER).to(x.dtype)
    return tl.where(truncated == small, x, tl.where(truncated > small, truncated - 1, truncated))


@triton.jit
def fmod(a: tl.tensor, b: tl.tensor, INTEGER: tl.constexpr, MANTISSA: tl.constexpr) -> tl.tensor:
    """Find the remainder by long division of the significands, as integers.

    Triton's ``a % b`` is ``a - trunc(a / b) b``, which is off by ``b`` or more where the quotient
    is rounded.
    """
    x = tl.abs(a).to(INTEGER, bitcast=True).to(tl.int64)
    y = tl.abs(b).to(INTEGER, bitcast=True).to(tl.int64)
    # A subnormal number has the exponent of the least normal one, and no leading 1.
    x_exponent, y_exponent = tl.maximum(x >> MANTISSA, 1), tl.maximum(y >> MANTISSA, 1)
    is_defined = (tl.abs(a) < float("inf")) & (tl.abs(b) > 0)
    is_divided = is_defined & (x >= y)
    divisor = tl.where(is_divided, y - ((y_exponent - 1) << MANTISSA), 1)
    rest = (x - ((x_exponent - 1) << MANTISSA)) % divisor
    bits_left = tl.where(is_divided, x_exponent - y_exponent, 0)
    while tl.max(bits_left) > 0:
        bits = tl.minimum(bits_left, 62 - MANTISSA)
        rest = (rest << bits) % divisor
        bits_left -= bits
    # Both products are exact, because the remainder is representable.
    scale = (y_exponent << MANTISSA).to(INTEGER).to(a.dtype, bitcast=True)
    size = rest.to(a.dtype) * (1.0 / (1 << MANTISSA)) * scale
    signed = tl.where(a < 0, size * -1, size)
    return tl.where(is_divided, signed, tl.where(is_defined, a, float("nan")))
