"""Every operation under torch.func, dual tensors and PyTorch's modes."""

import pickle
from functools import partial

import pytest
import torch
from torch import func
from torch.autograd import forward_ad
from torch.fx.experimental.proxy_tensor import make_fx
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.checkpoint import (
    CheckpointPolicy,
    checkpoint,
    create_selective_checkpoint_contexts,
)

import torchlie
from torchlie import SE2, SE3
from torchlie.autograd import SE3Exp

from .. import oracles
from ..helpers import assert_all_close, plus_a_sum, value_and_gradients
from ..table import GROUPS, every_case, every_group, named, over, tangents


@every_case
def test_vmap_grad_and_dual_tensors(case):
    inputs = case.inputs((3,))
    cotangent = torch.randn_like(case.function(*inputs))
    value, *gradients = value_and_gradients(case.function, inputs, cotangent)

    def row_loss(weights, *row):
        result = case.function(*row)
        return (weights * result).sum(), result

    positions = tuple(range(1, len(inputs) + 1))
    per_row, result = func.vmap(func.grad(row_loss, positions, has_aux=True))(cotangent, *inputs)
    assert_all_close([result, *per_row], [value, *gradients])

    directions = [torch.randn_like(x) for x in inputs]
    with forward_ad.dual_level():
        dual = case.function(*map(forward_ad.make_dual, inputs, directions))
        slope = forward_ad.unpack_dual(dual).tangent
    expected = sum((g * d).sum() for g, d in zip(gradients, directions, strict=True))
    assert_all_close([(cotangent * (0 if slope is None else slope)).sum()], [expected], eps=4096)


NESTINGS = {
    "hessian": func.hessian,
    "jacfwd-jacfwd": lambda f: func.jacfwd(func.jacfwd(f)),
    "jacrev-jacfwd": lambda f: func.jacrev(func.jacfwd(f)),
    "jacrev-jacrev": lambda f: func.jacrev(func.jacrev(f)),
}
_NESTED = [f"{group.__name__}.{name}" for group in GROUPS for name in ("exp", "log")]


@over(named(*_NESTED, "SO3.project", "SE3.minus-left", "SO3.to_euler-xyz", "SE2.mean-" + "-1"))
@pytest.mark.exhaustive
def test_nested_transforms_give_the_eager_hessian(case):
    first, *rest = case.inputs(())
    weights = torch.randn_like(case.function(first, *rest))

    def loss(x):
        return (weights * case.function(x, *rest)).sum()

    expected = torch.autograd.functional.hessian(loss, first)
    assert expected.abs().max() > 1e-3
    for nest in NESTINGS.values():
        assert_all_close([nest(loss)(first)], [expected], eps=4096)


@pytest.mark.parametrize("nest", NESTINGS.values(), ids=NESTINGS)
def test_hessian_of_the_function_at_zero(nest, dtype):
    xi = torch.zeros(6, dtype=dtype)
    result = nest(SE3Exp.apply)(xi)
    assert result.dtype == dtype
    assert_all_close([result], [func.hessian(lambda x: oracles.exp(SE3, x))(xi.double())])


def test_a_function_can_be_pickled_and_subclassed():
    class Halved(SE3Exp):
        @staticmethod
        def backward(ctx, grad):
            return SE3Exp.backward(ctx, grad / 2)

    xi = [torch.randn(6)]
    value, gradient = value_and_gradients(pickle.loads(pickle.dumps(SE3Exp.apply)), xi)
    assert_all_close(value_and_gradients(Halved.apply, xi), [value, gradient / 2])


def test_a_tensor_that_outlives_its_transform_keeps_its_gradient():
    xi, leaked = torch.randn(6, requires_grad=True), []
    func.grad(lambda y: leaked.append(xi * y) or y)(torch.tensor(1.0))
    [gradient] = torch.autograd.grad(SE3.exp(leaked[0]).sum(), xi)
    assert_all_close([gradient], torch.autograd.grad(SE3.exp(xi).sum(), xi))


