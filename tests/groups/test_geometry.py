"""Conversions, projection, alignment, running products, means and random elements."""

import math
from functools import partial

import pytest
import torch
from scipy import stats
from scipy.spatial.transform import Rotation
from torch.autograd import gradcheck, gradgradcheck

from torchlie import SE2, SE3, SO2, SO3, Sim3, align_points
from torchlie.formulas.conversions import EULER_SEQUENCES

from .. import oracles
from ..helpers import assert_all_close, value_and_gradients
from ..table import every_group, rotation_slice, tangents

F64 = torch.float64


def test_there_are_24_sequences():
    assert len(set(EULER_SEQUENCES)) == 24


@pytest.mark.parametrize("seq", EULER_SEQUENCES)
@pytest.mark.filterwarnings("ignore:Gimbal lock")
def test_euler_angles_are_scipys(seq, backend):
    locks = [0, math.pi] if seq[0] == seq[2] else [-math.pi / 2, math.pi / 2]
    angles = 6 * torch.rand(50, 3, dtype=F64) - 3
    angles[:10, 1] = torch.tensor(locks * 5, dtype=F64)
    rotations = oracles.scipy_matrix("from_euler", seq, angles)
    assert_all_close([SO3.from_euler(angles, seq), SO3.from_euler(seq, angles)], [rotations] * 2)
    expected = oracles.scipy_vector("as_euler", rotations, seq)
    assert_all_close([SO3.to_euler(rotations, seq)], [expected], eps=1024)


@pytest.mark.parametrize("seq, lock", [("xyz", math.pi / 2), ("ZXZ", 0)])
def test_near_gimbal_lock_the_rotation_survives(seq, lock, dtype, backend):
    angles = 6 * torch.rand(200, 3, dtype=F64) - 3
    angles[:, 1] = lock + torch.logspace(-18, -1, 200, dtype=F64)
    rotations = SO3.from_euler(angles, seq).to(dtype)
    found, gradient = value_and_gradients(lambda a: SO3.to_euler(a, seq), [rotations])
    assert_all_close([SO3.from_euler(found, seq)], [rotations], eps=16)
    assert gradient.isfinite().all()


def test_6d_from_nearly_parallel_columns(dtype, backend):
    first = torch.randn(100, 3, dtype=dtype)
    rotations = SO3.from_6d(torch.cat([first, first + 1e-4 * torch.randn_like(first)], -1))
    SO3.validate(rotations, tolerance=8 * torch.finfo(dtype).eps)
    assert SO3.from_6d(torch.zeros(6, dtype=dtype)).isnan().all()


def with_singular_values(values, count):
    u, v = SO3.random(2, count, dtype=F64)
    return u @ torch.tensor(values, dtype=F64).diag() @ v


@pytest.mark.parametrize(
    "values", [(1, 1, 1), (2, 2, 1), (2, 1, 1), (1, 1, 0), (2, 2, -1)], ids=str
)
def test_project_has_right_derivatives_where_singular_values_repeat(values, backend):
    m = torch.cat([with_singular_values(values, 2), torch.tensor(values, dtype=F64).diag()[None]])
    assert_all_close([SO3.project(m)], [oracles.project(SO3, m)])
    assert gradcheck(SO3.project, m.requires_grad_())
    assert gradgradcheck(SO3.project, m, fast_mode=True)


def test_project_finds_the_best_rotation_for_any_matrix(dtype, backend):
    spectra = [
        (1, 0, 0),
        (1, 1, -1),
        (1, 1e-4, 0),
        (1, 1e-9, -1e-10),
        (1, 1 - 1e-7, 1e-3),
        (2, 1, -1),
    ]
    m = torch.cat(
        [
            torch.randn(3000, 3, 3, dtype=F64),
            torch.randint(-1, 2, (3000, 3, 3)).double(),
            torch.zeros(1, 3, 3),
            *(with_singular_values(values, 300) for values in spectra),
        ]
    )
    eps, best = torch.finfo(dtype).eps, (oracles.project(SO3, m) * m).sum((1, 2))
    for size in (1, 1e-25, 1e25):
        rotations, gradient = value_and_gradients(SO3.project, [(size * m).to(dtype)])
        SO3.validate(rotations, tolerance=16 * eps)
        assert (best - (rotations * m).sum((1, 2))).max() < 64 * eps
        assert gradient.isfinite().all()


@pytest.mark.parametrize("group", [SE2, SE3, Sim3], ids=["SE2", "SE3", "Sim3"])
def test_alignment_recovers_the_motion_and_obeys_weights(group, backend):
    motion, source = group.random(4, dtype=F64), 1e5 + torch.randn(9, group.dim, dtype=F64)
    target, weights = group.act(motion[:, None], source), torch.rand(4, 9, dtype=F64)
    target[:, 0], weights[:, 0] = 1e9, 0
    found = align_points(source, target, weights, scale=group is Sim3)
    assert (group.act(found[:, None], source) - target)[:, 1:].abs().max() < 1e-9
    leaves = [x.requires_grad_() for x in (source - 1e5, torch.randn_like(target), weights + 0.1)]
    assert gradcheck(lambda *xs: align_points(*xs, scale=True), leaves, fast_mode=True)


