"""torch.compile, torch.export, ONNX and jit.trace."""

import io
import sys

import pytest
import torch
from torch._dynamo.testing import CompileCounterWithBackend
from torch.autograd import forward_ad

import torchlie
from torchlie import SE3, SO2
from torchlie.autograd import SE3Exp, SE3Log, SO2Exp

from ..helpers import assert_all_close, plus_a_sum, run_python, value_and_gradients
from ..table import CASES, GROUPS, every_case, named, over

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")


@pytest.fixture(autouse=True)
def _fresh_dynamo():
    torch.compiler.reset()


class Calls(torch.nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, a, b=None, c=None):  # not *inputs, whose export torch 2.9 gets wrong
        return self.function(*[x for x in (a, b, c) if x is not None])


def dynamic_batch(inputs):
    batch = torch.export.Dim("batch")
    return tuple({0: batch} for _ in inputs)


# Tracing costs seconds per operation. These cover each primitive and each way of being called.
SAMPLE = named(
    *[f"{group.__name__}.exp" for group in GROUPS],
    *["SE3.log", "SE3.act", "Sim3.scale", "SE2.minus-left", "SO3.to_euler-xyz", "SE2.interpolate"],
    *["SE2.align_points", "SO2.cumulative_compose--1", "SO2.mean--1"],
    *["SE3.fused-projection", "SE2.fused-distance", "SO3.fused-layers"],
)


@over([case for case in CASES if case.group is SE3 or case in SAMPLE])
def test_compile_with_a_dynamic_batch(case):
    counter = CompileCounterWithBackend("aot_eager")
    compiled = torch.compile(Calls(case.function), fullgraph=True, dynamic=True, backend=counter)
    for size in (9, 13):
        inputs = case.inputs((size,))
        expected = value_and_gradients(case.function, inputs)
        assert_all_close(value_and_gradients(compiled, inputs), expected)
    assert counter.frame_count == 1


@every_case
def test_dynamo_captures_a_whole_graph(case):
    inputs = case.inputs((3,))
    compiled = torch.compile(Calls(case.function), fullgraph=True, backend="eager")
    expected = value_and_gradients(case.function, inputs)
    assert_all_close(value_and_gradients(compiled, inputs), expected)


def pose_loss(xi, target):
    return SE3.minus(SE3.exp(2 * xi), target).square().sum(-1)


@pytest.mark.exhaustive
def test_inductor():
    compiled = torch.compile(pose_loss, fullgraph=True, dynamic=True)
    for size in (9, 21):
        inputs = [torch.randn(size, 6), SE3.random(size)]
        expected = value_and_gradients(pose_loss, inputs)
        assert_all_close(value_and_gradients(compiled, inputs), expected)


def test_compile_the_functions_themselves(backend):
    def round_trip(xi):
        return SE3Log.apply(SE3Exp.apply(xi)[..., :3, :])

    compiled = torch.compile(round_trip, fullgraph=True, backend="aot_eager")
    inputs = [torch.randn(3, 6)]
    assert_all_close(value_and_gradients(compiled, inputs), value_and_gradients(round_trip, inputs))


def test_compile_with_graph_breaks_and_backward_inside():
    @torch.compiler.disable(recursive=False)
    def skipped(xi):
        return sum(g.log(g.inverse(g.exp(xi[:, : g.dof]))).square().sum() for g in GROUPS)

    def step(xi):
        return torch.autograd.grad(skipped(xi), xi)

    xi = (0.3 * torch.randn(3, 7)).requires_grad_()
    assert_all_close(torch.compile(step, backend="aot_eager")(xi), step(xi))


def test_compile_around_torch_func():
    def gradients(xi):
        return torch.func.vmap(torch.func.grad(lambda x: torchlie.SE2.exp(x)[0].sum()))(xi)

    xi = torch.randn(4, 3)
    compiled = torch.compile(gradients, fullgraph=True, backend="aot_eager")
    assert_all_close([compiled(xi)], [gradients(xi)])


@pytest.mark.exhaustive
def test_forward_mode_under_a_compiler():
    """In a process of its own, since the fault to fear is a crash."""
    code = """if True:
        import torch
        from tests.table import named
        for case in named("SO3.exp", "SE2.between", "SO2.interpolate"):
            first, *rest = case.inputs(())
            jacobian = torch.func.jacfwd(lambda x: case.function(x, *rest))
            compiled = torch.compile(jacobian, backend="aot_eager", fullgraph=True)
            torch.testing.assert_close(compiled(first), jacobian(first))
            torch.compiler.reset()
            print(case.id)
    """
    assert len(run_python("-c", code).stdout.split()) == 3


