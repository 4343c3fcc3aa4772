"""exp and log of each group as ``torch.autograd.Function`` classes with analytic backward passes.

The formulas, forward and backward, are in ``torchlie/formulas``; start with ``affine.py``.
"""

from ..formulas.se2 import se2
from ..formulas.se3 import se3
from ..formulas.sim3 import sim3
from ..formulas.so2 import so2
from ..formulas.so3 import so3
from .function import ExpFunction, LogFunction


class SE3Exp(ExpFunction):
    """Twists (..., 6) to poses (..., 4, 4). Backward multiplies by ``[[J, Q], [0, J]]ᵀ``."""

    _forward_formula = se3.exp
    _backward_formula = se3.exp_backward


class SE3Log(LogFunction):
    """Poses (..., 4, 4) to twists (..., 6). Backward multiplies by ``[[J, Q], [0, J]]⁻ᵀ``."""

    _forward_formula = se3.log
    _backward_formula = se3.log_backward


class SO3Exp(ExpFunction):
    """Rotation vectors (..., 3) to rotations (..., 3, 3). Backward multiplies by ``Jᵀ``."""

    _forward_formula = so3.exp
    _backward_formula = so3.exp_backward


class SO3Log(LogFunction):
    """Rotations (..., 3, 3) to rotation vectors (..., 3). Backward multiplies by ``J⁻ᵀ``."""

    _forward_formula = so3.log
    _backward_formula = so3.log_backward


class SE2Exp(ExpFunction):
    """Twists (..., 3) to poses (..., 3, 3). Backward multiplies by ``[[J, Q], [0, 1]]ᵀ``."""

    _forward_formula = se2.exp
    _backward_formula = se2.exp_backward


class SE2Log(LogFunction):
    """Poses (..., 3, 3) to twists (..., 3). Backward multiplies by ``[[J, Q], [0, 1]]⁻ᵀ``."""

    _forward_formula = se2.log
    _backward_formula = se2.log_backward


class SO2Exp(ExpFunction):
    """Angles (..., 1) to rotations (..., 2, 2)."""

    _forward_formula = so2.exp
    _backward_formula = so2.exp_backward


class SO2Log(LogFunction):
    """Rotations (..., 2, 2) to angles (..., 1) in (-π, π]."""

    _forward_formula = so2.log
    _backward_formula = so2.log_backward


class Sim3Exp(ExpFunction):
    """Tangents (..., 7) to similarities (..., 4, 4). Backward multiplies by ``𝒥ᵀ``."""

    _forward_formula = sim3.exp
    _backward_formula = sim3.exp_backward


class Sim3Log(LogFunction):
    """Similarities (..., 4, 4) to tangents (..., 7). Backward multiplies by ``𝒥⁻ᵀ``."""

    _forward_formula = sim3.log
    _backward_formula = sim3.log_backward
