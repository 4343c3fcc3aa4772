"""Projection with OpenCV's distortion models, and its inverse. Both work inside ``fuse``.

A camera has x to the right, y down and z forward. The pinhole's distortion is that of Brown
(1966), with OpenCV's rational, thin prism and tilt terms. The fisheye's is that of Kannala and
Brandt (2006).
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Literal

import torch
from torch import Tensor

from ._utils.checks import Argument, check_float_tensor, checkable
from .fusion import fuse

__all__ = ["project", "unproject"]

Model = Literal["pinhole", "fisheye"]
_COEFFICIENTS = {"pinhole": (4, 5, 8, 12, 14), "fisheye": (4,)}
# These are the places of a pinhole's coefficients that follow k1 k2 p1 p2 k3.
_DENOMINATOR, _PRISM, _TILT = slice(5, 8), slice(8, 12), slice(12, 14)

# The counts are fixed, as a kernel's must be. From a converged start, two steps of Newton's method
# have exact derivatives to third order.
_STEPS_TO_CONVERGE = 20
_STEPS_ON_SMOOTH_MODEL = 12
_STEPS_TO_REFINE = 12
_STEPS_TO_DIFFERENTIATE = 2
_NEAR_AXIS = 1e-3  # Below this square of an angle, six terms of a series are exact.
_FOLD_SAMPLES = 16
_POLE_SMOOTHING = 0.1  # This is an angle in the complex plane of the squared radius.
_POLE_CLEARANCE = 1e-3  # This is a distance in the squared radius.


def project(
    points: Tensor, K: Tensor, distortion: Tensor | None = None, model: Model = "pinhole"
) -> Tensor:
    """Project points to pixels. Batch shapes broadcast.

    Without distortion, a pinhole's pixel is ``K (x/z, y/z, 1)``. It projects a point behind it
    through the centre, as OpenCV does. A fisheye puts a point at a distance from the centre that
    is its angle off the axis, and sees up to 180° off it. The camera has x to the right, y down
    and z forward.

    Args:
        points: Points in the camera's frame, ``(..., 3)``.
        K: The intrinsic matrix in pixels, ``(..., 3, 3)``. Its skew is used.
        distortion: The coefficients in OpenCV's order, ``(..., k)`` or a column ``(..., k, 1)``:
            k1 k2 p1 p2 [k3 [k4 k5 k6 [s1 s2 s3 s4 [τx τy]]]] for a pinhole, with τ in radians,
            and k1 k2 k3 k4 for a fisheye. ``None`` means no distortion.
        model: ``"pinhole"`` or ``"fisheye"``.

    Returns:
        The pixels, ``(..., 2)``.

    Raises:
        TypeError: An argument is not a floating-point tensor.
        ValueError: A shape or the model is none of the above.

    Example:
        >>> import torch
        >>> from torchlie import cameras
        >>> K = torch.tensor([[500.0, 0, 320], [0, 500, 240], [0, 0, 1]])
        >>> cameras.project(torch.tensor([1.0, -0.5, 4.0]), K).tolist()
        [445.0, 177.5]
    """
    Argument("points", ((3,),)).check("cameras.project", points)
    if (lens := _checked("cameras.project", K, distortion, model)) is None:
        return plain_projection(points, K, model=model)
    return projection(points, K, lens, count=_count(lens, model), model=model)


def unproject(
    pixels: Tensor,
    K: Tensor,
    distortion: Tensor | None = None,
    model: Model = "pinhole",
    *,
    unit: bool = False,
) -> Tensor:
    """Find the rays that ``project`` takes to the given pixels. Batch shapes broadcast.

    A calibrated rational model often has a pole that a zero all but cancels. It is an artefact
    of the fit, and can leave a thin ring of pixels with no ray, or only with rays hard to find.
    These get the ray, and the gradient, of the lens with the pole smoothed away. That ray
    continues its neighbours', but ``project`` does not take it exactly back to its pixel.

    Args:
        pixels: The pixels, ``(..., 2)``.
        K: The intrinsic matrix in pixels, ``(..., 3, 3)``.
        distortion: The coefficients, as in ``project``.
        model: ``"pinhole"`` or ``"fisheye"``.
        unit: Whether the rays have length 1 instead of z = 1. Only then can a fisheye's rays
            point sideways or backwards.

    Returns:
        Rays in the camera's frame, ``(..., 3)``. A pixel that no such ray reaches, as beyond
        where the distortion folds over, gives NaN. A fold narrower than about a sixteenth of
        the ray's distance from the axis can go unnoticed.

    Raises:
        TypeError: An argument is not a floating-point tensor.
        ValueError: A shape or the model is none of the above.

    Example:
        >>> import torch
        >>> from torchlie import cameras
        >>> K = torch.tensor([[500.0, 0, 320], [0, 500, 240], [0, 0, 1]])
        >>> cameras.unproject(torch.tensor([445.0, 177.5]), K).tolist()
        [0.25, -0.125, 1.0]
    """
    Argument("pixels", ((2,),)).check("cameras.unproject", pixels)
    if (lens := _checked("cameras.unproject", K, distortion, model)) is None:
        return plain_unprojection(pixels, K, model=model, unit=unit)
    return unprojection(pixels, K, lens, count=_count(lens, model), model=model, unit=unit)


def _checked(where: str, K: Tensor, distortion: Tensor | None, model: Model) -> Tensor | None:
    """Check a camera, and return its distortion as ``(..., k)``."""
    Argument("K", ((3, 3),)).check(where, K)
    if model not in _COEFFICIENTS:
        raise ValueError(f"{where}: model must be 'pinhole' or 'fisheye', got {model!r}")
    if distortion is None:
        return None
    check_float_tensor(where, "distortion", distortion)
    shape = checkable(distortion.shape)
    lens = distortion.squeeze(-1) if shape[-1:] == (1,) else distortion
    if not _count(lens, model):
        raise ValueError(
            f"{where}: the distortion of a {model} must have shape (..., k) or (..., k, 1) with k "
            f"among {_COEFFICIENTS[model]}, got {shape}"
        )
    return lens


def _count(lens: Tensor, model: Model) -> int:
    """Count the coefficients with a plain int, which is 0 if the model takes no such number."""
    return sum([count for count in _COEFFICIENTS[model] if checkable(lens.shape)[-1:] == (count,)])


@fuse(3, (3, 3), "count")
def projection(
    points: Tensor, K: Tensor, distortion: Tensor, *, count: int, model: Model
) -> Tensor:
    """Project a point through a lens with ``count`` distortion coefficients."""
    return _to_pixel(points, K, [*distortion], model)


@fuse(3, (3, 3))
def plain_projection(points: Tensor, K: Tensor, *, model: Model) -> Tensor:
    """Project a point without distortion."""
    return _to_pixel(points, K, [], model)


@fuse(2, (3, 3), "count")
def unprojection(
    pixels: Tensor, K: Tensor, distortion: Tensor, *, count: int, model: Model, unit: bool = False
) -> Tensor:
    """Find a pixel's ray through a lens with ``count`` distortion coefficients."""
    return _to_ray(pixels, K, [*distortion], model, unit)


