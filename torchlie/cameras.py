"""Projection with OpenCV's distortion models, and its inverse. Both work inside ``fuse``.

A camera has x to the right, y down and z forward.
"""

import math
from typing import Literal

import torch
from torch import Tensor

from ._checks import Argument, check_float_tensor, checkable
from .autograd.fuse import fuse

__all__ = ["project", "unproject"]

Model = Literal["pinhole", "fisheye"]
_COEFFICIENTS = {"pinhole": (4, 5, 8), "fisheye": (4,)}

# The counts are fixed, as a kernel's must be. From a converged start, two steps of Newton's method
# have exact derivatives to third order.
_STEPS_TO_CONVERGE = 20
_STEPS_TO_DIFFERENTIATE = 2
_NEAR_AXIS = 1e-3  # below this square of an angle, six terms of a series are exact


def project(
    points: Tensor, K: Tensor, distortion: Tensor | None = None, model: Model = "pinhole"
) -> Tensor:
    """Points (..., 3) in the camera's frame to pixels (..., 2). Batch shapes broadcast.

    ``K`` is (..., 3, 3), and its skew is used. ``distortion`` is (..., k), in OpenCV's order:
    k1 k2 p1 p2 [k3 [k4 k5 k6]] for a pinhole, and k1 k2 k3 k4 for a fisheye.
    """
    Argument("points", ((3,),)).check("cameras.project", points)
    if (count := _checked("cameras.project", K, distortion, model)) == 0:
        return plain_projection(points, K, model=model)
    return projection(points, K, distortion, count=count, model=model)


def unproject(
    pixels: Tensor, K: Tensor, distortion: Tensor | None = None, model: Model = "pinhole"
) -> Tensor:
    """Pixels (..., 2) to rays (..., 3) with z = 1, which ``project`` takes back to them.

    A pixel that no such ray reaches, beyond where the distortion folds over, gives NaN.
    """
    Argument("pixels", ((2,),)).check("cameras.unproject", pixels)
    if (count := _checked("cameras.unproject", K, distortion, model)) == 0:
        return plain_unprojection(pixels, K, model=model)
    return unprojection(pixels, K, distortion, count=count, model=model)


def _checked(where: str, K: Tensor, distortion: Tensor | None, model: str) -> int:
    Argument("K", ((3, 3),)).check(where, K)
    if model not in _COEFFICIENTS:
        raise ValueError(f"{where}: model must be 'pinhole' or 'fisheye', got {model!r}")
    if distortion is None:
        return 0
    check_float_tensor(where, "distortion", distortion)
    shape, counts = checkable(distortion.shape), _COEFFICIENTS[model]
    for count in counts:
        if shape[-1:] == (count,):
            return count
    raise ValueError(
        f"{where}: the distortion of a {model} must have shape (..., k) with k among {counts}, "
        f"got {shape}"
    )


@fuse(3, (3, 3), "count")
def projection(
    points: Tensor, K: Tensor, distortion: Tensor, *, count: int, model: Model
) -> Tensor:
    return _to_pixel(points, K, [*distortion], model)


@fuse(3, (3, 3))
def plain_projection(points: Tensor, K: Tensor, *, model: Model) -> Tensor:
    return _to_pixel(points, K, [], model)


@fuse(2, (3, 3), "count")
def unprojection(
    pixels: Tensor, K: Tensor, distortion: Tensor, *, count: int, model: Model
) -> Tensor:
    return _to_ray(pixels, K, distortion, model)


@fuse(2, (3, 3))
def plain_unprojection(pixels: Tensor, K: Tensor, *, model: Model) -> Tensor:
    return _to_ray(pixels, K, None, model)


def _to_pixel(point: Tensor, K: Tensor, coefficients: list[Tensor], model: Model) -> Tensor:
    xy = point[:2] / point[2]
    if model == "fisheye":
        xy = xy * _atan_ratio(xy @ xy)
    x, y = _distorted(xy, coefficients, model)
    return torch.stack([K[0, 0] * x + K[0, 1] * y + K[0, 2], K[1, 1] * y + K[1, 2]])


