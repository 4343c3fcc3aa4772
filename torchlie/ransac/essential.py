"""The motions between two calibrated cameras that fit five matches.

The essential matrix is ``x X + y Y + z Z + W`` in the null space of the epipolar constraints.
Eliminating x and y from its ten cubic constraints leaves a polynomial of degree 10 in z. See
Nistér, "An efficient solution to the five-point relative pose problem" (PAMI 2004). Newton's method
on the pose then restores the digits that the elimination loses.
"""

from collections.abc import Callable
from itertools import combinations, product

import torch
from torch import Tensor
from torch.linalg import cross

from ..fusion import fuse
from ..groups import SE3, SO3
from ..optim.p3p import triangle_frame, with_largest_key
from .roots import evaluate, multiply, real_roots

# These are Nistér's columns, made homogeneous by w. The first ten are eliminated.
_MONOMIALS = "xxx yyy xxy xyy xxz wxx yyz wyy xyz wxy xzz wxz wwx yzz wyz wwy zzz wzz wwz www"
# Common motions, such as those along an axis, have no special place in this oblique frame.
_OBLIQUE_AXES = ((0.61, -0.37, 0.70), (0.29, 0.93, 0.23), (-0.74, 0.07, 0.67))
_NEWTON_STEPS = 2
_ROOT_BITS, _UNPOLISHED_ROOT_BITS = 32, 24
_SAMPLES_AT_ONCE = 4096  # With many more, fresh memory would cost more than the arithmetic.
_NEGLIGIBLE = 1e-12  # A smaller angle or pivot is taken to be a rounding error.
_MAX_RESIDUAL = 1e-10
_MIN_PARALLAX = 1e-6  # Rounding rays to float32 can cause nearly this angle.


@torch.no_grad()
def relative_poses(rays_a: Tensor, rays_b: Tensor, polish: bool = True) -> tuple[Tensor, Tensor]:
    """Find the poses that put the five points of a sample in front of both cameras.

    The rays are unit vectors (S, 5, 3) in float64. Returns the poses ``b_T_a`` (H, 4, 4), whose
    translations have length 1, and the index (H,) of each one's sample, in ascending order.
    Without ``polish`` it takes no Newton steps, and short baselines lose some digits.
    """
    found = []
    for start in range(0, max(len(rays_a), 1), _SAMPLES_AT_ONCE):
        some = (x[start : start + _SAMPLES_AT_ONCE] for x in (rays_a, rays_b))
        poses, samples = poses_of_roots(*some, polish=polish, are_in_front=True)
        found.append((poses, samples + start))
    poses, samples = map(torch.cat, zip(*found, strict=True))
    return poses, samples


def poses_of_roots(
    rays_a: Tensor, rays_b: Tensor, *, polish: bool = True, are_in_front: bool = False
) -> tuple[Tensor, Tensor]:
    """Do the same for every essential matrix, or only for those whose points ``are_in_front``."""
    bases, rotations = _null_space(rays_a, rays_b)
    matrices, polynomials = _eliminate(bases)
    bits = _ROOT_BITS if polish else _UNPOLISHED_ROOT_BITS
    roots, samples, is_kept = real_roots(polynomials, bits)
    bases, matrices, a, b = (x.index_select(0, samples) for x in (bases, matrices, rays_a, rays_b))
    poses = _pose_at_root(bases, matrices, roots, a, b)
    for _ in range(_NEWTON_STEPS * polish):
        poses, _ = newton_step(poses, a, b)
    is_kept = is_kept & _verify(poses, a, b, must_fit=polish, must_be_in_front=are_in_front)
    pairs, sides = is_kept.T.nonzero().unbind(1)
    poses = poses.flatten(0, 1).index_select(0, sides * len(samples) + pairs)
    samples = samples.index_select(0, pairs)

    # Without parallax every translation fits, so one stands for them all.
    turned = rotations[:, 0, 0].isfinite().nonzero()[:, 0]
    if len(turned):
        shift = rotations.new_tensor([0, 0, 1])
        poses = torch.cat([poses, SE3.from_rotation_translation(rotations[turned], shift)])
        samples, order = torch.cat([samples, turned]).sort(stable=True)
        poses = poses[order]
    return poses, samples


def essential_matrix(pose: Tensor) -> Tensor:
    """Return the E (..., 3, 3) of ``b_T_a`` for which ``rays_bᵀ E rays_a = 0``."""
    return SO3.hat(SE3.translation(pose)) @ SE3.rotation(pose)


