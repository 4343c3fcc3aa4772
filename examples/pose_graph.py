"""Optimise a pose graph, and draw it before and after: python pose_graph.py [graph.g2o]"""

import math
import sys

import matplotlib.pyplot as plt
import torch
from matplotlib.collections import LineCollection
from torch import Tensor

from torchlie import SE2
from torchlie.optim import PoseGraph, optimize_pose_graph, read_g2o


def synthetic_graph(count: int = 400, per_lap: int = 80) -> tuple[PoseGraph, Tensor]:
    """Simulate a spiral with loop closures between laps. Returns the graph and the true poses."""
    steps = torch.arange(count)
    angles = 2 * math.pi * steps.double()[:, None] / per_lap
    truth = SE2.exp(angles * torch.tensor([0, 0, 1]))
    truth[:, :2, 2] = -(5 + angles / 4) * truth[:, :2, 1]
    a = torch.cat([steps[:-1], steps[:-per_lap:4]])
    b = torch.cat([steps[1:], steps[per_lap::4]])
    std = torch.tensor([0.02, 0.02, 0.02], dtype=torch.float64)
    measured = SE2.plus(SE2.between(truth[a], truth[b]), std * torch.randn(len(a), 3))
    odometry = [truth[0]]
    for motion in measured[: count - 1]:
        odometry.append(odometry[-1] @ motion)
    edges, information = torch.stack([a, b], 1), torch.diag(std**-2)
    return PoseGraph(torch.stack(odometry), edges, measured, information), truth


torch.manual_seed(0)
graph, truth = (read_g2o(sys.argv[1]), None) if sys.argv[1:] else synthetic_graph()
solution = optimize_pose_graph(graph)
print(f"{len(graph.poses):,} poses, {len(graph.edges):,} edges, cost {solution.cost:.8g}")

figure, axes = plt.subplots(1, 2, figsize=(9, 4.5), layout="constrained")
for axis, title, poses in zip(
    axes, ("before", "after"), (graph.poses, solution.poses), strict=True
):
    axis.add_collection(LineCollection(poses[graph.edges, :2, -1].numpy(), linewidths=0.6))
    axis.set(title=title, xlabel="x", ylabel="y", aspect="equal")
    axis.autoscale()
figure.savefig("pose_graph.png")
