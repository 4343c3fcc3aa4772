"""Absolute and relative pose errors, and drift."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..fusion import fuse
from ..groups import SE3, SO3, Sim3
from .alignment import align_poses
from .association import paired
from .trajectory import Trajectory

Alignment = Literal["se3", "sim3", "origin"] | None


class Statistics(NamedTuple):
    rmse: float
    mean: float
    median: float
    std: float
    min: float
    max: float


def _statistics(errors: Tensor) -> Statistics:
    x = errors.detach().cpu().numpy()
    values = (np.sqrt(np.mean(x * x)), x.mean(), np.median(x), x.std(), x.min(), x.max())
    return Statistics(*map(float, values))


@dataclass(frozen=True, eq=False)
class PoseErrors:
    """The errors of P pairs. ``print`` it for a table."""

    translation: Tensor  # (P,), in the reference's unit
    rotation: Tensor  # (P,), in radians
    reference: Tensor  # (P, 4, 4): the poses, or the relative motions, that were compared
    estimate: Tensor  # (P, 4, 4), after alignment
    alignment: Tensor  # (4, 4), in Sim3: what was applied to the estimate

    @property
    def scale(self) -> float:
        return Sim3.scale(self.alignment).item()

    @property
    def translation_statistics(self) -> Statistics:
        return _statistics(self.translation)

    @property
    def rotation_statistics(self) -> Statistics:
        return _statistics(self.rotation)

    def __len__(self) -> int:
        return len(self.translation)

    def __str__(self) -> str:
        rows = [
            (f"{len(self)} pairs", Statistics._fields),
            ("translation", [f"{value:.6f}" for value in self.translation_statistics]),
            ("rotation (rad)", [f"{value:.6f}" for value in self.rotation_statistics]),
        ]
        return "\n".join(
            f"{label:<15}" + "".join(f" {c:>10}" for c in cells) for label, cells in rows
        )


def absolute_error(
    reference: Trajectory,
    estimate: Trajectory,
    align: Alignment = "se3",
    max_time_gap: float = 0.01,
) -> PoseErrors:
    """The error of each pose, once the estimate's positions are aligned to the reference's.

    Each pose of the shorter trajectory is paired with the nearest in time, if that is within
    ``max_time_gap`` seconds. Where either has no stamps, poses are paired by name, else by frame
    number, else by index. Where the positions leave a rotation free, as on a straight path, the
    orientations settle it. ``"origin"`` only makes the first pair coincide.
    """
    if align not in ("se3", "sim3", "origin", None):
        raise ValueError(f"align must be 'se3', 'sim3', 'origin' or None, got {align!r}")
    truth, poses = paired(reference, estimate, max_time_gap)
    if align is None:
        return _compare(truth, poses)
    if align == "origin":
        aligned = SE3.compose(truth[0], SE3.between(poses[0], poses))
        return _compare(truth, aligned, SE3.compose(truth[0], SE3.inverse(poses[0])))
    positions, alignment = SE3.translation(poses), align_poses(poses, truth, scale=align == "sim3")
    rotations = SO3.compose(Sim3.rotation(alignment), SE3.rotation(poses))
    aligned = SE3.from_rotation_translation(rotations, Sim3.act(alignment, positions))
    return _compare(truth, aligned, alignment)


def relative_error(
    reference: Trajectory, estimate: Trajectory, delta: int = 1, max_time_gap: float = 0.01
) -> PoseErrors:
    """The error of the motion from each pair to the pair ``delta`` later, with no alignment."""
    if not isinstance(delta, int) or delta < 1:
        raise ValueError(f"delta must be a positive integer, got {delta!r}")
    truth, poses = paired(reference, estimate, max_time_gap)
    if delta >= len(truth):
        raise ValueError(f"delta is {delta}, but the trajectories share only {len(truth)} poses")
    return _compare(*(SE3.between(a[:-delta], a[delta:]) for a in (truth, poses)))


class Drift(NamedTuple):
    """Mean errors over all segments, each divided by its nominal length."""

    translation_percent: float
    rotation_deg_per_100m: float
    segments: int

    def __str__(self) -> str:
        return (
            f"{self.translation_percent:.6f}% and {self.rotation_deg_per_100m:.6f} deg per 100 m, "
            f"over {self.segments} segments"
        )


class TooShort(ValueError):
    pass


def drift(
    reference: Trajectory,
    estimate: Trajectory,
    lengths: Sequence[float] = (100, 200, 300, 400, 500, 600, 700, 800),
    step: int = 10,
    max_time_gap: float = 0.01,
) -> Drift:
    """KITTI's odometry errors, with no alignment. Poses are paired as by ``absolute_error``.

    A segment starts at every ``step``-th pair, and ends at the first that is more than one of
    ``lengths``, in metres, further along the reference.
    """
    if not isinstance(step, int) or step < 1:
        raise ValueError(f"step must be a positive integer, got {step!r}")
    truth, poses = (each.detach().cpu() for each in paired(reference, estimate, max_time_gap))
    nominal = torch.as_tensor(lengths, dtype=truth.dtype, device="cpu").flatten()
    if len(nominal) == 0 or not (nominal > 0).all():
        raise ValueError(f"lengths must be positive, got {lengths!r}")
    positions = SE3.translation(truth)
    travelled = positions.diff(dim=0, prepend=positions[:1]).norm(dim=1).cumsum(0)
    ends = torch.searchsorted(travelled, travelled[::step, None] + nominal, right=True)
    starts, kinds = (ends < len(truth)).nonzero().T
    if len(starts) == 0:
        raise TooShort(
            f"the reference travels {travelled[-1]:.4g} m, and the shortest segment is "
            f"{nominal.min():g} m; pass shorter lengths"
        )
    errors = _compare(
        *(SE3.between(a[step * starts], a[ends[starts, kinds]]) for a in (truth, poses))
    )
    per_metre = [(e / nominal[kinds]).mean().item() for e in (errors.translation, errors.rotation)]
    return Drift(100 * per_metre[0], 100 * math.degrees(per_metre[1]), len(starts))


@fuse(SE3, SE3)
def _errors(truth: Tensor, pose: Tensor) -> tuple[Tensor, Tensor]:
    error = SE3.between(truth, pose)
    return SE3.translation(error).norm(), SO3.log(SE3.rotation(error)).norm()


def _compare(truth: Tensor, poses: Tensor, alignment: Tensor | None = None) -> PoseErrors:
    if alignment is None:
        alignment = SE3.identity(dtype=truth.dtype, device=truth.device)
    distances, angles = _errors(truth, poses)
    return PoseErrors(distances, angles, truth, poses, alignment)
