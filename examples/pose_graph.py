"""Optimise a pose graph, and draw its false closures in red: python pose_graph.py [graph.g2o]"""

import math
import sys

import matplotlib.pyplot as plt
import torch
from matplotlib.collections import LineCollection
from torch import Tensor

from torchlie import SE2
from torchlie.optim import PoseGraph, optimize_pose_graph, read_g2o


def synthetic_graph(count: int = 400, per_lap: int = 80) -> tuple[PoseGraph, Tensor]:
    """Simulate a spiral with closures between laps, ten of them false. Also return the truth."""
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
    # A false closure takes two distant places for the same.
    false_edges = torch.randint(count // 3, (10, 2)) + torch.tensor([0, 2 * count // 3])
    edges = torch.cat([edges, false_edges])
    measured = torch.cat([measured, SE2.identity(10).double()])
    return PoseGraph(torch.stack(odometry), edges, measured, information), truth


torch.manual_seed(0)
graph, truth = (read_g2o(sys.argv[1]), None) if sys.argv[1:] else synthetic_graph()
solution = optimize_pose_graph(graph, reject_outliers=True)
print(f"{len(graph.poses):,} poses, {len(graph.edges):,} edges, cost {solution.cost:.8g}")
print(f"{(~solution.inliers).sum()} edges were rejected")
colours = ["tab:blue" if is_inlier else "tab:red" for is_inlier in solution.inliers]

figure, axes = plt.subplots(1, 2, figsize=(9, 4.5), layout="constrained")
for axis, title, poses in zip(
    axes, ("before", "after"), (graph.poses, solution.poses), strict=True
):
    segments = poses[graph.edges, :2, -1].numpy()
    axis.add_collection(LineCollection(segments, colors=colours, linewidths=0.6))
    axis.set(title=title, xlabel="x", ylabel="y", aspect="equal")
    axis.autoscale()
figure.savefig("pose_graph.png")
