"""Selection by computed indices and masks in a fused body, against eager torch."""

import math

import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck
from torch.nn import functional as F

from torchlie import SO3, FuseError, fuse

from .test_fuse_operators import assert_as_in_torch

F64 = torch.float64
NEXT = torch.tensor([1, 2, 0])


def _reads(m, v):
    i, rows = v.argmax(), m.argmin(1, keepdim=True)
    cube = m[:, None] * v[:, None]
    return (
        *(m.gather(1, rows), m.take_along_dim(rows, 1), m.take(rows + 3), v[rows], v[i - 3]),
        *(m[i], m[:, i], m[..., i], m[i, (i + 1) % 3], m[i, None, 1:], m[NEXT[i]]),
        *(m.index_select(1, rows[:, 0]), m[torch.arange(3), rows[:, 0]], F.one_hot(rows, 3) * v),
        *(cube[rows, :, rows.T], cube[:, rows[:2, 0]], cube[i, :, [0, 2]], cube[i, ..., i]),
        *(torch.tensor([2.0, 3, 5], dtype=F64)[i], NEXT[m.max(0).indices], v[(v > 0).long()]),
    )


def _writes(m, v):
    i, rows = v.argmax(), m.argmin(1, keepdim=True)
    y, z = m.clone(), torch.zeros(3, dtype=m.dtype)
    y[i] = v
    y[(i + 1) % 3, i] += v[0]
    y[i][0] = 7
    y[:, i].mul_(2)
    z[i] = m[i, i]
    return (
        *(
            y,
            z,
            m.scatter(1, rows, v[:, None]),
            m.scatter(1, rows, 0.5),
            m.scatter_add(0, rows.T, v[None]),
        ),
        *(m.index_fill(1, i[None], 3), m.index_copy(0, i[None], v[None])),
        *(v.index_add(0, rows[:, 0], v, alpha=2), v.index_put((rows[:, 0],), v, accumulate=True)),
    )


def _masked_entries(m, v):
    y, z = torch.zeros_like(m), m.clone()
    y[m > 0] = torch.sqrt(m[m > 0]) * v[0]
    y[~(m > 0)] = (v[1].abs() - m[~(m > 0)]).log()
    z[z < 0] *= -1
    z[:, v > 0] = z[:, v > 0].cumsum(0)
    return y, z


def _masked_rows(m, v):
    y, z, keep = m.clone(), m.clone(), v > 0
    y[keep] = -y[keep]
    y[~keep] = F.normalize(m[~keep] @ m, dim=-1) / (-v[~keep, None]).sqrt()
    y[keep, 1] = m[keep].norm(dim=1)
    z[keep] = torch.stack(m[keep].unbind(-1)[::-1], -1)
    z[v < -0.5] = v
    picked = m[keep]
    picked[:, 0] = 2
    picked[picked < 0] = 0
    z[keep] += (SO3.exp(picked) @ v).reshape(picked.shape)
    return y, z


def _mask_of_no_axis(m, v):
    q, y = v.clone(), m.clone()
    q[q[2] < 0] *= -1
    y[v[0] > 0] = y[v[0] > 0] * v[0].sqrt()
    y[..., v[1] > 0] = 1
    return q, y


def _one_hot_masks(m, v):
    both = F.one_hot(m[:2].argmax(1), 3) > 0.5
    return (
        m[F.one_hot(v.argmax(), num_classes=3) > 0.5, :].reshape(3),
        torch.stack([m, m.T])[both].reshape(2, 3),
        m[torch.arange(3) != v.argmin()].mean(0),
        v[:2][torch.stack([v[0] > 0, ~(v[0] > 0)])],
    )


def _nonzero(m, v):
    y, best = torch.zeros_like(m), m.argmax(1)
    [rows] = torch.nonzero(best != 2, as_tuple=True)
    i = best[rows]
    y[rows, i + 1] = m[rows, i + 1] * v[rows]  # It would be out of range in the other rows.
    at = torch.where(m < -0.5)
    y[at] = (-m[at]).log()
    return y


def _reductions(m, v):
    big = m[m > 0.5]
    return (
        *(big.log().sum(), m[v > 0].sum(0), (big > 1).any(), (big > 1).all()),
        *(v.masked_select(m > 0).sum(), m[m > m.mean()].mean(), m[v >= v.mean()].mean(0)),
    )


