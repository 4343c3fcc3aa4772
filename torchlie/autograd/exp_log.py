"""exp and log of each group as ``torch.autograd.Function`` classes with analytic backward passes.

The formulas, forward and backward, are in ``torchlie/formulas``; start with ``affine.py``.
"""

from ..backends.checks import Argument
from ..backends.kernel import Operation
from ..formulas.group import GroupFormulas
from ..formulas.se2 import se2
from ..formulas.se3 import se3
from ..formulas.sim3 import sim3
from ..formulas.so2 import so2
from ..formulas.so3 import so3
from .function import FormulaFunction


def exp_operation(name: str, group: GroupFormulas) -> Operation:
    xi = Argument("xi", ((group.dof,),))
    return Operation(f"{name}.exp", group.exp, [xi], group.shapes[0], group.exp_backward)


def log_operation(name: str, group: GroupFormulas) -> Operation:
    a = Argument("a", group.shapes)
    return Operation(f"{name}.log", group.log, [a], (group.dof,), group.log_backward)


class SE3Exp(FormulaFunction):
    """Twists (..., 6) to poses (..., 4, 4). Backward multiplies by ``[[J, Q], [0, J]]ᵀ``."""

    _operation = exp_operation("SE3", se3)


class SE3Log(FormulaFunction):
    """Poses (..., 4, 4) to twists (..., 6). Backward multiplies by ``[[J, Q], [0, J]]⁻ᵀ``."""

    _operation = log_operation("SE3", se3)


class SO3Exp(FormulaFunction):
    """Rotation vectors (..., 3) to rotations (..., 3, 3). Backward multiplies by ``Jᵀ``."""

    _operation = exp_operation("SO3", so3)


class SO3Log(FormulaFunction):
    """Rotations (..., 3, 3) to rotation vectors (..., 3). Backward multiplies by ``J⁻ᵀ``."""

    _operation = log_operation("SO3", so3)


class SE2Exp(FormulaFunction):
    """Twists (..., 3) to poses (..., 3, 3). Backward multiplies by ``[[J, Q], [0, 1]]ᵀ``."""

    _operation = exp_operation("SE2", se2)


class SE2Log(FormulaFunction):
    """Poses (..., 3, 3) to twists (..., 3). Backward multiplies by ``[[J, Q], [0, 1]]⁻ᵀ``."""

    _operation = log_operation("SE2", se2)


class SO2Exp(FormulaFunction):
    """Angles (..., 1) to rotations (..., 2, 2)."""

    _operation = exp_operation("SO2", so2)


class SO2Log(FormulaFunction):
    """Rotations (..., 2, 2) to angles (..., 1) in (-π, π]."""

    _operation = log_operation("SO2", so2)


class Sim3Exp(FormulaFunction):
    """Tangents (..., 7) to similarities (..., 4, 4). Backward multiplies by ``𝒥ᵀ``."""

    _operation = exp_operation("Sim3", sim3)


class Sim3Log(FormulaFunction):
    """Similarities (..., 4, 4) to tangents (..., 7). Backward multiplies by ``𝒥⁻ᵀ``."""

    _operation = log_operation("Sim3", sim3)
