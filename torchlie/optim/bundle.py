"""Bundle adjustment of a ``Reconstruction``, as one call of ``solve`` with its safeguards."""

import warnings
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import cameras
from .._utils.checks import check_same_device, promoted_dtype, widest_dtype
from .._utils.eager import eager
from ..groups import SE3, SO3
from ..groups.validation import is_another_group
from .gauge import Gauge
from .losses import Loss
from .reconstruction import Reconstruction, check_camera_models
from .reprojection import (
    Lens,
    calibration_error,
    join_intrinsics,
    lenses_of,
    reprojection_error,
    split_intrinsics,
    visibility,
)
from .solving import DEFAULT_TOLERANCE, check_max_iterations, check_tolerance, solve
from .terms import Term, Variable

_WHERE = "bundle_adjust"
_REFINABLE = ("poses", "points", "focal", "principal_point", "distortion")
_MAX_FITS = 6
_MIN_OBSERVATIONS = 3  # Fewer pixels than this leave a pose free.
_MAX_TRIANGULATIONS = 2  # A point that a fit puts behind its cameras again belongs there.
_PULL_ALONG_RAY = 1e-9  # It places a point whose rays are parallel, and moves no other.


class BundleSolution(NamedTuple):
    """The result of ``bundle_adjust``.

    Attributes:
        reconstruction: The refined scene, with the same images, points and observations.
        cost: Half the sum over the inliers of ``ρ(weight error²)``, with errors in pixels, ``()``.
        converged: Whether that cost is at a minimum that can be trusted, ``()``.
        inliers: The mask ``(M,)`` of the observations that count: all but those that are masked,
            or whose point is behind its camera. A robust loss does not change it.
    """

    reconstruction: Reconstruction
    cost: Tensor
    converged: Tensor
    inliers: Tensor


