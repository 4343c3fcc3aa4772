"""exp, log and their backward passes for the groups that translate: SE3, SE2 and Sim3.

A pose is ``[[R, t], [0, 1]]`` and a twist is ``ξ = (ρ, φ)``. Summing the series of hat(ξ) gives

    exp(ξ) = [[exp(φ), J ρ], [0, 1]]        J = Σ hat(φ)ⁿ / (n + 1)!

The group's left Jacobian, defined by ``exp(ξ + δ) ≈ exp(𝒥 δ) exp(ξ)``, is

    𝒥 = [[J, Q], [0, J_φ]]                  Q δ = D δ - hat(J_φ δ) t,    D = ∂(J ρ)/∂φ

where J_φ is the left Jacobian of the rotation group. In SE3, J_φ is J and Q = D + hat(t) J.
docs/mathematics.md derives all of it.
"""

from abc import abstractmethod
from typing import Protocol

from ..symbolic.linalg import Matrix, Shape, Vector, block_triangular, identity
from .group import GroupFormulas, LinearFormulas


class LinearMap(Protocol):
    """A matrix, or anything else that can be transposed and applied to a vector."""

    @property
    def T(self) -> "LinearMap":
        """The transposed map."""

    def __matmul__(self, v: Vector, /) -> Vector: ...


