"""The chordal initialisation of a pose graph."""

from typing import Any

import torch
from torch import Tensor

from ..fusion import fuse
from ..groups import SO2, SO3
from .solving import solve
from .terms import Term, Variable


@torch.no_grad()
def chordal_estimate(
    group: Any, poses: Tensor, held: Tensor, edges: Tensor, measured: Tensor, information: Tensor
) -> Tensor:
    """Estimate all poses from the ``held`` ones by two linear problems, with no guess.

    The first finds the rotations as unconstrained matrices, a row at a time, and the second the
    positions. See Carlone, Tron, Daniilidis and Dellaert, "Initialization techniques for 3D SLAM"
    (ICRA 2015). The arguments are those of a ``PoseGraph``, and ``held`` is a mask (N,).
    """
    (a, b), dim = edges.T, group.dim
    poses = poses.where(poses.isfinite() | held.to(poses.device)[:, None, None], 0)
    precision = information.diagonal(0, -2, -1).expand(*information.shape[:-3], len(a), -1)
    position_weights, rotation_weights = map(_edge_weights, precision.tensor_split([dim], -1))

    rows = Variable(group.rotation(poses).transpose(-3, -2), frozen=held)
    relative, weight = group.rotation(measured).unsqueeze(-4), rotation_weights.unsqueeze(-2)
    solution = solve([Term(_row_error, rows[a], rows[b], relative, weight=weight, dim=dim)], 1)
    rotation_group = SO3 if dim == 3 else SO2
    rotations = rotation_group.project(solution[rows].transpose(-3, -2))

    positions = Variable(group.translation(poses), frozen=held)
    offsets = rotation_group.act(rotations[..., a, :, :], group.translation(measured))
    term = Term(
        _position_error, positions[a], positions[b], offsets, weight=position_weights, dim=dim
    )
    return group.from_rotation_translation(rotations, solve([term], 1)[positions])


def _edge_weights(precision: Tensor) -> Tensor:
    """Return positive weights: an edge with no information may be the only one to tie its ends."""
    weights = precision.mean(-1)
    return weights + 1e-9 * weights.mean(-1, keepdim=True) + 1e-30


@fuse("dim", "dim", ("dim", "dim"))
def _row_error(a: Tensor, b: Tensor, relative_rotation: Tensor, *, dim: int) -> Tensor:
    return b - a @ relative_rotation


@fuse("dim", "dim", "dim")
def _position_error(a: Tensor, b: Tensor, offset: Tensor, *, dim: int) -> Tensor:
    return b - a - offset
