"""Base classes of the tasks' networks. They see only features, and nothing of the true pose."""

import math
from itertools import pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchlie import SE3, SO3, LieGroup
from torchlie._utils.old_names import forwarding_getattr
from torchlie.nn import GaussianPoseHead, PoseGaussian, PoseHead, PoseUpdate

from ..data.samples import Table, mean_and_deviation
from ..errors import require_memory, warn

OUT_OF_RANGE = 10  # Data this many standard deviations away is standardised anew.


class Prediction(NamedTuple):
    """A network's pose at each stage of refinement, and its Gaussian if it predicts one."""

    stages: Tensor  # The initial pose and each refinement are (S, B, 4, 4) or (S, B, 3, 3).
    gaussian: PoseGaussian | None
    inliers: Tensor | None = None  # A pose from RANSAC has a count (B,) and a flag (B,).
    success: Tensor | None = None

    @property
    def pose(self) -> Tensor:
        """The final pose, (B, 4, 4) or (B, 3, 3)."""
        return self.stages[-1] if self.gaussian is None else self.gaussian.pose


class Architecture(NamedTuple):
    """The settings that define a network. ``PoseRegression`` describes them."""

    representation: Any
    width: int
    depth: int
    refinements: int
    test_refinements: int
    uncertainty: bool
    backbone: nn.Module | None = None  # This is the user's, which a checkpoint only names.

    def mlp(self, inputs: int, head: nn.Module) -> nn.Sequential:
        """Build ``depth`` SiLU layers of ``width`` units, followed by ``head``."""
        sizes = pairwise([inputs] + [self.width] * self.depth)
        return nn.Sequential(*(m for size in sizes for m in (nn.Linear(*size), nn.SiLU())), head)


class PoseNetwork(nn.Module):
    """A pose regressor. Calling it gives poses, and ``predict`` also stages and uncertainty."""

    group: type[LieGroup] = SE3
    length: Tensor  # This distance counts as much as a radian.
    calibration: Tensor  # This multiplies the predicted standard deviations.

    def __init__(
        self, architecture: Architecture, shape: tuple[int, ...], inputs: int, length: float
    ) -> None:
        """Take the ``shape`` of a sample's features, and the most ``inputs`` that an MLP has."""
        super().__init__()
        self.architecture = architecture
        self.feature_shape, self.in_features = shape, math.prod(shape)
        weights = architecture.width * (inputs + (architecture.depth - 1) * architecture.width)
        require_memory(4 * weights, "the model", "lower model.width or model.depth")
        self.register_buffer("length", torch.tensor(length))
        self.register_buffer("calibration", torch.tensor(1.0))
        self.spread: nn.Module | None = None

    def forward(self, features: Tensor) -> Tensor:
        """Map features (..., F) or (..., *feature_shape) to poses (..., 4, 4) or (..., 3, 3)."""
        if not isinstance(features, Tensor):
            raise TypeError(f"features must be a tensor, got {type(features).__name__}")
        shapes = dict.fromkeys([self.feature_shape, (self.in_features,)])
        for shape in shapes:
            if features.shape[-len(shape) :] == shape:
                poses = self.predict(features.reshape(-1, self.in_features)).pose
                return poses.reshape(*features.shape[: -len(shape)], *poses.shape[1:])
        wanted = " or ".join(f"(B, {', '.join(map(str, shape))})" for shape in shapes)
        raise ValueError(f"features must have shape {wanted}, got {tuple(features.shape)}")

    def predict(self, features: Tensor) -> Prediction:
        """Predict from flat features (B, F)."""
        raise NotImplementedError

    def normalise_to(self, table: Table) -> None:
        """Take the scales of a new network from its training rows."""

    def adapt_to(self, table: Table) -> None:
        """Keep the scales that the weights were learned in, unless the data is far outside them."""

    def _add_uncertainty(self, inputs: int, typical_error: float) -> None:
        if self.architecture.uncertainty:
            scales = {"translation_scale": typical_error, "rotation_scale": typical_error}
            width = self.architecture.width
            head = GaussianPoseHead(width, "twist", group=self.group, **scales)
            self.spread = self.architecture.mlp(inputs, head)

    def _gaussian(self, inputs: Tensor, pose: Tensor) -> PoseGaussian:
        """Predict a last correction and its covariance, with no gradient to ``pose``."""
        assert self.spread is not None
        correction, scale_tril = self.spread(inputs)
        units = torch.cat([self.length.expand(3), torch.ones_like(self.length).expand(3)])
        factor = units if self.training else units * self.calibration
        corrected = self.group.compose(pose.detach(), self._scale_translation(correction))
        return PoseGaussian(corrected, factor[-self.group.dof :, None] * scale_tril)

    def _scale_translation(self, pose: Tensor) -> Tensor:
        if self.group is SO3:
            return pose
        translation = self.length * SE3.translation(pose)
        return SE3.from_rotation_translation(SE3.rotation(pose), translation)


