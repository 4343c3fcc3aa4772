"""What a fused body may use, against eager torch: value and gradient, at awkward numbers too."""

import math
import os
import random
from itertools import product

import pytest
import torch
from torch import linalg
from torch.nn import functional as F

import torchlie
from torchlie import fuse

from ..helpers import assert_all_close

INF, NAN = math.inf, math.nan
TIES = [0.0, -0.0, 1.0, -1.0, 0.5, 2.0, -2.5, 3.0, 0.1, INF, -INF, NAN]


@pytest.fixture(params=["llvm", "torch", "triton"])
def any_backend(request):
    with torchlie.use_backend(request.param):
        if torchlie.active_backend(torch.zeros(1)) != request.param:
            pytest.skip("needs Triton's interpreter")
        yield request.param


def results_of(function, inputs):
    """The results, and the gradients of each float result on its own."""
    leaves = [x.clone().requires_grad_() for x in inputs]
    results = function(*leaves)
    results = results if isinstance(results, tuple) else (results,)
    generator, total = torch.Generator().manual_seed(0), 0 * leaves[0].flatten()[:0].sum()
    for result in (r for r in results if r.is_floating_point()):
        total = total + (result * (torch.rand(result.shape, generator=generator) + 0.5)).sum()
    return results, torch.autograd.grad(total, leaves, materialize_grads=True)


def assert_as_in_torch(body, inputs, eps=16, finite_only=False):
    """Where torch's gradient is NaN ours may be a number, since what is unused is left out."""
    fused = fuse(*[tuple(x.shape[1:]) for x in inputs])(body)

    def looped(*leaves):
        rows = [body(*row) for row in zip(*leaves, strict=True)]
        return (
            tuple(map(torch.stack, zip(*rows, strict=True)))
            if isinstance(rows[0], tuple)
            else torch.stack(rows)
        )

    (results, grads), (expected, true_grads) = results_of(fused, inputs), results_of(looped, inputs)
    info = torch.finfo(inputs[0].dtype)
    for result, truth in zip(results, expected, strict=True):
        floor = eps * info.eps if finite_only else info.tiny
        torch.testing.assert_close(result, truth, rtol=eps * info.eps, atol=floor, equal_nan=True)
    for grad, truth in zip(grads, true_grads, strict=True):
        known = truth.isfinite()
        tolerance = 4 * eps * info.eps
        torch.testing.assert_close(grad[known], truth[known], rtol=tolerance, atol=tolerance)


UNARY = [
    "abs",
    "acos",
    "acosh",
    "asin",
    "asinh",
    "atan",
    "atanh",
    "ceil",
    "cos",
    "cosh",
    "deg2rad",
    "erf",
    "exp",
    "exp2",
    "expm1",
    "floor",
    "frac",
    "isfinite",
    "isinf",
    "isnan",
    "log",
    "log10",
    "log1p",
    "log2",
    "neg",
    "nan_to_num",
    "rad2deg",
    "reciprocal",
    "relu",
    "round",
    "rsqrt",
    "sigmoid",
    "sign",
    "sin",
    "sinh",
    "sqrt",
    "square",
    "tan",
    "tanh",
    "trunc",
]


def test_functions_of_one_number(dtype, any_backend):
    info = torch.finfo(dtype)
    sizes = [
        info.tiny / 64,
        info.tiny,
        1e-20,
        1e-9,
        1e-3,
        0.69,
        0.71,
        0.999,
        1.5,
        19,
        21,
        80,
        1e4,
        1e18,
    ]
    x = torch.tensor([*TIES, *sizes, *(-size for size in sizes), info.max], dtype=dtype)
    # One kernel for all, each with an input of its own, since compiling is most of the time.
    fused = fuse(len(UNARY))(
        lambda xs: tuple(getattr(torch, n)(x) for n, x in zip(UNARY, xs, strict=True))
    )
    inputs = x[:, None].repeat(1, len(UNARY)).requires_grad_()
    results = fused(inputs)
    [grads] = torch.autograd.grad([r.sum() for r in results if r.requires_grad], inputs)
    for name, result, grad in zip(UNARY, results, grads.T, strict=True):
        leaf = x.clone().requires_grad_()
        truth = getattr(torch, name)(leaf)
        eps = 256 if name == "exp2" else 8
        torch.testing.assert_close(
            result,
            truth,
            rtol=eps * info.eps,
            atol=info.tiny / 2**12,
            equal_nan=True,
            msg=lambda m, name=name: f"{name}: {m}",
        )
        if truth.requires_grad:
            assert torch.equal(result.signbit()[truth == 0], truth.signbit()[truth == 0]), name
            [slope] = torch.autograd.grad(truth.sum(), leaf)
            known = slope.isfinite() & (x.abs() != 0.999)
            torch.testing.assert_close(
                grad[known],
                slope[known],
                rtol=8 * eps * info.eps,
                atol=4 * info.eps,
                msg=lambda m, name=name: f"{name}: {m}",
            )


