"""Projection with OpenCV's distortion models, its inverse, triangulation and camera axes.

A camera has x to the right, y down and z forward. The pinhole's distortion is that of Brown
(1966), with OpenCV's rational, thin prism and tilt terms. The fisheye's is that of Kannala and
Brandt (2006). All but ``triangulate`` work inside ``fuse``.
"""

from .axes import convert_axes
from .distortion import Model as Model
from .pixels import check_camera as _checked  # noqa: F401
from .pixels import project, unproject
from .triangulation import triangulate

__all__ = ["convert_axes", "project", "triangulate", "unproject"]
