"""Scene-coordinate regression (Shotton et al. 2013; Brachmann and Rother 2021).

A fully convolutional network gives the point in the world that each 8 × 8 cell of an image shows,
and how uncertain that is. RANSAC then finds the camera's pose from these 2D-3D matches.
"""

import math
import warnings
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import interpolate, pad

from torchlie import SE3, cameras, fuse, ransac
from torchlie.nn.precision import KeepsPrecision

from ..data.cameras import LENS_LENGTHS, Camera, cell_centres
from ..data.crops import CELL, Crops, zoom_to
from ..data.pixels import GREY, fitted_size
from ..errors import UsageError
from .cell_encoders import (
    COARSEST_STRIDE,
    BackboneEncoder,
    Residual,
    SmallEncoder,
    convolution_block,
)
from .encoders import DEVIATION, MEAN, checked_images
from .networks import Architecture, PoseNetwork

# A cell's uncertainty is an angle in radians. It starts near the second, and stays over the first.
_MIN_DEVIATION, _INITIAL_DEVIATION = 0.002, 0.05
# A relative error of distance counts as this many radians, since stereo is only coarse.
_DEPTH_WEIGHT = 0.1
_INITIAL_DEPTH_WEIGHT, _INITIAL_PART = 0.5, 0.2  # The weight is larger for this part of a run.
_UNRELIABLE_WEIGHT = 0.1  # A cell without a clear match is only kept from drifting away.

_THRESHOLD = 0.02  # An inlier's reprojection error is under this share of the image's size.
_MAX_SAMPLES = 2000
# Neighbouring cells err alike, so a patch of any image can agree with some pose. RANSAC's own test
# takes them for independent matches, and a pose must also explain this share of the cells.
_MIN_INLIER_SHARE = 0.2


class Localization(NamedTuple):
    """The poses of some images, with the evidence for each.

    Attributes:
        poses: ``world_T_camera`` with OpenCV's axes, ``(..., 4, 4)`` in float64. They are finite.
        inliers: How many of an image's cells agree with its pose, ``(...)``.
        success: Whether the pose can be believed, ``(...)``.
    """

    poses: Tensor
    inliers: Tensor
    success: Tensor


def crop_side(image_size: int) -> int:
    """Return the side of a training crop. Much smaller ones would be mostly border."""
    return COARSEST_STRIDE * max(2, round(5 / 8 * image_size / COARSEST_STRIDE))


@fuse(4, 3, 3, (), (), ())
def _cell_loss(
    output: Tensor,
    origin: Tensor,
    ray: Tensor,
    distance: Tensor,
    depth_weight: Tensor,
    is_inside: Tensor,
) -> Tensor:
    """Return a robust negative log-likelihood of one cell's point.

    The error across the ray is an angle (Li et al. 2018), which stays sound for a point behind the
    camera. The error along it is relative. The network predicts the scale of both, so it spends
    its capacity on the cells that it can place (Kendall and Gal 2017).
    """
    offset = output[:3] - origin
    length = (offset.square().sum() + 1e-12).sqrt()
    across, along = offset / length - ray, depth_weight * (length / distance).log()
    error = (across.square().sum() + along.square() + 1e-8).sqrt()
    deviation = _deviation(output[3])
    return is_inside * (deviation.log() + 2 * torch.log1p(error / deviation))


def _deviation(logarithm: Tensor) -> Tensor:
    return _MIN_DEVIATION + _INITIAL_DEVIATION * logarithm.clamp(max=10).exp()


