"""The perspective-n-point problem (PnP): the pose of an object from the pixels of its points."""

import math
import warnings
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import cameras
from .._utils.checks import (
    Argument,
    broadcast_batches,
    check_element,
    check_same_device,
    promoted_dtype,
    widest_dtype,
)
from .._utils.weights import checked_weights, is_safely_finite
from ..fusion import fuse
from ..groups import SE3
from .losses import Loss
from .pnp_start import initial_pose
from .solving import check_max_iterations, solve_checked
from .terms import Term, Variable

_MIN_POINTS = 4
_K_TOLERANCE = 1e-3
# A start is acceptable if its errors are within this fraction of the spread of the pixels.
_ACCEPTABLE_START_ERROR = 0.02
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


class _Matches(NamedTuple):
    """P problems of N matches. The first axis may also have length 1, as may the second."""

    points: Tensor  # (P, N, 3)
    pixels: Tensor  # (P, N, 2)
    weights: Tensor  # (P, N, 2)
    K: Tensor  # (P, 1, 3, 3)
    lens: Tensor  # (P, 1, k), with k = 1 for no distortion
    scale: Tensor  # (P, N), of the robust loss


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
    if torch.compiler.is_dynamo_compiling():
        options: Any = {"model": model, "max_iterations": max_iterations}
        return torch.compiler.disable(solve_pnp)(
            points, pixels, K, distortion, weights, initial, loss, **options
        )
    check_max_iterations(max_iterations)
    matches, batch, dtype = _checked(points, pixels, K, distortion, weights, initial, loss, model)
    matches, centred_T_object = _centred(matches)
    settings = {"count": matches.lens.shape[-1], "model": model}
    rho = loss and type(loss)

    with torch.no_grad():
        if initial is None:
            start = _start(matches, rho, settings)
        else:
            start = SE3.project(_flattened(initial, batch, 2).to(centred_T_object.dtype))
            start = SE3.compose(start, SE3.inverse(centred_T_object))
    pose = Variable(start.expand(math.prod(batch), 4, 4).unsqueeze(1), SE3)
    is_per_axis = weights is not None and weights.shape[-1] == 2
    term = _term(pose, matches, is_per_axis, rho and rho(matches.scale), settings)
    solution = solve_checked([term], max_iterations, precision=dtype)

    found = solution[pose]
    with torch.no_grad():
        is_valid = solution.determined(pose)[:, 0] & _is_intrinsic_matrix(matches.K[:, 0])
        if model == "pinhole":
            is_valid &= _is_in_front(found, matches, rho, settings)
    found, cost = SE3.compose(found[:, 0], centred_T_object), solution.cost
    if not is_valid.all():
        found = found.where(is_valid[:, None, None], found.detach())
        cost = cost.where(is_valid, cost.detach())

    def covariance() -> Tensor:
        adjoint = SE3.adjoint(SE3.inverse(centred_T_object))
        return (adjoint @ solution.covariance(pose, 0) @ adjoint.mT).view(*batch, 6, 6).to(dtype)

    converged = (solution.converged & is_valid).view(batch)
    return PnPSolution(
        found.view(*batch, 4, 4).to(dtype), converged, cost.view(batch).to(dtype), covariance
    )


@fuse(SE3, 3, 2, 2, (3, 3), "count")
def reprojection(
    pose: Tensor,
    point: Tensor,
    pixel: Tensor,
    weight: Tensor,
    K: Tensor,
    lens: Tensor,
    *,
    count: int,
    model: cameras.Model,
) -> Tensor:
    """Return one match's error in pixels. The weight only tells whether the match is masked."""
    seen = SE3.act(pose, point)
    # A masked point in the camera's plane would make its error infinite, and zero times that NaN.
    seen = seen.masked_fill((weight == 0).all() & (seen[2].abs() < 1e-9), 1)
    return cameras.project(seen, K, lens if count > 1 else None, model) - pixel


