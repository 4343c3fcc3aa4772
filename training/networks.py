"""From features to poses. Only features go in: nothing derived from the true pose."""

import math
from itertools import pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchlie import SE3, SO3, LieGroup
from torchlie.nn import GaussianPoseHead, PoseGaussian, PoseHead, PoseUpdate

from . import synthetic
from .errors import require_memory, warn
from .samples import Table, mean_and_deviation
from .synthetic import FOCAL_LENGTH, KEYPOINTS

_OUT_OF_RANGE = 10  # standard deviations
_STANDARDISED_AT_ONCE = 2**15


class Prediction(NamedTuple):
    stages: Tensor  # the first guess and each refinement, (S, B, 4, 4) or (S, B, 3, 3)
    gaussian: PoseGaussian | None

    @property
    def pose(self) -> Tensor:
        return self.stages[-1] if self.gaussian is None else self.gaussian.pose


class Architecture(NamedTuple):
    representation: Any
    width: int
    depth: int
    refinements: int
    test_refinements: int
    uncertainty: bool

    def mlp(self, inputs: int, head: nn.Module) -> nn.Sequential:
        sizes = pairwise([inputs] + [self.width] * self.depth)
        return nn.Sequential(*(m for size in sizes for m in (nn.Linear(*size), nn.SiLU())), head)


class PoseNetwork(nn.Module):
    """Called on features it gives poses; ``predict``, on flat features (B, F), gives more."""

    group: type[LieGroup] = SE3
    length: Tensor  # the distance that counts as much as a radian
    calibration: Tensor  # the factor on predicted standard deviations

    def __init__(self, architecture: Architecture, shape: tuple[int, ...], length: float) -> None:
        super().__init__()
        self.architecture = architecture
        self.feature_shape, self.in_features = shape, math.prod(shape)
        weights = architecture.width * (
            self.in_features + (architecture.depth - 1) * architecture.width
        )
        require_memory(4 * weights, "the model", "lower model.width or model.depth")
        self.register_buffer("length", torch.tensor(length))
        self.register_buffer("calibration", torch.tensor(1.0))
        self.spread: nn.Module | None = None

    def forward(self, features: Tensor) -> Tensor:
        """(..., F) or (..., *feature_shape) to poses (..., 4, 4), or rotations (..., 3, 3)."""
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
        raise NotImplementedError

    def _add_uncertainty(self, inputs: int, typical_error: float) -> None:
        if self.architecture.uncertainty:
            scales = {"translation_scale": typical_error, "rotation_scale": typical_error}
            width = self.architecture.width
            head = GaussianPoseHead(width, "twist", group=self.group, **scales)
            self.spread = self.architecture.mlp(inputs, head)

    def _gaussian(self, inputs: Tensor, pose: Tensor) -> PoseGaussian:
        """A last small correction and its covariance, learned without disturbing the rest."""
        assert self.spread is not None
        correction, scale_tril = self.spread(inputs)
        units = torch.cat([self.length.expand(3), torch.ones_like(self.length).expand(3)])
        factor = units if self.training else units * self.calibration
        corrected = self.group.compose(pose.detach(), self._in_units(correction))
        return PoseGaussian(corrected, factor[-self.group.dof :, None] * scale_tril)

    def _in_units(self, pose: Tensor) -> Tensor:
        if self.group is SO3:
            return pose
        return SE3.from_rotation_translation(
            SE3.rotation(pose), self.length * SE3.translation(pose)
        )


