"""RANSAC on real matches beside PoseLib, and how its cost grows."""

import resource
import time
from collections.abc import Callable
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from .libraries import DATA, OURS, is_present
from .steps import poses, uniform
from .tables import markdown
from .worker import THREADS, Worker, Workers

_PEER, _ROUNDS, _SCAN_SEEDS = "PoseLib", 3, 20
_ABSOLUTE_THRESHOLD, _RELATIVE_THRESHOLD, _SCAN_THRESHOLD = 4.0, 1.0, 0.1  # px, px and m
_MAX_DEGREES = 2.0
_THREAD_COUNTS = (THREADS, 1)
Arrays = dict[str, np.ndarray]


class _Run(NamedTuple):
    """The results of B problems, and the time for all of them."""

    poses: np.ndarray
    success: np.ndarray
    seconds: float


def _timed(function: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    return function(), time.perf_counter() - start


def _rows(data: Arrays, rows: Any) -> Arrays:
    return {key: value[rows] for key, value in data.items()}


def _ours(library: str, data: Arrays, threads: int, is_batched: bool, seed: int) -> _Run:
    from torchlie import ransac

    def call(arrays: Arrays) -> Callable[[], Any]:
        x = {key: torch.from_numpy(value).float() for key, value in arrays.items()}
        if "source" in x:
            return partial(ransac.align_points, x["source"], x["target"], _SCAN_THRESHOLD)
        if "points" in x:
            return partial(
                ransac.absolute_pose, x["points"], x["pixels"], x["K"], _ABSOLUTE_THRESHOLD
            )
        pair = x["pixels_a"], x["pixels_b"]
        return partial(ransac.relative_pose, *pair, x["K"], x["K"], _RELATIVE_THRESHOLD)

    calls = [call(data)] if is_batched else [call(_rows(data, [i])) for i in range(len(data["K"]))]
    torch.set_num_threads(threads)
    torch.manual_seed(seed)
    found, seconds = _timed(lambda: [each() for each in calls])
    torch.set_num_threads(THREADS)
    pose, _, success = (torch.cat(x).numpy() for x in zip(*found, strict=True))
    return _Run(pose, success, seconds)


def _poselib(library: str, data: Arrays) -> _Run:
    """Only the threshold is set. Removing the padding is not timed."""
    import poselib

    def call(x: Arrays) -> Callable[[], Any]:
        (fx, _, cx), (_, fy, cy), _ = x["K"]
        camera = {"model": "PINHOLE", "width": 0, "height": 0, "params": [fx, fy, cx, cy]}
        names = ("pixels", "points") if "points" in x else ("pixels_a", "pixels_b")
        pair = [x[name][np.isfinite(x["ratio"])].astype(float) for name in names]
        if "points" in x:
            options = {"max_reproj_error": _ABSOLUTE_THRESHOLD}
            return partial(poselib.estimate_absolute_pose, *pair, camera, options)
        options = {"max_epipolar_error": _RELATIVE_THRESHOLD}
        return partial(poselib.estimate_relative_pose, *pair, camera, camera, options)

    calls = [call(_rows(data, i)) for i in range(len(data["K"]))]
    found, seconds = _timed(lambda: [each()[0] for each in calls])
    # It has no flag of success, so only its errors count against it.
    return _Run(np.array([pose.Rt for pose in found]), np.ones(len(found), bool), seconds)


def _errors(run: _Run, truth: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the rotations' angles in degrees, and both translations, each (B, 3)."""
    chord = np.linalg.norm(run.poses[:, :3, :3] - truth[:, :3, :3], axis=(1, 2))
    degrees = np.degrees(2 * np.arcsin(np.minimum(chord / 8**0.5, 1)))
    return np.where(run.success, degrees, 180), run.poses[:, :3, 3], truth[:, :3, 3]


def _absolute_accuracy(run: _Run, data: Arrays) -> list[float]:
    degrees, *translations = _errors(run, truth := data["camera_T_world"])
    pairs = zip(translations, (run.poses, truth), strict=True)
    found, true = (np.einsum("bi,bij->bj", t, pose[:, :3, :3]) for t, pose in pairs)
    metres = np.where(run.success, np.linalg.norm(found - true, axis=1), np.inf)  # of the centres
    return [np.median(degrees), 1000 * np.median(metres), (degrees > _MAX_DEGREES).sum()]


def _relative_accuracy(run: _Run, data: Arrays) -> list[float]:
    degrees, found, true = _errors(run, data["b_T_a"])
    between = np.arctan2(np.linalg.norm(np.cross(found, true), axis=1), (found * true).sum(1))
    degrees = np.maximum(degrees, np.degrees(between))
    score = np.maximum(0, 1 - degrees / 5).mean()
    return [score, (~run.success).sum(), (degrees > _MAX_DEGREES).sum()]


# Each kind of problem has its measure of accuracy, and that measure's headings and formats.
_KINDS = {
    "absolute": (_absolute_accuracy, {"median, °": ".3f", "median, mm": ".1f", "failures": ".0f"}),
    "relative": (_relative_accuracy, {"score": ".3f", "no `success`": ".0f", "failures": ".0f"}),
}


def _race(workers: Workers, path: Path, kind: str) -> list[list[str]]:
    """In each round we solve the whole set with a new seed, and the slower peer a share of it."""
    data, (accuracy, formats) = dict(np.load(path)), _KINDS[kind]
    count, ways = len(data["K"]), (True, False) if kind == "absolute" else (True,)
    runs: dict[tuple[bool, int], list[_Run]] = {x: [] for x in product(ways, _THREAD_COUNTS)}
    for is_batched in ways:  # The kernels are compiled here.
        workers(OURS)(_ours, data if is_batched else _rows(data, slice(8)), THREADS, is_batched, 0)
    shares = []
    for seed, share in enumerate(np.array_split(np.arange(count), _ROUNDS)):
        shares.append(workers(_PEER)(_poselib, _rows(data, share)))
        for is_batched, threads in runs:
            runs[is_batched, threads].append(workers(OURS)(_ours, data, threads, is_batched, seed))
    matrices, success, seconds = zip(*shares, strict=True)
    peer = _Run(np.concatenate(matrices), np.concatenate(success), sum(seconds))

    def row(name: str, threads: int, own: list[_Run]) -> list[str]:
        columns = zip(*(accuracy(run, data) for run in own), strict=True)
        ranges = [
            " to ".join(dict.fromkeys(format(end(values), spec) for end in (min, max)))
            for values, spec in zip(columns, formats.values(), strict=True)
        ]
        seconds = np.median([run.seconds for run in own])
        lead = "" if name == _PEER else f"**{peer.seconds / seconds:.1f}×**"
        cells = [f"{path.stem}, {count}", name, str(threads), lead, f"{1000 * seconds / count:.1f}"]
        print(*cells, *ranges, flush=True)
        return cells + ranges

    return [row(_PEER, 1, [peer])] + [
        row(f"{OURS}, {'batched' if is_batched else 'one at a time'}", threads, own)
        for (is_batched, threads), own in runs.items()
    ]


def poses_table(workers: Workers, kind: str) -> str:
    """Our accuracy is a range over the seeds. A failure is an error over 2°, or no success."""
    paths = [DATA / f"matches/{scene}-{kind}.npz" for scene in ("castle", "kitchen")]
    rows = [row for path in filter(is_present, paths) for row in _race(workers, path, kind)]
    return markdown(["set, problems", "", "threads", "lead", "ms each", *_KINDS[kind][1]], rows)


def scans_table(worker: Worker) -> str:
    """PoseLib has no estimator for two sets of points."""
    if not is_present(path := DATA / "matches/scans.npz"):
        return ""
    data = _rows(dict(np.load(path)), None)
    worker(_ours, data, THREADS, True, 0)
    runs = [
        [worker(_ours, data, x, True, seed) for x in _THREAD_COUNTS] for seed in range(_SCAN_SEEDS)
    ]
    rows = []
    for threads, own in zip(_THREAD_COUNTS, zip(*runs, strict=True), strict=True):
        errors = (_errors(run, data["target_T_source"]) for run in own)
        degrees, found, true = map(np.concatenate, zip(*errors, strict=True))
        metres, ms = np.linalg.norm(found - true, axis=1), [1000 * run.seconds for run in own]
        good = f"{((degrees < 7) & (metres < 0.15)).sum()} of {_SCAN_SEEDS}"
        median = f"{np.median(degrees):.1f}°, {np.median(metres):.3f} m"
        rows.append([str(threads), good, median, f"{np.median(ms):.0f}", f"{max(ms):.0f}"])
    heading = ["the scans, threads", "seeds within 7° and 0.15 m", "median", "ms", "slowest, ms"]
    return markdown(heading, rows)


def _made_up(library: str, batch: int, count: int) -> tuple[float, float, float]:
    """Return the seconds, the share of successes and the process's peak MiB, with 20% inliers."""
    torch.manual_seed(0)
    points, truth = uniform(batch, count, 3), poses(batch)
    truth[:, 2, 3] += 4
    seen = points @ truth[:, :3, :3].mT + truth[:, None, :3, 3]
    pixels = 600 * seen[..., :2] / seen[..., 2:] + uniform(batch, count, 2)
    pixels[:, count // 5 :] = pixels[:, count // 5 :].roll(1, 1)
    data = {"points": points.numpy(), "pixels": pixels.numpy(), "K": np.diag([600.0, 600, 1])}
    run = _ours(library, data, THREADS, True, 0)
    return (
        run.seconds,
        run.success.mean(),
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024,
    )


def growth_table(batch: int = 64, count: int = 1000) -> str:
    """Each size has a process of its own, which first solves two problems to load the kernels."""
    sizes = {x: Worker(OURS) for x in ((batch, count), (batch, 10 * count), (10 * batch, count))}
    before = [worker(_made_up, 2, count)[2] for worker in sizes.values()]
    runs = [[worker(_made_up, *size) for size, worker in sizes.items()] for _ in range(_ROUNDS + 1)]
    medians = np.median(runs[1:], axis=0)
    rows = [
        [
            "{:,} × {:,}".format(*size),
            *(f"{seconds:.2f}", f"{seconds / medians[0, 0]:.1f}×"),
            *(f"{peak - start:,.0f}", f"{success:.0%}"),
        ]
        for size, (seconds, success, peak), start in zip(sizes, medians, before, strict=True)
    ]
    heading = ["problems × matches", "seconds", "growth", "MiB added at the peak", "`success`"]
    return markdown(heading, rows)


def ransac_tables(workers: Workers) -> list[str]:
    tables = [poses_table(workers, kind) for kind in _KINDS]
    return [*tables, scans_table(workers(OURS)), growth_table()]
