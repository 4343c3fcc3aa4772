"""fuse: a loss that is reduced inside its kernel."""

from contextlib import nullcontext

import pytest
import torch
from torch.utils.checkpoint import checkpoint
from torch.utils.flop_counter import FlopCounterMode

from torchlie import fuse


@fuse(3, 3, ())
def _spring(a, b, stiffness):
    return stiffness * (a - b).square().sum().sin()


@pytest.mark.parametrize("batches", [[(5,), (5,), (5,)], [(2, 1), (3,), ()]], ids=str)
def test_a_loss_gets_its_slopes_from_its_one_kernel(batches, backend, launches):
    shapes = [(*batches[0], 3), (*batches[1], 3), batches[2]]
    inputs = [torch.randn(shape, dtype=torch.float64, requires_grad=True) for shape in shapes]
    loss = _spring.reduced(*inputs)
    plain = (inputs[2] * (inputs[0] - inputs[1]).square().sum(-1).sin()).mean()
    torch.testing.assert_close(loss, plain)
    for count, scale in enumerate((3, -0.5), 1):  # a second pass has to run a kernel
        found, expected = (
            torch.autograd.grad(scale * x, inputs, retain_graph=True) for x in (loss, plain)
        )
        torch.testing.assert_close(found, expected)
        assert len(launches) == count * (backend == "llvm")
    assert torch.autograd.gradcheck(_spring.reduced, inputs, check_batched_grad=True)
    assert torch.autograd.gradgradcheck(_spring.reduced, inputs)


@pytest.mark.parametrize("is_watched", [(True, False), (False, True)], ids=["forward", "backward"])
@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16], ids=str)
def test_a_checkpointed_loss_with_one_pass_under_a_dispatch_mode(is_watched, dtype):
    a, b = (0.3 * torch.rand(2, 5, 3, dtype=torch.float64)).to(dtype)

    def loss(a):
        return _spring.reduced(a, b, torch.ones((), dtype=dtype)).log()

    expected = torch.autograd.grad(loss(a.requires_grad_()), a)
    first, second = (FlopCounterMode(display=False) if w else nullcontext() for w in is_watched)
    with first:
        result = checkpoint(loss, a, use_reentrant=False)
    with second:
        torch.testing.assert_close(torch.autograd.grad(result, a), expected, rtol=0.02, atol=0)


def test_compiled_autograd_on_an_eager_graph():
    a, b = torch.randn(2, 5, 3)
    loss = _spring.reduced(a.requires_grad_(), b, 2.0) + _spring(a, b, 3.0).sum()
    [expected] = torch.autograd.grad((2 / 5 + 3) * (a - b).square().sum(1).sin().sum(), a)
    with torch._dynamo.config.patch(compiled_autograd=True):
        torch.compile(lambda: loss.backward(), backend="aot_eager")()
    torch.testing.assert_close(a.grad, expected)
