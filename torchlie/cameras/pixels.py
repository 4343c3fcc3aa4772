"""From points to pixels, and from pixels to rays."""

import math

import torch
from torch import Tensor

from .._utils.checks import Argument, check_float_tensor, checkable
from ..fusion import fuse
from .distortion import TILT, Model, distorted, polynomial, tilt_homography
from .undistortion import undistorted

_COEFFICIENTS = {"pinhole": (4, 5, 8, 12, 14), "fisheye": (4,)}
_NEAR_AXIS = 1e-3  # Below this square of an angle, six terms of a series are exact.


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
    if (lens := check_camera("cameras.project", K, distortion, model)) is None:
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
    if (lens := check_camera("cameras.unproject", K, distortion, model)) is None:
        return plain_unprojection(pixels, K, model=model, unit=unit)
    return unprojection(pixels, K, lens, count=_count(lens, model), model=model, unit=unit)


def check_camera(where: str, K: Tensor, distortion: Tensor | None, model: Model) -> Tensor | None:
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
    xy = distorted(xy, k, model)
    if k[TILT]:
        tilted = tilt_homography(*k[TILT]) @ _homogeneous(xy)
        xy = tilted[:2] / tilted[2]
    x, y = xy
    return torch.stack([K[0, 0] * x + K[0, 1] * y + K[0, 2], K[1, 1] * y + K[1, 2]])


def _to_ray(pixel: Tensor, K: Tensor, k: list[Tensor], model: Model, unit: bool) -> Tensor:
    y = (pixel[1] - K[1, 2]) / K[1, 1]
    xy = torch.stack([(pixel[0] - K[0, 2] - K[0, 1] * y) / K[0, 0], y])
    is_valid = torch.tensor(True)
    if k[TILT]:
        tilt = tilt_homography(*k[TILT])
        level = torch.linalg.solve_triangular(tilt, _homogeneous(xy)[:, None], upper=False)[:, 0]
        xy, is_valid = level[:2] / level[2], level[2] > 0
    if k:
        xy, is_solved = undistorted(xy, torch.stack(k), model)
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
    series = polynomial(tangent @ tangent, [-1 / 3, 1 / 5, -1 / 7, 1 / 9, -1 / 11])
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
        polynomial(square, [(-1) ** n / math.factorial(2 * n + odd) for n in range(1, 6)])
        for odd in (1, 0)
    )
    angle = square.masked_fill(is_near, 1).sqrt()
    sinc, cos = sinc.where(is_near, angle.sin() / angle), cos.where(is_near, angle.cos())
    return torch.cat([xy * sinc, cos[None]])
