"""The directions that different libraries give to a camera's axes."""

from typing import Literal

import torch
from torch import Tensor

from .._utils.checks import check_element
from ..groups import SE3

Axes = Literal["opencv", "opengl", "pytorch3d"]
# Each sign is that of an axis along OpenCV's, which point right, down and forward.
_SIGNS = {"opencv": (1, 1, 1), "opengl": (1, -1, -1), "pytorch3d": (-1, -1, 1)}


def convert_axes(world_T_camera: Tensor, source: Axes, target: Axes) -> Tensor:
    """Give a camera's pose another convention's axes. The camera and the world stay as they are.

    The axes x, y and z point right, down and forward for ``"opencv"``, as in COLMAP and torchlie;
    right, up and back for ``"opengl"``, as in Blender and NeRF; and left, up and forward for
    ``"pytorch3d"``. A ``camera_T_world`` must be inverted first. PyTorch3D's ``R`` is the
    converted pose's rotation, and its ``T`` is the translation of that pose's inverse.

    Args:
        world_T_camera: The poses with the axes of ``source``, ``(..., 4, 4)`` or ``(..., 3, 4)``.
        source: ``"opencv"``, ``"opengl"`` or ``"pytorch3d"``.
        target: One of the same three.

    Returns:
        The poses ``world_T_camera`` with the axes of ``target``, in the same shape.

    Raises:
        TypeError: The poses are not a floating-point tensor.
        ValueError: Their shape or a convention is none of the above.

    Example:
        >>> import torch
        >>> from torchlie import cameras
        >>> cameras.convert_axes(torch.eye(4), "opengl", "opencv").diagonal().tolist()
        [1.0, -1.0, -1.0, 1.0]
    """
    where = "cameras.convert_axes"
    check_element(where, "world_T_camera", SE3, world_T_camera)
    for name, axes in (("source", source), ("target", target)):
        if axes not in _SIGNS:
            raise ValueError(f"{where}: {name} must be one of {tuple(_SIGNS)}, got {axes!r}")
    *columns, position = world_T_camera.unbind(-1)
    rows = zip(columns, _SIGNS[source], _SIGNS[target], strict=True)
    # Subtracting from zero, unlike negating, leaves no -0.0 to be written to a file.
    return torch.stack([*(x if a == b else 0 - x for x, a, b in rows), position], -1)
