"""Conversions between rotation matrices and quaternions, Euler angles or the 6D representation."""

from itertools import product
from math import pi

from ..symbolic.linalg import Matrix, Vector, identity
from ..symbolic.scalar import Scalar, atan2, cos, sin, sqrt, where
from ..symbolic.series import epsilon
from . import quaternion
from .angle import wrap

QUATERNION_ORDERS = ("xyzw", "wxyz")
EULER_SEQUENCES = tuple(
    a + b + c for axes in ("xyz", "XYZ") for a, b, c in product(axes, repeat=3) if a != b != c
)


def from_quaternion(order: str, q: Vector) -> Matrix:
    """Convert a quaternion of any nonzero length, with its entries in ``order``, to a matrix."""
    return quaternion.to_matrix(Vector(q[order.index(name)] for name in "wxyz").rescaled())


def to_quaternion(order: str, a: Matrix) -> Vector:
    """Convert a rotation to the unit quaternion with w >= 0, with its entries in ``order``."""
    q = quaternion.nearest(a).normalized()
    return Vector(q["wxyz".index(name)] for name in order)


def from_6d(columns: Vector) -> Matrix:
    """Orthonormalise two stacked columns into a rotation (Zhou et al., 2019)."""
    x = columns[:3].rescaled().normalized()
    # Cross products stay orthogonal where the difference in Gram-Schmidt would cancel.
    y = x.cross(columns[3:].rescaled()).cross(x).rescaled().normalized()
    return Matrix([x, y, x.cross(y)]).T


def to_6d(a: Matrix) -> Vector:
    """Stack the first two columns of a rotation."""
    return Vector([*a.T[0], *a.T[1]])


def from_euler(seq: str, angles: Vector) -> Matrix:
    """Compose three rotations about the axes of ``seq``, which are intrinsic if upper case."""
    R = identity(3)
    for name, angle in zip(seq, angles, strict=True):
        factor = _axis_rotation("xyz".index(name.lower()), angle)
        R = R @ factor if seq.isupper() else factor @ R
    return R


def _axis_rotation(axis: int, angle: Scalar) -> Matrix:
    about_x = Matrix([[1, 0, 0], [0, cos(angle), -sin(angle)], [0, sin(angle), cos(angle)]])
    return Matrix([about_x[i - axis][j - axis] for j in range(3)] for i in range(3))


def to_euler(seq: str, a: Matrix) -> Vector:
    """Find Euler angles from the quaternion, by the method of Bernardes and Viollet (2022).

    For angles (α, β, γ) about the fixed axes i, j, i, the quaternion is two complex numbers:

        w + i qᵢ = cos(β/2) e^(i (γ + α)/2)        qⱼ + i qₖ = sin(β/2) e^(i (γ - α)/2)

    Three distinct axes come to the same after a quarter turn about j. In gimbal lock one of the
    numbers vanishes, and its phase is chosen so that the last angle of ``seq`` is zero.
    """
    moving_axes = seq.isupper()
    i, j, last = ("xyz".index(name) for name in (seq[::-1] if moving_axes else seq).lower())
    k, handedness = 3 - i - j, 1 if (j - i) % 3 == 1 else -1
    q = quaternion.nearest(a).normalized()
    w, x, y, z = q[0], q[1 + i], q[1 + j], handedness * q[1 + k]
    if last != i:
        w, x, y, z = w - y, x + z, y + w, z - x
    outer, inner = Vector([w, x]), Vector([y, z])

    no_outer, outer_length, half_sum = _polar_form(outer)
    no_inner, inner_length, half_difference = _polar_form(inner)
    lock_sign = 1 if moving_axes else -1
    half_sum = where(no_outer, lock_sign * half_difference, half_sum)
    half_difference = where(no_inner, lock_sign * half_sum, half_difference)

    alpha, gamma = half_sum - half_difference, half_sum + half_difference
    beta = 2 * atan2(inner_length, outer_length)
    if last != i:
        beta, gamma = beta - pi / 2, handedness * gamma
    angles = [wrap(alpha), beta, wrap(gamma)]
    return Vector(angles[::-1] if moving_axes else angles)


def _polar_form(z: Vector) -> tuple[Scalar, Scalar, Scalar]:
    """Return whether a complex number is zero to within rounding, its modulus and its phase."""
    vanishes = z.dot(z) < (4 * epsilon.get()) ** 2
    length = where(vanishes, 0, sqrt(where(vanishes, 1, z.dot(z))))
    return vanishes, length, atan2(z[1], where(vanishes, 1, z[0]))
