"""The camera that took an image, in the pixels of a resized copy."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchlie import cameras

# Pinhole lenses have one of these numbers of distortion coefficients, and fisheyes have four.
LENS_LENGTHS = (0, 4, 5, 8, 12, 14)
_ASPECT_TOLERANCE = 1.5  # Resizing rounds each side of an image, which moves it by under this.


class Camera(NamedTuple):
    """The intrinsics of one image, whose top left corner is at (0, 0), as in COLMAP.

    Attributes:
        K: The intrinsic matrix, (3, 3) in float64. It is NaN if the camera is unknown.
        distortion: The lens coefficients (k,) in the order of ``torchlie.cameras``, or None.
        model: "pinhole" or "fisheye".
        size: The image's width and height.
    """

    K: Tensor
    distortion: Tensor | None
    model: cameras.Model
    size: tuple[int, int]

    @classmethod
    def of(
        cls, K: Tensor, coefficients: Tensor, model: cameras.Model, size: tuple[int, int]
    ) -> "Camera":
        """Make a camera with the shortest list of ``coefficients`` that describes its lens."""
        used = int(coefficients.nonzero().max()) + 1 if coefficients.any() else 0
        length = next(length for length in LENS_LENGTHS if length >= used)
        distortion = torch.zeros(length, dtype=torch.float64)
        distortion[:used] = coefficients[:used]
        return cls(K.to("cpu", torch.float64, copy=True), distortion if used else None, model, size)

    @property
    def focal_lengths(self) -> Tensor:
        """The focal lengths along x and y, (2,)."""
        return self.K.diagonal()[:2]

    def has_aspect_of(self, size: tuple[int, int]) -> bool:
        """Tell whether an image of this size could be a resized copy of this camera's."""
        smaller, larger = sorted([self.size, size], key=max)
        scale = max(smaller) / max(larger)
        sides = zip(smaller, larger, strict=True)
        return all(abs(scale * large - small) < _ASPECT_TOLERANCE for small, large in sides)

    def is_close_to(self, other: "Camera") -> bool:
        """Tell whether both cameras give the same rays to a tenth of a degree or so."""
        if (self.size, self.model) != (other.size, other.model):
            return False
        pixels = torch.tensor(self.size) * torch.tensor([[0.2, 0.2], [0.5, 0.5], [0.8, 0.8]])
        return self.rays(pixels).allclose(other.rays(pixels), rtol=0, atol=0.002, equal_nan=True)

    def resized(self, size: tuple[int, int]) -> "Camera":
        """Return the camera of a copy of the image that has this size."""
        scales = [[new / old] for new, old in zip(size, self.size, strict=True)]
        return self._replace(K=self.K * self.K.new_tensor([*scales, [1]]), size=size)

    def rays(self, pixels: Tensor) -> Tensor:
        """Return the unit rays (..., 3) of pixels (..., 2), or NaN where the lens has none."""
        return cameras.unproject(pixels, *self.lens_like(pixels), self.model, unit=True)

    def pixels(self, points: Tensor) -> Tensor:
        """Project points (..., 3) in the camera's frame to pixels (..., 2)."""
        return cameras.project(points, *self.lens_like(points), self.model)

    def lens_like(self, x: Tensor) -> tuple[Tensor, Tensor | None]:
        """Return ``K`` and the distortion with the dtype and device of ``x``."""
        return self.K.to(x), None if self.distortion is None else self.distortion.to(x)


def cell_centres(width: int, height: int, side: int) -> Tensor:
    """Return the centres (rows, columns, 2) of the whole squares of this side in an image."""
    x, y = ((torch.arange(length // side) + 0.5) * side for length in (width, height))
    return torch.stack(torch.meshgrid(x, y, indexing="xy"), dim=-1)
