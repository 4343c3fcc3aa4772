"""The constants of a fused body: defaults, tables, cached tensors and those of TorchScript."""

from functools import cache, lru_cache
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from torchlie import SO3, FuseError, fuse

pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit")
with_torchscript = pytest.mark.skipif(
    not hasattr(torch.jit, "script"), reason="this torch has no jit.script"
)
ORDER, KEEP = torch.tensor([2, 0, 1]), torch.tensor([True, False, True])


def assert_as_plain(fused, dtypes=(torch.float32, torch.float64)):
    for dtype in dtypes:
        x = torch.randn(3, dtype=dtype, requires_grad=True)
        found, expected = fused(x), fused.__wrapped__(x)
        assert type(expected) is torch.Tensor
        assert_close(found, expected)
        assert_close(*(torch.autograd.grad(y.square().sum(), x) for y in (found, expected)))


def test_undeclared_defaults_are_constants():
    @fuse(3, ())
    def f(x, gain=2.0, power=1, axes=[0, 2], order=ORDER, *, shift=0):  # noqa: B006
        return gain * x[order][axes] ** power + shift

    x = torch.randn(3)
    for args, keywords in [((), {}), ((3.0, 2), {}), ((), {"power": 3, "shift": 1})]:
        assert_close(f(x, *args, **keywords), f.__wrapped__(x, *args, **keywords))
    compiled = torch.compile(lambda x: f(x, 3.0, 2), fullgraph=True, backend="eager")
    assert_close(compiled(x), f.__wrapped__(x, 3.0, 2))
    with pytest.raises(TypeError, match="multiple values for power"):
        f(x, 1.0, 2, power=3)
    with pytest.raises(TypeError, match="as a declared argument"):
        f(x, 1.0, torch.tensor(2.0))
    unnamed = fuse("n")(lambda x, n=3, scale=2, /: scale * x)
    assert_close((unnamed(x), unnamed(x[:2], 2, 5)), (2 * x, 5 * x[:2]))


def test_tables_are_constants_and_are_never_changed():
    assert_as_plain(fuse(3)(lambda x: x[ORDER] * KEEP + x[KEEP].sum() * ORDER[0] + x[ORDER[1]]))
    for body in (lambda x: x * ORDER.add_(1), lambda x: x * ORDER[1:].copy_(x[1:]).sum()):
        with pytest.raises(FuseError, match="outlives the call"):
            fuse(3)(body)(torch.ones(3))
    array = np.ones(3)
    fuse(3)(lambda x: x * torch.from_numpy(array).mul_(2))(torch.ones(3))
    assert (ORDER.tolist(), array.tolist()) == ([2, 0, 1], [1, 1, 1])


@pytest.mark.parametrize("share", [torch.from_numpy, torch.as_tensor])
def test_a_tensor_is_refused_once_its_numpy_array_has_changed(share):
    def body(x, *, convert):
        array = np.ones(4, np.float32)
        weights = convert(array)[1:]
        array[1] = 5
        return x * weights

    fused, x = fuse(3)(body), torch.randn(3)
    with pytest.raises(FuseError, match="changes a NumPy array"):
        fused(x, convert=share)
    for copy in (torch.tensor, lambda array: share(array).clone()):
        assert_close(fused(x, convert=copy), body(x, convert=copy))


def _basis(dtype):
    basis = torch.eye(3, dtype=dtype)
    basis[0, 1:] = torch.tensor([0.5, -2])
    return (basis @ SO3.exp(basis[0])).T


@pytest.mark.parametrize("memoised", [cache, lru_cache(4)])
@pytest.mark.parametrize("plain_first", [False, True])
def test_a_constant_in_an_lru_cache(memoised, plain_first):
    basis = memoised(_basis)
    fused = fuse(3)(lambda x: basis(x.dtype) @ x)
    if plain_first:
        fused.__wrapped__(torch.ones(3))
    assert_as_plain(fused)
    assert type(basis(torch.float32)) is torch.Tensor
    assert_close(basis(torch.float32), _basis(torch.float32))


