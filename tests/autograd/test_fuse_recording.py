"""fuse: the state in which a body is recorded, and bodies that were written for a batch."""

import os
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch import func
from torch.autograd import forward_ad
from torch.fx.experimental.proxy_tensor import make_fx
from torch.utils.checkpoint import checkpoint
from torch.utils.flop_counter import FlopCounterMode

import torchlie
from torchlie import FuseError, fuse
from torchlie.backends.torch_internals import is_intercepting

from ..helpers import run_python


@pytest.fixture(autouse=True)
def _without_compiling():
    with torchlie.use_backend("torch"):
        yield


def state():
    """torch's thread-local state, as far as it can be read."""
    C = torch._C
    return (
        repr(C._dispatch_tls_local_include_set()),
        repr(C._dispatch_tls_local_exclude_set()),
        C._len_torch_dispatch_stack(),
        C._len_torch_function_stack(),
        [level.level() for level in C._functorch.get_interpreter_stack() or ()],
        torch.is_grad_enabled(),
        torch.is_inference_mode_enabled(),
        torch.is_autocast_enabled("cpu"),
        torch.jit.is_tracing(),
    )


def under(context):
    def call(f, x):
        with context():
            return f(x)

    return call


def dual(f, x):
    with forward_ad.dual_level():
        return forward_ad.unpack_dual(f(forward_ad.make_dual(x, x))).tangent


def exported(f, x):
    module = type("Module", (torch.nn.Module,), {"forward": lambda self, x: f(x)})()
    return torch.export.export(module, (x,)).module()(x)


CALLERS = {
    "inference": under(torch.inference_mode),
    "no_grad": under(torch.no_grad),
    "autocast": under(lambda: torch.autocast("cpu")),
    "device": under(lambda: torch.device("meta")),
    "dispatch": under(lambda: FlopCounterMode(display=False)),
    "vmap-grad": lambda f, x: func.vmap(func.grad(lambda x: f(x).sum()))(x),
    "jacfwd": lambda f, x: func.jacfwd(f)(x),
    "functionalize": lambda f, x: func.functionalize(f)(x),
    "dual": dual,
    "checkpoint": lambda f, x: torch.autograd.grad(
        checkpoint(f, x.requires_grad_(), use_reentrant=False).sum(), x
    ),
    "fake": lambda f, x: make_fx(f, tracing_mode="fake")(x)(x),
    "export": exported,
    "trace": lambda f, x: torch.jit.trace(f, x, check_trace=False)(2 * x),
}


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore::DeprecationWarning")
@pytest.mark.parametrize("name", CALLERS)
def test_the_body_sees_the_state_of_a_new_thread_and_the_caller_keeps_its_own(name):
    if name == "trace" and not hasattr(torch.jit, "trace"):
        pytest.skip("this torch has no jit.trace")
    seen = []

    def plain(x):
        return (x * torch.tensor([1.0, 2, 3], device="cpu") + torch.arange(3, device="cpu")).sin()

    def body(x):
        seen.append(state())
        return plain(x)

    def call(x):
        before, result = state(), fuse(3)(body)(x)
        assert state() == before
        return result

    x = torch.randn(2, 3)
    with ThreadPoolExecutor() as pool:
        pool.submit(call, x).result()
    result = CALLERS[name](call, x)
    assert len(seen) >= 4
    assert seen == [seen[0]] * len(seen)
    torch.testing.assert_close(result, CALLERS[name](plain, x))


@pytest.mark.filterwarnings("error:Dynamo does not know")
def test_a_compiled_helper_and_a_function_that_is_fused_in_compiled_code():
    helper, x = (
        torch.compile(lambda x: torchlie.SO3.exp(x.sin()), backend="eager"),
        torch.randn(2, 3),
    )
    torch.testing.assert_close(fuse(3)(lambda x: helper(x))(x), torchlie.SO3.exp(x.sin()))

    def body(x):
        assert not torch.compiler.is_dynamo_compiling()
        return x.cos()

    caller = torch.compile(lambda x: fuse(3)(body)(x) + 1, backend="eager")
    torch.testing.assert_close(caller(x), x.cos() + 1)