@every_case
def test_modes_change_nothing(case, backend):
    inputs = case.inputs((3,), dtype=torch.float32)
    expected = value_and_gradients(case.function, inputs)
    for mode in (torch.autocast("cpu", torch.bfloat16), torch.device("meta")):
        with mode:
            results = value_and_gradients(case.function, inputs)
        torch.testing.assert_close(results, expected, rtol=0, atol=0)
    for mode in (torch.no_grad(), torch.inference_mode()):
        with mode:
            result = case.function(*(x.clone().requires_grad_() for x in inputs))
        assert torch.equal(result, expected[0])
    for reentrant in (False, True):
        leaves = [x.clone().requires_grad_() for x in inputs]
        result = checkpoint(case.function, *leaves, use_reentrant=reentrant)
        result.backward(torch.randn(result.shape, generator=torch.Generator().manual_seed(1)))
        assert_all_close([x.grad for x in leaves], expected[1:])


class Recorder(TorchDispatchMode):
    """Notes each operator's name and results."""

    def __init__(self):
        super().__init__()
        self.names, self.dtypes, self.largest = set(), set(), 0

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        result = operator(*args, **(kwargs or {}))
        self.names.add(operator.overloadpacket.__name__)
        for x in result if isinstance(result, tuple | list) else [result]:
            if isinstance(x, torch.Tensor):
                self.dtypes.add(x.dtype)
                self.largest = max(self.largest, x.untyped_storage().nbytes())
        return result


@every_case
def test_torch_backend_needs_no_float64_matmul_or_synchronisation(case):
    inputs = case.inputs((2,), dtype=torch.float32)
    with torchlie.use_backend("torch"), Recorder() as recorder:
        value_and_gradients(case.function, inputs)
    assert recorder.dtypes <= {torch.float32, torch.bool, torch.int64}
    assert not recorder.names & {"mm", "bmm", "addmm", "_local_scalar_dense", "nonzero", "equal"}


@over(named(*_NESTED, "SE3.align_points", "SO2.mean--1", "SE3.act"))
def test_meta_device(case):
    inputs = case.inputs((2,), dtype=torch.float32)
    results = value_and_gradients(case.function, [x.to("meta") for x in inputs])
    expected = value_and_gradients(case.function, inputs)
    assert [(x.shape, x.is_meta) for x in results] == [(x.shape, True) for x in expected]


@every_group
def test_constructors_follow_the_default_device(group):
    with torch.device("meta"):
        assert group.identity(2).is_meta
        assert group.random(2).is_meta
        group.validate(group.random(2, device="cpu"))


@pytest.mark.parametrize("in_backward", ["llvm", "torch"])
@pytest.mark.parametrize("policy", list(CheckpointPolicy)[:4], ids=lambda policy: policy.name)
def test_selective_checkpointing(policy, in_backward, backend):
    def loss(xi):
        return SE3.log(SE3.inverse(SE3.exp(2 * xi))).square().sum()

    context = partial(create_selective_checkpoint_contexts, lambda *args, **kwargs: policy)
    xi = (0.3 * torch.randn(3, 6)).requires_grad_()
    result = checkpoint(loss, xi, use_reentrant=False, context_fn=context)
    with torchlie.use_backend(in_backward):
        result.backward()
    assert_all_close([xi.grad], [8 * xi.detach()])


def test_a_first_call_under_a_default_device():
    xi = tangents(SE3, [[1.0] * 17] * 3)
    with torch.device("meta"):
        result = SE3.exp(xi.transpose(0, 1))
    assert_all_close([result], [oracles.exp(SE3, xi.transpose(0, 1))])


def recorded(function, inputs, **options):
    return make_fx(lambda *xs: function(*xs), **options)(*inputs)


