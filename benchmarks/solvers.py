"""PnP, pose graphs and bundle adjustment beside OpenCV, GTSAM and Theseus."""

from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .libraries import DATA, OURS, is_installed
from .races import Bench, Step, step_rows
from .steps import Pass, poses, uniform
from .tables import Row, Table

_FOCAL_LENGTH = 600.0
_BUNDLE_COST = 13_380


def pnp(library: str, batch: int, has_initial: bool = False, has_backward: bool = True) -> Pass:
    points, truth = uniform(batch, 16, 3), poses(batch)
    truth[:, 2, 3] += 4
    seen = points @ truth[:, :3, :3].mT + truth[:, None, :3, 3]
    pixels = (_FOCAL_LENGTH * seen[..., :2] / seen[..., 2:] + uniform(batch, 16, 2)).requires_grad_(
        has_backward
    )
    K = torch.diag(torch.tensor([_FOCAL_LENGTH, _FOCAL_LENGTH, 1]))
    initial = truth @ poses(batch, reach=0.1)
    if library == "OpenCV":
        return partial(
            _opencv_pnp, *(x.detach().cpu().double().numpy() for x in (points, pixels, K))
        )
    if library == OURS:
        from torchlie.optim import solve_pnp

        def solved() -> Tensor:
            return solve_pnp(points, pixels, K, initial=initial if has_initial else None).pose
    else:
        solved = _theseus_pnp(points, pixels, initial)

    def step() -> Sequence[Tensor]:
        pose = solved()[:, :3]
        if has_backward:
            torch.autograd.grad(pose.sum(), pixels)
        return [pose[..., 3]]

    return step


def _opencv_pnp(points: np.ndarray, pixels: np.ndarray, K: np.ndarray) -> list[Any]:
    import cv2

    translations = []
    for pair in zip(points, pixels, strict=True):
        _, *pose = cv2.solvePnP(*pair, K, None, flags=cv2.SOLVEPNP_SQPNP)
        translations.append(cv2.solvePnPRefineLM(*pair, K, None, *pose)[1])
    return [np.array(translations)]


def _theseus_pnp(points: Tensor, pixels: Tensor, initial: Tensor) -> Any:
    import theseus as th

    def error(optim_vars: Any, aux_vars: Any) -> Tensor:
        pose, (points, pixels) = optim_vars[0].tensor, (x.tensor for x in aux_vars)
        seen = points @ pose[:, :, :3].mT + pose[:, None, :, 3]
        return (_FOCAL_LENGTH * seen[..., :2] / seen[..., 2:] - pixels).flatten(1)

    objective, start = th.Objective(), initial[:, :3].clone()
    data = [th.Variable(points, name="points"), th.Variable(pixels, name="pixels")]
    objective.add(
        th.AutoDiffCostFunction([th.SE3(tensor=start, name="pose")], error, 32, aux_vars=data)
    )
    layer = th.TheseusLayer(th.LevenbergMarquardt(objective, max_iterations=5))
    options = {"backward_mode": "implicit"}
    return lambda: layer.forward({"pose": start, "pixels": pixels}, options)[0]["pose"]


def _chordal_graph(path: Path) -> list[Tensor]:
    """Read a graph for all the entrants, since Theseus cannot import us."""
    from torchlie.optim import optimize_pose_graph, read_g2o

    graph = read_g2o(path)
    start = optimize_pose_graph(graph, max_iterations=0).poses
    return [start, graph.edges, graph.measurements, graph.information]


def pose_graph(library: str, graph: list[Tensor]) -> Pass:
    """Building a rival's objects is not timed."""
    if library != OURS:
        return (_gtsam_graph if library == "GTSAM" else _theseus_graph)(*graph)
    from torchlie.optim import PoseGraph, optimize_pose_graph
    from torchlie.optim.structure import structure_of

    def step() -> Sequence[Tensor]:
        structure_of.cache_clear()  # GTSAM orders its unknowns in every solve
        return [optimize_pose_graph(PoseGraph(*graph), initialize=False).cost[None]]

    return step


def gtsam_problem(start: Tensor, edges: Tensor, measured: Tensor, information: Tensor) -> tuple:
    """Return GTSAM's factors and values. The last factor holds the first pose."""
    import gtsam

    is_planar = start.shape[-1] == 3
    factor = gtsam.BetweenFactorPose2 if is_planar else gtsam.BetweenFactorPose3
    if not is_planar:  # its twists have the rotation first
        information = information.roll((3, 3), (1, 2))

    def pose(m: np.ndarray) -> Any:
        return gtsam.Pose2(*m[:2, 2], np.arctan2(m[1, 0], m[0, 0])) if is_planar else gtsam.Pose3(m)

    graph, values = gtsam.NonlinearFactorGraph(), gtsam.Values()
    for key, matrix in enumerate(start.numpy()):
        values.insert(key, pose(matrix))
    for pair, matrix, weight in zip(
        edges.tolist(), measured.numpy(), information.numpy(), strict=True
    ):
        graph.add(factor(*pair, pose(matrix), gtsam.noiseModel.Gaussian.Information(weight)))
    prior = graph.addPriorPose2 if is_planar else graph.addPriorPose3
    prior(0, pose(start[0].numpy()), gtsam.noiseModel.Isotropic.Sigma(information.shape[-1], 1e-4))
    return graph, values