@pytest.mark.parametrize("is_refused_first", [False, True])
def test_a_lazy_buffer(is_refused_first):
    module = torch.nn.Module()

    def body(x):
        if not hasattr(module, "signs"):
            module.register_buffer("signs", x.new_tensor([1.0, -1, 2]))
        return x * module.signs

    if is_refused_first:
        with pytest.raises(FuseError, match="reads the value"):
            fuse(3)(lambda x: x * body(x)[0].item())(torch.ones(3))
    assert_as_plain(fuse(3)(body))
    assert module.state_dict()["signs"].numpy().tolist() == [1, -1, 2]


def test_a_kept_tensor_that_accumulates_is_refused_and_left_usable():
    state = SimpleNamespace(total=None)

    def body(x):
        if state.total is None:
            state.total = torch.zeros(3)
        return state.total.add_(x)

    with pytest.raises(FuseError, match="outlives the call"):
        fuse(3)(body)(torch.ones(3))
    assert type(state.total) is torch.Tensor
    assert body(torch.ones(3)).tolist() == [1, 1, 1]


@pytest.mark.parametrize(
    "read",
    [
        lambda y, _: y.tolist()[0],
        lambda y, _: y.numpy()[0],
        lambda _, earlier: torch.tensor([earlier[0], earlier[0]])[0],
        lambda _, earlier: earlier[1],
    ],
)
def test_the_old_values_of_an_overwritten_constant_are_never_read(read):
    def body(x):
        y = torch.zeros(3)
        earlier = y[0], y.detach()
        y[0] = x[0]
        return x * read(y, earlier)

    with pytest.raises(FuseError, match=r"reads the value|detach"):
        fuse(3)(body)(torch.ones(3))


def conjugate(v):
    return v * torch.tensor([1.0, -1.0, -1.0])


def homogeneous(v, last: float = 1.0):
    y = (v * v + v).sin()
    y[..., -1] = last
    y[0] = 0.5
    return y


def selecting(v):
    y = torch.zeros_like(v)
    y[v > 0] = v[v > 0].sqrt()
    return y * v[torch.nn.functional.one_hot(v.argmax(), 3) > 0.5].reshape(1) + v[v.argmin()]


class Helper(torch.nn.Module):
    def forward(self, v):
        return homogeneous(conjugate(v))


@with_torchscript
@pytest.mark.parametrize("warm_ups", [0, 1, 4])
@pytest.mark.parametrize(
    "plain, method",
    [
        *((plain, "script") for plain in (conjugate, homogeneous, selecting, Helper())),
        (conjugate, "trace"),
    ],
)
def test_torchscript_helpers(plain, method, warm_ups):
    torch.jit._state._jit_caching_layer.clear()  # Otherwise the cases would share an executor.
    helper = torch.jit.trace(plain, torch.ones(3)) if method == "trace" else torch.jit.script(plain)
    x = torch.tensor([0.5, -1, 2])
    for _ in range(warm_ups):
        helper(x.clone().requires_grad_(warm_ups > 1))
    assert_as_plain(fuse(3)(lambda v: helper(v)))
    assert_as_plain(fuse(3)(helper))
    assert_close(helper(x), plain(x))


def listing(v):
    values: list[float] = v.tolist()
    return v * values[0]


def listing_assigned(v):
    y = torch.zeros(3)
    y[0] = v[0]
    values: list[float] = y.tolist()
    return v * values[0]


def branching(v):
    return v if bool(v[0] > 0) else -v


def counting(v):
    return v * v[v > 0].numel()


def branching_on_a_count(v):
    return v if len(v[v > 0]) > 1 else -v


@with_torchscript
@pytest.mark.parametrize(
    "plain", [listing, listing_assigned, branching, counting, branching_on_a_count]
)
def test_a_refused_torchscript_helper_is_unharmed(plain):
    helper, x = torch.jit.script(plain), torch.tensor([0.5, -1, 2])
    with pytest.raises(FuseError, match=r"reads the value|number or the order"):
        fuse(3)(lambda v: helper(v))(x)
    assert_close(helper(x), plain(x))


@with_torchscript
def test_the_weights_of_a_script_module_are_refused():
    layer = torch.jit.script(torch.nn.Linear(3, 3).requires_grad_(False))
    with pytest.raises(FuseError, match="from outside"):
        fuse(3)(lambda v: layer(v))(torch.ones(3))
    helper, number = torch.jit.script(conjugate), torch.tensor(2.0)
    with pytest.raises(FuseError, match="from outside"):
        fuse(3)(lambda v: v * helper(number))(torch.ones(3))
