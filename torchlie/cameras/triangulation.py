"""The point of least reprojection error in several posed views.

The linear estimate is refined by a damped Newton's method (Hartley and Zisserman 2004, chapter 12).
The unknown is a homogeneous point (x, w) of length 1, in a frame that is centred on the cameras and
scaled to their spread. So map coordinates and distant points are well conditioned, and a point can
pass through infinity, where w changes sign, if its rays diverge.
"""

import math
import warnings
from typing import NamedTuple

import torch
from torch import Tensor

from .._utils.checks import (
    Argument,
    broadcast_batches,
    check_element,
    check_same_device,
    flatten_batch,
    promoted_dtype,
    widest_dtype,
    working_dtype,
)
from .._utils.eager import eager
from .._utils.weights import checked_weights
from ..fusion import fuse
from ..groups import SE3
from .distortion import Model
from .pixels import check_camera, project, unproject

_WHERE = "cameras.triangulate"
_INVERSE_ITERATIONS = 4
_MAX_ITERATIONS = 100
_FIRST_DAMPING = 0.25
# Each step with the Hessian held at the minimum makes one more order of derivatives exact.
_STEPS_TO_DIFFERENTIATE = 3
_K_TOLERANCE = 1e-3
_MIN_BASELINE = 8  # Cameras that are fewer rounding errors apart than this are in one place.


@eager
def triangulate(
    pixels: Tensor,
    camera_T_world: Tensor,
    K: Tensor,
    distortion: Tensor | None = None,
    weights: Tensor | None = None,
    model: Model = "pinhole",
) -> Tensor:
    """Find the point that minimises the squared reprojection errors in V views.

    Batch shapes broadcast, with the views as their last axis. The result is differentiable in
    every tensor. Wrong matches are not rejected: check the reprojection errors.

    Args:
        pixels: Where each view sees the point, ``(..., V, 2)``.
        camera_T_world: The views' poses, ``(..., V, 4, 4)``. Map coordinates need float64.
        K: The intrinsic matrices in pixels, ``(3, 3)`` or ``(..., V, 3, 3)``.
        distortion: The coefficients, as in ``project``: ``(k,)`` or ``(..., V, k)``.
        weights: The factors of the views' squared errors, ``(..., V)``. A view is left out if its
            weight is zero, if any of its values is NaN, or if no ray reaches its pixel.
        model: ``"pinhole"`` or ``"fisheye"``.

    Returns:
        The points in the world, ``(..., 3)``. A point is NaN, with a gradient of zero, if it has
        fewer than two views, if its rays are parallel or start in one place, or if it lies behind
        one of its cameras. For a fisheye, behind means opposite to the ray. A ``K`` that is
        transposed or scaled also gives NaN, with a warning.

    Raises:
        TypeError: An argument is not a floating-point tensor.
        ValueError: A shape or the model is none of the above, or a weight is negative or infinite.

    Example:
        >>> import torch
        >>> from torchlie import cameras
        >>> K = torch.tensor([[500.0, 0, 320], [0, 500, 240], [0, 0, 1]])
        >>> camera_T_world = torch.eye(4).repeat(2, 1, 1)
        >>> camera_T_world[1, 0, 3] = -1
        >>> pixels = torch.tensor([[445.0, 177.5], [320.0, 177.5]])
        >>> cameras.triangulate(pixels, camera_T_world, K).tolist()
        [1.0, -0.5, 4.0]
    """
    views, batch, dtype = _gather_views(pixels, camera_T_world, K, distortion, weights, model)
    held = _Views(*[tensor.detach() for tensor in views])
    rays = unproject(held.pixel, held.K, _or_none(held.lens), model, unit=True)
    is_used = (held.weight > 0) & rays.isfinite().all(-1) & held.pose.isfinite().flatten(2).all(2)
    held = held._replace(weight=held.weight.where(is_used, 0))
    frame, is_apart = _frame(held, working_dtype(camera_T_world.dtype))
    is_wanted = is_apart & _has_intrinsic_matrices(held)
    point, inverse_hessian, _, is_found = _search(frame, held, rays, is_wanted, model)

    # Values that failed are replaced, so that no NaN reaches the gradient of a shared camera.
    point, frame = point.where(is_found[:, None], 1), frame.where(is_found[:, None, None], 1)
    inverse_hessian = inverse_hessian.where(is_found[:, None, None], 0)
    views = views._replace(weight=views.weight.where(is_used & is_found[:, None], 0))
    size = views.lens.shape[-1]
    for _ in range(_STEPS_TO_DIFFERENTIATE):
        gradient = _gradient.summed(point[:, None], frame, *views, size=size, model=model)
        point = point - (inverse_hessian * gradient[:, None]).sum(2)
    in_world = frame[:, 0, :3] + frame[:, 0, 3:] * point[:, :3] / point[:, 3:]
    return in_world.where(is_found[:, None], math.nan).to(dtype).reshape(*batch, 3)


