"""Compare the consistency of two Kalman filters by Monte Carlo, as the initial heading worsens.

A consistent filter's normalised estimation error squared (NEES) averages 3, the state's size.
Each filter's robot moves as that filter assumes, and sees no landmark for its first four seconds.
"""

import math

import torch
from robot import CONTROL_STD, DT, LANDMARKS, MEASUREMENT_STD, as_pose, simulate

from torchlie import SE2
from torchlie.filters import ExtendedKalmanFilter, InvariantKalmanFilter, RangeBearing, Unicycle

RUNS, STEPS, BLIND_STEPS = 2000, 100, 40
models = Unicycle(CONTROL_STD), RangeBearing(LANDMARKS, MEASUREMENT_STD)
mask = (torch.arange(STEPS) >= BLIND_STEPS)[:, None]

print("filter    heading σ   NEES when blind   NEES at end   runs lost (NEES > 30)")
for degrees in (2, 15, 45):
    for name in ("extended", "invariant"):
        torch.manual_seed(0)
        std = torch.tensor([0.1, 0.1, math.radians(degrees)])
        run = simulate(std * torch.randn(RUNS, 3), STEPS, on_arcs=name == "invariant")
        arguments = (std.square().diag(), run.controls, run.measurements, DT, mask)
        if name == "extended":
            means, covariances, _ = ExtendedKalmanFilter(*models)(torch.zeros(3), *arguments)
            error = run.states - means
            error[..., 2] = (error[..., 2] + math.pi) % math.tau - math.pi
        else:
            means, covariances, _ = InvariantKalmanFilter(*models)(SE2.identity(), *arguments)
            error = SE2.minus(as_pose(run.states), means)
        nees = (error * torch.linalg.solve(covariances, error)).sum(-1)
        blind, end = nees[:, BLIND_STEPS - 1].mean(), nees[:, -1].mean()
        lost = (nees[:, -1] > 30).float().mean()
        print(f"{name:<10}{degrees:8d}°{blind:18.2f}{end:14.2f}{lost:12.1%}")