@eager
def bundle_adjust(
    scene: Reconstruction,
    refine: Collection[str] = ("poses", "points", "focal", "distortion"),
    loss: Loss | None = None,
    weights: Tensor | None = None,
    tolerance: float | None = None,
    progress: bool | Callable[[int, Tensor], None] = False,
    *,
    max_iterations: int = 100,
) -> BundleSolution:
    """Refine poses, points and intrinsics together, to the least reprojection error.

    Each camera keeps its model. Where poses and points are both refined, each connected part of
    the scene keeps its first pose and its scale. Every image moves on its own, also in a rig.
    Gradients reach the pixels, the weights, the loss's scale and all that is not refined.

    A point that is behind a pinhole camera, or far off its rays, is triangulated anew. Observations
    that stay behind are left out, with a warning. A point that is seen once is put on its ray, at
    its old distance.

    Args:
        scene: The reconstruction to start from, with M observations. It is not changed.
        refine: Any of ``"poses"``, ``"points"``, ``"focal"``, ``"principal_point"`` and
            ``"distortion"``.
        loss: The robust loss ρ, with a scale in pixels, or None for plain least squares.
        weights: A factor on each observation's squared error, ``(M,)``. A weight of zero or NaN
            masks its observation, as does a pixel that is NaN.
        tolerance: The fit has converged when a step promises to lower the cost by less than this
            fraction. The default is that of ``solve``; 1e-6 is enough for most uses.
        progress: As in ``solve``. The fit is repeated if points pass a camera, and each fit counts
            its iterations from 1.
        max_iterations: The most steps to try in each fit.

    Returns:
        The refined reconstruction, its cost, the ``converged`` flag and the inliers.

    Raises:
        TypeError: If an argument has the wrong type.
        ValueError: If ``refine`` has another name, a weight is negative, a pose is not in SE3, or
            a camera's values do not fit its model.

    Example:
        >>> import torch
        >>> from torchlie import cameras
        >>> from torchlie.optim import Reconstruction, bundle_adjust
        >>> K = torch.tensor([[500.0, 0, 320], [0, 500, 240], [0, 0, 1]])
        >>> points = torch.tensor([[1.0, 0, 4], [0, 1, 5], [-1, -1, 6]])
        >>> observations = torch.tensor([[0, 0], [0, 1], [0, 2]])
        >>> pixels = cameras.project(points, K) + torch.tensor([3.0, -2.0])
        >>> scene = Reconstruction(torch.eye(4)[None], points, observations, pixels, K)
        >>> result = bundle_adjust(scene, refine=["principal_point"])
        >>> result.reconstruction.K[0, :2, 2].round().tolist(), bool(result.converged)
        ([323.0, 238.0], True)

    References:
        Triggs, McLauchlan, Hartley and Fitzgibbon, "Bundle adjustment: a modern synthesis", 2000.
    """
    _check_scene(scene)
    check_max_iterations(max_iterations)
    check_tolerance(tolerance)
    dtype = promoted_dtype([scene.camera_T_world, scene.points, scene.pixels, scene.K])
    if tolerance is None and dtype != torch.float64:
        tolerance = DEFAULT_TOLERANCE  # By the time that solve sees the data, they are float64.
    bundle = _Bundle(
        scene,
        _checked_parts(refine),
        _checked_loss(scene, loss),
        _checked_weights(scene, weights),
        {"max_iterations": max_iterations, "tolerance": tolerance, "progress": progress},
    )

    values = start = bundle.start()
    view = bundle.view(values)
    for attempt in range(_MAX_FITS):
        if "points" in bundle.refine and attempt < _MAX_TRIANGULATIONS:
            values, view = bundle.retriangulated(values, view)
        inliers = view.is_visible
        values, cost, converged = bundle.fit(values, inliers)
        view = bundle.view(values)
        if is_settled := torch.equal(view.is_visible, inliers):
            break

    keeps_focal_signs = (values.intrinsics[:, :2] * start.intrinsics[:, :2] > 0).all()
    converged, unmasked = converged & keeps_focal_signs & is_settled, bundle.unmasked
    if count := int((unmasked & ~inliers).sum()):
        warnings.warn(
            f"{_WHERE}: {count} of {int(unmasked.sum())} observations are left out, because their "
            "point is behind the camera, or it or the pose is NaN; see the result's inliers",
            stacklevel=3,
        )
        converged = converged & bundle.keeps_every_image(inliers)
    if "poses" in bundle.refine and len(loose := bundle.loose_images(inliers)):
        warnings.warn(
            f"{_WHERE}: {len(loose)} images, of which the first has index {int(loose[0])}, have "
            f"under {_MIN_OBSERVATIONS} usable observations, so their poses are partly arbitrary",
            stacklevel=3,
        )
    return BundleSolution(bundle.reconstruction(values), cost.to(dtype), converged, inliers)


class _Values(NamedTuple):
    """The unknowns, in a world whose origin is among the points, and which of them have moved."""

    poses: Tensor  # world_T_camera (I, 4, 4)
    points: Tensor  # (P, 3)
    intrinsics: Tensor  # (C, 4 + k)
    moved_poses: Tensor  # (I,)
    moved_points: Tensor  # (P,)


class _View(NamedTuple):
    """Two masks (M,) of unmasked observations."""

    is_visible: Tensor  # The point is in front of the camera.
    is_near: Tensor  # It also projects to within some degrees of its pixel.


