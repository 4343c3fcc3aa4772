"""Rigid motions in the plane, where J, often called V, is the complex number (e^iθ - 1) / iθ."""

from ..symbolic.linalg import Matrix, Vector
from .affine import AffineFormulas
from .angle import Coefficients
from .so2 import planar, so2


class SE2Formulas(AffineFormulas):
    """The formulas of SE(2), whose twists are (x, y, θ)."""

    dim = 2
    dof = 3
    linear = so2

    def J(self, phi: Vector) -> Matrix:
        """Return the matrix of the complex number ``(sin θ + i (1 - cos θ)) / θ``."""
        f = Coefficients(phi.dot(phi))
        return planar(f.f1, phi[0] * f.f2)

    def J_inverse(self, phi: Vector) -> Matrix:
        """Return the matrix of the complex number ``(θ/2) cot(θ/2) - iθ/2``."""
        return planar(Coefficients(phi.dot(phi)).half_cot_half, -phi[0] / 2)

    def D_transposed(self, rho: Vector, phi: Vector, g: Vector) -> Vector:
        """Return ``gᵀ (dJ/dθ) ρ``."""
        f = Coefficients(phi.dot(phi))
        return Vector([g.dot(planar(phi[0] * f.df1, f.f1 - f.f2) @ rho)])


se2 = SE2Formulas()
