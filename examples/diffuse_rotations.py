"""Train a diffusion model of rotations: python diffuse_rotations.py [training steps]"""

import math
import sys

import matplotlib.pyplot as plt
import torch
from torch import Tensor, nn

from torchlie import SO3
from torchlie.distributions import IsotropicGaussian

# At the largest scale, the noisy rotations are practically uniform.
LOG_MIN_SCALE, LOG_MAX_SCALE = math.log(0.03), math.log(2.5)
torch.manual_seed(0)
modes = SO3.exp(torch.tensor([[0, 0, 0], [0, 0, 2], [0, 0.8, -1.8], [1.5, -0.7, 0.6]]))
layers = [module for width in (10, 128, 128) for module in (nn.Linear(width, 128), nn.SiLU())]
network = nn.Sequential(*layers, nn.Linear(128, 3))


def sample_data(count: int) -> Tensor:
    return IsotropicGaussian(modes[torch.randint(len(modes), (count,))], 0.12).sample()


def scaled_score(rotations: Tensor, scales: Tensor) -> Tensor:
    return network(torch.cat([rotations.flatten(1), scales.log()[:, None]], 1))


# The network is trained by denoising score matching.
steps = int(sys.argv[1]) if sys.argv[1:] else 3000
optimiser = torch.optim.Adam(network.parameters(), 5e-3)
schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
for _ in range(steps):
    noise = IsotropicGaussian(
        sample_data(512), torch.empty(512).uniform_(LOG_MIN_SCALE, LOG_MAX_SCALE).exp()
    )
    noisy = noise.sample()
    target = noise.scale[:, None] * noise.score(noisy)
    optimiser.zero_grad()
    nn.functional.mse_loss(scaled_score(noisy, noise.scale), target).backward()
    optimiser.step()
    schedule.step()

# Sampling integrates the reverse diffusion by a geodesic random walk.
samples, scales = SO3.random(2000), torch.linspace(LOG_MAX_SCALE, LOG_MIN_SCALE, 101).exp()
with torch.no_grad():
    for scale, variance_step in zip(scales[:-1], -scales.square().diff(), strict=True):
        drift = variance_step / scale * scaled_score(samples, scale.expand(len(samples)))
        samples = SO3.plus(samples, drift + variance_step.sqrt() * torch.randn_like(drift))

angles, nearest = SO3.minus(samples[:, None], modes).norm(dim=-1).min(1)
shares = nearest.bincount(minlength=len(modes)) / len(samples)
print(
    f"shares of the modes: {shares.numpy().round(2)}; median angle from them {angles.median():.3f}"
)

figure, axes = plt.subplots(
    1, 2, figsize=(10, 3), subplot_kw={"projection": "mollweide"}, layout="constrained"
)
for axis, title, rotations in zip(
    axes, ("truth", "model"), (sample_data(2000), samples), strict=True
):
    yaw, pitch, roll = SO3.to_euler(rotations, "ZYX").T
    dots = axis.scatter(yaw, pitch, c=roll.rad2deg(), s=3, cmap="hsv", vmin=-180, vmax=180)
    axis.set(title=f"{title}: yaw and pitch", xticklabels=[], yticklabels=[])
    axis.grid(alpha=0.3)
figure.colorbar(dots, ax=axes, label="roll, °", shrink=0.7)
figure.savefig("diffusion.png")
