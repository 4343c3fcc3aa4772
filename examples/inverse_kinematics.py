"""Solve for many target poses at once: python inverse_kinematics.py [robot.urdf link]"""

import sys
import tempfile
from pathlib import Path

import torch
from torch import Tensor

from torchlie import SE3, fuse
from torchlie.kinematics import KinematicTree
from torchlie.optim import Term, Variable, solve


def synthetic_arm() -> KinematicTree:
    axes = ["0 0 1", "0 1 0"] * 3 + ["0 0 1"]
    joints = "".join(
        f'<link name="link{k + 1}"/><joint name="joint{k}" type="revolute"><axis xyz="{axis}"/>'
        f'<parent link="link{k}"/><child link="link{k + 1}"/><origin xyz="0 0 0.15"/>'
        '<limit lower="-2.5" upper="2.5"/></joint>'
        for k, axis in enumerate(axes)
    )
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "arm.urdf").write_text(f'<robot><link name="link0"/>{joints}</robot>')
        return KinematicTree.from_urdf(Path(folder, "arm.urdf"))


robot = KinematicTree.from_urdf(sys.argv[1]) if sys.argv[1:] else synthetic_arm()
hand = robot.link_names.index(sys.argv[2]) if sys.argv[2:] else -1
count, limits = len(robot.joint_names), robot.limits.nan_to_num(0, torch.pi, -torch.pi)


@fuse(count, SE3, (count, 2))
def residuals(q: Tensor, target: Tensor, limits: Tensor) -> tuple[Tensor, ...]:
    """Return the pose error, the violation of the limits, and a weak prior for redundant joints."""
    limit_violation, off_centre = q - q.clamp(*limits.T), q - limits.mean(1)
    return SE3.minus(robot(q)[hand], target), limit_violation, 1e-4 * off_centre


torch.manual_seed(0)
targets = robot(torch.lerp(*limits.T, torch.rand(500, count)))[:, hand]
q = Variable(torch.lerp(*limits.T, torch.rand(8, 1, 1, count)))  # eight starts for each target
solution = solve(
    [Term(residuals, q[0], targets[:, None], limits)], max_iterations=100, tolerance=1e-4
)
best = solution[q][solution.cost.argmin(0), torch.arange(len(targets)), 0]

errors = SE3.minus(robot(best)[:, hand], targets).norm(dim=1)
print(f"{(errors < 1e-4).sum()} of {len(targets)} targets reached to 1e-4")
