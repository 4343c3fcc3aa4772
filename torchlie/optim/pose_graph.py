"""Poses tied together by measurements of the motion between pairs of them."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._utils.checks import Argument, broadcast_batches, check_element, check_float_tensor
from ..fusion import fuse
from ..groups import SE2, SE3
from .chordal import chordal_estimate
from .gnc import graduate, truncated_cost
from .losses import Loss
from .solving import check_max_iterations, has_wrong_elements, solve
from .spanning import connected_components, minimum_spanning_edges
from .terms import Term, Variable

_TOLERANCE = 1e-10
_SAME_COST = 1e-6  # Costs that differ by a smaller fraction belong to one minimum.
_SAME_POSES = 1e-6
# These are the 99% quantiles of the chi-squared distributions with 3 and 6 degrees of freedom.
_INLIER_BOUNDS = {SE2: 11.344866730144373, SE3: 16.811893829770927}
# The weights change little from one round of GNC to the next, so a rough fit is enough.
_ROUND_ITERATIONS = 3
_ROUND_TOLERANCE = 1e-2
_MAX_FINAL_FITS = 20
_MAX_SEARCHES = 4
_NOISE_MARGIN = 4  # Real errors have heavier tails than their variance suggests.
_MAX_MEAN_TO_MEDIAN = 2
_MIN_VARIANCE_FACTOR = 1e-6


@dataclass(frozen=True, eq=False)
class PoseGraph:
    """Poses in SE2 or SE3, and measurements of the motion between pairs of them.

    Leading axes make a batch of graphs that have the same edges.

    Args:
        poses: The poses ``world_T_body``, ``(..., N, n, n)``. Their shape tells the group.
        edges: The indices (a, b) of each edge's poses, int64 ``(M, 2)``.
        measurements: Each edge's measured ``a_T_b``, ``(..., M, n, n)``.
        information: The inverse covariance of each edge's error as a twist, translation first,
            ``(..., M, dof, dof)``. It broadcasts, so one matrix may serve all edges.
        fixed: The indices of the poses to hold. By default the first is held.
        ids: The poses' numbers in a file, ``(N,)``.

    Raises:
        ValueError: If the shapes disagree, or an edge names no pose.
    """

    poses: Tensor
    edges: Tensor
    measurements: Tensor
    information: Tensor
    fixed: Tensor | None = None
    ids: Tensor | None = None

    def __post_init__(self) -> None:
        check_float_tensor("PoseGraph", "poses", self.poses)
        for name in ("poses", "measurements"):
            check_element("PoseGraph", name, self.group, getattr(self, name))
        Argument("information", ((self.group.dof,) * 2,)).check("PoseGraph", self.information)
        if self.poses.dim() < 3:
            raise ValueError(
                f"PoseGraph: poses must have shape (..., N, n, n), got {tuple(self.poses.shape)}"
            )
        edges, count = self.edges, self.poses.shape[-3]
        if not isinstance(edges, Tensor) or edges.dtype != torch.int64:
            got = getattr(edges, "dtype", type(edges).__name__)
            raise TypeError(f"PoseGraph: edges must be an int64 tensor, got {got}")
        if edges.shape[1:] != (2,) or self.measurements.shape[-3:-2] != edges.shape[:1]:
            raise ValueError(
                "PoseGraph: edges (M, 2) and measurements (..., M, n, n) must have the same M, got "
                f"{tuple(edges.shape)} and {tuple(self.measurements.shape)}"
            )
        if ((edges < 0) | (edges >= count)).any():
            raise ValueError(
                f"PoseGraph: edges must be indices of the {count} poses, not their ids"
            )
        if self.ids is not None and self.ids.shape != (count,):
            raise ValueError(
                f"PoseGraph: ids must have shape ({count},), got {tuple(self.ids.shape)}"
            )

    @property
    def group(self) -> type[SE2] | type[SE3]:
        """The group of the poses, ``SE2`` or ``SE3``."""
        return SE2 if self.poses.shape[-1:] == (3,) else SE3


class _SolutionFields(NamedTuple):
    poses: Tensor
    cost: Tensor
    converged: Tensor


class PoseGraphSolution(_SolutionFields):
    """The result of ``optimize_pose_graph``, which unpacks as ``poses, cost, converged``.

    Attributes:
        poses: The optimised poses, ``(..., N, n, n)``.
        cost: Each graph's cost ``½ Σ ρ(rᵀΩr)`` over its inliers, ``(...)``.
        converged: Whether each graph reached a minimum, ``(...)``.
        inliers: The mask ``(..., M)`` of the edges that were kept, which is all of them without
            ``reject_outliers``. It is None in a solution that is built from the three fields alone.
    """

    inliers: Tensor = None  # type: ignore[assignment]

    def _replace(self, **changes: Any) -> "PoseGraphSolution":
        inliers = changes.pop("inliers", self.inliers)
        solution = super()._replace(**changes)
        solution.inliers = inliers
        return solution

    __replace__ = _replace


def optimize_pose_graph(
    graph: PoseGraph,
    initialize: bool = True,
    loss: Loss | None = None,
    *,
    reject_outliers: bool = False,
    trusted: Tensor | None = None,
    max_iterations: int = 200,
    progress: bool | Callable[[int, Tensor], None] = False,
) -> PoseGraphSolution:
    """Minimise ``½ Σ ρ(rᵀΩr)`` of ``r = minus(between(a, b), measured)`` over a graph's edges.

    The first pose is held, or those in ``graph.fixed``. Gradients reach the measurements, the
    information and the held poses.

    With ``reject_outliers``, false loop closures are found by graduated non-convexity with a
    truncated quadratic (Yang, Antonante, Tzoumas and Carlone 2020). An edge is an outlier if its
    ``rᵀΩr`` is over the 99% quantile of chi-squared, 11.3 in SE2 and 16.8 in SE3, so the scale of
    the information matters. The result and its gradient are those of least squares on the inliers.

    Args:
        graph: One graph, or a batch of graphs with the same edges.
        initialize: Whether to start from the chordal estimate, which needs no guess, in place of
            the graph's poses. One false loop closure spoils that estimate, so under a ``loss`` the
            graph is also solved from its odometry and from its own poses, and the result of least
            cost is kept. ``reject_outliers`` chooses among the same three starts.
        loss: The robust loss ρ, or None for plain least squares.
        reject_outliers: Whether to find false edges and leave them out. It excludes a ``loss``.
        trusted: A boolean mask ``(..., M)`` of the edges that are never rejected. By default they
            are those between consecutive ``graph.ids``, or indices if there are no ids.
        max_iterations: The most steps to try in each fit. There is one fit for each start, or
            with ``reject_outliers`` one for each set of weights.
        progress: As in ``solve``. Each fit counts its iterations from 1.

    Returns:
        The optimised poses, each graph's cost and ``converged`` flag, and the inliers. With
        ``reject_outliers``, a graph has converged only if its inliers are also just the trusted
        edges and those within the bound, and still tie every pose to a held one.

    Raises:
        ValueError: If the measurements or poses are elements of another group, such as SO3 or Sim3;
            or if ``reject_outliers`` comes with a ``loss``, or ``trusted`` without it.
        TypeError: If ``trusted`` is not a boolean tensor.
    """
    if not isinstance(graph, PoseGraph):
        raise TypeError(f"optimize_pose_graph: expected a PoseGraph, got {type(graph).__name__}")
    if reject_outliers and loss is not None:
        raise ValueError(
            "optimize_pose_graph: reject_outliers has its own loss, the truncated quadratic. Leave "
            "out either loss or reject_outliers"
        )
    if trusted is not None and not reject_outliers:
        raise ValueError("optimize_pose_graph: trusted has no effect without reject_outliers=True")
    check_max_iterations(max_iterations)
    held = _held_poses(graph)
    _check_group(graph, "measurements", graph.measurements)
    _check_group(graph, "poses", graph.poses[..., held, :, :] if initialize else graph.poses)
    graph = replace(graph, information=clamped(graph.information, "optimize_pose_graph"))
    trusted = _trusted_edges(graph, trusted)
    is_rejecting = reject_outliers and not trusted.all()

    starts = [_chordal_start(graph, held) if initialize else graph.poses]
    if initialize and (loss is not None or is_rejecting) and len(graph.edges):
        starts += _starts_without_loop_closures(graph, held, trusted)
    fit = _Fit(graph, held, loss, max_iterations, progress)
    if is_rejecting:
        return _without_outliers(fit, starts, trusted)
    return reduce(_of_lower_cost, map(fit, starts))


def _trusted_edges(graph: PoseGraph, trusted: Tensor | None) -> Tensor:
    """Check the user's mask (..., M), or make that of the edges between consecutive ids."""
    if trusted is None:
        return (_id_gaps(graph) == 1).to(graph.poses.device)
    if not isinstance(trusted, Tensor) or trusted.dtype != torch.bool:
        got = getattr(trusted, "dtype", type(trusted).__name__)
        raise TypeError(f"optimize_pose_graph: trusted must be a boolean mask of edges, got {got}")
    if trusted.shape[-1:] != graph.edges.shape[:1]:
        raise ValueError(
            f"optimize_pose_graph: trusted must have shape (..., {len(graph.edges)}), with an "
            f"entry for each edge, got {tuple(trusted.shape)}"
        )
    batches = [x.shape[:-3] for x in (graph.poses, graph.measurements, graph.information)]
    batch = broadcast_batches("optimize_pose_graph", [*batches, trusted.shape[:-1]])
    return trusted.to(graph.poses.device).expand(*batch, -1)


