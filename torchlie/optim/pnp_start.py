"""An initial pose for PnP, from the matches alone.

The distance of the points from their rays is quadratic in the pose, and so in the rotation alone
once the best translation is put in (Terzakis and Lourakis, "A consistently fast and globally
optimal solution to the perspective-n-point problem", ECCV 2020). Its minima are sought from 24
rotations. That error overrates far points and wrong matches, so where its best pose reprojects
badly, the P3P solutions of some triples of matches are tried too.
"""

from functools import cache
from itertools import permutations, product
from typing import Any

import torch
from torch import Tensor

from .. import cameras
from ..fusion import fuse
from ..groups import SE3, SO3
from .dense import lower_triangle, symmetric
from .losses import Loss
from .p3p import p3p_depths, pose_from_depths
from .pnp_matches import MATCH, Camera, Matches, reprojection, robust

_STEPS_PER_LAUNCH = 2
_KEPT_ROTATIONS = 8  # Only the best go on after the first launch,
_LATER_LAUNCHES = 2  # for so many more.
_MAX_STEP_ANGLE = 1.0  # radians
_TRIPLES = 64
# A start is acceptable if its errors are within this fraction of the spread of the pixels.
_ACCEPTABLE_ERROR = 0.02


def initial_pose(matches: Matches, count: int, rho: type[Loss] | None, settings: Any) -> Tensor:
    """Return poses (count, 1, 4, 4) about the centres, or the identity where none is finite.

    The loss ``rho`` ranks the candidates. ``settings`` are the constants of ``reprojection``.
    """
    moments, totals = _moments.summed(*matches, keepdim=True, **settings)
    form, translation, acceptable_cost = _eliminate_translation(moments, totals, rho=rho)
    rotations = _cube_rotations(form.device, form.dtype)
    rotations, _, errors = _descend(rotations, form, translation)
    kept = errors.topk(_KEPT_ROTATIONS, largest=False, sorted=False).indices
    rotations = rotations.gather(1, kept.view(-1, _KEPT_ROTATIONS, 1, 1).expand(-1, -1, 3, 3))
    for _ in range(_LATER_LAUNCHES):
        rotations, candidates, _ = _descend(rotations, form, translation)
    candidates = candidates.unsqueeze(1)
    costs = _costs.summed(candidates, *matches, keepdim=True, rho=rho, **settings)
    poses, is_poor = _best_of_few(candidates, costs, acceptable_cost)
    if is_poor.any():
        poor = is_poor[:, 0].nonzero()[:, 0]
        own = Matches(*(x.expand(len(poses), *x.shape[1:])[poor] for x in matches))
        poses[poor] = _best_with_p3p(poses[poor], own, rho, settings)
    return poses.expand(count, 1, 4, 4)


