"""exp and log to the last digits, and their Functions under gradcheck."""

import math

import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation
from torch.autograd import gradcheck, gradgradcheck

import torchlie
from torchlie import SE3, SO2, SO3, Sim3

from .. import exact, oracles
from ..helpers import assert_all_close, eps_error, tum_file, value_and_gradients
from ..table import HARD_ANGLES, every_group, rotation_slice, tangents


@every_group
def test_the_yardstick_is_the_matrix_exponential(group):
    for xi in tangents(group, [0, 1e-7, 2.5]):
        result = exact.exp(group, exact.to_mp(xi.numpy()))
        expected = exact.mp.expm(exact.mp.matrix(oracles.hat(group, xi).tolist()))
        assert abs(result - np.array(expected.tolist())).max() < 1e-70
        assert abs(exact.log(group, result) - xi.numpy()).max() < 1e-70


@every_group
@pytest.mark.parametrize("name", ["exp", "log"])
def test_error_against_mpmath(group, name, dtype, backend):
    value_error, gradient_error = exact.truths(group, dtype)[name].errors(getattr(group, name))
    assert value_error <= (16 if group is Sim3 else 4)
    assert gradient_error <= (32 if group is Sim3 else 8)


@every_group
def test_exp_is_torchs_matrix_exponential(group, backend):
    xi = tangents(group, [*HARD_ANGLES, math.pi, 2 * math.pi, 10])
    assert_all_close([group.exp(xi)], [torch.linalg.matrix_exp(oracles.hat(group, xi))])


@every_group
@pytest.mark.parametrize("name", ["Exp", "Log"])
def test_unmodified_gradcheck_on_the_function(group, name, backend):
    function = getattr(torchlie.autograd, group.__name__ + name)
    assert issubclass(function, torch.autograd.Function)
    x = tangents(group, [0, 1e-8, 1.3, math.pi - 1e-4])
    x = (x if name == "Exp" else oracles.exp(group, x)).requires_grad_()
    assert function.apply(x).grad_fn.name() == f"{group.__name__}{name}Backward"
    assert gradcheck(function.apply, x)
    assert gradgradcheck(function.apply, x, fast_mode=True)


@every_group
def test_derivatives_at_exactly_zero(group, backend):
    xi = torch.zeros(group.dof, dtype=torch.float64, requires_grad=True)
    assert gradgradcheck(group.exp, xi)
    assert gradgradcheck(group.log, group.identity(dtype=torch.float64).requires_grad_())


def test_backward_passes_are_the_textbooks_jacobian(backend):
    xi = tangents(SE3, HARD_ANGLES)
    pose, jacobian = oracles.exp(SE3, xi), oracles.left_jacobian(SE3, xi)
    directions = oracles.generators(SE3) @ pose[:, None]

    grad = torch.randn_like(pose)
    projected = (directions * grad[:, None]).sum((-2, -1))
    _, result = value_and_gradients(SE3.exp, [xi], grad)
    assert_all_close([result], [(jacobian.mT @ projected[..., None])[..., 0]])

    _, lifted = value_and_gradients(SE3.log, [pose], result)
    assert_all_close([(directions * lifted[:, None]).sum((-2, -1))], [projected])


def test_both_closed_forms_of_j_are_its_series(backend):
    phi = tangents(SO3, [0.3, 1, 2.5, 5])
    theta, k, eye = phi.norm(dim=-1)[:, None, None], oracles.hat(SO3, phi), torch.eye(3)
    sinc, versine = theta.sin() / theta, 1 - theta.cos()
    in_powers = eye + versine / theta**2 * k + (theta - theta.sin()) / theta**3 * k @ k
    along = phi[:, :, None] * phi[:, None] / theta**2
    in_the_axis = sinc * eye + (1 - sinc) * along + versine / theta**2 * k
    results = [in_powers, in_the_axis, SO3.left_jacobian(phi)]
    assert_all_close(results, [oracles.power_series(k, 1)] * 3, eps=32)


@every_group
def test_jacobians_at_hard_angles(group, dtype, backend):
    xi = exact.hard_tangents(group, 30).to(dtype)
    truth = oracles.left_jacobian(group, xi.double())
    assert eps_error(group.left_jacobian(xi), truth) < 32
    assert eps_error(group.left_jacobian_inverse(xi), truth.inverse()) < 32


@every_group
def test_any_angle_gives_an_element_and_finite_gradients(group, dtype, backend):
    subnormal = torch.finfo(dtype).tiny / 8
    angles = [subnormal, 1e-30, *torch.logspace(-20, 6, 200).tolist(), 2 * math.pi, 1e6]
    pose, gradient = value_and_gradients(group.exp, [tangents(group, angles).to(dtype)])
    group.validate(pose, tolerance=16 * torch.finfo(dtype).eps)
    assert gradient.isfinite().all()
    assert all(x.isfinite().all() for x in value_and_gradients(group.log, [pose]))


def test_large_angles_are_reduced_exactly(dtype, backend):
    theta = (torch.logspace(0, 6, 200) * torch.randn(200).sign()).to(dtype)
    expected = torch.stack([theta.double().cos(), theta.double().sin()], -1)
    assert eps_error(SO2.exp(theta[:, None])[:, :, 0], expected) < 2


@every_group
def test_a_tiny_rotation_keeps_its_digits(group, dtype, backend):
    xi, part = tangents(group, [1e-20] * 5).to(dtype), rotation_slice(group)
    result = group.log(group.exp(xi))[:, part]
    torch.testing.assert_close(result, xi[:, part], rtol=8 * torch.finfo(dtype).eps, atol=0)


def test_extreme_scales(dtype, backend):
    xi = tangents(Sim3, [0, 1, 3] * 3)
    xi[:, 6] = torch.linspace(-20, 20, 9)
    xi = xi.to(dtype)
    assert eps_error(Sim3.exp(xi), torch.linalg.matrix_exp(oracles.hat(Sim3, xi.double()))) < 256
    assert eps_error(Sim3.log(Sim3.exp(xi)), xi.double()) < 16


def test_map_coordinates_keep_nanometres(backend):
    world_T_a = SE3.random(50, dtype=torch.float64)
    world_T_a[:, :3, 3] += 1e7
    step = tangents(SE3, torch.rand(50))
    assert (SE3.minus(SE3.plus(world_T_a, step), world_T_a) - step).abs().max() < 1e-8
    assert (SE3.exp(SE3.log(world_T_a)) - world_T_a).abs().max() < 3e-8


def test_real_poses_survive_the_round_trip(backend):
    rows = np.loadtxt(tum_file("groundtruth"))
    rotations = torch.from_numpy(Rotation.from_quat(rows[:, 4:]).as_matrix())
    poses = oracles.join(rotations, torch.from_numpy(rows[:, 1:4]))
    assert len(poses) == 3000
    assert (SE3.exp(SE3.log(poses)) - poses).abs().max() < 1e-12
