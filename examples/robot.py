"""Simulates a wheeled robot among landmarks, for the two filter examples."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchlie import SE2, SO2

DT = 0.1
CONTROL_STD = (0.2, 0.1)
MEASUREMENT_STD = (0.3, 0.05)
LANDMARKS = ((6.0, 1.0), (-5.0, 5.0), (1.0, 9.0))


class Run(NamedTuple):
    states: Tensor  # (B, T, 3)
    controls: Tensor  # (T, 2)
    measurements: Tensor  # (B, T, L, 2)


def simulate(start: Tensor, steps: int, on_arcs: bool = False) -> Run:
    """Drive round a circle from the states (B, 3), by Euler steps or on exact arcs."""
    controls = torch.tensor([1.5, 0.5]).expand(steps, 2)
    state, states = start, []
    for control in controls:
        noisy = control + torch.tensor(CONTROL_STD) * torch.randn(len(start), 2)
        distance, turn = (DT * noisy).unbind(-1)
        heading = state[:, 2]
        if on_arcs:
            distance, heading = distance * torch.sinc(turn / math.tau), heading + turn / 2
        state = state + torch.stack([distance * heading.cos(), distance * heading.sin(), turn], -1)
        states.append(state)
    track = torch.stack(states, dim=1)
    x, y = (torch.tensor(LANDMARKS) - track[..., None, :2]).unbind(-1)
    measurements = torch.stack([torch.hypot(x, y), torch.atan2(y, x) - track[..., 2:]], dim=-1)
    return Run(
        track,
        controls,
        measurements + torch.tensor(MEASUREMENT_STD) * torch.randn_like(measurements),
    )


def as_pose(state: Tensor) -> Tensor:
    return SE2.from_rotation_translation(SO2.exp(state[..., 2:]), state[..., :2])
