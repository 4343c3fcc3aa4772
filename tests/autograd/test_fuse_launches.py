"""A call that nothing observes takes a shorter way to its kernel, with the same checks."""

import pytest
import torch
from torch.testing import assert_close

import torchlie
from torchlie import fuse


@pytest.fixture
def affine():
    return fuse(2, ())(lambda x, scale: scale * x + 1)


def test_arguments_of_one_shape_may_differ_in_all_else(affine):
    x = torch.randn(2, 2)
    negated = torch.complex(x, x).conj().imag
    assert negated.is_neg()
    alike = [x, x.T, x[:1].expand(2, 2), x.double(), torch.complex(x, x).imag, negated]
    for each in alike * 2:
        for scale in (3, 0.5, True, torch.tensor(2.0), torch.tensor(False)):
            assert_close(affine(each, scale), scale * each + 1)


def test_a_later_call_may_want_a_gradient_or_another_back_end(affine, launches):
    x = torch.randn(5, 2)
    assert not affine(x, 3).requires_grad
    with torchlie.use_backend("llvm"):
        affine(x, 3)
    launches.clear()
    with torchlie.use_backend("torch"):
        assert_close(affine(x, 3), 3 * x + 1)
    assert not launches
    [gradient] = torch.autograd.grad(affine(x.requires_grad_(), 3).sum(), x)
    assert_close(gradient, torch.full_like(x, 3))


@pytest.mark.parametrize("requires_grad", [False, True])
def test_a_changed_value_is_noticed_either_way(requires_grad):
    gains = [2.0]
    scaled, x = fuse(())(lambda x: gains[0] * x), torch.ones(3, requires_grad=requires_grad)
    for gains[0] in (2.0, 2.0, 5.0):
        assert scaled(x).tolist() == gains * 3


def test_a_storage_that_has_shrunk_is_not_read(affine):
    x = torch.randn(50, 2)
    with torchlie.use_backend("llvm"):
        affine(x, 3)
        x.untyped_storage().resize_(8)
        with pytest.raises(ValueError, match="reaches past its storage"):
            affine(x, 3)


@pytest.mark.parametrize("layout", [torch.t, torch.Tensor.contiguous])
def test_a_tensor_that_outlived_a_transform_keeps_its_value_and_gradient(affine, layout):
    x, leaked = torch.randn(2, 2, requires_grad=True), []
    torch.func.grad(lambda y: leaked.append(layout(2 * x)) or y)(torch.ones(()))
    with torch.no_grad():
        assert_close(affine(leaked[0], 3), 6 * layout(x) + 1)
    [gradient] = torch.autograd.grad(affine(leaked[0], 3).sum(), x)
    assert_close(gradient, torch.full_like(x, 6))
