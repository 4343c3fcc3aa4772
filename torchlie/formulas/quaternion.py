"""Conversions to and from quaternions (w, x, y, z), which may have any nonzero length."""

from ..symbolic.linalg import Matrix, Vector, axial, select_largest, skew
from ..symbolic.scalar import Real, atan2, sqrt, where
from ..symbolic.series import power_series

_SERIES_LIMIT = 0.01  # The series serves up to this value of tan²(θ/2).


def rodrigues(v: Vector, cos_half_sq: Real, b: Real, c: Real) -> Matrix:
    """Return the rotation ``I + b K + c K²``, with K = hat(v) and ``cos_half_sq = 1 - c |v|²/2``.

    The diagonal is written ``cos_half_sq + (c/2)(x² - y² - z²)``: no term exceeds 1, which
    halves the rounding error near a half turn.
    """
    skew_part, squares = skew(b * v), [x * x for x in v]

    def entry(i: int, j: int) -> Real:
        if i == j:
            return cos_half_sq + c / 2 * (squares[i] - (squares[i - 1] + squares[i - 2]))
        return c * (v[i] * v[j]) + skew_part[i][j]

    return Matrix([entry(i, j) for j in range(3)] for i in range(3))


def to_matrix(q: Vector) -> Matrix:
    """Return the rotation matrix of ``q / |q|``."""
    w, v = q[0], q[1:]
    length_sq = w * w + v.dot(v)
    c = 2 / length_sq
    return rodrigues(v, w * w / length_sq, c * w, c)


def nearest(m: Matrix) -> Vector:
    """Find the quaternion, with w >= 0, of the rotation nearest to an almost orthogonal matrix.

    It is the leading eigenvector of the 4×4 below (Bar-Itzhack, 2000), which is ``4 q qᵀ`` for an
    exact rotation. Two power iterations from the best column leave an error of third order in the
    distance to the group, and no angle is a special case. The result is not normalised.
    """
    x, y, z = axial(m)
    xy, xz, yz = m[0][1] + m[1][0], m[0][2] + m[2][0], m[1][2] + m[2][1]
    plus, minus = 1 + m[0][0], 1 - m[0][0]
    total, difference = m[1][1] + m[2][2], m[1][1] - m[2][2]
    outer = Matrix(
        [
            [plus + total, x, y, z],
            [x, plus - total, xy, xz],
            [y, xy, minus + difference, yz],
            [z, xz, yz, minus - difference],
        ]
    )
    q = outer @ (outer @ select_largest((outer[i][i] for i in range(4)), outer))
    return where(q[0] < 0, -1, 1) * q


def rotation_vector(q: Vector) -> Vector:
    """Return the rotation vector ``φ = 2 atan2(|v|, w) v / |v|`` of (w, v), for w >= 0."""
    w, v = q[0], q[1:]
    v_sq = v.dot(v)
    small = v_sq < _SERIES_LIMIT * (w * w)

    inverse_w = 1 / where(small, w, 1)
    tan_sq = where(small, v_sq, 0) * (inverse_w * inverse_w)
    series = power_series(tan_sq, lambda k: 2 * (-1) ** k / (2 * k + 1), _SERIES_LIMIT)

    length = sqrt(where(small, 1, v_sq))
    return where(small, series * inverse_w, 2 * atan2(length, w) / length) * v
