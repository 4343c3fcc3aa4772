"""Where the time of SE3 exp, log and the pose loss goes, at the smallest and largest batches."""

import multiprocessing
import os
import resource
import statistics
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from timeit import repeat
from typing import Any
from unittest import mock

import torch
from torch import Tensor

from torchlie import SE2, SE3, SO3, fuse

from .tables import markdown
from .worker import THREADS

Steps = dict[str, Callable[[], Any]]
# With these, glibc never gives memory back, so that no page has to be faulted in again.
_KEEP_PAGES = {"MALLOC_MMAP_MAX_": "0", "MALLOC_TRIM_THRESHOLD_": str(2**40)}


class Idle(torch.autograd.Function):
    """What any Python Function costs: it only allocates its results."""

    @staticmethod
    def forward(ctx: Any, x: Tensor) -> Tensor:
        ctx.save_for_backward(x)
        return torch.empty_like(x)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        return torch.empty_like(*ctx.saved_tensors)


def both_passes(function: Callable[[Tensor], Tensor], x: Tensor) -> Callable[[], Any]:
    x = x.clone().requires_grad_()
    cotangent = torch.randn_like(function(x))
    return lambda: torch.autograd.grad(function(x), x, cotangent)


def _loss(xi: Tensor, target: Tensor) -> Tensor:
    return SE3.minus(SE3.exp(xi), target).square().sum()


def _twists(*shape: int) -> Tensor:
    return 1.6 * torch.rand(shape) - 0.8


def _microseconds(steps: Steps, rounds: int, calls: int) -> dict[str, float]:
    """Medians, over rounds in which the steps take turns."""
    times: dict[str, list[float]] = {name: [] for name in steps}
    for _ in range(rounds):
        for name, step in steps.items():
            times[name].append(statistics.median(repeat(step, number=1, repeat=calls)))
    return {name: 1e6 * statistics.median(values) for name, values in times.items()}


def _small_steps(batch: int) -> Steps:
    xi, poses = _twists(batch, 6), SE3.exp(_twists(batch, 6))
    torch.compiler.reset()
    plain = {"the loss": lambda x: _loss(x, poses), "`square().sum()`": lambda x: x.square().sum()}
    steps = {
        "a Function that does nothing": both_passes(Idle.apply, xi),
        "exp": both_passes(SE3.exp, xi),
        "log": both_passes(SE3.log, poses),
    }
    for name, function in plain.items():
        steps[name] = both_passes(function, xi)
        steps[f"{name}, compiled"] = both_passes(torch.compile(function, fullgraph=True), xi)
    return steps


def calls_table() -> str:
    torch.set_num_threads(THREADS)
    rows: dict[str, list[str]] = {}
    for batch in (1, 256):
        times = _microseconds(_small_steps(batch), 100, 50)
        for name, time in times.items():
            base = name.removesuffix(", compiled")
            base = "a Function that does nothing" if name in ("exp", "log") else base
            ratio = f"{time / times[base]:.2f}×" if base != name else ""
            rows.setdefault(name, []).extend([f"{time:.1f}", ratio])
    heading = ["µs", "batch 1", "ratio", "batch 256", "ratio"]
    return markdown(heading, [[name, *cells] for name, cells in rows.items()])


def _large_steps(batch: int) -> Steps:
    xi, poses, turned = _twists(batch, 6), SE3.exp(_twists(batch, 6)), SE3.random(batch)
    fused = fuse(6, SE3)(_loss)
    source, target = torch.randn(2, 33 * batch)  # log and its backward move 66 floats a pose
    return {
        "exp": both_passes(SE3.exp, xi),
        "log": both_passes(SE3.log, poses),
        "log, uniform rotations": both_passes(SE3.log, turned),
        "a copy of log's bytes": lambda: target.copy_(source),
        "the loss": both_passes(lambda x: _loss(x, poses), xi),
        "of that, torch's `square().sum()`": both_passes(lambda x: x.square().sum(), xi),
        "the loss, fused": both_passes(lambda x: fused.reduced(x, poses), xi),
        "the same, uniform rotations": both_passes(lambda x: fused.reduced(x, turned), xi),
        "SO3.exp": both_passes(SO3.exp, _twists(batch, 3)),
        "SE2.inverse": both_passes(SE2.inverse, SE2.random(batch)),
    }


def _large_times(batch: int) -> dict[str, tuple[float, int]]:
    """Milliseconds, and page faults in a step."""
    torch.set_num_threads(THREADS)
    steps, faults = _large_steps(batch), {}
    times = _microseconds(steps, 5, 5)
    for name, step in steps.items():
        step()
        before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
        repeat(step, number=4, repeat=1)
        faults[name] = (resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before) // 4
    return {name: (times[name] / 1000, faults[name]) for name in steps}


def pages_table() -> str:
    def in_a_process(batch: int, environment: dict[str, str]) -> dict[str, tuple[float, int]]:
        context = multiprocessing.get_context("spawn")
        with mock.patch.dict(os.environ, environment), ProcessPoolExecutor(1, context) as pool:
            return pool.submit(_large_times, batch).result()

    rows: dict[str, list[str]] = {}
    heading = ["ms"]
    for batch in (262_144, 2_621_440):
        usual, kept = in_a_process(batch, {}), in_a_process(batch, _KEEP_PAGES)
        heading += [f"{batch:,}", "its page faults", "pages kept"]
        for name, (time, faults) in usual.items():
            cells = [f"{time:.1f}", f"{faults:,}", f"{kept[name][0]:.1f}"]
            rows.setdefault(name, []).extend(cells)
    return markdown(heading, [[name, *cells] for name, cells in rows.items()])


if __name__ == "__main__":
    print(calls_table(), pages_table(), sep="\n\n")
