"""The interface of a task, which provides data, a network and pictures for the report."""

from typing import Any, ClassVar

import torch
from torch import Tensor

from torchlie import LieGroup

from ..data.samples import Samples, Table
from ..models.networks import Architecture, PoseNetwork
from ..report.drawing import Shown

_EVALUATION_ROWS = 4096
_EVALUATION_NUMBERS = 2**18  # Wide features come in shorter batches.


class Task:
    """A kind of training problem, configured by the ``settings`` of ``PoseData``.

    A checkpoint stores the task's ``name``. ``uses`` lists the data settings that it needs and some
    other task does not, and ``unit`` names its unit of length.
    """

    name: ClassVar[str]
    uses: ClassVar[tuple[str, ...]]
    unit: ClassVar[str]
    takes_images: ClassVar[bool] = False
    projection: ClassVar[str | None] = None  # This is matplotlib's projection of a picture.

    def __init__(self, settings: dict[str, Any]) -> None:
        self.settings = settings

    def network(
        self, architecture: Architecture, shape: tuple[int, ...], group: type[LieGroup]
    ) -> PoseNetwork:
        """Build an untrained network for samples whose features have this shape."""
        raise NotImplementedError

    def match_network(self, network: PoseNetwork) -> None:
        """Adapt the data to a network that another task may have trained, or refuse it."""

    def evaluation_rows(self, width: int) -> int:
        """Return the size of an evaluation batch, for samples of ``width`` features."""
        if self.takes_images:
            return self.settings["batch_size"]
        return max(1, min(_EVALUATION_ROWS, _EVALUATION_NUMBERS // width))

    def picture(self, axes: Any, shown: Shown) -> None:
        """Draw one test sample with its true and predicted poses on matplotlib axes."""
        raise NotImplementedError


class Scene(Task):
    """A task that draws new samples for every batch."""

    title: ClassVar[str]
    unit = "m"
    feature_shape: tuple[int, ...]
    sample_bytes: int  # One sample takes this much memory at the peak.

    def draw(self, count: int, generator: torch.Generator, device: torch.device) -> Samples:
        """Draw ``count`` samples from a CPU generator, for use on ``device``."""
        raise NotImplementedError

    def floor(self, samples: Samples, rows: Tensor) -> Tensor | None:
        """Return the maximum-likelihood poses of these rows, or None if they are unknown."""
        return None


class FileTask(Task):
    """A task that reads the user's samples."""

    unit = "data's unit"
    uses: ClassVar[tuple[str, ...]] = (
        *("validation_fraction", "test_fraction", "block_size"),
        *("poses_key", "translations_key", "quaternion_order"),
    )

    def can_read(self, path: str) -> bool:
        """Tell whether the file or folder holds this task's kind of data."""
        raise NotImplementedError

    def read(self, path: str, *, needs_poses: bool) -> Table:
        """Read and check all the samples of a file or folder."""
        raise NotImplementedError

    def block_size(self, count: int) -> int:
        """Return how many neighbouring rows stay together when ``count`` rows are split."""
        return self.settings["block_size"] or 1

    def world_T_camera(self, poses: Tensor) -> Tensor:
        """Convert the network's poses (N, 4, 4) to the convention of a capture."""
        return poses