def test_weighted_alignment_is_scipys():
    source, target, weights = *torch.randn(2, 20, 3, dtype=F64), torch.rand(20, dtype=F64)
    centred = [(x - weights @ x / weights.sum()).numpy() for x in (target, source)]
    expected = torch.from_numpy(Rotation.align_vectors(*centred, weights.numpy())[0].as_matrix())
    assert_all_close([align_points(source, target, weights)[:3, :3]], [expected])


@pytest.mark.parametrize("dim, rank", [(3, 2), (3, 1), (3, 0), (2, 1), (2, 0)])
@pytest.mark.parametrize("scale", [False, True])
def test_degenerate_alignment(dim, rank, scale, dtype, backend):
    group = SE3 if dim == 3 else SE2
    flat = torch.randn(50, 7, dim, dtype=dtype) * (torch.arange(dim) < rank)
    source, target = group.act(group.random(2, 50, 1, dtype=dtype), flat)
    found, *gradients = value_and_gradients(
        lambda *xs: align_points(*xs, scale=scale), [source, target]
    )
    group.validate(found)
    assert_all_close([group.act(found[:, None], source)], [target])
    assert max(gradient.abs().max() for gradient in gradients) < 1e3


@pytest.mark.parametrize("group", [SE2, SE3], ids=["SE2", "SE3"])
def test_alignment_is_never_a_reflection(group):
    source = torch.randn(50, 8, group.dim)
    group.validate(align_points(source, source.flip(-1)))
    with pytest.raises(ValueError, match="the same N > 0"):
        align_points(source, source[:, :7])


@every_group
def test_running_products_of_every_length(group):
    a = oracles.exp(group, 0.3 * tangents(group, torch.rand(2, 11)))
    expected = a.clone()
    for i in range(1, 11):
        expected[:, i] = expected[:, i - 1] @ a[:, i]
    for length in range(12):
        assert_all_close([group.cumulative_compose(a[:, :length], dim=1)], [expected[:, :length]])


@every_group
def test_running_products_do_not_drift(group, backend):
    xi = tangents(group, [0.7])
    xi[:, rotation_slice(group).stop :] = 0
    count = 1_000_000 if backend == "llvm" else 10_000
    products = group.cumulative_compose(group.exp(xi.float()).expand(count, -1, -1))
    group.validate(products, tolerance=1e-6)


@every_group
def test_mean_of_a_wide_spread_is_converged_and_bi_invariant(group):
    centre, left, right = group.random(3, 20, 1, dtype=F64)
    a = group.plus(centre, tangents(group, 1.5 * torch.rand(20, 12)))
    weights = torch.rand(12, dtype=F64)
    mean = group.mean(a, weights, dim=1)[:, None]
    assert (weights[:, None] * group.minus(a, mean)).sum(1).abs().max() < 1e-12
    moved = group.mean((left @ a @ right).transpose(0, 1), weights)
    assert_all_close([moved[:, None]], [left @ mean @ right], eps=4096)


def test_mean_across_the_cut_at_pi():
    rotations = SO2.exp(torch.tensor([[3.0], [-3.1]], dtype=F64))
    assert SO2.log(SO2.mean(rotations)).item() == pytest.approx(math.pi - 0.05)


@every_group
def test_interpolation_ends_and_broadcasts(group):
    a, b = group.random(2)
    path = group.interpolate(a, b, torch.linspace(0, 1, 5))
    assert_all_close([path[0], path[4], path[2]], [a, b, group.interpolate(a, b, 0.5)])
    assert group.interpolate(a, b, torch.tensor(0.5, dtype=F64)).dtype == torch.float32


@every_group
def test_random_rotations_are_uniform_and_seeded(group):
    a, again = (group.random(4000, generator=torch.Generator().manual_seed(3)) for _ in range(2))
    assert torch.equal(a, again)
    assert group.random((2, 3), dtype=torch.float16).shape == group.identity(2, 3).shape
    phi = group.log(a)[:, rotation_slice(group)]
    distribution = (
        (lambda t: t / math.pi) if group.dim == 2 else (lambda t: (t - math.sin(t)) / math.pi)
    )
    assert (
        stats.kstest([distribution(t) for t in phi.norm(dim=-1).tolist()], "uniform").pvalue > 0.01
    )
    assert phi.mean(0).abs().max() < 0.1


def test_sim3_from_its_parts():
    rotation, translation, scale = SO3.random(4), torch.randn(3), torch.rand(4) + 0.5
    a = Sim3.from_rotation_translation(rotation, translation, scale)
    parts = [Sim3.rotation(a), Sim3.translation(a), Sim3.scale(a)]
    assert_all_close(parts, [rotation, translation.expand(4, 3), scale])


