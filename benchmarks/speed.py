"""Time forward plus backward beside the peers, and write a table and a plot."""

import argparse
import importlib
import statistics
import subprocess
import sys
import time
from functools import cache
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from . import worker
from .closures import closures_table
from .libraries import (
    COMPILED,
    COPY,
    FOLDERS,
    FUSED,
    JAX,
    LIBRARIES,
    OURS,
    PYTORCH_PEERS,
    TORCH_BACKEND,
    is_present,
)
from .motion import MOTION
from .ransac import ransac_tables
from .small import SMALL, first_calls_table, synchronisations_table
from .solvers import SOLVERS, scaling_table
from .steps import STEPS, Step
from .tables import describe_machine, markdown
from .worker import Worker, Workers

BATCHES = (1, 256, 16_384, 262_144, 2_621_440)
HEADLINE = [("SE3", "exp"), ("SE3", "log"), ("SE3", "loss")]
OTHERS = [("SE3", op) for op in ("compose", "inverse", "act")] + [
    (name, op)
    for name in ("SO3", "Sim3", "SE2", "SO2")
    for op in ("exp", "log", "compose", "inverse", "act")
]
Times = dict[tuple[str, str, int], dict[str, float]]
TABLES = (
    "steps",
    "solvers",
    "small",
    "ransac",
    "closures",
    "motion",
    "se3",
    "operations",
    "calls",
    "pages",
    "costs",
    "start-up",
)

_START_UP = """
import time, torch
marks = [time.perf_counter()]
import torchlie
marks.append(time.perf_counter())
xi = torch.zeros(6, requires_grad=True)
pose = torchlie.SE3.exp(xi)
marks.append(time.perf_counter())
pose.sum().backward()
marks.append(time.perf_counter())
print(*(1000 * (b - a) for a, b in zip(marks, marks[1:])))
"""
_FIRST_FUSED = """
import time, torch, torchlie
from torchlie import SE3
inputs = [torch.eye(4).repeat(8, 1, 1, 1), torch.ones(50, 3), torch.ones(4), torch.ones(8, 50, 2)]
inputs = [x.requires_grad_() for x in inputs]
start = time.perf_counter()
@torchlie.fuse(SE3, 3, 4, 2)
def reprojection(pose, point, k, pixel):
    p = SE3.act(pose, point)
    return k[:2] * p[:2] / p[2].clamp(min=0.1) + k[2:] - pixel
reprojection(*inputs).sum().backward()
print(1000 * (time.perf_counter() - start))
"""


def race(workers: Workers, name: str, op: str, batch: int) -> dict[str, float]:
    entrants = [OURS, *(peer for peer in PYTORCH_PEERS if name in LIBRARIES[peer][1])]
    if (name, op) in HEADLINE:
        entrants += [TORCH_BACKEND, JAX, *{"exp": [COPY], "loss": [FUSED, COMPILED]}.get(op, [])]
    rounds = ((9, 3) if (name, op) in HEADLINE else (5, 3))[batch > 10**6]
    return timed(workers, entrants, rounds, worker.prepare, name, op, batch)


def timed(
    workers: Workers, entrants: list[str], rounds: int, *preparation: Any
) -> dict[str, float]:
    """Microseconds for each library: the median over rounds in which they take turns."""
    results = {library: workers(library)(*preparation) for library in entrants}
    for library, arrays in results.items():
        for result, ours in zip(arrays, results[OURS], strict=False):
            np.testing.assert_allclose(result, ours, 2e-3, 2e-3, err_msg=f"{library} {preparation}")
    times: dict[str, list[float]] = {library: [] for library in entrants}
    for _ in range(rounds):
        for library in entrants:
            time.sleep(0.02)  # the last library's idle threads spin for a moment
            times[library].append(workers(library)(worker.measure, 0.06))
    return {library: statistics.median(values) for library, values in times.items()}


def steps_table(workers: Workers, steps: list[Step]) -> str:
    rows = []
    for step in steps:
        rivals = [r for r in step.rivals if r not in FOLDERS or FOLDERS[r].exists()]
        for case in step.cases if rivals else ():
            if isinstance(file := step.needs or case, Path) and not is_present(file):
                continue
            entrants, name = [OURS, *rivals], case.stem if isinstance(case, Path) else f"{case:,}"
            times = timed(workers, entrants, step.rounds, worker.prepare_step, step.prepare, case)
            for rival in rivals:
                ours, theirs = (f"{times[each] / 1000:,.2f}" for each in (OURS, rival))
                ratio = times[rival] / times[OURS]
                gain = f"**{ratio:.{1 if ratio >= 1 else 2}f}×**"
                rows.append([step.title, name, gain, ours, f"{rival}: {theirs}"])
                print(*rows[-1], flush=True)
    return markdown(["ms", "case", "lead", OURS, "against"], rows)


def lead(times: dict[str, float]) -> tuple[float, str]:
    peer = min(set(PYTORCH_PEERS) & times.keys(), key=times.__getitem__)
    return times[peer] / times[OURS], peer


def races(workers: Workers, operations: list[tuple[str, str]], batches: list[int]) -> Times:
    times: Times = {}
    for (name, op), batch in product(operations, batches):
        row = times[name, op, batch] = race(workers, name, op, batch)
        print(f"{name}.{op} at {batch:,}: {row[OURS]:,.0f} µs, {lead(row)[0]:.1f}×", flush=True)
    return times


