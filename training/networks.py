"""From features to poses. Only features go in: nothing derived from the true pose."""

from itertools import pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchlie import SE3, SO3
from torchlie.nn import GaussianPoseHead, PoseGaussian, PoseHead, PoseUpdate

from . import synthetic
from .npz import Samples
from .synthetic import FOCAL_LENGTH, KEYPOINTS


class Prediction(NamedTuple):
    stages: Tensor  # the first guess and each refinement, (S, B, 4, 4)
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
    """Called on features (B, F) it gives poses (B, 4, 4); ``predict`` gives more."""

    length: Tensor  # the distance that counts as much as a radian
    calibration: Tensor  # the factor on predicted standard deviations

    def __init__(self, architecture: Architecture, in_features: int, length: float) -> None:
        super().__init__()
        self.architecture, self.in_features = architecture, in_features
        self.register_buffer("length", torch.tensor(length))
        self.register_buffer("calibration", torch.tensor(1.0))
        self.spread: nn.Module | None = None

    def forward(self, features: Tensor) -> Tensor:
        return self.predict(features).pose

    def predict(self, features: Tensor) -> Prediction:
        raise NotImplementedError

    def _add_uncertainty(self, inputs: int, typical_error: float) -> None:
        if self.architecture.uncertainty:
            scales = {"translation_scale": typical_error, "rotation_scale": typical_error}
            head = GaussianPoseHead(self.architecture.width, **scales)  # type: ignore[arg-type]
            self.spread = self.architecture.mlp(inputs, head)

    def _gaussian(self, inputs: Tensor, pose: Tensor) -> PoseGaussian:
        """A last small correction and its covariance, learned without disturbing the rest."""
        assert self.spread is not None
        correction, scale_tril = self.spread(inputs)
        units = torch.cat([self.length.expand(3), torch.ones_like(self.length).expand(3)])
        factor = units if self.training else units * self.calibration
        return PoseGaussian(
            SE3.compose(pose.detach(), self._in_units(correction)), factor[:, None] * scale_tril
        )

    def _in_units(self, pose: Tensor) -> Tensor:
        return SE3.from_rotation_translation(
            SE3.rotation(pose), self.length * SE3.translation(pose)
        )


class FeatureNetwork(PoseNetwork):
    """For any features. Offsets stay in float64, since poses may be kilometres from the origin."""

    feature_mean: Tensor
    feature_std: Tensor
    reference: Tensor  # the mean pose, which the head's output is relative to

    def __init__(self, architecture: Architecture, in_features: int) -> None:
        super().__init__(architecture, in_features, 1.0)
        self.register_buffer("feature_mean", torch.zeros(in_features, dtype=torch.float64))
        self.register_buffer("feature_std", torch.ones(in_features, dtype=torch.float64))
        self.register_buffer("reference", SE3.identity(dtype=torch.float64))
        self.guess = architecture.mlp(
            in_features, PoseHead(architecture.width, architecture.representation)
        )
        self._add_uncertainty(in_features, 0.03)

    def normalise_to(self, samples: Samples) -> None:
        features, poses = samples
        varies = features.amax(0) > features.amin(0)
        self.feature_mean.copy_(features.mean(0))
        self.feature_std.copy_(features.std(0, correction=0).where(varies, 1))
        self.reference.copy_(SE3.project(poses.mean(0)))
        spread = (SE3.translation(poses) - SE3.translation(poses)[0]).var(0, correction=0).sum()
        self.length.fill_(spread.sqrt().item() or 1.0)

    def predict(self, features: Tensor) -> Prediction:
        inputs = ((features - self.feature_mean) / self.feature_std).to(self.length.dtype)
        pose = SE3.compose(self.reference, self._in_units(self.guess(inputs)))
        return Prediction(pose[None], None if self.spread is None else self._gaussian(inputs, pose))


class KeypointNetwork(PoseNetwork):
    """For the synthetic task: a first guess, then twists that reduce the reprojection residual.

    The constants bring each input and output to about unit size.
    """

    points: Tensor
    _EVIDENCE = 4 * KEYPOINTS + 4

    def __init__(self, architecture: Architecture) -> None:
        super().__init__(architecture, synthetic.FEATURES, 0.3)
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


def build_network(architecture: Architecture, in_features: int | None) -> PoseNetwork:
    """For a file with this many features, or for None the synthetic task."""
    if in_features is None:
        return KeypointNetwork(architecture)
    return FeatureNetwork(architecture, in_features)
