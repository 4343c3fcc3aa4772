"""Reading and writing trajectories, and scoring an estimate against a reference."""

from typing import TYPE_CHECKING

from .._utils.old_names import forwarding_getattr
from .metrics import Drift, PoseErrors, Statistics, absolute_error, drift, relative_error
from .plotting import plot
from .trajectory import Trajectory

# The file formats are built on this package, so they are imported only when they are asked for.
if TYPE_CHECKING:
    from ..io.trajectory_reader import read
    from ..io.trajectory_writer import write
else:
    __getattr__ = forwarding_getattr(__name__)

__all__ = [
    "Drift",
    "PoseErrors",
    "Statistics",
    "Trajectory",
    "absolute_error",
    "drift",
    "plot",
    "read",
    "relative_error",
    "write",
]
