"""What each group must define, and the formulas that follow from that for all of them."""

from abc import ABC, abstractmethod
from typing import Any

from ..symbolic.chain_rule import pullback
from ..symbolic.linalg import Array, Matrix, Shape, Vector, identity


class GroupFormulas(ABC):
    """The operations of a matrix Lie group, on elements ``a`` and ``b`` and tangents ``xi``.

    The notation follows Solà, Deray and Atchuthan, A micro Lie theory (2018).

    A backward formula takes the forward's arguments and the gradient of its result. Those of log
    and minus take the result too: at a half turn, computing it again could give the other sign.
    Gradients are Euclidean: one number per entry.
    """

    dim: int  # This is the dimension of the space that the group acts on.
    dof: int

    @property
    @abstractmethod
    def shapes(self) -> tuple[Shape, ...]:
        """The accepted shapes of an element. Results have the first of them."""

    @abstractmethod
    def hat(self, xi: Vector) -> Matrix:
        """Map a tangent vector to its matrix in the Lie algebra."""

    @abstractmethod
    def vee(self, m: Matrix) -> Vector:
        """Map a matrix in the Lie algebra to its tangent vector."""

    @abstractmethod
    def exp(self, xi: Vector) -> Matrix:
        """Return the matrix exponential of ``hat(xi)``."""

    @abstractmethod
    def exp_backward(self, xi: Vector, grad: Matrix) -> Vector:
        """Return the gradient in ``xi``, given the gradient in ``exp(xi)``."""

    @abstractmethod
    def log(self, a: Matrix) -> Vector:
        """Return the principal logarithm, as a tangent vector."""

    @abstractmethod
    def log_backward(self, a: Matrix, xi: Vector, grad: Vector) -> Matrix:
        """Return the gradient in ``a``, given ``xi = log(a)`` and the gradient in it."""

    @abstractmethod
    def compose(self, a: Matrix, b: Matrix) -> Matrix:
        """Return the product ``a b``."""

    @abstractmethod
    def between(self, a: Matrix, b: Matrix) -> Matrix:
        """Return the relative element ``a⁻¹ b``."""

    @abstractmethod
    def act(self, a: Matrix, point: Vector) -> Vector:
        """Transform a point by ``a``."""

    @abstractmethod
    def adjoint(self, a: Matrix) -> Matrix:
        """Return the matrix Ad for which ``a exp(xi) a⁻¹ = exp(Ad xi)``."""

    @abstractmethod
    def left_jacobian(self, xi: Vector) -> Matrix:
        """Return the matrix J for which ``exp(xi + δ) ≈ exp(J δ) exp(xi)``."""

    @abstractmethod
    def left_jacobian_inverse(self, xi: Vector) -> Matrix:
        """Return the inverse of the left Jacobian."""

    @abstractmethod
    def project(self, m: Matrix) -> Matrix:
        """Return the element that is nearest to any matrix."""

    @abstractmethod
    def renormalize(self, a: Matrix) -> Matrix:
        """Cheaply project a matrix that is off the group only by rounding."""

    def inverse(self, a: Matrix) -> Matrix:
        """Return ``a⁻¹``."""
        return self.between(a, identity(self.shapes[0][0]))

    def compose_renormalized(self, a: Matrix, b: Matrix) -> Matrix:
        """Return ``a b`` with its rounding errors projected away."""
        return self.renormalize(self.compose(a, b))

    def ad(self, xi: Vector) -> Matrix:
        """Return the matrix that maps a tangent y to the Lie bracket ``[xi, y]``."""
        x = self.hat(xi)
        return Matrix(self.vee(x @ y - y @ x) for y in map(self.hat, identity(self.dof))).T

    def right_jacobian(self, xi: Vector) -> Matrix:
        """Return the matrix J for which ``exp(xi + δ) ≈ exp(xi) exp(J δ)``."""
        return self.left_jacobian(-xi)

    def right_jacobian_inverse(self, xi: Vector) -> Matrix:
        """Return the inverse of the right Jacobian."""
        return self.left_jacobian_inverse(-xi)

    def plus_right(self, a: Matrix, xi: Vector) -> Matrix:
        """Return ``a exp(xi)``."""
        return self.compose(a, self.exp(xi))

    def plus_right_backward(self, a: Matrix, xi: Vector, grad: Matrix) -> list[Any]:
        """Return the gradients in ``a`` and ``xi``, given that in ``a exp(xi)``."""
        grad_a, grad_step = pullback(self.compose, (a, self.exp(xi)), grad)
        return [grad_a, self.exp_backward(xi, grad_step)]

    def plus_left(self, a: Matrix, xi: Vector) -> Matrix:
        """Return ``exp(xi) a``."""
        return self.compose(self.exp(xi), a)

    def plus_left_backward(self, a: Matrix, xi: Vector, grad: Matrix) -> list[Any]:
        """Return the gradients in ``a`` and ``xi``, given that in ``exp(xi) a``."""
        grad_step, grad_a = pullback(self.compose, (self.exp(xi), a), grad)
        return [grad_a, self.exp_backward(xi, grad_step)]

    def minus_right(self, a: Matrix, b: Matrix) -> Vector:
        """Return ``log(b⁻¹ a)``."""
        return self.log(self.between(b, a))

    def minus_right_backward(self, a: Matrix, b: Matrix, xi: Vector, grad: Vector) -> list[Any]:
        """Return the gradients in ``a`` and ``b``, given that in ``xi = log(b⁻¹ a)``."""
        return pullback(self.between, (b, a), self.log_backward(self.between(b, a), xi, grad))[::-1]

    def minus_left(self, a: Matrix, b: Matrix) -> Vector:
        """Return ``log(a b⁻¹)``."""
        return self.log(self._quotient(a, b))

    def minus_left_backward(self, a: Matrix, b: Matrix, xi: Vector, grad: Vector) -> list[Any]:
        """Return the gradients in ``a`` and ``b``, given that in ``xi = log(a b⁻¹)``."""
        return pullback(self._quotient, (a, b), self.log_backward(self._quotient(a, b), xi, grad))

    def _quotient(self, a: Matrix, b: Matrix) -> Matrix:
        return self.compose(a, self.inverse(b))


class LinearFormulas(GroupFormulas):
    """A group that keeps the origin in place. The defaults here are those of rotations."""

    @property
    def shapes(self) -> tuple[Shape, ...]:
        """The one shape of an element, which is square."""
        return ((self.dim, self.dim),)

    def solve(self, a: Matrix, x: Array) -> Array:
        """Return ``a⁻¹ x``."""
        return a.T @ x

    def compose(self, a: Matrix, b: Matrix) -> Matrix:
        """Return ``a b``."""
        return a @ b

    def between(self, a: Matrix, b: Matrix) -> Matrix:
        """Return ``a⁻¹ b``."""
        return self.solve(a, b)

    def act(self, a: Matrix, point: Vector) -> Vector:
        """Return ``a point``."""
        return a @ point

    def renormalize(self, a: Matrix) -> Matrix:
        """Take one Newton-Schulz step, which squares the distance to the group."""
        return a + a @ (0.5 * (identity(self.dim) - self.between(a, a)))
