"""Batches for Lightning, from the synthetic task or from the user's files."""

import os
from collections.abc import Callable, Iterator
from typing import Any, Literal

import torch
from lightning.pytorch import LightningDataModule

from . import streams, synthetic
from .errors import UsageError, require_memory, require_range
from .samples import Samples, Table
from .sources import Files, Provenance, as_rotations

PATHS = ("path", "validation_path", "test_path")

_EVALUATION_ROWS = 4096
_EVALUATION_NUMBERS = 2**18  # wide features come in shorter batches
_TRAINING_CURVE_ROWS = 1000
_SYNTHETIC_BYTES = 8192  # at the peak, for each sample that is scored beside its floor


class _Batches:
    """Made on demand by index, which costs less than a DataLoader's workers would."""

    def __init__(self, count: int, make: Callable[[int], Samples]) -> None:
        self.count, self.make = count, make

    def __len__(self) -> int:
        return self.count

    def __iter__(self) -> Iterator[Samples]:
        return map(self.make, range(self.count))


class PoseData(LightningDataModule):
    """The data.

    Args:
        path: An .npz of features and poses. Without one, the synthetic task.
        batch_size: Samples in a training batch, on each device.
        batches_per_epoch: Training batches between validations and checkpoints.
        validation_size: Synthetic validation samples.
        test_size: Synthetic test samples.
        noise: Standard deviation of synthetic keypoints, in pixels.
        hidden_fraction: Chance that a synthetic keypoint is hidden.
        validation_fraction: Share of a file's rows held out for validation.
        test_fraction: Share of a file's rows held out for testing.
        split_seed: Seed of a file's split, and of the synthetic validation and test sets.
        validation_path: An .npz to validate on, in place of held-out rows.
        test_path: An .npz to test on, in place of held-out rows.
        features_key: The array of features, (N, ...).
        poses_key: The array of poses: (N, 4, 4), (N, 3, 4), or (N, 7) for a translation and then
            a quaternion. Or of rotations: (N, 3, 3), or (N, 4) for quaternions.
        translations_key: An array (N, 3) that goes with an array of rotations.
        quaternion_order: Where the quaternions have their w. It is never guessed.
    """

    training: Table | None  # None: drawn afresh
    validation: Table | Samples
    test: Table | Samples

    def __init__(
        self,
        path: str | None = None,
        batch_size: int = 256,
        batches_per_epoch: int = 250,
        validation_size: int = 2000,
        test_size: int = 10000,
        noise: float = 1.0,
        hidden_fraction: float = 0.15,
        validation_fraction: float = 0.1,
        test_fraction: float = 0.1,
        split_seed: int = 0,
        validation_path: str | None = None,
        test_path: str | None = None,
        features_key: str = "features",
        poses_key: str = "poses",
        translations_key: str | None = None,
        quaternion_order: Literal["xyzw", "wxyz"] | None = None,
    ) -> None:
        super().__init__()
        require_range(1, batch_size=batch_size, batches_per_epoch=batches_per_epoch)
        require_range(1, validation_size=validation_size, test_size=test_size)
        require_range(0, noise=noise, split_seed=split_seed)
        require_range(0, 1, hidden_fraction=hidden_fraction)
        require_range(0, 1, validation_fraction=validation_fraction, test_fraction=test_fraction)
        self.save_hyperparameters(logger=False)
        self.settings: dict[str, Any] = dict(self.hparams)
        for name in PATHS:
            self.settings[name] = self.settings[name] and os.path.expanduser(self.settings[name])
        self.path = self.settings["path"]
        self.points = synthetic.object_points()
        self.seed = 0
        self.provenance = Provenance()
        self.training = None

    def load(
        self, command: str, stored: dict[str, Any] | None, provenance: Provenance, *, resumes: bool
    ) -> None:
        """Read and check everything. ``stored`` and ``provenance`` are a checkpoint's."""
        files = Files(self.settings, stored, provenance)
        if command == "test" and (self.path or self.settings["test_path"]):
            self.test = files.for_test()
        elif not self.path:
            self._load_synthetic(command)
        elif command == "predict":
            self.test = files.for_predict()
        else:
            split, self.provenance = files.for_fit(resumes=resumes)
            self.validation, self.test, self.training = split
            size = 16 * self.settings["batch_size"] * (self.training.width + 16)
            require_memory(size, "a batch", "lower data.batch_size")

    def _load_synthetic(self, command: str) -> None:
        if self.settings["validation_path"] or self.settings["test_path"]:
            raise UsageError(f"{command} needs --data.path beside a validation or test file")
        for name in ("batch_size", "validation_size", "test_size"):
            size = self.settings[name]
            require_memory(size * _SYNTHETIC_BYTES, f"data.{name} {size}", "lower it")
        seed = self.settings["split_seed"]
        self.validation = self._draw(self.settings["validation_size"], streams.VALIDATION, seed)
        self.test = self._draw(self.settings["test_size"], streams.TEST, seed)

    @property
    def is_synthetic(self) -> bool:
        return not isinstance(self.test, Table)

    def tables(self) -> list[Table]:
        """The rows of files that this command loaded, those for training first."""
        parts = (getattr(self, name, None) for name in ("training", "validation", "test"))
        return [part for part in parts if isinstance(part, Table)]

    def drop_translations(self) -> None:
        """Score a model of rotations on the rotations of whole poses."""
        for name in ("validation", "test"):
            if isinstance(part := getattr(self, name, None), Table) and part.poses is not None:
                setattr(self, name, as_rotations(part))

    def release(self) -> None:
        """Free the files' arrays."""
        for name in ("training", "validation", "test"):
            vars(self).pop(name, None)

    def _draw(self, count: int, *key: int) -> Samples:
        noise, hidden = self.settings["noise"], self.settings["hidden_fraction"]
        return Samples(*synthetic.draw(self.points, count, noise, hidden, streams.generator(*key)))

    def training_batch(self, index: int) -> Samples:
        """A function of seed, rank, epoch and index alone, so a resumed run draws the same."""
        assert self.trainer is not None
        rank = self.trainer.global_rank
        epoch = 0 if getattr(self.trainer, "overfit_batches", 0) else self.trainer.current_epoch
        key, size = (streams.TRAINING, self.seed, rank, epoch, index), self.settings["batch_size"]
        if self.training is None:
            return self._draw(size, *key)
        rows = torch.randint(self.training.size, (size,), generator=streams.generator(*key))
        return self.training.rows(rows)

    def training_sample(self) -> Iterator[Samples]:
        """Batches of the same few training rows, to score beside the validation set."""
        assert self.training is not None
        stride = -(-self.training.size // _TRAINING_CURVE_ROWS)
        rows = torch.arange(0, self.training.size, stride)
        return map(self.training.rows, rows.split(_batch_rows(self.training)))

    def _share(self, part: str) -> _Batches:
        """This rank's run of rows. Every rank gets as many batches, and no row comes twice."""
        assert self.trainer is not None
        samples = getattr(self, part)
        ranks, rank = self.trainer.world_size, self.trainer.global_rank
        count = -(-samples.size // (_batch_rows(samples) * ranks))
        parts = torch.arange(samples.size).tensor_split(ranks)[rank].tensor_split(count)
        # By name, or the trainer's copy of this loader would keep what ``release`` frees.
        return _Batches(count, lambda index: getattr(self, part).rows(parts[index]))

    def train_dataloader(self) -> _Batches:
        assert self.trainer is not None
        loop = self.trainer.fit_loop
        # The loop's count, since a resumed epoch does not start at 0.
        return _Batches(
            self.settings["batches_per_epoch"], lambda _: self.training_batch(loop.batch_idx + 1)
        )

    def val_dataloader(self) -> _Batches:
        return self._share("validation")

    def test_dataloader(self) -> _Batches:
        return self._share("test")

    predict_dataloader = test_dataloader


def _batch_rows(samples: Table | Samples) -> int:
    width = samples.width if isinstance(samples, Table) else synthetic.FEATURES
    return max(1, min(_EVALUATION_ROWS, _EVALUATION_NUMBERS // width))
