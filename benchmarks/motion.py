"""Forward kinematics beside pytorch_kinematics, and preintegration beside PyPose."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import torch
from torch import Tensor

from .libraries import DATA, OURS
from .steps import Pass, Step, uniform


def kinematics(library: str, batch: int, path: Path) -> Pass:
    """The poses of all links. The Panda's second finger mimics its first."""
    from torchlie.kinematics import KinematicTree

    tree = KinematicTree.from_urdf(path)
    q, links = uniform(batch, len(tree.joint_names)).requires_grad_(), tree.link_names
    cotangent = torch.nn.functional.pad(uniform(batch, len(links), 3, 4), (0, 0, 0, 1))
    if library == OURS:
        return lambda: torch.autograd.grad(tree(q), q, cotangent)
    from pytorch_kinematics import build_chain_from_urdf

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


MOTION = [
    *(
        Step(
            f"`KinematicTree`, {path.name}",
            partial(kinematics, path=path),
            ("pytorch_kinematics",),
            (1, 256, 4096),
            needs=path,
        )
        for path in (DATA / "robots/panda.urdf", DATA / "robots/go2.urdf")
    ),
    Step(
        "`preintegrate`, 64 windows of this length",
        partial(preintegration, has_covariance=False),
        ("PyPose",),
        (200, 2000),
        3,
    ),
    Step(
        "the same with its covariance",
        partial(preintegration, has_covariance=True),
        ("PyPose",),
        (200,),
        3,
    ),
]
