"""Rotations in space. Here θ = |φ|, K = hat(φ), and the ``f`` are those of ``Coefficients``."""

from ..symbolic.linalg import Matrix, Vector, axial, identity, skew
from ..symbolic.scalar import scalar
from . import quaternion
from .angle import Coefficients
from .axial import AxialMatrix
from .group import LinearFormulas
from .polar import nearest_rotation


def J(phi: Vector) -> AxialMatrix:
    """Return the left Jacobian ``J = Σ Kⁿ/(n+1)! = I + f2 K + f3 K² = f1 I + f2 K + f3 φφᵀ``."""
    f = Coefficients(phi.dot(phi))
    return AxialMatrix(phi, f.f1, f.f2, f.f3)


def J_inverse(phi: Vector) -> AxialMatrix:
    """Return ``J⁻¹ = a I - K/2 + ((1 - a)/θ²) φφᵀ``, with ``a = (θ/2) cot(θ/2)``."""
    f = Coefficients(phi.dot(phi))
    return AxialMatrix(phi, f.half_cot_half, scalar(-0.5), -f.df2 / (2 * f.f2))


class SO3Formulas(LinearFormulas):
    """The formulas of SO(3), whose tangents are rotation vectors φ."""

    dim = 3
    dof = 3

    def exp(self, phi: Vector) -> Matrix:
        """Apply Rodrigues' formula, ``R = Σ Kⁿ/n! = I + f1 K + f2 K²``."""
        f = Coefficients(phi.dot(phi), phi)
        return quaternion.rodrigues(phi, f.cos_half_sq, f.f1, f.f2)

    def exp_backward(self, phi: Vector, grad: Matrix) -> Vector:
        """Return ``Jᵀ`` times the gradient in ω, where ``dR = hat(ω) R`` and ``ω = J dφ``."""
        grad_omega = axial(grad @ self.exp(phi).T)
        return J(phi).T @ grad_omega

    def log(self, a: Matrix) -> Vector:
        """Return the rotation vector of the nearest rotation, by way of its quaternion."""
        return quaternion.rotation_vector(quaternion.nearest(a))

    def log_backward(self, a: Matrix, phi: Vector, grad: Vector) -> Matrix:
        """Lift ``J⁻ᵀ grad``, the gradient in ω where ``dR = hat(ω) R``, to a gradient in ``a``.

        On the group the lift is ``hat(grad_omega / 2) R``. Just off it, with the polar
        decomposition ``a = P R``, the 1/2 becomes ``(tr(P) I - P)⁻¹``. Three terms of its Neumann
        series make second derivatives right as well.
        """
        grad_omega = J_inverse(phi).T @ grad
        R = self.exp(phi)
        strain = (a - R) @ R.T  # P - I
        excess = 0.5 * (strain.trace() * identity(3) - strain)
        return skew(0.5 * (grad_omega - excess @ (grad_omega - excess @ grad_omega))) @ R

    def left_jacobian(self, phi: Vector) -> Matrix:
        """Return J as a matrix."""
        return J(phi).matrix()

    def left_jacobian_inverse(self, phi: Vector) -> Matrix:
        """Return J⁻¹ as a matrix."""
        return J_inverse(phi).matrix()

    def hat(self, phi: Vector) -> Matrix:
        """Return the skew-symmetric matrix K."""
        return skew(phi)

    def vee(self, m: Matrix) -> Vector:
        """Read φ from K."""
        return Vector([m[2][1], m[0][2], m[1][0]])

    def adjoint(self, a: Matrix) -> Matrix:
        """Return the rotation itself."""
        return a

    def project(self, m: Matrix) -> Matrix:
        """Return the rotation that is nearest in the Frobenius norm."""
        return nearest_rotation(m)


so3 = SO3Formulas()