class AffineFormulas(GroupFormulas):
    """The formulas of a group that is a linear group followed by a translation.

    A subclass names its ``linear`` group and defines J, J⁻¹ and Dᵀ.
    """

    linear: LinearFormulas

    @abstractmethod
    def J(self, phi: Vector) -> LinearMap:
        """Return the map J from a twist's ρ to its pose's translation. It is often called V."""

    @abstractmethod
    def J_inverse(self, phi: Vector) -> LinearMap:
        """Return the map J⁻¹ from a pose's translation to its twist's ρ."""

    @abstractmethod
    def D_transposed(self, rho: Vector, phi: Vector, g: Vector) -> Vector:
        """Return ``Dᵀ g``, which is the gradient of ``gᵀ J(φ) ρ`` in φ."""

    def exp(self, xi: Vector) -> Matrix:
        """Return the pose ``[[exp(φ), J ρ], [0, 1]]``."""
        rho, phi = self._split_twist(xi)
        return self.join(self.linear.exp(phi), self.J(phi) @ rho)

    def exp_backward(self, xi: Vector, grad: Matrix) -> Vector:
        """Return ``𝒥ᵀ g``, where g is ``grad`` projected on to the tangent space.

        In SE3, with ``grad_ω = axial(grad_R Rᵀ)``, that is ``g = (grad_t, grad_ω + t × grad_t)``.
        So the result is ``Jᵀ grad_t`` for ρ and ``Qᵀ grad_t + Jᵀ (grad_ω + t × grad_t)`` for φ.
        The ``hat(t) J`` in Q cancels ``t × grad_t`` exactly, leaving ``Dᵀ grad_t + Jᵀ grad_ω``.
        """
        rho, phi = self._split_twist(xi)
        grad_R, grad_t = self._split_pose(grad)
        grad_rho = self.J(phi).T @ grad_t
        grad_phi = self.D_transposed(rho, phi, grad_t) + self.linear.exp_backward(phi, grad_R)
        return Vector([*grad_rho, *grad_phi])

    def log(self, a: Matrix) -> Vector:
        """Return the twist (ρ, φ), where φ is the logarithm of R and ``ρ = J⁻¹ t``."""
        R, t = self._split_pose(a)
        phi = self.linear.log(R)
        return Vector([*(self.J_inverse(phi) @ t), *phi])

    def log_backward(self, a: Matrix, xi: Vector, grad: Vector) -> Matrix:
        """Solve for ``𝒥⁻ᵀ grad`` by back substitution, and lift it to a gradient in ``a``."""
        R, _ = self._split_pose(a)
        rho, phi = self._split_twist(xi)
        grad_rho, grad_phi = self._split_twist(grad)
        grad_t = self.J_inverse(phi).T @ grad_rho
        grad_R = self.linear.log_backward(R, phi, grad_phi - self.D_transposed(rho, phi, grad_t))
        return grad_R.beside(Matrix([grad_t]).T).padded(a.shape)

    def D(self, rho: Vector, phi: Vector) -> Matrix:
        """Return the matrix ``D = ∂(J ρ)/∂φ``."""
        return Matrix(self.D_transposed(rho, phi, row) for row in identity(self.dim))

    def Q(self, rho: Vector, phi: Vector) -> Matrix:
        """Return the upper right block of the left Jacobian."""
        D, J_phi = self.D(rho, phi), self.linear.left_jacobian(phi)
        return D - self._velocities(J_phi, self.J(phi) @ rho)

    def left_jacobian(self, xi: Vector) -> Matrix:
        """Return ``[[J, Q], [0, J_φ]]``."""
        rho, phi = self._split_twist(xi)
        J = self._as_matrix(self.J(phi))
        return block_triangular(J, self.Q(rho, phi), self.linear.left_jacobian(phi))

    def left_jacobian_inverse(self, xi: Vector) -> Matrix:
        """Invert by blocks. The corner is ``-J⁻¹ Q J_φ⁻¹``, in which the J_φ inside Q cancels."""
        rho, phi = self._split_twist(xi)
        top, bottom = self._as_matrix(self.J_inverse(phi)), self.linear.left_jacobian_inverse(phi)
        inner = self.D(rho, phi) @ bottom - self._velocities(identity(len(phi)), self.J(phi) @ rho)
        return block_triangular(top, -(top @ inner), bottom)

    def adjoint(self, a: Matrix) -> Matrix:
        """Return the adjoint matrix, which in SE3 is ``[[R, hat(t) R], [0, R]]``."""
        R, t = self._split_pose(a)
        bottom = self.linear.adjoint(R)
        return block_triangular(R, -self._velocities(bottom, t), bottom)

    def hat(self, xi: Vector) -> Matrix:
        """Return ``[[hat(φ), ρ], [0, 0]]``."""
        rho, phi = self._split_twist(xi)
        return block_triangular(self.linear.hat(phi), Matrix([rho]).T, Matrix([[0]]))

    def vee(self, m: Matrix) -> Vector:
        """Read the twist (ρ, φ) from ``[[hat(φ), ρ], [0, 0]]``."""
        K, rho = self._split_pose(m)
        return Vector([*rho, *self.linear.vee(K)])

    def compose(self, a: Matrix, b: Matrix) -> Matrix:
        """Return ``a b``, without reading the last rows."""
        (R_a, _), (R_b, t_b) = self._split_pose(a), self._split_pose(b)
        return self.join(R_a @ R_b, self.act(a, t_b))

    def between(self, a: Matrix, b: Matrix) -> Matrix:
        """Return ``a⁻¹ b``, without reading the last rows."""
        (R_a, t_a), (R_b, t_b) = self._split_pose(a), self._split_pose(b)
        # Subtracting first keeps the digits of nearby poses far from the origin.
        return self.join(self.linear.solve(R_a, R_b), self.linear.solve(R_a, t_b - t_a))

    def act(self, a: Matrix, point: Vector) -> Vector:
        """Return ``R point + t``."""
        R, t = self._split_pose(a)
        return R @ point + t

    def project(self, m: Matrix) -> Matrix:
        """Project the linear part on to its group, and keep the translation."""
        R, t = self._split_pose(m)
        return self.join(self.linear.project(R), t)

    def renormalize(self, a: Matrix) -> Matrix:
        """Renormalise the linear part, and keep the translation."""
        R, t = self._split_pose(a)
        return self.join(self.linear.renormalize(R), t)

    def join(self, R: Matrix, t: Vector) -> Matrix:
        """Return the pose ``[[R, t], [0, 1]]``."""
        return block_triangular(R, Matrix([t]).T, identity(1))

    @property
    def shapes(self) -> tuple[Shape, ...]:
        """The homogeneous shape, and in 3D also the shape without the last row."""
        square = (self.dim + 1, self.dim + 1)
        # The last row is optional only in 3D: a (2, 3) may well be a batch of two SE2 twists.
        return (square, (3, 4)) if self.dim == 3 else (square,)

    def _split_twist(self, xi: Vector) -> tuple[Vector, Vector]:
        return xi[: self.dim], xi[self.dim :]

    def _split_pose(self, a: Matrix) -> tuple[Matrix, Vector]:
        rows = a.rows[: self.dim]
        return Matrix(row[: self.dim] for row in rows), Vector(row[self.dim] for row in rows)

    def _velocities(self, tangents: Matrix, point: Vector) -> Matrix:
        """Return, as columns, the velocity of ``point`` under each column of ``tangents``."""
        return Matrix(self.linear.hat(column) @ point for column in tangents.T).T

    def _as_matrix(self, linear_map: LinearMap) -> Matrix:
        return Matrix(linear_map @ column for column in identity(self.dim)).T
