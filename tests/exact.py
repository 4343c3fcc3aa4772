"""exp and log, and their Jacobians, in 90-digit arithmetic: the yardstick of accuracy."""

import math
from functools import cache
from typing import NamedTuple

import mpmath
import numpy as np
import torch

from .helpers import eps_error, value_and_gradients
from .table import rotation_slice, tangents

mp = mpmath.mp.clone()
mp.dps = 90
_STEP = mp.mpf(10) ** -35
_EYE = np.eye(3, dtype=object)

to_mp = np.vectorize(mp.mpf, otypes=[object])


def _function_of(f, phi, sigma):
    """f(hat(φ) + σI), from the eigenvalues σ and σ ± iθ."""
    theta = mp.sqrt(phi @ phi)
    if theta == 0:
        return _EYE * mp.re(f(sigma))
    x, y, z = axis = phi / theta
    across, along = f(mp.mpc(sigma, theta)), np.outer(axis, axis)
    turn = np.array([[0, -z, y], [z, 0, -x], [-y, x, 0]])
    return along * mp.re(f(sigma)) + (_EYE - along) * across.real + turn * across.imag


def _integral_of_exp(z):
    return mp.expm1(z) / z if z else mp.one


def exp(group, xi):
    part, dim, n = rotation_slice(group), group.dim, group.matrix_size
    phi = to_mp([0, 0, *xi[part]][-3:])
    sigma = xi[-1] if part.stop < group.dof else mp.zero
    result = to_mp(np.eye(n))
    result[:dim, :dim] = _function_of(mp.exp, phi, sigma)[:dim, :dim]
    if n > dim:
        result[:dim, dim] = _function_of(_integral_of_exp, phi, sigma)[:dim, :dim] @ xi[:dim]
    return result


def log(group, a):
    """Of the nearest element."""
    part, dim = rotation_slice(group), group.dim
    block = to_mp(np.eye(3))
    block[:dim, :dim] = a[:dim, :dim]
    rotation = block / mp.sqrt((block * block).sum() / 3)
    for _ in range(4):  # converges quadratically to the polar factor
        rotation = rotation @ (3 * _EYE - rotation.T @ rotation) / 2
    has_scale = part.stop < group.dof
    sigma = mp.log((rotation * block).sum() / 3) if has_scale else mp.zero
    axis = (rotation - rotation.T)[[2, 0, 1], [1, 2, 0]] / 2
    sine = mp.sqrt(axis @ axis)
    phi = axis * (mp.atan2(sine, (np.trace(rotation) - 1) / 2) / sine) if sine else axis
    rho = []
    if group.matrix_size > dim:
        rho = _function_of(lambda z: 1 / _integral_of_exp(z), phi, sigma)[:dim, :dim] @ a[:dim, dim]
    return np.array([*rho, *phi[2 if dim == 2 else 0 :], *[sigma] * has_scale])


class Truth(NamedTuple):
    inputs: torch.Tensor
    cotangents: torch.Tensor
    values: torch.Tensor
    gradients: torch.Tensor

    def errors(self, function, device="cpu"):
        """The worst error of the values and of the gradients, in epsilons."""
        value, gradient = value_and_gradients(function, [self.inputs.to(device)], self.cotangents)
        return eps_error(value, self.values), eps_error(gradient, self.gradients)


def truth_of(function, inputs):
    values, cotangents, gradients = [], [], []
    for x in map(to_mp, inputs.double().numpy()):
        value = function(x)
        cotangent = torch.randn(value.shape).double().numpy()
        steps = np.eye(x.size, dtype=object).reshape(-1, *x.shape) * _STEP
        slopes = [((function(x + step) - value) * cotangent).sum() / _STEP for step in steps]
        values.append(value)
        cotangents.append(cotangent)
        gradients.append(np.reshape(slopes, x.shape))
    arrays = (cotangents, values, gradients)
    return Truth(inputs, *(torch.from_numpy(np.array(a).astype(float)) for a in arrays))


def hard_tangents(group, count):
    """Angles from 0 to π - 1e-5: a third evenly spread, a third near each end."""
    third = count // 3
    small, spread = torch.logspace(-12, 0, third - 1), torch.linspace(0.2, 3.1, third)
    near_half_turn = math.pi - torch.logspace(-5, 0, third).double()
    xi = tangents(group, torch.cat([torch.zeros(1), small, spread, near_half_turn]))
    if rotation_slice(group).stop < group.dof:
        sizes = torch.tensor([0, 1e-9, 1e-5, 1e-2, 1, 3, 1]).repeat(count)[: len(xi)]
        xi[:, -1] *= sizes
    return xi


@cache
def truths(group, dtype, count=30):
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        xi = hard_tangents(group, count).to(dtype)
        forward = truth_of(lambda x: exp(group, x), xi)
        backward = truth_of(lambda a: log(group, a), forward.values.to(dtype))
    return {"exp": forward, "log": backward}
