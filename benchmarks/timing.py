"""Timing on a noisy host: rivals take turns in rounds, and a disturbed round is repeated."""

import hashlib
import os
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import permutations
from pathlib import Path
from statistics import median
from threading import Barrier
from typing import NamedTuple

THREADS = 2
MAX_SPREAD = 0.25
_MAX_STOLEN_SHARE = 0.05
_MAX_SLOWDOWN = 0.25  # of the reference loop
# Repeats are bounded for each race, as a multiple of its rounds, and in time for the whole run.
_MAX_REPEATS = 2
_SPARE_SECONDS, _SPARE_SHARE = 30.0, 0.2
_REFERENCE_BYTES = bytes(2**22)

Turn = Callable[[], float]  # It runs one entrant, and returns the seconds of one step.


def spread(values: Sequence[float]) -> float:
    """The range of the middle half of the values, over their median. Up to three all count."""
    ordered, outer = sorted(values), len(values) // 4
    return (ordered[-1 - outer] - ordered[outer]) / median(ordered)


def ratios(ours: Sequence[float], theirs: Sequence[float]) -> list[float]:
    """Their time over ours in each round. A rival's single time is set against all of ours."""
    theirs = [*theirs] * len(ours) if len(theirs) == 1 else theirs
    return [their / our for our, their in zip(ours, theirs, strict=True)]


def stolen_seconds(stat: Path = Path("/proc/stat")) -> float:
    """How long a hypervisor has kept the cores from us since boot; zero where nothing says so."""
    try:
        return int(stat.read_text().split("\n")[0].split()[8]) / os.sysconf("SC_CLK_TCK")
    except (OSError, IndexError):
        return 0.0


def reference_loop() -> tuple[float, float]:
    """Do fixed work on each thread. Returns the elapsed seconds, and one thread's CPU seconds."""
    barrier = Barrier(THREADS)

    def work(_: int) -> tuple[float, float]:
        barrier.wait()
        start, cpu_start = time.perf_counter(), time.thread_time()
        hashlib.sha512(_REFERENCE_BYTES)  # This releases the interpreter's lock.
        return time.perf_counter() - start, time.thread_time() - cpu_start

    with ThreadPoolExecutor(THREADS) as pool:
        # The first pass is dropped, since it also wakes the cores.
        passes = [[*pool.map(work, range(THREADS))] for _ in range(4)][1:]
    elapsed, cpu = (median(max(x[i] for x in each) for each in passes) for i in range(2))
    return elapsed, cpu


class _Round(NamedTuple):
    seconds: dict[str, float]
    duration: float
    stolen_share: float
    reference_seconds: float


class Timings(NamedTuple):
    """Each entrant's ``seconds`` in the rounds that count, and whether most were disturbed."""

    seconds: dict[str, list[float]]
    is_disturbed: bool


class Timer:
    """Times all the races of a run, and learns from them how fast the host is when quiet."""

    def __init__(
        self,
        clock: Callable[[], float] = time.perf_counter,
        stolen: Callable[[], float] = stolen_seconds,
        reference: Callable[[], tuple[float, float]] = reference_loop,
        is_quick: bool = False,
    ) -> None:
        self._clock, self._stolen, self._reference = clock, stolen, reference
        self._is_quick, self._spare_seconds = is_quick, _SPARE_SECONDS
        self._reference_cpu_seconds: list[float] = []

    def race(self, turns: Mapping[str, Turn], rounds: int) -> Timings:
        """Run rounds until enough are undisturbed and agree, or no more repeats are allowed."""
        if self._is_quick:
            return self._timings([self._round(turns, 0)], 1)
        done = [self._round(turns, index) for index in range(rounds)]
        self._spare_seconds += _SPARE_SHARE * sum(each.duration for each in done)
        for index in range(rounds, (1 + _MAX_REPEATS) * rounds):
            if self._is_settled(done, rounds) or done[-1].duration > self._spare_seconds:
                break
            done.append(self._round(turns, index))
            self._spare_seconds -= done[-1].duration
        return self._timings(done, rounds)

    def _round(self, turns: Mapping[str, Turn], index: int) -> _Round:
        """The order is reversed in every other round, so that a drift favours no entrant."""
        start, stolen, before = self._clock(), self._stolen(), self._reference()
        seconds = {name: turns[name]() for name in (reversed([*turns]) if index % 2 else turns)}
        elapsed, cpu = zip(before, self._reference(), strict=True)
        self._reference_cpu_seconds += cpu
        duration = self._clock() - start
        stolen_share = (self._stolen() - stolen) / (THREADS * duration)
        return _Round(seconds, duration, stolen_share, max(elapsed))

    def _disturbance(self, each: _Round) -> float:
        """Over 1, the round was disturbed.

        The loop's quiet time is the lower quartile of its CPU times. Those leave out any wait for
        a core, so even a machine that is busy for the whole run is noticed.
        """
        quiet = sorted(self._reference_cpu_seconds)[len(self._reference_cpu_seconds) // 4]
        slowdown = each.reference_seconds / quiet - 1
        return max(each.stolen_share / _MAX_STOLEN_SHARE, slowdown / _MAX_SLOWDOWN)

    def _undisturbed(self, done: list[_Round]) -> list[_Round]:
        return [each for each in done if self._disturbance(each) <= 1]

    def _is_settled(self, done: list[_Round], rounds: int) -> bool:
        seconds = [*self._timings(done, rounds).seconds.values()]
        figures = [ratios(*pair) for pair in permutations(seconds, 2)] or seconds
        return len(self._undisturbed(done)) >= rounds and max(map(spread, figures)) <= MAX_SPREAD

    def _timings(self, done: list[_Round], rounds: int) -> Timings:
        """All undisturbed rounds count, and if they are too few, the least disturbed others."""
        undisturbed = len(self._undisturbed(done))
        kept = sorted(done, key=self._disturbance)[: max(rounds, undisturbed)]
        seconds = {name: [each.seconds[name] for each in kept] for name in done[0].seconds}
        return Timings(seconds, is_disturbed=2 * undisturbed <= len(kept))
