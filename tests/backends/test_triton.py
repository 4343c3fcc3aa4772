"""The triton back end: on a GPU if there is one, else in Triton's interpreter."""

import math
import re
from contextlib import nullcontext

import numpy as np
import pytest
import torch

import torchlie
from torchlie import SE3, SO2, SO3, fuse
from torchlie.autograd.operation import OPERATIONS
from torchlie.backends.self_check import check_against_torch
from torchlie.distributions import IsotropicGaussian
from torchlie.optim.dense import cholesky_solver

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
@pytest.mark.exhaustive
def test_fused_functions_and_the_dense_solver_agree_with_torch(step, fresh_backends):
    with torch.device(DEVICE):
        results = step()
    assert fresh_backends()
    assert all(launcher and not launcher.pending_check for launcher in fresh_backends())
    with torchlie.use_backend("torch"):
        for result, expected in zip(results, step(), strict=True):
            torch.testing.assert_close(result.cpu(), expected)


@pytest.mark.exhaustive
@pytest.mark.parametrize("step", programs.RANSAC)
def test_ransac_agrees_with_the_cpu_kernels(step, fresh_backends):
    with torch.device(DEVICE):
        results = step()
    assert fresh_backends()
    assert all(fresh_backends())
    with torchlie.use_backend("llvm"):
        torch.testing.assert_close([x.cpu() for x in results], step())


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


def small_cholesky_solve():
    root = torch.randn(5, 6, 6)
    matrix = root @ root.mT + torch.eye(6)
    matrix[0] *= -1  # This one gives NaN.
    return cholesky_solver(matrix, matrix.diagonal(0, 1, 2))(torch.randn(5, 6, 1))


def igso3_density():
    return IsotropicGaussian(SO3.random(4), 0.5).log_prob(SO3.random(4))


@fuse(())
def root_beyond_ten(x):
    return (x - 10).sqrt()


def sum_beside_a_nan():
    return root_beyond_ten.summed(torch.tensor([[11.0, 0, 12], [14, 19, 26]]))


def plant(monkeypatch, is_target, value=12345):
    """Make the kernels that ``is_target`` picks by their label write ``value`` everywhere."""
    start = triton_backend._start

    def wrong(function, variant, outer, inner, *operands):
        start(function, variant, outer, inner, *operands)
        if is_target(variant.kernel.label):
            for output in operands[len(variant.shapes) :]:
                output.fill_(value)

    monkeypatch.setattr(triton_backend, "_start", wrong)


@pytest.mark.usefixtures("as_on_a_gpu")
@pytest.mark.parametrize("is_wrong", [False, True], ids=["right", "wrong"])
@pytest.mark.parametrize(
    "step, label",
    [
        (small_cholesky_solve, "small_cholesky_solve"),
        (programs.huber_solve, "_reprojection"),
        (igso3_density, "_log_prob"),
        (sum_beside_a_nan, "root_beyond_ten"),
    ],
)
def test_a_kernel_with_a_narrow_domain_is_checked_on_its_call(
    step, label, is_wrong, monkeypatch, fresh_backends
):
    # Whether the fixed inputs give anything finite depends on which arguments are broadcast.
    monkeypatch.setattr(triton_backend, "check_against_torch", lambda *arguments: 0)
    plant(monkeypatch, lambda own: is_wrong and label in own)
    expectation = pytest.warns(RuntimeWarning, match=f"{label}.* differs")
    with expectation if is_wrong else nullcontext(), torch.device(DEVICE):
        torch.manual_seed(0)
        result = step()
    assert all(x and not x.pending_check for x in fresh_backends()) != is_wrong
    with torchlie.use_backend("torch"), torch.device(DEVICE):
        torch.manual_seed(0)
        torch.testing.assert_close(result, step(), equal_nan=True, rtol=1e-4, atol=1e-5)


@pytest.mark.usefixtures("as_on_a_gpu")
def test_a_kernel_serves_no_call_until_it_has_been_compared(monkeypatch):
    plant(monkeypatch, lambda label: "root_beyond_ten" in label)
    x = torch.zeros(3, device=DEVICE)
    assert all(root_beyond_ten(x).isnan().all() for _ in range(2))
    with pytest.warns(RuntimeWarning, match="differs"):
        assert root_beyond_ten(x + 14).tolist() == [2, 2, 2]


