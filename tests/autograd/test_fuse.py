"""fuse: calls, Jacobians and refusals."""

import copy
import gc
import math
import pickle
import random
import threading
import weakref
from functools import partial
from typing import NamedTuple

import numpy as np
import pytest
import torch
from torch import func
from torch.autograd import gradcheck, gradgradcheck

import torchlie
from torchlie import SE2, SE3, SO3, FuseError, fuse

from .. import oracles
from ..helpers import assert_all_close, run_python, value_and_gradients
from ..table import every_group, tangents

F64 = torch.float64


@fuse(SE3, 3, 4, 2)
def reprojection(pose, point, k, pixel):
    p = SE3.act(pose, point)
    return k[:2] * p[:2] / p[2].clamp(min=0.1) + k[2:] - pixel


def in_torch(pose, point, k, pixel):
    p = oracles.act(SE3, pose, point)
    return k[..., :2] * p[..., :2] / p[..., 2:].clamp(min=0.1) + k[..., 2:] - pixel


def scene(*batches):
    sizes = zip(batches[1:], (3, 4, 2), strict=True)
    return [SE3.random(batches[0], dtype=F64), *(torch.randn(*b, n, dtype=F64) for b, n in sizes)]


@pytest.mark.parametrize("name", ["llvm", "torch", "triton"])
@pytest.mark.parametrize(
    "batches",
    [
        [(3, 1), (37,), (), (3, 37)],
        [(2, 1), (2, 1100), (2, 1), (1100,)],
        [(5,), (4, 1), (3, 1, 1), ()],
        [(), (), (), ()],
        [(0, 1), (4,), (), ()],
    ],
    ids=str,
)
def test_any_broadcast_and_its_sum(batches, name):
    inputs = scene(*batches)
    pairs = [(reprojection, in_torch)]
    pairs.append(
        (
            partial(reprojection.reduced, reduction="sum"),
            lambda *xs: in_torch(*xs).view(-1, 2).sum(0),
        )
    )
    if (0, 1) not in batches:
        pairs.append((reprojection.reduced, lambda *xs: in_torch(*xs).view(-1, 2).mean(0)))
    if any(batches):
        pairs.append((reprojection.summed, lambda *xs: in_torch(*xs).sum(-2)))
    for function, oracle in pairs:
        with torchlie.use_backend(name):
            results = value_and_gradients(function, inputs)
        assert_all_close(results, value_and_gradients(oracle, inputs))


def test_a_shared_argument_is_never_repeated_in_memory(launches):
    inputs = scene((4, 1), (4, 500), (), (4, 500))
    launches.clear()
    value_and_gradients(reprojection.summed, inputs)
    sizes = [[output.numel() for output in outputs] for outputs in launches]
    assert sizes == [[4 * 2], [4 * 16, 4 * 500 * 3, 4, 4 * 500 * 2]]


class Parts(NamedTuple):
    length: torch.Tensor
    is_long: torch.Tensor
    rotation: torch.Tensor


@fuse(3, (), ())
def parts(v, keep, gain=2.0, *, least=1):
    v = torch.where(keep, gain * v, 0)
    return Parts(v.norm(), v.norm() > least, SO3.exp(v))


def test_several_results_masks_numbers_and_keywords(backend):
    v, keep = (
        torch.tensor([[0.3, 0, 0.4], [3, 4, 0], [math.nan] * 3], dtype=F64),
        torch.arange(3) < 2,
    )
    result = parts(v, keep, gain=3, least=2)
    assert (result.length.tolist(), result.is_long.tolist()) == ([1.5, 15, 0], [False, True, False])
    assert parts(v, True)[1].tolist() == [False, True, False]
    assert parts(v.half(), keep).rotation.dtype == torch.float16
    assert parts.summed(v, keep, 3, keepdim=True).is_long.tolist() == [2]
    leaves = [v[:2].clone().requires_grad_(), torch.tensor(0.5, dtype=F64, requires_grad=True)]
    for function in (
        lambda v, gain: parts(v, keep[:2], gain)[::2],
        lambda v, gain: parts.summed(v, True, gain)[2],
    ):
        assert gradcheck(function, leaves, check_batched_grad=True, check_forward_ad=True)
        assert gradgradcheck(function, leaves, check_fwd_over_rev=True, check_batched_grad=True)


def test_large_elements(dtype):
    scaled = fuse((9, 11), 70, 99)(
        lambda m, v, w: (m * v[:11] + w.view(9, 11).flip(0), v.cumsum(0))
    )
    inputs = [torch.randn(*shape, dtype=dtype) for shape in [(2, 13, 9, 11), (2, 1, 70), (13, 99)]]
    for index in (0, 1):
        results = value_and_gradients(lambda *xs, i=index: scaled(*xs)[i], inputs)
        with torchlie.use_backend("torch"):
            assert_all_close(
                results, value_and_gradients(lambda *xs, i=index: scaled(*xs)[i], inputs)
            )


