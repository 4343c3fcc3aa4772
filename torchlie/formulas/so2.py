"""Rotations in the plane. They commute, so every Jacobian is 1."""

from ..symbolic.linalg import Matrix, Vector, identity
from ..symbolic.scalar import Real, atan2, cos, sin
from .angle import wrap
from .group import LinearFormulas
from .polar import direction


def planar(real: Real, imaginary: Real) -> Matrix:
    """Return the matrix that multiplies by a complex number."""
    return Matrix([[real, -imaginary], [imaginary, real]])


def _complex_part(m: Matrix) -> Vector:
    """Return twice the complex number whose matrix is nearest to ``m``."""
    return Vector([m[0][0] + m[1][1], m[1][0] - m[0][1]])


class SO2Formulas(LinearFormulas):
    """The formulas of SO(2), whose tangent is the angle θ."""

    dim = 2
    dof = 1

    def exp(self, theta: Vector) -> Matrix:
        """Return the rotation by θ."""
        return planar(cos(theta[0]), sin(theta[0]))

    def exp_backward(self, theta: Vector, grad: Matrix) -> Vector:
        """Return the gradient in θ, from ``dR = hat(dθ) R``."""
        (real, imaginary), angle = _complex_part(grad), theta[0]
        return Vector([imaginary * cos(angle) - real * sin(angle)])

    def log(self, a: Matrix) -> Vector:
        """Return the angle in (-π, π] of the nearest rotation."""
        real, imaginary = _complex_part(a)
        return Vector([wrap(atan2(imaginary, real))])

    def log_backward(self, a: Matrix, theta: Vector, grad: Vector) -> Matrix:
        """Return the gradient in ``a``, which on the group is ``hat(grad / 2) R``."""
        z = _complex_part(a)
        return grad[0] / z.dot(z) * planar(-z[1], z[0])

    def hat(self, theta: Vector) -> Matrix:
        """Return ``[[0, -θ], [θ, 0]]``."""
        return planar(0, theta[0])

    def vee(self, m: Matrix) -> Vector:
        """Read θ from ``[[0, -θ], [θ, 0]]``."""
        return Vector([m[1][0]])

    def adjoint(self, a: Matrix) -> Matrix:
        """Return the 1×1 identity."""
        return identity(1)

    def left_jacobian(self, xi: Vector) -> Matrix:
        """Return the 1×1 identity."""
        return identity(1)

    left_jacobian_inverse = left_jacobian

    def project(self, m: Matrix) -> Matrix:
        """Return the nearest rotation, or the identity if all are equally near."""
        return planar(*direction(_complex_part(m)))


so2 = SO2Formulas()