@fuse(2, (3, 3))
def plain_unprojection(pixels: Tensor, K: Tensor, *, model: Model, unit: bool = False) -> Tensor:
    """Find a pixel's ray without distortion."""
    return _to_ray(pixels, K, [], model, unit)


def _to_pixel(point: Tensor, K: Tensor, k: list[Tensor], model: Model) -> Tensor:
    xy = _equidistant(point) if model == "fisheye" else point[:2] / point[2]
    xy = _distorted(xy, k, model)
    if k[_TILT]:
        tilted = _tilt_homography(*k[_TILT]) @ _homogeneous(xy)
        xy = tilted[:2] / tilted[2]
    x, y = xy
    return torch.stack([K[0, 0] * x + K[0, 1] * y + K[0, 2], K[1, 1] * y + K[1, 2]])


def _to_ray(pixel: Tensor, K: Tensor, k: list[Tensor], model: Model, unit: bool) -> Tensor:
    y = (pixel[1] - K[1, 2]) / K[1, 1]
    xy = torch.stack([(pixel[0] - K[0, 2] - K[0, 1] * y) / K[0, 0], y])
    is_valid = torch.tensor(True)
    if k[_TILT]:
        tilt = _tilt_homography(*k[_TILT])
        level = torch.linalg.solve_triangular(tilt, _homogeneous(xy)[:, None], upper=False)[:, 0]
        xy, is_valid = level[:2] / level[2], level[2] > 0
    if k:
        xy, is_solved = _undistorted(xy, torch.stack(k), model)
        is_valid = is_valid & is_solved
    if model == "fisheye":
        # The margin keeps a ray that points straight back from being lost to rounding.
        max_angle = math.pi * (1 + 4 * torch.finfo(xy.dtype).eps) if unit else math.pi / 2
        ray, is_valid = _from_equidistant(xy), is_valid & (xy @ xy < max_angle**2)
    else:
        ray = _homogeneous(xy)
    if unit:
        return (ray / ray.norm()).where(is_valid, math.nan)
    return _homogeneous((ray[:2] / ray[2]).where(is_valid, math.nan))


