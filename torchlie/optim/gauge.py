"""The position, orientation and scale that pixels leave free in each part of a reconstruction.

See Triggs and others, "Bundle adjustment: a modern synthesis" (2000), section 9.
"""

import torch
from torch import Tensor

from ..groups import SE3
from .spanning import connected_components

_MIN_ANCHOR_OBSERVATIONS = 6  # Fewer would tie the whole part to a pose that is barely known.
_MIN_BASELINE = 1e-2  # This is a fraction of the distance to the points.


class Gauge:
    """Holds one image of each connected part, its anchor, and restores the part's scale.

    The scale stays free during the fit and is restored afterwards, which changes no error.

    Args:
        images: The number of images, I.
        points: The number of points.
        observations: Each observation's image and point, (M, 2).

    Attributes:
        anchors: The mask (I,) of the images to hold.
    """

    def __init__(self, images: int, points: int, observations: Tensor) -> None:
        image, point = observations.unbind(1)
        # A part's label is its first image, or else the part is a point that nothing sees.
        parts = connected_components(images + points, torch.stack([image, images + point], 1))
        index = torch.arange(images + points, device=parts.device)
        support = image.bincount(minlength=images).clamp(max=_MIN_ANCHOR_OBSERVATIONS)
        rank = index[:images] - images * support
        best = torch.zeros_like(parts).scatter_reduce(
            0, parts[:images], rank, "amin", include_self=False
        )
        self._image_parts, self._point_parts = parts[:images], parts[images:]
        self._anchor_of_part, self._count = best % images, images + points
        self.anchors = self._anchor_of_part[self._image_parts] == index[:images]

    def rescaled(
        self,
        before: tuple[Tensor, Tensor],
        after: tuple[Tensor, Tensor],
        determined: tuple[Tensor, Tensor],
    ) -> tuple[Tensor, Tensor]:
        """Scale each part about its anchor, to the size that it had before the fit.

        The size is the mean distance of the other cameras from the anchor. If they nearly
        coincide, as in a panorama, it is the geometric mean of the points' distances. Each argument
        is a pair, for the poses ``world_T_camera`` and for the points.
        """
        (old_baseline, old_depth), (baseline, depth) = (
            self._sizes(*values, *determined) for values in (before, after)
        )
        is_wide = torch.minimum(old_baseline / old_depth, baseline / depth) > _MIN_BASELINE
        scale = old_baseline.where(is_wide, old_depth) / baseline.where(is_wide, depth)
        poses, points = after
        centres = SE3.translation(poses)
        anchors = centres[self._anchor_of_part]

        def scaled(positions: Tensor, parts: Tensor) -> Tensor:
            return positions + (scale[parts, None] - 1) * (positions - anchors[parts])

        poses = SE3.from_rotation_translation(
            SE3.rotation(poses), scaled(centres, self._image_parts)
        )
        return poses, scaled(points, self._point_parts)

    def _sizes(
        self, poses: Tensor, points: Tensor, counted_poses: Tensor, counted_points: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return each part's typical distance from its anchor to a camera, and to a point."""
        centres = SE3.translation(poses)

        def distances(positions: Tensor, parts: Tensor) -> Tensor:
            return (positions - centres[self._anchor_of_part[parts]]).norm(dim=1)

        def means(values: Tensor, parts: Tensor) -> Tensor:
            sums = values.new_zeros(self._count).index_add(0, parts, values)
            return sums / parts.bincount(minlength=self._count).clamp(min=1)

        counted_poses = counted_poses & ~self.anchors
        images, seen = self._image_parts[counted_poses], self._point_parts[counted_points]
        baseline = means(distances(centres[counted_poses], images), images)
        tiny = torch.finfo(points.dtype).tiny
        depth = means(distances(points[counted_points], seen).clamp(min=tiny).log(), seen).exp()
        return baseline, depth
