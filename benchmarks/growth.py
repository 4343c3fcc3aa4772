"""How time and memory grow when a problem becomes ten times as large."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import torch

from .libraries import OURS
from .races import Bench
from .ransac import synthetic_absolute_pose
from .tables import Row, Table
from .worker import peak_mebibytes


def _path_with_loops(count: int) -> Callable[[], Any]:
    """A noisy path in space, with a loop from every fifth pose. The step tells if it converged."""
    from torchlie import SE3
    from torchlie.optim import PoseGraph, optimize_pose_graph
    from torchlie.optim.structure import structure_of

    steps, truth = torch.arange(count), SE3.random(count, dtype=torch.float64)
    truth[:, :3, 3] = torch.randn(count, 3).cumsum(0)
    a, b = torch.cat([steps[:-1], steps[:-10:5]]), torch.cat([steps[1:], steps[10::5]])
    measured = SE3.plus(SE3.between(truth[a], truth[b]), 0.01 * torch.randn(len(a), 6))
    graph = PoseGraph(truth, torch.stack([a, b], 1), measured, 1e4 * torch.eye(6).double())

    def step() -> Any:
        structure_of.cache_clear()
        return optimize_pose_graph(graph).converged

    return step


def _with_memory(entrant: str, make: Callable, sizes: dict[str, tuple], tiny: tuple) -> Callable:
    """The step gives the share of solved problems, and the peak MiB beyond the tiny problem's."""
    make(*tiny)()
    before, step = peak_mebibytes(), make(*sizes[entrant])
    return lambda: [[torch.as_tensor(step()).float().mean().item(), peak_mebibytes() - before]]


# Each has a size that only loads the kernels, a size to start from, and sizes ten times that.
_PROBLEMS = {
    "`absolute_pose`, problems × matches": (
        synthetic_absolute_pose,
        [(2, 1000), (32, 1000), (32, 10_000), (320, 1000)],
    ),
    "`optimize_pose_graph`, poses": (_path_with_loops, [(200,), (3000,), (30_000,)]),
}


def _rows(bench: Bench) -> Iterator[Row]:
    for title, (make, (tiny, *sizes)) in _PROBLEMS.items():
        labels = [" × ".join(f"{n:,}" for n in size) for size in sizes]
        small, *larger = entrants = [f"{OURS}, {label}" for label in labels]
        case = (
            make,
            dict(zip(entrants, [tiny] * len(sizes) if bench.is_quick else sizes, strict=True)),
            tiny,
        )
        race = bench.race(
            _with_memory, entrants, *case, rounds=3, must_agree=False, is_isolated=True
        )
        for large in larger:
            (_, before), (solved, after) = (race.results[x][-1][0] for x in (small, large))
            notes = {"MiB added at the peak": f"{before:,.0f} to {after:,.0f}"}
            notes["solved"] = f"{solved:.0%}"
            row = race.row(title, labels[0], large, ours=small, notes=notes)
            yield replace(row, rival=large.removeprefix(f"{OURS}, "))


TABLES = [Table("growth", _rows, headings=("", "size", "growth", "time", "ten times the size"))]