class _Views(NamedTuple):
    """Tensors (B, V, ...), of which all but ``weight`` may have 1 in place of B or V."""

    pose: Tensor
    weight: Tensor
    pixel: Tensor
    K: Tensor
    lens: Tensor  # One coefficient stands for no distortion.

    def select(self, rows: Tensor | slice) -> "_Views":
        return _Views(*[x if len(x) == 1 else x[rows] for x in self])


class _Minima(NamedTuple):
    """Homogeneous points (B, 4), with the inverse Hessians and costs there."""

    point: Tensor
    inverse_hessian: Tensor
    cost: Tensor  # It is infinite where no minimum was reached.
    is_valid: Tensor  # A valid point is before its cameras, and their rays fix it.


def _or_none(lens: Tensor) -> Tensor | None:
    """Return the distortion coefficients, or None for the single one that stands for none."""
    return lens if lens.shape[-1] > 1 else None


def _gather_views(
    pixels: Tensor,
    poses: Tensor,
    K: Tensor,
    distortion: Tensor | None,
    weights: Tensor | None,
    model: Model,
) -> tuple[_Views, tuple[int, ...], torch.dtype]:
    """Check and flatten the arguments. Also return the result's batch shape and dtype."""
    Argument("pixels", ((2,),)).check(_WHERE, pixels)
    check_element(_WHERE, "camera_T_world", SE3, poses)
    lens = check_camera(_WHERE, K, distortion, model)
    if pixels.dim() < 2:
        raise ValueError(f"{_WHERE}: pixels must have shape (..., V, 2), got {tuple(pixels.shape)}")
    lens = K.new_zeros(1) if lens is None else lens
    weights = pixels.new_ones(()) if weights is None else checked_weights(_WHERE, weights)
    if ((weights < 0) | weights.isinf()).any():
        raise ValueError(f"{_WHERE}: weights must not be negative or infinite")
    ranked = [(poses[..., :3, :], 2), (weights, 0), (pixels, 1), (K, 2), (lens, 1)]
    check_same_device(_WHERE, [x for x, _ in ranked])
    *batch, count = broadcast_batches(_WHERE, [x.shape[: x.dim() - rank] for x, rank in ranked])
    # The normal equations square the condition number, which narrow baselines make large.
    wide = [(x.to(widest_dtype(pixels)), rank) for x, rank in ranked]
    views = _Views(
        *[flatten_batch(x[None] if x.dim() == n else x, (*batch,), n + 1) for x, n in wide]
    )
    views = views._replace(weight=views.weight.expand(math.prod(batch), count))
    return views, (*batch,), promoted_dtype([pixels, poses, K, lens])


def _has_intrinsic_matrices(views: _Views) -> Tensor:
    """Tell which points (B,) have no K that is transposed or scaled, and warn of the others."""
    is_wrong = ((views.K[..., 2, :] - views.K.new_tensor([0, 0, 1])).abs() > _K_TOLERANCE).any(-1)
    if (is_wrong := (is_wrong & (views.weight > 0)).any(1)).any():
        warnings.warn(
            f"{_WHERE}: the last row of K must be [0, 0, 1]; is it transposed or scaled? The "
            "points that such a camera sees are NaN",
            stacklevel=4,
        )
    return ~is_wrong


def _frame(views: _Views, precision: torch.dtype) -> tuple[Tensor, Tensor]:
    """Return the cameras' mean position and spread (B, 1, 4), and whether they are apart (B,)."""
    is_used = views.weight[..., None] > 0
    count = is_used.sum(1, keepdim=True)
    positions = SE3.translation(SE3.inverse(views.pose))
    centre = positions.where(is_used, 0).sum(1, keepdim=True) / count
    squares = (positions - centre).where(is_used, 0).square().sum((1, 2), keepdim=True)
    spread = (squares / count).sqrt()
    rounding = torch.finfo(precision).eps * centre.norm(dim=2, keepdim=True)
    return torch.cat([centre, spread], 2), (spread > _MIN_BASELINE * rounding)[:, 0, 0]


