"""The exp and log of each group as autograd Functions with analytic backward passes.

The formulas, forward and backward, are in ``torchlie/formulas``; start with ``affine.py``.
It defines the left Jacobian ``𝒥`` and its blocks ``J`` and ``Q``.
"""

from ..formulas.se2 import se2
from ..formulas.se3 import se3
from ..formulas.sim3 import sim3
from ..formulas.so2 import so2
from ..formulas.so3 import so3
from .function import ExpFunction, LogFunction


class SE3Exp(ExpFunction):
    """The exponential map of SE(3), with the conventions of ``SE3.exp``.

    ``apply(xi)`` takes twists ``(..., 6)`` and returns poses ``(..., 4, 4)``.
    The backward pass multiplies by ``[[J, Q], [0, J]]ᵀ``.

    Example:
        >>> import torch
        >>> from torchlie.autograd import SE3Exp
        >>> xi = torch.full((6,), 0.1, dtype=torch.float64, requires_grad=True)
        >>> torch.autograd.gradcheck(SE3Exp.apply, xi)
        True
    """

    _forward_formula = se3.exp
    _backward_formula = se3.exp_backward


class SE3Log(LogFunction):
    """The logarithm of SE(3), with the conventions of ``SE3.log``.

    ``apply(a)`` takes poses ``(..., 4, 4)`` and returns twists ``(..., 6)``.
    The backward pass multiplies by ``[[J, Q], [0, J]]⁻ᵀ``.
    """

    _forward_formula = se3.log
    _backward_formula = se3.log_backward


class SO3Exp(ExpFunction):
    """The exponential map of SO(3), with the conventions of ``SO3.exp``.

    ``apply(xi)`` takes rotation vectors ``(..., 3)`` and returns rotations ``(..., 3, 3)``.
    The backward pass multiplies by ``Jᵀ``.
    """

    _forward_formula = so3.exp
    _backward_formula = so3.exp_backward


class SO3Log(LogFunction):
    """The logarithm of SO(3), with the conventions of ``SO3.log``.

    ``apply(a)`` takes rotations ``(..., 3, 3)`` and returns rotation vectors ``(..., 3)``.
    The backward pass multiplies by ``J⁻ᵀ``.
    """

    _forward_formula = so3.log
    _backward_formula = so3.log_backward


class SE2Exp(ExpFunction):
    """The exponential map of SE(2), with the conventions of ``SE2.exp``.

    ``apply(xi)`` takes twists ``(..., 3)`` and returns poses ``(..., 3, 3)``.
    The backward pass multiplies by ``[[J, Q], [0, 1]]ᵀ``.
    """

    _forward_formula = se2.exp
    _backward_formula = se2.exp_backward


class SE2Log(LogFunction):
    """The logarithm of SE(2), with the conventions of ``SE2.log``.

    ``apply(a)`` takes poses ``(..., 3, 3)`` and returns twists ``(..., 3)``.
    The backward pass multiplies by ``[[J, Q], [0, 1]]⁻ᵀ``.
    """

    _forward_formula = se2.log
    _backward_formula = se2.log_backward


class SO2Exp(ExpFunction):
    """The exponential map of SO(2), with the conventions of ``SO2.exp``.

    ``apply(xi)`` takes angles ``(..., 1)`` and returns rotations ``(..., 2, 2)``.
    """

    _forward_formula = so2.exp
    _backward_formula = so2.exp_backward


class SO2Log(LogFunction):
    """The logarithm of SO(2), with the conventions of ``SO2.log``.

    ``apply(a)`` takes rotations ``(..., 2, 2)`` and returns angles ``(..., 1)`` in (-π, π].
    """

    _forward_formula = so2.log
    _backward_formula = so2.log_backward


class Sim3Exp(ExpFunction):
    """The exponential map of Sim(3), with the conventions of ``Sim3.exp``.

    ``apply(xi)`` takes tangent vectors ``(..., 7)`` and returns similarities ``(..., 4, 4)``.
    The backward pass multiplies by ``𝒥ᵀ``.
    """

    _forward_formula = sim3.exp
    _backward_formula = sim3.exp_backward


class Sim3Log(LogFunction):
    """The logarithm of Sim(3), with the conventions of ``Sim3.log``.

    ``apply(a)`` takes similarities ``(..., 4, 4)`` and returns tangent vectors ``(..., 7)``.
    The backward pass multiplies by ``𝒥⁻ᵀ``.
    """

    _forward_formula = sim3.log
    _backward_formula = sim3.log_backward
