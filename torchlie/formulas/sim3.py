"""Similarities in space. The linear part is ``sR``, with tangent (φ, σ) and ``s = e^σ``."""

from math import factorial

from ..symbolic.chain_rule import pullback
from ..symbolic.linalg import Array, Matrix, Vector, block_triangular, identity, select
from ..symbolic.scalar import Scalar, exp, log, scalar, sqrt, where
from ..symbolic.series import power_series, term_count
from .affine import AffineFormulas
from .angle import Coefficients
from .axial import AxialMatrix
from .group import LinearFormulas
from .so3 import so3

_SERIES_LIMIT = 2.0  # The series serves up to this value of |σ + iθ|.


def scale(a: Matrix) -> Scalar:
    """Return the scale s of a linear part ``sR``."""
    return sqrt(_scale_sq(a))


def unscaled(a: Matrix) -> Matrix:
    """Return the rotation R of a linear part ``sR``."""
    return (1 / scale(a)) * a


def _scale_sq(a: Matrix) -> Scalar:
    return a.dot(a) / 3


def _with_scale_axis(m: Matrix) -> Matrix:
    """Extend a map of rotation vectors to (φ, σ). Scaling commutes with all, so σ is kept."""
    return block_triangular(m, Matrix([[0], [0], [0]]), identity(1))


class ScaledRotationFormulas(LinearFormulas):
    """The formulas of scaled rotations ``sR``, whose tangents are (φ, σ)."""

    dim = 3
    dof = 4

    def exp(self, xi: Vector) -> Matrix:
        """Return the rotation by φ, scaled by ``e^σ``."""
        return exp(xi[3]) * so3.exp(xi[:3])

    def exp_backward(self, xi: Vector, grad: Matrix) -> Vector:
        """Apply the product rule to ``e^σ exp(φ)``."""
        phi = xi[:3]
        return exp(xi[3]) * Vector([*so3.exp_backward(phi, grad), grad.dot(so3.exp(phi))])

    def log(self, a: Matrix) -> Vector:
        """Return ``(log R, log s)``."""
        return Vector([*so3.log(unscaled(a)), log(_scale_sq(a)) / 2])

    def log_backward(self, a: Matrix, xi: Vector, grad: Vector) -> Matrix:
        """Add the gradient through R, which is tangential, to the radial one through s."""
        R = unscaled(a)
        return (1 / scale(a)) * (so3.log_backward(R, xi[:3], grad[:3]) + grad[3] / 3 * R)

    def hat(self, xi: Vector) -> Matrix:
        """Return ``hat(φ) + σ I``."""
        return so3.hat(xi[:3]) + xi[3] * identity(3)

    def vee(self, m: Matrix) -> Vector:
        """Read (φ, σ) from ``hat(φ) + σ I``."""
        return Vector([*so3.vee(m), m[0][0]])

    def solve(self, a: Matrix, x: Array) -> Array:
        """Return ``a⁻¹ x``, which is ``aᵀ x / s²``."""
        return (1 / _scale_sq(a)) * (a.T @ x)

    def adjoint(self, a: Matrix) -> Matrix:
        """Return ``diag(R, 1)``."""
        return _with_scale_axis(unscaled(a))

    def left_jacobian(self, xi: Vector) -> Matrix:
        """Return ``diag(J, 1)``, with the J of SO(3)."""
        return _with_scale_axis(so3.left_jacobian(xi[:3]))

    def left_jacobian_inverse(self, xi: Vector) -> Matrix:
        """Return ``diag(J⁻¹, 1)``, with the J of SO(3)."""
        return _with_scale_axis(so3.left_jacobian_inverse(xi[:3]))

    def project(self, m: Matrix) -> Matrix:
        """Return the nearest rotation, times the scale that fits it to ``m`` by least squares."""
        R = so3.project(m)
        return R.dot(m) / 3 * R


def _series_coefficient(n: int) -> float:
    return 1 / factorial(n + 1)


def _expm1_ratio(sigma: Scalar) -> Scalar:
    """Return ``(e^σ - 1) / σ``, which is 1 at zero."""
    small = abs(sigma) < 1
    series = power_series(where(small, sigma, 0), _series_coefficient, 1)
    return where(small, series, (exp(sigma) - 1) / where(small, 1, sigma))


def _J_coefficients(point: Vector) -> Vector:
    """Find (a, b, c) in ``Σ (K + σI)ⁿ/(n+1)! = a I + b K + c φφᵀ``, at the point (θ², σ).

    The closed forms divide by σ² + θ² alone, so they hold when either of the two vanishes. Where
    both are small the series is summed to full precision.
    """
    theta_sq, sigma = point
    radius_sq = sigma * sigma + theta_sq
    small = radius_sq < _SERIES_LIMIT**2

    x, y = where(small, theta_sq, 0), where(small, sigma, 0)
    a = b = c = scalar(0)
    for n in reversed(range(term_count(_series_coefficient, _SERIES_LIMIT) + 2)):
        a, b, c = y * a - x * b + _series_coefficient(n), y * b + a, y * c + b
    series = Vector([a, b, c])

    f, s = Coefficients(theta_sq), exp(sigma)
    real, imaginary = s * f.f0 - 1, s * f.f1  # e^(σ + iθ) - 1 = real + iθ imaginary
    closed = (1 / where(small, 1, radius_sq)) * Vector(
        [
            sigma * real + theta_sq * imaginary,
            sigma * imaginary - real,
            _expm1_ratio(sigma) - imaginary + sigma * s * f.f2,
        ]
    )
    return select(small, series, closed)


def _angle_and_scale(xi: Vector) -> Vector:
    return Vector([xi[:3].dot(xi[:3]), xi[3]])


class Sim3Formulas(AffineFormulas):
    """The formulas of Sim(3), whose twists are (ρ, φ, σ). Here ``phi`` holds both φ and σ."""

    dim = 3
    dof = 7
    linear = ScaledRotationFormulas()

    def J(self, phi: Vector) -> AxialMatrix:
        """Return ``Σ (K + σI)ⁿ/(n+1)!``."""
        return AxialMatrix(phi[:3], *_J_coefficients(_angle_and_scale(phi)))

    def J_inverse(self, phi: Vector) -> AxialMatrix:
        """Invert J in closed form."""
        return self.J(phi).inverse()

    def D_transposed(self, rho: Vector, phi: Vector, g: Vector) -> Vector:
        """Differentiate ``gᵀ J ρ`` in (φ, σ), using the chain rule for the coefficients of J."""
        J = self.J(phi)
        [(by_theta_sq, by_sigma)] = pullback(
            _J_coefficients, [_angle_and_scale(phi)], J.coefficient_gradient(rho, g)
        )
        return Vector([*(J.axis_gradient(rho, g) + 2 * by_theta_sq * phi[:3]), by_sigma])

    def scale(self, a: Matrix) -> Vector:
        """Return the scale of a similarity, as a vector of one entry."""
        return Vector([scale(self._split_pose(a)[0])])

    def rotation(self, a: Matrix) -> Matrix:
        """Return the rotation of a similarity, without its scale."""
        return unscaled(self._split_pose(a)[0])


sim3 = Sim3Formulas()
