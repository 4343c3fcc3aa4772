"""The interface of a task, which provides data, a network, its loss and the report's pictures."""

from typing import Any, ClassVar

import torch
from torch import Tensor

from torchlie import LieGroup
from torchlie.nn import GaussianPoseNLLLoss

from ..data.samples import Samples, Table
from ..models.networks import Architecture, PoseNetwork, Prediction
from ..report.drawing import Shown
from ..report.metrics import angle_and_distance

_EVALUATION_ROWS = 4096
_EVALUATION_NUMBERS = 2**18  # Wide features come in shorter batches.
_ERROR_FLOOR = 0.003  # Below this error, in radians, the logarithmic loss turns linear.
_OUTLIER_DISTANCE = 50.0  # At this squared Mahalanobis distance a sample has half the weight.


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
    prefers_bfloat16: ClassVar[bool] = False  # It then trains in that wherever it is fast.
    score_statistic: ClassVar[str] = "mean"  # This statistic of the errors chooses best.ckpt.
    training_curve_rows: ClassVar[int] = 1000  # So many are scored beside the validation set.

    def __init__(self, settings: dict[str, Any]) -> None:
        self.settings = settings

    def network(
        self, architecture: Architecture, shape: tuple[int, ...], group: type[LieGroup]
    ) -> PoseNetwork:
        """Build an untrained network for samples whose features have this shape."""
        raise NotImplementedError

    def match_network(self, network: PoseNetwork) -> None:
        """Adapt the data to a network that another task may have trained, or refuse it."""

    def predict(self, network: PoseNetwork, batch: Samples) -> Prediction:
        """Apply the network to a batch."""
        return network.predict(batch.features)

    def loss(self, network: PoseNetwork, batch: Any, progress: float) -> Tensor:
        """Add the initial error, the log error of the refinements and the Gaussian's NLL.

        ``progress`` goes from 0 to 1 over a run, for a task whose loss changes with it.
        """
        prediction, truth = self.predict(network, batch), batch.poses
        angle, distance = angle_and_distance(prediction.stages, truth)
        distance, group = distance / network.length, network.group
        loss = 3 * (angle[0] + distance[0]).mean()
        if len(angle) > 1:
            # The logarithm makes relative gains count equally, for small errors and large.
            loss = loss + ((angle[1:] + _ERROR_FLOOR) * (distance[1:] + _ERROR_FLOOR)).log().mean()
        if (gaussian := prediction.gaussian) is not None:
            # Cauchy weights keep gross failures from inflating the covariance.
            outlying = gaussian.squared_mahalanobis(truth, group).detach() / _OUTLIER_DISTANCE
            nll = GaussianPoseNLLLoss("none", group=group)(gaussian, truth)
            loss = loss + (1 / (1 + outlying) * nll).mean()
        return loss

    def optimiser(
        self, network: PoseNetwork, precision: str, **settings: Any
    ) -> torch.optim.Optimizer:
        """Build AdamW (Loshchilov and Hutter 2019), for a run in Lightning's ``precision``.

        A parameter group may have a ``relative_rate``, which multiplies the learning rate.
        """
        return torch.optim.AdamW(network.parameters(), **settings)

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

    def prepare(self, network: PoseNetwork, training: Table, *, resumes: bool) -> None:
        """Derive from the training rows whatever else training needs."""

    def training_batch(self, training: Table, rows: Tensor, generator: torch.Generator) -> Any:
        """Make what ``loss`` takes from these rows, augmented by draws of ``generator``."""
        return training.rows(rows)

    def block_size(self, count: int) -> int:
        """Return how many neighbouring rows stay together when ``count`` rows are split."""
        return self.settings["block_size"] or 1

    def world_T_camera(self, poses: Tensor) -> Tensor:
        """Convert the network's poses (N, 4, 4) to the convention of a capture."""
        return poses
