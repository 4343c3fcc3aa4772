"""Pose graphs with false loop closures, beside GTSAM's graduated non-convexity."""

import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .libraries import DATA, OURS, is_present
from .solvers import gtsam_problem
from .tables import markdown
from .worker import Workers

GRAPHS = tuple(DATA / f"graphs/{name}.g2o" for name in ("intel", "manhattan", "sphere2500"))


def _is_odometry(graph: Any) -> Tensor:
    return graph.edges.diff()[:, 0].abs() == 1


def _with_false_closures(graph: Any, count: int, seed: int) -> Any:
    """Join random poses, but never neighbours, since an edge between those would be trusted."""
    torch.manual_seed(seed)
    size, group = len(graph.poses), graph.group
    a = torch.randint(size, (count,))
    edges = torch.stack([a, (a + torch.randint(2, size - 1, (count,))) % size], 1)
    measurements = group.exp(0.3 * torch.randn(count, group.dof, dtype=graph.poses.dtype))
    information = graph.information[~_is_odometry(graph)][0].expand(count, -1, -1)
    return replace(
        graph,
        edges=torch.cat([graph.edges, edges]),
        measurements=torch.cat([graph.measurements, measurements]),
        information=torch.cat([graph.information, information]),
    )


def _ours(graph: Any) -> tuple[Tensor, float]:
    from torchlie.optim import optimize_pose_graph
    from torchlie.optim.structure import structure_of

    structure_of.cache_clear()  # GTSAM orders its unknowns in every solve.
    start = time.perf_counter()
    found = optimize_pose_graph(graph, reject_outliers=True)
    return found.poses[:, :-1, -1], time.perf_counter() - start


def _gtsam(graph: Any) -> tuple[Tensor, float]:
    """It starts from the odometry. Unlike our own start, that is not timed."""
    import gtsam

    from torchlie.optim import PoseGraph, optimize_pose_graph

    is_odometry, data = _is_odometry(graph), (graph.edges, graph.measurements, graph.information)
    odometry = optimize_pose_graph(PoseGraph(graph.poses, *(x[is_odometry] for x in data))).poses
    factors, values = gtsam_problem(odometry, *data)
    settings = gtsam.GncLMParams()
    settings.setKnownInliers([*is_odometry.nonzero()[:, 0].tolist(), factors.size() - 1])  # prior
    start = time.perf_counter()
    found = gtsam.GncLMOptimizer(factors, values, settings).optimize()
    seconds = time.perf_counter() - start
    pose = found.atPose2 if odometry.shape[-1] == 3 else found.atPose3
    return torch.tensor(np.array([pose(i).translation() for i in range(len(odometry))])), seconds


def _solve(library: str, path: Path, count: int, seed: int) -> tuple[float, float]:
    """Return the positions' RMSE from the clean graph's solution after alignment, and the time."""
    from torchlie import align_points
    from torchlie.optim import optimize_pose_graph, read_g2o

    graph = read_g2o(path)
    clean = optimize_pose_graph(graph).poses[:, :-1, -1]
    found, seconds = (_ours if library == OURS else _gtsam)(
        _with_false_closures(graph, count, seed)
    )
    motion = align_points(found, clean)
    errors = found @ motion[:-1, :-1].T + motion[:-1, -1] - clean
    return errors.square().sum(1).mean().sqrt().item(), seconds


def closures_table(workers: Workers, paths: tuple[Path, ...] = GRAPHS, count: int = 100) -> str:
    """GTSAM is slow, so it takes only the first of the five draws, and the lead is on that one."""
    rows = []
    for path in filter(is_present, paths):
        workers(OURS)(_solve, path, count, 0)  # The kernels are compiled here.
        peer_error, peer_seconds = workers("GTSAM")(_solve, path, count, 0)
        errors, seconds = zip(
            *(workers(OURS)(_solve, path, count, x) for x in range(5)), strict=True
        )
        ours = [", ".join(f"{x:.3f}" for x in errors), ", ".join(f"{x:.2f}" for x in seconds)]
        lead = f"**{peer_seconds / seconds[0]:.1f}×**"
        rows.append([path.stem, lead, *ours, f"{peer_error:.3f}", f"{peer_seconds:.1f}"])
        print(*rows[-1], flush=True)
    heading = [f"{count} false closures", "lead", "RMSE of each draw, m", "seconds"]
    return markdown([*heading, "GTSAM's RMSE, m", "GTSAM's seconds"], rows)
