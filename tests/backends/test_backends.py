"""Choosing a back end, the llvm kernels' memory safety, and processes and threads."""

import math
import multiprocessing
import platform
import re
import threading
from functools import partial

import pytest
import torch
from torch.utils.data import DataLoader

import torchlie
from torchlie import SE3
from torchlie.autograd.operation import OPERATIONS
from torchlie.backends import dispatch
from torchlie.backends.grid import Variant
from torchlie.backends.llvm import jit

from .. import exact, oracles
from ..helpers import assert_all_close, run_python, value_and_gradients
from ..table import KERNELS, named, over


def test_choice_of_backend():
    x = torch.zeros(6)
    assert torchlie.active_backend(x) == "llvm"
    assert torchlie.active_backend(x.to("meta")) == "torch"
    with torchlie.use_backend("torch"):
        assert torchlie.active_backend(x) == "torch"
        with torchlie.use_backend("auto"):
            assert torchlie.active_backend(x) == "llvm"
    with pytest.raises(ValueError, match="one of auto, llvm, triton, torch, got 'fast'"):
        torchlie.use_backend("fast").__enter__()


def test_blocks_that_end_out_of_order_leave_no_preference_behind():
    blocks = [torchlie.use_backend(name) for name in ("torch", "llvm")]
    for block in blocks:
        block.__enter__()
    for block in blocks:
        block.__exit__(None, None, None)
        assert torchlie.active_backend(torch.zeros(1)) == "llvm"


def test_import_is_light_and_the_environment_chooses():
    code = """if True:
        import sys, torch, torchlie, torchlie.nn, torchlie.filters, torchlie.trajectory
        torchlie.SE3.exp(torch.zeros(6, requires_grad=True)).sum().backward()
        heavy = {"lightning", "matplotlib", "llvmlite", "triton", "torch._dynamo"}
        print(torchlie.active_backend(torch.zeros(1)), heavy & sys.modules.keys())
    """
    assert run_python("-c", code, TORCHLIE_BACKEND="torch").stdout == "torch set()\n"


@pytest.mark.usefixtures("fresh_backends")
@pytest.mark.parametrize("broken", ["importlib.import_module", "llvmlite.binding.parse_assembly"])
def test_a_jit_that_cannot_start_warns_once(broken, monkeypatch):
    def refuse(*args):
        raise OSError("no executable memory")

    xi = torch.randn(3, 6, dtype=torch.float64)
    with monkeypatch.context() as patch:
        patch.setattr(broken, refuse)
        with pytest.warns(RuntimeWarning, match="no executable") as seen:
            result = SE3.log(SE3.exp(0.1 * xi))
    assert len(seen) == 1
    assert torchlie.active_backend(xi) == "torch"
    assert_all_close([result], [0.1 * xi])


def guarded(shape, dtype, registry):
    """A tensor inside a buffer of NaN: a stray read spoils a result, a stray write the guard."""
    buffer = torch.full((math.prod(shape) + 2 * 1024,), torch.nan, dtype=dtype)
    registry.append(buffer)
    return buffer[1024:-1024].view(shape)


@over(named("SE3.exp", "SE3.log", "SE3.act", "SO2.exp", "SO3.compose", "Sim3.exp"))
def test_every_tail_length_stays_in_bounds(case, dtype, monkeypatch):
    buffers = []

    def run_guarded(self, tensors, run=dispatch.Plan.run):
        sizes = [allocate().shape for allocate in self._allocators]
        with monkeypatch.context() as patch:
            patch.setattr(self, "_allocators", [partial(guarded, s, dtype, buffers) for s in sizes])
            return run(self, tensors)

    monkeypatch.setattr(dispatch.Plan, "run", run_guarded)
    for size in [*range(1, 19), 63, 64, 65, 1023, 1025]:
        layouts = [[(size,)], [(2, 1), (2, size)]] if len(case.kinds) == 2 else [[(size,)]]
        for batches in layouts:
            inputs = case.inputs(*batches, dtype=dtype)
            with torchlie.use_backend("torch"):
                expected = value_and_gradients(case.function, inputs)
            inputs = [guarded(x.shape, dtype, buffers).copy_(x) for x in inputs]
            assert_all_close(value_and_gradients(case.function, inputs), expected)
    assert len(buffers) >= 23 * (2 * len(case.kinds) + 1)
    assert all(b[:1024].isnan().all() and b[-1024:].isnan().all() for b in buffers)