@dataclass(eq=False)
class _Bundle:
    """A scene and the settings of its adjustment."""

    scene: Reconstruction
    refine: frozenset[str]
    loss: Loss | None
    weights: Tensor | None
    options: dict[str, Any]

    def __post_init__(self) -> None:
        scene = self.scene
        self.dtype = widest_dtype(scene.points)
        self.image, self.point = scene.observations.T.contiguous()
        self.camera = scene.camera_index[self.image]
        self.pixels = scene.pixels.to(self.dtype)
        self.unmasked = self.pixels.sum(1).isfinite()
        if self.weights is not None:
            self.unmasked &= self.weights > 0
        self.lenses = [*lenses_of(scene, self.refine)]
        # Map coordinates would leave few digits for the steps.
        points = scene.points.detach().to(self.dtype)
        self.origin = points.new_zeros(3)
        if len(points):
            self.origin = points.nanmedian(0).values.nan_to_num(0, 0, 0)

    def start(self) -> _Values:
        """Return the scene's own values."""
        scene = self.scene
        poses = scene.camera_T_world.to(self.dtype)
        poses = SE3.from_rotation_translation(SE3.rotation(poses), SE3.act(poses, self.origin))
        points = scene.points.to(self.dtype) - self.origin
        intrinsics = join_intrinsics(scene.K.to(self.dtype), scene.distortion.to(self.dtype))
        moved = (x.new_zeros(len(x), dtype=torch.bool) for x in (poses, points))
        return _Values(SE3.inverse(SE3.project(poses)), points, intrinsics, *moved)

    def reconstruction(self, values: _Values) -> Reconstruction:
        """Undo ``start``. What has not moved keeps its exact value."""
        scene, poses = self.scene, SE3.inverse(values.poses)
        poses = SE3.from_rotation_translation(SE3.rotation(poses), SE3.act(poses, -self.origin))
        poses = poses.to(scene.camera_T_world.dtype)
        points = (values.points + self.origin).to(scene.points.dtype)
        K, distortion = split_intrinsics(values.intrinsics)
        return replace(
            scene,
            camera_T_world=poses.where(values.moved_poses[:, None, None], scene.camera_T_world),
            points=points.where(values.moved_points[:, None], scene.points),
            K=K.to(scene.K.dtype),
            distortion=distortion.to(scene.distortion.dtype),
        )

    @torch.no_grad()
    def view(self, values: _Values) -> _View:
        """Tell how each observation's camera sees its point."""
        poses = values.poses.index_select(0, self.image)
        points = values.points.index_select(0, self.point)
        view = _View(*[torch.zeros_like(self.unmasked)] * 2)
        for lens, is_own in self.lenses:
            intrinsics = values.intrinsics[:, : lens.size].index_select(0, self.camera)
            found = visibility(
                poses, points, intrinsics, self.pixels, lens=lens._replace(refined=())
            )
            rows = self.unmasked & is_own[self.camera]
            view = _View(*(old | rows & new for old, new in zip(view, found, strict=True)))
        return view

    def keeps_every_image(self, inliers: Tensor) -> Tensor:
        """Tell whether no image has lost most of its observations, as one facing away would."""
        count = len(self.scene.camera_T_world)
        given, kept = (self.image[x].bincount(minlength=count) for x in (self.unmasked, inliers))
        return (2 * kept >= given).all()

    def loose_images(self, inliers: Tensor) -> Tensor:
        """Return the indices of the images that the fit moves, but has too few pixels to place."""
        counts = self.image[inliers & ~self._is_lone(inliers)].bincount()
        return ((counts > 0) & (counts < _MIN_OBSERVATIONS)).nonzero()[:, 0]

    def _is_lone(self, inliers: Tensor) -> Tensor:
        """Mark the observations (M,) of refined points that are seen once.

        They say nothing of the cameras, and the point's depth is free.
        """
        if "points" not in self.refine:
            return torch.zeros_like(inliers)
        return inliers & (self._count_by_point(inliers) == 1)[self.point]

    def fit(self, values: _Values, inliers: Tensor) -> tuple[_Values, Tensor, Tensor]:
        """Minimise the cost of the inliers (M,). Also return that cost, and ``converged``."""
        is_lone = self._is_lone(inliers)
        fitted, cost, converged = self._solve(values, (inliers & ~is_lone).nonzero()[:, 0])
        if len(rows := is_lone.nonzero()[:, 0]):
            centres, directions = self._rays(fitted, rows)
            on_ray = centres + self._distances(values, rows) * directions
            has_ray = directions.isfinite().all(1)
            fitted = _with_points(fitted, self.point[rows[has_ray]], on_ray[has_ray])
            converged = converged & has_ray.all()
        return fitted, cost, converged

    def _solve(self, values: _Values, rows: Tensor) -> tuple[_Values, Tensor, Tensor]:
        """Minimise the cost of the observations with these indices."""
        if not len(rows):
            return values, self.pixels[rows].sum(), rows.new_zeros((), dtype=torch.bool)
        image, point = self.image[rows], self.point[rows]
        gauge = poses = points = None
        if {"poses", "points"} <= self.refine:
            gauge = Gauge(len(values.poses), len(values.points), torch.stack([image, point], 1))
        if "poses" in self.refine:
            poses = Variable(values.poses, SE3, None if gauge is None else gauge.anchors)
        is_seen = torch.zeros_like(values.moved_points).index_fill_(0, point, True)[:, None]
        if "points" in self.refine or poses is None:  # A term needs a variable, even if frozen.
            frozen = None if "points" in self.refine else slice(None)
            # The solver takes its scale from all points, and the unseen ones may be NaN.
            points = Variable(values.points.where(is_seen, 0), frozen=frozen)
        terms, calibrated = self._terms(values, rows, poses, points)
        solution = solve(terms, **self.options)

        fitted = values
        if poses is not None:
            moved = values.moved_poses.index_fill(0, image, True)
            moved = moved if gauge is None else values.moved_poses | moved & ~gauge.anchors
            fitted = fitted._replace(poses=solution[poses], moved_poses=moved)
        if points is not None and "points" in self.refine:
            found = solution[points].where(is_seen, values.points)
            fitted = fitted._replace(points=found, moved_points=values.moved_points | is_seen[:, 0])
        if gauge is not None and poses is not None and points is not None:
            determined = solution.determined(poses), solution.determined(points)
            scaled_poses, scaled_points = gauge.rescaled(values[:2], fitted[:2], determined)
            fitted = fitted._replace(poses=scaled_poses, points=scaled_points)
        for lens, is_own, parameters in calibrated:
            refined = lens.insert(solution[parameters], values.intrinsics)
            fitted = fitted._replace(intrinsics=refined.where(is_own[:, None], fitted.intrinsics))
        return fitted, solution.cost, solution.converged

    def _terms(
        self, values: _Values, rows: Tensor, poses: Variable | None, points: Variable | None
    ) -> tuple[list[Term], list[tuple[Lens, Tensor, Variable]]]:
        """Make a term for each camera model. Also return each one's variable of intrinsics."""
        terms, calibrated = [], []
        for lens, is_own in self.lenses:
            if not len(own := rows[is_own[self.camera[rows]]]):
                continue
            image, point, camera = self.image[own], self.point[own], self.camera[own]
            if (camera == camera[0]).all():
                camera = camera[0]  # A kernel reads one camera without a copy for each row.
            arguments = [
                (values.poses if poses is None else poses)[image],
                (values.points if points is None else points)[point],
                values.intrinsics[camera, : lens.size],
                self.pixels[own],
            ]
            if lens.refined:
                parameters = Variable(lens.extract(values.intrinsics))
                arguments.append(parameters[camera])
                calibrated.append((lens, is_own, parameters))
            loss, weight = self.loss, None if self.weights is None else self.weights[own]
            if loss is not None and isinstance(loss.scale, Tensor):
                loss = replace(loss, scale=loss.scale.expand(len(self.image))[own])
            function = calibration_error if lens.refined else reprojection_error
            terms.append(Term(function, *arguments, loss=loss, weight=weight, lens=lens))
        return terms, calibrated

    def retriangulated(self, values: _Values, view: _View) -> tuple[_Values, _View]:
        """Move stray points to where their rays meet, if that suits more of their observations.

        A point is stray if it is behind a camera, or far off most of its rays. The first steps
        would bend the whole scene towards it.
        """
        given, visible, near = map(self._count_by_point, (self.unmasked, *view))
        is_stray = (visible < given) | (2 * near < given)
        if not is_stray.any():
            return values, view
        points, found = self._midpoints(
            values, (self.unmasked & is_stray[self.point]).nonzero()[:, 0]
        )
        now_visible, now_near = map(
            self._count_by_point, self.view(_with_points(values, points, found))
        )
        is_better = ((now_near > near) | (now_near == near) & (now_visible > visible))[points]
        values = _with_points(values, points[is_better], found[is_better])
        return values, self.view(values)

    @torch.no_grad()
    def _midpoints(self, values: _Values, rows: Tensor) -> tuple[Tensor, Tensor]:
        """Return the points of some observations, and their places (K, 3) nearest to those rays."""
        centres, directions = self._rays(values, rows)
        on_ray = centres + self._distances(values, rows).nan_to_num(1, 1) * directions
        eye = torch.eye(3, dtype=self.dtype, device=rows.device)
        across = (1 + _PULL_ALONG_RAY) * eye - directions[:, :, None] * directions[:, None]
        equations = torch.cat([across, across @ on_ray[:, :, None]], 2)
        equations = equations.where(on_ray.isfinite().all(1)[:, None, None], 0)
        points, slots = self.point[rows].unique(return_inverse=True)
        sums = equations.new_zeros(len(points), 3, 4).index_add_(0, slots, equations)
        return points, torch.linalg.solve_ex(sums[:, :, :3], sums[:, :, 3]).result

    def _count_by_point(self, mask: Tensor) -> Tensor:
        counts = self.point.new_zeros(len(self.scene.points))
        return counts.scatter_add_(0, self.point, mask.long())

    def _distances(self, values: _Values, rows: Tensor) -> Tensor:
        """Return the distances (K, 1) from camera to point in K observations."""
        centres = SE3.translation(values.poses)[self.image[rows]]
        return (values.points[self.point[rows]] - centres).norm(dim=1, keepdim=True)

    def _rays(self, values: _Values, rows: Tensor) -> tuple[Tensor, Tensor]:
        """Return the origins and directions (K, 3) in the world of K observations' rays."""
        camera, directions = self.camera[rows], self.pixels.new_zeros(len(rows), 3)
        for lens, is_own in self.lenses:
            if len(own := is_own[camera].nonzero()[:, 0]):
                arguments = lens.camera(values.intrinsics[camera[own]])
                rays = cameras.unproject(self.pixels[rows[own]], *arguments, unit=True)
                directions = directions.index_put((own,), rays)
        poses = values.poses[self.image[rows]]
        return SE3.translation(poses), SO3.act(SE3.rotation(poses), directions)