def _id_gaps(graph: PoseGraph) -> Tensor:
    """Return how far apart the ids of each edge's poses are, (M,), on the CPU."""
    ends = graph.edges.cpu() if graph.ids is None else graph.ids.cpu()[graph.edges.cpu()]
    return (ends[:, 0] - ends[:, 1]).abs()


def _check_group(graph: PoseGraph, name: str, elements: Tensor) -> None:
    if has_wrong_elements(graph.group, elements, elements.dtype).any():
        other = "SO3" if graph.group is SE2 else "Sim3"
        raise ValueError(
            f"optimize_pose_graph: the {name} are not elements of {graph.group.__name__}. For a "
            f"graph in {other}, use solve with Variable(poses, group={other}). If they are only "
            f"inexact, mend them with {graph.group.__name__}.project"
        )


@dataclass(frozen=True, eq=False)
class _Fit:
    """A graph's least-squares problem. Its structure is the same whatever the edges' weights."""

    graph: PoseGraph
    held: Tensor
    loss: Loss | None
    max_iterations: int
    progress: bool | Callable[[int, Tensor], None]
    tolerance: float = _TOLERANCE

    def __call__(self, start: Tensor, weights: Tensor | None = None) -> PoseGraphSolution:
        graph = self.graph
        poses, (a, b) = Variable(start, graph.group, self.held), graph.edges.T
        term = Term(
            edge,
            poses[a],
            poses[b],
            graph.measurements,
            information=graph.information,
            weight=None if weights is None else weights.to(graph.measurements.dtype),
            loss=self.loss,
            group=graph.group,
        )
        solution = solve([term], self.max_iterations, self.tolerance, progress=self.progress)
        result = PoseGraphSolution(solution[poses], solution.cost, solution.converged)
        return result._replace(inliers=result.converged.new_ones(*result.cost.shape, len(a)))

    @torch.no_grad()
    def squares(self, poses: Tensor) -> Tensor:
        """Return each edge's ``rᵀΩr``, (..., M)."""
        graph = self.graph
        a, b = (poses[..., ends, :, :] for ends in graph.edges.T)
        errors = edge(a, b, graph.measurements, group=graph.group)
        squares = (errors.unsqueeze(-1) * graph.information * errors.unsqueeze(-2)).sum((-2, -1))
        return squares.clamp(min=0)


