"""Learn a robot's noise levels by backpropagation through a Kalman filter, and plot its track."""

import argparse
import math

import torch
from matplotlib.figure import Figure
from robot import CONTROL_STD, DT, LANDMARKS, MEASUREMENT_STD, simulate

from torchlie.filters import ExtendedKalmanFilter, RangeBearing, Unicycle

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--output", default="track.png")
output = parser.parse_args().output

torch.manual_seed(0)
run = simulate(torch.zeros(128, 3), steps=80)
mean, cov = torch.zeros(3), torch.zeros(3, 3)

# The guesses are wrong by factors of three to ten, and the true states are never used.
motion = Unicycle((1.0, 0.03), learnable=True)
sensor = RangeBearing(LANDMARKS, (0.1, 0.5), learnable=True)
ekf = ExtendedKalmanFilter(motion, sensor)
optimiser = torch.optim.LBFGS(ekf.parameters(), max_iter=25, line_search_fn="strong_wolfe")


def negative_log_likelihood() -> torch.Tensor:
    optimiser.zero_grad()
    loss = -ekf(mean, cov, run.controls, run.measurements, DT).log_likelihood.mean() / 80
    loss.backward()
    return loss


optimiser.step(negative_log_likelihood)
names, learned = ("speed", "turn rate", "range", "bearing"), torch.cat([motion.std, sensor.std])
for name, std, true in zip(names, learned.tolist(), CONTROL_STD + MEASUREMENT_STD, strict=True):
    print(f"{name:<10} learned {std:.4f}, true {true:.4f} ({std / true - 1:+.1%})")

# With a measurement every 30 steps, the ellipses grow in between and shrink at each update.
mask = (torch.arange(80) % 30 == 29)[:, None]
with torch.no_grad():
    means, covariances, _ = ekf(mean, cov, run.controls, run.measurements[0], DT, mask)
figure = Figure(figsize=(7, 6), layout="constrained")
axes = figure.subplots()
axes.plot(*run.states[0, :, :2].T, color="0.4", label="true")
axes.plot(*means[:, :2].T, color="#d95f02", label="filtered, with 3σ ellipses")
axes.scatter(*sensor.landmarks.T, marker="*", color="black", label="landmarks")
angles = torch.linspace(0, math.tau, 60)
for centre, covariance in zip(means[4::4, :2], covariances[4::4, :2, :2], strict=True):
    ellipse = 3 * torch.linalg.cholesky(covariance) @ torch.stack([angles.cos(), angles.sin()])
    axes.plot(*(centre[:, None] + ellipse), color="#d95f02", linewidth=0.6)
axes.set(aspect="equal", xlabel="x (m)", ylabel="y (m)")
axes.legend()
figure.savefig(output)
print(f"Wrote {output}")