def test_recordings_that_overlap_leave_no_mode_behind():
    events, x = [threading.Event() for _ in range(3)], torch.ones(3)

    def meeting(mine, other):
        def body(x):
            mine.set()
            assert other.wait(60)
            return 2 * x

        return fuse(3)(body)

    with ThreadPoolExecutor() as pool:
        first = pool.submit(meeting(events[0], events[1]), x)
        first.add_done_callback(lambda _: events[2].set())
        assert events[0].wait(60)
        assert torch.equal(meeting(events[1], events[2])(x), first.result())
    assert not is_intercepting()


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_imports_and_forks_do_not_deadlock(tmp_path):
    (tmp_path / "alone.py").write_text("import __main__ as m\nK = 2\nY = m.importing_itself(m.x)")
    (tmp_path / "shared.py").write_text(
        "import __main__ as m\nm.is_importing.set()\nm.is_recording.wait()\n"
        "K = m.fuse(())(lambda x: 3 * x)(m.x).item()"
    )
    code = """if True:
        import faulthandler, os, sys, threading, torch
        from torchlie import fuse
        faulthandler.dump_traceback_later(120, exit=True)
        sys.path.append(sys.argv[1])
        x, is_importing, is_recording = torch.ones(()), threading.Event(), threading.Event()

        @fuse(())
        def importing_itself(x):
            import alone
            return alone.K * x

        @fuse(())
        def importing(x):
            is_recording.set()
            import shared
            return shared.K * x

        @fuse(())
        def waiting(x):
            is_recording.set()
            has_forked.wait()
            return x

        import alone
        threading.Thread(target=__import__, args=["shared"]).start()
        is_importing.wait()
        print(alone.Y.item(), importing(x).item(), flush=True)

        is_recording, has_forked = threading.Event(), threading.Event()
        threading.Thread(target=waiting, args=[x]).start()
        is_recording.wait()
        if os.fork() == 0:
            os._exit(int(fuse(())(lambda x: 4 * x)(x)))
        has_forked.set()
        print(os.waitstatus_to_exitcode(os.wait()[1]))
    """
    output = run_python("-c", code, tmp_path, TORCHLIE_BACKEND="torch").stdout
    assert output.split() == ["2.0", "3.0", "4"]


def unpacking(x):
    batch, _ = x.shape  # the line
    return x.view(batch, 3)


def asserting(x):
    if x.dim() != 2:
        raise ValueError("expected (B, 3)")  # the line
    return x


@pytest.mark.parametrize(
    "body",
    [
        lambda x: x[:, 0],  # the line
        lambda x: x[:, :, 0],  # the line
        lambda x: x.sum(dim=1),  # the line
        lambda x: x * x.shape[1],  # the line
        lambda x: torch.nn.functional.normalize(x),  # the line
        lambda x: torch.einsum("bi,bi->b", x, x),  # the line
        lambda x: torch.bmm(x.unsqueeze(-2), x.unsqueeze(-1)),  # the line
        lambda x: x.view(x.shape[0], 3, 1),  # the line
        unpacking,
        asserting,
    ],
)
def test_code_that_expects_a_batch_axis_is_told_how_to_adapt(body):
    message = r"(?s)one element of each argument, here of shape \(3,\).*x\[None\].*# the line$"
    with pytest.raises(FuseError, match=message):
        fuse(3)(body)(torch.ones(2, 3))


def test_the_advice_for_batched_code_works_and_other_errors_stay_as_they_are():
    x = torch.randn(2, 3)
    assert torch.equal(fuse(3)(lambda x: unpacking(x[None])[0])(x), x)
    for body, error in [(lambda x: x[5], IndexError), (lambda x: x * {}["k"], KeyError)]:
        with pytest.raises(error):
            fuse(3)(body)(x)
