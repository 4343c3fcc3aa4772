"""Power series in K = hat(φ). Since K³ = -θ²K, each collapses to three terms."""

from __future__ import annotations

from typing import NamedTuple

from ..symbolic.linalg import Matrix, Vector, identity, skew
from ..symbolic.scalar import Scalar


class AxialMatrix(NamedTuple):
    """The matrix ``a I + b K + c φφᵀ``, which is applied with one cross and one dot product."""

    phi: Vector
    a: Scalar
    b: Scalar
    c: Scalar

    @property
    def T(self) -> AxialMatrix:
        """The transpose."""
        return self._replace(b=-self.b)

    def __matmul__(self, v: Vector) -> Vector:
        phi, a, b, c = self
        return a * v + b * phi.cross(v) + c * phi.dot(v) * phi

    def matrix(self) -> Matrix:
        """Write out the nine entries."""
        phi, a, b, c = self
        return a * identity(3) + skew(b * phi) + c * Matrix(x * phi for x in phi)

    def inverse(self) -> AxialMatrix:
        """Invert by the eigenvalues: ``a ± iθb`` across the axis, and ``a + θ²c`` along it."""
        phi, a, b, c = self
        theta_sq = phi.dot(phi)
        across_sq, along = a * a + theta_sq * (b * b), a + theta_sq * c
        return AxialMatrix(phi, a / across_sq, -b / across_sq, (b * b - a * c) / across_sq / along)

    def coefficient_gradient(self, rho: Vector, g: Vector) -> Vector:
        """Return the gradient of ``gᵀ M ρ`` in (a, b, c), where M is this matrix."""
        return Vector([g.dot(rho), self.phi.dot(rho.cross(g)), self.phi.dot(rho) * self.phi.dot(g)])

    def axis_gradient(self, rho: Vector, g: Vector) -> Vector:
        """Return the gradient of ``gᵀ M ρ`` in φ, with (a, b, c) held fixed."""
        phi, _, b, c = self
        return b * rho.cross(g) + c * phi.dot(g) * rho + c * phi.dot(rho) * g
