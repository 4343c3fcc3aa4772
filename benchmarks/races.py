"""The one way in which every table is timed.

A module of benchmarks has a list ``TABLES``, and is named in ``speed.SECTIONS``::

    def solve(entrant, path):  # It runs in the entrant's process, and imports its library there.
        problem = ...
        return lambda: [cost_of(problem)]  # This step is timed. Entrants must agree on its results.

    def rows(bench):
        yield bench.race(solve, [OURS, "GTSAM"], PATH).row("a solve", PATH.stem, "GTSAM")

    TABLES = [Table("name", rows, needs=(PATH,))]

The page gets the table between the lines ``<!-- bench: name -->`` and ``<!-- /bench -->``.
"""

import time
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import ExitStack
from functools import partial
from statistics import median
from typing import Any, NamedTuple

import numpy as np

from . import worker
from .libraries import OURS, is_installed
from .tables import Row
from .timing import Timer, Timings, ratios, spread
from .worker import Worker, library_of

_TOLERANCE = 2e-3
_SETTLING_SECONDS = 0.02  # After a turn, the entrant's idle threads spin for a moment.


class Race(NamedTuple):
    """The ``timings`` of some entrants, and for each the ``results`` of its step in every turn."""

    timings: Timings
    results: dict[str, list[list[np.ndarray]]]

    def row(
        self,
        title: str,
        case: str,
        rival: str = "",
        *,
        ours: str = OURS,
        per: int = 1,
        headline: str = "",
        notes: dict[str, str] | None = None,
    ) -> Row:
        """Set one entrant against another, with the times for one of ``per`` problems."""
        own, theirs = self.timings.seconds[ours], self.timings.seconds.get(rival, [])
        leads = ratios(own, theirs) if rival else []
        return Row(
            title,
            case,
            rival,
            seconds=median(own) / per,
            rival_seconds=median(theirs) / per if rival else None,
            lead=median(leads) if rival else None,
            spread=spread(leads or own),
            is_disturbed=self.timings.is_disturbed,
            headline=headline,
            notes=notes or {},
        )


class Bench:
    """Holds a run's timer, and a process for each library."""

    def __init__(self, batches: Sequence[int] = (), is_quick: bool = False) -> None:
        self.batches, self.is_quick = batches, is_quick
        self.timer = Timer(is_quick=is_quick)
        self._workers: dict[str, Worker] = {}

    def cases(self, cases: Sequence[Any]) -> Sequence[Any]:
        """Return them all, or in a quick run only the first."""
        return cases[:1] if self.is_quick else cases

    def worker(self, entrant: str) -> Worker:
        if (library := library_of(entrant)) not in self._workers:
            self._workers[library] = Worker(library)
        return self._workers[library]

    def close(self) -> None:
        """End the processes. New ones start as they are needed."""
        while self._workers:
            self._workers.popitem()[1].close()

    def race(
        self,
        make_step: Callable[..., Any],
        entrants: Sequence[str],
        *case: Any,
        rounds: int = 5,
        fastest_of: Collection[str] = (),
        once: Collection[str] = (),
        must_agree: bool = True,
        is_isolated: bool = False,
    ) -> Race:
        """Time the same step in several libraries.

        Args:
            make_step: ``make_step(entrant, *case)`` returns the step, which returns a sequence of
                arrays. For a step that uses up its input it returns ``(reset, step)``, and only the
                outer call of ``step(reset())`` is timed.
            entrants: The libraries, or ways to use them, as in "torchlie, one thread".
            *case: What ``make_step`` takes after the entrant.
            rounds: How many undisturbed rounds are wanted.
            fastest_of: Entrants of which only the fastest in a trial round goes on.
            once: Entrants that are so slow that they are timed a single time, before the rounds.
            must_agree: Whether every entrant's results must be close to those of the first.
            is_isolated: Whether each entrant has a new process, so that its memory can be told.
        """
        results: dict[str, list[list[np.ndarray]]] = {entrant: [] for entrant in entrants}

        def turn(entrant: str, process: Worker) -> float:
            seconds, arrays = process(worker.take_turn, entrant)
            time.sleep(_SETTLING_SECONDS)
            results[entrant].append(arrays)
            return seconds

        with ExitStack() as cleanup:
            turns = {}
            for entrant in entrants:
                process = Worker(library_of(entrant)) if is_isolated else self.worker(entrant)
                cleanup.callback(process.close if is_isolated else partial(process, worker.forget))
                process(worker.prepare, entrant, make_step, case)
                turns[entrant] = partial(turn, entrant, process)
            if len(fastest_of) > 1:
                for slower in sorted(fastest_of, key=lambda entrant: turns[entrant]())[1:]:
                    del turns[slower]
            parts = [self.timer.race({entrant: turns.pop(entrant)}, 1) for entrant in once]
            parts.append(self.timer.race(turns, rounds))
        for entrant in entrants[1:] if must_agree else ():
            for found, wanted in zip(results[entrant][0], results[entrants[0]][0], strict=False):
                np.testing.assert_allclose(
                    found.ravel(), wanted.ravel(), _TOLERANCE, _TOLERANCE, err_msg=entrant
                )
        seconds = {
            entrant: times[:1] if entrant in once else times
            for part in parts
            for entrant, times in part.seconds.items()
        }
        return Race(Timings(seconds, any(part.is_disturbed for part in parts)), results)


class Step(NamedTuple):
    """Rows of the commonest kind: one step at several sizes, with a row for each rival."""

    title: str
    make_step: Callable[[str, int], Any]
    rivals: tuple[str, ...]
    sizes: tuple[int, ...]
    headline: str = ""


def step_rows(steps: Sequence[Step], bench: Bench) -> Iterator[Row]:
    for step in steps:
        rivals = [*filter(is_installed, step.rivals)]
        for size in bench.cases(step.sizes) if rivals else ():
            race = bench.race(step.make_step, [OURS, *rivals], size)
            for rival in rivals:
                yield race.row(step.title, f"{size:,}", rival, headline=step.headline)
