"""The real roots of many polynomials, by bisection with Sturm sequences.

Coefficients are listed from the highest power down. See Nistér, "An efficient solution to the
five-point relative pose problem" (PAMI 2004), appendix A.
"""

import torch
from torch import Tensor

from ..fusion import fuse
from .indexing import selected

_BISECTIONS_PER_LAUNCH = 8  # A short kernel is quick to compile.


def real_roots(polynomials: Tensor, bits: int) -> tuple[Tensor, Tensor, Tensor]:
    """Find the real roots of ``polynomials`` (S, n + 1) of even degree, which come in pairs.

    Returns the roots (2, R), the ascending row (R,) that each pair is of, and which pairs (R,) are
    not padding. Roots of order 1 have about so many ``bits``. A polynomial with a NaN has no roots.
    """
    degree = polynomials.shape[1] - 1
    recurrences, has_pair, changes = _sturm_sequence(polynomials, size=degree + 1)
    if not len(polynomials):  # Padding would have no row to repeat.
        return changes.new_empty(2, 0), changes.view(-1).long(), has_pair.view(-1)
    [pairs], [is_valid] = selected(has_pair.view(1, -1))
    rows = pairs // (degree // 2)
    recurrences, changes = recurrences.index_select(0, rows), changes.view(-1).gather(0, pairs)
    changes = torch.stack([changes, changes - 1])
    centres = torch.zeros_like(changes)
    for known in range(0, bits, _BISECTIONS_PER_LAUNCH):
        centres = _bisect(recurrences, changes, centres, 0.5**known, degree=degree)
    return _unbounded(centres), rows, is_valid


def multiply(p: Tensor, q: Tensor) -> Tensor:
    """Return the product of two polynomials."""
    product = p.new_zeros(len(p) + len(q) - 1)
    for i, coefficient in enumerate(p):
        product[i : i + len(q)] += coefficient * q
    return product


def evaluate(polynomials: Tensor, x: Tensor) -> Tensor:
    """Evaluate ``polynomials`` (..., n + 1) by Horner's rule."""
    value, *others = polynomials.unbind(-1)
    for coefficient in others:
        value = value * x + coefficient
    return value


@fuse("size")
def _sturm_sequence(polynomial: Tensor, *, size: int) -> tuple[Tensor, Tensor, Tensor]:
    """Return a Sturm sequence, which pairs of roots are real, and the sign changes left of each.

    The sequence is given as the rows (a, b, c) of ``f[k] = (a x + b) f[k + 1] - c f[k + 2]``.
    """
    upper = polynomial / polynomial[0]
    lower = upper[:-1] * torch.arange(size - 1, 0, -1) / (size - 1)
    zero, rows = polynomial.new_zeros(1), []
    for _ in range(size - 1):
        # Every leading coefficient is ±1, so multiplying by it divides.
        a = upper[0] * lower[0]
        remainder = upper[1:] - a * torch.cat([lower[1:], zero])
        b = remainder[0] * lower[0]
        remainder = remainder[1:] - b * lower[1:]
        c = remainder[0].abs() if len(remainder) else zero[0]
        rows.append(torch.stack([a, b, c]))
        upper, lower = lower, -remainder * c.reciprocal()
    recurrence = torch.stack(rows)
    count = recurrence[:, 0].sum()
    earlier = torch.arange(0, size - 1, 2)
    return recurrence, earlier + 0.5 < count, (count + size - 1) / 2 - earlier


@fuse(("degree", 3), (), (), ())
def _bisect(
    recurrence: Tensor, changes: Tensor, centre: Tensor, radius: Tensor, *, degree: int
) -> Tensor:
    """Narrow an interval about the point at which the sign changes fall below ``changes``."""
    rows = [row.unbind() for row in recurrence.flip(0)]
    for _ in range(_BISECTIONS_PER_LAUNCH):
        x, values = _unbounded(centre), [torch.zeros_like(centre), torch.ones_like(centre)]
        for a, b, c in rows:
            values.append((a * x + b) * values[-1] - c * values[-2])
        signs = torch.where(torch.stack(values[1:]) < 0, -1.0, 1.0).to(x.dtype)
        radius = radius / 2
        is_left = signs[1:] @ signs[:-1] < degree + 1 - 2 * changes  # A change takes off 2.
        centre = centre + radius.where(is_left, -radius)
    return centre


def _unbounded(u: Tensor) -> Tensor:
    """Map (-1, 1) on to the real line."""
    return u / (1 - u.abs())