def _with_points(values: _Values, indices: Tensor, points: Tensor) -> _Values:
    return values._replace(
        points=values.points.index_put((indices,), points),
        moved_points=values.moved_points.index_fill(0, indices, True),
    )


def _check_scene(scene: Reconstruction) -> None:
    if not isinstance(scene, Reconstruction):
        raise TypeError(f"{_WHERE}: expected a Reconstruction, got {type(scene).__name__}")
    check_camera_models(_WHERE, scene)
    if is_another_group(SE3, scene.camera_T_world, scene.camera_T_world.dtype):
        raise ValueError(
            f"{_WHERE}: camera_T_world is not in SE3; is it transposed, scaled or mirrored? If it "
            "is only inexact, mend it with SE3.project"
        )


def _checked_parts(refine: Collection[str]) -> frozenset[str]:
    parts = [refine] if isinstance(refine, str) else [*refine]
    if unknown := [part for part in parts if part not in _REFINABLE]:
        raise ValueError(f"{_WHERE}: refine may have any of {_REFINABLE}, got {unknown[0]!r}")
    return frozenset(parts)


def _checked_loss(scene: Reconstruction, loss: Loss | None) -> Loss | None:
    if loss is not None and not isinstance(loss, Loss):
        raise TypeError(f"{_WHERE}: loss must be Huber(scale), Cauchy(scale) or None, got {loss!r}")
    shape = getattr(loss and loss.scale, "shape", ())
    if shape not in ((), (1,), (len(scene.pixels),)):
        raise ValueError(
            f"{_WHERE}: the loss must have one scale, or one for each of the {len(scene.pixels)} "
            f"observations, got {tuple(shape)}"
        )
    return loss


def _checked_weights(scene: Reconstruction, weights: Tensor | None) -> Tensor | None:
    if weights is None:
        return None
    if not isinstance(weights, Tensor):
        raise TypeError(f"{_WHERE}: weights must be a tensor, got {type(weights).__name__}")
    check_same_device(_WHERE, [scene.pixels, weights])
    if weights.shape != (len(scene.pixels),):
        raise ValueError(
            f"{_WHERE}: weights must have shape ({len(scene.pixels)},), with an entry for each "
            f"observation, got {tuple(weights.shape)}"
        )
    if (weights < 0).any():
        raise ValueError(f"{_WHERE}: weights must not be negative")
    return weights.to(widest_dtype(weights))