@every_case
def test_a_recorded_graph_has_the_eager_gradient(case):
    graph, inputs = recorded(case.function, case.inputs((3,))), case.inputs((3,))
    expected = value_and_gradients(plus_a_sum(case.function), inputs)
    assert_all_close(value_and_gradients(plus_a_sum(graph), inputs), expected)


DERIVATIVES = {
    "backward": lambda f, x: torch.autograd.functional.jacobian(f, x),
    "twice": lambda f, x: torch.autograd.functional.hessian(lambda y: f(y).sin().sum(), x),
    "batched": lambda f, x: torch.autograd.functional.jacobian(f, x, vectorize=True),
    "jacrev": lambda f, x: func.jacrev(f)(x),
    "jacfwd": lambda f, x: func.jacfwd(f)(x),
    "dual": lambda f, x: torch.autograd.functional.jacobian(
        f, x, vectorize=True, strategy="forward-mode"
    ),
    "vmap": lambda f, x: func.vmap(f)(torch.stack([x, x / 2])),
    "vmap-grad": lambda f, x: func.vmap(func.grad(lambda y: f(y).sum()))(torch.stack([x, x / 2])),
}


@pytest.mark.parametrize(
    "options",
    [{}, {"tracing_mode": "fake"}, {"tracing_mode": "symbolic"}, {"pre_dispatch": True}],
    ids=["real", "fake", "symbolic", "pre_dispatch"],
)
def test_a_recorded_graph_under_every_kind_of_derivative(options, backend):
    def function(xi):
        return SE2.act(SE2.exp(xi), xi[..., 1:])

    first, xi = torch.randn(2, 2, 3, dtype=torch.float64)
    graph = recorded(function, [first], **options)
    for name, derivative in DERIVATIVES.items():
        if "sym_size" in graph.code and name in ("jacfwd", "dual", "vmap", "vmap-grad"):
            continue  # torch has no batching rule for it, and says so
        assert_all_close(
            [derivative(plus_a_sum(graph), xi)], [derivative(plus_a_sum(function), xi)]
        )


def test_a_recorded_backward_pass_can_be_differentiated(backend):
    def gradient(xi, graph=False):
        return torch.autograd.grad(SE3.exp(xi).square().sum(), xi, create_graph=graph)[0]

    first, xi = (torch.randn(2, 6, dtype=torch.float64, requires_grad=True) for _ in range(2))
    expected = value_and_gradients(plus_a_sum(partial(gradient, graph=True)), [xi])
    replayed = plus_a_sum(recorded(gradient, [first]))
    assert_all_close(value_and_gradients(replayed, [xi]), expected)


def test_a_recorded_graph_obeys_the_choice_of_backend(launches):
    xi = torch.randn(3, 6)
    graph = recorded(SE3.exp, [xi])
    launches.clear()
    with torchlie.use_backend("torch"):
        graph(xi)
    assert not launches
    graph(xi)
    assert launches


def test_linearize_and_functionalize():
    xi, direction = torch.randn(2, 3, dtype=torch.float64)
    value, slope = func.jvp(lambda x: oracles.exp(SE2, x), (xi,), (direction,))
    assert_all_close([func.linearize(SE2.exp, xi)[1](direction)], [slope])
    assert_all_close([func.functionalize(SE2.exp)(xi)], [value])


@pytest.mark.parametrize("pose_batch", [(4, 1), (), (1, 5000)], ids=str)
def test_act_never_copies_the_pose_per_point(pose_batch, backend):
    inputs = [SE3.random().expand(*pose_batch, 4, 4), torch.randn(4, 5000, 3)]
    value_and_gradients(SE3.act, inputs)
    with torch.profiler.profile(profile_memory=True) as profile:
        value_and_gradients(SE3.act, inputs)
    largest = max(event.self_cpu_memory_usage for event in profile.events())
    assert inputs[1].nbytes <= largest <= max(x.nbytes for x in inputs)