def _homogeneous(xy: Tensor) -> Tensor:
    return torch.cat([xy, torch.ones_like(xy[:1])])


def _equidistant(point: Tensor) -> Tensor:
    """Map a point to the 2-vector that points its way and is as long as its angle off the axis."""
    # The result does not depend on the scale, which could make the squares overflow.
    point = point / point.detach().abs().amax()
    xy, z = point[:2], point[2]
    square = xy @ xy
    is_near = (square < _NEAR_AXIS * z * z) & (z > 0)
    tangent = xy / z.where(is_near, 1)
    series = _polynomial(tangent @ tangent, [-1 / 3, 1 / 5, -1 / 7, 1 / 9, -1 / 11])
    is_on_axis = square == 0
    radius = square.masked_fill(is_near | is_on_axis, 1).sqrt()
    # A whole circle is the image of the point straight behind, so take its point on the x axis.
    far = (xy * radius.atan2(z) / radius).where(~is_on_axis, xy.new_tensor([math.pi, 0]))
    return (tangent * series).where(is_near, far)


def _from_equidistant(xy: Tensor) -> Tensor:
    """Return the unit ray that ``_equidistant`` maps to ``xy``."""
    square = xy @ xy
    is_near = square < _NEAR_AXIS
    sinc, cos = (
        _polynomial(square, [(-1) ** n / math.factorial(2 * n + odd) for n in range(1, 6)])
        for odd in (1, 0)
    )
    angle = square.masked_fill(is_near, 1).sqrt()
    sinc, cos = sinc.where(is_near, angle.sin() / angle), cos.where(is_near, angle.cos())
    return torch.cat([xy * sinc, cos[None]])


def _tilt_homography(tau_x: Tensor, tau_y: Tensor) -> Tensor:
    """Return the map (3, 3) on to a tilted sensor (Louhichi et al., 2007)."""
    cx, sx, cy, sy = tau_x.cos(), tau_x.sin(), tau_y.cos(), tau_y.sin()
    zero = torch.zeros_like(cx)
    return torch.stack([cx, zero, zero, -sx * sy, cy, zero, sy, -sx * cy, cx * cy]).view(3, 3)


