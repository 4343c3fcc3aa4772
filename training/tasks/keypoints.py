"""The default task: a known object's pose from its noisy keypoints."""

from typing import Any

import torch
from torch import Tensor, nn

from torchlie import SE3, SO3
from torchlie.nn import PoseHead, PoseUpdate

from ..data import synthetic
from ..data.samples import Samples
from ..data.synthetic import FOCAL_LENGTH, KEYPOINTS
from ..errors import UsageError
from ..models.networks import Architecture, PoseNetwork, Prediction, RefiningNetwork
from ..report.drawing import outline_box
from .base import Scene, Shown


class Keypoints(Scene):
    """The task of finding ``camera_T_object`` from the pixels of known points."""

    name, title = "keypoints", "Synthetic keypoints"
    uses = ("scene", "validation_size", "test_size", "noise", "hidden_fraction")
    feature_shape, sample_bytes = (KEYPOINTS, 3), 8192

    def network(self, architecture: Architecture, *_: Any) -> PoseNetwork:
        """Build an MLP with a refiner."""
        return KeypointNetwork(architecture)

    def match_network(self, network: PoseNetwork) -> None:
        """Use the object that the network was trained on, or refuse the network."""
        if network.in_features != synthetic.FEATURES or network.group is SO3:
            raise UsageError("this checkpoint is not for the synthetic task: add --data.path")
        has_points = isinstance(network, KeypointNetwork)
        points: Any = network.points if has_points else synthetic.object_points()
        self.points = points.float().clone()

    def draw(self, count: int, generator: torch.Generator, device: torch.device) -> Samples:
        """Project the object at random poses, with noise and hidden keypoints."""
        noise, hidden = self.settings["noise"], self.settings["hidden_fraction"]
        return Samples(*synthetic.draw(self.points, count, noise, hidden, generator))

    def floor(self, samples: Samples, rows: Tensor) -> Tensor:
        """Minimise the reprojection error, starting from the true poses."""
        return synthetic.maximum_likelihood(
            self.points, samples.features[rows], samples.poses[rows]
        )

    def picture(self, axes: Any, shown: Shown) -> None:
        """Show the visible keypoints inside the true and predicted bounding cubes."""
        outline_box(axes, shown.truth, shown.pose, [synthetic.CUBE / 2] * 3, synthetic.to_pixels)
        pixels, visible = synthetic.split_features(shown.features.flatten())
        axes.scatter(*pixels[visible[:, 0] > 0].T, s=9, color="0.2", zorder=3, label="keypoints")
        axes.set_aspect("equal", adjustable="datalim")
        axes.set(xlabel="pixels")
        axes.invert_yaxis()


class KeypointNetwork(RefiningNetwork):
    """An MLP that regresses a pose, and a refiner that reduces the reprojection error.

    The constants bring each input and output to about unit size.
    """

    points: Tensor

    def __init__(self, architecture: Architecture) -> None:
        evidence = 4 * KEYPOINTS + 4
        super().__init__(architecture, (KEYPOINTS, 3), evidence, length=0.3)
        self.register_buffer("points", synthetic.object_points())
        head = PoseHead(architecture.width, architecture.representation, translation_scale=0.2)
        self.guess = architecture.mlp(3 * KEYPOINTS + 3, head)
        update = PoseUpdate("right", translation_scale=2, rotation_scale=8)
        self._add_refiner(evidence, update, errors=(0.005, 0.02))

    def predict(self, features: Tensor) -> Prediction:
        """Regress an initial pose from flat keypoints (B, 48), and refine it."""
        observed = synthetic.split_features(features.to(self.points.dtype))
        return self._refined(self._first_guess(*observed), *observed)

    def _first_guess(self, pixels: Tensor, visible: Tensor) -> Tensor:
        rays = pixels / FOCAL_LENGTH
        centre = _visible_mean(rays, visible)
        shape, size = _standardised((rays - centre[:, None]) * visible, visible)
        inputs = [shape.flatten(1), visible[..., 0] - 0.85, 8 * centre, 4 * (8 * size).log()]
        pose = self.guess(torch.cat(inputs, dim=-1))
        one_metre_along_the_ray = nn.functional.pad(centre, (0, 1), value=1.0)
        translation = SE3.translation(pose) + one_metre_along_the_ray
        return SE3.from_rotation_translation(SE3.rotation(pose), translation)

    def _refiner_inputs(self, pose: Tensor, *observed: Tensor) -> tuple[Tensor, Tensor]:
        """Return normalised residuals in the object's frame with their context, and their size."""
        pixels, visible = observed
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
    """Divide offsets (B, 16, 2) by their root-mean-square length, and also return it (B, 1)."""
    size = (_visible_mean(offsets.square(), visible).sum(-1, keepdim=True) + 1e-12).sqrt()
    return 1.5 * offsets / size[:, None], size