BINARY = {
    name: getattr(torch, name)
    for name in [
        "add",
        "sub",
        "mul",
        "div",
        "pow",
        "atan2",
        "hypot",
        "maximum",
        "minimum",
        "fmod",
        "remainder",
        "eq",
        "ne",
        "lt",
        "ge",
    ]
} | {
    "floor_divide": lambda a, b: a.detach() // b.detach(),
    "clamp by tensors": lambda a, b: a.clamp(min=b) + 2 * a.clamp_max(b),
    "clamp": lambda a, b: a.clamp(0.1, 2) + b.clamp(min=0) + a.clamp(max=1),
    "where": lambda a, b: torch.where((a > 0.1) & ~(b == 1) | (a != a), a, b),
    "constants": lambda a, b: (0 * a, 0 / b, a - a, 1 / (-a + -b), 1 / (a + 0), 2 - b, 2**a),
    "powers": lambda a, b: (a**2, a**3, a**-1, a**-2, b**0.5, b**-0.5, b**1.5, b**0, a**5),
    "extremes": lambda a, b: (
        *(f(torch.stack([a, b, b])) for f in (torch.amax, torch.min, torch.argmax)),
        *torch.stack([a, b]).min(0),
    ),
    "norms": lambda a, b: tuple(linalg.vector_norm(torch.stack([a, b]), p) for p in (2, 1, INF)),
}


@pytest.mark.parametrize("name", BINARY)
def test_functions_of_two_numbers(name, dtype, any_backend):
    pairs = [*product(TIES, repeat=2)]
    if name in ("fmod", "remainder"):  # 1 % 0.1 is at a jump, where rounding picks torch's slope
        pairs = [(a, b) for a, b in pairs if b != 0.1]
    assert_as_in_torch(BINARY[name], torch.tensor(pairs, dtype=dtype).T)


def _assigned(m, v):
    out = torch.zeros(3, 3, dtype=m.dtype)
    out[0] = v
    row = out[1]
    out[2, 1:], out[[0, 2], [0, 0]] = m[0, :2], 7
    row += v
    out.T[2] *= v
    out.diagonal().sub_(1).clamp_(min=-0.5)
    out[torch.eye(3).flip(0) > 0] = v
    out[out > 1.5] = 0
    return out


def _strided(m, v):
    y = 2 * m.T
    y.contiguous().add_(1)
    y.T.reshape(-1).mul_(3)
    y -= y.detach().max()
    return y, (1 * m.T).as_strided((2,), (1,))


def _looped(m, v):
    for i in range(int(torch.tensor([1.0, 2]).sum())):
        v = m @ v / (i + 1) if v.shape[0] == 3 else v
    return v


def _definite(m):
    return m @ m.T + torch.eye(3, dtype=m.dtype)


BODIES = {
    "views": lambda m, v: (
        m.T.reshape(-1)[::2],
        m[..., None].permute(2, 1, 0),
        v.expand(2, 3),
        *m.split([1, 2]),
    ),
    "moves": lambda m, v: (
        *(
            torch.cat([m, v[None], torch.ones(1, 3)]),
            v.roll(1).flip(0).repeat(2),
            v[[2, 0, 0]],
            m.triu(1),
            v.diag(),
        ),
        *(
            F.pad(v, (1, 2), value=0.5),
            torch.block_diag(m, v),
            m.gather(1, torch.tensor([[1], [0]])),
        ),
    ),
    "assignment": _assigned,
    "loops": _looped,
    "products": lambda m, v: (
        *(
            m @ m,
            v @ m @ v,
            v.outer(v),
            linalg.cross(m, v[None]),
            torch.einsum("ij,jk,k->ik", m, m, v),
        ),
        *(
            F.linear(m, m, v),
            torch.kron(v, v),
            linalg.matrix_power(m, 3),
            m.trace(),
            m[None] @ m.expand(2, 3, 3),
        ),
    ),
    "sums": lambda m, v: (
        *(
            m.sum(),
            m.sum(-1, keepdim=True),
            m.mean((0, 1)),
            m.prod(0),
            m.var(1),
            v.std(correction=0),
            m.cumsum(1),
        ),
        *(
            m.logsumexp(0),
            m.softmax(1),
            v.log_softmax(0),
            (m > 0).sum(0),
            (m > 0).any(1),
            (m > -1).all(),
        ),
    ),
    "norms": lambda m, v: (
        m.norm(),
        v.norm(p=3),
        linalg.norm(m, dim=0),
        F.normalize(v, dim=0),
        linalg.matrix_norm(m),
        v.dist(m[0]),
    ),
    "casts": lambda m, v: (
        (v > 0) * v,
        (3 * v).long(),
        (v > 0).to(v.dtype).mean(),
        v.bool(),
        v.new_ones(2),
        torch.full_like(v, 2) * v.detach() * v,
    ),
    "long tail": lambda m, v: (
        *(
            F.huber_loss(v, m[0]),
            F.mse_loss(v, m[0]),
            F.smooth_l1_loss(v, m[0]),
            F.softplus(v),
            F.gelu(v),
            F.elu(v),
        ),
        *(
            v.lerp(m[0], 0.75),
            v.sinc(),
            torch.logaddexp(v, m[0]),
            F.cosine_similarity(v, m[0], dim=0),
            v.diff(),
        ),
    ),
    "normalisation": lambda m, v: (
        *torch.var_mean(m, 1),
        F.layer_norm(m, (3,), v),
        F.group_norm(m[None], 3),
    ),
    "strides": _strided,
    "solve": lambda m, v: (
        linalg.solve(m, v),
        linalg.solve(m, m.T[:2], left=False),
        m.inverse(),
        m.det(),
        *m.slogdet(),
    ),
    "larger": lambda m, v: (
        torch.block_diag(m, m[:2, :2].T).roll(1, 0).det(),
        torch.block_diag(m, v[:1]).det(),
    ),
    "cholesky": lambda m, v: (
        linalg.cholesky(_definite(m) + m.triu(1)),
        torch.cholesky_solve(m, linalg.cholesky(_definite(m), upper=True), upper=True),
        linalg.solve_triangular(m, m.T, upper=False, left=False),
        linalg.cholesky_ex(m).info,
    ),
}


