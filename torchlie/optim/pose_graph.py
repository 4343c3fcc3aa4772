"""Poses tied together by measurements of the motion between pairs of them."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._utils.checks import Argument, check_element, check_float_tensor
from ..fusion import fuse
from ..groups import SE2, SE3
from ..groups.validation import is_another_group
from .chordal import chordal_estimate
from .losses import Loss
from .solving import solve
from .spanning import odometry_edges, spanning_forest
from .terms import Term, Variable

_TOLERANCE = 1e-10
_SAME_COST = 1e-6  # Costs that differ by a smaller fraction belong to one minimum.
_SAME_POSES = 1e-6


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


class PoseGraphSolution(NamedTuple):
    """The result of ``optimize_pose_graph``.

    Attributes:
        poses: The optimised poses, ``(..., N, n, n)``.
        cost: Each graph's cost ``½ Σ ρ(rᵀΩr)``, ``(...)``.
        converged: Whether each graph reached a minimum, ``(...)``.
    """

    poses: Tensor
    cost: Tensor
    converged: Tensor


def optimize_pose_graph(
    graph: PoseGraph,
    initialize: bool = True,
    loss: Loss | None = None,
    *,
    max_iterations: int = 200,
    progress: bool | Callable[[int, Tensor], None] = False,
) -> PoseGraphSolution:
    """Minimise ``½ Σ ρ(rᵀΩr)`` of ``r = minus(between(a, b), measured)`` over a graph's edges.

    The first pose is held, or those in ``graph.fixed``. Gradients reach the measurements, the
    information and the held poses.

    Args:
        graph: One graph, or a batch of graphs with the same edges.
        initialize: Whether to start from the chordal estimate, which needs no guess, in place of
            the graph's poses. One false loop closure spoils that estimate, so under a ``loss`` the
            graph is also solved from its odometry and from its own poses, and the result of least
            cost is kept.
        loss: The robust loss ρ, or None for plain least squares.
        max_iterations: The most steps to try from each start.
        progress: As in ``solve``.

    Returns:
        The optimised poses, and each graph's cost and ``converged`` flag.

    Raises:
        ValueError: If the measurements or poses are elements of another group, such as SO3 or Sim3.
    """
    if not isinstance(graph, PoseGraph):
        raise TypeError(f"optimize_pose_graph: expected a PoseGraph, got {type(graph).__name__}")
    held = _held_poses(graph)
    _check_group(graph, "measurements", graph.measurements)
    _check_group(graph, "poses", graph.poses[..., held, :, :] if initialize else graph.poses)
    graph = replace(graph, information=clamped(graph.information, "optimize_pose_graph"))

    starts = [_chordal_start(graph, held) if initialize else graph.poses]
    if initialize and loss is not None and len(graph.edges):
        starts += _starts_without_loop_closures(graph, held)
    solutions = (
        _solve_from(graph, start, held, loss, max_iterations, progress) for start in starts
    )
    return reduce(_of_lower_cost, solutions)


def _check_group(graph: PoseGraph, name: str, elements: Tensor) -> None:
    if is_another_group(graph.group, elements, elements.dtype).any():
        other = "SO3" if graph.group is SE2 else "Sim3"
        raise ValueError(
            f"optimize_pose_graph: the {name} are not elements of {graph.group.__name__}. For a "
            f"graph in {other}, use solve with Variable(poses, group={other}). If they are only "
            f"inexact, mend them with {graph.group.__name__}.project"
        )


def _solve_from(
    graph: PoseGraph,
    start: Tensor,
    held: Tensor,
    loss: Loss | None,
    max_iterations: int,
    progress: bool | Callable[[int, Tensor], None],
) -> PoseGraphSolution:
    poses, (a, b) = Variable(start, graph.group, held), graph.edges.T
    term = Term(
        edge,
        poses[a],
        poses[b],
        graph.measurements,
        information=graph.information,
        loss=loss,
        group=graph.group,
    )
    solution = solve([term], max_iterations, _TOLERANCE, progress=progress)
    return PoseGraphSolution(solution[poses], solution.cost, solution.converged)


def _of_lower_cost(first: PoseGraphSolution, second: PoseGraphSolution) -> PoseGraphSolution:
    """Choose for each graph of a batch. Where the costs are alike, a converged result wins."""
    margin = torch.where(second.converged & ~first.converged, 1 + _SAME_COST, 1 - _SAME_COST)
    is_lower = second.cost < margin * first.cost
    if not is_lower.any() or is_lower.all():
        return second if is_lower.any() else first
    return PoseGraphSolution(
        second.poses.where(is_lower[..., None, None, None], first.poses),
        second.cost.where(is_lower, first.cost),
        second.converged.where(is_lower, first.converged),
    )


def _chordal_start(graph: PoseGraph, held: Tensor) -> Tensor:
    """Return the graph's poses, with those that are not held replaced by the chordal estimate."""
    poses, edges = graph.poses, (graph.edges, graph.measurements, graph.information)
    guess = chordal_estimate(graph.group, poses, held, *edges)
    is_kept = (held.to(poses.device) | ~guess.sum((-2, -1)).isfinite())[..., None, None]
    return poses.where(is_kept, guess[..., : poses.shape[-2], :].to(poses.dtype))


def _starts_without_loop_closures(graph: PoseGraph, held: Tensor) -> list[Tensor]:
    """Return the poses that follow the odometry, and the graph's own if they are any others."""
    chosen = odometry_edges(graph.poses.shape[-3], graph.edges)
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


def _held_poses(graph: PoseGraph) -> Tensor:
    """Return the mask (N,) of the held poses, with one in each connected component of the graph."""
    count = graph.poses.shape[-3]
    held = torch.zeros(count, dtype=torch.bool, device="cpu")
    held[[0] if graph.fixed is None else torch.as_tensor(graph.fixed).cpu()] = True
    roots = spanning_forest(count, graph.edges, held.nonzero()[:, 0].tolist()).roots
    if (loose := [root for root in roots if not held[root]]) and len(roots) > 1:
        names = loose if graph.ids is None else graph.ids[loose].tolist()
        warnings.warn(
            f"the pose graph is in several pieces; {len(loose)} of them are held only by their "
            f"first poses, {', '.join(map(str, names[:5]))}{', ...' * (len(loose) > 5)}",
            stacklevel=3,
        )
    held[loose] = True
    return held
