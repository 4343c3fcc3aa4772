"""Slow, obvious float64 versions of the operations, which share no code with torchlie."""

import numpy as np
import scipy.linalg
import torch
from scipy.spatial.transform import Rotation


def generators(group):
    """The basis of the algebra, (dof, n, n)."""
    n, dim = group.matrix_size, group.dim
    unit = torch.eye(n * n, dtype=torch.float64).view(n, n, n, n)
    basis = [unit[i, dim] for i in range(dim)] if n > dim else []
    planes = [(1, 0)] if dim == 2 else [(2, 1), (0, 2), (1, 0)]
    basis += [unit[i, j] - unit[j, i] for i, j in planes]
    if len(basis) < group.dof:
        basis.append(sum(unit[i, i] for i in range(dim)))
    return torch.stack(basis)


def hat(group, xi):
    return torch.einsum("...k,kij->...ij", xi, generators(group))


def vee(group, m):
    basis = generators(group)
    return torch.einsum("...ij,kij->...k", m, basis) / basis.square().sum((1, 2))


def power_series(m, shift):
    """Σ mⁿ / (n + shift)!, for a shift of 0 or 1."""
    total = term = torch.eye(m.shape[-1], dtype=m.dtype).expand_as(m)
    for n in range(1, 60):
        term = term @ m / (n + shift)
        total = total + term
    return total


def exp(group, xi):
    return power_series(hat(group, xi), 0)


def log(group, a):
    logs = [scipy.linalg.logm(m).real for m in a.reshape(-1, *a.shape[-2:]).numpy()]
    return vee(group, torch.from_numpy(np.stack(logs)).view(a.shape))


def adjoint(group, a):
    return vee(group, a[..., None, :, :] @ generators(group) @ a.inverse()[..., None, :, :]).mT


def ad(group, xi):
    x, basis = hat(group, xi)[..., None, :, :], generators(group)
    return vee(group, x @ basis - basis @ x).mT


def left_jacobian(group, xi):
    return power_series(ad(group, xi), 1)


def act(group, a, points):
    padded = torch.cat([points, torch.ones_like(points[..., :1])], -1)[..., : a.shape[-1], None]
    return (a @ padded)[..., : group.dim, 0]


def join(linear, translation):
    top = torch.cat([linear, translation[..., None]], -1)
    return torch.cat([top, torch.eye(top.shape[-1])[-1:].expand_as(top[..., :1, :])], -2)


def project(group, m):
    dim = group.dim
    u, s, vt = torch.linalg.svd(m[..., :dim, :dim])
    signs = torch.ones_like(s)
    signs[..., -1] = torch.det(u @ vt).sign()
    linear = (u * signs[..., None, :]) @ vt
    if group.dof == 7:
        linear = linear * (s * signs).mean(-1)[..., None, None]
    return linear if group.matrix_size == dim else join(linear, m[..., :dim, dim])


def mean(group, a, weights):
    """Over axis 0, by the fixed-point iteration that defines it."""
    weights = (weights / weights.sum(0))[..., None]
    estimate = a[0]
    for _ in range(25):
        estimate = estimate @ exp(group, (weights * log(group, estimate.inverse() @ a)).sum(0))
    return estimate


def from_6d(columns):
    q, r = torch.linalg.qr(columns.unflatten(-1, (2, 3)).mT)
    x, y = (q * r.diagonal(dim1=-2, dim2=-1).sign()[..., None, :]).unbind(-1)
    return torch.stack([x, y, torch.linalg.cross(x, y)], -1)


def scipy_matrix(constructor, *arguments, **keywords):
    arrays = [x.numpy() if isinstance(x, torch.Tensor) else x for x in arguments]
    return torch.from_numpy(getattr(Rotation, constructor)(*arrays, **keywords).as_matrix())


def scipy_vector(method, a, *arguments, **keywords):
    return torch.from_numpy(
        getattr(Rotation.from_matrix(a.numpy()), method)(*arguments, **keywords)
    )