def _to_ray(pixel: Tensor, K: Tensor, distortion: Tensor | None, model: Model) -> Tensor:
    y = (pixel[1] - K[1, 2]) / K[1, 1]
    xy = torch.stack([(pixel[0] - K[0, 2] - K[0, 1] * y) / K[0, 0], y])
    is_reached = torch.tensor(True)
    if distortion is not None:
        xy, is_reached = _undistorted(xy, distortion, model)
    if model == "fisheye":
        is_reached = is_reached & (xy @ xy < (math.pi / 2) ** 2)
        xy = xy * _tan_ratio(xy @ xy)
    return torch.cat([xy.where(is_reached, math.nan), torch.ones_like(y)[None]])


def _distorted(xy: Tensor, k: list[Tensor], model: Model) -> Tensor:
    """For a fisheye, ``xy`` has the angle off the axis for its length."""
    if not k:
        return xy
    square = xy @ xy
    if model == "fisheye":
        return xy * _polynomial(square, k)
    (x, y), (p1, p2) = xy, k[2:4]
    radial = _polynomial(square, k[:2] + k[4:5])
    if k[5:]:
        radial = radial / _polynomial(square, k[5:])
    return xy * (radial + 2 * (p1 * y + p2 * x)) + square * torch.stack([p2, p1])


def _polynomial(x: Tensor, coefficients: list[Tensor] | list[float]) -> Tensor:
    """``1 + c₁ x + c₂ x² + ...``"""
    total = coefficients[-1] * x
    for coefficient in coefficients[-2::-1]:
        total = (total + coefficient) * x
    return 1 + total


def _atan_ratio(square: Tensor) -> Tensor:
    """``atan(r) / r`` from r²."""
    is_near = square < _NEAR_AXIS
    series = _polynomial(square.where(is_near, 0), [-1 / 3, 1 / 5, -1 / 7, 1 / 9, -1 / 11])
    radius = square.masked_fill(is_near, 1).sqrt()
    return series.where(is_near, radius.atan() / radius)


def _tan_ratio(square: Tensor) -> Tensor:
    """``tan(θ) / θ`` from θ²."""
    is_near = square < _NEAR_AXIS
    series = _polynomial(square, [1 / 3, 2 / 15, 17 / 315, 62 / 2835, 1382 / 155925])
    angle = square.masked_fill(is_near, 1).sqrt()
    return series.where(is_near, angle.tan() / angle)


@fuse(2, "count")
def _distortion(xy: Tensor, distortion: Tensor, *, count: int, model: Model) -> Tensor:
    return _distorted(xy, [*distortion], model)


@fuse(2, 2, "count")
def _newton_step(
    xy: Tensor, target: Tensor, distortion: Tensor, *, count: int, model: Model
) -> tuple[Tensor, Tensor]:
    """The step, and the squared error before it, which is infinite beyond the fold."""
    found, ((a, b), (c, d)) = _distortion.jacobians(xy, distortion, count=count, model=model)
    (u, v), determinant = target - found, a * d - b * c
    is_unfolded = (determinant > 0) & (a > 0) & (xy @ found >= 0)
    step = torch.stack([d * u - b * v, a * v - c * u]) / determinant
    return step, (u * u + v * v).where(is_unfolded, math.inf)


def _undistorted(target: Tensor, distortion: Tensor, model: Model) -> tuple[Tensor, Tensor]:
    """Outwards from the centre, in steps that are halved where they overshoot."""
    settings, goal = {"count": len(distortion), "model": model}, target.detach()
    xy, error, step = torch.zeros_like(goal), goal @ goal, goal / (goal @ goal).sqrt().clamp(min=1)
    for _ in range(_STEPS_TO_CONVERGE):
        onward, new_error = _newton_step(xy + step, goal, distortion.detach(), **settings)
        is_better = new_error <= error
        xy, error = (xy + step).where(is_better, xy), new_error.where(is_better, error)
        step = onward.where(is_better, step / 2)
    is_reached = error < torch.finfo(xy.dtype).eps * (1 + goal @ goal) / 64
    # A pixel that is not reached must leave the gradient of a shared camera finite.
    xy, target = xy.where(is_reached, 0), target.where(is_reached, 0)
    for _ in range(_STEPS_TO_DIFFERENTIATE):
        xy = xy + _newton_step(xy, target, distortion, **settings)[0]
    return xy, is_reached
