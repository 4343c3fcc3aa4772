"""The user's own images: a capture with its poses, or an .npz."""

import os
from pathlib import Path
from typing import Any

from torch import Tensor

from torchlie import SE3, LieGroup
from torchlie._utils.labels import LABEL_STYLE, fit_label

from ..data import captures, npz
from ..data.samples import Table
from ..models.encoders import Encoder, TakesImages
from ..models.networks import Architecture, PoseNetwork, Prediction, RelativeNetwork
from ..report.drawing import show_image
from .base import FileTask, Shown
from .box import BoxNetwork

_BLOCKS = 30  # By default, a tenth of a capture is then three blocks of neighbouring images.


class Images(FileTask):
    """The task of absolute pose regression from the user's images."""

    name = "images"
    uses = (*FileTask.uses, "images_key", "image_size", "test_list")
    takes_images = True
    remedy = "to localise photographs, train with --config scene"
    _inverts = False

    def network(
        self, architecture: Architecture, shape: tuple[int, ...], group: type[LieGroup]
    ) -> PoseNetwork:
        """Build an image encoder with an MLP."""
        return ImageNetwork(architecture, shape, group)

    def match_network(self, network: PoseNetwork) -> None:
        """Note whether the network gives ``camera_T_box``, the inverse of a capture's poses."""
        self._inverts = isinstance(network, BoxNetwork)  # The box is then the world.

    def world_T_camera(self, poses: Tensor) -> Tensor:
        """Invert the poses of the box's network, and leave any others as they are."""
        return SE3.inverse(poses) if self._inverts else poses

    def can_read(self, path: str) -> bool:
        """Accept a capture, or an .npz whose images are named or that has no features."""
        if self.settings["images_key"] or captures.is_capture(path):
            return True
        names = npz.array_names(path)
        return "images" in names and self.settings["features_key"] not in names

    def read(self, path: str, *, needs_poses: bool) -> Table:
        """Read a capture, loose images or an .npz, and resize the images."""
        if captures.is_capture(path) or (os.path.isfile(path) and not npz.is_archive(path)):
            return self._read_files(path, needs_poses=needs_poses, keep_aspect=False)
        keys = (self.settings[name] for name in npz.Layout._fields[1:])
        layout = npz.Layout(self.settings["images_key"] or "images", *keys)
        return npz.read_images(path, layout, self.settings["image_size"], needs_poses=needs_poses)

    def _read_files(self, path: str, *, needs_poses: bool, keep_aspect: bool) -> Table:
        arguments = (Path(path), self.settings["image_size"], self.settings["workers"])
        if needs_poses:
            return captures.read_capture(*arguments, self.world_T_camera, keep_aspect=keep_aspect)
        return captures.read_images(*arguments, keep_aspect=keep_aspect)

    def block_size(self, count: int) -> int:
        """Keep neighbouring frames together, since they are nearly alike."""
        return self.settings["block_size"] or -(-count // _BLOCKS)

    def picture(self, axes: Any, shown: Shown) -> None:
        """Show the image with its name."""
        show_image(axes, shown.features)
        axes.set_xlabel(fit_label(shown.name, width=42, lines=4), size=8, **LABEL_STYLE)


class ImageNetwork(TakesImages, RelativeNetwork):
    """An MLP on a backbone's features."""

    def __init__(
        self, architecture: Architecture, shape: tuple[int, ...], group: type[LieGroup]
    ) -> None:
        encoder = Encoder(architecture.backbone, shape)
        super().__init__(architecture, shape, group, encoder.width)
        self.encoder = encoder

    def predict(self, features: Tensor) -> Prediction:
        """Regress poses from flattened images (B, H * W * 3)."""
        inputs = self.encoder(self._images(features))
        pose = self._pose(inputs)
        gaussian = None if self.spread is None else self._gaussian(inputs.detach(), pose)
        return Prediction(pose[None], gaussian)
