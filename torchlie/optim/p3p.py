"""The poses of a calibrated camera that sees three known points.

The three depths lie on two conics. Some combination of those is degenerate, a pair of lines, and
each line meets a conic in two solutions. See Persson and Nordberg, "Lambda Twist" (ECCV 2018), and
Ding, Yang, Larsson, Olsson and Åström, "Revisiting the P3P problem" (CVPR 2023).
"""

import torch
from torch import Tensor

from ..fusion import fuse
from ..groups import SE3, SO3

_PAIRS = ((0, 1), (0, 2), (1, 2))
_NEWTON_STEPS_ON_CUBIC = 7
_TANGENCY_TOLERANCE = 1e-12


@fuse((3, 3), (3, 3))
def p3p_depths(points: Tensor, rays: Tensor) -> Tensor:
    """Return four sets (4, 3) of distances along the unit ``rays``. Invalid sets are NaN."""
    forms = [_distance_form(rays, i, j) for i, j in _PAIRS]
    squares = torch.stack([(points[i] - points[j]).square().sum() for i, j in _PAIRS])
    total = squares.sum()
    s01, s02, s12 = squares / total
    degenerate, other = _degenerate_conic(
        s12 * forms[0] - s01 * forms[2], s12 * forms[1] - s02 * forms[2]
    )
    crossing, lines = _split_conic(degenerate)
    directions = torch.cat([_intersect(other, line, crossing) for line in lines])

    squared_scales = total / (directions @ sum(forms) * directions).sum(1)
    depths = directions * (squared_scales.sqrt() * directions[:, 0].sign())[:, None]
    return depths.where((depths > 0).all(1, keepdim=True), torch.nan)


@fuse((3, 3), (3, 3), 3)
def pose_from_depths(points: Tensor, rays: Tensor, depths: Tensor) -> Tensor:
    """Return the pose (4, 4) that takes the three ``points`` to ``depths`` along their ``rays``."""
    seen = depths[:, None] * rays
    rotation = triangle_frame(seen).T @ triangle_frame(points)
    # An error in the rotation moves the camera least if the nearest point is matched exactly.
    anchors = with_largest_key(-depths, torch.cat([seen, points], 1))
    return SE3.from_rotation_translation(rotation, anchors[:3] - rotation @ anchors[3:])


def _distance_form(rays: Tensor, i: int, j: int) -> Tensor:
    """Return the quadratic form (3, 3) in the depths of the squared distance of two points."""
    form = torch.zeros(3, 3, dtype=rays.dtype)
    form[i, i] = form[j, j] = 1
    form[i, j] = form[j, i] = -rays[i] @ rays[j]
    return form


def _cofactors(matrix: Tensor) -> Tensor:
    return torch.linalg.cross(matrix.roll(-1, 0), matrix.roll(1, 0))


def _degenerate_conic(a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    """Return a singular combination of two conics (3, 3), and another that is independent of it."""
    of_a, of_b = _cofactors(a), _cofactors(b)
    cubic = torch.stack([of_a[0] @ a[0], (of_a * b).sum(), (of_b * a).sum(), of_b[0] @ b[0]])
    # The conics change roles if that makes the leading coefficient of det(a + γ b) larger.
    swap = cubic[3].abs() < cubic[0].abs()
    a, b, cubic = b.where(swap, a), a.where(swap, b), cubic.flip(0).where(swap, cubic)
    gamma = _isolated_root(*(cubic[:3] / cubic[3])).where(cubic[3] != 0, 0)
    return a + gamma * b, b - gamma * a


def _isolated_root(c0: Tensor, c1: Tensor, c2: Tensor) -> Tensor:
    """Return the real root of ``x³ + c2 x² + c1 x + c0`` that is furthest from the other two."""
    shift = c2 / 3
    p, q = c1 - c2 * shift, c0 - shift * (c1 - 2 * shift * shift)
    # For t³ + p t = |q| this start is an upper bound, from which Newton's method cannot overshoot.
    t = (-p).clamp(min=0).sqrt() + (q.abs().log() / 3).exp()
    for _ in range(_NEWTON_STEPS_ON_CUBIC):
        t = ((2 * t**3 + q.abs()) / (3 * t * t + p)).where(t > 0, 0)
    return t.where(q < 0, -t) - shift


def _split_conic(conic: Tensor) -> tuple[Tensor, tuple[Tensor, Tensor]]:
    """Return the crossing point and the two lines of a degenerate conic.

    The method is from Richter-Gebert, "Perspectives on Projective Geometry" (2011), section 11.1.
    """
    outer_product = -_cofactors(conic)
    squares = outer_product.diagonal()
    largest = with_largest_key(squares, torch.cat([outer_product, squares[:, None]], 1))
    crossing = largest[:3] / largest[3].sqrt()
    rank_one = conic + SO3.hat(crossing)
    first, second = (with_largest_key(m.square().sum(1), m) for m in (rank_one, rank_one.T))
    return crossing, (first, second)


def _intersect(conic: Tensor, line: Tensor, point: Tensor) -> Tensor:
    """Return the two points (2, 3) of a conic on a line that passes through ``point``."""
    other = torch.linalg.cross(line, point)
    a, b, c = point @ conic @ point, point @ conic @ other, other @ conic @ other
    # At a tangent, rounding may make the discriminant slightly negative.
    discriminant = b * b - a * c
    slack = _TANGENCY_TOLERANCE * conic.square().sum() * (point @ point) * (other @ other)
    root = discriminant.clamp(min=0).where(discriminant > -slack, torch.nan).sqrt()
    k = -b - root.where(b >= 0, -root)  # This form of the quadratic formula does not cancel.
    return torch.stack([k * point + a * other, c * point + k * other])


def triangle_frame(corners: Tensor) -> Tensor:
    """Return an orthonormal frame, as rows, from a triangle's first edge and its normal."""
    edge = corners[1] - corners[0]
    normal = torch.linalg.cross(edge, corners[2] - corners[0])
    # The normal of a sliver is mostly rounding error, so it is made perpendicular again.
    edge, across = (v * (v @ v).rsqrt() for v in (edge, torch.linalg.cross(normal, edge)))
    return torch.stack([edge, across, torch.linalg.cross(edge, across)])


def with_largest_key(keys: Tensor, rows: Tensor) -> Tensor:
    """Return the first of the ``rows`` whose key is largest, without a computed index."""
    best_key, best = keys[0], rows[0]
    for key, row in zip(keys[1:], rows[1:], strict=True):
        best_key, best = key.where(key > best_key, best_key), row.where(key > best_key, best)
    return best
