"""The kernels of ARM machines, emulated, against this machine's. ``make aarch64`` runs this file.

The library runs here as usual, but each launch of a kernel goes to the emulator. So a solver takes
its next step from what the ARM code has computed.
"""

import math
import platform
from contextlib import closing, contextmanager
from functools import partial
from itertools import product
from unittest import mock

import pytest
import torch

from torchlie import SE3, Sim3, fuse, ransac
from torchlie.autograd import operation
from torchlie.autograd.operation import OPERATIONS
from torchlie.backends import llvm
from torchlie.backends.grid import Variant
from torchlie.backends.llvm import jit

from ... import exact
from ...helpers import assert_all_close, value_and_gradients
from ...table import HARD_ANGLES, KERNELS, every_group, named, over, tangents
from .. import programs
from .emulator import Crash, Emulator, build_driver

# For each machine, QEMU's processor and what LLVM detects. On macOS it detects no features.
_LINUX, _NEON = "aarch64-unknown-linux-gnu", "+neon,+fp-armv8,+crc,+lse,+aes,+sha2"
MACHINES = {
    "apple": ("max", jit.Target("arm64-apple-darwin23.6.0", "apple-m1", "")),
    "neon": ("neoverse-n1", jit.Target(_LINUX, "neoverse-n1", _NEON)),
    "sve": ("max,sve128=on", jit.Target(_LINUX, "neoverse-v2", f"{_NEON},+sve,+sve2")),
}


@pytest.fixture(scope="session")
def driver(tmp_path_factory):
    if (platform.system(), platform.machine()) != ("Linux", "x86_64"):
        pytest.exit("this needs x86-64 Linux. On an ARM machine, run `make test` instead")
    return build_driver(tmp_path_factory.mktemp("driver"))


@pytest.fixture(scope="session", params=MACHINES)
def arm(request, driver):
    with closing(Emulator(driver, *MACHINES[request.param])) as emulator:
        yield emulator


@contextmanager
def running_on(emulator):
    """Send every kernel to the emulator, and yield the list of its launches."""
    calls = []

    def run(kernel, *arguments, run=operation.run):
        calls.append(all(x.numel() for x in arguments[0]))
        with mock.patch.multiple(kernel, plans={}, latest=(None, None), launchers={}):
            return run(kernel, *arguments)

    emulator.launches = []
    with (
        mock.patch.object(llvm, "compile_kernel", emulator.compile_kernel),
        mock.patch.object(operation, "run", run),
    ):
        yield emulator.launches
    assert len(emulator.launches) == sum(calls) > 0, "a kernel did not run in the emulator"


def compare(emulator, step, *arguments, eps=32):
    """Require the same results there as here, and return the launches."""
    expected = step(*arguments)
    with running_on(emulator) as launches:
        results = step(*arguments)
    assert_all_close(results, expected, eps)
    return launches


@every_group
@pytest.mark.parametrize("name", ["exp", "log"])
def test_exp_and_log_at_the_hard_angles(arm, group, name, dtype):
    function, truth = getattr(group, name), exact.truths(group, dtype)[name]
    with running_on(arm):
        value_error, gradient_error = truth.errors(function)
    assert value_error <= (16 if group is Sim3 else 4)
    assert gradient_error <= (32 if group is Sim3 else 8)
    xi = tangents(group, [*HARD_ANGLES, *[math.pi, 2 * math.pi, 10] * (name == "exp")]).to(dtype)
    inputs = torch.cat([truth.inputs, xi if name == "exp" else group.exp(xi)])
    compare(arm, value_and_gradients, function, [inputs])


@over([case for case in KERNELS if case.group is SE3 or "quaternion" in case.name])
def test_other_operations(arm, case, dtype):
    compare(arm, value_and_gradients, case.function, case.inputs((37,), dtype=dtype))


@over(named("SE3.exp", "SE3.log", "SE3.act"))
def test_partial_blocks_and_threads(arm, case, dtype):
    for size in [*range(1, 19), 1023, 1025, 4099]:
        inputs = case.inputs((size,), dtype=dtype)
        launches = compare(arm, value_and_gradients, case.function, inputs)
    assert [threads for _, _, threads in launches] == [1, 1]


@over(named("SE3.act", "SE3.compose"))
def test_shared_and_cycled_operands_with_sums(arm, case, dtype):
    variants = set()
    for size in (2, 17, 1025):
        for batches in ([(3, 1), (3, size)], [(3, 1), (size,)], [(size,), ()]):
            inputs = case.inputs(*batches, dtype=dtype)
            launches = compare(arm, value_and_gradients, case.function, inputs)
            variants.update(variant for variant, _, _ in launches)
    assert any(
        any(each.shared_inputs) and each.cycled_inputs and any(each.summed_outputs)
        for each in variants
    )


