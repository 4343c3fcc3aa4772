"""A user's function of one element, as one kernel."""

from .errors import FuseError
from .fused import FusedFunction, fuse

__all__ = ["FuseError", "FusedFunction", "fuse"]
