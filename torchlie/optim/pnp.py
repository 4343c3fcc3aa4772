"""The pose of an object from the pixels of its points."""

from collections.abc import Callable
from functools import cache, cached_property
from itertools import permutations, product

import torch
from torch import Tensor

from .. import cameras
from .._checks import (
    Argument,
    broadcast_batches,
    check_element,
    check_same_device,
    promoted_dtype,
    widest_dtype,
)
from .._weights import checked_weights, is_tame
from ..autograd.fuse import fuse
from ..groups import SE3, SO3
from .losses import Loss
from .solving import solve_checked
from .terms import Term, Variable

_FEWEST_POINTS = 4
_STEPS_FROM_EACH_START = 8
_LONGEST_TURN = 1.0  # radians in a step
_BEHIND = 1e12  # what a point behind the camera adds to a start's score


class PnPSolution:
    """``pose`` is ``camera_T_object`` (..., 4, 4); ``converged`` and ``cost`` are (...)."""

    def __init__(
        self, pose: Tensor, converged: Tensor, cost: Tensor, covariance: Callable[[], Tensor]
    ) -> None:
        self.pose, self.converged, self.cost, self._covariance = pose, converged, cost, covariance

    @cached_property
    def covariance(self) -> Tensor:
        """(..., 6, 6) in the pose's right tangent, if weights are the pixels' inverse variances."""
        return self._covariance()


def solve_pnp(
    points: Tensor,
    pixels: Tensor,
    K: Tensor,
    distortion: Tensor | None = None,
    weights: Tensor | None = None,
    initial: Tensor | None = None,
    loss: Loss | None = None,
    *,
    model: cameras.Model = "pinhole",
) -> PnPSolution:
    """The pose of least ``½ Σ ρ(weight |project(pose · point) - pixel|²)``, with its gradient.

    Points are (..., N, 3) with N >= 4, pixels (..., N, 2), weights (..., N), and the camera is as
    in ``cameras.project``. A weight of zero masks a point, even one that is NaN. Where fewer than
    four remain, or they leave the pose free, it is not converged and its gradient is zero.
    """
    if torch.compiler.is_dynamo_compiling():
        return torch.compiler.disable(solve_pnp)(
            points, pixels, K, distortion, weights, initial, loss, model=model
        )
    dtype = _checked(points, pixels, K, distortion, weights, initial, model)
    wide = widest_dtype(points)
    points, pixels, K = points.to(wide), pixels.to(wide), K.to(wide).unsqueeze(-3)
    lens = None if distortion is None else distortion.to(wide).unsqueeze(-2)
    if weights is None:
        weights, centre = points.new_ones(points.shape[-2]), points.detach().mean(-2, keepdim=True)
    else:
        points, pixels, weights, centre = _masked(points, pixels, weights.to(wide))
    # About their centre, so that map coordinates do not make the equations singular.
    centre = centre.nan_to_num(0, 0, 0)
    points = points - centre
    centred_T_object = SE3.from_rotation_translation(torch.eye(3).to(centre), -centre[..., 0, :])

    with torch.no_grad():
        if initial is None:
            start = _first_guess(points, cameras.unproject(pixels, K, lens, model), weights)
        else:
            start = SE3.compose(SE3.project(initial.to(wide)), SE3.inverse(centred_T_object))
    pose = Variable(start.unsqueeze(-3), SE3)
    count, lens = (1, K.new_zeros(1)) if lens is None else (lens.shape[-1], lens)
    term = Term(
        reprojection,
        pose[0],
        points,
        pixels,
        K,
        lens,
        weights.detach(),
        weight=weights,
        loss=loss,
        count=count,
        model=model,
    )
    solution = solve_checked([term], precision=dtype)

    def covariance() -> Tensor:
        carry = SE3.adjoint(SE3.inverse(centred_T_object))
        return (carry @ solution.covariance(pose, 0) @ carry.mT).to(dtype)

    found = SE3.compose(solution[pose].squeeze(-3), centred_T_object)
    return PnPSolution(found.to(dtype), solution.converged, solution.cost.to(dtype), covariance)