@fuse((), ())
def elementary(x, y):
    """These need LLVM's intrinsics, operations on bits, or the C library."""
    unary = (x.sin(), x.cos(), x.exp(), x.log(), x.sqrt(), x.erf(), x.floor(), x.tanh())
    return torch.stack([*unary, x.atan2(y), x.hypot(y), x.fmod(y), x.maximum(y), x / y])


def test_elementary_functions_at_awkward_numbers(arm, dtype):
    info = torch.finfo(dtype)
    numbers = [0.0, info.tiny / 4, 0.1, 1, 2.5, 30, 1e7, 1e22, info.max, math.inf, math.nan]
    pairs = torch.tensor([*product([*numbers, *(-x for x in numbers)], repeat=2)], dtype=dtype)
    expected = elementary(*pairs.T)
    with running_on(arm):
        result = elementary(*pairs.T)
    tolerances = {"rtol": 4 * info.eps, "atol": info.tiny * info.eps}
    torch.testing.assert_close(result, expected, equal_nan=True, **tolerances)
    assert torch.equal(result[expected == 0].signbit(), expected[expected == 0].signbit())


def test_scratch_space_on_the_heap(arm):
    [case] = named("Sim3.left_jacobian_inverse")
    launches = compare(arm, value_and_gradients, case.function, case.inputs((2051,)), eps=256)
    assert any(b"malloc" in code and threads for _, code, threads in launches)


@pytest.mark.parametrize("step", [step for step in programs.ALL if step not in programs.RANSAC])
def test_fused_functions_and_solvers(arm, step):
    launches = compare(arm, step, eps=256)
    if step is programs.pnp:
        assert any(b"malloc" in code for _, code, _ in launches)


@pytest.mark.parametrize("name", ["absolute_pose", "relative_pose", "align_points"])
def test_ransac_on_noisy_matches_of_which_a_third_are_wrong(arm, name):
    a = torch.rand(90, 3, dtype=torch.float64) + torch.tensor([-0.5, -0.5, 1])
    b = SE3.act(SE3.exp(torch.full((6,), 0.2).double()), a) + 1e-4 * torch.randn(90, 3)
    b[60:, :2] += torch.randn(30, 2)
    pixels_a, pixels_b, K = a[:, :2] / a[:, 2:], b[:, :2] / b[:, 2:], torch.eye(3).double()
    first, *others = {
        "absolute_pose": (a, pixels_b, K),
        "relative_pose": (pixels_a, pixels_b, K, K),
        "align_points": (a, b),
    }[name]

    def estimate(first):
        generator = torch.Generator().manual_seed(0)
        found = getattr(ransac, name)(first, *others, 1e-3, max_samples=256, generator=generator)
        assert found.success
        assert found.inliers.tolist() == [True] * 60 + [False] * 30
        return found.pose

    # The gradient solves the normal equations, whose condition number multiplies the rounding.
    launches = compare(arm, value_and_gradients, estimate, [first], eps=10_000)
    assert name == "align_points" or any(b"malloc" in code for _, code, _ in launches)


def test_an_arm_host_compiles_the_same_bytes(arm):
    variant = Variant(OPERATIONS["SE3.exp"].kernel, ((6,),), torch.float32, (False,), (False,))
    ir = str(jit.parse(variant, arm.target))
    module = jit.llvm.parse_assembly(ir, jit.llvm.create_context())
    assert arm.compile_natively(ir) == arm.target.machine().emit_object(module)


class _WrongInstruction(Emulator):
    def cross_compile(self, variant):
        """Turn the last vector multiply-add, FMLA, into a multiply-subtract."""
        words = memoryview(code := bytearray(super().cross_compile(variant))).cast("I")
        words[max(i for i, w in enumerate(words) if w & 0xFFE0FC00 == 0x4E60CC00)] |= 1 << 23
        return bytes(code)


class _ShortOutput(Emulator):
    def operand_bytes(self, variant, outer, inner):
        *others, last = super().operand_bytes(variant, outer, inner)
        return [*others, last - variant.dtype.itemsize]


@pytest.mark.parametrize(
    "faulty, error, message",
    [(_WrongInstruction, AssertionError, "not close"), (_ShortOutput, Crash, "status -11")],
)
def test_a_fault_is_noticed(driver, faulty, error, message):
    step = partial(value_and_gradients, SE3.exp, [torch.randn(5, 6)])
    with closing(faulty(driver, *MACHINES["neon"])) as arm, pytest.raises(error, match=message):
        compare(arm, step)
