"""The public group classes, which ``torchlie`` exports."""

from .affine import SE2, SE3, Sim3
from .base import LieGroup
from .rotations import SO2, SO3

__all__ = ["SE2", "SE3", "SO2", "SO3", "LieGroup", "Sim3"]
