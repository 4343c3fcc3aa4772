"""Whole steps, as a user writes them, each beside the same step with something else.

A step's function runs in the library's own process. It gives the forward and backward pass to
time, which returns tensors that all libraries must agree on.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import product

import torch
from torch import Tensor

from .libraries import FUSED, OURS
from .races import Bench, Step, step_rows
from .tables import Row, Table

Pass = Callable[[], Sequence[Tensor]]
_BATCHES, _FEATURES = (256, 16_384), 32


def uniform(*shape: int) -> Tensor:
    return 1.6 * torch.rand(shape) - 0.8


def poses(*batch: int, reach: float = 1.0) -> Tensor:
    """Made without any of the libraries, so that all get the same."""
    x, y, z, a, b, c = reach * uniform(6, *batch)
    zero = torch.zeros_like(x)
    rows = [zero, -c, b, x, c, zero, -a, y, -b, a, zero, z, zero, zero, zero, zero]
    return torch.stack(rows, -1).unflatten(-1, (4, 4)).double().matrix_exp().float()


def _roma_loss(target: Tensor) -> Callable[[Tensor, Tensor], Tensor]:
    from roma import rotmat_geodesic_distance as angle

    true_R, true_t = target[:, :3, :3].contiguous(), target[:, :3, 3].contiguous()
    return lambda R, t: (angle(R, true_R) + (t - true_t).norm(dim=-1)).mean()


def _our_loss(entrant: str, head: torch.nn.Module, target: Tensor) -> Callable[[Tensor], Tensor]:
    from torchlie.nn import GeodesicLoss, HeadWithLoss

    both = HeadWithLoss(head, criterion := GeodesicLoss())
    return (lambda x: both(x, target)) if entrant == FUSED else lambda x: criterion(head(x), target)


def twist_loss(entrant: str, batch: int) -> Pass:
    x, target = uniform(batch, 6).requires_grad_(), poses(batch)
    if entrant == "RoMa":
        from roma import rotvec_to_rotmat

        criterion = _roma_loss(target)

        def loss(x: Tensor) -> Tensor:
            return criterion(rotvec_to_rotmat(x[:, 3:]), x[:, :3])
    else:
        from torchlie.nn import TwistToPose

        loss = _our_loss(entrant, TwistToPose(), target)

    # RoMa's translation is the output itself and ours is J times it, so the losses differ.
    return lambda: torch.autograd.grad(loss(x), x)[:0]


def procrustes_loss(entrant: str, batch: int) -> Pass:
    """Both sides begin with the same linear layer, and differentiate in its input and weights."""
    x, target = uniform(batch, _FEATURES).requires_grad_(), poses(batch)
    linear = torch.nn.Linear(_FEATURES, 12)
    if entrant == "RoMa":
        from roma import special_procrustes

        criterion, identity = _roma_loss(target), torch.eye(3)

        def loss(x: Tensor) -> Tensor:
            t, offset = linear(x).split([3, 9], -1)
            return criterion(special_procrustes(offset.unflatten(-1, (3, 3)) + identity), t)
    else:
        from torchlie.nn import PoseHead

        head = PoseHead(_FEATURES, "9d")
        head.linear = linear
        loss = _our_loss(entrant, head, target)

    leaves = [x, *linear.parameters()]
    return lambda: torch.autograd.grad(loss(x), leaves)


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


_HEADS = {"`TwistToPose`": twist_loss, "a 9D `PoseHead`": procrustes_loss}
_FORMS = {
    OURS: ("", "a pose head and its geodesic loss"),
    FUSED: (", in `HeadWithLoss`", "the same in one kernel, with `HeadWithLoss`"),
}
_STEPS = [
    Step("`align_points`, 16 points", alignment, ("RoMa",), _BATCHES, "aligning point sets"),
    Step("double backward of `SE3.exp`", double_backward, ("Kornia",), _BATCHES),
]


def _rows(bench: Bench) -> Iterator[Row]:
    for (head, make_step), batch in product(_HEADS.items(), bench.cases(_BATCHES)):
        race = bench.race(make_step, [*_FORMS, "RoMa"], batch, rounds=9)
        for ours, (suffix, headline) in _FORMS.items():
            title = f"{head} and `GeodesicLoss`{suffix}"
            yield race.row(title, f"{batch:,}", "RoMa", ours=ours, headline=headline)
    yield from step_rows(_STEPS, bench)


TABLES = [Table("steps", _rows)]
