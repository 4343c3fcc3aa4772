"""Turns images into a feature vector for each cell, with a small CNN or the user's backbone."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import interpolate

from ..data.crops import CELL
from .encoders import trial_output

COARSEST_STRIDE = 16  # The sides of an encoder's images are multiples of this.


def convolution_block(inputs: int, outputs: int, kernel: int = 3, stride: int = 1) -> nn.Sequential:
    """Build a convolution, batch normalisation and ReLU. Even kernels keep cells centred."""
    padding = (kernel - stride) // 2
    convolution = nn.Conv2d(inputs, outputs, kernel, stride, padding, bias=False)
    return nn.Sequential(convolution, nn.BatchNorm2d(outputs), nn.ReLU(inplace=True))


class Residual(nn.Sequential):
    """Layers with a skip connection around them (He et al. 2016)."""

    def forward(self, x: Tensor) -> Tensor:
        """Add the layers' output to their input."""
        return x + super().forward(x)


class SmallEncoder(nn.Module):
    """A CNN with features for each cell. A branch at half the resolution adds the context."""

    def __init__(self, width: int) -> None:
        super().__init__()
        fine = max(8, width // 8)
        self.channels = channels = 3 * fine
        self.stem = nn.Sequential(
            convolution_block(3, fine, 4, 4),
            convolution_block(fine, fine),
            convolution_block(fine, channels, 4, 2),
            Residual(convolution_block(channels, channels)),
        )
        self.context = Residual(
            convolution_block(channels, channels, 4, 2),
            convolution_block(channels, channels),
            nn.Upsample(scale_factor=2),
        )
        self.mix = Residual(convolution_block(channels, channels))

    def forward(self, images: Tensor) -> Tensor:
        """Map normalised images (B, 3, H, W) to features (B, ``channels``, H / 8, W / 8)."""
        return self.mix(self.context(self.stem(images)))


class BackboneEncoder(nn.Module):
    """The user's backbone, with each of its feature maps resampled to the cells."""

    def __init__(self, backbone: nn.Module, side: int) -> None:
        super().__init__()
        self.backbone = backbone
        sizes = f"images (2, 3, H, W) whose sides are multiples of {COARSEST_STRIDE}"
        self.channels = trial_output(self, torch.zeros(2, 3, side, 2 * side), sizes).shape[1]

    def forward(self, images: Tensor) -> Tensor:
        """Map normalised images (B, 3, H, W) to features (B, ``channels``, H / 8, W / 8)."""
        # A backbone that calls view cannot take channels last.
        features: Any = self.backbone(images.contiguous())
        maps = features if isinstance(features, list | tuple) else [features]
        if not all(isinstance(each, Tensor) and each.dim() == 4 for each in maps):
            raise TypeError("scene coordinates need a feature map (B, C, h, w), or a list of them")
        cells = [side // CELL for side in images.shape[2:]]
        return torch.cat([interpolate(each, cells, mode="bilinear") for each in maps], dim=1)