@fuse(SE3, 3, 2, (3, 3), "count", ())
def reprojection(
    pose: Tensor,
    point: Tensor,
    pixel: Tensor,
    K: Tensor,
    lens: Tensor,
    weight: Tensor,
    *,
    count: int,
    model: cameras.Model,
) -> Tensor:
    seen = SE3.act(pose, point)
    seen = seen.masked_fill((weight == 0) & (seen[2].abs() < 1e-9), 1)  # it would be infinite
    return cameras.project(seen, K, lens if count > 1 else None, model) - pixel


@fuse(3, 2, ())
def _without_rubbish(point: Tensor, pixel: Tensor, weight: Tensor) -> tuple[Tensor, ...]:
    is_kept = (weight != 0) | is_tame(torch.cat([point, pixel]).float())
    return point.where(is_kept, 0), pixel.where(is_kept, 0), weight.where(is_kept, 0)


def _masked(points: Tensor, pixels: Tensor, weights: Tensor) -> tuple[Tensor, ...]:
    """With zeros for masked NaN, and no weights where too few remain. Also the points' centre."""
    points, pixels, weights = _without_rubbish(points, pixels, weights)
    is_used = weights != 0
    used = is_used.sum(-1, keepdim=True)
    centre = (points.detach() * is_used.unsqueeze(-1)).sum(-2, keepdim=True) / used.unsqueeze(-1)
    return points, pixels, weights * (used >= _FEWEST_POINTS), centre


def _first_guess(points: Tensor, rays: Tensor, weights: Tensor) -> Tensor:
    """The distance of the points from their rays is quadratic in the pose, and so in the rotation
    alone once the best translation is put in. Its minima are sought from 24 rotations, and the one
    that reprojects best is taken."""
    form, translation = _in_rotation(_ray_moments.summed(points, rays, weights, keepdim=True))
    rotations = _cube_rotations(points.device).to(points.dtype)
    for _ in range(_STEPS_FROM_EACH_START):
        rotations = _descend(rotations, form)
    poses = _with_translation(rotations, translation)
    scores = _scores.summed(poses.unsqueeze(-4), points, rays, weights)
    best = scores.nan_to_num(torch.inf, torch.inf).argmin(-1)
    pose = poses.take_along_dim(best[..., None, None, None], dim=-3).squeeze(-3)
    is_finite = pose.sum((-2, -1), keepdim=True).isfinite()
    return pose.where(is_finite, SE3.identity(dtype=pose.dtype, device=pose.device))


