"""Learning with poses in PyTorch: Lie groups on plain tensors, with analytic gradients."""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

from . import autograd
from .alignment import align_points
from .backends.dispatch import active_backend
from .backends.selection import use_backend
from .fusion import FusedFunction, FuseError, fuse
from .groups import SE2, SE3, SO2, SO3, LieGroup, Sim3

if TYPE_CHECKING:
    from . import (
        cameras,
        distributions,
        filters,
        imu,
        io,
        kinematics,
        nn,
        optim,
        ransac,
        splines,
        trajectory,
    )

__version__ = "0.3.0"

__all__ = [
    "SE2",
    "SE3",
    "SO2",
    "SO3",
    "FuseError",
    "FusedFunction",
    "LieGroup",
    "Sim3",
    "active_backend",
    "align_points",
    "autograd",
    "cameras",
    "distributions",
    "filters",
    "fuse",
    "imu",
    "io",
    "kinematics",
    "nn",
    "optim",
    "ransac",
    "splines",
    "trajectory",
    "use_backend",
]


def __getattr__(name: str) -> ModuleType:
    if name in __all__:  # the modules that are not loaded until they are wanted
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