@fuse(SE3, (5, 3), (5, 3))
def newton_step(pose: Tensor, rays_a: Tensor, rays_b: Tensor) -> tuple[Tensor, Tensor]:
    """Return a pose that fits better, and an estimate of the norm of the inverse Jacobian."""
    rotation, t = SE3.rotation(pose), SE3.translation(pose)
    a = rays_a @ rotation.T
    normals = cross(a, rays_b)
    first = cross(t, t.new_tensor([1, 0, 0]).where(t[0].abs() < 0.7, t.new_tensor([0, 1, 0])))
    tangents = torch.stack([first, cross(t, first)])
    jacobian = torch.cat([cross(a, cross(rays_b, t[None])), normals @ tangents.T], 1)
    probe = t.new_tensor([0.61, -0.37, 0.29, 0.53, -0.43])
    step, response = torch.linalg.solve(jacobian, torch.stack([-normals @ t, probe], 1)).T
    turn = SO3.hat(step[:3])  # Cayley's map is cheaper than the exponential.
    rotation = rotation + (turn + turn @ turn / 2) @ rotation * (4 / (4 + step[:3] @ step[:3]))
    sensitivity = response.norm().where(~_is_at_infinity(a, rays_b).all(), torch.inf)
    return SE3.from_rotation_translation(rotation, _unit(t + step[3:] @ tangents)), sensitivity


@fuse((5, 3), (5, 3))
def _null_space(rays_a: Tensor, rays_b: Tensor) -> tuple[Tensor, Tensor]:
    """Return the basis X, Y, Z, W (4, 3, 3), and the rotation (3, 3) of rays without parallax.

    A sample has at most one of the two. What it lacks is NaN.
    """
    rotation = _frame(rays_b).T @ _frame(rays_a)
    # With a short baseline, every [t]× R is nearly a solution. Three of the basis matrices follow
    # that family, so that the cubics' small coefficients are not lost in sums with large ones.
    family = SO3.hat(rays_a.new_tensor(_OBLIQUE_AXES)) @ rotation
    rows = torch.cat([rays_b[:, :, None] * rays_a[:, None], family]).flatten(1)
    basis, pivots = _householder_complement(rows, 5)
    turned = rays_a @ rotation.T
    basis[3] *= (turned - rays_b).norm()  # The share of W is about the parallax, so z stays near 1.

    pairs = [*combinations(range(5), 2)]
    gaps = torch.stack([rays[i] - rays[j] for rays in (rays_a, rays_b) for i, j in pairs])
    is_distinct = (gaps.square().sum(1) > _NEGLIGIBLE**2).all()
    has_parallax = ~_is_at_infinity(turned, rays_b).all()
    is_regular = is_distinct & has_parallax & (pivots[:5] > _NEGLIGIBLE).all()
    return (
        basis.view(4, 3, 3).where(is_regular, torch.nan),
        rotation.where(is_distinct & ~has_parallax, torch.nan),
    )


def _householder_complement(rows: Tensor, start: int) -> tuple[Tensor, Tensor]:
    """Factor ``rows`` as L Q. Return the rows of Q from ``start`` on, and L's absolute diagonal."""
    size, reflections, pivots = rows.shape[1], [], []
    for _ in range(len(rows)):
        head, length = rows[0, :1], rows[0].norm()
        normal = torch.cat([head + length.where(head >= 0, -length), rows[0, 1:]])
        scaled = normal * (length * normal[0].abs()).clamp(min=1e-300).reciprocal()
        rows = (rows - (rows @ normal)[:, None] * scaled)[1:, 1:]
        reflections.append((normal, scaled))
        pivots.append(length)
    basis = torch.eye(size, dtype=rows.dtype)[start:].clone()
    for i, (normal, scaled) in reversed([*enumerate(reflections)]):
        basis[:, i:] -= (basis[:, i:] @ normal)[:, None] * scaled
    return basis, torch.stack(pivots)


