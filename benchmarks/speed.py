"""Time forward plus backward beside the peers, and write a table and a plot."""

import argparse
import statistics
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from . import worker
from .libraries import COMPILED, COPY, JAX, LIBRARIES, OURS, PYTORCH_PEERS, TORCH_BACKEND
from .tables import describe_machine, markdown
from .worker import Worker

BATCHES = (1, 256, 16_384, 262_144, 2_621_440)
HEADLINE = [("SE3", "exp"), ("SE3", "log"), ("SE3", "loss")]
OTHERS = [("SE3", op) for op in ("compose", "inverse", "act")] + [
    (name, op)
    for name in ("SO3", "Sim3", "SE2", "SO2")
    for op in ("exp", "log", "compose", "inverse", "act")
]
Times = dict[tuple[str, str, int], dict[str, float]]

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


def race(workers: dict[str, Worker], name: str, op: str, batch: int) -> dict[str, float]:
    """Microseconds for each library: the median over rounds in which they take turns."""
    entrants = [OURS, *(peer for peer in PYTORCH_PEERS if name in LIBRARIES[peer][1])]
    if (name, op) in HEADLINE:
        entrants += [TORCH_BACKEND, JAX, *{"exp": [COPY], "loss": [COMPILED]}.get(op, [])]
    results = {library: workers[library](worker.prepare, name, op, batch) for library in entrants}
    for library, arrays in results.items():
        for result, ours in zip(arrays, results[OURS], strict=False):
            np.testing.assert_allclose(result, ours, 2e-3, 2e-3, err_msg=f"{library} {name}.{op}")
    times: dict[str, list[float]] = {library: [] for library in entrants}
    rounds = (9, 3) if (name, op) in HEADLINE else (5, 1)
    for _ in range(rounds[batch > 10**6]):
        for library in entrants:
            time.sleep(0.02)  # the last library's idle threads spin for a moment
            times[library].append(workers[library](worker.measure, 0.06))
    return {library: statistics.median(values) for library, values in times.items()}


def lead(times: dict[str, float]) -> tuple[float, str]:
    peer = min(set(PYTORCH_PEERS) & times.keys(), key=times.__getitem__)
    return times[peer] / times[OURS], peer


def tables(times: Times, batches: list[int]) -> Iterator[str]:
    columns = [OURS, "PyPose", "Kornia", "Meta", JAX, TORCH_BACKEND, COMPILED, COPY]
    yield markdown(
        ["SE3, µs", "batch", "lead", *columns],
        [
            [op, f"{batch:,}", f"**{lead(row)[0]:.0f}×**"]
            + [f"{row[c]:,.0f}" if c in row else "" for c in columns]
            for (name, op, batch), row in times.items()
            if (name, op) in HEADLINE
        ],
    )
    rows = [
        [f"{name}.{op}", *("{:.1f}× {}".format(*lead(times[name, op, b])) for b in batches)]
        for name, op in OTHERS
        if (name, op, batches[0]) in times
    ]
    yield markdown(["lead at batch", *(f"{batch:,}" for batch in batches)], rows)


def cost_table(workers: dict[str, Worker]) -> str:
    rows = []
    for library in (OURS, TORCH_BACKEND, "PyPose", "Kornia", "Meta"):
        counts, kept = [], []
        for op in ("exp", "log"):
            workers[library](worker.prepare, "SE3", op, 1000)
            operations, size = workers[library](worker.costs)
            counts.append(str(operations))
            kept.append(f"{size / 1000:.0f}")
        rows.append([library, *counts, *kept])
    return markdown(
        ["SE3", "exp, operations", "log, operations", "exp, bytes kept", "log, bytes kept"], rows
    )


def start_up_table() -> str:
    runs = [subprocess.check_output([sys.executable, "-c", _START_UP]).split() for _ in range(5)]
    medians = np.median(np.array(runs, dtype=float), axis=0)
    heading = ["", "`import torchlie`", "first `SE3.exp`", "its first backward"]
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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--batches", type=int, nargs="+", default=list(BATCHES))
    parser.add_argument("--headline", action="store_true", help="only SE3 exp, log and the loss")
    parser.add_argument("--output", type=Path, default=Path("runs/bench"))
    arguments = parser.parse_args()

    workers = {library: Worker(library) for library in (*LIBRARIES, COPY)}
    times: Times = {}
    for name, op in HEADLINE if arguments.headline else HEADLINE + OTHERS:
        for batch in arguments.batches:
            row = times[name, op, batch] = race(workers, name, op, batch)
            print(f"{name}.{op} at {batch:,}: {row[OURS]:,.0f} µs, {lead(row)[0]:.1f}×", flush=True)
    parts = [
        describe_machine(),
        *tables(times, arguments.batches),
        cost_table(workers),
        start_up_table(),
    ]
    report = "\n\n".join(parts)
    arguments.output.mkdir(parents=True, exist_ok=True)
    (arguments.output / "speed.md").write_text(report + "\n", encoding="utf-8")
    plot(times, arguments.batches).savefig(arguments.output / "speed.png")
    print(f"\n{report}\n\nWrote speed.md and speed.png in {arguments.output}")


if __name__ == "__main__":
    main()
