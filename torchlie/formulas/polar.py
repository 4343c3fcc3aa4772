"""The rotation nearest to any 3×3 matrix, with no branch and no library SVD.

Singular vectors have no derivative where singular values repeat, as they do at every rotation.
So they are only used, detached, to turn the matrix into one whose nearest rotation is the
identity. Two Newton steps from there carry the derivatives, exact to third order.
"""

from ..symbolic.linalg import Matrix, Vector, axial, identity, select, select_largest
from ..symbolic.scalar import Scalar, detach, maximum, sqrt, where
from ..symbolic.series import epsilon
from . import quaternion

_JACOBI_SWEEPS = 4


def nearest_rotation(m: Matrix) -> Matrix:
    """Solve the special orthogonal Procrustes problem: minimise ``|R - m|`` over rotations R."""
    largest = detach(maximum(*map(abs, m.entries)))
    m = Matrix(row / where(largest <= 0, 1, largest) for row in m)
    U, V = _singular_vectors(Matrix(map(detach, row) for row in m))
    symmetric = U.T @ m @ V
    first = _newton_step(symmetric)
    return U @ (_newton_step(symmetric @ first.T) @ first) @ V.T


def direction(v: Vector) -> Vector:
    """Normalise ``v``, or return the first axis if it is zero."""
    vanishes = maximum(*map(abs, v)) <= 0
    return select(vanishes, identity(len(v))[0], v).rescaled().normalized()


def _newton_step(p: Matrix) -> Matrix:
    """Find the small rotation R that maximises ``tr(Rᵀ p)``, to first order.

    Its rotation vector ω solves ``(tr(p) I - sym p) ω = axial(p)``.
    """
    hessian = p.trace() * identity(3) - 0.5 * (p + p.T)
    # About an axis that the matrix leaves free, any finite curvature will do.
    omega = hessian.solve(axial(p), lambda pivot: where(pivot < 32 * epsilon.get(), 1, pivot))
    return quaternion.to_matrix(Vector([2, *omega]))


def _singular_vectors(m: Matrix) -> tuple[Matrix, Matrix]:
    """Find rotations U and V such that ``U Vᵀ`` is the rotation nearest to ``m``."""
    v0, v1, v2 = _eigenvectors(m.T @ m)
    u0 = direction(m @ v0)
    # With the leading pair fixed, what remains is a rotation in a plane.
    x, y, z = u0
    p = select(abs(z) < abs(x), Vector([-y, x, 0]), Vector([0, z, -y])).normalized()
    q = u0.cross(p)
    image1, image2 = m @ v1, m @ v2
    c, s = direction(Vector([p.dot(image1) + q.dot(image2), q.dot(image1) - p.dot(image2)]))
    return Matrix([u0, c * p + s * q, c * q - s * p]).T, Matrix([v0, v1, v2]).T


def _eigenvectors(symmetric: Matrix) -> tuple[Vector, Vector, Vector]:
    """Find a right-handed frame of eigenvectors, with the leading one first.

    This is the cyclic Jacobi method (Golub and Van Loan, Matrix Computations, chapter 8).
    """
    (a, ab, ac), (_, b, bc), (_, _, c) = symmetric
    u, v, w = identity(3)
    for _sweep in range(3 * _JACOBI_SWEEPS):
        tan = _jacobi_tangent(a - b, 2 * ab)
        cos = 1 / sqrt(1 + tan * tan)
        sin = tan * cos
        # Rotate the first two axes, then relabel so that the next pair comes first.
        a, b, c = b - tan * ab, c, a + tan * ab
        ab, ac, bc = cos * bc - sin * ac, 0 * ab, cos * ac + sin * bc
        u, v, w = cos * v - sin * u, w, cos * u + sin * v
    frames = (Vector([*u, *v]), Vector([*v, *w]), Vector([*w, *u]))
    best = select_largest((a, b, c), frames)
    leading = best[:3].normalized()
    third = leading.cross(best[3:]).normalized()
    return leading, third.cross(leading), third


def _jacobi_tangent(x: Scalar, y: Scalar) -> Scalar:
    """Return ``tan(atan(y / x) / 2)``, which is taken as about zero where both vanish."""
    magnitude = abs(x) + sqrt(x * x + y * y) + epsilon.get() ** 2
    return y / where(x < 0, -magnitude, magnitude)
