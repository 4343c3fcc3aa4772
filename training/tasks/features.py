"""The user's own feature vectors, from an .npz file."""

import os
from typing import Any

import torch
from torch import Tensor

from torchlie import SE3, SO3, LieGroup

from ..data.npz import Layout, read_table
from ..data.samples import Table, mean_and_deviation
from ..errors import UsageError, warn
from ..models.networks import OUT_OF_RANGE, Architecture, PoseNetwork, Prediction, RelativeNetwork
from ..report.drawing import STYLES
from ..report.metrics import group_of
from .base import FileTask, Shown

_STANDARDISED_AT_ONCE = 2**15


class Features(FileTask):
    """The task of regressing poses from the feature vectors in an .npz file."""

    name = "features"
    uses = (*FileTask.uses, "features_key")
    projection = "3d"

    def network(
        self, architecture: Architecture, shape: tuple[int, ...], group: type[LieGroup]
    ) -> PoseNetwork:
        """Build an MLP on standardised features."""
        return FeatureNetwork(architecture, shape, group)

    def can_read(self, path: str) -> bool:
        """Accept any path, since this task is tried last."""
        return True

    def read(self, path: str, *, needs_poses: bool) -> Table:
        """Read the arrays that the settings name."""
        if os.path.isdir(path):
            raise UsageError(f"{path} is a folder, but this model takes an .npz of features")
        layout = Layout._make(self.settings[name] for name in Layout._fields)
        return read_table(path, layout, needs_poses=needs_poses)

    def picture(self, axes: Any, shown: Shown) -> None:
        """Draw the true and predicted coordinate frames, centred on the true position."""
        group, size, origin = group_of(shown.pose), 1.0, torch.zeros(3)
        if group is not SO3:
            size, origin = shown.spread / 4 or 1.0, SE3.translation(shown.truth)
        rays = torch.stack([torch.zeros(3, 3), size * torch.eye(3)], dim=1)
        for pose, (label, style) in zip((shown.truth, shown.pose), STYLES.items(), strict=True):
            for k, ray in enumerate(group.act(pose, rays) - origin):
                axes.plot(*ray.T, label=None if k else label, **style)
        axes.set_aspect("equal")
        axes.locator_params(nbins=3)
        axes.tick_params(labelsize=7)


class FeatureNetwork(RelativeNetwork):
    """An MLP on standardised features."""

    feature_mean: Tensor
    feature_std: Tensor

    def __init__(
        self, architecture: Architecture, shape: tuple[int, ...], group: type[LieGroup] = SE3
    ) -> None:
        super().__init__(architecture, shape, group, inputs=torch.Size(shape).numel())
        self.register_buffer("feature_mean", torch.zeros(self.in_features, dtype=torch.float64))
        self.register_buffer("feature_std", torch.ones(self.in_features, dtype=torch.float64))

    def normalise_to(self, table: Table) -> None:
        """Take the mean and standard deviation of features and poses from the training rows."""
        self._centre_features(*mean_and_deviation(table.feature_chunks()))
        super().normalise_to(table)

    def adapt_to(self, table: Table) -> None:
        """Standardise anew only what lies far outside the checkpoint's range."""
        mean, deviation = mean_and_deviation(table.feature_chunks())
        far = (mean - self.feature_mean).hypot(deviation) > OUT_OF_RANGE * self.feature_std
        if far.any():
            warn(f"{far.sum()} features are far outside the checkpoint's range: rescaling them")
            self._centre_features(
                mean.where(far, self.feature_mean), deviation.where(far, self.feature_std)
            )
        super().adapt_to(table)

    def _centre_features(self, mean: Tensor, deviation: Tensor) -> None:
        self.feature_mean.copy_(mean)
        self.feature_std.copy_(deviation.where(deviation > 0, 1))

    def _standardised(self, features: Tensor) -> Tensor:
        return (features - self.feature_mean).div_(self.feature_std).to(self.length.dtype)

    def predict(self, features: Tensor) -> Prediction:
        """Regress poses from flat features (B, F)."""
        # This is done in parts, or a wide batch's copies in float64 would outweigh the model.
        parts = features.split(max(1, _STANDARDISED_AT_ONCE // self.in_features))
        inputs = torch.cat([self._standardised(part) for part in parts])
        pose = self._pose(inputs)
        return Prediction(pose[None], None if self.spread is None else self._gaussian(inputs, pose))
