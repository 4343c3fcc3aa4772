"""Turns images into feature vectors, with a small CNN or the user's backbone."""

from typing import Any

import torch
from torch import Tensor, nn

from ..errors import UsageError
from .networks import PoseNetwork

# Pretrained backbones expect ImageNet's mean and standard deviation.
MEAN, DEVIATION = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)
_LAYERS = ((24, 4, 4), (48, 3, 2), (48, 3, 1), (96, 3, 2), (96, 3, 2))  # channels, kernel, stride


def _small_cnn(size: int) -> nn.Module:
    layers, inputs = nn.Sequential(), 3
    for channels, kernel, stride in _LAYERS:
        stride = stride if size > 2 else 1  # Batch normalisation needs several values.
        padding = (kernel - stride + 1) // 2
        layers.append(nn.Conv2d(inputs, channels, kernel, stride, padding, bias=False))
        layers.extend([nn.BatchNorm2d(channels), nn.ReLU(inplace=True)])
        inputs, size = channels, (size + 2 * padding - kernel) // stride + 1
    return layers


class Encoder(nn.Module):
    """A backbone that maps images (B, H, W, 3) from 0 to 255 to features (B, ``width``)."""

    scale: Tensor
    shift: Tensor

    def __init__(self, backbone: nn.Module | None, shape: tuple[int, ...]) -> None:
        super().__init__()
        self.is_ours = backbone is None
        self.backbone = _small_cnn(shape[0]) if backbone is None else backbone
        mean, deviation = torch.tensor(MEAN), torch.tensor(DEVIATION)
        # These span a whole row of pixels, since broadcasting over an axis of 3 is slow.
        self.register_buffer("scale", (1 / (255 * deviation)).repeat(shape[1], 1), persistent=False)
        self.register_buffer("shift", (-mean / deviation).repeat(shape[1], 1), persistent=False)
        sizes = f"images (2, 3, {shape[0]}, {shape[1]}), whose size is data.image_size"
        self.width = trial_output(self, torch.zeros(2, *shape), sizes).shape[1]

    def forward(self, images: Tensor) -> Tensor:
        """Normalise the images, apply the backbone and flatten its output."""
        inputs = torch.addcmul(self.shift, images, self.scale).permute(0, 3, 1, 2)
        # Channels last are faster, but a backbone that calls view cannot take them.
        features: Any = self.backbone(inputs if self.is_ours else inputs.contiguous())
        if isinstance(features, list | tuple):  # A feature pyramid's last level is the coarsest.
            features = features[-1]
        if not isinstance(features, Tensor) or features.dim() < 2 or len(features) != len(images):
            is_tensor = isinstance(features, Tensor)
            kind = tuple(features.shape) if is_tensor else type(features).__name__
            raise TypeError(f"it must give a tensor (B, ...), or a list of them, but gave {kind}")
        return features.flatten(1)


def trial_output(encoder: nn.Module, images: Tensor, description: str) -> Tensor:
    """Apply an encoder once, in eval mode so that it keeps its running statistics."""
    modes = {module: module.training for module in encoder.modules()}
    try:
        with torch.no_grad():
            return encoder.eval()(images)
    except Exception as error:  # The user's code can fail in any way.
        cause = f"{type(error).__name__}: {error}"
        raise UsageError(f"model.backbone fails on {description}: {cause}") from None
    finally:
        for module, mode in modes.items():
            module.training = mode


def checked_images(images: Tensor, dtype: torch.dtype) -> Tensor:
    """Convert a user's images (..., 3, H, W) to floats (B, 3, H, W) from 0 to 255."""
    if not isinstance(images, Tensor):
        raise TypeError(f"images must be a tensor, got {type(images).__name__}")
    if images.dim() < 3 or images.shape[-3] != 3 or min(images.shape[-2:]) <= 4:
        raise ValueError(f"images must have shape (B, 3, H, W), got {tuple(images.shape)}")
    floats = images.reshape(-1, *images.shape[-3:]).to(dtype)
    if images.dtype == torch.uint8:
        return floats
    if not torch.compiler.is_compiling() and ((floats - 0.5).abs() > 1).any():
        raise ValueError("images must be uint8, or floats from 0 to 1 and not normalised")
    return 255 * floats


class TakesImages(PoseNetwork):
    """A network that is called on images in torch's layout. ``predict`` takes them flattened."""

    def forward(self, features: Tensor) -> Tensor:
        """Map images (..., 3, H, W) of any size, in uint8 or floats from 0 to 1, to poses."""
        images = checked_images(features, self.length.dtype)
        if images.shape[2:] != (size := self.feature_shape[:2]):
            images = nn.functional.interpolate(images, size, mode="bilinear", antialias=True)
        poses = self.predict(images.permute(0, 2, 3, 1).flatten(1)).pose
        return poses.reshape(*features.shape[:-3], *poses.shape[1:])

    def _images(self, features: Tensor) -> Tensor:
        return features.unflatten(1, self.feature_shape).to(self.length.dtype)
