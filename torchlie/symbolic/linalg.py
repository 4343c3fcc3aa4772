"""Small vectors and matrices of scalars, so that formulas read like the textbook."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple, TypeVar, overload

from .scalar import Real, Scalar, detach, maximum, scalar, sqrt, where

Shape = tuple[int, ...]


class Vector:
    """A vector of symbolic scalars, with the usual arithmetic."""

    def __init__(self, entries: Iterable[Real]) -> None:
        self.entries = tuple(map(scalar, entries))
        self.shape: Shape = (len(self.entries),)

    def __iter__(self) -> Iterator[Scalar]:
        return iter(self.entries)

    def __len__(self) -> int:
        return len(self.entries)

    @overload
    def __getitem__(self, index: int) -> Scalar: ...
    @overload
    def __getitem__(self, index: slice) -> Vector: ...
    def __getitem__(self, index: int | slice) -> Scalar | Vector:
        return Vector(self.entries[index]) if isinstance(index, slice) else self.entries[index]

    def __add__(self, other: Vector) -> Vector:
        return Vector(a + b for a, b in zip(self, other, strict=True))

    def __sub__(self, other: Vector) -> Vector:
        return self + -other

    def __neg__(self) -> Vector:
        return Vector(-a for a in self)

    def __rmul__(self, factor: Real) -> Vector:
        return Vector(factor * a for a in self)

    def __truediv__(self, divisor: Real) -> Vector:
        return Vector(a / divisor for a in self)

    def dot(self, other: Vector) -> Scalar:
        """Return the inner product."""
        return sum((a * b for a, b in zip(self, other, strict=True)), scalar(0))

    def cross(self, other: Vector) -> Vector:
        """Return the cross product of two 3-vectors."""
        (x, y, z), (u, v, w) = self, other
        return Vector([y * w - z * v, z * u - x * w, x * v - y * u])

    def rescaled(self) -> Vector:
        """Divide by the largest magnitude, so that the squared norm cannot under- or overflow."""
        return self / detach(maximum(*map(abs, self)))

    def normalized(self) -> Vector:
        """Divide by the Euclidean norm."""
        return self / sqrt(self.dot(self))


class Matrix:
    """A matrix of symbolic scalars, stored as rows, with the usual arithmetic."""

    def __init__(self, rows: Iterable[Iterable[Real]]) -> None:
        self.rows = tuple(map(Vector, rows))
        self.shape: Shape = (len(self.rows), len(self.rows[0]))

    @property
    def entries(self) -> tuple[Scalar, ...]:
        """The entries in row-major order."""
        return tuple(entry for row in self for entry in row)

    @property
    def T(self) -> Matrix:
        """The transpose."""
        return Matrix(zip(*self.rows, strict=True))

    def __iter__(self) -> Iterator[Vector]:
        return iter(self.rows)

    def __getitem__(self, row: int) -> Vector:
        return self.rows[row]

    def __add__(self, other: Matrix) -> Matrix:
        return Matrix(a + b for a, b in zip(self, other, strict=True))

    def __sub__(self, other: Matrix) -> Matrix:
        return self + -other

    def __neg__(self) -> Matrix:
        return Matrix(-row for row in self)

    def __rmul__(self, factor: Real) -> Matrix:
        return Matrix(factor * row for row in self)

    def __matmul__(self, other: Array) -> Array:
        if isinstance(other, Vector):
            return Vector(row.dot(other) for row in self)
        columns = other.T
        return Matrix(columns @ row for row in self)

    def dot(self, other: Matrix) -> Scalar:
        """Return the Frobenius inner product."""
        return sum((a.dot(b) for a, b in zip(self, other, strict=True)), scalar(0))

    def trace(self) -> Scalar:
        """Return the sum of the diagonal."""
        return sum((row[i] for i, row in enumerate(self)), scalar(0))

    def beside(self, other: Matrix) -> Matrix:
        """Return the block matrix ``[self, other]``."""
        return Matrix([*a, *b] for a, b in zip(self, other, strict=True))

    def padded(self, shape: Shape) -> Matrix:
        """Append rows and columns of zeros, up to ``shape``."""
        rows = [*self, *[()] * (shape[0] - self.shape[0])]
        return Matrix([*row, *[0.0] * (shape[1] - len(tuple(row)))] for row in rows)

    def solve(self, b: Vector, regularise: Callable[[Scalar], Scalar] = scalar) -> Vector:
        """Return ``self⁻¹ b`` by Gauss-Jordan elimination without pivoting.

        That is stable for a positive definite matrix. ``regularise`` may replace each pivot before
        it is divided by.
        """
        rows = list(self.beside(Matrix([b]).T))
        for i in range(len(rows)):
            pivot = rows[i][1:] / regularise(rows[i][0])
            rows = [pivot if j == i else row[1:] - row[0] * pivot for j, row in enumerate(rows)]
        return Vector(row[0] for row in rows)


class Block(NamedTuple):
    """An array that is neither a vector nor a matrix. Only fused functions have them."""

    entries: tuple[Scalar, ...]
    shape: Shape


Array = TypeVar("Array", Vector, Matrix)
Element = Vector | Matrix | Block


def identity(size: int) -> Matrix:
    """Return the identity matrix with ``size`` rows."""
    return Matrix([float(i == j) for j in range(size)] for i in range(size))


def block_triangular(top_left: Matrix, top_right: Matrix, bottom_right: Matrix) -> Matrix:
    """Return the block matrix ``[[top_left, top_right], [0, bottom_right]]``."""
    zeros = Matrix([0.0] * top_left.shape[1] for _ in bottom_right)
    return Matrix([*top_left.beside(top_right), *zeros.beside(bottom_right)])


def skew(v: Vector) -> Matrix:
    """Return the skew-symmetric matrix that maps u to ``v × u``."""
    x, y, z = v
    return Matrix([[0, -z, y], [z, 0, -x], [-y, x, 0]])


def axial(m: Matrix) -> Vector:
    """Return the axial vector of ``m - mᵀ``, which ``skew`` maps back to that matrix."""
    return Vector([m[2][1] - m[1][2], m[0][2] - m[2][0], m[1][0] - m[0][1]])


def select(condition: Scalar, if_true: Vector, if_false: Vector) -> Vector:
    """Choose one of two vectors, by applying ``where`` to each entry."""
    return Vector(where(condition, a, b) for a, b in zip(if_true, if_false, strict=True))


def select_largest(keys: Iterable[Scalar], candidates: Iterable[Vector]) -> Vector:
    """Return the candidate with the largest key, or the first such in a tie."""
    (best_key, best), *others = zip(keys, candidates, strict=True)
    for key, candidate in others:
        better = best_key < key
        best_key, best = where(better, key, best_key), select(better, candidate, best)
    return best


def from_entries(entries: Iterable[Real], shape: Shape) -> Element:
    """Arrange entries, given in row-major order, into an array of ``shape``."""
    flat = Vector(entries)
    if len(shape) == 1:
        return flat
    if len(shape) != 2:
        return Block(flat.entries, shape)
    return Matrix(flat[start : start + shape[1]] for start in range(0, len(flat), shape[1]))