def _without_outliers(fit: _Fit, starts: list[Tensor], trusted: Tensor) -> PoseGraphSolution:
    """Find the outliers by GNC, and fit the other edges.

    Information that overstates the noise lets a false closure bend the graph until it fits. So
    where the inliers show far less noise, the search is repeated with a bound to suit that noise.
    """
    iterations = min(fit.max_iterations, _ROUND_ITERATIONS)
    rough = replace(fit, max_iterations=iterations, tolerance=_ROUND_TOLERANCE)

    def search(starts: list[Tensor], bound: Tensor) -> PoseGraphSolution:
        with torch.no_grad():
            poses = graduate(starts, trusted, bound, fit.squares, lambda *x: rough(*x).poses)
        return _fit_inliers(fit, poses, trusted)

    chi_squared = _INLIER_BOUNDS[fit.graph.group]
    bound = starts[0].new_full((1,), chi_squared)
    best = search(starts, bound)
    for _ in range(_MAX_SEARCHES - 1):
        tighter = chi_squared * _NOISE_MARGIN * _variance_factor(fit, best).unsqueeze(-1)
        if not (is_loose := tighter < bound / _NOISE_MARGIN).any():
            break
        bound = tighter.where(is_loose, bound)
        # The other graphs of a batch keep their poses, since GNC skips a bound of NaN.
        starts = [x.where(is_loose[..., None, None], best.poses.detach()) for x in starts]
        other = search(starts, bound.where(is_loose, torch.nan))
        old, new = (truncated_cost(fit.squares(x.poses), trusted, bound) for x in (best, other))
        best = _where(is_loose[..., 0] & (new < (1 - _SAME_COST) * old), other, best)
    return best


