"""The pose of a known box from rendered images."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import grid_sample, pad

from torchlie import SE3
from torchlie.nn import PoseHead, PoseUpdate

from ..data import rendering
from ..data.samples import Samples
from ..errors import UsageError
from ..models.encoders import Encoder, TakesImages
from ..models.networks import Architecture, PoseNetwork, Prediction, RefiningNetwork
from ..report.drawing import outline_box, show_image
from .base import Scene, Shown

_PROBES = 6  # There are this many probes along each side of a face.
_MARGIN = 1.3  # The outer probes lie just off the face, so that they see its edges.


class Box(Scene):
    """The task of finding ``camera_T_box`` from a rendered image of a textured box."""

    name, title = "box", "Rendered box"
    uses = ("scene", "validation_size", "test_size", "image_size")
    takes_images = True

    def __init__(self, settings: dict[str, Any]) -> None:
        super().__init__(settings)
        self.size = settings["image_size"]
        self.feature_shape, self.sample_bytes = (self.size, self.size, 3), 4 * self.size**2

    def network(self, architecture: Architecture, shape: tuple[int, ...], *_: Any) -> PoseNetwork:
        """Build a CNN with a refiner."""
        return BoxNetwork(architecture, shape)

    def match_network(self, network: PoseNetwork) -> None:
        """Refuse a network that was not made for the box."""
        if not isinstance(network, BoxNetwork):
            raise UsageError("this checkpoint is not for the rendered box: add --data.path")

    def draw(self, count: int, generator: torch.Generator, device: torch.device) -> Samples:
        """Render the box at random poses, on ``device``."""
        poses = rendering.random_poses(count, generator).to(device)
        return Samples(rendering.render(poses, self.size, generator).flatten(1), poses)

    def picture(self, axes: Any, shown: Shown) -> None:
        """Show the image under the true and predicted outlines of the box."""
        show_image(axes, shown.features)
        outline_box(axes, shown.truth, shown.pose, rendering.HALF_SIDES, rendering.to_image)


class BoxNetwork(TakesImages, RefiningNetwork):
    """A CNN that regresses ``camera_T_box``, and a refiner that reduces the photometric error.

    The refiner compares the image with the known texture at probe points on the predicted faces. In
    the box's own frame an error looks the same wherever the box is in the image, and however it is
    turned about the line of sight, so an MLP learns it from few samples.
    """

    normals: Tensor  # (6, 3)
    probes: Tensor  # (6, P, 3)
    colours: Tensor  # The texture at the probes is (6, P, 3).

    def __init__(self, architecture: Architecture, shape: tuple[int, ...]) -> None:
        encoder, evidence = Encoder(architecture.backbone, shape), 6 * _PROBES**2 * 3 + 3
        super().__init__(architecture, shape, max(encoder.width, evidence), length=0.3)
        normals = torch.cat([torch.eye(3), -torch.eye(3)])[:, None]
        face = pad(_MARGIN * rendering.grid(_PROBES), (1, 0))
        on_a_cube = normals + torch.stack([face.roll(axis, 1) for axis in range(6)])
        self.register_buffer("normals", normals[:, 0])
        self.register_buffer("probes", on_a_cube * torch.tensor(rendering.HALF_SIDES))
        self.register_buffer("colours", rendering.texture(self.probes, normals))
        head = PoseHead(architecture.width, architecture.representation, translation_scale=0.2)
        self.guess = torch.nn.Sequential(encoder, *architecture.mlp(encoder.width, head))
        update = PoseUpdate("right", translation_scale=0.08, rotation_scale=0.4)
        self._add_refiner(evidence, update, errors=(0.01, 0.05))

    def predict(self, features: Tensor) -> Prediction:
        """Regress an initial pose from flattened images, and refine it."""
        images = self._images(features)
        pose = self.guess(images)
        a_metre_away = SE3.translation(pose) + self.normals[2]
        first = SE3.from_rotation_translation(SE3.rotation(pose), a_metre_away)
        return self._refined(first, images.permute(0, 3, 1, 2))

    def _refiner_inputs(self, pose: Tensor, *observed: Tensor) -> tuple[Tensor, float]:
        """Return the photometric residuals on the visible faces, with the camera's position."""
        places = rendering.to_image(SE3.act(pose[:, None, None], self.probes))
        seen = grid_sample(observed[0], places, padding_mode="border", align_corners=False)
        seen, eye = seen.permute(0, 2, 3, 1), SE3.translation(SE3.inverse(pose))
        in_view = (3 * (eye[:, None] * self.normals).sum(-1)).clamp(0, 1)[..., None, None]
        light, full_light = ((in_view * x).sum((1, 2, 3), True) for x in (seen, self.colours))
        residuals = in_view * (seen * (full_light / (light + 1)) - self.colours)
        return torch.cat([5 * residuals.flatten(1), 3 * eye], dim=1), 1.0
