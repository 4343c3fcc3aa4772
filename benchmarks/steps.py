"""Whole steps, as a user writes them, each beside the same step with something else.

A step's function runs in the library's own process. It gives the forward and backward pass to
time, which returns tensors that all libraries must agree on.
"""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .libraries import OURS, RELEASED

Pass = Callable[[], Sequence[Tensor]]


class Step(NamedTuple):
    title: str
    prepare: Callable[[str, Any], Pass]
    rivals: tuple[str, ...]
    cases: tuple[int | Path, ...]  # batch sizes, or files
    rounds: int = 7
    needs: Path | None = None  # a file for all cases


def uniform(*shape: int) -> Tensor:
    return 1.6 * torch.rand(shape) - 0.8


def poses(*batch: int, reach: float = 1.0) -> Tensor:
    """Made without any of the libraries, so that all get the same."""
    x, y, z, a, b, c = reach * uniform(6, *batch)
    zero = torch.zeros_like(x)
    rows = [zero, -c, b, x, c, zero, -a, y, -b, a, zero, z, zero, zero, zero, zero]
    return torch.stack(rows, -1).unflatten(-1, (4, 4)).double().matrix_exp().float()


def pose_loss(library: str, batch: int) -> Pass:
    x, target = uniform(batch, 6).requires_grad_(), poses(batch)
    if library == "RoMa":
        import roma

        rotation, translation = target[:, :3, :3].contiguous(), target[:, :3, 3].contiguous()

        def loss() -> Tensor:
            angle = roma.rotmat_geodesic_distance(roma.rotvec_to_rotmat(x[:, 3:]), rotation)
            return (angle + (x[:, :3] - translation).norm(dim=-1)).mean()
    else:
        from torchlie.nn import GeodesicLoss, TwistToPose

        to_pose, criterion = TwistToPose(), GeodesicLoss()

        def loss() -> Tensor:
            return criterion(to_pose(x), target)

    # RoMa's translation is the output itself and ours is J times it, so the losses differ.
    return lambda: torch.autograd.grad(loss(), x)[:0]


def alignment(library: str, batch: int) -> Pass:
    source = uniform(batch, 16, 3).requires_grad_()
    target = (
        source.detach() @ poses(batch)[:, :3, :3] + 0.1 * uniform(batch, 16, 3)
    ).requires_grad_()
    cotangent = torch.nn.functional.pad(uniform(batch, 3, 4), (0, 0, 0, 1))
    if library == "RoMa":
        from roma import rigid_points_registration as align

        cotangents = [cotangent[:, :3, :3].contiguous(), cotangent[:, :3, 3].contiguous()]
    else:
        from torchlie import align_points as align

        cotangents = [cotangent]
    return lambda: torch.autograd.grad(align(source, target), (source, target), cotangents)


def double_backward(library: str, batch: int) -> Pass:
    xi, cotangent, direction = (
        uniform(batch, 6).requires_grad_(),
        uniform(batch, 4, 4),
        uniform(batch, 6),
    )
    if library == "Kornia":
        from kornia.geometry.liegroup import Se3

        def exp(xi: Tensor) -> Tensor:
            return Se3.exp(xi).matrix()
    else:
        from torchlie import SE3

        exp = SE3.exp

    def step() -> Sequence[Tensor]:
        [gradient] = torch.autograd.grad(exp(xi), xi, cotangent, create_graph=True)
        return torch.autograd.grad(gradient, xi, direction)

    return step


def per_sample_gradients(library: str, batch: int) -> Pass:
    from torchlie import SE3

    xi, weights = uniform(batch, 6), uniform(4, 4)
    gradients = torch.func.vmap(torch.func.grad(lambda x: (weights * SE3.exp(x)).sum()))
    return lambda: [gradients(xi)]


def kalman_filter(library: str, steps: int) -> Pass:
    from torchlie.filters import ExtendedKalmanFilter, RangeBearing, Unicycle

    motion = Unicycle((0.2, 0.1), learnable=True)
    sensor = RangeBearing(20 * uniform(15, 2), (0.3, 0.05), learnable=True)
    ekf, controls, states = (
        ExtendedKalmanFilter(motion, sensor),
        0.5 + uniform(steps, 2),
        [torch.zeros(3)],
    )
    for control in controls:
        states.append(motion(states[-1], control, 0.1))
    readings = sensor(torch.stack(states[1:])) + 0.05 * uniform(steps, 15, 2)

    def step() -> Sequence[Tensor]:
        likelihood = ekf(states[0], 0.1 * torch.eye(3), controls, readings, 0.1).log_likelihood
        return torch.autograd.grad(likelihood / steps, [*ekf.parameters()])

    return step


def edge_jacobians(library: str, batch: int) -> Pass:
    import torchlie
    from torchlie import SE3

    def edge(a: Tensor, b: Tensor, measured: Tensor) -> Tensor:
        return SE3.minus(SE3.between(a, b), measured)

    a, b = poses(2, batch)
    measured = a.inverse() @ b @ poses(batch)
    if library == OURS:
        fused = torchlie.fuse(SE3, SE3, SE3)(edge)
        return lambda: fused.jacobians(a, b, measured, argnums=(0, 1))[1]

    def moved(in_a: Tensor, in_b: Tensor, a: Tensor, b: Tensor, measured: Tensor) -> Tensor:
        return edge(SE3.plus(a, in_a), SE3.plus(b, in_b), measured)

    jacobians, zero = torch.func.vmap(torch.func.jacrev(moved, (0, 1))), torch.zeros(batch, 6)
    return lambda: jacobians(zero, zero, a, b, measured)


STEPS = [
    Step("`TwistToPose` and `GeodesicLoss`", pose_loss, ("RoMa",), (256, 16_384)),
    Step("`align_points`, 16 points", alignment, ("RoMa",), (256, 16_384)),
    Step("double backward of `SE3.exp`", double_backward, ("Kornia",), (256, 16_384)),
    Step("`vmap(grad)` of `SE3.exp`", per_sample_gradients, (RELEASED,), (16_384,)),
    Step(
        "one robot's EKF, 15 landmarks; the batch is its steps", kalman_filter, (RELEASED,), (300,)
    ),
    Step(
        "Jacobians of a pose-graph edge; there by `vmap(jacrev)`",
        edge_jacobians,
        (RELEASED,),
        (16_384,),
    ),
]
