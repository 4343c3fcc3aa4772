"""Forward kinematics beside pytorch_kinematics, and preintegration beside PyPose."""

from collections.abc import Sequence
from contextlib import redirect_stderr
from functools import partial
from io import StringIO
from pathlib import Path

import torch
from torch import Tensor

from .libraries import DATA, OURS
from .races import Step, step_rows
from .steps import Pass, uniform
from .tables import Table


def kinematics(library: str, batch: int, path: Path) -> Pass:
    """The poses of all links. The Panda's second finger mimics its first."""
    from torchlie.kinematics import KinematicTree

    tree = KinematicTree.from_urdf(path)
    q, links = uniform(batch, len(tree.joint_names)).requires_grad_(), tree.link_names
    cotangent = torch.nn.functional.pad(uniform(batch, len(links), 3, 4), (0, 0, 0, 1))
    if library == OURS:
        return lambda: torch.autograd.grad(tree(q), q, cotangent)
    from pytorch_kinematics import build_chain_from_urdf

    with redirect_stderr(StringIO()):  # It lists every attribute that it does not know.
        chain = build_chain_from_urdf(path.read_bytes()).to(device=q.device)
    names = [
        name.replace("finger_joint2", "finger_joint1") for name in chain.get_joint_parameter_names()
    ]
    order = [*map(tree.joint_names.index, names)]

    def step() -> Sequence[Tensor]:
        found = chain.forward_kinematics(q[:, order])
        poses = torch.stack([found[link].get_matrix() for link in links], 1)
        return torch.autograd.grad(poses, q, cotangent)

    return step


def preintegration(library: str, length: int, has_covariance: bool) -> Pass:
    """The covariance is computed, but only the motion is differentiated."""
    gyro, accel = (uniform(64, length, 3).requires_grad_() for _ in range(2))
    dt = torch.full((64, length), 1 / length)  # small enough that PyPose's Euler steps agree
    if library == OURS:
        from torchlie.imu import preintegrate

        def position() -> Tensor:
            return preintegrate(gyro, accel, dt, *[0.01, 0.1] * has_covariance).position
    else:
        from pypose.module import IMUPreintegrator

        module = IMUPreintegrator(gravity=0.0, prop_cov=has_covariance, reset=True).to(dt.device)

        def position() -> Tensor:
            return module(dt[..., None], gyro, accel)["pos"][:, -1]

    def step() -> Sequence[Tensor]:
        torch.autograd.grad((end := position()).sum(), (gyro, accel))
        return [end]

    return step


_ROBOTS = tuple(DATA / f"robots/{name}.urdf" for name in ("panda", "go2"))
_KINEMATICS = [
    Step(
        f"`KinematicTree`, {path.name}",
        partial(kinematics, path=path),
        ("pytorch_kinematics",),
        (1, 4096),
        "robot kinematics",
    )
    for path in _ROBOTS
]
_PREINTEGRATION = [
    Step(
        f"`preintegrate`, 64 windows of this length{suffix}",
        partial(preintegration, has_covariance=bool(suffix)),
        ("PyPose",),
        lengths,
        "IMU preintegration",
    )
    for suffix, lengths in (("", (200, 2000)), (", with the covariance", (200,)))
]
TABLES = [
    Table("kinematics", partial(step_rows, _KINEMATICS), _ROBOTS),
    Table("imu", partial(step_rows, _PREINTEGRATION)),
]