def _camera_matrix(frame: Tensor, pose: Tensor, is_used: Tensor) -> Tensor:
    """Return the map (3, 4) from homogeneous points in ``frame`` to directions in the camera."""
    pose = pose.where(is_used, 1)
    return torch.cat([pose[:, :3], SE3.act(pose, frame[:3])[:, None] / frame[3]], 1)


def _projector(unit: Tensor) -> Tensor:
    """Return the orthogonal projection along a unit vector."""
    return torch.eye(len(unit), dtype=unit.dtype) - torch.outer(unit, unit)


def _inverse(matrix: Tensor) -> Tensor:
    """Invert a symmetric matrix, or give NaN if it is not positive definite."""
    identity = torch.eye(len(matrix), dtype=matrix.dtype)
    root = torch.linalg.solve_triangular(torch.linalg.cholesky(matrix), identity, upper=False)
    return root.mT @ root


@fuse(4, (3, 4), (), 3)
def _ray_moments(frame: Tensor, pose: Tensor, weight: Tensor, ray: Tensor) -> tuple[Tensor, Tensor]:
    """Return the forms that give a point's squared distance from a ray, and its depth along it."""
    matrix, ray = _camera_matrix(frame, pose, weight > 0), ray.where(weight > 0, 0)
    return weight * (matrix.mT @ _projector(ray) @ matrix), weight * (ray @ matrix)


@fuse((4, 4), 4)
def _linear_estimate(squared_distance: Tensor, depth: Tensor) -> Tensor:
    """Find the point nearest to the rays by inverse iteration, with the sign that faces them."""
    identity, trace = torch.eye(4, dtype=depth.dtype), squared_distance.trace()
    inverse = _inverse(squared_distance / trace + 64 * torch.finfo(depth.dtype).eps * identity)
    point = identity[3]
    for _ in range(_INVERSE_ITERATIONS):
        point = inverse @ point
        point = point / point.norm()
    return point.where(point @ depth > 0, -point)


_VIEW = (4, 4, (3, 4), (), 2, (3, 3), "size")


@fuse(*_VIEW)
def _residual(
    point: Tensor,
    frame: Tensor,
    pose: Tensor,
    weight: Tensor,
    pixel: Tensor,
    K: Tensor,
    lens: Tensor,
    *,
    size: int,
    model: Model,
) -> Tensor:
    """Return a view's reprojection error, which is finite for one that is left out."""
    is_used = weight > 0
    seen = (_camera_matrix(frame, pose, is_used) @ point).where(is_used, 1)
    pixel, K, lens = (x.where(is_used, 0) for x in (pixel, K, lens))
    return project(seen, K, _or_none(lens), model) - pixel


@fuse(*_VIEW)
def _gradient(*arguments: Tensor, size: int, model: Model) -> Tensor:
    """Return the gradient of half a view's weighted squared error."""
    _, _, _, weight, *_ = arguments
    residual, jacobian = _residual.jacobians(*arguments, size=size, model=model)
    return weight * (residual @ jacobian)


@fuse(*_VIEW)
def _expansion(*arguments: Tensor, size: int, model: Model) -> tuple[Tensor, ...]:
    """Return a view's cost, gradient and Hessian, and the Hessian's Gauss-Newton part."""
    _, _, _, weight, *_ = arguments
    residual, jacobian = _residual.jacobians(*arguments, size=size, model=model)
    gradient, hessian = _gradient.jacobians(*arguments, size=size, model=model)
    return weight * (residual @ residual) / 2, gradient, hessian, weight * (jacobian.mT @ jacobian)


