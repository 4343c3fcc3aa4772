"""Small vectors and matrices of scalars, so that formulas read like the textbook."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple, TypeVar, overload

from .scalar import Real, Scalar, detach, maximum, scalar, sqrt, where

Shape = tuple[int, ...]


class Vector:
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
        return sum((a * b for a, b in zip(self, other, strict=True)), scalar(0))

    def cross(self, other: Vector) -> Vector:
        (x, y, z), (u, v, w) = self, other
        return Vector([y * w - z * v, z * u - x * w, x * v - y * u])

    def rescaled(self) -> Vector:
        """The same direction with a largest entry of 1: its square cannot under- or overflow."""
        return self / detach(maximum(*map(abs, self)))

    def normalized(self) -> Vector:
        return self / sqrt(self.dot(self))


class Matrix:
    def __init__(self, rows: Iterable[Iterable[Real]]) -> None:
        self.rows = tuple(map(Vector, rows))
        self.shape: Shape = (len(self.rows), len(self.rows[0]))

    @property
    def entries(self) -> tuple[Scalar, ...]:
        return tuple(entry for row in self for entry in row)

    @property
    def T(self) -> Matrix:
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
        """The Frobenius inner product."""
        return sum((a.dot(b) for a, b in zip(self, other, strict=True)), scalar(0))

    def trace(self) -> Scalar:
        return sum((row[i] for i, row in enumerate(self)), scalar(0))

    def beside(self, other: Matrix) -> Matrix:
        return Matrix([*a, *b] for a, b in zip(self, other, strict=True))

    def padded(self, shape: Shape) -> Matrix:
        """With rows and columns of zeros added, up to ``shape``."""
        rows = [*self, *[()] * (shape[0] - self.shape[0])]
        return Matrix([*row, *[0.0] * (shape[1] - len(tuple(row)))] for row in rows)

    def solve(self, b: Vector, mend_pivot: Callable[[Scalar], Scalar] = scalar) -> Vector:
        """``self⁻¹ b`` by elimination without pivoting, so the diagonal must be strong."""
        rows = list(self.beside(Matrix([b]).T))
        for i in range(len(rows)):
            pivot = rows[i][1:] / mend_pivot(rows[i][0])
            rows = [pivot if j == i else row[1:] - row[0] * pivot for j, row in enumerate(rows)]
        return Vector(row[0] for row in rows)


class Block(NamedTuple):
    """Entries of any other shape, which no formula of a group needs."""

    entries: tuple[Scalar, ...]
    shape: Shape


Array = TypeVar("Array", Vector, Matrix)
Element = Vector | Matrix | Block


def identity(size: int) -> Matrix:
    return Matrix([float(i == j) for j in range(size)] for i in range(size))


def block_triangular(top_left: Matrix, top_right: Matrix, bottom_right: Matrix) -> Matrix:
    zeros = Matrix([0.0] * top_left.shape[1] for _ in bottom_right)
    return Matrix([*top_left.beside(top_right), *zeros.beside(bottom_right)])


def skew(v: Vector) -> Matrix:
    """The matrix of ``v × ·``."""
    x, y, z = v
    return Matrix([[0, -z, y], [z, 0, -x], [-y, x, 0]])


def axial(m: Matrix) -> Vector:
    """The vector whose skew matrix is ``m - mᵀ``."""
    return Vector([m[2][1] - m[1][2], m[0][2] - m[2][0], m[1][0] - m[0][1]])


def select(condition: Scalar, if_true: Vector, if_false: Vector) -> Vector:
    return Vector(where(condition, a, b) for a, b in zip(if_true, if_false, strict=True))


def select_largest(keys: Iterable[Scalar], candidates: Iterable[Vector]) -> Vector:
    """The candidate with the largest key; the first of them in a tie."""
    (best_key, best), *others = zip(keys, candidates, strict=True)
    for key, candidate in others:
        better = best_key < key
        best_key, best = where(better, key, best_key), select(better, candidate, best)
    return best


def from_entries(entries: Iterable[Real], shape: Shape) -> Element:
    flat = Vector(entries)
    if len(shape) == 1:
        return flat
    if len(shape) != 2:
        return Block(flat.entries, shape)
    return Matrix(flat[start : start + shape[1]] for start in range(0, len(flat), shape[1]))
