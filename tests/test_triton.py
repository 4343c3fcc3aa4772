"""The triton back end: on a GPU if there is one, else in Triton's interpreter."""

import math

import pytest
import torch

import torchlie
from torchlie import SE3, SO2, SO3
from torchlie.backends import dispatch
from torchlie.backends.kernel import OPERATIONS

from . import exact, oracles
from .helpers import assert_all_close, run_python, value_and_gradients
from .table import HARD_ANGLES, KERNELS, named, over, tangents

pytest.importorskip("triton")
from torchlie.backends import triton as triton_backend

from . import cubins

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


@over(named("SE3.log", "SO3.log", "SE2.log", "SE3.act", "Sim3.minus-left", "SO3.to_euler-ZXZ"))
@pytest.mark.usefixtures("as_on_a_gpu")
def test_sound_kernels_pass_their_first_check(case):
    assert_agrees(case.function, case.inputs((2, 1), (2, 3), dtype=torch.float32))
    assert len(dispatch._launchers) == 2


@pytest.mark.usefixtures("as_on_a_gpu")
@pytest.mark.parametrize(
    "wrong_product, cause",
    [("tl.no_such_function({}, {})", "no_such"), ("{} * {} * 1.01", "differs")],
)
def test_a_faulty_kernel_warns_once_and_falls_back(wrong_product, cause, monkeypatch):
    monkeypatch.setitem(triton_backend._EXPRESSIONS, "mul", wrong_product)
    with pytest.warns(RuntimeWarning, match=f"(?s)its triton back end.*{cause}") as seen:
        assert_agrees(lambda xi: SE3.inverse(SE3.exp(xi)), [torch.randn(4, 6)])
    assert len([w for w in seen if "back end" in str(w.message)]) == 1
    assert torchlie.active_backend(torch.zeros(1, device=DEVICE)) == "torch"


@pytest.mark.usefixtures("fresh_backends")
def test_nothing_is_compiled_during_a_graph_capture(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(triton_backend, "can_compile_now", lambda device: False)
        assert_agrees(SO2.exp, [torch.randn(4, 1)])
    assert not dispatch._launchers
    assert_agrees(SO2.exp, [torch.randn(4, 1)])
    assert len(dispatch._launchers) == 2


def test_kernels_compile_to_sound_cubins(tmp_path):
    report = run_python("-m", "tests.cubins", TRITON_INTERPRET=None, TRITON_CACHE_DIR=str(tmp_path))
    assert report.stdout.count(" 0 bytes spilled: ok") == 32


def test_the_reading_of_ptx_finds_faults():
    variant = next(cubins.variants(OPERATIONS["SO2.exp"], torch.float64))
    found = cubins.faults(variant, "sin.approx.f32 %f1, %f2;\nld.global.b64 %rd1, [ %r1 ];")
    assert {"sin.approx.f32", "no 64-bit offsets", "32-bit address"} <= set(found)
    assert "the constant 0.6366197723675814 is not there in full" in found
