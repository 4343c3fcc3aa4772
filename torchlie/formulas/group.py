"""What each group must define, and the formulas that follow from that for all of them."""

from abc import ABC, abstractmethod
from typing import Any

from ..symbolic.chain_rule import pullback
from ..symbolic.linalg import Array, Matrix, Shape, Vector, identity


class GroupFormulas(ABC):
    """Elements are matrices ``a`` and ``b``, tangents are vectors ``xi``.

    A backward formula takes the forward's arguments and the gradient of its result. Those of log
    and minus take the result too: at a half turn, computing it again could give the other sign.
    Gradients are Euclidean: one number per entry.
    """

    dim: int  # of the space that is acted on
    dof: int

    @property
    @abstractmethod
    def shapes(self) -> tuple[Shape, ...]:
        """The accepted shapes of an element; results have the first."""

    @abstractmethod
    def hat(self, xi: Vector) -> Matrix: ...
    @abstractmethod
    def vee(self, m: Matrix) -> Vector: ...
    @abstractmethod
    def exp(self, xi: Vector) -> Matrix: ...
    @abstractmethod
    def exp_backward(self, xi: Vector, grad: Matrix) -> Vector: ...
    @abstractmethod
    def log(self, a: Matrix) -> Vector: ...
    @abstractmethod
    def log_backward(self, a: Matrix, xi: Vector, grad: Vector) -> Matrix: ...
    @abstractmethod
    def compose(self, a: Matrix, b: Matrix) -> Matrix: ...
    @abstractmethod
    def between(self, a: Matrix, b: Matrix) -> Matrix: ...
    @abstractmethod
    def act(self, a: Matrix, point: Vector) -> Vector: ...
    @abstractmethod
    def adjoint(self, a: Matrix) -> Matrix: ...
    @abstractmethod
    def left_jacobian(self, xi: Vector) -> Matrix: ...
    @abstractmethod
    def left_jacobian_inverse(self, xi: Vector) -> Matrix: ...

    @abstractmethod
    def project(self, m: Matrix) -> Matrix:
        """The nearest element to any matrix."""

    @abstractmethod
    def renormalize(self, a: Matrix) -> Matrix:
        """A cheap ``project`` for a matrix that is off the group by rounding only."""

    def inverse(self, a: Matrix) -> Matrix:
        return self.between(a, identity(self.shapes[0][0]))

    def compose_renormalized(self, a: Matrix, b: Matrix) -> Matrix:
        return self.renormalize(self.compose(a, b))

    def ad(self, xi: Vector) -> Matrix:
        x = self.hat(xi)
        return Matrix(self.vee(x @ y - y @ x) for y in map(self.hat, identity(self.dof))).T

    def right_jacobian(self, xi: Vector) -> Matrix:
        return self.left_jacobian(-xi)

    def right_jacobian_inverse(self, xi: Vector) -> Matrix:
        return self.left_jacobian_inverse(-xi)

    def plus_right(self, a: Matrix, xi: Vector) -> Matrix:
        return self.compose(a, self.exp(xi))

    def plus_right_backward(self, a: Matrix, xi: Vector, grad: Matrix) -> list[Any]:
        grad_a, grad_step = pullback(self.compose, (a, self.exp(xi)), grad)
        return [grad_a, self.exp_backward(xi, grad_step)]

    def plus_left(self, a: Matrix, xi: Vector) -> Matrix:
        return self.compose(self.exp(xi), a)

    def plus_left_backward(self, a: Matrix, xi: Vector, grad: Matrix) -> list[Any]:
        grad_step, grad_a = pullback(self.compose, (self.exp(xi), a), grad)
        return [grad_a, self.exp_backward(xi, grad_step)]

    def minus_right(self, a: Matrix, b: Matrix) -> Vector:
        return self.log(self.between(b, a))

    def minus_right_backward(self, a: Matrix, b: Matrix, xi: Vector, grad: Vector) -> list[Any]:
        return pullback(self.between, (b, a), self.log_backward(self.between(b, a), xi, grad))[::-1]

    def minus_left(self, a: Matrix, b: Matrix) -> Vector:
        return self.log(self._quotient(a, b))

    def minus_left_backward(self, a: Matrix, b: Matrix, xi: Vector, grad: Vector) -> list[Any]:
        return pullback(self._quotient, (a, b), self.log_backward(self._quotient(a, b), xi, grad))

    def _quotient(self, a: Matrix, b: Matrix) -> Matrix:
        return self.compose(a, self.inverse(b))


class LinearFormulas(GroupFormulas):
    """A group that keeps the origin in place. As it stands, a group of rotations."""

    @property
    def shapes(self) -> tuple[Shape, ...]:
        return ((self.dim, self.dim),)

    def solve(self, a: Matrix, x: Array) -> Array:
        """``a⁻¹ x``."""
        return a.T @ x

    def compose(self, a: Matrix, b: Matrix) -> Matrix:
        return a @ b

    def between(self, a: Matrix, b: Matrix) -> Matrix:
        return self.solve(a, b)

    def act(self, a: Matrix, point: Vector) -> Vector:
        return a @ point

    def renormalize(self, a: Matrix) -> Matrix:
        # A Newton-Schulz step: it squares the distance to the group.
        return a + a @ (0.5 * (identity(self.dim) - self.between(a, a)))
