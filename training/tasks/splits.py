"""Which rows of the user's files train, validate and test a model."""

from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import torch

from ..data.captures import listed_rows
from ..data.random_streams import SPLIT, generator
from ..data.samples import Table, mean_and_deviation
from ..data.seen_rows import Seen, hash_rows, warn_of_repeats, without_seen
from ..errors import UsageError, warn
from .base import FileTask

_SPLIT_SETTINGS = ("split_seed", "validation_fraction", "test_fraction", "block_size")
_PARTS = ("validation", "test")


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
    validation: Table
    test: Table
    training: Table


@dataclass
class Files:
    """The files that a task's settings name. ``stored`` are a checkpoint's data settings."""

    task: FileTask
    stored: dict[str, Any] | None
    provenance: Provenance

    @property
    def settings(self) -> dict[str, Any]:
        return self.task.settings

    def read(self, setting: str = "path", *, needs_poses: bool = True) -> Table:
        return self.task.read(self.settings[setting], needs_poses=needs_poses)

    def for_fit(self, *, resumes: bool) -> tuple[Split, Provenance]:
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
        """The unseen rows of the file that this command names, or else the run's test rows."""
        self._refuse_new("validation_path")
        uses_test_path = self._is_new("test_path") or (
            self.settings["test_path"] and not self._is_new("path")
        )
        table = self.read("test_path" if uses_test_path else "path")
        remedy = "name a file of other samples with --data.test_path"
        is_own = table.fingerprint() == self.provenance.fingerprint
        is_other = not is_own and (uses_test_path or self._is_new("path"))
        if self._is_new("test_list") or (self.settings["test_list"] and not is_other):
            table, is_own = table.subset(listed_rows(table, self.settings["test_list"])), False
        if not is_own:
            return without_seen(table, *self._all_seen(table), remedy=remedy)
        self._require_the_stored_split()
        if self.settings["test_path"] and not uses_test_path:  # the training file has moved
            return without_seen(self.read("test_path"), *self._all_seen(table), remedy=remedy)
        if "test" not in self.provenance.held_out:
            raise UsageError(f"{table.path}: the checkpoint was trained on this file: {remedy}")
        if self.stored and self.stored["test_list"]:
            return without_seen(table, *self._all_seen(table), remedy=remedy)
        test = _split(table, self.task, self.provenance.held_out).test
        test = without_seen(test, *self.provenance.seen_before, remedy=remedy)
        warn_of_repeats(test, self._all_seen(table).training)
        return test

    def for_predict(self) -> Table:
        self._refuse_new("validation_path", "test_path")
        return self.read(needs_poses=False)

    def _is_new(self, setting: str) -> bool:
        """Whether it names a file, and not the one that the checkpoint has there."""
        assert self.stored is not None
        path, before = self.settings[setting], self.stored[setting]
        return bool(path) and not (before and Path(path).resolve() == Path(before).resolve())

    def _refuse_new(self, *settings: str) -> None:
        for setting in filter(self._is_new, settings):
            raise UsageError(f"this command does not read data.{setting}: use --data.path")

    def _scored(
        self, part: str, held_out: Table, *before: torch.Tensor, own: list[torch.Tensor]
    ) -> Table:
        """A part's own file if it has one, else its held-out rows."""
        remedy = f"name a file of other samples with --data.{part}_path"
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
        """By the checkpoint, and by those that it was fine-tuned from. ``table`` is at hand."""
        seen = self.provenance.seen or self._seen_by_version_1(table)
        return seen.joined(self.provenance.seen_before)

    def _seen_by_version_1(self, table: Table) -> Seen:
        """It kept no hashes of rows, so find its file: ``table``, or where the file used to be."""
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


def as_rotations(table: Table) -> Table:
    assert table.poses is not None
    return replace(table, poses=replace(table.poses, drop_translations=True))


def _split(table: Table, task: FileTask, held_out: tuple[str, ...]) -> Split:
    settings, count = task.settings, table.size
    if settings["test_list"] and "test" in held_out:
        rows = listed_rows(table, settings["test_list"])
        rest = table.subset(~torch.isin(torch.arange(count), rows))
        others = tuple(part for part in held_out if part != "test")
        if rest.size == 0:
            raise UsageError(
                f"{settings['test_list']} names every image, and leaves none to train on"
            )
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


def _seen_in(validation: Table, training: Table) -> Seen:
    return Seen(hash_rows(training), hash_rows(validation))


def _has_mean(table: Table, mean: torch.Tensor, deviation: torch.Tensor) -> bool:
    """To a small part of the standard error: rounding stays within it, and other rows do not."""
    found = mean_and_deviation(table.feature_chunks())[0]
    tolerance = 0.02 * deviation / table.size**0.5
    return found.shape == mean.shape and bool(((found - mean).abs() <= tolerance).all())
