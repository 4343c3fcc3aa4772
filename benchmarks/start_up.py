"""The first call of a process, with the kernel cache empty and filled."""

import os
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import closing
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import torch

from .libraries import OURS
from .races import Bench, Race
from .ransac import synthetic_absolute_pose
from .solvers import pnp
from .steps import Pass, poses, uniform
from .tables import Row, Table
from .worker import Worker

_EMPTY = "empty cache"


def _exp() -> Pass:
    xi = uniform(32, 6).requires_grad_()
    return lambda: torch.autograd.grad(import_module("torchlie").SE3.exp(xi).sum(), xi)


def _head_and_loss() -> Callable[[], Any]:
    from torchlie.nn import GeodesicLoss, PoseHead

    head, features, target = PoseHead(16, "9d"), uniform(32, 16), poses(32)
    return lambda: GeodesicLoss()(head(features), target).backward()


def _relative_pose() -> Callable[[], Any]:
    from torchlie.ransac import relative_pose

    a, motion = uniform(500, 3) + torch.tensor([0, 0, 4.0]), poses(reach=0.3)
    b, K = a @ motion[:3, :3].T + motion[:3, 3], torch.diag(torch.tensor([600.0, 600, 1]))
    pixels = [600 * x[:, :2] / x[:, 2:] + 0.5 * uniform(500, 2) for x in (a, b)]
    return partial(relative_pose, *pixels, K, K, 1.0)


def _pose_graph() -> Callable[[], Any]:
    """Each pose is tied to the next and the tenth next. Making the graph compiles no kernel."""
    from torchlie.optim import PoseGraph, optimize_pose_graph

    truth, edges = poses(200), torch.tensor([(i, i + k) for k in (1, 10) for i in range(200 - k)])
    measured = truth[edges[:, 0]].inverse() @ truth[edges[:, 1]] @ poses(len(edges), reach=0.02)
    graph = PoseGraph(truth.double(), edges, measured.double(), 1e4 * torch.eye(6).double())
    return partial(optimize_pose_graph, graph)


def _humanoid() -> Pass:
    """Five limbs of ten revolute joints each hang from link 0."""
    from torchlie.kinematics import KinematicTree

    links = "".join(f'<link name="{i}"/>' for i in range(51))
    joints = "".join(
        f'<joint name="joint{i}" type="continuous"><parent link="{i if i % 10 else 0}"/>'
        f'<child link="{i + 1}"/><axis xyz="{("1 0 0", "0 1 0", "0 0 1")[i % 3]}"/>'
        f'<origin xyz="0.02 {i / 500} 0.1" rpy="0.1 {i / 100} 0.2"/></joint>'
        for i in range(50)
    )
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "humanoid.urdf")
        path.write_text(f'<robot name="humanoid">{links}{joints}</robot>', encoding="utf-8")
        tree = KinematicTree.from_urdf(path)
    q = uniform(32, 50).requires_grad_()
    return lambda: torch.autograd.grad(tree(q).sum(), q)


_FIRST_CALLS = {
    "`import torchlie` and `SE3.exp`, with its backward pass": _exp,
    "a 9D `PoseHead` and `GeodesicLoss`, with their backward pass": _head_and_loss,
    "`solve_pnp`, with its backward pass": partial(pnp, OURS, 32),
    "a pose graph of 200 poses": _pose_graph,
    "a humanoid of 50 joints, with its backward pass": _humanoid,
    "`ransac.absolute_pose`": partial(synthetic_absolute_pose, 1, 500),
    "`ransac.relative_pose`": _relative_pose,
}


def _first_call(make_step: Callable[[], Callable], cache: Path) -> float:
    os.environ["TORCHLIE_CACHE_DIR"] = str(cache)
    torch.manual_seed(0)
    step = make_step()
    start = time.perf_counter()
    step()
    return time.perf_counter() - start


def _race(bench: Bench, make_step: Callable[[], Callable], folder: str) -> Race:
    """Every turn is a new process. Ours uses the cache that the last one of its rival filled."""
    caches = []

    def turn(is_empty: bool) -> float:
        if is_empty:
            caches.append(Path(folder, str(len(caches))))
        with closing(Worker(OURS)) as process:
            return process(_first_call, make_step, caches[-1])

    return Race(bench.timer.race({_EMPTY: partial(turn, True), OURS: partial(turn, False)}, 3), {})


def _rows(bench: Bench) -> Iterator[Row]:
    for title, make_step in _FIRST_CALLS.items():
        with tempfile.TemporaryDirectory() as folder:
            yield _race(bench, make_step, folder).row(title, "", _EMPTY)


TABLES = [Table("start-up", _rows, headings=("first call", "", "gain", "filled cache", "against"))]