def _term(
    pose: Variable, matches: _Matches, is_per_axis: bool, loss: Loss | None, settings: Any
) -> Term:
    points, pixels, weights, K, lens, _ = matches
    weighting = (
        {"information": weights.diag_embed()} if is_per_axis else {"weight": weights[..., 0]}
    )
    arguments = (pose[0], points, pixels, weights.detach(), K, lens)
    return Term(reprojection, *arguments, loss=loss, **weighting, **settings)


@fuse(3, 2, 2)
def _zero_masked_match(point: Tensor, pixel: Tensor, weight: Tensor) -> tuple[Tensor, ...]:
    """Replace masked numbers by zeros if they are so wild that a weight of 0 would not cancel them.

    A negative weight becomes NaN, since the cost would have no minimum.
    """
    has_point = (weight != 0).any() | is_safely_finite(point.float())
    has_pixel = (weight != 0) | torch.stack([*map(is_safely_finite, pixel.float())])
    weight = weight.where(has_point & has_pixel, 0).masked_fill(weight < 0, torch.nan)
    return point.where(has_point, 0), pixel.where(has_pixel, 0), weight


def _centred(matches: _Matches) -> tuple[_Matches, Tensor]:
    """Apply the masks, and move the origin to the points' centre.

    Map coordinates would else make the equations singular. Also returns ``centred_T_object``.
    """
    points, pixels, weights = _zero_masked_match(*matches[:3])
    is_used = (weights != 0).any(-1, keepdim=True)
    used = is_used.sum(1, keepdim=True)
    # A mean would follow one very far point.
    centre = (
        points.detach().where(is_used, torch.nan).nanmedian(1, keepdim=True)[0].nan_to_num(0, 0, 0)
    )
    weights = weights * (used >= _MIN_POINTS)
    identity = torch.eye(3, dtype=centre.dtype, device=centre.device)
    centred = matches._replace(points=points - centre, pixels=pixels, weights=weights)
    return centred, SE3.from_rotation_translation(identity, -centre[:, 0])


def _robust(square: Tensor, scale: Tensor, rho: type[Loss] | None) -> tuple[Tensor, Tensor]:
    """Return ρ and its derivative, also for plain least squares."""
    return (square, torch.ones_like(square)) if rho is None else rho.rho(square, scale)


@fuse(SE3, 3, 2, 2, (3, 3), "count", ())
def _start_cost(
    pose: Tensor,
    point: Tensor,
    pixel: Tensor,
    weight: Tensor,
    K: Tensor,
    lens: Tensor,
    scale: Tensor,
    *,
    rho: type[Loss] | None,
    count: int,
    model: cameras.Model,
) -> Tensor:
    """Return one match's cost. Being behind a pinhole is like missing by two focal lengths."""
    squares = reprojection(pose, point, pixel, weight, K, lens, count=count, model=model).square()
    if model == "pinhole":
        squares = squares + (2 * K[0, 0]).square().where(SE3.act(pose, point)[2] <= 0, 0)
    return _robust(weight @ squares, scale, rho)[0]


def _start(matches: _Matches, rho: type[Loss] | None, settings: Any) -> Tensor:
    count = max(map(len, matches)) if all(map(len, matches)) else 0
    matches = _Matches(*(x.expand(count, *x.shape[1:]) for x in matches))
    points, pixels, weights, K, lens, scale = matches

    def cost(problems: Tensor | slice, poses: Tensor) -> Tensor:
        own = (x[problems].unsqueeze(1) for x in matches)
        return _start_cost.summed(poses.unsqueeze(2), *own, rho=rho, **settings)

    centre = (weights * pixels).sum(1, keepdim=True) / weights.sum(1, keepdim=True)
    spread = (weights * (pixels - centre).square()).sum(2).mean(1, keepdim=True)
    squares = (_ACCEPTABLE_START_ERROR**2 * spread).expand(-1, pixels.shape[1])
    acceptable_cost = _robust(squares, scale, rho)[0].sum(1)
    distortion = lens if settings["count"] > 1 else None
    rays = cameras.unproject(pixels, K, distortion, settings["model"], unit=True)
    # A ray needs both axes of its pixel, so one that has a single axis hardly counts.
    ray_weights = weights.amin(2).lerp(weights.amax(2), 1e-3)
    return initial_pose(points, rays, ray_weights, cost, acceptable_cost)


