"""Every operation against its oracle and finite differences, on every kind of input."""

import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck

import torchlie
from torchlie import SE3, SO3, Sim3

from ..helpers import assert_all_close, value_and_gradients
from ..table import CASES, KERNELS, every_case, named, over

BINARY = [case for case in KERNELS if len(case.kinds) == 2]


def on_torch(case, inputs):
    """The torch back end's answer on packed float64 copies."""
    with torchlie.use_backend("torch"):
        return value_and_gradients(case.function, [x.double().contiguous() for x in inputs])


@every_case
def test_values_and_gradients(case):
    inputs = case.inputs((3,))
    expected = case.oracle(*inputs)
    for backend in ("llvm", "torch"):
        with torchlie.use_backend(backend):
            assert_all_close([case.function(*inputs)], [expected])
            leaves = [x.clone().requires_grad_() for x in inputs]
            assert gradcheck(case.function, leaves, fast_mode=True, atol=1e-7, rtol=1e-6)
            single = value_and_gradients(case.function, [x.float() for x in inputs])
            assert {x.dtype for x in single} == {torch.float32}
            assert_all_close(single, value_and_gradients(case.function, inputs))


@every_case
def test_second_derivatives_and_batched_gradients(case):
    leaves = [x.requires_grad_() for x in case.inputs((2,))]
    assert gradgradcheck(case.function, leaves, fast_mode=True)
    result = case.function(*leaves)
    cotangents = torch.randn(2, *result.shape, dtype=torch.float64)
    batched = torch.autograd.grad(result, leaves, cotangents, is_grads_batched=True)
    expected = value_and_gradients(case.function, leaves, cotangents[1])[1:]
    assert_all_close([grad[1] for grad in batched], expected)


@every_case
def test_batch_shapes(case, backend):
    inputs = case.inputs((6,))
    flat = case.function(*inputs)
    assert_all_close([case.function(*(x[2] for x in inputs))], [flat[2]])
    nested = case.function(*(x.unflatten(0, (2, 1, 3)) for x in inputs))
    assert_all_close([nested], [flat.unflatten(0, (2, 1, 3))])
    empty = [x.unflatten(0, (2, 3))[:, :0] for x in inputs]
    shapes = [x.shape for x in value_and_gradients(case.function, empty)]
    assert shapes == [(2, 0, *flat.shape[1:]), *(x.shape for x in empty)]


class Subclass(torch.Tensor):
    pass


@every_case
def test_memory_layouts(case):
    inputs = case.inputs((5,))
    expected = value_and_gradients(case.function, inputs)
    for rearrange in (
        lambda x: x.transpose(0, -1).contiguous().transpose(0, -1),
        lambda x: torch.stack([x, x + 1], -1)[..., 0],
        lambda x: torch.cat([x[:1] + 1, x])[1:],
        lambda x: (-x)._neg_view(),
        lambda x: x.as_subclass(Subclass),
    ):
        results = value_and_gradients(case.function, list(map(rearrange, inputs)))
        assert_all_close([x.as_subclass(torch.Tensor) for x in results], expected)
    assert type(results[0]) is Subclass


@over(BINARY)
def test_one_against_many(case, backend):
    inputs = case.inputs((2, 1), (2, 11))
    tiled = lambda a, b: case.function(a.repeat_interleave(11, 1), b)  # noqa: E731
    assert_all_close(value_and_gradients(case.function, inputs), value_and_gradients(tiled, inputs))


@over(named("SE3.act", "SO2.compose"))
@pytest.mark.parametrize(
    "batches",
    [
        [(), (2500,)],
        [(9,), ()],
        [(3, 1), (3, 1030)],
        [(3, 1), (5,)],
        [(5,), (3, 5)],
        [(2, 1, 4, 1), (3, 1, 5)],
        [(1, 1), (1,)],
        [(0, 1), (4,)],
    ],
    ids=str,
)
def test_broadcasting(case, batches, backend):
    def tiled(*inputs):
        ones = torch.ones(torch.broadcast_shapes(*batches))
        ranks = [x.dim() - len(batch) for x, batch in zip(inputs, batches, strict=True)]
        return case.function(
            *(x * ones[(..., *[None] * r)] for x, r in zip(inputs, ranks, strict=True))
        )

    inputs = case.inputs(*batches)
    assert_all_close(value_and_gradients(case.function, inputs), value_and_gradients(tiled, inputs))


@over(named("SE3.exp", "SE3.log", "SE3.act", "SE2.minus-right"))
def test_expanded_inputs_and_cotangents(case, backend):
    inputs = [x.expand(3, 9, *x.shape[2:]) for x in case.inputs((3, 1))]
    assert_all_close(value_and_gradients(case.function, inputs), on_torch(case, inputs))
    total = lambda *xs: case.function(*xs).sum()  # noqa: E731
    packed = [x.contiguous() for x in inputs]
    ones = torch.ones_like(case.function(*packed))
    expected = value_and_gradients(case.function, packed, ones)[1:]
    assert_all_close(value_and_gradients(total, packed, torch.ones(()))[1:], expected)


@over(BINARY)
def test_only_one_gradient_wanted(case):
    inputs = case.inputs((3,))
    _, *expected = value_and_gradients(case.function, inputs)
    with torchlie.use_backend("llvm" if case.group is SE3 else "torch"):
        _, first = value_and_gradients(lambda a: case.function(a, inputs[1]), inputs[:1])
        _, second = value_and_gradients(lambda b: case.function(inputs[0], b), inputs[1:])
    assert_all_close([first, second], expected)


