"""Rigid motions in space. ``AffineFormulas`` builds exp, log and their backward from these."""

from ..symbolic.linalg import Vector
from .affine import AffineFormulas
from .angle import Coefficients
from .axial import AxialMatrix
from .so3 import J, J_inverse, so3


class SE3Formulas(AffineFormulas):
    """The formulas of SE(3), whose twists are (ρ, φ) with the translational part first."""

    dim = 3
    dof = 6
    linear = so3

    def J(self, phi: Vector) -> AxialMatrix:
        """Return the left Jacobian of SO(3)."""
        return J(phi)

    def J_inverse(self, phi: Vector) -> AxialMatrix:
        """Return the inverse of the left Jacobian of SO(3)."""
        return J_inverse(phi)

    def D_transposed(self, rho: Vector, phi: Vector, g: Vector) -> Vector:
        """Differentiate ``gᵀ (f1 I + f2 K + f3 φφᵀ) ρ`` in φ, both directly and through θ."""
        f = Coefficients(phi.dot(phi))
        through_angle = J(phi).coefficient_gradient(rho, g).dot(Vector([f.df1, f.df2, f.df3]))
        return J(phi).axis_gradient(rho, g) + through_angle * phi


se3 = SE3Formulas()
