"""Recover perturbed camera poses from their reprojection error, with LearnablePoses."""

import torch
from torch import Tensor

from torchlie import SE3
from torchlie.nn import GeodesicLoss, LearnablePoses

torch.manual_seed(0)
points = 2 * torch.rand(200, 3) - 1
truth = SE3.random(12)  # camera_T_world: each looks at the points from four metres
truth[:, :3, 3] = torch.tensor([0.0, 0.0, 4.0])


def project(camera_T_world: Tensor) -> Tensor:
    in_camera = SE3.act(camera_T_world[:, None], points)
    return 500 * in_camera[..., :2] / in_camera[..., 2:]


def report(when: str, poses: Tensor) -> None:
    degrees = torch.rad2deg(GeodesicLoss(translation_weight=0)(poses, truth))
    metres = GeodesicLoss(rotation_weight=0)(poses, truth)
    print(f"{when}: {degrees:.3f}° and {1000 * metres:.1f} mm off, on average")


pixels = project(truth) + 0.5 * torch.randn(12, 200, 2)
cameras = LearnablePoses(SE3.plus(truth, 0.1 * torch.randn(12, 6)))
report("before", cameras())

optimiser = torch.optim.Adam(cameras.parameters(), lr=0.02)
schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, 300)
for _ in range(300):
    optimiser.zero_grad()
    (project(cameras()) - pixels).square().mean().backward()
    optimiser.step()
    schedule.step()
report("after", cameras())