def se3_table(workers: Workers, batches: list[int], output: Path) -> str:
    times = races(workers, HEADLINE, batches)
    plot(times, batches).savefig(output / "speed.png")
    columns = [OURS, "PyPose", "Kornia", "Meta", JAX, TORCH_BACKEND, COMPILED, COPY]
    for batch in batches:
        loss = times["SE3", "loss", batch]
        peers = {peer: time for peer, time in loss.items() if peer in (*PYTORCH_PEERS, JAX)}
        times["SE3", "fused loss", batch] = peers | {OURS: loss[FUSED]}
    rows = [
        [op, f"{batch:,}", f"**{lead(row)[0]:.0f}×**"]
        + [f"{row[c]:,.0f}" if c in row else "" for c in columns]
        for (_, op, batch), row in times.items()
    ]
    return markdown(["SE3, µs", "batch", "lead", *columns], rows)


def operations_table(workers: Workers, batches: list[int]) -> str:
    times = races(workers, OTHERS, batches)
    rows = [
        [f"{name}.{op}", *("{:.1f}× {}".format(*lead(times[name, op, b])) for b in batches)]
        for name, op in OTHERS
    ]
    return markdown(["lead at batch", *(f"{batch:,}" for batch in batches)], rows)


def cost_table(workers: Workers) -> str:
    rows = []
    for library in (OURS, TORCH_BACKEND, "PyPose", "Kornia", "Meta"):
        counts, kept = [], []
        for op in ("exp", "log"):
            workers(library)(worker.prepare, "SE3", op, 1000)
            operations, size = workers(library)(worker.costs)
            counts.append(str(operations))
            kept.append(f"{size / 1000:.0f}")
        rows.append([library, *counts, *kept])
    return markdown(
        ["SE3", "exp, operations", "log, operations", "exp, bytes kept", "log, bytes kept"], rows
    )


def start_up_table() -> str:
    def printed(code: str) -> list[bytes]:
        return subprocess.check_output([sys.executable, "-c", code]).split()

    runs = [printed(_START_UP) + printed(_FIRST_FUSED) for _ in range(5)]
    medians = np.median(np.array(runs, dtype=float), axis=0)
    heading = [
        "",
        "`import torchlie`",
        "first `SE3.exp`",
        "its first backward",
        "a fused reprojection, both passes",
    ]
    return markdown(heading, [["ms", *(f"{value:.0f}" for value in medians)]])


def plot(times: Times, batches: list[int]) -> Figure:
    figure = Figure(figsize=(11, 3.8), dpi=100, layout="constrained")
    styles = {OURS: "#d95f02", "PyPose": "C0", "Kornia": "C2", "Meta": "C4", JAX: "C9", COPY: "0.6"}
    panels = figure.subplots(1, 3, sharey=True)
    for axes, (name, op) in zip(panels, HEADLINE, strict=True):
        for library, colour in styles.items():
            if library in times[name, op, batches[0]]:
                values = [times[name, op, batch][library] / 1000 for batch in batches]
                width = 2.5 if library == OURS else 1.2
                axes.loglog(batches, values, ".-", color=colour, linewidth=width, label=library)
        axes.set(title=f"SE3 {op}, forward and backward", xlabel="batch")
        axes.grid(alpha=0.3)
    panels[0].set(ylabel="milliseconds")
    panels[0].legend(fontsize=8, ncols=2)
    return figure


def _profile() -> Any:
    """Not imported above: each worker imports this file, and Meta's must not load our package."""
    return importlib.import_module(f"{__package__}.profile")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--batches", type=int, nargs="+", default=list(BATCHES))
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=TABLES)
    parser.add_argument(
        "--headline", dest="tables", action="store_const", const=["se3"], help="as --tables se3"
    )
    parser.add_argument("--output", type=Path, default=Path("runs/bench"))
    arguments = parser.parse_args()

    workers, batches, output = cache(Worker), arguments.batches, arguments.output
    output.mkdir(parents=True, exist_ok=True)
    makers = {
        "steps": lambda: steps_table(workers, STEPS),
        "solvers": lambda: f"{steps_table(workers, SOLVERS)}\n\n{scaling_table()}",
        "small": lambda: "\n\n".join(
            [
                steps_table(workers, SMALL),
                synchronisations_table(workers(OURS)),
                first_calls_table(),
            ]
        ),
        "ransac": lambda: "\n\n".join(ransac_tables(workers)),
        "closures": lambda: closures_table(workers),
        "motion": lambda: steps_table(workers, MOTION),
        "se3": lambda: se3_table(workers, batches, output),
        "operations": lambda: operations_table(workers, batches),
        "calls": lambda: _profile().calls_table(),
        "pages": lambda: _profile().pages_table(),
        "costs": lambda: cost_table(workers),
        "start-up": start_up_table,
    }
    report = "\n\n".join([describe_machine(), *(makers[name]() for name in arguments.tables)])
    (output / "speed.md").write_text(report + "\n", encoding="utf-8")
    print(f"\n{report}\n\nWrote speed.md in {output}")


if __name__ == "__main__":
    main()
