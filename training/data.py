"""Batches for Lightning, from the synthetic task or from the user's file."""

from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import torch
from lightning.pytorch import LightningDataModule

from . import synthetic
from .errors import UsageError, require_range
from .npz import Samples, read_npz

_TRAINING, _VALIDATION, _TEST, _SPLIT = range(4)
_EVALUATION_BATCH = 4096


def _generator(*key: int) -> torch.Generator:
    """An independent stream for each key."""
    return torch.Generator().manual_seed(int(np.random.SeedSequence(key).generate_state(1)[0]))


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
        path: An .npz with ``features`` (N, F) and ``poses`` (N, 4, 4) or (N, 3, 4). Without one,
            the synthetic task.
        batch_size: Samples in a training batch, on each device.
        batches_per_epoch: Training batches between validations and checkpoints.
        validation_size: Synthetic validation samples.
        test_size: Synthetic test samples.
        noise: Standard deviation of synthetic keypoints, in pixels.
        hidden_fraction: Chance that a synthetic keypoint is hidden.
        validation_fraction: Share of a file's rows held out for validation.
        test_fraction: Share of a file's rows held out for testing.
        split_seed: Seed of a file's split, and of the synthetic validation and test sets.
    """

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
    ) -> None:
        super().__init__()
        require_range(1, batch_size=batch_size, batches_per_epoch=batches_per_epoch)
        require_range(1, validation_size=validation_size, test_size=test_size)
        require_range(0, noise=noise, split_seed=split_seed)
        require_range(0, 1, hidden_fraction=hidden_fraction)
        require_range(1e-9, 1, validation_fraction=validation_fraction, test_fraction=test_fraction)
        self.save_hyperparameters(logger=False)
        self.path = path and str(Path(path).expanduser())
        self.points = synthetic.object_points()
        self.seed = 0
        self.fingerprint = ""
        self.training: Samples | None = None  # None: drawn afresh

    def load(self, command: str, trained_on: str | None) -> None:
        """Read and check everything. ``trained_on`` is a checkpoint's fingerprint of its file."""
        settings = self.hparams
        if not self.path:
            self.validation = self._draw(
                settings["validation_size"], _VALIDATION, settings["split_seed"]
            )
            self.test = self._draw(settings["test_size"], _TEST, settings["split_seed"])
            return
        samples = read_npz(self.path, needs_poses=command != "predict")
        self.fingerprint = samples.fingerprint()
        is_new = trained_on is not None and trained_on != self.fingerprint
        if command == "fit" and is_new:
            raise UsageError(f"{self.path} is not the data that the checkpoint was trained on")
        if command == "predict" or is_new:
            self.test = samples
            return
        count = len(samples.features)
        held_out = [
            max(1, round(count * settings[f"{name}_fraction"])) for name in ("validation", "test")
        ]
        if sum(held_out) >= count:
            raise UsageError(
                f"{self.path}: holding out {sum(held_out)} of {count} rows leaves none to train on"
            )
        order = torch.randperm(count, generator=_generator(_SPLIT, settings["split_seed"]))
        parts = order.split([*held_out, count - sum(held_out)])
        self.validation, self.test, self.training = (samples.rows(p.sort().values) for p in parts)

    def _draw(self, count: int, *key: int) -> Samples:
        noise, hidden = self.hparams["noise"], self.hparams["hidden_fraction"]
        return Samples(*synthetic.draw(self.points, count, noise, hidden, _generator(*key)))

    def training_batch(self, index: int) -> Samples:
        """A function of seed, rank, epoch and index alone, so a resumed run draws the same."""
        assert self.trainer is not None
        key = (_TRAINING, self.seed, self.trainer.global_rank, self.trainer.current_epoch, index)
        size = self.hparams["batch_size"]
        if self.training is None:
            return self._draw(size, *key)
        rows = torch.randint(len(self.training.features), (size,), generator=_generator(*key))
        return self.training.rows(rows)

    def _share(self, samples: Samples) -> _Batches:
        """This rank's run of rows. Every rank gets as many batches, and no row comes twice."""
        assert self.trainer is not None
        rows = torch.arange(len(samples.features))
        count = -(-len(rows) // (_EVALUATION_BATCH * self.trainer.world_size))
        parts = rows.tensor_split(self.trainer.world_size)[self.trainer.global_rank].tensor_split(
            count
        )
        return _Batches(count, lambda index: samples.rows(parts[index]))

    def train_dataloader(self) -> _Batches:
        return _Batches(self.hparams["batches_per_epoch"], self.training_batch)

    def val_dataloader(self) -> _Batches:
        return self._share(self.validation)

    def test_dataloader(self) -> _Batches:
        return self._share(self.test)

    predict_dataloader = test_dataloader
