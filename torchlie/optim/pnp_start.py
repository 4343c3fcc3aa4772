"""An initial pose for PnP, from the matches alone.

The distance of the points from their rays is quadratic in the pose, and so in the rotation alone
once the best translation is put in (Terzakis and Lourakis, "A consistently fast and globally
optimal solution to the perspective-n-point problem", ECCV 2020). Its minima are sought from 24
rotations. That error overrates far points and wrong matches, so where its best pose reprojects
badly, the P3P solutions of some triples of matches are tried too.
"""

from collections.abc import Callable
from functools import cache
from itertools import permutations, product

import torch
from torch import Tensor

from ..fusion import fuse
from ..groups import SE3, SO3
from .dense import lower_triangle, symmetric
from .p3p import p3p_depths, pose_from_depths

_STEPS_FROM_EACH_ROTATION = 8
_MAX_STEP_ANGLE = 1.0  # radians
_TRIPLES = 64

# From the indices (Q,) of some problems, or a slice, and poses (Q, C, 4, 4) to their costs (Q, C).
Cost = Callable[[Tensor | slice, Tensor], Tensor]


def initial_pose(
    points: Tensor, rays: Tensor, weights: Tensor, cost: Cost, acceptable_cost: Tensor
) -> Tensor:
    """Return poses (P, 4, 4) for points and unit rays (P, N, 3) with weights (P, N).

    ``cost`` ranks the candidates. P3P is tried where it exceeds ``acceptable_cost`` (P,). A ray
    may be NaN, and a problem with no finite candidate gets the identity.
    """
    candidates = _object_space_minima(points, rays, weights)
    poses, costs = _best(candidates, cost(slice(None), candidates))
    if len(poor := (costs > acceptable_cost).nonzero()[:, 0]):
        candidates = _p3p_poses(points[poor], rays[poor], weights[poor])
        candidates = torch.cat([poses[poor].unsqueeze(1), candidates], 1)
        poses[poor], costs[poor] = _best(candidates, cost(poor, candidates))
    identity = SE3.identity(dtype=poses.dtype, device=poses.device)
    return poses.where(costs.isfinite()[:, None, None], identity)


def _best(poses: Tensor, costs: Tensor) -> tuple[Tensor, Tensor]:
    least, index = costs.nan_to_num(torch.inf, torch.inf).min(1)
    return poses[torch.arange(len(poses), device=poses.device), index], least


def _object_space_minima(points: Tensor, rays: Tensor, weights: Tensor) -> Tensor:
    form, translation = _eliminate_translation(_moments.summed(points, rays, weights, keepdim=True))
    rotations = _cube_rotations(points.device).to(points.dtype)
    for _ in range(_STEPS_FROM_EACH_ROTATION):
        rotations = _gauss_newton_step(rotations, form)
    return _with_translation(rotations, translation)


@fuse(3, 3, ())
def _moments(point: Tensor, ray: Tensor, weight: Tensor) -> Tensor:
    """Return the products of the distinct entries of ``I - ray rayᵀ`` (6) and ``p pᵀ`` (10).

    Here p is the point in homogeneous coordinates.
    """
    projector = weight * (torch.eye(3, dtype=ray.dtype) - ray.outer(ray))
    p = torch.cat([point, torch.ones_like(point[:1])])
    return lower_triangle(projector).where(ray[0].isfinite(), 0).outer(lower_triangle(p.outer(p)))


@fuse((6, 10))
def _eliminate_translation(moments: Tensor) -> tuple[Tensor, Tensor]:
    """Return the error's form (9, 9) in a rotation's entries, and its best translation (3, 9)."""
    form = symmetric(symmetric(moments, 3).movedim(2, 0), 4).permute(2, 0, 3, 1)
    mixed = form[:, 3, :, :3].reshape(3, 9)
    translation = -torch.linalg.solve(form[:, 3, :, 3], mixed)
    return form[:, :3, :, :3].reshape(9, 9) + mixed.T @ translation, translation


@fuse(SO3, (9, 9))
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
    hessian = hessian + 1e-9 * hessian.trace() * torch.eye(3, dtype=form.dtype)
    gradient = a @ x + b @ y + c @ z
    step = -torch.cholesky_solve(gradient[:, None], torch.linalg.cholesky(hessian))[:, 0]
    step = step / (step.norm() / _MAX_STEP_ANGLE).clamp(min=1)
    cayley = torch.cat([step, torch.full_like(step[:1], 2)])
    return rotation @ SO3.from_quaternion(cayley, order="xyzw")


@fuse(SO3, (3, 9))
def _with_translation(rotation: Tensor, translation: Tensor) -> Tensor:
    return SE3.from_rotation_translation(rotation, translation @ rotation.flatten())


@cache
def _cube_rotations(device: torch.device) -> Tensor:
    """Return the symmetries (24, 3, 3) of a cube. No rotation is more than 63° from one of them."""
    with torch.inference_mode(False):
        eye = torch.eye(3, dtype=torch.float32, device="cpu")
        signs = torch.tensor([*product((1.0, -1.0), repeat=3)], dtype=torch.float32, device="cpu")
        orders = torch.tensor([*permutations(range(3))], device="cpu")
        matrices = (eye[orders][:, None] * signs[:, None]).flatten(0, 1)
        return matrices[matrices.det() > 0].to(device)


def _p3p_poses(points: Tensor, rays: Tensor, weights: Tensor) -> Tensor:
    """Return the poses (P, 4 × triples, 4, 4) of triples that are drawn by weight.

    The draws are the same for every call and problem, so that a result depends on its inputs alone.
    """
    generator = torch.Generator().manual_seed(0)
    uniform = torch.rand(3 * _TRIPLES, generator=generator, dtype=torch.float32, device="cpu")
    # The square root keeps a few heavy matches from filling every triple.
    cumulative = weights.where(rays[..., 0].isfinite(), 0).sqrt().cumsum(1)
    drawn = torch.searchsorted(cumulative, uniform.to(weights) * cumulative[:, -1:], right=True)
    drawn = drawn.clamp(max=points.shape[1] - 1).unsqueeze(-1)
    triples = [x.take_along_dim(drawn, 1).unflatten(1, (-1, 1, 3)) for x in (points, rays)]
    return pose_from_depths(*triples, p3p_depths(*triples).squeeze(2)).flatten(1, 2)