@fuse(4, (), (), 4, (4, 4), (4, 4))
def _newton_step(
    point: Tensor,
    damping: Tensor,
    cost: Tensor,
    gradient: Tensor,
    hessian: Tensor,
    gauss_newton: Tensor,
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the next point to try, the inverse Hessian, and whether ``point`` is a minimum."""
    tangent, scale = _projector(point), gauss_newton.trace()
    # The cost ignores the point's length, so the Hessian is inverted in the sphere's tangent space.
    hessian = tangent @ hessian @ tangent + scale * torch.outer(point, point)
    inverse, eps = tangent @ _inverse(hessian) @ tangent, torch.finfo(cost.dtype).eps
    has_converged = gradient @ inverse @ gradient <= eps**0.5 * cost + eps**1.25 * scale
    trial = point - _inverse(hessian + damping * gauss_newton) @ gradient
    return trial / trial.norm(), inverse, has_converged


def _search(frame: Tensor, views: _Views, rays: Tensor, is_wanted: Tensor, model: Model) -> _Minima:
    """Descend from the linear estimate, and where that fails, from infinity along the rays.

    The cost has a pole in each camera's plane. When cameras move along their rays, the linear
    estimate can lie among them, on the wrong side of a pole. Infinity is before them all.
    """

    def descend(start: Tensor, rows: Tensor | slice) -> _Minima:
        own = views.select(rows)
        point, inverse, cost = _minimise(start, frame[rows], own, model)
        own_rays = rays if len(rays) == 1 else rays[rows]
        arguments = point[:, None], frame[rows], own.pose, own.weight, own_rays
        is_determined = _is_determined(*_directions.summed(*arguments, model=model))
        return _Minima(point, inverse, cost, is_determined & inverse.isfinite().flatten(1).all(1))

    squared_distance, depth = _ray_moments.summed(frame, views.pose, views.weight, rays)
    start = _linear_estimate(squared_distance, depth).where(is_wanted[:, None], math.nan)
    found = descend(start, slice(None))
    if len(rows := (is_wanted & ~found.is_valid).nonzero()[:, 0]):
        at_infinity = depth[rows] * depth.new_tensor([1, 1, 1, 0])
        second = descend(at_infinity / at_infinity.norm(dim=1, keepdim=True), rows)
        is_better = second.cost < found.cost[rows]
        for old, new in zip(found, second, strict=True):
            old[rows[is_better]] = new[is_better]
    return found


def _minimise(
    point: Tensor, frame: Tensor, views: _Views, model: Model
) -> tuple[Tensor, Tensor, Tensor]:
    """Return each minimum (B, 4), its inverse Hessian and its cost, or NaN, NaN and infinity.

    A problem leaves the batch once it has converged, so a few slow ones cost little.
    """

    def expand_at(point: Tensor) -> tuple[Tensor, ...]:
        size = views.lens.shape[-1]
        return _expansion.summed(point[:, None], frame, *views, size=size, model=model)

    minima = torch.full_like(point, math.nan)
    inverses = point.new_full((len(point), 4, 4), math.nan)
    costs = point.new_full((len(point),), math.inf)
    rows, damping = torch.arange(len(point), device=point.device), point.new_zeros(len(point))
    expansion = expand_at(point)
    is_open = expansion[0].isfinite()
    for _ in range(_MAX_ITERATIONS):
        trial, inverse, has_converged = _newton_step(point, damping, *expansion)
        done = rows[has_converged]
        minima[done], inverses[done] = point[has_converged], inverse[has_converged]
        costs[done] = expansion[0][has_converged]
        if not len(kept := (is_open & ~has_converged).nonzero()[:, 0]):
            break
        if len(kept) < len(rows):
            views = views.select(kept)
            state = [x[kept] for x in (rows, is_open, frame, damping, point, trial, *expansion)]
            (rows, is_open, frame, damping, point, trial), expansion = state[:6], (*state[6:],)
        there = expand_at(trial)
        is_better = there[0] < expansion[0]
        point = _where(is_better, trial, point)
        expansion = tuple([_where(is_better, *pair) for pair in zip(there, expansion, strict=True)])
        damping = (damping / 8).where(is_better, (4 * damping).clamp(min=_FIRST_DAMPING))
    return minima, inverses, costs


def _where(condition: Tensor, a: Tensor, b: Tensor) -> Tensor:
    """Choose between whole rows."""
    return a.where(condition.view(-1, *[1] * (a.dim() - 1)), b)


@fuse(4, 4, (3, 4), (), 3)
def _directions(
    point: Tensor, frame: Tensor, pose: Tensor, weight: Tensor, ray: Tensor, *, model: Model
) -> tuple[Tensor, Tensor]:
    """Return the projection along a camera's line to the point, and 1 if it faces away from it."""
    is_used = weight > 0
    seen = _camera_matrix(frame, pose, is_used) @ point
    direction, depth = seen @ pose[:, :3], seen[2] if model == "pinhole" else seen @ ray
    is_behind = is_used & (depth * point[3] <= 0)
    return _projector(direction / direction.norm()).where(is_used, 0), is_behind.to(depth.dtype)


@fuse((3, 3), ())
def _is_determined(projectors: Tensor, behind: Tensor) -> Tensor:
    """Tell whether the point is before all its cameras, and their lines to it are not parallel."""
    # For nearly parallel lines, this is the mean square of their angles to their mean.
    squared_parallax = torch.linalg.det(2 * projectors / projectors.trace())
    return (behind == 0) & (squared_parallax > torch.finfo(behind.dtype).eps ** 0.75)
