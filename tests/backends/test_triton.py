"""The triton back end: on a GPU if there is one, else in Triton's interpreter."""

import math
import re

import pytest
import torch

import torchlie
from torchlie import SE3, SO2, SO3
from torchlie.autograd.operation import OPERATIONS
from torchlie.backends.self_check import check_against_torch

from .. import exact, oracles
from ..helpers import assert_all_close, run_python, value_and_gradients
from ..table import HARD_ANGLES, KERNELS, named, over, tangents

pytest.importorskip("triton")
from torchlie.backends import triton as triton_backend
from torchlie.backends import triton_source

from . import cubins, programs

DEVICE = "cuda" if torch.cuda.is_available() else "cpu"


@pytest.fixture(autouse=True)
def _on_triton():
    with torchlie.use_backend("triton"):
        assert torchlie.active_backend(torch.zeros(1, device=DEVICE)) == "triton"
        yield


def assert_agrees(function, inputs, eps=None):
    results = value_and_gradients(function, [x.to(DEVICE) for x in inputs])
    with torchlie.use_backend("torch"):
        assert_all_close(results, value_and_gradients(function, inputs), eps)


@over(KERNELS)
def test_every_kernel_agrees_with_torch(case, dtype):
    inputs = case.inputs((19,))
    for kind, x in zip(case.kinds, inputs, strict=True):
        if kind in ("tangent", "element") and not case.name.startswith("to_euler"):
            hard = tangents(case.group, HARD_ANGLES)
            x[: len(hard)] = hard if kind == "tangent" else oracles.exp(case.group, hard)
    assert_agrees(case.function, [x.to(dtype) for x in inputs])


@pytest.mark.parametrize("group", [SO3, SE3], ids=["SO3", "SE3"])
@pytest.mark.parametrize("name", ["exp", "log"])
def test_error_against_mpmath(group, name, dtype):
    truth = exact.truths(group, dtype)[name]
    value_error, gradient_error = truth.errors(getattr(group, name), DEVICE)
    assert value_error <= 4
    assert gradient_error <= 8


def test_half_turns_and_huge_angles(dtype):
    flips = torch.tensor([[1, -1, -1], [-1, 1, -1], [-1, -1, 1], [1, 1, 1]], dtype=dtype)
    assert_agrees(SO3.log, [flips.diag_embed()])
    assert_agrees(SO2.log, [-torch.eye(2, dtype=dtype)])
    assert_agrees(SO2.exp, [torch.logspace(0, 6, 99, dtype=dtype)[:, None]], eps=4)
    huge = SO3.exp(tangents(SO3, [1e6, 1e12, math.nan]).to(DEVICE, dtype))
    SO3.validate(huge[:2], tolerance=16 * torch.finfo(dtype).eps)
    assert huge[2].isnan().all()


@over(named("SE3.act", "SO2.compose"))
@pytest.mark.parametrize(
    "batches",
    [[(1,)], [(127,)], [(128,)], [(129,)], [(2, 1), (2, 130)], [(3,), ()], [(3,), (2, 3)]],
    ids=str,
)
def test_tails_and_broadcasts(case, batches, dtype):
    assert_agrees(case.function, case.inputs(*batches, dtype=dtype))


@pytest.fixture
def as_on_a_gpu(fresh_backends, monkeypatch):
    monkeypatch.setattr(triton_backend, "needs_check", lambda device: True)


@pytest.mark.usefixtures("as_on_a_gpu")
@pytest.mark.parametrize("step", programs.MAIN)
def test_fused_functions_and_the_dense_solver_agree_with_torch(step, fresh_backends):
    with torch.device(DEVICE):
        results = step()
    assert fresh_backends()
    assert all(fresh_backends())
    with torchlie.use_backend("torch"):
        for result, expected in zip(results, step(), strict=True):
            torch.testing.assert_close(result.cpu(), expected)


@pytest.mark.parametrize("points", [2, 3, 16, 33, 65, 129])
def test_few_points_for_each_pose_leave_no_mostly_idle_block(points, monkeypatch):
    threads = []

    def counted(*arguments):
        threads.append(128 * triton_source.block_count(*arguments))
        return threads[-1] // 128

    monkeypatch.setattr(triton_backend, "block_count", counted)
    poses = 300 // points + 1
    assert_agrees(SO2.act, [SO2.random(poses, 1), torch.randn(poses, points, 2)])
    forward, backward = threads[-2:]
    assert forward - 128 < poses * points
    assert backward - 128 < 2 * poses * points


