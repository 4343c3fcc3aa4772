"""PnP, pose graphs and bundle adjustment beside OpenCV, GTSAM and Theseus."""

import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .libraries import DATA, OURS
from .steps import Pass, Step, poses, uniform
from .tables import markdown
from .worker import Worker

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


def _save_graph(path: str, folder: str) -> None:
    """In a process of its own, since Theseus cannot import us."""
    from torchlie.optim import optimize_pose_graph, read_g2o

    graph = read_g2o(path)
    start = optimize_pose_graph(graph, max_iterations=0).poses
    torch.save([start, graph.edges, graph.measurements, graph.information], Path(folder, "graph"))


def pose_graph(library: str, path: Path) -> Pass:
    """From the chordal start. Reading the file and building a rival's objects are not timed."""
    with tempfile.TemporaryDirectory() as folder:
        code = f"import sys, {__name__} as module; module._save_graph(*sys.argv[1:])"
        subprocess.run([sys.executable, "-c", code, path, folder], check=True)
        graph = torch.load(Path(folder, "graph"))
    if library != OURS:
        return (_gtsam_graph if library == "GTSAM" else _theseus_graph)(*(x.cpu() for x in graph))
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


def _path_with_loops(library: str, count: int) -> tuple[float, float]:
    """Seconds and MiB for a noisy path in space, with a loop from every fifth pose."""
    from torchlie import SE3
    from torchlie.optim import PoseGraph, optimize_pose_graph

    def graph(count: int) -> PoseGraph:
        steps, truth = torch.arange(count), SE3.random(count, dtype=torch.float64)
        truth[:, :3, 3] = torch.randn(count, 3).cumsum(0)
        a, b = torch.cat([steps[:-1], steps[:-10:5]]), torch.cat([steps[1:], steps[10::5]])
        measured = SE3.plus(SE3.between(truth[a], truth[b]), 0.01 * torch.randn(len(a), 6))
        return PoseGraph(truth, torch.stack([a, b], 1), measured, 1e4 * torch.eye(6).double())

    torch.manual_seed(0)
    optimize_pose_graph(graph(200))
    before, large = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, graph(count)
    start = time.perf_counter()
    assert optimize_pose_graph(large).converged
    seconds = time.perf_counter() - start
    return seconds, (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1024


def scaling_table() -> str:
    rows = []
    for count in (10_000, 100_000):
        seconds, memory = Worker(OURS)(_path_with_loops, count)
        rows.append([f"{count:,}", f"{seconds:.2f}", f"{memory:,.0f}"])
    return markdown(["poses on a path with loops", "seconds", "MiB at the peak"], rows)


_GRAPHS = ("intel", "manhattan", "parking-garage", "sphere2500")
_LADYBUG = (DATA / "bundle/problem-49-7776-pre.txt",)
SOLVERS = [
    Step("`solve_pnp`, 16 points", pnp, ("OpenCV",), (256, 4096)),
    Step(
        "the same from an initial pose",
        partial(pnp, has_initial=True),
        ("Theseus",),
        (256, 4096),
        3,
    ),
    Step(
        "pose graph",
        pose_graph,
        ("GTSAM", "Theseus"),
        tuple(DATA / f"graphs/{name}.g2o" for name in _GRAPHS),
        3,
    ),
    Step("bundle adjustment", bundle, ("GTSAM",), _LADYBUG, 3),
]