@fuse("group", "group", "group.dof")
def edge(a, b, measured, *, group):
    return group.minus(group.between(a, b), group.exp(measured))


@every_group
@pytest.mark.parametrize("side", ["right", "left"])
def test_jacobians_are_along_plus(group, side):
    a, b = oracles.exp(group, tangents(group, torch.rand(2, 3)))
    measured = tangents(group, 0.5)
    result, jacobians = edge.jacobians(
        a, b[0], measured, argnums=(0, 1, -1), side=side, group=group
    )

    def moved(x, delta):
        return x @ oracles.exp(group, delta) if side == "right" else oracles.exp(group, delta) @ x

    def residual(in_a, in_b, in_measured):
        inverse = oracles.exp(group, -measured - in_measured)
        return oracles.log(group, inverse @ moved(a, in_a).inverse() @ moved(b[0], in_b))

    steps, zero = 1e-5 * torch.eye(3 * group.dof, dtype=F64), torch.zeros(3, group.dof, dtype=F64)
    slopes = [(residual(*s.chunk(3)) - residual(*(-s).chunk(3))) / 2e-5 for s in steps]
    assert_all_close([result], [residual(*zero)], eps=4096)
    torch.testing.assert_close(torch.cat(jacobians, -1), torch.stack(slopes, -1), rtol=0, atol=1e-8)


def test_jacobians_of_several_results_and_their_own_gradients(backend):
    both = fuse(SE3, (2, 2), ())(lambda a, m, s: (s * m @ a[:2, 3], a.sum()))
    inputs = [
        SE3.random(5, dtype=F64)[:, :3],
        torch.randn(2, 2, dtype=F64),
        torch.tensor(3.0).double(),
    ]
    _, (first, second) = both.jacobians(*inputs, argnums=[0, 1, 2])
    assert [j.shape[1:] for j in (*first, *second)] == [(2, 6), (2, 4), (2, 1), (6,), (4,), (1,)]
    assert_all_close([first[0][..., :3]], [3 * inputs[1] @ inputs[0][:, :2, :3]])
    leaves = [x.requires_grad_() for x in inputs]
    assert gradcheck(lambda *xs: both.jacobians(*xs, side="left")[1], leaves, fast_mode=True)


def test_the_backward_pass_goes_through_J(monkeypatch):
    operation = torchlie.autograd.operation.OPERATIONS["SE2.exp"]
    backward = operation.backward
    monkeypatch.setattr(operation, "backward", lambda *args: [2.0 * backward(*args)[0]])
    xi = [torch.randn(4, 3, dtype=F64)]
    _, doubled = value_and_gradients(fuse(3)(lambda xi: SE2.exp(xi)), xi)
    assert_all_close([doubled / 2], value_and_gradients(lambda x: oracles.exp(SE2, x), xi)[1:])


def test_fused_functions_and_groups_inside_a_body(backend):
    def body(poses, points, k):
        pose = SE3.interpolate(poses[0], poses[1], 0.25)
        residuals, slopes = reprojection.jacobians(pose, points, k, torch.zeros(2))
        return (slopes.mT @ residuals[..., None]).sum(0)[:, 0] + reprojection.summed(
            poses, points[0], k, k[:2]
        ).sum()

    inputs = [SE3.random(2, dtype=F64), torch.randn(3, 3, dtype=F64) + 3, torch.rand(4, dtype=F64)]
    fused = fuse((2, 4, 4), (3, 3), 4)(body)
    assert_all_close(value_and_gradients(fused, inputs), value_and_gradients(body, inputs), 4096)


@pytest.mark.parametrize(
    "transform",
    [
        lambda f, xs: func.vmap(
            func.grad(lambda *x: f(*x).sin().sum(), (0, 2)), (0, None, None, 1)
        )(*xs[:3], xs[3].transpose(0, 1)),
        lambda f, xs: func.jacrev(f, (1, 2))(*xs),
        lambda f, xs: [func.jacrev(func.jacrev(lambda k: f(*xs[:2], k, xs[3]).sin()))(xs[2])],
        lambda f, xs: torch.autograd.functional.hvp(
            lambda *x: f(*x).sin().sum(), tuple(xs), tuple(xs)
        )[1],
    ],
    ids=["vmap-grad", "jacrev", "jacrev-jacrev", "double-backward"],
)
def test_transforms_and_second_derivatives_run_on_kernels(transform, monkeypatch):
    inputs = scene((3, 1), (5,), (), (3, 5))
    expected = transform(in_torch, inputs)
    for module in (torchlie.autograd.operation, torchlie.backends.dispatch):
        monkeypatch.delattr(module, "evaluate")
    assert_all_close(transform(reprojection, inputs), expected, eps=4096)


