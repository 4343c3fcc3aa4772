"""The exp and log of each group as ``torch.autograd.Function`` classes: ``SE3Exp.apply(xi)``.

``exp_log.py`` lists them, and ``function.py`` builds each from two formulas. The work is done by
``operation.py``, which makes any kernel differentiable. It calls on ``transforms.py`` under
``torch.func``, and on ``custom_op.py`` under a dispatch mode. ``dynamo.py`` serves Dynamo.
"""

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
