"""Every operation of every group, with inputs and an oracle. A row added here gets every test."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import pytest
import torch

from torchlie import SE2, SE3, SO2, SO3, Sim3, align_points, fuse

from . import oracles

GROUPS = [SO2, SE2, SO3, SE3, Sim3]
every_group = pytest.mark.parametrize("group", GROUPS, ids=lambda group: group.__name__)


def rotation_slice(group):
    start = group.dim if group.matrix_size > group.dim else 0
    return slice(start, start + (1 if group.dim == 2 else 3))


def tangents(group, angles):
    """Random float64 tangents with these rotation angles."""
    angles = torch.as_tensor(angles, dtype=torch.float64)
    xi = torch.randn(*angles.shape, group.dof, dtype=torch.float64)
    part = rotation_slice(group)
    xi[..., part] *= (angles / xi[..., part].norm(dim=-1))[..., None]
    xi[..., part.stop :] *= 0.4
    return xi


def _tangent(group, batch, largest=2.9):
    return tangents(group, largest * torch.rand(batch))


def _normal(*shape):
    return lambda group, batch: torch.randn(*batch, *shape, dtype=torch.float64)


# How to draw each kind of argument. Two elements stay under a half turn apart.
_KINDS = {
    "tangent": _tangent,
    "element": lambda g, batch: oracles.exp(g, _tangent(g, batch, 1.5)),
    "algebra": lambda g, batch: oracles.hat(g, _tangent(g, batch)),
    "matrix": lambda g, batch: _normal(g.matrix_size, g.matrix_size)(g, batch),
    "point": lambda g, batch: _normal(g.dim)(g, batch),
    "rotation": lambda g, batch: _KINDS["element"](SO2 if g.dim == 2 else SO3, batch),
    "positive": lambda g, batch: 0.2 + torch.rand(batch, dtype=torch.float64),
    "sequence": lambda g, batch: oracles.exp(g, 0.4 * _tangent(g, (*batch, 3))),
    "weights": lambda g, batch: _KINDS["positive"](g, (*batch, 3)),
    "cloud": lambda g, batch: _normal(5, g.dim)(g, batch),
    "quaternion": _normal(4),
    "angles": _normal(3),
    "two_angles": lambda g, batch: 90 * _normal(2)(g, batch),
    "columns": _normal(6),
}


class Case(NamedTuple):
    group: type
    name: str
    function: Callable
    kinds: tuple
    oracle: Callable
    is_kernel: bool  # a single fused Function

    @property
    def id(self):
        return f"{self.group.__name__}.{self.name}"

    def inputs(self, *batches, dtype=torch.float64):
        """Arguments with one batch shape each, or one for all."""
        batches = batches * len(self.kinds) if len(batches) == 1 else batches
        pairs = zip(self.kinds, batches, strict=False)
        return [_KINDS[kind](self.group, batch).to(dtype) for kind, batch in pairs]


def _aligned(g, source, target):
    centres = [points.mean(-2, keepdim=True) for points in (source, target)]
    source, target = source - centres[0], target - centres[1]
    rotation = oracles.project(SO2 if g.dim == 2 else SO3, target.mT @ source)
    if g is Sim3:
        gain = (source @ rotation.mT * target).sum((-2, -1)) / source.square().sum((-2, -1))
        rotation = gain[..., None, None] * rotation
    return oracles.join(rotation, (centres[1] - centres[0] @ rotation.mT)[..., 0, :])


def _running_products(a):
    first, second, third = a.unbind(-3)
    return torch.stack([first, first @ second, first @ second @ third], -3)


def _cases(g):
    exp, log, jacobian = (partial(f, g) for f in (oracles.exp, oracles.log, oracles.left_jacobian))
    dim = g.dim

    def case(name, kinds, oracle, is_kernel=True, function=None, **keywords):
        function = function or partial(getattr(g, name), **keywords)
        label = "-".join([name, *map(str, keywords.values())])
        return Case(g, label, function, tuple(kinds.split()), oracle, is_kernel)

    def scale(a):
        return a[..., :dim, :dim].det() ** (1 / dim)

    def geodesic(a, b, t):
        return a @ exp(t[..., None] * log(a.inverse() @ b))

    def mean(a, weights):
        return oracles.mean(g, a.movedim(-3, 0), weights.movedim(-1, 0))

    def straight(a, b, t):
        position = torch.lerp(a[..., :dim, dim], b[..., :dim, dim], t[..., None])
        return oracles.join(geodesic(a, b, t)[..., :dim, :dim], position)

    def separate_mean(a, weights):
        position = (weights[..., None] * a[..., :dim, dim]).sum(-2) / weights.sum(-1, keepdim=True)
        return oracles.join(mean(a, weights)[..., :dim, :dim], position)

    yield case("exp", "tangent", exp)
    yield case("log", "element", log)
    yield case("hat", "tangent", partial(oracles.hat, g))
    yield case("vee", "algebra", partial(oracles.vee, g))
    yield case("compose", "element element", torch.matmul)
    yield case("inverse", "element", torch.inverse)
    yield case("between", "element element", lambda a, b: a.inverse() @ b)
    yield case("act", "element point", partial(oracles.act, g))
    yield case("plus", "element tangent", lambda a, xi: a @ exp(xi), side="right")
    yield case("plus", "element tangent", lambda a, xi: exp(xi) @ a, side="left")
    yield case("minus", "element element", lambda a, b: log(b.inverse() @ a), side="right")
    yield case("minus", "element element", lambda a, b: log(a @ b.inverse()), side="left")
    yield case("adjoint", "element", partial(oracles.adjoint, g))
    yield case("ad", "tangent", partial(oracles.ad, g))
    yield case("left_jacobian", "tangent", jacobian)
    yield case("right_jacobian", "tangent", lambda xi: jacobian(-xi))
    yield case("left_jacobian_inverse", "tangent", lambda xi: jacobian(xi).inverse())
    yield case("right_jacobian_inverse", "tangent", lambda xi: jacobian(-xi).inverse())
    yield case("project", "matrix", partial(oracles.project, g))
    yield case("interpolate", "element element positive", geodesic, is_kernel=False)
    yield case("cumulative_compose", "sequence", _running_products, is_kernel=False, dim=-1)
    yield case("mean", "sequence weights", mean, is_kernel=False, dim=-1)
    if g.matrix_size > dim:
        yield case("interpolate", "element element positive", straight, False, separate=True)
        yield case("mean", "sequence weights", separate_mean, False, dim=-1, separate=True)
        is_scaled = g is Sim3
        yield case("from_rotation_translation", "rotation point", oracles.join, not is_scaled)
        yield case(
            "rotation",
            "element",
            lambda a: a[..., :dim, :dim] / scale(a)[..., None, None],
            is_scaled,
        )
        yield case("translation", "element", lambda a: a[..., :dim, dim], is_kernel=False)
        aligner = partial(align_points, scale=is_scaled)
        yield case("align_points", "cloud cloud", partial(_aligned, g), False, aligner)
    if g is Sim3:
        yield case("scale", "element", scale)
    from_scipy, to_scipy = oracles.scipy_matrix, oracles.scipy_vector
    if g is SE3:
        yield case(
            "from_translation_quaternion",
            "point quaternion",
            lambda t, q: oracles.join(from_scipy("from_quat", q), t),
            is_kernel=False,
            order="xyzw",
        )
        yield case(
            "to_translation_quaternion",
            "element",
            lambda a: torch.cat([a[:, :3, 3], to_scipy("as_quat", a[:, :3, :3], True)], -1),
            is_kernel=False,
            function=lambda a: torch.cat(g.to_translation_quaternion(a, order="xyzw"), -1),
        )
    if g is SO3:
        in_degrees = {"seq": "ZYX", "degrees": True}
        two_axes = partial(from_scipy, "from_euler", "zx", degrees=True)
        yield case("from_euler", "two_angles", two_axes, False, seq="zx", degrees=True)
        yield case(
            "to_euler", "element", partial(to_scipy, "as_euler", **in_degrees), False, **in_degrees
        )
        for order in ("xyzw", "wxyz"):
            layout = {"scalar_first": order == "wxyz"}
            from_quat = partial(from_scipy, "from_quat", **layout)
            to_quat = partial(to_scipy, "as_quat", canonical=True, **layout)
            yield case("from_quaternion", "quaternion", from_quat, order=order)
            yield case("to_quaternion", "element", to_quat, order=order)
        for seq in ("xyz", "ZXZ"):
            yield case("from_euler", "angles", partial(from_scipy, "from_euler", seq), seq=seq)
            yield case("to_euler", "element", partial(to_scipy, "as_euler", seq=seq), seq=seq)
        yield case("from_6d", "columns", oracles.from_6d)
        yield case("to_6d", "element", lambda a: torch.cat([a[..., 0], a[..., 1]], -1))


@fuse(SE3, 3)
def projection(pose, point):
    seen = SE3.act(pose, point)
    return 2 * seen[:2] / (seen[2].square() + 1).sqrt()


@fuse(SE2, SE2)
def robust_distance(a, b):
    """It gives a number, and goes through the backward formulas of exp and log."""
    return SE2.log(SE2.between(b, SE2.plus(a, torch.tensor([0.5, 0, 0.25])))).square().sum().log1p()


@fuse(3, ())
def outer_layers(v, weight):
    """It takes a number, and gives a block."""
    return torch.einsum("i,j,k->ijk", v, v[:2], torch.stack([weight, weight.tanh()]))


def _fused_cases():
    def seen(pose, point):
        p = oracles.act(SE3, pose, point)
        return 2 * p[..., :2] / torch.hypot(p[..., 2:], torch.ones(()))

    def distance(a, b):
        step = oracles.exp(SE2, torch.tensor([0.5, 0, 0.25], dtype=torch.float64))
        return (1 + oracles.log(SE2, b.inverse() @ a @ step).square().sum(-1)).log()

    layers = torch.vmap(outer_layers.__wrapped__)
    yield Case(SE3, "fused-projection", projection, ("element", "point"), seen, True)
    yield Case(SE2, "fused-distance", robust_distance, ("element", "element"), distance, True)
    yield Case(SO3, "fused-layers", outer_layers, ("point", "positive"), layers, True)


CASES = [*(case for group in GROUPS for case in _cases(group)), *_fused_cases()]
KERNELS = [case for case in CASES if case.is_kernel]
HARD_ANGLES = [0.0, 1e-30, 1e-9, 1e-4, 0.1, 0.2, 1.0, 1.999, 2.001, 3.0, math.pi - 1e-5]


def over(cases):
    return pytest.mark.parametrize("case", cases, ids=lambda case: case.id)


def named(*ids):
    by_id = {case.id: case for case in CASES}
    return [by_id[name] for name in ids]


every_case = over(CASES)