def _usable(ray: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    is_reached = ray[0].isfinite()
    return ray.where(is_reached, 1), weight.where(is_reached, 0)


@fuse(3, 3, ())
def _ray_moments(point: Tensor, ray: Tensor, weight: Tensor) -> Tensor:
    """(4, 4, 4): the products of (point, 1), times the distinct entries of ``|xy - z ray|²``."""
    (x, y, _), weight = _usable(ray, weight)
    extended = torch.cat([point, torch.ones_like(point[:1])])
    factors = weight * torch.stack([torch.ones_like(x), -x, -y, x * x + y * y])
    return factors[:, None, None] * extended.outer(extended)


@fuse((4, 4, 4))
def _in_rotation(moments: Tensor) -> tuple[Tensor, Tensor]:
    """The form (9, 9) in a rotation's entries, and the matrix (3, 9) that gives its translation."""
    one, x, y, both = moments
    zero = torch.zeros_like(one)
    whole = torch.stack(
        [torch.stack(row, 1) for row in ((one, zero, x), (zero, one, y), (x, y, both))]
    )
    mixed = whole[:, 3, :, :3].reshape(3, 9)
    translation = -torch.linalg.solve(whole[:, 3, :, 3], mixed)
    return whole[:, :3, :, :3].reshape(9, 9) + mixed.T @ translation, translation


@fuse(SO3, (9, 9))
def _descend(rotation: Tensor, form: Tensor) -> Tensor:
    """A step of Gauss-Newton."""
    x, y, z = rotation.T
    rows = form.view(9, 3, 3).permute(2, 0, 1)  # what each column of the rotation is multiplied by
    pulls = [rows[1] @ z - rows[2] @ y, rows[2] @ x - rows[0] @ z, rows[0] @ y - rows[1] @ x]
    a, b, c = torch.stack(pulls).view(3, 3, 3).unbind(-1)
    matrix = torch.stack([b @ z - c @ y, c @ x - a @ z, a @ y - b @ x])
    matrix = matrix + 1e-9 * matrix.trace() * torch.eye(3, dtype=form.dtype)
    factor = torch.linalg.cholesky(matrix)
    turn = -torch.cholesky_solve((a @ x + b @ y + c @ z)[:, None], factor)[:, 0]
    turn = turn / (turn.norm() / _LONGEST_TURN).clamp(min=1)
    return rotation @ SO3.from_quaternion(
        torch.cat([turn, torch.full_like(turn[:1], 2)]), order="xyzw"
    )


@fuse(SO3, (3, 9))
def _with_translation(rotation: Tensor, translation: Tensor) -> Tensor:
    return SE3.from_rotation_translation(rotation, translation @ rotation.flatten())


@fuse((24, 4, 4), 3, 3, ())
def _scores(poses: Tensor, point: Tensor, ray: Tensor, weight: Tensor) -> Tensor:
    seen, (ray, weight) = SE3.act(poses, point), _usable(ray, weight)
    errors = (seen[:, :2] * seen[:, 2:].reciprocal() - ray[:2]).square().sum(1)
    return weight * errors.where((seen[:, 2] > 0) & (weight != 0), _BEHIND)


@cache
def _cube_rotations(device: torch.device) -> Tensor:
    """(24, 3, 3): no rotation is more than 63° from one of them."""
    with torch.inference_mode(False):
        eye = torch.eye(3, dtype=torch.float32, device="cpu")
        signs = torch.tensor([*product((1.0, -1.0), repeat=3)], dtype=torch.float32, device="cpu")
        matrices = (
            eye[torch.tensor([*permutations(range(3))], device="cpu")][:, None] * signs[:, None]
        ).flatten(0, 1)
        return matrices[matrices.det() > 0].to(device)


def _checked(
    points: Tensor,
    pixels: Tensor,
    K: Tensor,
    distortion: Tensor | None,
    weights: Tensor | None,
    initial: Tensor | None,
    model: str,
) -> torch.dtype:
    where = "solve_pnp"
    Argument("points", ((3,),)).check(where, points)
    Argument("pixels", ((2,),)).check(where, pixels)
    count = points.shape[-2:-1]
    if count != pixels.shape[-2:-1] or not count or count[0] < _FEWEST_POINTS:
        raise ValueError(
            f"{where}: points (..., N, 3) and pixels (..., N, 2) must have the same N >= "
            f"{_FEWEST_POINTS}, got {tuple(points.shape)} and {tuple(pixels.shape)}"
        )
    cameras._checked(where, K, distortion, model)
    if weights is not None and checked_weights(where, weights).shape[-1:] != count:
        raise ValueError(
            f"{where}: weights must have shape (..., {count[0]}), got {tuple(weights.shape)}"
        )
    if initial is not None:
        check_element(where, "initial", SE3, initial)
    ranks = ((points, 2), (pixels, 2), (K, 2), (distortion, 1), (weights, 1), (initial, 2))
    given = [(x, rank) for x, rank in ranks if x is not None]
    check_same_device(where, [x for x, _ in given])
    broadcast_batches(where, [x.shape[:-rank] for x, rank in given])
    return promoted_dtype(x for x, _ in given if x.is_floating_point())