@pytest.mark.skipif(platform.system() != "Linux", reason="uses mprotect")
def test_no_read_past_the_end():
    code = """if True:
        import ctypes, mmap, torch
        from torchlie import SE3
        page = mmap.PAGESIZE
        memory = mmap.mmap(-1, 4 * page)
        start = ctypes.addressof(ctypes.c_char.from_buffer(memory))
        for fence in (start, start + 3 * page):
            assert ctypes.CDLL(None).mprotect(ctypes.c_void_p(fence), page, 0) == 0
        floats = torch.frombuffer(memory, dtype=torch.float32, count=page // 2, offset=page)
        for n in range(1, 70):
            SE3.exp(floats[: 6 * n].view(n, 6)), SE3.exp(floats[-6 * n :].view(n, 6))
            SE3.act(floats[-12:].view(3, 4), floats[-3 * n :].view(n, 3))
        print(n)
    """
    assert run_python("-c", code).stdout == "69\n"


def test_a_shrunken_storage_is_refused():
    for size in (0, 16):
        xi = torch.randn(100, 6)
        SE3.exp(xi)
        xi.untyped_storage().resize_(size)
        with pytest.raises(ValueError, match="reaches past its storage"):
            SE3.exp(xi)


def test_a_tensor_of_zeros_without_memory():
    SE3.exp(torch.zeros(3, 6))
    assert torch.equal(SE3.exp(torch._efficientzerotensor((3, 6))), SE3.identity(3))


def test_results_do_not_depend_on_threads_or_position():
    inputs = [SE3.random(3, 1), torch.randn(3, 9001, 3)]
    xi, before, results = torch.randn(9001, 6), torch.get_num_threads(), []
    for threads in (1, 2, before):
        torch.set_num_threads(threads)
        results.append([*value_and_gradients(SE3.act, inputs), SE3.exp(xi)])
    torch.testing.assert_close(results[0], results[1], rtol=0, atol=0)
    assert torch.equal(SE3.exp(xi[-3:]), results[0][-1][-3:])


