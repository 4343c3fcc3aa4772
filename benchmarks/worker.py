"""Each library runs in a process of its own, so that none disturbs another's heap or threads."""

import multiprocessing
import os
import resource
import sys
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from statistics import median
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .libraries import DEVICE, FOLDERS, OURS, TORCH_BACKEND
from .timing import THREADS

_TURN_SECONDS = 0.04
_SLOW_SECONDS = 2.0
_RESULT_ROWS = 256
_steps: dict[str, Any] = {}  # for each entrant of the present race that runs in this process
_warm: set[str] = set()


class Worker:
    """``worker(function, ...)`` calls the function in the library's process."""

    def __init__(self, library: str) -> None:
        # The server imports torch once, which saves seconds for each process.
        context = multiprocessing.get_context("forkserver")
        context.set_forkserver_preload(["torch"])
        self._pool = ProcessPoolExecutor(1, context, _start, (library,))

    def __call__(self, function: Callable, *arguments: Any) -> Any:
        return self._pool.submit(function, *arguments).result()

    def close(self) -> None:
        self._pool.shutdown()


def _start(library: str) -> None:
    warnings.simplefilter("ignore")
    warnings.filterwarnings("error", "torchlie cannot use")
    torch.set_num_threads(THREADS)
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    if library == TORCH_BACKEND:
        os.environ["TORCHLIE_BACKEND"] = "torch"
    if library in FOLDERS:
        sys.path.insert(0, str(FOLDERS[library]))


def library_of(entrant: str) -> str:
    """An entrant is a library, or one way to use it, as in "torchlie, one thread"."""
    return entrant.partition(",")[0]


def peak_mebibytes() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 2**20


def prepare(entrant: str, make_step: Callable, case: tuple) -> None:
    torch.manual_seed(0)
    with torch.device(DEVICE):
        _steps[entrant] = make_step(entrant, *case)


def forget() -> None:
    _steps.clear()
    _warm.clear()


def take_turn(entrant: str) -> tuple[float, list[np.ndarray]]:
    """Run the step for a moment. Returns its median seconds, and the first rows of its results."""
    times: list[float] = []
    while sum(times) < _TURN_SECONDS:
        seconds, results = _timed(_steps[entrant])
        # A first call may compile or load something. In a slow peer's, that is negligible.
        if entrant in _warm or (library_of(entrant) != OURS and seconds > _SLOW_SECONDS):
            times.append(seconds)
        _warm.add(entrant)
    rows = (x[:_RESULT_ROWS] for x in results)
    return median(times), [np.array(x.detach().cpu() if isinstance(x, Tensor) else x) for x in rows]


def _timed(step: Any) -> tuple[float, Any]:
    step, arguments = (step[1], [step[0]()]) if isinstance(step, tuple) else (step, [])
    start = time.perf_counter()
    results = step(*arguments)
    if DEVICE == "cuda":
        torch.cuda.synchronize()
    return time.perf_counter() - start, results