def _variance_factor(fit: _Fit, solution: PoseGraphSolution) -> Tensor:
    """Estimate the ratio of the inliers' variance to that which their information states, (...)."""
    squares = fit.squares(solution.poses).where(solution.inliers, torch.nan)
    # False closures among the inliers inflate the mean, but hardly the median.
    typical = squares.nanmean(-1).minimum(_MAX_MEAN_TO_MEDIAN * squares.nanmedian(-1).values)
    count = solution.inliers.sum(-1)
    redundancy = fit.graph.group.dof * (count - int((~fit.held).sum()))
    factor = (typical * count / redundancy).clamp(min=_MIN_VARIANCE_FACTOR)
    return factor.where(redundancy > 0, 1)


def _fit_inliers(fit: _Fit, poses: Tensor, trusted: Tensor) -> PoseGraphSolution:
    """Fit the edges that are within the chi-squared bound, until they stay the same."""
    graph, is_held = fit.graph, fit.held.to(poses.device)[:, None, None]

    def inliers_at(poses: Tensor) -> Tensor:
        # A NaN counts as an inlier, so that it shows in the cost and in converged.
        return trusted | ~(fit.squares(poses) > _INLIER_BOUNDS[graph.group])

    updated = inliers_at(poses)
    for _ in range(_MAX_FINAL_FITS):
        inliers = updated
        solution = fit(graph.poses.where(is_held, poses), inliers)
        poses = solution.poses.detach()
        updated = inliers_at(poses)
        if (is_settled := (updated == inliers).all(-1)).all():
            break
    converged = solution.converged & is_settled & _is_anchored(graph, fit.held, inliers)
    return solution._replace(converged=converged, inliers=inliers)


def _is_anchored(graph: PoseGraph, held: Tensor, inliers: Tensor) -> Tensor:
    """Tell for each graph whether its inliers (..., M) tie every pose to a held one."""
    edges = graph.edges.cpu()
    masks = inliers.reshape(-1, len(edges)).cpu()
    are_held = [not _pieces(held, edges[mask])[1] for mask in masks]
    return inliers.new_tensor(are_held).view(inliers.shape[:-1])


def _of_lower_cost(first: PoseGraphSolution, second: PoseGraphSolution) -> PoseGraphSolution:
    """Choose for each graph of a batch. Where the costs are alike, a converged result wins."""
    margin = torch.where(second.converged & ~first.converged, 1 + _SAME_COST, 1 - _SAME_COST)
    return _where(second.cost < margin * first.cost, second, first)


def _where(mask: Tensor, a: PoseGraphSolution, b: PoseGraphSolution) -> PoseGraphSolution:
    """Take a's results for the graphs of the mask (...), and b's for the others."""
    if not mask.any() or mask.all():
        return a if mask.any() else b
    return a._replace(
        poses=a.poses.where(mask[..., None, None, None], b.poses),
        cost=a.cost.where(mask, b.cost),
        converged=a.converged.where(mask, b.converged),
        inliers=a.inliers.where(mask[..., None], b.inliers),
    )