@pytest.mark.parametrize("dynamic", [False, True])
def test_compile_with_keywords_numbers_sums_and_jacobians(dynamic):
    def step(v, least, gain):
        pose = SO3.exp(v)
        lengths, is_long, _ = parts(v, v[:, 0] > 0, gain, least=least)
        residual, slope = edge.jacobians(pose, pose.mT, v[0], argnums=1, group=SO3)
        return (lengths * is_long).sum() + slope.sum() + parts.summed(residual, True).length

    torch.compiler.reset()
    compiled = torch.compile(step, fullgraph=True, backend="aot_eager", dynamic=dynamic)
    for size, least, gain in [(5, 1, 2.0), (7, 3, 0.5), (7, 0.5, 1.5), (7, 2.5, 1.5)]:
        v = [torch.randn(size, 3, dtype=F64)]
        results = [
            value_and_gradients(lambda v, f=f, a=(least, gain): f(v, *a), v)
            for f in (compiled, step)
        ]
        assert_all_close(*results)


def test_it_pickles_by_name_and_keeps_its_plain_function():
    assert pickle.loads(pickle.dumps(reprojection)) is copy.deepcopy(reprojection) is reprojection
    inputs = scene((), (), (), ())
    assert_all_close([reprojection.__wrapped__(*inputs)], [in_torch(*inputs)])
    assert reprojection.__name__ == "reprojection"


def test_threads_make_the_first_call_at_once():
    fused, gate, results = fuse(6)(lambda xi: SE3.exp(2 * xi)), threading.Barrier(4), []
    xi = [torch.randn(3000, 6, dtype=F64) / 2]

    def work():
        gate.wait()
        results.append(value_and_gradients(fused, xi))

    threads = [threading.Thread(target=work) for _ in range(4)]
    [thread.start() for thread in threads], [thread.join() for thread in threads]
    assert len(results) == 4
    for result in results:
        assert_all_close(result, value_and_gradients(lambda x: oracles.exp(SE3, 2 * x), xi))


@pytest.mark.parametrize(
    "mode",
    [
        torch.inference_mode,
        torch.no_grad,
        lambda: torch.autocast("cpu"),
        lambda: torch.device("meta"),
    ],
)
def test_the_first_call_may_be_under_any_mode(mode):
    fused, inputs = (
        fuse((2, 2), ())(lambda m, s: s * m @ (m + torch.eye(2))),
        [torch.randn(3, 2, 2)],
    )
    with mode():
        fused(*inputs, 1.25)
    expected = value_and_gradients(lambda m: 1.25 * m @ (m + torch.eye(2)), inputs)
    assert_all_close(value_and_gradients(lambda m: fused(m, 1.25), inputs), expected, eps=4)


OUTSIDE = torch.ones(3)


class Reversed(torch.autograd.Function):
    forward = staticmethod(lambda ctx, x: x)
    backward = staticmethod(lambda ctx, grad: -grad)


def swallowing(x):
    try:
        return x * float(x[0])  # the line
    except Exception:
        return x


def helper(x):
    return x if x[0] > 0 else -x  # the line


def endless(x):
    while True:
        x = x.sin()  # the line