@fuse((4, 3, 3))
def _eliminate(basis: Tensor) -> tuple[Tensor, Tensor]:
    """Return the polynomial matrix B(z) (3, 3, 5), with B (x, y, 1)ᵀ = 0, and its determinant."""
    E = dict(zip("xyzw", basis, strict=True))
    gram = _product(E, E, lambda p, q: p @ q.T)
    identity = torch.eye(3, dtype=basis.dtype)
    gram = {m: g.triu() + g.triu(1).T - g.trace() / 2 * identity for m, g in gram.items()}
    trace_constraint = _product(gram, E, torch.matmul)
    determinant = _product(_product(E, E, lambda p, q: cross(p[0], q[1])), E, lambda p, q: p @ q[2])
    columns = [
        torch.cat([trace_constraint[m].flatten(), determinant[m][None]]) for m in _MONOMIALS.split()
    ]
    reduced = torch.linalg.solve(torch.stack(columns[:10], 1), torch.stack(columns[10:], 1))

    # The rows of x²z, y²z and xyz lose their leading terms to z times those of x², y² and xy.
    zero = basis.new_zeros(3, 1)
    x, y, one = (
        torch.cat([zero, block[4::2]], 1) - torch.cat([block[5::2], zero], 1)
        for block in reduced.split([3, 3, 4], 1)
    )
    terms = [
        multiply(multiply(x[i], y[j]) - multiply(x[j], y[i]), one[k])
        for i, j, k in ((0, 1, 2), (1, 2, 0), (2, 0, 1))
    ]
    matrix = torch.stack([torch.cat([zero, x], 1), torch.cat([zero, y], 1), one], 1)
    return matrix, torch.stack(terms).sum(0)


def _product(
    p: dict[str, Tensor], q: dict[str, Tensor], times: Callable[[Tensor, Tensor], Tensor]
) -> dict[str, Tensor]:
    """Multiply polynomials that map monomials, spelt as sorted letters, to their coefficients."""
    result: dict[str, Tensor] = {}
    for m, n in product(p, q):
        monomial, term = "".join(sorted(m + n)), times(p[m], q[n])
        result[monomial] = result[monomial] + term if monomial in result else term
    return result


@fuse((4, 3, 3), (3, 3, 5), (), (5, 3), (5, 3))
def _pose_at_root(
    basis: Tensor, matrix: Tensor, z: Tensor, rays_a: Tensor, rays_b: Tensor
) -> Tensor:
    """Return the one of a root's four poses that is most likely to pass the cheirality test."""
    x, y, w = _null_vector(evaluate(matrix, z))
    E = _unit(torch.stack([x, y, z * w, w]) @ basis.flatten(1)).view(3, 3) * 2**0.5
    t = _unit(_null_vector(E.T))
    # The twisted pair is from Horn, "Recovering baseline and orientation from essential matrix"
    # (1990). The right rotation turns each ray to the same side of the baseline as its match.
    skew_part = SO3.hat(t) @ E
    side = (rays_b @ skew_part * rays_a).sum()
    rotation = _frame(cross(E.roll(-1, 0), E.roll(1, 0)) + skew_part.where(side > 0, -skew_part))
    a = rays_a @ rotation.T
    is_forward = (cross(a, rays_b) * cross(a, t[None])).sum() > 0
    return SE3.from_rotation_translation(rotation, t.where(is_forward, -t))


@fuse(SE3, (5, 3), (5, 3))
def _verify(
    pose: Tensor, rays_a: Tensor, rays_b: Tensor, *, must_fit: bool, must_be_in_front: bool
) -> Tensor:
    """Tell whether a pose meets the epipolar constraints and has its points in front, as asked."""
    a, t = rays_a @ SE3.rotation(pose).T, SE3.translation(pose)[None]
    parallax, normal_a, normal_b = cross(a, rays_b), cross(a, t), cross(rays_b, t)
    # The second ray must lie on the arc from the first, turned, to the epipole.
    is_on_arc = ((parallax * normal_a).sum(1) > 0) & ((normal_a * normal_b).sum(1) > 0)
    is_far = _is_at_infinity(a, rays_b)
    fits = ((parallax @ t[0]).abs() < _MAX_RESIDUAL).all() | is_far.all()
    return torch.stack([fits] * must_fit + [(is_on_arc | is_far).all()] * must_be_in_front).all()


def _is_at_infinity(turned_a: Tensor, rays_b: Tensor) -> Tensor:
    """Tell which pairs of rays (5, 3), both in the second camera's axes, have no parallax."""
    return (turned_a - rays_b).square().sum(1) < _MIN_PARALLAX**2


def _null_vector(matrix: Tensor) -> Tensor:
    """Return the longest cross product of two rows of a singular matrix (3, 3)."""
    products = cross(matrix, matrix.roll(1, 0))
    return with_largest_key(products.square().sum(1), products)


def _frame(vectors: Tensor) -> Tensor:
    """Return the orthonormal frame, as rows, that Gram-Schmidt makes of the first two vectors."""
    return triangle_frame(torch.cat([vectors.new_zeros(1, 3), vectors[:2]]))


def _unit(vector: Tensor) -> Tensor:
    return vector * (vector @ vector).rsqrt()
