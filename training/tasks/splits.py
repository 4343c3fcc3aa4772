"""Splits the user's files into training, validation and test rows, without leaks between them."""

from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import torch

from ..data.captures import listed_rows
from ..data.random_streams import SPLIT, generator
from ..data.samples import Table, mean_and_deviation
from ..data.seen_rows import Seen, hash_rows, only_seen, warn_of_repeats, without_seen
from ..errors import UsageError, warn
from .base import FileTask

_SPLIT_SETTINGS = ("split_seed", "validation_fraction", "test_fraction", "block_size")
_PARTS = ("validation", "test")
_REMEDY = "name a file of other samples with --data.{}_path"


class Provenance(NamedTuple):
    """What a checkpoint knows of its data. ``checkpoints.py`` describes the fields."""

    fingerprint: str = ""
    pose_fingerprint: str = ""
    validation_fingerprint: str = ""
    held_out: tuple[str, ...] = ()
    seen: Seen | None = Seen()
    seen_before: Seen = Seen()
    moments: tuple[torch.Tensor, torch.Tensor] | None = None


class Split(NamedTuple):
    """The three parts of the data of a run."""

    validation: Table
    test: Table
    training: Table


@dataclass
class Files:
    """The files that a task's settings name.

    ``stored`` and ``provenance`` are a checkpoint's data settings and its record of the data.
    """

    task: FileTask
    stored: dict[str, Any] | None
    provenance: Provenance

    @property
    def settings(self) -> dict[str, Any]:
        """The data settings of this command."""
        return self.task.settings

    def read(self, setting: str = "path", *, needs_poses: bool = True) -> Table:
        """Read the file that the data setting of this name gives."""
        return self.task.read(self.settings[setting], needs_poses=needs_poses)

    def for_fit(self, *, resumes: bool) -> tuple[Split, Provenance]:
        """Split the training file, and return the record of it that checkpoints will keep."""
        if self.settings["test_list"] and self.settings["test_path"]:
            raise UsageError("give data.test_list or data.test_path, not both")
        table, old = self.read(), self.provenance
        fingerprint, pose_fingerprint = table.fingerprint(), table.pose_fingerprint()
        if resumes:
            if fingerprint != old.fingerprint or old.pose_fingerprint not in ("", pose_fingerprint):
                raise UsageError(
                    f"{table.path} is not the data that the checkpoint was trained on: to "
                    "fine-tune on it, give the checkpoint as --init_from"
                )
            self._require_the_stored_split()
            held_out, before = old.held_out, old.seen_before
        else:
            held_out = tuple(part for part in _PARTS if not self.settings[f"{part}_path"])
            before = self._all_seen(table)
        validation, test, training = _split(table, self.task, held_out)
        seen = _seen_in(validation, training)
        if resumes and table.names and old.seen and not all(map(torch.equal, seen, old.seen)):
            raise UsageError("data.test_list must name the images that it did when this run began")

        validation = self._scored("validation", validation, before.training, own=[seen.training])
        test = self._scored("test", test, *before, own=list(seen))
        if self.settings["test_list"]:
            test = without_seen(test, *seen, remedy="list other images in data.test_list")
        elif not self.settings["test_path"]:
            warn_of_repeats(test, seen.training)
        new = Provenance(
            fingerprint, pose_fingerprint, validation.fingerprint(), held_out, seen, before
        )
        return Split(validation, test, training), new

    def for_test(self) -> Table:
        """Return the unseen rows of the file that this command names, or the run's test rows."""
        self._refuse_new("validation_path")
        has_test_path, has_new_path = self.settings["test_path"], self._is_new("path")
        uses_test_path = self._is_new("test_path") or (has_test_path and not has_new_path)
        table = self.read("test_path" if uses_test_path else "path")
        is_training_file = table.fingerprint() == self.provenance.fingerprint
        # The run's own list names images of its training file, and of no other.
        is_other_file = not is_training_file and (uses_test_path or has_new_path)
        if self._is_new("test_list") or (self.settings["test_list"] and not is_other_file):
            table = table.subset(listed_rows(table, self.settings["test_list"]))
        elif is_training_file:
            self._require_the_stored_split()
            if uses_test_path or not has_test_path:
                return self._held_out_test_rows(table)
            # The training file has only moved, so the run's test file still applies.
            return _unseen_test_rows(self.read("test_path"), self._all_seen(table))
        return _unseen_test_rows(table, self._all_seen(table))

    def training_rows_beside(self, test: Table) -> Table:
        """Return the rows of the file of ``test`` that the checkpoint learned from."""
        whole = replace(test, indices=torch.arange(test.features.shape[0]))
        return only_seen(whole, self._all_seen(whole).training)

    def _held_out_test_rows(self, table: Table) -> Table:
        """Return the rows of the training file ``table`` that the run held out for testing."""
        if "test" not in self.provenance.held_out:
            remedy = _REMEDY.format("test")
            raise UsageError(f"{table.path}: the checkpoint was trained on this file: {remedy}")
        if self.stored and self.stored["test_list"]:
            return _unseen_test_rows(table, self._all_seen(table))
        test = _split(table, self.task, self.provenance.held_out).test
        test = _unseen_test_rows(test, self.provenance.seen_before)
        warn_of_repeats(test, self._all_seen(table).training)
        return test

    def for_predict(self) -> Table:
        """Return every row of ``data.path``, which needs no poses."""
        self._refuse_new("validation_path", "test_path")
        return self.read(needs_poses=False)

    def _is_new(self, setting: str) -> bool:
        """Tell whether a setting names another file than it does in the checkpoint."""
        assert self.stored is not None
        path, before = self.settings[setting], self.stored[setting]
        return bool(path) and not (before and Path(path).resolve() == Path(before).resolve())

    def _refuse_new(self, *settings: str) -> None:
        for setting in filter(self._is_new, settings):
            raise UsageError(f"this command does not read data.{setting}: use --data.path")

    def _scored(
        self, part: str, held_out: Table, *before: torch.Tensor, own: list[torch.Tensor]
    ) -> Table:
        """Return the rows to score for a part: its own file, or else its held-out rows.

        Rows with a hash in ``before`` are dropped. Those in ``own`` are dropped only from a file.
        """
        remedy = _REMEDY.format(part)
        if self.settings[f"{part}_path"]:
            return without_seen(self.read(f"{part}_path"), *before, *own, remedy=remedy)
        if held_out.size == 0:
            raise UsageError(f"this run held out no {part} rows: {remedy}")
        return without_seen(held_out, *before, remedy=remedy)

    def _require_the_stored_split(self) -> None:
        assert self.stored is not None
        for name in _SPLIT_SETTINGS:
            if self.settings[name] != self.stored[name]:
                raise UsageError(
                    f"the checkpoint was trained with data.{name} {self.stored[name]}, and another "
                    "split would score rows that it trained on: leave that setting out"
                )

    def _all_seen(self, table: Table) -> Seen:
        """Return the hashes of the rows seen by the checkpoint and those it was fine-tuned from."""
        seen = self.provenance.seen or self._seen_by_version_1(table)
        return seen.joined(self.provenance.seen_before)

    def _seen_by_version_1(self, table: Table) -> Seen:
        """Hash the training rows of a version 1 checkpoint, which stored no hashes.

        Its training file is either ``table`` or still at the stored path.
        """
        assert self.stored is not None
        held_out, moments = self.provenance.held_out, self.provenance.moments
        task = type(self.task)(self.stored)
        with suppress(UsageError):
            validation, _, training = _split(table, task, held_out)
            if moments is not None and _has_mean(training, *moments):
                return _seen_in(validation, training)
        with suppress(UsageError):
            original = task.read(self.stored["path"], needs_poses=False)
            if original.fingerprint() == self.provenance.fingerprint:
                validation, _, training = _split(original, task, held_out)
                return _seen_in(validation, training)
        warn(
            f"cannot check that these rows are new to the checkpoint: it is of version 1, and its "
            f"training data is no longer in {self.stored['path']}"
        )
        return Seen()