@pytest.mark.usefixtures("as_on_a_gpu")
def test_a_kernel_that_rounds_otherwise_at_a_tie_is_kept(monkeypatch, fresh_backends):
    monkeypatch.setitem(triton_source._EXPRESSIONS, "any_floor", "tl.floor({} * 0.9999999)")
    fuse(())(lambda x: x.floor())(torch.arange(9.0, device=DEVICE))
    [launcher] = fresh_backends()
    assert launcher


@fuse((), ())
def divisions(a, b):
    return a.fmod(b), a.remainder(b), a.floor_divide(b), a.floor()


def test_fmod_and_floor_are_exact(dtype):
    limits = torch.finfo(dtype)
    sizes = [0, limits.tiny * limits.eps, limits.tiny / 3, limits.tiny, 0.1, 1, 3, 360, 1e9, 1e30]
    sizes = torch.tensor([*sizes, limits.max, math.inf, math.nan], dtype=dtype)
    special = torch.cartesian_prod(*[torch.cat([sizes, -sizes])] * 2)
    scattered = torch.randn(300, 2, dtype=dtype) * 10 ** (6 * torch.randn(300, 2, dtype=dtype))
    a, b = torch.cat([special, scattered]).T
    found = [x.cpu() for x in divisions(a.to(DEVICE), b.to(DEVICE))]
    # torch's vectorised fmod gives NaN where the quotient overflows, and NumPy's does not.
    with np.errstate(all="ignore"):
        fmod, remainder, quotient = (
            torch.from_numpy(f(a.numpy(), b.numpy()))
            for f in (np.fmod, np.remainder, np.floor_divide)
        )
    torch.testing.assert_close(found[:2], [fmod, remainder], rtol=0, atol=0, equal_nan=True)
    assert (found[0].signbit() == fmod.signbit())[~fmod.isnan()].all()
    torch.testing.assert_close(found[3], a.floor(), rtol=0, atol=0, equal_nan=True)
    assert (found[3].signbit() == a.signbit())[~a.isnan()].all()
    # This is exact for any quotient that leaves a few bits below the point.
    torch.testing.assert_close(found[2], quotient, rtol=2 * limits.eps, atol=0, equal_nan=True)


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


@pytest.mark.exhaustive
def test_kernels_compile_to_sound_cubins(tmp_path):
    report = run_python(
        "-m", "tests.backends.cubins", TRITON_INTERPRET=None, TRITON_CACHE_DIR=str(tmp_path)
    )
    assert len(re.findall(r"^SE3.* 0 bytes spilled: ok", report.stdout, re.MULTILINE)) == 16
    for fused in (
        "_reprojection backward",
        "pose_loss with gradients",
        "_iterate_one",
        "small_cholesky_solve",
        "_wrapped",
    ):
        assert re.search(f"^{fused},.*: ok", report.stdout, re.MULTILINE)


def test_the_reading_of_ptx_finds_faults():
    variant = next(cubins.variants(OPERATIONS["SO2.exp"], torch.float64))
    found = cubins.faults(variant, "sin.approx.f32 %f1, %f2;\nld.global.b64 %rd1, [ %r1 ];")
    assert {"sin.approx.f32", "no 64-bit offsets", "32-bit address"} <= set(found)
    assert "a remainder from a rounded quotient" in cubins.faults(variant, "", "frem double %1, %2")
    assert "the constant 0.6366197723675814 is not there in full" in found
    strided = "#b = <{sizePerThread = [1, 4], threadsPerWarp = [32, 1], order = [1, 0]}>\n"
    strided += "tt.store %0, %1 : tensor<128x4x!tt.ptr<f64>, #b>"
    apart, multiplied = cubins.waste(variant, strided, "mul.f64 " * 999)
    assert "addresses are apart" in apart
    assert "999 multiplications" in multiplied


@pytest.mark.usefixtures("as_on_a_gpu", "fresh_backends")
def test_small_outputs_do_not_hide_a_wrong_kernel(monkeypatch):
    plant(monkeypatch, lambda label: "lambda" in label, value=0)
    x = torch.rand(5, device=DEVICE)
    with pytest.warns(RuntimeWarning, match="differs"):
        result = fuse(())(lambda a: 1e-6 * a.sin())(x)
    torch.testing.assert_close(result, 1e-6 * x.sin(), atol=0, rtol=1e-5)