@fuse(*MATCH[:-1])
def _ray(
    point: Tensor, pixel: Tensor, weight: Tensor, camera: Tensor, *, size: int, model: cameras.Model
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the centred point, its unit ray, and the ray's weight, which is 0 if there is none."""
    centre, K, lens = Camera.unpacked(camera)
    ray = cameras.unproject(pixel, K, lens, model, unit=True)
    # A ray needs both axes of its pixel, so one that has a single axis hardly counts.
    ray_weight = torch.minimum(*weight) + 1e-3 * (weight[0] - weight[1]).abs()
    return point - centre, ray.nan_to_num(0), ray_weight.where(ray[0].isfinite(), 0)


@fuse(*MATCH)
def _moments(*match: Tensor, size: int, model: cameras.Model) -> tuple[Tensor, Tensor]:
    """Return the products of the distinct entries of ``I - ray rayᵀ`` (6) and ``p pᵀ`` (10).

    Here p is the point in homogeneous coordinates. The second result has what the mean ray and the
    spread of the pixels are found from.
    """
    point, ray, weight = _ray(*match[:-1], size=size, model=model)
    projector = weight * (torch.eye(3, dtype=ray.dtype) - ray.outer(ray))
    p, (_, pixel, *_, scale) = torch.cat([point, torch.ones_like(point[:1])]), match
    is_used = (weight != 0).to(weight.dtype)
    totals = torch.stack([is_used, is_used * scale, weight, weight * (pixel @ pixel)])
    products = lower_triangle(projector).outer(lower_triangle(p.outer(p)))
    return products, torch.cat([totals, weight * pixel, weight * ray])


@fuse((6, 10), 9)
def _eliminate_translation(
    moments: Tensor, totals: Tensor, *, rho: type[Loss] | None
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the error's form (9, 9) in a rotation's entries, and a linear map (4, 9) of those.

    The map gives the best translation, and its length along the mean ray. The last result is the
    cost up to which a start is acceptable.
    """
    form = symmetric(symmetric(moments, 3).movedim(2, 0), 4).permute(2, 0, 3, 1)
    mixed = form[:, 3, :, :3].reshape(3, 9)
    translation = -torch.cholesky_solve(mixed, torch.linalg.cholesky(form[:, 3, :, 3]))
    (used, scales, weight, squares), pixels, rays = totals.split([4, 2, 3])
    spread = (squares - pixels @ pixels / weight) / used
    return (
        form[:, :3, :, :3].reshape(9, 9) + mixed.T @ translation,
        torch.cat([translation, (rays @ translation)[None]]),
        used * robust(_ACCEPTABLE_ERROR**2 * spread, scales / used, rho)[0],
    )


@fuse(SO3, (9, 9), (4, 9))
def _descend(rotation: Tensor, form: Tensor, translation: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the improved rotation, its pose, and its error, or infinity if it faces away."""
    for _ in range(_STEPS_PER_LAUNCH):
        rotation = _gauss_newton_step(rotation, form)
    entries = rotation.flatten()
    position, depth = (translation @ entries).split([3, 1])
    error = (entries @ form @ entries).where(depth[0] > 0, torch.inf)
    return rotation, SE3.from_rotation_translation(rotation, position), error


def _gauss_newton_step(rotation: Tensor, form: Tensor) -> Tensor:
    """Lower the quadratic ``form`` of a rotation's entries by one step in its right tangent."""
    x, y, z = rotation.T
    by_column = form.view(9, 3, 3).permute(2, 0, 1)
    # A turn about one axis mixes the other two columns, so these are the form times the Jacobian.
    form_jacobian = [
        by_column[1] @ z - by_column[2] @ y,
        by_column[2] @ x - by_column[0] @ z,
        by_column[0] @ y - by_column[1] @ x,
    ]
    a, b, c = torch.stack(form_jacobian).view(3, 3, 3).unbind(-1)
    hessian = torch.stack([b @ z - c @ y, c @ x - a @ z, a @ y - b @ x])
    scale = hessian.trace().reciprocal()
    hessian = scale * symmetric(lower_triangle(hessian), 3) + 1e-9 * torch.eye(3, dtype=form.dtype)
    gradient = scale * (a @ x + b @ y + c @ z)
    # A quaternion's scale is free, so Cramer's rule and the limit on the step need no division.
    adjugate = torch.linalg.cross(hessian.roll(-1, 0), hessian.roll(1, 0))
    step = -adjugate @ gradient
    divisor = (adjugate[0] @ hessian[0]).maximum(step.norm() / _MAX_STEP_ANGLE)
    return rotation @ SO3.from_quaternion(torch.cat([step, 2 * divisor[None]]), order="xyzw")


@cache
def _cube_rotations(device: torch.device, dtype: torch.dtype) -> Tensor:
    """Return the symmetries (24, 3, 3) of a cube. No rotation is more than 63° from one of them."""
    with torch.inference_mode(False):
        eye = torch.eye(3, dtype=torch.float32, device="cpu")
        signs = torch.tensor([*product((1.0, -1.0), repeat=3)], dtype=torch.float32, device="cpu")
        orders = torch.tensor([*permutations(range(3))], device="cpu")
        matrices = (eye[orders][:, None] * signs[:, None]).flatten(0, 1)
        return matrices[matrices.det() > 0].to(device, dtype)


@fuse((_KEPT_ROTATIONS, 4, 4), *MATCH)
def _costs(
    poses: Tensor, *match: Tensor, rho: type[Loss] | None, size: int, model: cameras.Model
) -> Tensor:
    """Return a match's cost for each pose. Behind a pinhole, it misses by two focal lengths."""
    point, _, weight, camera, scale = match
    squares = reprojection(poses, *match[:-1], size=size, model=model).square()
    if model == "pinhole":
        centre, K, _ = Camera.unpacked(camera)
        is_behind = SE3.act(poses, point - centre)[:, 2:] <= 0
        squares = squares + (2 * K[0, 0]).square().where(is_behind, 0)
    return robust(squares @ weight, scale, rho)[0]


@fuse((_KEPT_ROTATIONS, 4, 4), _KEPT_ROTATIONS, ())
def _best_of_few(poses: Tensor, costs: Tensor, acceptable_cost: Tensor) -> tuple[Tensor, Tensor]:
    """Return the pose of least cost, and whether that cost is too high."""
    best, least = torch.eye(4, dtype=poses.dtype), torch.full_like(acceptable_cost, torch.inf)
    for pose, cost in zip(poses, costs, strict=True):
        best, least = pose.where(cost < least, best), cost.where(cost < least, least)
    return best, least > acceptable_cost


def _best_with_p3p(
    poses: Tensor, matches: Matches, rho: type[Loss] | None, settings: Any
) -> Tensor:
    """Return for each problem the best of its pose (P, 1, 4, 4) and some P3P solutions."""
    p3p_poses = _p3p_poses(*_ray(*matches[:-1], **settings))
    candidates = torch.cat([poses.expand(-1, _KEPT_ROTATIONS, 4, 4), p3p_poses], 1)
    groups = candidates.unflatten(1, (-1, 1, _KEPT_ROTATIONS))
    costs = _costs.summed(groups, *(x.unsqueeze(1) for x in matches), rho=rho, **settings)
    costs = costs.flatten(1).nan_to_num(torch.inf, torch.inf)
    return candidates.take_along_dim(costs.argmin(1)[:, None, None, None], 1)


def _p3p_poses(points: Tensor, rays: Tensor, weights: Tensor) -> Tensor:
    """Return the poses (P, 4 × triples, 4, 4) of triples that are drawn by weight.

    The draws are the same for every call and problem, so that a result depends on its inputs alone.
    """
    generator = torch.Generator().manual_seed(0)
    uniform = torch.rand(3 * _TRIPLES, generator=generator, dtype=torch.float32, device="cpu")
    # The square root keeps a few heavy matches from filling every triple.
    cumulative = weights.sqrt().cumsum(1)
    drawn = torch.searchsorted(cumulative, uniform.to(weights) * cumulative[:, -1:], right=True)
    drawn = drawn.clamp(max=points.shape[1] - 1).unsqueeze(-1)
    triples = [x.take_along_dim(drawn, 1).unflatten(1, (-1, 1, 3)) for x in (points, rays)]
    return pose_from_depths(*triples, p3p_depths(*triples).squeeze(2)).flatten(1, 2)
