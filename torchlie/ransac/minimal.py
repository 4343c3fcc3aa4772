"""The minimal solvers as differentiable functions, with a fixed number of slots for solutions."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .._utils import checks
from .._utils.eager import eager
from ..fusion import fuse
from ..optim.p3p import p3p_depths, pose_from_depths
from .essential import essential_matrix, newton_step, poses_of_roots

# Solutions are ordered by a sum with these weights, which no symmetry of a scene is likely to tie.
_KEY_WEIGHTS = (0.47, 0.83, 0.31, -0.59, 0.13, 0.71, -0.23, 0.97, -0.41)
# A solution counts as a multiple root if its inverse Jacobian is larger.
_MAX_P3P_SENSITIVITY, _MAX_FIVE_POINT_SENSITIVITY = 1e6, 1e9
_MAX_SIDE_ERROR, _MIN_RATIO = 1e-5, 1e-7  # Both are relative to the triangle's longest side.


@eager
def p3p(points: Tensor, rays: Tensor) -> tuple[Tensor, Tensor]:
    """Find every pose of a calibrated camera that sees three points along given rays.

    The method is that of Persson and Nordberg (2018) and Ding and others (2023). Batch shapes
    broadcast. Collinear points, a ray of length zero or a NaN leave their problem with no solution.
    A double root may be listed twice. It has no derivative, and its depths are held constant.

    Args:
        points: Three points in the world's frame, as rows, ``(..., 3, 3)``.
        rays: The directions to them in the camera's frame, of any length, ``(..., 3, 3)``.

    Returns:
        The poses ``camera_T_world``, ``(..., 4, 4, 4)``, and which of them are valid, ``(..., 4)``.
        The valid ones come first, in an order that small changes of the input keep. The others are
        the identity, and have zero gradient.

    Raises:
        TypeError: If an argument is not a floating-point tensor.
        ValueError: If a shape is not one of the above, or the devices differ.

    Example:
        >>> import torch
        >>> from torchlie import ransac
        >>> points, shift = torch.eye(3), torch.tensor([0.5, 1.0, 6.0])
        >>> poses, valid = ransac.p3p(points, points + shift)
        >>> any(torch.allclose(pose[:3, 3], shift) for pose in poses[valid])
        True
    """
    (points, rays), batch, dtype = _flattened("ransac.p3p", 3, points=points, rays=rays)
    with torch.no_grad():
        unit_rays = _normalized(rays)
        depths = p3p_depths(points, unit_rays)
        problems, slots = _fixes_pose(depths, points[:, None], unit_rays[:, None]).nonzero().T
    data = points[problems], _normalized(rays[problems])
    depths = _polished(_depth_newton_step, depths[problems, slots], data, _MAX_P3P_SENSITIVITY)
    poses = pose_from_depths(*data, depths).to(dtype)
    identities = torch.eye(4, dtype=dtype, device=poses.device).expand(4, 4, 4)
    return _in_slots(poses, _key(depths), problems, identities, batch)


@eager
def five_point(rays_a: Tensor, rays_b: Tensor) -> tuple[Tensor, Tensor]:
    """Find every real essential matrix that fits five matches between two calibrated cameras.

    The method is Nistér's (2004). Batch shapes broadcast. A repeated ray, a ray of length zero or a
    NaN leaves its problem with no solution. If the camera has only turned, to within 1e-6 radians,
    every translation fits: one such matrix is returned, with zero gradient. Below about 1e-4
    radians of parallax, solutions may be missed.

    Args:
        rays_a: Five directions in the first camera's frame, of any length, ``(..., 5, 3)``.
        rays_b: The directions to the same points in the second camera's frame, ``(..., 5, 3)``.

    Returns:
        The matrices E, ``(..., 10, 3, 3)``, and which of them are valid, ``(..., 10)``. A valid one
        has a Frobenius norm of 1, and ``rays_b[i] @ E @ rays_a[i]`` is zero. It is a multiple of
        ``SO3.hat(t) @ R`` for a pose ``b_T_a``, whose points need not be in front of the cameras.
        The valid ones come first, with signs and an order that small changes of the input keep.
        The others are zero, and have zero gradient.

    Raises:
        TypeError: If an argument is not a floating-point tensor.
        ValueError: If a shape is not one of the above, or the devices differ.

    Example:
        >>> import torch
        >>> from torchlie import ransac
        >>> _ = torch.manual_seed(0)
        >>> a, b = torch.randn(2, 5, 3)
        >>> E, valid = ransac.five_point(a, b)
        >>> bool(valid.any()), bool((b @ E[valid] * a).sum(-1).abs().max() < 1e-5)
        (True, True)
    """
    rays, batch, dtype = _flattened("ransac.five_point", 5, rays_a=rays_a, rays_b=rays_b)
    with torch.no_grad():
        poses, problems = poses_of_roots(_normalized(rays[0]), _normalized(rays[1]))
    data = tuple(_normalized(x[problems]) for x in rays)
    poses = _polished(newton_step, poses, data, _MAX_FIVE_POINT_SENSITIVITY)
    E = essential_matrix(poses) / math.sqrt(2)
    keys = _key(E.flatten(1))
    E = E.where(keys[:, None, None] > 0, -E).to(dtype)
    return _in_slots(E, keys.abs(), problems, E.new_zeros(10, 3, 3), batch)


def _flattened(
    where: str, rows: int, **arguments: Tensor
) -> tuple[list[Tensor], tuple[int, ...], torch.dtype]:
    """Check the arguments. Return them widened, as (P, rows, 3), with their batch and dtype."""
    for name, value in arguments.items():
        checks.Argument(name, ((rows, 3),)).check(where, value)
    values = list(arguments.values())
    checks.check_same_device(where, values)
    batch = checks.broadcast_batches(where, [x.shape[:-2] for x in values])
    flat = [
        x.to(checks.widest_dtype(x)).expand(*batch, -1, -1).reshape(-1, rows, 3) for x in values
    ]
    return flat, batch, checks.promoted_dtype(values)


def _normalized(rays: Tensor) -> Tensor:
    rays = rays / rays.detach().abs().amax(-1, keepdim=True)  # The squares must not overflow.
    return rays / rays.norm(dim=-1, keepdim=True)


def _polished(
    step: Callable[..., tuple[Tensor, Tensor]],
    solutions: Tensor,
    data: tuple[Tensor, ...],
    max_sensitivity: float,
) -> Tensor:
    """Take two Newton steps from each simple root, which give it its implicit derivatives."""
    with torch.no_grad():
        simple = (step(solutions, *data)[1] < max_sensitivity).nonzero()[:, 0]
    polished, data = solutions[simple], tuple(x[simple] for x in data)
    for _ in range(2):
        polished, _ = step(polished, *data)
    return solutions.index_copy(0, simple, polished)


@fuse(3, (3, 3), (3, 3))
def _fixes_pose(depths: Tensor, points: Tensor, rays: Tensor) -> Tensor:
    """Tell whether the depths give the triangle, which has an area and no corner at the camera."""
    sides, seen_sides = (x - x.roll(-1, 0) for x in (points, depths[:, None] * rays))
    lengths = sides.norm(dim=1)
    size = lengths.max()
    fits = (seen_sides.norm(dim=1) - lengths).abs().max() < _MAX_SIDE_ERROR * size
    has_area = torch.linalg.cross(sides[0], sides[1]).norm() > _MIN_RATIO * size.square()
    return fits & has_area & (depths.min() > _MIN_RATIO * size)


@fuse(3, (3, 3), (3, 3))
def _depth_newton_step(depths: Tensor, points: Tensor, rays: Tensor) -> tuple[Tensor, Tensor]:
    """Return depths that fit the triangle's sides better, and the norm of the inverse Jacobian."""
    seen = depths[:, None] * rays
    sides = seen - seen.roll(-1, 0)
    lengths = sides.norm(dim=1)
    incidence = torch.eye(3, dtype=rays.dtype) - torch.eye(3, dtype=rays.dtype).roll(-1, 0)
    inverse = torch.linalg.inv(incidence * (sides @ rays.T) / lengths[:, None])
    return depths - inverse @ (lengths - (points - points.roll(-1, 0)).norm(dim=1)), inverse.norm()


def _key(vectors: Tensor) -> Tensor:
    return (vectors.detach() * vectors.new_tensor(_KEY_WEIGHTS[: vectors.shape[1]])).sum(1)


def _in_slots(
    solutions: Tensor, keys: Tensor, problems: Tensor, empty: Tensor, batch: tuple[int, ...]
) -> tuple[Tensor, Tensor]:
    """Write each problem's solutions, by ascending key, over a copy of the slots ``empty``.

    ``problems`` is sorted, and indexes the flattened batch. Also returns which slots are filled.
    """
    order = keys.argsort(stable=True)
    order = order[problems[order].argsort(stable=True)]
    ranks = torch.arange(len(order), device=order.device) - torch.searchsorted(problems, problems)
    slots = empty.repeat(math.prod(batch), 1, 1, 1).index_put((problems, ranks), solutions[order])
    is_valid = slots.new_zeros(slots.shape[:2], dtype=torch.bool)
    is_valid[problems, ranks] = True
    return slots.view(*batch, *empty.shape), is_valid.view(*batch, len(empty))