@pytest.mark.parametrize("name", BODIES)
def test_bodies_of_small_tensors(name, backend):
    m, v = torch.randn(11, 3, 3, dtype=torch.float64), torch.randn(11, 3, dtype=torch.float64)
    m[0] = torch.eye(3).roll(1, 0) + (0.5 * torch.eye(3) if name in ("cholesky", "larger") else 0)
    assert_as_in_torch(BODIES[name], [m, v], eps=2**14, finite_only=True)


def test_a_singular_matrix_has_the_gradient_of_its_determinant():
    m = torch.ones(3, 3, dtype=torch.float64).tril().clone()
    m[2] = m[1]
    assert torch.autograd.gradcheck(fuse((3, 3))(lambda m: m.det()), m.requires_grad_())


_UNARY_STEPS = [
    *(
        torch.neg,
        torch.abs,
        torch.relu,
        torch.sqrt,
        torch.square,
        torch.reciprocal,
        torch.floor,
        torch.sign,
    ),
    *(
        lambda x: x.clamp(-1, 0.5),
        lambda x: x.roll(1),
        lambda x: x.amax().expand(2),
        lambda x: x.detach(),
    ),
    *(lambda x: x.sum().expand(2), lambda x: x * 0, lambda x: 1 - x, lambda x: x / 2),
]
_BINARY_STEPS = [
    *(torch.add, torch.sub, torch.mul, torch.div, torch.maximum, torch.minimum),
    *(lambda a, b: torch.where(a <= b, a, 2 * b), lambda a, b: torch.stack([a[1], b[0]])),
]
# These round, so they come last: a comparison after one could fall either way.
_LAST_STEPS = [torch.exp, torch.log, torch.tanh, torch.atan, torch.sin, torch.log1p, torch.norm]


def random_expression(rng, depth):
    if depth == 0:
        return (lambda a, b: a) if rng.random() < 0.5 else (lambda a, b: b)
    left, right = (random_expression(rng, rng.randrange(depth)) for _ in range(2))
    if rng.random() < 0.4:
        step = rng.choice(_UNARY_STEPS)
        return lambda a, b: step(left(a, b))
    step = rng.choice(_BINARY_STEPS)
    return lambda a, b: step(left(a, b), right(a, b))


@pytest.mark.parametrize("seed", range(int(os.environ.get("TORCHLIE_FUSE_SEEDS", 24))))
@pytest.mark.exhaustive
def test_random_expressions(seed, dtype, any_backend):
    rng = random.Random(seed)
    inner, last = random_expression(rng, 5), rng.choice(_LAST_STEPS)
    # Powers of four, on which every inner step is exact.
    values = torch.tensor([0.0, 0, 1, 1, -1, 4, -4, 0.25, INF, -INF, NAN], dtype=dtype)
    a, b = values[torch.randint(len(values), (2, 60, 2))]
    assert_as_in_torch(lambda a, b: last(inner(a, b)), [a, b], eps=256, finite_only=True)


def test_huge_angles_are_reduced_exactly(any_backend):
    x = torch.tensor([0.5, 1e7, -3e15, 1e22, 1e300], dtype=torch.float64)
    assert_all_close(fuse(())(lambda x: (x.sin(), x.cos()))(x), [x.sin(), x.cos()], eps=2)


def test_group_operations_on_constants(any_backend):
    def body(x):
        twist = torch.tensor([0.5, 0, 1, 2.5, 0.25, -1, 0.3])
        return x * torchlie.Sim3.log(torchlie.Sim3.exp(twist)) - twist

    assert fuse(())(body)(torch.ones(3)).abs().max() < 1e-5
