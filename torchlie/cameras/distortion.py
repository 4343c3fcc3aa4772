"""The formulas of OpenCV's lens distortion, for one point."""

from typing import Literal

import torch
from torch import Tensor

Model = Literal["pinhole", "fisheye"]
# These are the places of a pinhole's coefficients that follow k1 k2 p1 p2 k3.
DENOMINATOR, _PRISM, TILT = slice(5, 8), slice(8, 12), slice(12, 14)


def tilt_homography(tau_x: Tensor, tau_y: Tensor) -> Tensor:
    """Return the map (3, 3) on to a tilted sensor (Louhichi et al., 2007)."""
    cx, sx, cy, sy = tau_x.cos(), tau_x.sin(), tau_y.cos(), tau_y.sin()
    zero = torch.zeros_like(cx)
    return torch.stack([cx, zero, zero, -sx * sy, cy, zero, sy, -sx * cy, cx * cy]).view(3, 3)


def distorted(xy: Tensor, k: list[Tensor], model: Model, smoothing: Tensor | None = None) -> Tensor:
    """Apply all distortion but the tilt. For a fisheye, ``|xy|`` is the angle off the axis."""
    if not k:
        return xy
    square = xy @ xy
    if model == "fisheye":
        return xy * polynomial(square, k)
    (x, y), (p1, p2) = xy, k[2:4]
    radial = _rational(square, numerator_of(k), k[DENOMINATOR], smoothing)
    shift = torch.stack([p2, p1])
    if k[_PRISM]:
        s1, s2, s3, s4 = k[_PRISM]
        shift = shift + torch.stack([s1 + s2 * square, s3 + s4 * square])
    return xy * (radial + 2 * (p1 * y + p2 * x)) + square * shift


def numerator_of(k: list[Tensor]) -> list[Tensor]:
    """Pick k1, k2 and k3 from a pinhole's coefficients."""
    return k[:2] + k[4:5]


def polynomial(x: Tensor, coefficients: list[Tensor] | list[float]) -> Tensor:
    """Evaluate ``1 + c₁ x + c₂ x² + ...``."""
    total = coefficients[-1] * x
    for coefficient in coefficients[-2::-1]:
        total = (total + coefficient) * x
    return 1 + total


def _rational(
    x: Tensor, numerator: list[Tensor], denominator: list[Tensor], smoothing: Tensor | None
) -> Tensor:
    """Evaluate n / d, or its least-squares fit to the values at x and at x exp(i smoothing).

    The fit has no weight where d is zero, so it passes over poles of any order. Elsewhere it
    differs from n / d by the square of ``smoothing``.
    """
    n = polynomial(x, numerator)
    if not denominator:
        return n
    d = polynomial(x, denominator)
    if smoothing is None:
        return n / d
    n_complex, d_complex = (complex_polynomial(x, c, smoothing) for c in (numerator, denominator))
    return (n * d + n_complex @ d_complex) / (d * d + d_complex @ d_complex)


def complex_polynomial(x: Tensor, coefficients: list[Tensor], angle: Tensor) -> Tensor:
    """Return the real and imaginary parts of ``polynomial`` at x exp(i angle)."""
    real, imaginary = (
        polynomial(x, [c * part(n * angle) for n, c in enumerate(coefficients, 1)])
        for part in (torch.cos, torch.sin)
    )
    return torch.stack([real, imaginary - 1])
