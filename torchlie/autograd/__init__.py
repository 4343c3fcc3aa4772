"""exp and log of each group as ``torch.autograd.Function`` classes: ``SE3Exp.apply(xi)``."""

from .exp_log import (
    SE2Exp,
    SE2Log,
    SE3Exp,
    SE3Log,
    Sim3Exp,
    Sim3Log,
    SO2Exp,
    SO2Log,
    SO3Exp,
    SO3Log,
)

__all__ = [
    "SE2Exp",
    "SE2Log",
    "SE3Exp",
    "SE3Log",
    "SO2Exp",
    "SO2Log",
    "SO3Exp",
    "SO3Log",
    "Sim3Exp",
    "Sim3Log",
]
