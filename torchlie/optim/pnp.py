"""The perspective-n-point problem (PnP): the pose of an object from the pixels of its points."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from .. import cameras
from .._utils.checks import (
    Argument,
    broadcast_batches,
    check_element,
    check_same_device,
    flatten_batch,
    promoted_dtype,
    widest_dtype,
)
from .._utils.eager import eager
from .._utils.weights import checked_weights, is_safely_finite
from ..fusion import fuse
from ..groups import SE3
from .intrinsics import is_not_intrinsic, warn_unless_intrinsic
from .kernels import TermKind, kernels_of
from .losses import Loss
from .pnp_matches import Camera, Matches, reprojection, robust, uncentred
from .pnp_start import initial_pose
from .problem import Problem
from .solution import marginal_covariances
from .solving import check_max_iterations, solve_problem

_MIN_POINTS = 4
# A point behind the camera is excused if its robust weight is under this fraction of the average,
_NEGLIGIBLE_WEIGHT = 0.1
# and if it moves the pose less than an average point would whose error is this times the scale.
_NEGLIGIBLE_ERROR = 0.5


class PnPSolution:
    """The result of ``solve_pnp``.

    Attributes:
        pose: The pose ``camera_T_object``, ``(..., 4, 4)``.
        converged: Whether the pose is a minimum that can be trusted, ``(...)``.
        cost: Half the sum of the weighted, robust squared pixel errors, ``(...)``.
    """

    def __init__(
        self, pose: Tensor, converged: Tensor, cost: Tensor, covariance: Callable[[], Tensor]
    ) -> None:
        """Only ``solve_pnp`` makes a solution. ``covariance`` is called if it is wanted."""
        self.pose, self.converged, self.cost, self._covariance = pose, converged, cost, covariance

    @cached_property
    def covariance(self) -> Tensor:
        """The covariance ``(..., 6, 6)`` in the pose's right tangent, without gradient.

        It is that of the pose if the weights are the inverse variances of the pixels.
        """
        return self._covariance()

    def __getstate__(self) -> dict[str, Any]:
        """Pickle the covariance itself, since the function that computes it holds kernels."""
        return {**vars(self), "covariance": self.covariance, "_covariance": None}


@eager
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
    max_iterations: int = 100,
) -> PnPSolution:
    """Find the pose that minimises the reprojection error of 2D-3D matches.

    The cost is ``½ Σ ρ(weight |project(pose · point) - pixel|²)``. Gradients of the pose reach
    the points, pixels, camera and weights. Batch shapes broadcast.

    A problem is not converged, and its gradient is zero, if it has fewer than four points, if they
    leave the pose free, if the pose relies on points behind a pinhole camera, or if its ``K`` is
    not an intrinsic matrix.

    Args:
        points: Points in the object's frame, ``(..., N, 3)`` with N >= 4. They may be planar.
        pixels: Their observed projections, ``(..., N, 2)``.
        K: The intrinsic matrix in pixels, ``(..., 3, 3)``.
        distortion: The lens coefficients, as in ``cameras.project``.
        weights: Factors on the squared errors: ``(..., N)``, or ``(..., N, 2)`` for each pixel
            axis. A weight of zero masks its match, even one that is NaN.
        initial: A pose ``camera_T_object`` to start from, ``(..., 4, 4)``. By default the start is
            found from the matches.
        loss: The robust loss ρ, or None for plain least squares. Its scale is in pixels, and
            as a tensor it is ``(..., N)`` or ``(..., 1)``.
        model: ``"pinhole"`` or ``"fisheye"``.
        max_iterations: The most Levenberg-Marquardt steps that a problem may try.

    Returns:
        The pose ``camera_T_object``, with its ``converged`` flag, cost and covariance.

    Raises:
        ValueError: If a shape is not one of the above, or the devices differ.

    Example:
        >>> import torch
        >>> from torchlie import cameras
        >>> from torchlie.optim import solve_pnp
        >>> K = torch.tensor([[600.0, 0, 320], [0, 600, 240], [0, 0, 1]])
        >>> points, shift = torch.rand(16, 3), torch.tensor([0.5, 1.0, 3.0])
        >>> found = solve_pnp(points, cameras.project(points + shift, K), K)
        >>> bool(found.converged), torch.allclose(found.pose[:3, 3], shift, atol=1e-3)
        (True, True)
    """
    check_max_iterations(max_iterations)
    matches, camera, batch, dtype = _checked(
        points, pixels, K, distortion, weights, initial, loss, model
    )
    count, rho = math.prod(batch), None if loss is None else type(loss)
    settings = {"size": matches.camera.shape[-1], "model": model}

    with torch.no_grad():
        if initial is None:
            start = initial_pose(matches, count, rho, settings)
        else:
            given = flatten_batch(initial, batch, 2).to(camera.K.dtype).unsqueeze(1)
            start = _about_centre(given, camera.centre).expand(count, 1, 4, 4)
    is_per_axis = weights is not None and weights.shape[-1] == 2
    problem = _problem(matches, is_per_axis, rho, settings)
    (found, cost), outcome, observability = solve_problem(
        problem, [start], max_iterations, None, dtype
    )

    with torch.no_grad():
        counts = _count_used_and_behind.summed(
            found, matches.points, matches.weights, camera.centre, keepdim=True
        )
    summary = (found, cost.unsqueeze(1), camera.centre, camera.K, counts)
    is_valid = observability.determined[0]
    pose, cost, is_sound, is_suspect = _result(*summary, is_valid)
    if is_suspect.any():
        warn_unless_intrinsic("solve_pnp", camera.K)
        if model == "pinhole":
            is_valid = is_valid & _is_in_front(found.detach(), matches, rho, settings)
            pose, cost, is_sound, _ = _result(*summary, is_valid)

    def covariance() -> Tensor:
        blocks = marginal_covariances(outcome.linearisation, problem.structure.columns[0])
        blocks = blocks.where(observability.determined[0][..., None, None], torch.nan)
        eye = torch.eye(3, dtype=blocks.dtype, device=blocks.device)
        adjoint = SE3.adjoint(SE3.from_rotation_translation(eye, camera.centre))
        return (adjoint @ blocks @ adjoint.mT).view(*batch, 6, 6).to(dtype)

    converged = outcome.converged.view(batch) & is_sound.view(batch)
    pose, cost = pose.view(*batch, 4, 4).to(dtype=dtype), cost.view(batch).to(dtype=dtype)
    return PnPSolution(pose, converged, cost, covariance)


def _problem(matches: Matches, is_per_axis: bool, rho: type[Loss] | None, settings: Any) -> Problem:
    points, pixels, weights, camera, scale = matches
    kind = TermKind((0,), rho, information_size=2 * is_per_axis, is_weighted=not is_per_axis)
    weighting = weights.diag_embed() if is_per_axis else weights[..., 0].contiguous()
    data = [points, pixels, weights.detach(), camera, weighting, *[scale] * bool(rho)]
    return Problem.of_one_element(SE3, (kernels_of(reprojection, settings, kind), data))


@fuse(SE3, 3)
def _about_centre(pose: Tensor, centre: Tensor) -> Tensor:
    pose = SE3.project(pose)
    return SE3.from_rotation_translation(SE3.rotation(pose), SE3.act(pose, centre))


@fuse(SE3, 3, 2, 3)
def _count_used_and_behind(pose: Tensor, point: Tensor, weight: Tensor, centre: Tensor) -> Tensor:
    is_used = weight.any()
    is_behind = is_used & (SE3.act(pose, point - centre)[2] <= 0)
    return torch.stack([is_used, is_behind]).to(pose.dtype)


@fuse(SE3, (), 3, (3, 3), 2, ())
def _result(
    pose: Tensor, cost: Tensor, centre: Tensor, K: Tensor, counts: Tensor, is_valid: Tensor
) -> tuple[Tensor, ...]:
    """Undo the centring, and cut off the gradient of a problem that is not sound.

    Also returns whether it is sound, and whether its K or its depths call for a closer look.
    """
    (used, behind), has_wrong_K = counts, is_not_intrinsic(K)
    is_sound = is_valid & (used >= _MIN_POINTS) & ~has_wrong_K
    pose, cost = (x.where(is_sound, x.detach()) for x in (uncentred(pose, centre), cost))
    return pose, cost, is_sound, has_wrong_K | (behind > 0)


@torch.no_grad()
def _is_in_front(poses: Tensor, matches: Matches, rho: type[Loss] | None, settings: Any) -> Tensor:
    """Tell which poses (P, 1, 4, 4) have all the points that they rely on in front (cheirality)."""
    is_behind = SE3.act(poses, matches.points - Camera.unpacked(matches.camera).centre)[..., 2] <= 0
    squares = reprojection(poses, *matches[:-1], **settings).square()
    derivative = robust((matches.weights * squares).sum(2), matches.scale, rho)[1]
    weights = matches.weights.mean(2).expand_as(derivative)
    count, robust_weights = weights.count_nonzero(1).unsqueeze(1), weights * derivative
    relative = robust_weights * count / robust_weights.sum(1, keepdim=True)
    errors = (squares.sum(2) * weights.sum(1, keepdim=True) / count).sqrt() / matches.scale
    is_relied_on = (relative > _NEGLIGIBLE_WEIGHT) | (relative * errors > _NEGLIGIBLE_ERROR)
    return ~(is_behind & is_relied_on).any(1, keepdim=True)


@fuse(3, 2, 2)
def _zero_masked_match(point: Tensor, pixel: Tensor, weight: Tensor) -> tuple[Tensor, ...]:
    """Replace masked numbers by zeros if they are so wild that a weight of 0 would not cancel them.

    A negative weight becomes NaN, since the cost would have no minimum. The last result is the
    point if it is used, and else NaN.
    """
    has_point = (weight != 0).any() | is_safely_finite(point.float())
    has_pixel = (weight != 0) | torch.stack([*map(is_safely_finite, pixel.float())])
    weight = weight.where(has_point & has_pixel, 0).masked_fill(weight < 0, torch.nan)
    used = point.detach().where(weight.any(), torch.nan)
    return point.where(has_point, 0), pixel.where(has_pixel, 0), weight, used


def _checked(
    points: Tensor,
    pixels: Tensor,
    K: Tensor,
    distortion: Tensor | None,
    weights: Tensor | None,
    initial: Tensor | None,
    loss: Loss | None,
    model: cameras.Model,
) -> tuple[Matches, Camera, tuple[int, ...], torch.dtype]:
    """Check the arguments. Return them as matches and a camera, and their batch shape and dtype."""
    where = "solve_pnp"
    Argument("points", ((3,),)).check(where, points)
    Argument("pixels", ((2,),)).check(where, pixels)
    count = points.shape[-2:-1]
    if count != pixels.shape[-2:-1] or not count or count[0] < _MIN_POINTS:
        raise ValueError(
            f"{where}: points (..., N, 3) and pixels (..., N, 2) must have the same N >= "
            f"{_MIN_POINTS}, got {tuple(points.shape)} and {tuple(pixels.shape)}"
        )
    lens = cameras._checked(where, K, distortion, model)
    if weights is not None and checked_weights(where, weights).shape[-2:] != (*count, 2):
        if weights.shape[-1:] != count:
            raise ValueError(
                f"{where}: weights must have shape (..., {count[0]}) or (..., {count[0]}, 2), got "
                f"{tuple(weights.shape)}"
            )
        weights = weights.unsqueeze(-1).expand(*weights.shape, 2)
    if initial is not None:
        check_element(where, "initial", SE3, initial)
    if loss is not None and not isinstance(loss, Loss):
        raise TypeError(f"{where}: loss must be Huber(scale), Cauchy(scale) or None, got {loss!r}")
    scale = 1.0 if loss is None else loss.scale
    if isinstance(scale, Tensor) and scale.shape[-1:] not in ((), (1,), count):
        raise ValueError(
            f"{where}: the loss's scale must have shape (..., {count[0]}) for each match or "
            f"(..., 1) for each problem, got {tuple(scale.shape)}"
        )
    ranks = ((points, 2), (pixels, 2), (K, 2), (lens, 1), (weights, 2), (initial, 2))
    given = [x for x, _ in ranks if x is not None]
    check_same_device(where, given)
    batches = [x.shape[:-rank] for x, rank in (*ranks, (scale, 1)) if isinstance(x, Tensor)]
    batch, wide = broadcast_batches(where, batches), widest_dtype(points)

    def flat(x: Tensor, rank: int) -> Tensor:
        return flatten_batch(x, batch, rank).to(dtype=wide)

    points, pixels, K = flat(points, 2), flat(pixels, 2), flat(K, 2).unsqueeze(1)
    if weights is None:
        # This median is quicker than the next. A NaN spoils an unweighted problem in any case.
        median = points.detach().kthvalue((count[0] + 1) // 2, 1, keepdim=True)
        weights = torch.ones_like(pixels)
    else:
        points, pixels, weights, used = _zero_masked_match(points, pixels, flat(weights, 2))
        median = used.nanmedian(1, keepdim=True)
    centre = median.values.nan_to_num_(0, 0, 0)  # A mean would follow far points.
    lens = None if lens is None else flat(lens, 1).unsqueeze(1)
    if isinstance(scale, Tensor):
        scale = flat(torch.atleast_1d(scale), 1).to(K.device)
    else:
        scale = K.new_full((len(pixels), 1), scale)
    camera = Camera(centre, K, lens)
    matches = Matches(points, pixels, weights, camera.packed(), scale)
    return matches, camera, batch, promoted_dtype(x for x in given if x.is_floating_point())