@over([c for c in CASES if c.group in (SE3, Sim3) and {"element", "sequence"} & set(c.kinds)])
def test_three_by_four_is_accepted(case):
    inputs = case.inputs((3,))
    is_pose = [kind in ("element", "sequence") for kind in case.kinds]

    def cropped(tensors):
        return [x[..., :3, :] if pose else x for x, pose in zip(tensors, is_pose, strict=True)]

    value, *gradients = value_and_gradients(case.function, inputs)
    with torchlie.use_backend("llvm" if case.group is SE3 else "torch"):
        results = value_and_gradients(case.function, cropped(inputs))
    assert_all_close(results, [value, *cropped(gradients)])


@every_case
def test_nan_and_infinity_stay_in_their_row(case, backend):
    inputs = case.inputs((5,))
    clean = value_and_gradients(case.function, inputs)
    for x in inputs:
        x[1], x[3] = torch.nan, torch.inf
    results = value_and_gradients(case.function, inputs)
    assert_all_close([x[::2] for x in results], [x[::2] for x in clean], eps=1)
    is_constant = torch.equal(clean[0][0], clean[0][1])
    assert is_constant or results[0][1].isnan().any()


@every_case
def test_half_precision_rounds_only_the_result(case):
    for dtype in (torch.float16, torch.bfloat16):
        inputs = case.inputs((3,), dtype=dtype)
        results = value_and_gradients(case.function, inputs)
        assert {x.dtype for x in results} == {dtype}
        assert_all_close(results[:1], [case.function(*(x.float() for x in inputs))], eps=0.51)
        assert all(x.isfinite().all() for x in results)


@over([case for case in CASES if len(case.kinds) > 1])
def test_mixed_dtypes_promote(case):
    first, *rest = case.inputs((3,))
    result, gradient, *_ = value_and_gradients(case.function, [first.float(), *rest])
    assert (result.dtype, gradient.dtype) == (torch.float64, torch.float32)
    assert_all_close([result.float()], [case.function(first, *rest)])


@every_case
def test_bad_arguments_are_refused(case, backend):
    good = case.inputs((2,))
    case.function(*good)  # a cached plan must not let anything through

    def call_with(first):
        return case.function(first, *good[1:])

    with pytest.raises(TypeError, match=r"must be a torch\.Tensor, got ndarray"):
        call_with(good[0].numpy())
    with pytest.raises(TypeError, match=r"floating-point dtype, got torch\.int64"):
        call_with(good[0].long())
    with pytest.raises(TypeError, match=r"floating-point dtype, got torch\.complex128"):
        call_with(good[0].cdouble())
    with pytest.raises(TypeError, match="must be a dense tensor"):
        call_with(good[0].to_sparse())
    with pytest.raises(ValueError, match=r"must have shape \(\.\.\., \d.*got \(2, 11\)"):
        call_with(torch.zeros(2, 11))
    with pytest.raises(ValueError, match="must have shape"):
        call_with(torch.zeros(()))
    if len(good) > 1:
        with pytest.raises(ValueError, match="one device, got meta and cpu"):
            call_with(good[0].to("meta"))
        with pytest.raises(ValueError, match="must broadcast"):
            call_with(case.inputs((3,))[0])


def test_bad_options_are_refused():
    pose, rotation = SE3.identity(), SO3.identity()
    with pytest.raises(ValueError, match="'right' or 'left', got 'top'"):
        SE3.minus(pose, pose, side="top")
    with pytest.raises(TypeError, match="order"):
        SO3.to_quaternion(rotation)
    with pytest.raises(ValueError, match="'xyzw' or 'wxyz'"):
        SO3.to_quaternion(rotation, order="zyxw")
    for seq in ("xxy", "xYz", "xy", None):
        with pytest.raises(ValueError, match="seq must be"):
            SO3.to_euler(rotation, seq)
    with pytest.raises(TypeError, match="t must be a real number"):
        SE3.interpolate(pose, pose, "half")
    with pytest.raises(ValueError, match="has no axis 1"):
        SE3.cumulative_compose(pose[None], dim=1)
    with pytest.raises(ValueError, match="is empty"):
        SE3.mean(SE3.identity(0))
    with pytest.raises(TypeError, match="floating-point"):
        SE3.identity(dtype=torch.int32)
    with pytest.raises(TypeError, match="must be integers"):
        SE3.random(2.5)
    with pytest.raises(ValueError, match="cannot be negative"):
        SE3.random(-1)
    with pytest.raises(TypeError, match="has no instances"):
        SE3(pose)


@over(named("SE3.exp", "SE3.act"))
def test_results_may_be_changed_in_place(case, backend):
    leaves = [x.requires_grad_() for x in case.inputs((2, 1), (3,))[: len(case.kinds)]]
    assert gradcheck(lambda *xs: case.function(*xs).mul_(2), leaves, fast_mode=True)


@over(KERNELS)
def test_only_inputs_and_the_output_are_kept_for_backward(case):
    leaves, saved = [x.requires_grad_() for x in case.inputs((4,))], []
    with torch.autograd.graph.saved_tensors_hooks(lambda x: saved.append(x.data_ptr()), id):
        result = case.function(*leaves)
    assert set(saved) <= {x.data_ptr() for x in (*leaves, result)}
    assert saved