@pytest.mark.parametrize(
    "body, cause",
    [
        (lambda x: 2 * helper(x), "torch.where"),
        (swallowing, "reads the value"),
        (endless, "too many steps, over 20,000"),
        (lambda x: x * x.sum().item(), "reads the value"),  # the line
        (lambda x: x * math.sin(x[0]), "torch's own functions"),  # the line
        (lambda x: torch.tensor([x[0], x[1]]), "torch.stack"),  # the line
        (lambda x: torch.from_numpy(np.sin(x)), "reads the value"),  # the line
        (lambda x: x[x > 0], "computed mask selects"),  # the line
        (lambda x: x + torch.randn(3), "random numbers"),  # the line
        (lambda x: torch.nn.functional.dropout(x), "random numbers"),  # the line
        (lambda x: x + random.random(), "something else each time"),  # the line
        (lambda x: x * OUTSIDE, "from outside.*Pass it as an argument"),  # the line
        (lambda x: x * OUTSIDE[0].item(), "from outside"),  # the line
        (lambda x: SO3.exp(OUTSIDE) @ x, "from outside"),  # the line
        (lambda x: torch.linalg.svd(x.diag())[1], "operator _linalg_svd is not known"),  # the line
        (lambda x: Reversed.apply(x), "custom autograd Functions"),  # the line
        (lambda x: x.mul_(2), "changes an argument in place"),  # the line
        (lambda x: x.half(), "casts to torch.float16"),  # the line
        (lambda x: x.repeat(10**4).sum(), "too many, over 4,096"),  # the line
        (lambda x: 3.0, "must return a tensor"),  # the line
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_cannot_be_recorded_names_the_line_and_the_fix(body, cause):
    with pytest.raises(FuseError, match=f'(?s){cause}.*test_fuse.py", line \\d+\n.*# the line$'):
        fuse(3)(body)(torch.ones(2, 3))
    assert torch.equal(SE3.exp(torch.zeros(6)), torch.eye(4))


@pytest.mark.parametrize(
    "attempt, error, message",
    [
        (lambda: fuse(in_torch), TypeError, "needs the shape of each argument"),
        (lambda: fuse(3)(in_torch), TypeError, "takes 4 tensors, but 1 are declared"),
        (lambda: fuse(2.5)(torch.sin), TypeError, "a group, a length, a shape"),
        (lambda: fuse(0)(torch.sin), ValueError, "must be positive"),
        (lambda: fuse("n")(lambda x: x), ValueError, "names no keyword-only parameter"),
        (lambda: parts(OUTSIDE), TypeError, "keep is missing"),
        (lambda: parts(OUTSIDE, True, most=3), TypeError, "most"),
        (lambda: parts(OUTSIDE, True, least=OUTSIDE), TypeError, "tensor as a declared argument"),
        (lambda: parts(OUTSIDE[:2], True), ValueError, r"parts: v must have shape \(\.\.\., 3\)"),
        (lambda: parts.summed(OUTSIDE, True), ValueError, "no batch axis"),
        (lambda: parts.jacobians(OUTSIDE, True, argnums=3), ValueError, "argnums must be"),
        (lambda: parts.jacobians(OUTSIDE, True, side="up"), ValueError, "'right' or 'left'"),
    ],
)
def test_bad_calls(attempt, error, message):
    with pytest.raises(error, match=message):
        attempt()


def test_a_keyword_that_keeps_changing_gets_a_warning():
    fused = fuse(())(lambda x, *, gain: gain * x)
    with torchlie.use_backend("torch"), pytest.warns(UserWarning, match="as an argument"):
        assert [fused(torch.ones(()), gain=i).item() for i in range(20)] == [*range(20)]
    assert fused(torch.ones(()), gain=-0.0).signbit()


@pytest.mark.parametrize("name", ["llvm", "torch"])
def test_a_fused_function_that_is_dropped_is_freed(name):
    fused, x = fuse(3)(lambda v: SO3.exp(v).sin()), torch.randn(2, 3)
    with torchlie.use_backend(name):
        value_and_gradients(fused, [x])
    [version] = fused._versions.values()
    operations = [version.operation, version.operation.gradient((True,))]
    watched = [weakref.ref(each) for each in (fused, *(o.kernel for o in operations))]
    del fused, version, operations
    gc.collect()
    assert [each() for each in watched] == [None] * 3


@pytest.mark.exhaustive
def test_fused_functions_in_a_loop_keep_no_memory_and_load_no_compiler_of_torchs():
    code = """if True:
        import gc, resource, sys, torch, torchlie
        x = torch.ones(3, 2, requires_grad=True)
        def peak(start):
            for i in range(start, start + 60):
                torchlie.fuse(2)(lambda v: (i + v).sum())(x).sum().backward()
                gc.collect(1 + (i % 20 == 0))
            return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        print(-peak(0) + peak(60), "torch._dynamo" in sys.modules)
    """
    growth, loaded = run_python("-c", code).stdout.split()
    assert (int(growth) < 3000, loaded) == (True, "False")


@pytest.mark.parametrize(
    "change",
    [
        lambda y: y.detach().clamp_(-1, 1),
        lambda y: y.data[1:].zero_(),
        lambda y: y.detach_(),
        lambda y: setattr(y, "data", 2 * y),
        lambda y: y.copy_(torch.fmax(y, -y)),
    ],
)
def test_what_would_lose_its_effect_is_refused(change):
    def body(x):
        change(y := 2 * x)
        return y

    with pytest.raises(FuseError, match=r"detach|fmax"):
        fuse(3)(body)(torch.ones(3))


def test_long_integers_and_counts_are_not_rounded():
    start, end = torch.tensor([1_700_000_000, 1_700_000_005])
    elapsed = fuse((), (), ())(lambda x, a, b: x * (b - a))(torch.ones(()), start, end)
    assert (elapsed.item(), elapsed.dtype) == (5, torch.float32)
    assert fuse(())(lambda x: x > 0).summed(torch.ones(1001).bfloat16()) == 1001
    assert fuse(3)(lambda x: x.max(0))(torch.eye(3)).indices.tolist() == [0, 1, 2]
