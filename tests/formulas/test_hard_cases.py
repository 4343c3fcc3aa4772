"""Kinds of input that have broken other libraries."""

import math

import pytest
import torch
from torch.autograd import gradcheck

from torchlie import SE2, SE3, SO2, SO3, Sim3
from torchlie.nn import GeodesicLoss

from .. import oracles
from ..helpers import assert_all_close, value_and_gradients
from ..table import every_group, rotation_slice, tangents

pytestmark = pytest.mark.usefixtures("backend")
spatial = pytest.mark.parametrize("group", [SO3, SE3, Sim3], ids=lambda group: group.__name__)


def element(group, rotation, dtype):
    a = group.identity(dtype=dtype)
    a[: group.dim, : group.dim] = torch.as_tensor(rotation, dtype=dtype)
    return a


def rotation_log(group, rotation, dtype):
    return group.log(element(group, rotation, dtype))[rotation_slice(group)].tolist()


@spatial
def test_just_short_of_a_half_turn(group, dtype):
    rotation = [
        [-0.99970424, 0.000973952, 0.024300903],
        [0.000737710, -0.99752367, 0.070327967],
        [0.024309222, 0.070325091, 0.99722791],
    ]
    expected = [-0.038203, -0.110541, -3.139297]
    assert rotation_log(group, rotation, dtype) == pytest.approx(expected, abs=2e-6)


@spatial
def test_exactly_a_half_turn(group, dtype):
    x, y, z = rotation_log(group, [[-1, 0, 0], [0, 0, 1], [0, 1, 0]], dtype)
    assert (x, abs(y), z) == pytest.approx((0, math.pi / math.sqrt(2), y), abs=1e-6)


@every_group
def test_half_turn_has_finite_gradients(group, dtype):
    flip = element(group, torch.tensor([1.0, -1, -1])[-group.dim :].diag(), dtype)
    loss = GeodesicLoss(group=group)
    for function in (group.log, lambda a: loss(a, group.identity(dtype=dtype))):
        value, gradient = value_and_gradients(function, [flip])
        assert value.norm().item() == pytest.approx(math.pi)
        assert gradient.isfinite().all()
        assert gradient.abs().max() > 0


@every_group
def test_at_a_half_turn_backward_follows_the_sign_that_forward_chose(group, dtype):
    b = group.random(200, dtype=dtype)
    a = group.plus(b, tangents(group, [math.pi] * 200).to(dtype))
    step = torch.zeros(200, group.dof, dtype=dtype, requires_grad=True)
    xi, cotangent = group.minus(group.plus(a, step), b), torch.randn_like(step)
    jacobian = oracles.left_jacobian(group, -xi.detach().double())
    expected = torch.linalg.solve(jacobian.mT, cotangent.double())
    for graph in (False, True):
        result = torch.autograd.grad(xi, step, cotangent, retain_graph=True, create_graph=graph)
        assert_all_close(result, [expected])


def test_half_turn_to_a_quaternion(dtype):
    flip = torch.tensor([1, -1, -1], dtype=dtype).diag()
    q, gradient = value_and_gradients(lambda a: SO3.to_quaternion(a, order="wxyz"), [flip])
    assert q.abs().tolist() == [0, 1, 0, 0]
    assert gradient.isfinite().all()


@pytest.mark.parametrize("group", [SO2, SE2], ids=["SO2", "SE2"])
@pytest.mark.parametrize("sine", [0.0, -0.0, -1e-30, 1e-30])
def test_a_planar_half_turn_is_plus_pi(group, sine, dtype):
    assert rotation_log(group, [[-1, -sine], [sine, -1]], dtype) == pytest.approx([math.pi])


@every_group
def test_gradient_at_the_identity(group, dtype):
    _, gradient = value_and_gradients(
        lambda xi: group.exp(xi)[1, 0], [torch.zeros(group.dof, dtype=dtype)], torch.ones(())
    )
    assert torch.equal(gradient, torch.eye(group.dof, dtype=dtype)[rotation_slice(group).stop - 1])