def _split(table: Table, task: FileTask, held_out: tuple[str, ...]) -> Split:
    """Hold out the listed test images, and random blocks of rows for the other parts."""
    settings, count = task.settings, table.size
    if (test_list := settings["test_list"]) and "test" in held_out:
        rows = listed_rows(table, test_list)
        rest = table.subset(~torch.isin(torch.arange(count), rows))
        others = tuple(part for part in held_out if part != "test")
        if rest.size == 0:
            raise UsageError(f"{test_list} names every image, and leaves none to train on")
        return _split(rest, task, others)._replace(test=table.subset(rows))
    for part in held_out:
        if settings[f"{part}_fraction"] == 0:
            raise UsageError(f"data.{part}_fraction must be positive without a --data.{part}_path")
    sizes = [
        max(1, round(count * settings[f"{part}_fraction"])) if part in held_out else 0
        for part in _PARTS
    ]
    if sum(sizes) >= count:
        raise UsageError(
            f"{table.path}: holding out {sum(sizes)} of {count} rows leaves none to train on: add "
            "rows, or lower data.validation_fraction and data.test_fraction"
        )
    size = min(task.block_size(count), count)
    blocks = torch.randperm(-(-count // size), generator=generator(SPLIT, settings["split_seed"]))
    order = (size * blocks[:, None] + torch.arange(size)).flatten()
    order = order[order < count]
    parts = order.split([*sizes, count - sum(sizes)])
    return Split._make(table.subset(part.sort().values) for part in parts)


def _unseen_test_rows(table: Table, seen: Seen) -> Table:
    return without_seen(table, *seen, remedy=_REMEDY.format("test"))


def _seen_in(validation: Table, training: Table) -> Seen:
    return Seen(hash_rows(training), hash_rows(validation))


def _has_mean(table: Table, mean: torch.Tensor, deviation: torch.Tensor) -> bool:
    """Tell whether the features have this mean, to a small part of its standard error.

    Rounded features stay within that tolerance, and other rows do not.
    """
    found = mean_and_deviation(table.feature_chunks())[0]
    tolerance = 0.02 * deviation / table.size**0.5
    return found.shape == mean.shape and bool(((found - mean).abs() <= tolerance).all())