def _gtsam_graph(*tensors: Tensor) -> Pass:
    import gtsam

    graph, values = gtsam_problem(*tensors)
    return lambda: [
        np.array([graph.error(gtsam.LevenbergMarquardtOptimizer(graph, values).optimize())])
    ]


def _theseus_graph(start: Tensor, edges: Tensor, measured: Tensor, information: Tensor) -> Pass:
    """Five steps of Gauss-Newton with CHOLMOD. Its weights are diagonal, so its cost is another."""
    import theseus as th

    def pose(m: Tensor, name: str | None = None) -> Any:
        if len(m) == 3:
            return th.SE2(tensor=torch.cat([m[:2, 2], m[:2, 0]])[None], name=name)
        return th.SE3(tensor=m[None, :3], name=name)

    objective, nodes = th.Objective(start.dtype), [pose(m, f"x{i}") for i, m in enumerate(start)]
    for (a, b), matrix, weight in zip(edges.tolist(), measured, information, strict=True):
        root = th.DiagonalCostWeight(weight.diagonal().sqrt()[None])
        objective.add(th.Between(nodes[a], nodes[b], pose(matrix), root))
    firmly = th.ScaleCostWeight(start.new_tensor(1e4))
    objective.add(th.Difference(nodes[0], pose(start[0]), firmly))
    optimiser = th.GaussNewton(objective, th.CholmodSparseSolver, max_iterations=5)
    layer, inputs = th.TheseusLayer(optimiser), {node.name: node.tensor for node in nodes}
    return torch.no_grad()(lambda: layer.forward(inputs)[:0])


def bundle(library: str, path: Path) -> Pass:
    """Each stops at the first iteration under the cost."""
    if library == OURS:
        from examples.bundle_adjustment import adjust, read
        from torchlie.optim.structure import structure_of

        problem = read(path)
        count = next(k for k in range(50) if adjust(problem, k)[0].cost < _BUNDLE_COST)
        return lambda: (structure_of.cache_clear(), adjust(problem, count))[:0]
    import gtsam

    data, values = gtsam.readBal(str(path)), gtsam.Values()
    graph, noise = gtsam.NonlinearFactorGraph(), gtsam.noiseModel.Unit.Create(2)
    for i in range(data.numberCameras()):
        values.insert(i, data.camera(i))
    for j in range(data.numberTracks()):
        values.insert(key := gtsam.symbol("p", j), data.track(j).point3())
        for i, pixel in data.track(j).measurements:
            graph.add(gtsam.GeneralSFMFactorCal3Bundler(pixel, noise, i, key))
    settings = gtsam.LevenbergMarquardtParams.CeresDefaults()  # its own defaults stall far above
    settings.setErrorTol(_BUNDLE_COST)

    def step() -> Sequence[Tensor]:
        found = gtsam.LevenbergMarquardtOptimizer(graph, values, settings).optimize()
        assert graph.error(found) < _BUNDLE_COST
        return []

    return step


_GRAPHS = tuple(
    DATA / f"graphs/{name}.g2o" for name in ("intel", "manhattan", "parking-garage", "sphere2500")
)
_LADYBUG = DATA / "bundle/problem-49-7776-pre.txt"


def _graph_rows(bench: Bench) -> Iterator[Row]:
    rivals = [*filter(is_installed, ("GTSAM", "Theseus"))]
    for path in bench.cases(_GRAPHS):
        race = bench.race(pose_graph, [OURS, *rivals], bench.worker(OURS)(_chordal_graph, path))
        for rival in rivals:
            headline = "pose graphs" * (rival == "GTSAM")
            yield race.row("`optimize_pose_graph`", path.stem, rival, headline=headline)


def _ladybug_rows(bench: Bench) -> Iterator[Row]:
    race = bench.race(bundle, [OURS, "GTSAM"], _LADYBUG, rounds=5)
    yield race.row(
        "a bundle through `solve`", "Ladybug", "GTSAM", headline="a bundle of 49 cameras"
    )


_PNP = [
    Step(
        "`solve_pnp` and its backward pass",
        pnp,
        ("OpenCV",),
        (32, 256, 4096),
        "PnP with its gradient, batches of 32 to 4,096",
    ),
    Step("`solve_pnp`, forward only", partial(pnp, has_backward=False), ("OpenCV",), (1,)),
    Step(
        "`solve_pnp` from an initial pose, and its backward pass",
        partial(pnp, has_initial=True),
        ("Theseus",),
        (256, 4096),
    ),
]
TABLES = [
    Table("pnp", partial(step_rows, _PNP)),
    Table("graphs", _graph_rows, _GRAPHS),
    Table("ladybug", _ladybug_rows, (_LADYBUG,)),
]