def _distorted(
    xy: Tensor, k: list[Tensor], model: Model, smoothing: Tensor | None = None
) -> Tensor:
    """Apply all distortion but the tilt. For a fisheye, ``|xy|`` is the angle off the axis."""
    if not k:
        return xy
    square = xy @ xy
    if model == "fisheye":
        return xy * _polynomial(square, k)
    (x, y), (p1, p2) = xy, k[2:4]
    radial = _rational(square, _numerator(k), k[_DENOMINATOR], smoothing)
    shift = torch.stack([p2, p1])
    if k[_PRISM]:
        s1, s2, s3, s4 = k[_PRISM]
        shift = shift + torch.stack([s1 + s2 * square, s3 + s4 * square])
    return xy * (radial + 2 * (p1 * y + p2 * x)) + square * shift


def _numerator(k: list[Tensor]) -> list[Tensor]:
    """Pick k1, k2 and k3 from a pinhole's coefficients."""
    return k[:2] + k[4:5]


def _polynomial(x: Tensor, coefficients: list[Tensor] | list[float]) -> Tensor:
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
    n = _polynomial(x, numerator)
    if not denominator:
        return n
    d = _polynomial(x, denominator)
    if smoothing is None:
        return n / d
    n_complex, d_complex = (_complex_polynomial(x, c, smoothing) for c in (numerator, denominator))
    return (n * d + n_complex @ d_complex) / (d * d + d_complex @ d_complex)


def _complex_polynomial(x: Tensor, coefficients: list[Tensor], angle: Tensor) -> Tensor:
    """Return the real and imaginary parts of ``_polynomial`` at x exp(i angle)."""
    real, imaginary = (
        _polynomial(x, [c * part(n * angle) for n, c in enumerate(coefficients, 1)])
        for part in (torch.cos, torch.sin)
    )
    return torch.stack([real, imaginary - 1])


def _undistorted(target: Tensor, distortion: Tensor, model: Model) -> tuple[Tensor, Tensor]:
    """Invert ``_distorted`` outwards from the centre. Also return whether that succeeded.

    Every pixel has a spurious solution beside a pole that a zero all but cancels (a Froissart
    doublet). So the branch is chosen on a model with its poles smoothed away, and only then
    refined on the true one. Where that fails beside a doublet, the smooth solution stands.
    """
    goal, lens = target.detach(), distortion.detach()
    denominator, smoothing = [*lens[_DENOMINATOR]], goal.new_tensor(_POLE_SMOOTHING)
    newton = partial(_newton_step, count=len(lens), model=model, smooth=bool(denominator))
    tolerance = torch.finfo(goal.dtype).eps * (1 + goal @ goal) / 64
    start = torch.zeros_like(goal), goal @ goal, goal / goal.norm().clamp(min=1)
    steps = _STEPS_ON_SMOOTH_MODEL if denominator else _STEPS_TO_CONVERGE
    xy, error = _damped_newton(lambda xy: newton(xy, goal, lens, smoothing), *start, steps)
    is_valid, final_smoothing = error < tolerance, smoothing
    if denominator:
        exact, is_exact, has_converged = _refined(xy, goal, lens, smoothing, tolerance)
        pole, zero = (
            _is_beside_root(xy @ xy, c, smoothing) for c in (denominator, _numerator([*lens]))
        )
        keeps_smooth = is_valid & ~has_converged & pole & zero
        is_valid = keeps_smooth | is_exact
        xy, final_smoothing = xy.where(keeps_smooth, exact), smoothing.where(keeps_smooth, 0)
    is_valid = is_valid & _is_before_fold(xy, lens, model, smoothing)
    # A pixel that has no ray must leave the gradient of a shared camera finite.
    xy, target = xy.where(is_valid, 0), target.where(is_valid, 0)
    for _ in range(_STEPS_TO_DIFFERENTIATE):
        xy = xy + newton(xy, target, distortion, final_smoothing)[0]
    return xy, is_valid


