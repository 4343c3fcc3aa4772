"""The baseline for images: the pose of the most similar training image.

Pose regression often does no better than such a look-up (Sattler, Zhou, Pollefeys and Leal-Taixé
2019), so every result on a user's images is shown beside it.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize

from .samples import Table

_THUMBNAIL = (16, 12)
_QUERIES_AT_ONCE = 256


class Gallery(NamedTuple):
    """Grey thumbnails (N, 192) of the training images in uint8, and their poses in float64."""

    thumbnails: Tensor
    poses: Tensor

    @classmethod
    def of(cls, table: Table) -> "Gallery":
        """Collect the images of a table."""
        return cls(_thumbnails(table), torch.cat([*table.pose_chunks()]))

    def look_up(self, table: Table) -> Tensor:
        """Return for each of a table's images the pose of the best-correlated thumbnail."""
        known = _standardised(self.thumbnails)
        queries = _standardised(_thumbnails(table)).split(_QUERIES_AT_ONCE)
        return self.poses[torch.cat([(some @ known.T).argmax(1) for some in queries])]


def _thumbnails(table: Table) -> Tensor:
    from PIL import Image

    images = (table.image(row).convert("L") for row in range(table.size))
    small = [np.asarray(image.resize(_THUMBNAIL, Image.Resampling.BILINEAR)) for image in images]
    return torch.from_numpy(np.stack(small)).flatten(1)


def _standardised(thumbnails: Tensor) -> Tensor:
    values = thumbnails.float()
    return normalize(values - values.mean(1, keepdim=True), dim=1)