def _is_in_front(poses: Tensor, matches: _Matches, rho: type[Loss] | None, settings: Any) -> Tensor:
    """Tell which poses (P, 1, 4, 4) have all the points that they rely on in front (cheirality)."""
    is_behind = SE3.act(poses, matches.points)[..., 2] <= 0
    if not is_behind.any():
        return ~is_behind[:, 0]
    squares = reprojection(poses, *matches[:5], **settings).square()
    derivative = _robust((matches.weights * squares).sum(2), matches.scale, rho)[1]
    weights = matches.weights.mean(2)
    count, robust_weights = weights.count_nonzero(1).unsqueeze(1), weights * derivative
    relative = robust_weights * count / robust_weights.sum(1, keepdim=True)
    errors = (squares.sum(2) * weights.sum(1, keepdim=True) / count).sqrt() / matches.scale
    is_relied_on = (relative > _NEGLIGIBLE_WEIGHT) | (relative * errors > _NEGLIGIBLE_ERROR)
    return ~(is_behind & is_relied_on).any(1)


def _is_intrinsic_matrix(K: Tensor) -> Tensor:
    """Tell which of (P, 3, 3) are upper triangular with a last entry of 1, and warn of others."""
    errors = torch.stack([K[:, 1, 0] / K[:, 1, 1], K[:, 2, 0], K[:, 2, 1], K[:, 2, 2] - 1])
    if (is_wrong := (errors.abs() > _K_TOLERANCE).any(0)).any():
        warnings.warn(
            "solve_pnp: K must be [[fx, skew, cx], [0, fy, cy], [0, 0, 1]], but is "
            f"{K[is_wrong][0].tolist()}; is it transposed or scaled? Such a problem is marked as "
            "not converged",
            stacklevel=3,
        )
    return ~is_wrong


def _flattened(x: Tensor, batch: tuple[int, ...], rank: int) -> Tensor:
    """Return a tensor with one axis of problems, of length 1 if they all share it."""
    element = x.shape[x.dim() - rank :]
    if x.numel() == element.numel():
        return x.reshape(1, *element)
    return x.expand(*batch, *element).reshape(math.prod(batch), *element)


def _checked(
    points: Tensor,
    pixels: Tensor,
    K: Tensor,
    distortion: Tensor | None,
    weights: Tensor | None,
    initial: Tensor | None,
    loss: Loss | None,
    model: cameras.Model,
) -> tuple[_Matches, tuple[int, ...], torch.dtype]:
    """Check the arguments. Return them widened and flat, their batch shape and their dtype."""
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
    wide, scale = widest_dtype(points), 1.0 if loss is None else loss.scale
    if isinstance(scale, Tensor) and scale.shape[-1:] not in ((), (1,), count):
        raise ValueError(
            f"{where}: the loss's scale must have shape (..., {count[0]}) for each match or "
            f"(..., 1) for each problem, got {tuple(scale.shape)}"
        )
    given = [x for x in (points, pixels, K, lens, weights, initial) if x is not None]
    check_same_device(where, given)

    matches = _Matches(
        points,
        pixels,
        points.new_ones(*count, 2) if weights is None else weights,
        K.unsqueeze(-3),
        (K.new_zeros(1) if lens is None else lens).unsqueeze(-2),
        torch.atleast_1d(torch.as_tensor(scale, dtype=wide, device=points.device)),
    )
    ranks = (2, 2, 2, 3, 2, 1)
    batches = [x.shape[:-rank] for x, rank in zip(matches, ranks, strict=True)]
    batch = broadcast_batches(where, [*batches, () if initial is None else initial.shape[:-2]])
    flat = (_flattened(x.to(wide), batch, rank) for x, rank in zip(matches, ranks, strict=True))
    return _Matches(*flat), batch, promoted_dtype(x for x in given if x.is_floating_point())