class SceneNetwork(PoseNetwork, KeepsPrecision):
    """A network that localises photographs of the place that it was trained on.

    Its points are relative to ``centre`` and in units of ``length``, so a capture may have any unit
    and lie far from the origin.
    """

    _precise = ("centre",)
    centre: Tensor
    # The typical training camera stands in for an image that comes with none.
    camera_K: Tensor
    camera_distortion: Tensor
    camera_is_fisheye: Tensor
    camera_size: Tensor
    cameras_differ: Tensor
    mean: Tensor
    deviation: Tensor

    def __init__(self, architecture: Architecture, shape: tuple[int, ...]) -> None:
        if architecture.uncertainty:
            raise UsageError("scene coordinates give no covariance: leave out model.uncertainty")
        backbone, width = architecture.backbone, architecture.width
        side = crop_side(shape[0])
        encoder = SmallEncoder(width) if backbone is None else BackboneEncoder(backbone, side)
        super().__init__(architecture, shape, encoder.channels, length=1.0)
        self.encoder = encoder
        layers = (Residual(convolution_block(width, width, 1)) for _ in range(architecture.depth))
        self.head = nn.Sequential(convolution_block(encoder.channels, width, 1), *layers)
        self.output = nn.Linear(width, 4)
        nn.init.normal_(self.output.weight, std=0.03 / math.sqrt(width))
        nn.init.zeros_(self.output.bias)
        for kernel in self.own_convolutions():  # This layout is much faster on a CPU.
            kernel.data = kernel.data.contiguous(memory_format=torch.channels_last)

        for name, values in (("mean", MEAN), ("deviation", DEVIATION)):
            self.register_buffer(name, 255 * torch.tensor(values), persistent=False)
        self.register_buffer("centre", torch.zeros(3, dtype=torch.float64))
        self.register_buffer("camera_K", torch.eye(3, dtype=torch.float64))
        self.register_buffer("camera_distortion", self.centre.new_zeros(LENS_LENGTHS[-1]))
        self.register_buffer("camera_is_fisheye", torch.tensor(False))
        self.register_buffer("camera_size", torch.ones(2, dtype=torch.int64))
        self.register_buffer("cameras_differ", torch.tensor(False))

    @property
    def camera(self) -> Camera:
        """The typical training camera, at the size at which the network saw its images."""
        model: cameras.Model = "fisheye" if self.camera_is_fisheye else "pinhole"
        width, height = self.camera_size.tolist()
        return Camera.of(self.camera_K, self.camera_distortion.cpu(), model, (width, height))

    def keep_camera(self, training_cameras: list[Camera]) -> None:
        """Keep the camera of median focal length, and note whether the others differ from it."""
        by_focal_length = sorted(training_cameras, key=lambda camera: camera.K[0, 0].item())
        typical = by_focal_length[len(by_focal_length) // 2]
        self.camera_K.copy_(typical.K)
        self.camera_distortion.zero_()
        if typical.distortion is not None:
            self.camera_distortion[: len(typical.distortion)] = typical.distortion
        self.camera_is_fisheye.fill_(typical.model == "fisheye")
        self.camera_size.copy_(torch.tensor(typical.size))
        self.cameras_differ.fill_(not all(map(typical.is_close_to, training_cameras)))

    @property
    def focal_length(self) -> float:
        """The focal length to which images are zoomed, so that things keep their apparent size."""
        return self.camera_K[0, 0].item()

    def own_convolutions(self) -> list[nn.Parameter]:
        """List the kernels of the convolutions, but for those of the user's backbone."""
        parts = (self.encoder, self.head) if self.architecture.backbone is None else (self.head,)
        return [weight for part in parts for weight in part.parameters() if weight.dim() == 4]

    def loss(self, crops: Crops, progress: float) -> Tensor:
        """Return the mean loss of the cells, where ``progress`` goes from 0 to 1 over a run."""
        outputs = self._outputs(crops.images)
        origins = ((crops.origins - self.centre) / self.length).to(outputs)
        weight = _DEPTH_WEIGHT + _INITIAL_DEPTH_WEIGHT * max(0, 1 - progress / _INITIAL_PART)
        weights = weight * torch.where(crops.is_reliable, 1.0, _UNRELIABLE_WEIGHT)
        targets = (origins[:, None, None], crops.rays, crops.distances / self.length)
        total = _cell_loss.reduced(outputs, *targets, weights, crops.is_inside, reduction="sum")
        return total / crops.is_inside.sum().clamp(min=1)

    def _outputs(self, images: Tensor) -> Tensor:
        """Map images (B, H, W, 3) from 0 to 255 to each cell's point and log deviation."""
        inputs = ((images.to(self.mean.dtype) - self.mean) / self.deviation).permute(0, 3, 1, 2)
        features = self.head(self.encoder(inputs)).permute(0, 2, 3, 1)
        with torch.autocast(images.device.type, enabled=False):  # Half precision is too coarse.
            return self.output(features.to(self.mean.dtype))

    def forward(self, features: Tensor) -> Tensor:
        """Return the poses of ``localize`` for the training camera, and warn of any that failed."""
        found = self.localize(features)
        if failures := int((~found.success).sum()):
            warnings.warn(
                f"{failures} of {found.success.numel()} images could not be localised, and their "
                "poses are only guesses: call localize(images), whose success tells which",
                RuntimeWarning,
                stacklevel=4,
            )
        return found.poses

    def localize(
        self,
        images: Tensor,
        K: Tensor | None = None,
        distortion: Tensor | None = None,
        model: cameras.Model = "pinhole",
    ) -> Localization:
        """Find the poses of photographs. The result has no gradient.

        Args:
            images: RGB images ``(..., 3, H, W)`` of any size, in uint8 or floats from 0 to 1.
            K: The intrinsic matrix ``(..., 3, 3)`` in the pixels of ``images``, whose top left
                corner is at (0, 0). By default the training camera is resized to the images.
            distortion: The lens coefficients ``(..., k)``, as in ``torchlie.cameras.project``.
            model: ``"pinhole"`` or ``"fisheye"``.

        Returns:
            The ``poses`` ``world_T_camera``, with each one's ``inliers`` and ``success``.

        Raises:
            ValueError: If a shape is not one of the above, or if ``K`` is left out and the images
                do not have the training camera's aspect.
        """
        pixels = checked_images(images, self.mean.dtype)
        batch, size = images.shape[:-3], (images.shape[-1], images.shape[-2])
        given = self._given_cameras(K, distortion, model, batch, size)
        small = fitted_size(size, self.feature_shape[0])
        pixels = _resized(pixels, small)
        found = self.localize_resized(pixels, [camera.resized(small) for camera in given])
        return Localization._make(each.view((*batch, *each.shape[1:])) for each in found)

    def _given_cameras(
        self,
        K: Tensor | None,
        distortion: Tensor | None,
        model: cameras.Model,
        batch: torch.Size,
        size: tuple[int, int],
    ) -> list[Camera]:
        """Check the camera arguments of ``localize``, and return a camera for each image."""
        if K is None:
            if distortion is not None or model != "pinhole":
                raise ValueError("localize: give K too, or leave out distortion and model")
            if not self.camera.has_aspect_of(size):
                raise ValueError(
                    f"images of {size[0]} × {size[1]} pixels do not have the training camera's "
                    "aspect: call localize(images, K) with their intrinsic matrix"
                )
            return [self.camera] * batch.numel()
        if not isinstance(K, Tensor):
            raise TypeError(f"localize: K must be a tensor, got {type(K).__name__}")
        K = K.detach().to("cpu", torch.float64)
        if isinstance(distortion, Tensor):
            distortion = distortion.detach().to(K)
        # This call checks the shapes and the model's name, with its own messages.
        shape = cameras.project(K.new_ones(*batch, 3), K, distortion, model).shape[:-1]
        if shape != batch:
            raise ValueError(
                f"localize: there are {tuple(shape)} cameras and {tuple(batch)} images"
            )
        lenses = K.new_zeros(0) if distortion is None else distortion
        lenses = lenses.squeeze(-1) if lenses.dim() > 1 else lenses  # OpenCV may give a column.
        matrices = K.expand(*batch, 3, 3).reshape(-1, 3, 3)
        lenses = lenses.expand(*batch, -1).reshape(len(matrices), lenses.shape[-1])
        return [Camera.of(*each, model, size) for each in zip(matrices, lenses, strict=True)]

    @torch.no_grad()
    def localize_resized(self, images: Tensor, given: list[Camera]) -> Localization:
        """Localise images (B, 3, H, W) from 0 to 255, padded beyond their cameras' sizes."""
        poses = torch.empty(len(given), 4, 4, dtype=torch.float64, device=images.device)
        inliers = torch.empty(len(given), dtype=torch.int64, device=images.device)
        success = torch.empty_like(inliers, dtype=torch.bool)
        # Full precision gives the same pose whichever command asks.
        with torch.autocast(images.device.type, enabled=False):
            for k, camera in enumerate(given):
                image = images[k, :, : camera.size[1], : camera.size[0]]
                poses[k], inliers[k], success[k] = self._localize_one(image, camera)
        return Localization(poses, inliers, success)

    def _localize_one(self, image: Tensor, camera: Camera) -> tuple[Tensor, Tensor, Tensor]:
        if camera.K.isnan().any():
            return SE3.identity(dtype=torch.float64), torch.tensor(0), torch.tensor(False)
        zoomed = (zoom_to(self.focal_length, camera) * torch.tensor(camera.size)).round()
        width, height = zoomed.clamp(min=CELL).int().tolist()
        image, camera = _resized(image[None], (width, height)), camera.resized((width, height))
        margins = (0, -width % COARSEST_STRIDE, 0, -height % COARSEST_STRIDE)
        outputs = self._outputs(pad(image, margins, value=GREY).permute(0, 2, 3, 1))
        outputs = outputs[0, : height // CELL, : width // CELL].flatten(0, 1).double()

        K, distortion = camera.lens_like(outputs)
        found = ransac.absolute_pose(
            outputs[:, :3],
            cell_centres(width, height, CELL).flatten(0, 1).to(outputs),
            K,
            _THRESHOLD * self.feature_shape[0],
            distortion=distortion,
            model=camera.model,
            weights=(_MIN_DEVIATION / _deviation(outputs[:, 3])).square(),
            max_samples=_MAX_SAMPLES,
            generator=torch.Generator().manual_seed(0),
        )
        pose, inliers = SE3.inverse(found.pose), found.inliers.sum()
        pose[:3, 3] = self.centre + self.length * pose[:3, 3]
        return pose, inliers, found.success & (inliers >= _MIN_INLIER_SHARE * len(outputs))


def _resized(images: Tensor, size: tuple[int, int]) -> Tensor:
    """Resize images (B, 3, H, W) to this width and height."""
    if images.shape[2:] == size[::-1]:
        return images
    return interpolate(images, size[::-1], mode="bilinear", antialias=True)