def _chordal_start(graph: PoseGraph, held: Tensor) -> Tensor:
    """Return the graph's poses, with those that are not held replaced by the chordal estimate."""
    poses, edges = graph.poses, (graph.edges, graph.measurements, graph.information)
    guess = chordal_estimate(graph.group, poses, held, *edges)
    is_kept = (held.to(poses.device) | ~guess.sum((-2, -1)).isfinite())[..., None, None]
    return poses.where(is_kept, guess[..., : poses.shape[-2], :].to(poses.dtype))


def _starts_without_loop_closures(graph: PoseGraph, held: Tensor, trusted: Tensor) -> list[Tensor]:
    """Return the poses that follow the odometry, and the graph's own if they are any others."""
    # The odometry is the trusted edges, and then those whose ids are nearest.
    is_trusted = trusted.reshape(-1, len(graph.edges)).all(0).cpu()
    chosen = minimum_spanning_edges(len(held), graph.edges, _id_gaps(graph) * ~is_trusted)
    eye = torch.eye(graph.group.dof, dtype=graph.poses.dtype, device=graph.poses.device)
    tree = PoseGraph(graph.poses, graph.edges[chosen], graph.measurements[..., chosen, :, :], eye)
    odometry = _chordal_start(tree, held)
    is_placeholder = (graph.poses == graph.poses[..., :1, :, :]).all()
    if is_placeholder or torch.allclose(odometry, graph.poses, atol=_SAME_POSES):
        return [odometry]
    return [odometry, graph.poses]


@fuse("group", "group", "group")
def edge(a: Tensor, b: Tensor, measured: Tensor, *, group: Any) -> Tensor:
    """Return the error of one edge, as a twist."""
    return group.minus(group.between(a, b), measured)


def clamped(information: Tensor, where: str) -> Tensor:
    """Raise negative eigenvalues to zero, with a warning, since the cost would have no minimum."""
    matrices = (
        information.detach().double() if not information.is_mps else information.detach().cpu()
    )
    matrices = ((matrices + matrices.mT) / 2).nan_to_num(0, 0, 0)
    if not (is_suspect := torch.linalg.cholesky_ex(matrices).info != 0).any():
        return information
    values, vectors = torch.linalg.eigh(matrices[is_suspect])
    rounding = 16 * torch.finfo(information.dtype).eps * values.abs().amax(-1)
    if not (count := int((values[:, 0] < -rounding).sum())):
        return information
    warnings.warn(
        f"{where}: {count} information matrices are indefinite; their negative eigenvalues, down "
        f"to {values.min():.3g}, are clamped to zero",
        stacklevel=3,
    )
    excess = torch.zeros_like(matrices)
    excess[is_suspect] = vectors * values.clamp(max=0).unsqueeze(-2) @ vectors.mT
    return information - excess.to(information)


def _pieces(held: Tensor, edges: Tensor) -> tuple[int, list[int]]:
    """Count the connected components, and list the first pose of each that has none held."""
    labels = connected_components(len(held), edges)
    is_first = labels == torch.arange(len(held), device="cpu")
    return int(is_first.sum()), is_first.index_fill(0, labels[held], False).nonzero()[:, 0].tolist()


def _held_poses(graph: PoseGraph) -> Tensor:
    """Return the mask (N,) of the held poses, with one in each connected component of the graph."""
    count = graph.poses.shape[-3]
    held = torch.zeros(count, dtype=torch.bool, device="cpu")
    held[[0] if graph.fixed is None else torch.as_tensor(graph.fixed).cpu()] = True
    pieces, loose = _pieces(held, graph.edges.cpu())
    if loose and pieces > 1:
        names = loose if graph.ids is None else graph.ids[loose].tolist()
        warnings.warn(
            f"the pose graph is in several pieces; {len(loose)} of them are held only by their "
            f"first poses, {', '.join(map(str, names[:5]))}{', ...' * (len(loose) > 5)}",
            stacklevel=3,
        )
    held[loose] = True
    return held