@pytest.mark.parametrize("seq", sorted({s[:n] for s in EULER_SEQUENCES for n in (1, 2)} | {"xyz"}))
def test_euler_angles_about_fewer_axes_and_in_degrees(seq):
    angles = 1000 * torch.randn(7, len(seq), dtype=F64)
    for degrees in (False, True):
        expected = oracles.scipy_matrix("from_euler", seq, angles, degrees=degrees)
        assert_all_close([SO3.from_euler(seq, angles, degrees)], [expected], eps=4096)
    with pytest.raises(ValueError, match=rf"angles must have shape \(\.\.\., {len(seq)}\)"):
        SO3.from_euler(torch.zeros(4), seq)


def test_one_angle_needs_no_axis_and_whole_turns_cost_no_digits():
    quarter = torch.tensor([[0.0, -1, 0], [1, 0, 0], [0, 0, 1]])
    assert_all_close([SO3.from_euler("z", torch.tensor(36090.0), degrees=True)], [quarter], eps=1)
    assert SO3.to_euler(quarter @ quarter, "xyz", degrees=True).tolist() == [0, 0, 180]
    for seq in ("", "xx", "xY", "xyzx", "w"):
        with pytest.raises(ValueError, match="seq must be up to three"):
            SO3.from_euler(torch.zeros(len(seq)), seq)


def test_a_translation_and_quaternion_share_no_memory_with_the_pose():
    pose = SE3.random(4)
    t, q = SE3.to_translation_quaternion(pose, order="wxyz")
    again = SE3.from_translation_quaternion(t.double(), -3 * q, order="wxyz")
    t.zero_()
    SE3.validate(again, tolerance=1e-14)
    assert_all_close([pose], [again], eps=8)


def rubbish_values(dtype):
    return torch.tensor([-math.inf, math.nan, 0.0, torch.finfo(dtype).max], dtype=dtype)


@every_group
@pytest.mark.parametrize("separate", [False, True])
def test_the_weightless_are_left_out_of_a_mean(group, separate, dtype):
    a = oracles.exp(group, tangents(group, torch.rand(3))).to(dtype)
    weights, size = torch.rand(3, dtype=dtype), group.matrix_size
    rubbish = rubbish_values(dtype)[:, None, None].expand(-1, size, size)
    padded = [torch.cat([rubbish, a]), torch.cat([0 * rubbish[:, 0, 0].isnan(), weights])]
    value, *gradients = value_and_gradients(partial(group.mean, separate=separate), padded)
    expected = value_and_gradients(partial(group.mean, separate=separate), [a, weights])
    assert_all_close([value, *(g[4:] for g in gradients)], expected)
    assert not any(g[:4].any() for g in gradients)
    for mask in (padded[1] > 0, (padded[1] > 0).long()):
        assert_all_close([group.mean(padded[0], mask)], [group.mean(a)])


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("scale", [False, True])
def test_the_weightless_are_left_out_of_an_alignment(dim, scale, dtype):
    inputs = [*torch.randn(2, 5, dim, dtype=dtype), torch.rand(5, dtype=dtype)]
    rubbish = rubbish_values(dtype)[:, None].expand(-1, dim)
    extras = [rubbish, rubbish.roll(1, 0), torch.zeros(4, dtype=dtype)]
    padded = [torch.cat(pair) for pair in zip(extras, inputs, strict=True)]
    align = partial(align_points, scale=scale)
    value, *gradients = value_and_gradients(align, padded)
    assert_all_close([value, *(g[4:] for g in gradients)], value_and_gradients(align, inputs))
    assert not any(g[:4].any() for g in gradients)
    for mask in (padded[2] > 0, (padded[2] > 0).to(torch.uint8)):
        assert_all_close([align(*padded[:2], mask)], [align(*inputs[:2])])


@every_group
def test_a_sample_with_no_weight_gives_the_identity_and_spoils_no_other(group, backend):
    weights = torch.tensor([[0.0, 0, 0, 0], [1, 2, 3, 0]], dtype=F64)
    a = oracles.exp(group, tangents(group, torch.rand(4)))
    source, target = torch.randn(2, 4, group.dim, dtype=F64)
    for function, shared in [
        (lambda a, w: group.mean(a.expand(len(w), -1, -1, -1), w, dim=1), a),
        (lambda s, w: align_points(s, target, w, scale=group is Sim3), source),
    ]:
        result = function(shared, weights)
        assert torch.equal(result[0], torch.eye(result.shape[-1], dtype=F64))
        both = value_and_gradients(function, [shared, weights], torch.ones_like(result))
        alone = value_and_gradients(function, [shared, weights[1:]], torch.ones_like(result[1:]))
        assert_all_close([both[1], both[2][1:], both[2][0]], [*alone[1:], weights[0]])
        assert gradcheck(partial(function, shared), weights[1:].requires_grad_(), fast_mode=True)


def test_weights_with_a_stray_axis_get_a_warning():
    with pytest.warns(UserWarning, match=r"pass \(\.\.\., N\)"):
        align_points(*torch.randn(2, 5, 3), torch.rand(5, 1))
