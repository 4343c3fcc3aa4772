"""The invariant filter's geometry. Its error is a twist in the robot's frame."""

import torch
from torch import Tensor

from ..groups import SE2, SO2
from .gaussian import propagate


def along_arc(pose: Tensor, twist: Tensor, twist_jacobian: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The next pose, F and Q."""
    step = SE2.exp(twist)
    Q = SE2.right_jacobian(twist) @ twist_jacobian
    return SE2.project(SE2.compose(pose, step)), SE2.adjoint(SE2.inverse(step)), Q


def as_state(pose: Tensor) -> Tensor:
    """(..., 3): x, y and θ."""
    return torch.cat([SE2.translation(pose), SO2.log(SE2.rotation(pose))], dim=-1)


def in_own_frame(H: Tensor, pose: Tensor) -> Tensor:
    """A Jacobian (..., k, 3) in the state, as one in the twist."""
    return torch.cat([H[..., :2] @ SE2.rotation(pose), H[..., 2:]], dim=-1)


def corrected(pose: Tensor, cov: Tensor, correction: Tensor) -> tuple[Tensor, Tensor]:
    # What stays fixed as the mean moves is the covariance in the world's frame.
    return SE2.plus(pose, correction), propagate(cov, SE2.adjoint(SE2.exp(-correction)))