@pytest.mark.parametrize("compiler", ["eager", "aot_eager"])
@pytest.mark.parametrize("function", [SO2.exp, lambda x: SO2Exp.apply(x)], ids=["exp", "apply"])
def test_a_compiled_function_obeys_the_choice_of_backend(function, compiler, launches):
    compiled = torch.compile(Calls(function), fullgraph=True, backend=compiler)
    for name, expected in [("auto", 2), ("torch", 0), ("llvm", 2), ("torch", 0)]:
        angle = torch.randn(3, 1, requires_grad=True)
        launches.clear()
        with torchlie.use_backend(name):
            result = compiled(angle)
        result.sum().backward()
        assert len(launches) == expected


def test_dual_tensors_inside_a_compiled_function():
    def slope(angle):
        with forward_ad.dual_level():
            return forward_ad.unpack_dual(SO2.exp(forward_ad.make_dual(angle, 2 * angle))).tangent

    angle = torch.randn(3, 1)
    compiled = torch.compile(slope, fullgraph=True, backend="aot_eager")
    assert_all_close([compiled(angle)], [slope(angle)])


def test_the_backend_is_chosen_inside_a_compiled_function(launches):
    def function(angle):
        with torchlie.use_backend("torch"):
            rotation = SO2.exp(angle)
        return SO2.log(rotation)

    angle = torch.rand(3, 1)
    assert_all_close([torch.compile(function, fullgraph=True, backend="aot_eager")(angle)], [angle])
    assert [outputs[0].shape for outputs in launches] == [(3, 1)]


@over(SAMPLE)
@pytest.mark.exhaustive
def test_export_needs_no_torchlie(case):
    inputs = tuple(case.inputs((9,)))
    program = torch.export.export(
        Calls(case.function), inputs, dynamic_shapes=dynamic_batch(inputs)
    )
    assert "torchlie" not in {getattr(node.target, "namespace", "") for node in program.graph.nodes}
    inputs = case.inputs((4,))
    expected = value_and_gradients(case.function, inputs)
    assert_all_close(value_and_gradients(program.module(), inputs), expected)


@pytest.mark.parametrize("function", [SE3.exp, lambda xi: SE3Exp.apply(xi)], ids=["exp", "apply"])
def test_strict_export(function):
    xi = torch.randn(3, 6)
    program = torch.export.export(Calls(function), (xi,), strict=True)
    stored = io.BytesIO()
    torch.export.save(program, stored)
    assert "torchlie" not in {getattr(node.target, "namespace", "") for node in program.graph.nodes}
    results = value_and_gradients(torch.export.load(stored).module(), [-xi])
    assert_all_close(results, value_and_gradients(SE3.exp, [-xi]))


@over(named("SE3.exp", "SE3.log", "SE3.act", "SO2.log", "SO2.project", "Sim3.scale"))
@pytest.mark.exhaustive
@pytest.mark.skipif(sys.version_info >= (3, 15), reason="onnxruntime has no build for this Python")
def test_onnx(case):
    import onnxruntime

    inputs = tuple(case.inputs((9,), dtype=torch.float32))
    module, shapes = Calls(case.function).eval(), dynamic_batch(inputs)
    program = torch.onnx.export(module, inputs, dynamo=True, dynamic_shapes=shapes, verbose=False)
    session = onnxruntime.InferenceSession(program.model_proto.SerializeToString())
    inputs = case.inputs((4,), dtype=torch.float32)
    if case.name in ("exp", "log"):
        inputs[0][0] = 0 if case.name == "exp" else case.group.identity()
    feed = {slot.name: x.numpy() for slot, x in zip(session.get_inputs(), inputs, strict=True)}
    [result] = session.run(None, feed)
    assert_all_close([torch.from_numpy(result)], [case.function(*inputs)], eps=16)


@every_case
@pytest.mark.skipif(not hasattr(torch.jit, "trace"), reason="this torch has no jit.trace")
@pytest.mark.filterwarnings("error::torch.jit.TracerWarning")
def test_jit_trace_is_right_or_refuses(case):
    if case.name.startswith("cumulative_compose"):
        with pytest.raises(RuntimeError, match="would fix the length"):
            torch.jit.trace(Calls(case.function), case.inputs((2,)))
        return
    traced = torch.jit.trace(Calls(case.function), case.inputs((2,)), check_trace=False)
    inputs = case.inputs((5,))
    with torch.jit.optimized_execution(False):
        results = value_and_gradients(plus_a_sum(traced), inputs)
    assert_all_close(results, value_and_gradients(plus_a_sum(case.function), inputs))