@pytest.mark.parametrize(
    "body",
    [
        *(_reads, _writes, _masked_entries, _masked_rows, _mask_of_no_axis),
        *(_one_hot_masks, _nonzero, _reductions),
    ],
)
def test_values_and_gradients(body, backend):
    m, v = torch.randn(24, 3, 3, dtype=F64), torch.randn(24, 3, dtype=F64)
    m[0], v[1] = m[0].round() + torch.eye(3), 1  # These give ties.
    if body is _mask_of_no_axis:
        v[:, 0] = v[:, 0].abs() * torch.arange(24).remainder(2)
    assert_as_in_torch(body, [m, v], eps=256, finite_only=True)


def test_unselected_entries_reach_no_derivative(backend):
    @fuse(3, ())
    def logarithms(x, shift):
        y = torch.zeros_like(x)
        y[x > 0] = (x[x > 0] * shift).log() / x[x > 0]
        return y

    x = torch.tensor([[2.0, -1, 0.5], [-3, -2, 1]], dtype=F64, requires_grad=True)
    shift = torch.tensor(1.5, dtype=F64, requires_grad=True)
    assert gradcheck(logarithms, (x, shift), check_forward_ad=True)
    assert gradgradcheck(logarithms, (x, shift))
    x = torch.tensor([math.nan, -math.inf, 0], dtype=F64, requires_grad=True)
    grads = torch.autograd.grad(logarithms(x, shift).sum(), (x, shift))
    assert [grad.abs().sum().item() for grad in grads] == [0, 0]


def test_the_mean_of_nothing_is_nan():
    assert fuse(3)(lambda x: x[x > 0].mean())(-torch.ones(3)).isnan()


@pytest.mark.parametrize(
    "select, valid",
    [
        (lambda x, i: x[i], range(-3, 3)),
        (lambda x, i: (x[i] > 0).float(), range(-3, 3)),
        (lambda x, i: x.gather(0, i[None]), range(3)),
        (lambda x, i: x.scatter(0, i[None], 5.0)[0], range(3)),
        (lambda x, i: x * F.one_hot(i, 3), range(3)),
    ],
)
def test_an_index_out_of_range_gives_nan(select, valid):
    x, indices = torch.tensor([1.0, -2, 3]), torch.arange(-5, 5)
    results, unrelated = fuse(3, ())(lambda x, i: (select(x, i), x > 0))(x, indices)
    assert (unrelated == (x > 0)).all()
    for i, result in zip(indices, results, strict=True):
        assert torch.equal(result, select(x, i)) if i.item() in valid else result.isnan().all()


def _stale_view(x):
    y = x.clone()
    entry = y[x.argmax()]
    y.zero_()
    return entry


def _two_masks(x):
    y = x.clone()
    y[x > 0] = x[x < 0]
    return y


@pytest.mark.parametrize(
    "change",
    [
        *(lambda s: s.flip(0), lambda s: s.cumsum(0), lambda s: s.softmax(-1), lambda s: s.roll(1)),
        *(lambda s: s / len(s), lambda s: 1.0 / s.shape[0] * s, lambda s: s * s.numel()),
        *(lambda s: s if s.size(0) > 1 else -s, lambda s: s[0], lambda s: s[:1], lambda s: s.max()),
        *(lambda s: s.reshape(1), lambda s: s.var(), lambda s: s[:, None] * s, lambda s: s[s > 1]),
        *(lambda s: torch.cat([s, s]).mean(), lambda s: s + torch.ones(3), lambda s: s[[0]]),
        lambda s: s[:, None].squeeze(),
        lambda s: s[:, None].expand(-1, 2).reshape(2, -1)[0],
    ],
)
def test_what_depends_on_the_count_or_order_is_refused(change):
    def body(x):
        y = x.clone()
        y[x > 0] = change(x[x > 0])
        return y

    with pytest.raises(FuseError, match="number or the order"):
        fuse(3)(body)(torch.ones(3))


@pytest.mark.parametrize(
    "body, cause",
    [
        (_stale_view, "view at a computed index"),
        (_two_masks, "two different masks"),
        (lambda x: x[x[0].long()] > 0, "may be out of range"),
    ],
)
def test_other_refusals(body, cause):
    with pytest.raises(FuseError, match=cause):
        fuse(3)(body)(torch.ones(3))


@pytest.mark.parametrize(
    "measure",
    [
        torch.numel,
        torch.Tensor.numel,
        lambda s: s.nelement(),
        lambda s: s.nbytes,
        lambda s: s.expand(2, -1).contiguous().stride(0),
    ],
)
def test_no_measure_of_a_selection_is_taken_for_a_constant(measure):
    with pytest.raises(FuseError, match="the number or the order"):
        fuse(3)(lambda x: x * (measure(x[x > 0]) > 0))(torch.ones(3))
