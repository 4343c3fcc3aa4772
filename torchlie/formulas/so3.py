"""Rotations in space. With θ = |φ| and K = hat(φ); the ``f`` are those of ``Coefficients``."""

from ..symbolic.linalg import Matrix, Vector, axial, identity, skew
from ..symbolic.scalar import scalar
from . import quaternion
from .angle import Coefficients
from .axial import AxialMatrix
from .group import LinearFormulas
from .polar import nearest_rotation


def J(phi: Vector) -> AxialMatrix:
    """``J = Σ Kⁿ/(n+1)! = I + f2 K + f3 K² = f1 I + f2 K + f3 φφᵀ``."""
    f = Coefficients(phi.dot(phi))
    return AxialMatrix(phi, f.f1, f.f2, f.f3)


def J_inverse(phi: Vector) -> AxialMatrix:
    """``J⁻¹ = a I - K/2 + ((1 - a)/θ²) φφᵀ`` with ``a = (θ/2) cot(θ/2)``."""
    f = Coefficients(phi.dot(phi))
    return AxialMatrix(phi, f.half_cot_half, scalar(-0.5), -f.df2 / (2 * f.f2))


class SO3Formulas(LinearFormulas):
    dim = 3
    dof = 3

    def exp(self, phi: Vector) -> Matrix:
        """Rodrigues: ``R = Σ Kⁿ/n! = I + f1 K + f2 K²``."""
        f = Coefficients(phi.dot(phi), phi)
        return quaternion.rodrigues(phi, f.cos_half_sq, f.f1, f.f2)

    def exp_backward(self, phi: Vector, grad: Matrix) -> Vector:
        """``dR = hat(J dφ) R``, so the gradient is ``Jᵀ`` times the torque that ``grad`` exerts."""
        torque = axial(grad @ self.exp(phi).T)
        return J(phi).T @ torque

    def log(self, a: Matrix) -> Vector:
        return quaternion.rotation_vector(quaternion.nearest(a))

    def log_backward(self, a: Matrix, phi: Vector, grad: Vector) -> Matrix:
        """``dφ = J⁻¹ ω`` when R turns by ω, so the torque is ``J⁻ᵀ grad``; then lift it.

        On the group the lift is ``hat(torque / 2) R``. Just off it, at ``a = P R``, the 1/2
        becomes ``(tr(P) I - P)⁻¹``, which makes second derivatives right as well.
        """
        torque = J_inverse(phi).T @ grad
        R = self.exp(phi)
        stretch = (a - R) @ R.T  # P - I
        excess = 0.5 * (stretch.trace() * identity(3) - stretch)
        return skew(0.5 * (torque - excess @ (torque - excess @ torque))) @ R

    def left_jacobian(self, phi: Vector) -> Matrix:
        return J(phi).matrix()

    def left_jacobian_inverse(self, phi: Vector) -> Matrix:
        return J_inverse(phi).matrix()

    def hat(self, phi: Vector) -> Matrix:
        return skew(phi)

    def vee(self, m: Matrix) -> Vector:
        return Vector([m[2][1], m[0][2], m[1][0]])

    def adjoint(self, a: Matrix) -> Matrix:
        return a

    def project(self, m: Matrix) -> Matrix:
        return nearest_rotation(m)


so3 = SO3Formulas()
