"""Pose graphs with false loop closures, beside GTSAM's graduated non-convexity."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .libraries import DATA, OURS
from .races import Bench
from .solvers import gtsam_problem
from .tables import Row, Table

_GRAPHS = tuple(DATA / f"graphs/{name}.g2o" for name in ("intel", "manhattan", "sphere2500"))
_FALSE_CLOSURES, _DRAWS = 100, 5


def _is_odometry(graph: Any) -> Tensor:
    return graph.edges.diff()[:, 0].abs() == 1


def _with_false_closures(graph: Any, seed: int) -> Any:
    """Join random poses, but never neighbours, since an edge between those would be trusted."""
    torch.manual_seed(seed)
    size, group, count = len(graph.poses), graph.group, _FALSE_CLOSURES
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


def _ours(graph: Any) -> Callable[[], Tensor]:
    from torchlie.optim import optimize_pose_graph
    from torchlie.optim.structure import structure_of

    def solve() -> Tensor:
        structure_of.cache_clear()  # GTSAM orders its unknowns in every solve.
        return optimize_pose_graph(graph, reject_outliers=True).poses[:, :-1, -1]

    return solve


def _gtsam(graph: Any) -> Callable[[], Tensor]:
    """It starts from the odometry. Unlike our own start, that is not timed."""
    import gtsam

    from torchlie.optim import PoseGraph, optimize_pose_graph

    is_odometry, data = _is_odometry(graph), (graph.edges, graph.measurements, graph.information)
    odometry = optimize_pose_graph(PoseGraph(graph.poses, *(x[is_odometry] for x in data))).poses
    factors, values = gtsam_problem(odometry, *data)
    settings = gtsam.GncLMParams()
    settings.setKnownInliers([*is_odometry.nonzero()[:, 0].tolist(), factors.size() - 1])  # prior

    def solve() -> Tensor:
        found = gtsam.GncLMOptimizer(factors, values, settings).optimize()
        pose = found.atPose2 if odometry.shape[-1] == 3 else found.atPose3
        return torch.tensor(np.array([pose(i).translation() for i in range(len(odometry))]))

    return solve


def _rejection(library: str, path: Path, seed: int) -> Callable[[], list]:
    """The step gives the positions' RMSE from the clean graph's solution, after alignment."""
    from torchlie import align_points
    from torchlie.optim import optimize_pose_graph, read_g2o

    graph = read_g2o(path)
    clean = optimize_pose_graph(graph).poses[:, :-1, -1]
    solve = (_ours if library == OURS else _gtsam)(_with_false_closures(graph, seed))
    align_points(clean, clean)  # This compiles it, which must not count in GTSAM's one turn.

    def step() -> list:
        motion = align_points(found := solve(), clean)
        errors = found @ motion[:-1, :-1].T + motion[:-1, -1] - clean
        return [errors.square().sum(1).mean().sqrt()[None]]

    return step


def _our_error(path: Path, seed: int) -> float:
    return _rejection(OURS, path, seed)()[0].item()


def _rows(bench: Bench) -> Iterator[Row]:
    """The race is on the first draw. Only we solve the others, for their accuracy."""
    for path in bench.cases(_GRAPHS):
        race = bench.race(
            _rejection, [OURS, "GTSAM"], path, 0, rounds=3, once=["GTSAM"], must_agree=False
        )
        first, theirs = (race.results[library][0][0].item() for library in (OURS, "GTSAM"))
        others = [bench.worker(OURS)(_our_error, path, x) for x in bench.cases(range(1, _DRAWS))]
        notes = {
            "RMSE of each draw, m": ", ".join(f"{x:.3f}" for x in [first, *others]),
            "GTSAM's RMSE, m": f"{theirs:.3f}",
        }
        title, headline = "`reject_outliers=True`", "pose graphs with false loop closures"
        yield race.row(title, path.stem, "GTSAM", headline=headline, notes=notes)


TABLES = [Table("closures", _rows, _GRAPHS)]
