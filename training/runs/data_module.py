"""The LightningDataModule, which makes batches of the samples that a task supplies."""

import math
import os
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, Literal

import torch
from lightning.pytorch import LightningDataModule

from ..data import random_streams as streams
from ..data.intrinsics import check_flag
from ..data.retrieval import Gallery
from ..data.samples import Samples, Table
from ..errors import UsageError, require_memory, require_range
from ..tasks.base import FileTask, Scene, Task
from ..tasks.splits import Files, Provenance

PATHS = ("path", "validation_path", "test_path", "test_list")

_CPU = torch.device("cpu")


class _Batches:
    """A loader that makes each batch from its index, at less cost than a DataLoader's workers."""

    def __init__(self, count: int, make: Callable[[int], Samples]) -> None:
        self.count, self.make = count, make

    def __len__(self) -> int:
        return self.count

    def __iter__(self) -> Iterator[Samples]:
        return map(self.make, range(self.count))


class PoseData(LightningDataModule):
    """The data: a file or a synthetic scene, its split, and the size of a batch.

    Args:
        path: A folder of images with a transforms.json or a COLMAP model, or an .npz of poses with
            features or images. Without one, the synthetic data.scene is used.
        batch_size: Samples in a training batch, on each device.
        batches_per_epoch: Training batches between validations and checkpoints.
        validation_size: Number of validation samples of a synthetic scene.
        test_size: Number of test samples of a synthetic scene.
        noise: Standard deviation of the noise on synthetic keypoints, in pixels.
        hidden_fraction: Probability that a synthetic keypoint is hidden.
        validation_fraction: Fraction of a file's rows held out for validation.
        test_fraction: Fraction of a file's rows held out for testing.
        split_seed: Seed of a file's split, and of the synthetic validation and test sets.
        validation_path: Other data to validate on, in place of held-out rows.
        test_path: Other data to test on, in place of held-out rows.
        features_key: Name of the .npz's array of features, (N, ...).
        poses_key: Name of the array of poses: (N, 4, 4), (N, 3, 4), or (N, 7) for a translation
            and then a quaternion. It may hold rotations alone: (N, 3, 3), or quaternions (N, 4).
        translations_key: Name of an array (N, 3) of translations, beside one of rotations.
        quaternion_order: Order of the components of the file's quaternions. It is never guessed.
        scene: The synthetic scene to use when there is no path: keypoints, or box for images.
        image_size: Pixels along each side of an image, as the model sees it. Scene coordinates keep
            the aspect, and this is then the longer side.
        images_key: Name of the .npz's array of images. By default it is images, if the file has
            no features.
        test_list: A text file that names the test images, one to a line.
        block_size: Neighbouring rows that a split keeps together. By default 1 for features, and
            a thirtieth of all for images.
        workers: Processes that read and resize images. By default one for each core, up to 8.
        task: What to learn from data.path: features, images for pose regression, or
            scene_coordinates. By default one of the first two, by the kind of data.
        intrinsics: For scene coordinates, [fx, fy, cx, cy] in the pixels of the image files, and
            then any distortion coefficients in OpenCV's order. They override the pose file's.
        camera_model: The lens that data.intrinsics describes.
    """

    task: Task
    training: Table | None  # A scene has none, since it draws every batch anew.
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
        scene: str = "keypoints",
        image_size: int = 64,
        images_key: str | None = None,
        test_list: str | None = None,
        block_size: int | None = None,
        workers: int | None = None,
        task: str | None = None,
        intrinsics: list[float] | None = None,
        camera_model: Literal["pinhole", "fisheye"] = "pinhole",
    ) -> None:
        super().__init__()
        require_range(1, batch_size=batch_size, batches_per_epoch=batches_per_epoch)
        require_range(1, validation_size=validation_size, test_size=test_size)
        require_range(0, noise=noise, split_seed=split_seed)
        require_range(0, 1, hidden_fraction=hidden_fraction)
        require_range(0, 1, validation_fraction=validation_fraction, test_fraction=test_fraction)
        require_range(8, 4097, image_size=image_size)
        require_range(1, block_size=1 if block_size is None else block_size)
        require_range(0, workers=workers or 0)
        check_flag(intrinsics, camera_model)
        self.save_hyperparameters(logger=False)
        self.settings: dict[str, Any] = dict(self.hparams)
        for name in PATHS:
            self.settings[name] = self.settings[name] and os.path.expanduser(self.settings[name])
        self.seed = 0
        self.provenance = Provenance()
        self.training = None
        self.gallery: Gallery | None = None  # A user's training images make a baseline.

    def load(
        self, command: str, stored: dict[str, Any] | None, provenance: Provenance, *, resumes: bool
    ) -> None:
        """Read and check everything. ``stored`` and ``provenance`` are a checkpoint's."""
        if isinstance(self.task, Scene):
            self._load_scene(command, self.task)
            return
        assert isinstance(self.task, FileTask)
        files = Files(self.task, stored, provenance)
        if command == "test":
            self.test = files.for_test()
            if self.task.takes_images and self.gallery is None:  # Older checkpoints have none.
                learned = files.training_rows_beside(self.test)
                self.gallery = Gallery.of(learned) if learned.size else None
        elif command == "predict":
            self.test = files.for_predict()
        else:
            split, self.provenance = files.for_fit(resumes=resumes)
            self.validation, self.test, self.training = split
            size = 16 * self.settings["batch_size"] * (self.training.width + 16)
            require_memory(size, "a batch", "lower data.batch_size")
            if self.task.takes_images:
                self.gallery = Gallery.of(self.training)

    def _load_scene(self, command: str, scene: Scene) -> None:
        if any(self.settings[name] for name in PATHS):
            raise UsageError(f"{command} needs --data.path beside a validation or test file")
        for name in ("batch_size", "validation_size", "test_size"):
            size = self.settings[name]
            require_memory(size * scene.sample_bytes, f"data.{name} {size}", "lower it")
        # These are drawn on the CPU, so that they are the same whatever the device.
        seed = self.settings["split_seed"]
        self.validation = self._draw(self.settings["validation_size"], streams.VALIDATION, seed)
        self.test = self._draw(self.settings["test_size"], streams.TEST, seed)

    def tables(self) -> list[Table]:
        """Return the rows of files that this command loaded, those for training first."""
        parts = (getattr(self, name, None) for name in ("training", "validation", "test"))
        return [part for part in parts if isinstance(part, Table)]

    def drop_translations(self) -> None:
        """Drop the validation and test translations, to score a model of rotations alone."""
        for name in ("validation", "test"):
            if isinstance(part := getattr(self, name, None), Table) and part.poses is not None:
                rotations = replace(part.poses, drop_translations=True)
                setattr(self, name, replace(part, poses=rotations))

    def release(self) -> None:
        """Free the files' arrays."""
        for name in ("training", "validation", "test"):
            vars(self).pop(name, None)

    def _draw(self, count: int, *key: int, device: torch.device = _CPU) -> Samples:
        assert isinstance(self.task, Scene)
        return self.task.draw(count, streams.generator(*key), device)

    def references(self, part: str, rows: torch.Tensor) -> dict[str, torch.Tensor]:
        """Return by name the poses to set beside the model's, for rows of "validation" or "test".

        The "floor" is the maximum-likelihood pose of a synthetic sample. The "baseline" is the pose
        of the most similar of the user's training images.
        """
        samples = getattr(self, part)
        if isinstance(self.task, Scene):
            floor = self.task.floor(samples, rows)
            return {} if floor is None else {"floor": floor}
        if self.gallery is None:
            return {}
        return {"baseline": self.gallery.look_up(samples.subset(rows))}

    def training_batch(self, index: int) -> Any:
        """Draw a batch from the seed, rank, epoch and index alone, as a resumed run will too."""
        assert self.trainer is not None
        rank = self.trainer.global_rank
        epoch = 0 if getattr(self.trainer, "overfit_batches", 0) else self.trainer.current_epoch
        key, size = (streams.TRAINING, self.seed, rank, epoch, index), self.settings["batch_size"]
        if self.training is None:
            return self._draw(size, *key, device=self.trainer.strategy.root_device)
        assert isinstance(self.task, FileTask)
        generator = streams.generator(*key)
        rows = torch.randint(self.training.size, (size,), generator=generator)
        return self.task.training_batch(self.training, rows, generator)

    def training_sample(self) -> Iterator[Samples]:
        """Yield batches of a fixed few training rows, to score beside the validation set."""
        assert self.training is not None
        stride = -(-self.training.size // self.task.training_curve_rows)
        rows = torch.arange(0, self.training.size, stride)
        return map(self.training.rows, rows.split(self.task.evaluation_rows(self.training.width)))

    def rows_by_rank(self, part: str) -> tuple[torch.Tensor, ...]:
        """Divide the rows of "validation" or "test" into one contiguous range for each rank."""
        assert self.trainer is not None
        return torch.arange(getattr(self, part).size).tensor_split(self.trainer.world_size)

    def _evaluation_batches(self, part: str) -> _Batches:
        """Batch this rank's rows. Every rank gets as many batches, and no row comes twice."""
        assert self.trainer is not None
        samples = getattr(self, part)
        rows = self.task.evaluation_rows(samples.width) * self.trainer.world_size
        count = math.ceil(samples.size / rows)
        parts = self.rows_by_rank(part)[self.trainer.global_rank].tensor_split(count)
        # The part is looked up by name, or this loader would keep alive what ``release`` frees.
        return _Batches(count, lambda index: getattr(self, part).rows(parts[index]))

    def train_dataloader(self) -> _Batches:
        """Return an epoch of random training batches."""
        assert self.trainer is not None
        loop = self.trainer.fit_loop
        # The index is the loop's, since a resumed epoch does not start at 0.
        return _Batches(
            self.settings["batches_per_epoch"], lambda _: self.training_batch(loop.batch_idx + 1)
        )

    def val_dataloader(self) -> _Batches:
        """Return this rank's validation batches."""
        return self._evaluation_batches("validation")

    def test_dataloader(self) -> _Batches:
        """Return this rank's batches to test or predict."""
        return self._evaluation_batches("test")

    predict_dataloader = test_dataloader
