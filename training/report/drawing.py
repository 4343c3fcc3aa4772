"""Drawing functions and styles that the tasks' pictures share."""

from collections.abc import Callable, Sequence
from itertools import combinations, product
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from torchlie import SE3

MODEL_COLOUR = "#d95f02"
STYLES: dict[str, dict[str, Any]] = {
    "true": {"color": "#7fb2d6", "linewidth": 4, "solid_capstyle": "round"},
    "predicted": {"color": MODEL_COLOUR},
}


def outline_box(
    axes: Any,
    truth: Tensor,
    pose: Tensor,
    half_sides: Sequence[float],
    to_pixels: Callable[[Tensor], Tensor],
) -> None:
    """Draw the projected edges of a box at its true and its predicted ``camera_T_box``."""
    corners = torch.tensor(half_sides) * torch.tensor([*product((-1.0, 1.0), repeat=3)])
    edges = [(i, j) for i, j in combinations(range(8), 2) if (i ^ j).bit_count() == 1]
    for shown, (label, style) in zip((truth, pose), STYLES.items(), strict=True):
        ends = to_pixels(SE3.act(shown, corners))[torch.tensor(edges)]
        axes.plot(ends[..., 0].T, ends[..., 1].T, **style)[0].set_label(label)


def show_image(axes: Any, image: Tensor) -> None:
    """Show an image (H, W, 3), with values from 0 to 255, over the square from -1 to 1."""
    axes.imshow(image.byte().numpy(), extent=(-1, 1, 1, -1))
    axes.set(aspect=image.shape[0] / image.shape[1])
    axes.set(xticks=[], yticks=[], xlim=(-1, 1), ylim=(1, -1))


class Shown(NamedTuple):
    """A test sample for the report."""

    features: Tensor  # These have the network's ``feature_shape``.
    truth: Tensor
    pose: Tensor
    name: str
    spread: float  # This is the standard deviation of all the test positions.


class Illustrator(Protocol):
    """What a report needs of a task."""

    @property
    def unit(self) -> str:
        """The unit of length."""

    @property
    def projection(self) -> str | None:
        """The projection of a picture's axes, as matplotlib names it."""

    def picture(self, axes: Any, shown: Shown) -> None:
        """Draw one sample with its true and its predicted pose."""