def _refined(
    xy: Tensor, goal: Tensor, lens: Tensor, smoothing: Tensor, tolerance: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Refine a solution of the smoothed rational model on the true one.

    Return it, whether its error is within ``tolerance``, and whether its next step is too.
    """

    def step_from(xy: Tensor) -> tuple[Tensor, Tensor]:
        return _newton_step(
            xy, goal, lens, smoothing, count=len(lens), model="pinhole", smooth=False
        )

    xy = _clear_of_poles(xy, [*lens[_DENOMINATOR]])
    step, error = step_from(xy)
    xy, error = _damped_newton(step_from, xy, error, step, _STEPS_TO_REFINE)
    is_exact = error < tolerance
    # At the edge of a gap the error is small, but the next step would be a leap.
    return xy, is_exact, is_exact & (step_from(xy)[0].square().sum() < tolerance)


def _is_before_fold(xy: Tensor, lens: Tensor, model: Model, smoothing: Tensor) -> Tensor:
    """Check that the image moves outwards all the way to ``xy``, as a lens can unfold again."""
    distort = partial(_distortion, count=len(lens), model=model, smooth=True)
    samples = (xy * (n / _FOLD_SAMPLES) for n in range(1, _FOLD_SAMPLES))
    radii = torch.stack([xy @ distort(point, lens, smoothing) for point in samples])
    return (radii[1:] >= radii[:-1]).all()


def _is_beside_root(x: Tensor, coefficients: list[Tensor], smoothing: Tensor) -> Tensor:
    """Check whether a polynomial changes by more than half over the width of the smoothing."""
    value = _polynomial(x, coefficients)
    real, imaginary = _complex_polynomial(x, coefficients, smoothing)
    return (real - value).square() + imaginary.square() > value.square() / 4


def _clear_of_poles(xy: Tensor, denominator: list[Tensor]) -> Tensor:
    """Move a start off a pole, from which Newton's method only doubles its distance each step."""
    square, (k4, k5, k6) = xy @ xy, denominator
    offset = _polynomial(square, denominator) / (k4 + square * (2 * k5 + 3 * k6 * square))
    shift = torch.where(offset < 0, -_POLE_CLEARANCE, _POLE_CLEARANCE) - offset
    return (xy * (1 + shift / square).sqrt()).where(offset.abs() < _POLE_CLEARANCE, xy)


def _damped_newton(
    newton: Callable[[Tensor], tuple[Tensor, Tensor]],
    xy: Tensor,
    error: Tensor,
    step: Tensor,
    steps: int,
) -> tuple[Tensor, Tensor]:
    """Run Newton's method with step halving. Return the best point and its squared error."""
    for _ in range(steps):
        next_step, new_error = newton(xy + step)
        is_better = new_error <= error
        xy, error = (xy + step).where(is_better, xy), new_error.where(is_better, error)
        step = next_step.where(is_better, step / 2)
    return xy, error


@fuse(2, "count", ())
def _distortion(
    xy: Tensor, distortion: Tensor, smoothing: Tensor, *, count: int, model: Model, smooth: bool
) -> Tensor:
    return _distorted(xy, [*distortion], model, smoothing if smooth else None)


@fuse(2, 2, "count", ())
def _newton_step(
    xy: Tensor,
    target: Tensor,
    lens: Tensor,
    smoothing: Tensor,
    *,
    count: int,
    model: Model,
    smooth: bool,
) -> tuple[Tensor, Tensor]:
    """Return the step, and the squared error before it, which is infinite beyond the fold."""
    found, jacobian = _distortion.jacobians(
        xy, lens, smoothing, count=count, model=model, smooth=smooth
    )
    (a, b), (c, d) = jacobian
    (u, v), determinant = target - found, a * d - b * c
    is_unfolded = (determinant > 0) & (a > 0) & (xy @ found >= 0)
    step = torch.stack([d * u - b * v, a * v - c * u]) / determinant
    return step, (u * u + v * v).where(is_unfolded, math.inf)
