"""Train a network to down-weight outliers, through solve_pnp and from a pose loss alone."""

import matplotlib.pyplot as plt
import torch
from torch import Tensor, nn

from torchlie import SE3, cameras
from torchlie.nn import GeodesicLoss
from torchlie.optim import solve_pnp

K = torch.tensor([[600.0, 0, 320], [0, 600, 240], [0, 0, 1]])


def matches(batch: int, count: int = 24) -> tuple[Tensor, ...]:
    """Draw 2D-3D matches, a quarter of them outliers. Only inliers have similar descriptors."""
    points, poses = torch.rand(batch, count, 3) - 0.5, SE3.random(batch)
    poses[:, :3, 3] = torch.tensor([0, 0, 3.0])
    is_outlier = torch.rand(batch, count, 1) < 0.25
    pixels = cameras.project(SE3.act(poses[:, None], points), K)
    pixels += torch.where(is_outlier, 40, 0.5) * torch.randn_like(pixels)
    first, other, noise = torch.randn(3, batch, count, 4)
    descriptors = torch.cat([first, other.where(is_outlier, first + 0.1 * noise)], -1)
    return points, pixels, descriptors, poses, is_outlier[..., 0]


torch.manual_seed(0)
network = nn.Sequential(nn.Linear(8, 32), nn.ReLU(), nn.Linear(32, 1), nn.Flatten(), nn.Softmax(-1))
optimiser, criterion = torch.optim.Adam(network.parameters(), 0.02), GeodesicLoss()
for _ in range(120):
    points, pixels, descriptors, truth, _ = matches(32)
    solution = solve_pnp(points, pixels, K, weights=network(descriptors))
    optimiser.zero_grad()
    criterion(solution.pose, truth).backward()
    optimiser.step()

points, pixels, descriptors, truth, is_outlier = matches(1000)
weights, angle = network(descriptors).detach(), GeodesicLoss(translation_weight=0, reduction="none")
uniform, learned = (
    angle(solve_pnp(points, pixels, K, weights=each).pose, truth).rad2deg()
    for each in (None, weights)
)
print(f"median error: {uniform.median():.2f}° with equal weights, {learned.median():.2f}° learned")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
for label, mask in (("inliers", ~is_outlier), ("outliers", is_outlier)):
    left.hist(weights[mask].clamp(min=1e-12).log10(), 60, range=(-12, 0), alpha=0.6, label=label)
for label, errors in (("learned weights", learned), ("equal weights", uniform)):
    right.hist(errors, torch.logspace(-2, 2, 60), alpha=0.6, label=label)
left.set(xlabel="log₁₀ of the weight", ylabel="matches")
right.set(xscale="log", xlabel="rotation error, °", ylabel="poses")
left.legend()
right.legend()
figure.savefig("learned_weights.png")