@pytest.mark.usefixtures("fresh_backends")
def test_threads_make_their_first_call_at_once():
    xi, gate, results = torch.randn(5000, 6, dtype=torch.float64), threading.Barrier(6), []

    def work():
        gate.wait()
        results.append(value_and_gradients(SE3.exp, [xi]))

    threads = [threading.Thread(target=work) for _ in range(6)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    expected = value_and_gradients(lambda x: oracles.exp(SE3, x), [xi])
    assert len(results) == 6
    for result in results:
        assert_all_close(result, expected)


def collate_poses(twists):
    return SE3.inverse(SE3.exp(twists[0]))


@pytest.mark.parametrize(
    "method", sorted({"fork", "spawn"} & {*multiprocessing.get_all_start_methods()})
)
def test_dataloader_workers(method):
    twists, before = [torch.randn(10_000, 6)], torch.get_num_threads()
    torch.set_num_threads(2)
    SE3.exp(twists[0])  # starts the thread pool that a fork does not inherit
    loader = DataLoader(
        twists, num_workers=1, collate_fn=collate_poses, multiprocessing_context=method, timeout=120
    )
    [result] = loader
    torch.set_num_threads(before)
    assert torch.equal(result, collate_poses(twists))


@pytest.mark.skipif(platform.system() != "Linux", reason="needs fork")
@pytest.mark.parametrize("before_the_fork", ["pass", "import torchlie"])
def test_a_fork_before_the_first_kernel(before_the_fork):
    code = f"""if True:
        import os, signal, torch
        {before_the_fork}
        torch.set_num_threads(2)
        torch.ones(10**6).sin()  # starts the thread pool
        if os.fork() == 0:
            signal.alarm(60)
            from torchlie import SE3, active_backend
            xi = torch.zeros(4096, 6)
            print(active_backend(xi), SE3.exp(xi)[-1].trace().item(), flush=True)
            os._exit(0)
        os.wait()
    """
    assert run_python("-c", code, OMP_NUM_THREADS=None).stdout == "llvm 4.0\n"


def test_the_longest_formulas_on_a_small_thread_stack():
    code = """if True:
        import threading, torch
        from torchlie import Sim3, use_backend
        def gradient(function, x):
            return torch.autograd.grad(function(x.requires_grad_()).sin().sum(), x)[0]
        def work():
            for function, shape in ((Sim3.left_jacobian_inverse, (7,)), (Sim3.project, (4, 4))):
                x = torch.rand(5000, *shape, dtype=torch.float64)
                found = gradient(function, x)
                with use_backend("torch"):
                    print(torch.allclose(found[-9:], gradient(function, x[-9:])))
        threading.stack_size(128 * 1024)
        threading.Thread(target=work).start()
    """
    assert run_python("-c", code, OMP_NUM_THREADS="2").stdout == "True\nTrue\n"


def test_a_long_formula_for_windows_has_a_small_frame_and_calls_what_is_there():
    target = jit.Target("x86_64-pc-windows-msvc", "skylake-avx512", "+avx512f")
    kernel = OPERATIONS["Sim3.left_jacobian_inverse"].gradient((True,)).kernel
    variant = Variant(kernel, ((7,), (7, 7)), torch.float64, (False, False), (False,))
    if platform.machine() not in ("x86_64", "AMD64"):
        pytest.skip("needs llvmlite's x86-64 target")
    assembly = target.machine().emit_assembly(jit.parse(variant, target))
    frames = [int(size) for size in re.findall(r"\.seh_stackalloc (\d+)", assembly)]
    assert 0 < sum(frames) < 32 * 1024
    called = set(re.findall(r"(?:callq\s+|movabsq\s+\$)([a-z_]\w+)", assembly))
    provided = {"work", "tasks", "malloc", "free", "memcpy", "memset", "__chkstk"}
    provided |= {jit.IS_FORKED, jit.PARALLEL_FOR}
    assert "malloc" in called
    assert {name for name in called if not re.match("__(real|[xyz]mm)", name)} <= provided


@pytest.mark.parametrize(
    "name",
    [
        "torch._C._functorch.unwrap_if_dead",
        "torch._C._are_functorch_transforms_active",
        "torch._subclasses.functional_tensor.FunctionalTensor",
        "torch.utils._python_dispatch._is_in_torch_dispatch_mode",
    ],
)
@pytest.mark.exhaustive
def test_a_private_name_of_torch_goes(name):
    code = f"""if True:
        import warnings, torch
        kept = {name}
        del {name}
        with warnings.catch_warnings(record=True) as seen:
            warnings.simplefilter("always")
            from torchlie import SE3, active_backend
            {name} = kept  # for torch's own use
            xi = torch.full((6,), 0.5, requires_grad=True)
            SE3.log(SE3.exp(xi)).sum().backward()
        print(len(seen), {name!r} in str(seen[0].message), active_backend(xi))
        print(torch.allclose(xi.grad, torch.ones(6)))
    """
    assert run_python("-c", code).stdout == "1 True torch\nTrue\n"


_X86 = {"baseline": ("x86-64", ""), "avx2": ("haswell", "+avx,+avx2,+fma")}


@pytest.mark.usefixtures("fresh_backends")
@pytest.mark.parametrize("name", _X86)
@pytest.mark.exhaustive
def test_kernels_for_older_processors(name, monkeypatch):
    if "+avx2" not in jit.target.features:
        pytest.skip("needs an x86-64 processor with AVX2")
    monkeypatch.setattr(jit, "target", jit.Target(jit.target.triple, *_X86[name]))
    for dtype in (torch.float32, torch.float64):
        for op in ("exp", "log"):
            value_error, gradient_error = exact.truths(SE3, dtype)[op].errors(getattr(SE3, op))
            assert value_error <= 4
            assert gradient_error <= 8
    for case in named("Sim3.exp", "Sim3.log", "SE3.act", "SO3.compose"):
        inputs = case.inputs((2, 1), (2, 21), dtype=torch.float32)
        with torchlie.use_backend("torch"):
            expected = value_and_gradients(case.function, inputs)
        assert_all_close(value_and_gradients(case.function, inputs), expected)


@pytest.mark.parametrize("name, shape", [("SE3.exp", (6,)), ("Sim3.log", (4, 4))])
def test_kernels_compile_for_aarch64(name, shape):
    jit.llvm.initialize_all_targets()
    jit.llvm.initialize_all_asmprinters()
    target = jit.Target("aarch64-unknown-linux-gnu", "generic", "+neon")
    variant = Variant(OPERATIONS[name].kernel, (shape,), torch.float32, (False,), (False,))
    try:
        machine = target.machine()
    except RuntimeError:
        pytest.skip("this build of llvmlite has no AArch64 target")
    assembly = machine.emit_assembly(jit.parse(variant, target))
    assert "fmla" in assembly
    assert ".2d" in assembly


@over(KERNELS)
def test_a_kernel_is_one_launch(case, launches):
    value_and_gradients(case.function, case.inputs((3,)))
    assert [len(outputs) for outputs in launches] == [1, len(case.kinds)]
