"""RANSAC on real matches, beside PoseLib and pycolmap."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import count
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .libraries import DATA, OURS
from .races import Bench
from .steps import poses, uniform
from .tables import Row, Table
from .timing import THREADS

_ABSOLUTE_THRESHOLD, _RELATIVE_THRESHOLD, _SCAN_THRESHOLD = 4.0, 1.0, 0.1  # px, px and m
_MAX_DEGREES = 2.0
_SCANS, _SCAN_SEEDS = DATA / "matches/scans.npz", 20
_QUICK_PROBLEMS = 4
Arrays = dict[str, np.ndarray]
Found = Sequence[np.ndarray]  # the poses of B problems, and their flags of success


def _rows(data: Arrays, rows: Any) -> Arrays:
    return {key: value[rows] for key, value in data.items()}


def _our_call(data: Arrays) -> Callable[[], Any]:
    from torchlie import ransac

    x = {key: torch.tensor(value, dtype=torch.float32) for key, value in data.items()}
    if "source" in x:
        return partial(ransac.align_points, x["source"], x["target"], _SCAN_THRESHOLD)
    if "points" in x:
        return partial(ransac.absolute_pose, x["points"], x["pixels"], x["K"], _ABSOLUTE_THRESHOLD)
    pair = x["pixels_a"], x["pixels_b"]
    return partial(ransac.relative_pose, *pair, x["K"], x["K"], _RELATIVE_THRESHOLD)


def _ours(entrant: str, data: Arrays) -> Callable[[], Found]:
    """Each run of the step has a new seed."""
    batches = [[i] for i in range(len(data["K"]))] if "one at a time" in entrant else [slice(None)]
    calls, seeds = [_our_call(_rows(data, batch)) for batch in batches], count()

    def step() -> Found:
        torch.set_num_threads(1 if "one thread" in entrant else THREADS)
        torch.manual_seed(next(seeds))
        found = [call() for call in calls]
        torch.set_num_threads(THREADS)
        return torch.cat([x.pose for x in found]), torch.cat([x.success for x in found])

    return step


def _poselib(data: Arrays) -> Callable[[], Found]:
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
    # It has no flag of success, so only its errors count against it.
    return lambda: ([each()[0].Rt for each in calls], [True] * len(calls))


def _pycolmap(data: Arrays) -> Callable[[], Found]:
    """It gets our threshold, confidence and limit on the samples, and no floor on the inliers."""
    import pycolmap

    options = pycolmap.RANSACOptions(
        max_error=_SCAN_THRESHOLD, confidence=0.9999, max_num_trials=100_000, min_inlier_ratio=0.0
    )
    pair = [data[name][0].astype(float) for name in ("source", "target")]

    def step() -> Found:
        found = pycolmap.estimate_rigid3d_robust(*pair, options)
        return [found["tgt_from_src"].matrix() if found else np.eye(4)], [found is not None]

    return step


def _estimation(entrant: str, data: Arrays) -> Callable[[], Found]:
    return {"PoseLib": _poselib, "pycolmap": _pycolmap}.get(entrant, partial(_ours, entrant))(data)


def _degrees(found: Found, truth: np.ndarray) -> np.ndarray:
    """Return the errors of the rotations, which are 180° where there was no success."""
    matrices, success = found
    chord = np.linalg.norm(matrices[:, :3, :3] - truth[:, :3, :3], axis=(1, 2))
    return np.where(success, np.degrees(2 * np.arcsin(np.minimum(chord / 8**0.5, 1))), 180)


def _absolute_accuracy(found: Found, data: Arrays) -> dict[str, str]:
    (matrices, success), truth = found, data["camera_T_world"]
    centre, true = (np.einsum("bi,bij->bj", x[:, :3, 3], x[:, :3, :3]) for x in (matrices, truth))
    metres = np.where(success, np.linalg.norm(centre - true, axis=1), np.inf)
    degrees = _degrees(found, truth)
    return {
        "median, °": f"{np.median(degrees):.3f}",
        "median, mm": f"{1000 * np.median(metres):.1f}",
        "failures": f"{(degrees > _MAX_DEGREES).sum()}",
    }


def _relative_accuracy(found: Found, data: Arrays) -> dict[str, str]:
    (matrices, success), truth = found, data["b_T_a"]
    t, true = matrices[:, :3, 3], truth[:, :3, 3]
    between = np.arctan2(np.linalg.norm(np.cross(t, true), axis=1), (t * true).sum(1))
    degrees = np.maximum(_degrees(found, truth), np.degrees(between))
    return {
        "score": f"{np.maximum(0, 1 - degrees / 5).mean():.3f}",
        "no `success`": f"{(~success).sum()}",
        "failures": f"{(degrees > _MAX_DEGREES).sum()}",
    }


def _ranges(runs: Sequence[dict[str, str]]) -> dict[str, str]:
    """Give the least and the greatest of each figure."""
    columns = {heading: sorted((run[heading] for run in runs), key=float) for heading in runs[0]}
    return {name: " to ".join(dict.fromkeys([x[0], x[-1]])) for name, x in columns.items()}


def _pose_table(kind: str, accuracy: Callable, ways: Sequence[str]) -> Table:
    paths = tuple(DATA / f"matches/{scene}-{kind}.npz" for scene in ("castle", "kitchen"))
    entrants = {f"{OURS}, {way}": way for way in ways}

    def rows(bench: Bench) -> Iterator[Row]:
        for path in bench.cases(paths):
            data = _rows(dict(np.load(path)), slice(_QUICK_PROBLEMS if bench.is_quick else None))
            race = bench.race(_estimation, [*entrants, "PoseLib"], data, rounds=3, must_agree=False)
            notes = {
                entrant: _ranges([accuracy(found, data) for found in runs])
                for entrant, runs in race.results.items()
            }
            size, scene = len(data["K"]), path.stem.partition("-")[0]
            title = f"{scene}, {size} {kind} poses"
            yield Row(title, "PoseLib", notes=notes["PoseLib"])
            for ours, way in entrants.items():
                headline = f"RANSAC for {kind} poses, batched on two threads" * (way == "batched")
                yield race.row(
                    title, way, "PoseLib", ours=ours, per=size, headline=headline, notes=notes[ours]
                )

    return Table(kind, rows, paths)


def _our_scan_runs(data: Arrays) -> list[Found]:
    step = _ours(OURS, data)
    return [[x.cpu().numpy() for x in step()] for _ in range(_SCAN_SEEDS)]


def _scan_accuracy(runs: Sequence[Found], truth: np.ndarray) -> dict[str, str]:
    found = [*map(np.concatenate, zip(*runs, strict=True))]
    degrees = _degrees(found, truth)
    metres = np.linalg.norm(found[0][:, :3, 3] - truth[:, :3, 3], axis=1)
    return {
        "runs within 7° and 0.15 m": f"{((degrees < 7) & (metres < 0.15)).sum()} of {len(runs)}",
        "median": f"{np.median(degrees):.1f}°, {np.median(metres):.3f} m",
    }


def _scan_rows(bench: Bench) -> Iterator[Row]:
    data, one_thread = _rows(dict(np.load(_SCANS)), None), f"{OURS}, one thread"
    # The time of a single problem depends on its seed, so three rounds would be too few.
    race = bench.race(_estimation, [OURS, one_thread, "pycolmap"], data, rounds=7, must_agree=False)
    runs = race.results["pycolmap"], bench.worker(OURS)(_our_scan_runs, data)
    theirs, ours = (_scan_accuracy(each, data["target_T_source"]) for each in runs)
    yield Row("two scans", "pycolmap", notes=theirs)
    yield race.row("two scans", f"{THREADS} threads", "pycolmap", notes=ours)
    yield race.row("two scans", "one thread", "pycolmap", ours=one_thread)


def synthetic_absolute_pose(batch: int, matches: int) -> Callable[[], Tensor]:
    """Make problems in which one match in five is right. The step returns their ``success``."""
    points, truth = uniform(batch, matches, 3), poses(batch)
    truth[:, 2, 3] += 4
    seen = points @ truth[:, :3, :3].mT + truth[:, None, :3, 3]
    pixels = 600 * seen[..., :2] / seen[..., 2:] + uniform(batch, matches, 2)
    pixels[:, matches // 5 :] = pixels[:, matches // 5 :].roll(1, 1)
    data = {"points": points.cpu().numpy(), "pixels": pixels.cpu().numpy()}
    call = _our_call(data | {"K": np.diag([600, 600, 1])})
    return lambda: call().success


_BATCHED = ("batched", "batched, one thread")
TABLES = [
    _pose_table(
        "absolute", _absolute_accuracy, (*_BATCHED, "one at a time", "one at a time, one thread")
    ),
    _pose_table("relative", _relative_accuracy, _BATCHED),
    Table("scans", _scan_rows, (_SCANS,)),
]