def test_the_other_sign_of_a_quaternion(dtype):
    q = torch.tensor([-1, 0, 0, 0], dtype=dtype)
    log_x = lambda q: SO3.log(SO3.from_quaternion(q, order="wxyz"))[0]  # noqa: E731
    value, gradient = value_and_gradients(log_x, [q], torch.ones(()))
    assert (value.item(), gradient.tolist()) == (0, [0, -2, 0, 0])


def test_tiny_huge_and_zero_quaternions(dtype):
    q = torch.tensor([1e-13, 1e-30, 1e30, 0], dtype=dtype)[:, None] * torch.eye(4)[0]
    rotations = SO3.from_quaternion(q, order="wxyz")
    assert torch.equal(rotations[:3], SO3.identity(3, dtype=dtype))
    assert rotations[3].isnan().all()


def test_past_a_half_turn_by_way_of_a_quaternion(dtype):
    q = torch.tensor([-math.cos(1.25), math.sin(1.25), 0, 0], dtype=dtype)
    assert SO3.log(SO3.from_quaternion(q, order="wxyz")).tolist() == pytest.approx([-2.5, 0, 0])


@pytest.mark.parametrize("group", [SE2, SE3, Sim3], ids=["SE2", "SE3", "Sim3"])
def test_rho_is_not_the_translation(group, dtype):
    xi = torch.zeros(group.dof, dtype=dtype)
    xi[0], xi[rotation_slice(group).stop - 1] = 1, math.pi / 2
    expected = [2 / math.pi, 2 / math.pi, 0][: group.dim]
    assert group.translation(group.exp(xi)).tolist() == pytest.approx(expected)


@every_group
def test_gradient_through_a_slice(group):
    xi = tangents(group, [0, 1, 3]).requires_grad_()
    assert gradcheck(lambda x: group.exp(x)[..., : group.dim, -1], xi)


@spatial
def test_a_rounded_matrix(group, dtype):
    rotation = [[0.9965, 0.0377, -0.0749], [-0.0399, 0.9988, -0.0278], [0.0738, 0.0307, 0.9968]]
    group.validate(element(group, rotation, dtype))
    expected = [0.029289, -0.074448, -0.038851]
    assert rotation_log(group, rotation, dtype) == pytest.approx(expected, abs=1e-6)


@every_group
def test_log_of_rounded_matrices_is_of_the_nearest_element(group):
    rounded = oracles.exp(group, tangents(group, torch.linspace(0, 3.1, 8))).round(decimals=4)
    rotation = rotation_slice(group)
    nearest = oracles.log(group, oracles.project(group, rounded))
    assert (group.log(rounded) - nearest)[:, rotation].abs().max() < 1e-11
    assert (group.log(rounded) - nearest).abs().max() < 1e-7
    assert gradcheck(group.log, rounded.requires_grad_(), atol=1e-7, rtol=1e-7, fast_mode=True)


@every_group
def test_no_epsilon_in_the_formula(group):
    xi = tangents(group, [math.pi / 2])
    xi[:, rotation_slice(group).stop :] = 0
    assert_all_close([group.exp(xi).det()], [torch.ones(1)], eps=4)


@every_group
def test_half_precision_identity(group):
    assert group.log(group.identity(dtype=torch.float16)).tolist() == [0] * group.dof


@every_group
def test_validate_names_the_index_the_cause_and_its_size(group, dtype):
    def refusal(change):
        a = group.identity(2, 3, dtype=dtype)
        change(a[1, 2])
        with pytest.raises(ValueError, match=rf"poses\[1, 2\] is not in {group.__name__}") as error:
            group.validate(a, name="poses")
        return str(error.value)

    assert "a reflection, with determinant -1" in refusal(lambda a: a[1].neg_())
    assert "off orthonormal by 0.02" in refusal(lambda a: a[0, 1].fill_(0.02))
    assert "1 of its entries are NaN or infinite" in refusal(lambda a: a[0, -1].fill_(math.inf))
    assert refusal(lambda a: a[: group.dim].zero_())
    if group.matrix_size > group.dim:
        assert "last row is off (0, ..., 0, 1) by 0.5" in refusal(lambda a: a[-1, 0].fill_(0.5))
    for precision in (dtype, torch.bfloat16):
        group.validate(group.random(100, dtype=precision))
    group.validate(group.identity(0))
