"""The geometry of the invariant extended Kalman filter on SE2.

The error is ``SE2.minus(truth, mean)``, a twist in the robot's frame. See Barrau and Bonnabel,
"The Invariant Extended Kalman Filter as a Stable Observer" (IEEE TAC 2017).
"""

import torch
from torch import Tensor

from ..groups import SE2, SO2
from .gaussian import propagate


def move(pose: Tensor, twist: Tensor, twist_jacobian: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return ``pose exp(twist)``, and the Jacobians F in the error and Q in the noise."""
    step = SE2.exp(twist)
    Q = SE2.right_jacobian(twist) @ twist_jacobian
    return SE2.project(SE2.compose(pose, step)), SE2.adjoint(SE2.inverse(step)), Q


def as_state(pose: Tensor) -> Tensor:
    """Convert poses (..., 3, 3) to state vectors (x, y, θ), (..., 3)."""
    return torch.cat([SE2.translation(pose), SO2.log(SE2.rotation(pose))], dim=-1)


def in_body_frame(H: Tensor, pose: Tensor) -> Tensor:
    """Convert a Jacobian (..., k, 3) in the state (x, y, θ) to one in the error twist."""
    return torch.cat([H[..., :2] @ SE2.rotation(pose), H[..., 2:]], dim=-1)


def correct(pose: Tensor, cov: Tensor, correction: Tensor) -> tuple[Tensor, Tensor]:
    """Move the mean by a twist, and express the covariance in the new mean's frame.

    The covariance in the world's frame stays the same.
    """
    return SE2.plus(pose, correction), propagate(cov, SE2.adjoint(SE2.exp(-correction)))
