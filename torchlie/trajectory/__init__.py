"""Trajectory files, and the errors of an estimated trajectory against a reference."""

from .errors import PoseErrors, Statistics, absolute_error, relative_error
from .plotting import plot
from .reading import read
from .trajectory import Trajectory
from .writing import write

__all__ = [
    "PoseErrors",
    "Statistics",
    "Trajectory",
    "absolute_error",
    "plot",
    "read",
    "relative_error",
    "write",
]