class RelativeNetwork(PoseNetwork):
    """A network that regresses poses relative to the mean of the training poses.

    That mean stays in float64, since a user's poses may be kilometres from the origin.
    """

    reference: Tensor  # The head's output is relative to this mean pose.

    def __init__(
        self, architecture: Architecture, shape: tuple[int, ...], group: type[LieGroup], inputs: int
    ) -> None:
        super().__init__(architecture, shape, inputs, length=1.0)
        self.group = group
        self.register_buffer("reference", group.identity(dtype=torch.float64))
        head = PoseHead(architecture.width, architecture.representation, group=group)
        self.guess = architecture.mlp(inputs, head)
        self._add_uncertainty(inputs, 0.03)

    def normalise_to(self, table: Table) -> None:
        """Take the mean pose and the spread of the positions from the training rows."""
        self._centre_poses(*mean_and_deviation(table.pose_chunks()))

    def adapt_to(self, table: Table) -> None:
        """Centre on the new poses only if they are far outside the checkpoint's range."""
        mean, deviation = mean_and_deviation(table.pose_chunks())
        distances = (mean - self.reference).hypot(deviation)[:3, 3:]
        if distances.norm() > OUT_OF_RANGE * self.length:
            warn("the poses are far outside the checkpoint's range: centring on them")
            self._centre_poses(mean, deviation)

    def _centre_poses(self, mean: Tensor, deviation: Tensor) -> None:
        self.reference.copy_(self.group.project(mean))
        self.length.fill_(deviation[:3, 3:].norm().item() or 1.0)

    def _pose(self, inputs: Tensor) -> Tensor:
        return self.group.compose(self.reference, self._scale_translation(self.guess(inputs)))


class RefiningNetwork(PoseNetwork):
    """A network that refines an initial pose by learned twists, for a known object and camera.

    This is iterative error feedback (Carreira et al. 2016), as DeepIM (Li et al. 2018) applies it
    to poses: one MLP repeatedly maps the current residuals to a correction.
    """

    def _add_refiner(self, evidence: int, update: PoseUpdate, errors: tuple[float, float]) -> None:
        """Add the refiner. ``errors`` are the typical errors with refinement and without."""
        architecture = self.architecture
        if architecture.refinements:
            twist = nn.Linear(architecture.width, SE3.dof)
            nn.init.normal_(twist.weight, std=0.05 / architecture.width**0.5)
            nn.init.zeros_(twist.bias)
            self.refine = architecture.mlp(evidence, twist)
            self.update = update
        self._add_uncertainty(evidence, errors[0] if architecture.refinements else errors[1])

    def _refined(self, first: Tensor, *observed: Tensor) -> Prediction:
        stages, architecture = [first], self.architecture
        steps = architecture.refinements if self.training else architecture.test_refinements
        for _ in range(steps if architecture.refinements else 0):
            pose = stages[-1].detach()
            evidence, size = self._refiner_inputs(pose, *observed)
            stages.append(self.update(pose, size * self.refine(evidence)))
        gaussian = None
        if self.spread is not None:
            gaussian = self._gaussian(
                self._refiner_inputs(stages[-1].detach(), *observed)[0], stages[-1]
            )
        return Prediction(torch.stack(stages), gaussian)

    def _refiner_inputs(self, pose: Tensor, *observed: Tensor) -> tuple[Tensor, Tensor | float]:
        """Return the residuals of ``pose`` against the observation, (B, E), and a twist scale."""
        raise NotImplementedError


# Pickled models of version 1 look for their classes here.
__getattr__ = forwarding_getattr(__name__)
