"""Rigid motions in space. ``AffineFormulas`` builds exp, log and their backward from these."""

from ..symbolic.linalg import Vector
from .affine import AffineFormulas
from .angle import Coefficients
from .axial import AxialMatrix
from .so3 import J, J_inverse, so3


class SE3Formulas(AffineFormulas):
    dim = 3
    dof = 6
    linear = so3

    def J(self, phi: Vector) -> AxialMatrix:
        return J(phi)

    def J_inverse(self, phi: Vector) -> AxialMatrix:
        return J_inverse(phi)

    def D_transposed(self, rho: Vector, phi: Vector, g: Vector) -> Vector:
        """``J = f1 I + f2 K + f3 φφᵀ`` depends on φ directly, and through θ in each ``f``."""
        f = Coefficients(phi.dot(phi))
        through_angle = J(phi).coefficient_gradient(rho, g).dot(Vector([f.df1, f.df2, f.df3]))
        return J(phi).axis_gradient(rho, g) + through_angle * phi


se3 = SE3Formulas()
