"""Localisation of photographs in the place that a capture shows, by scene coordinates."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchlie import SE3, LieGroup

from ..data import captures, intrinsics
from ..data.cameras import cell_centres
from ..data.crops import Crops, draw_crops
from ..data.samples import Samples, Table
from ..data.stereo import DepthMap, PlaneSweep
from ..errors import UsageError, announce, warn
from ..models.muon import Muon
from ..models.networks import OUT_OF_RANGE, Architecture, PoseNetwork, Prediction
from ..models.scene_coordinates import SceneNetwork, crop_side
from .images import Images

_BACKBONE_RATE = 0.3  # A pretrained backbone learns at this share of the learning rate.
_MIN_RELIABLE_SHARE = 0.15
_EXTENT_IMAGES = 200


class SceneCoordinates(Images):
    """The task of regressing the world point of each cell of an image, and the pose from those."""

    name = "scene_coordinates"
    uses = (
        *("validation_fraction", "test_fraction", "block_size", "image_size", "test_list"),
        *("intrinsics", "camera_model"),
    )
    remedy = "--config scene needs overlapping views with right intrinsics, and perhaps more epochs"
    prefers_bfloat16 = True
    score_statistic = "median"  # The few images that fail would decide a mean.
    training_curve_rows = 40

    _network: SceneNetwork | None = None
    _depth_maps: list[DepthMap]  # There is one for each training row.

    def network(
        self, architecture: Architecture, shape: tuple[int, ...], group: type[LieGroup]
    ) -> PoseNetwork:
        """Build a fully convolutional network."""
        return SceneNetwork(architecture, shape)

    def match_network(self, network: PoseNetwork) -> None:
        """Keep a trained network, whose camera serves for images that have none."""
        assert isinstance(network, SceneNetwork)
        self._network = network

    def read(self, path: str, *, needs_poses: bool) -> Table:
        """Read a capture or loose images at their own aspect, with a camera for each."""
        if not captures.is_capture(path):
            raise UsageError(
                f"{path}: scene coordinates need a folder of images, with a transforms.json or a "
                "COLMAP model to train on"
            )
        table = self._read_files(path, needs_poses=needs_poses, keep_aspect=True)
        trained = None
        if (network := self._network) is not None:
            trained = intrinsics.Fallback(network.camera, bool(network.cameras_differ))
        given = (self.settings["intrinsics"], self.settings["camera_model"])
        cameras = intrinsics.cameras_of(Path(path), table, *given, trained, are_needed=needs_poses)
        return replace(table, cameras=cameras)

    def prepare(self, network: PoseNetwork, training: Table, *, resumes: bool) -> None:
        """Find the training images' coarse depth, and give the network their scale and camera."""
        assert isinstance(network, SceneNetwork)
        is_new, self._network = self._network is None, network
        if training.size < 2:
            raise UsageError(f"{training.path}: scene coordinates need several training images")
        before = network.camera
        network.keep_camera([training.camera(row) for row in range(training.size)])
        if resumes and not network.camera.is_close_to(before):
            raise UsageError(
                f"{training.path}: these are not the intrinsics that the checkpoint was trained "
                "with: to fine-tune with them, give the checkpoint as --init_from"
            )
        announce(f"Finding the depth of {training.size} training images by stereo")
        sweep = PlaneSweep(training)
        distance = sweep.typical_distance()
        self._depth_maps = [sweep.depth_map(row, distance) for row in range(training.size)]
        reliable = torch.cat([each.is_reliable.flatten() for each in self._depth_maps])
        if (share := reliable.double().mean().item()) < _MIN_RELIABLE_SHARE:
            warn(
                f"{training.path}: stereo matched only {share:.0%} of the training images' area: "
                "they must overlap and be taken from different positions, and their intrinsics and "
                "poses must be right"
            )
        if resumes:
            return
        centre, spread = self._extent(training)
        # A fine-tuned network keeps its frame, unless this scene is far outside it or tiny in it.
        is_far = (centre - network.centre).norm().hypot(spread) >= OUT_OF_RANGE * network.length
        if is_new or is_far or OUT_OF_RANGE * spread < network.length:
            network.centre.copy_(centre)
            network.length.copy_(spread)

    def _extent(self, training: Table) -> tuple[Tensor, Tensor]:
        """Return the median of the points that stereo found, and their median distance from it."""
        points = []
        for row in range(0, training.size, -(-training.size // _EXTENT_IMAGES)):
            distances, is_reliable = self._depth_maps[row]
            camera = training.camera(row).resized((distances.shape[1], distances.shape[0]))
            in_camera = camera.rays(cell_centres(*camera.size, 1)) * distances[..., None]
            in_world = SE3.act(training.poses_of(slice(row, row + 1))[0], in_camera)
            points.append(
                in_world[is_reliable] if is_reliable.any() else in_world[::8, ::8].flatten(0, 1)
            )
        centre = torch.cat(points).nanmedian(0).values
        return centre, (torch.cat(points) - centre).norm(dim=1).nanmedian()

    def training_batch(self, training: Table, rows: Tensor, generator: torch.Generator) -> Crops:
        """Cut a random crop from each of these rows."""
        assert self._network is not None
        side, focal_length = crop_side(self.settings["image_size"]), self._network.focal_length
        return draw_crops(training, self._depth_maps, rows, side, focal_length, generator)

    def loss(self, network: PoseNetwork, batch: Any, progress: float) -> Tensor:
        """Compare the points of a batch of crops with their rays and their depth."""
        assert isinstance(network, SceneNetwork)
        return network.loss(batch, progress)

    def optimiser(
        self, network: PoseNetwork, precision: str, **settings: Any
    ) -> torch.optim.Optimizer:
        """Build Muon, which fits a scene in far fewer steps than AdamW does."""
        assert isinstance(network, SceneNetwork)
        kernels, backbone = network.own_convolutions(), network.architecture.backbone
        pretrained = [] if backbone is None else list(backbone.parameters())
        grouped = {*kernels, *pretrained}
        groups: list[dict[str, Any]] = [
            {"params": [weight for weight in network.parameters() if weight not in grouped]},
            {"params": kernels, "orthogonal": True},
            {"params": pretrained, "relative_rate": _BACKBONE_RATE},
        ]
        optimiser = Muon([group for group in groups if group["params"]], **settings)
        if precision == "bf16-mixed":
            optimiser.dtype = torch.bfloat16
        return optimiser

    def predict(self, network: PoseNetwork, batch: Samples) -> Prediction:
        """Localise each image of a batch with its own camera."""
        assert isinstance(network, SceneNetwork)
        assert batch.cameras is not None
        images = batch.features.unflatten(1, network.feature_shape).permute(0, 3, 1, 2)
        found = network.localize_resized(images, batch.cameras)
        return Prediction(found.poses[None], None, found.inliers, found.success)