@pytest.mark.parametrize("name", OPERATIONS)
def test_every_kernel_passes_its_first_check(name, dtype):
    for variant in cubins.variants(OPERATIONS[name], dtype):
        launcher = triton_backend.compile_kernel(variant, torch.device(DEVICE))
        assert check_against_torch(launcher, variant, torch.device(DEVICE)) > 0.9


@pytest.mark.usefixtures("as_on_a_gpu")
@pytest.mark.parametrize(
    "wrong_root, cause", [("tl.no_such_function({})", "no_such"), ("tl.sqrt({}) * 1.01", "differs")]
)
def test_a_faulty_kernel_warns_once_and_costs_no_other(wrong_root, cause, monkeypatch, launches):
    monkeypatch.setitem(triton_source._ROUNDED[torch.float32], "sqrt", wrong_root)
    xi = torch.randn(4, 6)
    with pytest.warns(RuntimeWarning, match=f"(?s)triton back end for SE3.exp .*{cause}") as seen:
        poses = [SE3.exp(xi.to(DEVICE)) for _ in range(2)]
    assert len([w for w in seen if "back end" in str(w.message)]) == 1
    assert_all_close(poses, [oracles.exp(SE3, xi.double())] * 2)
    assert_agrees(SE3.inverse, poses[:1])
    launches.clear()
    SE3.inverse(SE3.exp(xi.to(DEVICE)))
    assert len(launches) == 1


@pytest.mark.usefixtures("as_on_a_gpu")
def test_a_triton_that_can_compile_nothing_warns_once(monkeypatch):
    def refuse(variant):
        raise RuntimeError("Failed to find C compiler")

    monkeypatch.setattr(triton_backend, "jit_function", refuse)
    with pytest.warns(RuntimeWarning, match="its triton back end .*C compiler") as seen:
        assert_agrees(lambda xi: SE3.inverse(SE3.exp(xi)), [torch.randn(4, 6)])
    assert len([w for w in seen if "back end" in str(w.message)]) == 1
    assert torchlie.active_backend(torch.zeros(1, device=DEVICE)) == "torch"


@pytest.mark.usefixtures("as_on_a_gpu")
def test_a_passing_lack_of_memory_costs_one_call(fresh_backends, monkeypatch):
    def run_out(*args):
        raise torch.OutOfMemoryError("CUDA out of memory")

    with monkeypatch.context() as patch:
        patch.setattr(triton_backend, "check_against_torch", run_out)
        assert_agrees(SO2.exp, [torch.randn(4, 1)])
    assert not fresh_backends()
    assert_agrees(SO2.exp, [torch.randn(4, 1)])
    assert all(fresh_backends())
    assert len(fresh_backends()) == 2


def test_nothing_is_compiled_during_a_graph_capture(fresh_backends, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(triton_backend, "can_compile_now", lambda device: False)
        assert_agrees(SO2.exp, [torch.randn(4, 1)])
    assert not fresh_backends()
    assert_agrees(SO2.exp, [torch.randn(4, 1)])
    assert len(fresh_backends()) == 2


def test_kernels_compile_to_sound_cubins(tmp_path):
    report = run_python(
        "-m", "tests.backends.cubins", TRITON_INTERPRET=None, TRITON_CACHE_DIR=str(tmp_path)
    )
    assert len(re.findall(r"^SE3.* 0 bytes spilled: ok", report.stdout, re.MULTILINE)) == 16
    for fused in ("_reprojection backward", "pose_loss with slopes", "_small_solve"):
        assert re.search(f"^{fused},.*: ok", report.stdout, re.MULTILINE)


def test_the_reading_of_ptx_finds_faults():
    variant = next(cubins.variants(OPERATIONS["SO2.exp"], torch.float64))
    found = cubins.faults(variant, "sin.approx.f32 %f1, %f2;\nld.global.b64 %rd1, [ %r1 ];")
    assert {"sin.approx.f32", "no 64-bit offsets", "32-bit address"} <= set(found)
    assert "the constant 0.6366197723675814 is not there in full" in found
    strided = "#b = <{sizePerThread = [1, 4], threadsPerWarp = [32, 1], order = [1, 0]}>\n"
    strided += "tt.store %0, %1 : tensor<128x4x!tt.ptr<f64>, #b>"
    apart, multiplied = cubins.waste(variant, strided, "mul.f64 " * 999)
    assert "addresses are apart" in apart
    assert "999 multiplications" in multiplied