class FeatureNetwork(PoseNetwork):
    """For any features. Offsets stay in float64, since poses may be kilometres from the origin."""

    feature_mean: Tensor
    feature_std: Tensor
    reference: Tensor  # the mean pose, which the head's output is relative to

    def __init__(
        self, architecture: Architecture, shape: tuple[int, ...], group: type[LieGroup] = SE3
    ) -> None:
        super().__init__(architecture, shape, 1.0)
        self.group, width = group, self.in_features
        self.register_buffer("feature_mean", torch.zeros(width, dtype=torch.float64))
        self.register_buffer("feature_std", torch.ones(width, dtype=torch.float64))
        self.register_buffer("reference", group.identity(dtype=torch.float64))
        head = PoseHead(architecture.width, architecture.representation, group=group)
        self.guess = architecture.mlp(width, head)
        self._add_uncertainty(width, 0.03)

    def normalise_to(self, table: Table) -> None:
        self._centre_features(*mean_and_deviation(table.feature_chunks()))
        self._centre_poses(*mean_and_deviation(table.pose_chunks()))

    def adapt_to(self, table: Table) -> None:
        """Keep the scales that the weights were learned in, unless the data is far outside them."""
        mean, deviation = mean_and_deviation(table.feature_chunks())
        far = (mean - self.feature_mean).hypot(deviation) > _OUT_OF_RANGE * self.feature_std
        if far.any():
            warn(f"{far.sum()} features are far outside the checkpoint's range: rescaling them")
            self._centre_features(
                mean.where(far, self.feature_mean), deviation.where(far, self.feature_std)
            )
        mean, deviation = mean_and_deviation(table.pose_chunks())
        distances = (mean - self.reference).hypot(deviation)[:3, 3:]
        if distances.norm() > _OUT_OF_RANGE * self.length:
            warn("the poses are far outside the checkpoint's range: centring on them")
            self._centre_poses(mean, deviation)

    def _centre_features(self, mean: Tensor, deviation: Tensor) -> None:
        self.feature_mean.copy_(mean)
        self.feature_std.copy_(deviation.where(deviation > 0, 1))

    def _centre_poses(self, mean: Tensor, deviation: Tensor) -> None:
        self.reference.copy_(self.group.project(mean))
        self.length.fill_(deviation[:3, 3:].norm().item() or 1.0)

    def _standardised(self, features: Tensor) -> Tensor:
        return (features - self.feature_mean).div_(self.feature_std).to(self.length.dtype)

    def predict(self, features: Tensor) -> Prediction:
        # In parts, or a wide batch's copies in float64 would outweigh the model.
        parts = features.split(max(1, _STANDARDISED_AT_ONCE // self.in_features))
        inputs = torch.cat([self._standardised(part) for part in parts])
        pose = self.group.compose(self.reference, self._in_units(self.guess(inputs)))
        return Prediction(pose[None], None if self.spread is None else self._gaussian(inputs, pose))


class KeypointNetwork(PoseNetwork):
    """For the synthetic task: a first guess, then twists that reduce the reprojection residual.

    The constants bring each input and output to about unit size.
    """

    points: Tensor
    _EVIDENCE = 4 * KEYPOINTS + 4

    def __init__(self, architecture: Architecture) -> None:
        super().__init__(architecture, (KEYPOINTS, 3), 0.3)
        self.register_buffer("points", synthetic.object_points())
        head = PoseHead(architecture.width, architecture.representation, translation_scale=0.2)
        self.guess = architecture.mlp(3 * KEYPOINTS + 3, head)
        if architecture.refinements:
            twist = nn.Linear(architecture.width, SE3.dof)
            nn.init.normal_(twist.weight, std=0.05 / architecture.width**0.5)
            nn.init.zeros_(twist.bias)
            self.refine = architecture.mlp(self._EVIDENCE, twist)
            self.update = PoseUpdate("right", translation_scale=2, rotation_scale=8)
        self._add_uncertainty(self._EVIDENCE, 0.005 if architecture.refinements else 0.02)

    def predict(self, features: Tensor) -> Prediction:
        pixels, visible = synthetic.split_features(features.to(self.points.dtype))
        stages, architecture = [self._first_guess(pixels, visible)], self.architecture
        steps = architecture.refinements if self.training else architecture.test_refinements
        for _ in range(steps if architecture.refinements else 0):
            pose = stages[-1].detach()
            evidence, size = self._evidence(pose, pixels, visible)
            stages.append(self.update(pose, size * self.refine(evidence)))
        gaussian = None
        if self.spread is not None:
            gaussian = self._gaussian(
                self._evidence(stages[-1].detach(), pixels, visible)[0], stages[-1]
            )
        return Prediction(torch.stack(stages), gaussian)

    def _first_guess(self, pixels: Tensor, visible: Tensor) -> Tensor:
        rays = pixels / FOCAL_LENGTH
        centre = _visible_mean(rays, visible)
        shape, size = _standardised((rays - centre[:, None]) * visible, visible)
        inputs = [shape.flatten(1), visible[..., 0] - 0.85, 8 * centre, 4 * (8 * size).log()]
        pose = self.guess(torch.cat(inputs, dim=-1))
        one_metre_along_the_ray = nn.functional.pad(centre, (0, 1), value=1.0)
        translation = SE3.translation(pose) + one_metre_along_the_ray
        return SE3.from_rotation_translation(SE3.rotation(pose), translation)

    def _evidence(self, pose: Tensor, pixels: Tensor, visible: Tensor) -> tuple[Tensor, Tensor]:
        """The residuals in the object's frame at unit size, with their context; and their size."""
        seen = SE3.act(pose[:, None], self.points)
        in_metres = (pixels - synthetic.to_pixels(seen)) * visible * seen[..., 2:] / FOCAL_LENGTH
        residuals, size = _standardised(in_metres, visible)
        object_R_camera = SE3.rotation(pose).mT
        residuals = SO3.act(object_R_camera[:, None], nn.functional.pad(residuals, (0, 1)))
        view = SO3.act(object_R_camera, SE3.translation(pose))
        inputs = [residuals.flatten(1), visible[..., 0] - 0.85, 1.5 * view, size.log() / 1.5 + 3]
        return torch.cat(inputs, dim=-1), size


def _visible_mean(values: Tensor, visible: Tensor) -> Tensor:
    return (values * visible).sum(1) / visible.sum(1).clamp(min=1)


def _standardised(offsets: Tensor, visible: Tensor) -> tuple[Tensor, Tensor]:
    """Offsets (B, 16, 2) scaled by their root-mean-square length, and that length (B, 1)."""
    size = (_visible_mean(offsets.square(), visible).sum(-1, keepdim=True) + 1e-12).sqrt()
    return 1.5 * offsets / size[:, None], size


def build_network(
    architecture: Architecture, feature_shape: tuple[int, ...] | None, rotations_only: bool = False
) -> PoseNetwork:
    """For a file whose rows of features have this shape, or for None the synthetic task."""
    if feature_shape is None:
        return KeypointNetwork(architecture)
    return FeatureNetwork(architecture, feature_shape, SO3 if rotations_only else SE3)
