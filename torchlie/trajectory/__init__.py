"""Trajectory files, and the errors of an estimated trajectory against a reference."""

from .errors import Drift, PoseErrors, Statistics, absolute_error, drift, relative_error
from .plotting import plot
from .reading import read
from .trajectory import Trajectory
from .writing import write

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
