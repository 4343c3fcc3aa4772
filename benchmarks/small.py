"""Fixed costs: small solves, their host synchronisations, and the first call of a process."""

import os
import statistics
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from .libraries import OURS
from .solvers import pnp
from .steps import Pass, Step, poses, uniform
from .tables import markdown
from .worker import Worker

SMALL = [
    Step("`solve_pnp`, 16 points, with our backward pass", pnp, ("OpenCV",), (32, 256, 4096)),
    Step("the same, forward only", partial(pnp, has_backward=False), ("OpenCV",), (1,)),
]


class _Synchronisations(TorchDispatchMode):
    """Counts the operators that read a value, or whose result's shape depends on one."""

    count = 0

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = op.overloadpacket.__name__, kwargs or {}
        if name in ("index", "index_put", "index_put_"):  # Only a mask has an unknown size.
            self.count += any(x is not None and x.dtype == torch.bool for x in args[1])
        elif kwargs.get("output_size") is None:
            tags = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}
            self.count += bool(tags & {*op.tags}) or name == "_linalg_check_errors"
        return op(*args, **kwargs)


def count_synchronisations(step: Callable[[], Any]) -> int:
    """Count on the CPU how often a GPU would have to be waited for."""
    step()
    counter = _Synchronisations()

    def counted(name: str) -> Any:
        method = getattr(Tensor, name)

        def call(*args: Any, **kwargs: Any) -> Any:
            counter.count += 1
            return method(*args, **kwargs)

        return mock.patch.object(Tensor, name, call)

    with counter, counted("tolist"), counted("numpy"):  # These two bypass the dispatcher.
        step()
    return counter.count


def _pnp_synchronisations(library: str, has_backward: bool) -> int:
    torch.manual_seed(0)
    return count_synchronisations(pnp(library, 256, has_backward=has_backward))


def synchronisations_table(worker: Worker) -> str:
    counts = [str(worker(_pnp_synchronisations, has_backward)) for has_backward in (False, True)]
    heading = ["host synchronisations", "forward", "forward and backward"]
    return markdown(heading, [["`solve_pnp` at batch 256", *counts]])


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


FIRST_CALLS = {
    "`solve_pnp`, forward and backward": partial(pnp, OURS, 32),
    "pose graph of 200 poses": _pose_graph,
    "humanoid of 50 joints, forward and backward": _humanoid,
}


def _first_call(library: str, name: str, cache: str) -> float:
    os.environ["TORCHLIE_CACHE_DIR"] = cache
    torch.manual_seed(0)
    step = FIRST_CALLS[name]()
    start = time.perf_counter()
    step()
    return time.perf_counter() - start


def first_calls_table(rounds: int = 3) -> str:
    rows = []
    for name in FIRST_CALLS:
        runs = []
        for _ in range(rounds):
            with tempfile.TemporaryDirectory() as cache:  # The first process fills it.
                runs.append([Worker(OURS)(_first_call, name, cache) for _ in range(2)])
        empty, warm = map(statistics.median, zip(*runs, strict=True))
        rows.append([name, f"**{empty / warm:.1f}×**", f"{empty:.2f}", f"{warm:.2f}"])
        print(*rows[-1], flush=True)
    return markdown(["first call of a process, s", "gain", "empty cache", "warm cache"], rows)
