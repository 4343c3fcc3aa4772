"""What a task provides: its data, its network and its pictures."""

from typing import Any, ClassVar

import torch
from torch import Tensor

from torchlie import LieGroup

from ..data.samples import Samples, Table
from ..models.networks import Architecture, PoseNetwork
from ..report.drawing import Shown

_EVALUATION_ROWS = 4096
_EVALUATION_NUMBERS = 2**18  # wide features come in shorter batches


class Task:
    """``settings`` are those of ``PoseData``. A checkpoint keeps the ``name`` of its network's."""

    name: ClassVar[str]
    uses: ClassVar[tuple[str, ...]]  # of the data settings that not every task does
    unit: ClassVar[str]
    takes_images: ClassVar[bool] = False
    projection: ClassVar[str | None] = None  # of a picture's axes

    def __init__(self, settings: dict[str, Any]) -> None:
        self.settings = settings

    def network(
        self, architecture: Architecture, shape: tuple[int, ...], group: type[LieGroup]
    ) -> PoseNetwork:
        """A new one, for features of this shape."""
        raise NotImplementedError

    def serve(self, network: PoseNetwork) -> None:
        """Give data that suits this network, which another task may have trained, or refuse."""

    def evaluation_rows(self, width: int) -> int:
        if self.takes_images:
            return self.settings["batch_size"]
        return max(1, min(_EVALUATION_ROWS, _EVALUATION_NUMBERS // width))

    def picture(self, axes: Any, shown: Shown) -> None:
        raise NotImplementedError


class Scene(Task):
    """A task that draws new samples for every batch."""

    title: ClassVar[str]
    unit = "m"
    feature_shape: tuple[int, ...]
    sample_bytes: int  # at the peak

    def draw(self, count: int, generator: torch.Generator, device: torch.device) -> Samples:
        """The generator is the CPU's. ``device`` is where the samples are going."""
        raise NotImplementedError

    def floor(self, samples: Samples, rows: Tensor) -> Tensor | None:
        """The best poses that the features of these rows allow, if that is known."""
        return None


class FileTask(Task):
    """A task that reads the user's samples."""

    unit = "data's unit"
    uses: ClassVar[tuple[str, ...]] = (
        *("validation_fraction", "test_fraction", "block_size"),
        *("poses_key", "translations_key", "quaternion_order"),
    )

    def claims(self, path: str) -> bool:
        raise NotImplementedError

    def read(self, path: str, *, needs_poses: bool) -> Table:
        raise NotImplementedError

    def block_size(self, count: int) -> int:
        """How many neighbours stay together when ``count`` rows are split."""
        return self.settings["block_size"] or 1

    def world_T_camera(self, poses: Tensor) -> Tensor:
        """The served network's poses, as a capture would store them."""
        return poses
