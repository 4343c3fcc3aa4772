"""Absolute and relative pose errors."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..groups import SE3, SO3, Sim3
from ..nn.losses import length
from .aligning import align_poses
from .trajectory import Trajectory, check_trajectory

Alignment = Literal["se3", "sim3"] | None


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
    ``max_time_gap`` seconds. Where either has no stamps, poses are paired by index. Where the
    positions leave a rotation free, as on a straight path, the orientations settle it.
    """
    if align not in ("se3", "sim3", None):
        raise ValueError(f"align must be 'se3', 'sim3' or None, got {align!r}")
    truth, poses = _paired(reference, estimate, max_time_gap)
    if align is None:
        return _compare(truth, poses)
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
    truth, poses = _paired(reference, estimate, max_time_gap)
    if delta >= len(truth):
        raise ValueError(f"delta is {delta}, but the trajectories share only {len(truth)} poses")
    return _compare(*(SE3.between(a[:-delta], a[delta:]) for a in (truth, poses)))


def _compare(truth: Tensor, poses: Tensor, alignment: Tensor | None = None) -> PoseErrors:
    error = SE3.between(truth, poses)
    if alignment is None:
        alignment = SE3.identity(dtype=truth.dtype, device=truth.device)
    angles = length(SO3.log(SE3.rotation(error)))
    return PoseErrors(length(SE3.translation(error)), angles, truth, poses, alignment)


def _paired(reference: Trajectory, estimate: Trajectory, max_gap: float) -> tuple[Tensor, Tensor]:
    check_trajectory("reference", reference)
    check_trajectory("estimate", estimate)
    if not max_gap >= 0:
        raise ValueError(f"max_time_gap must not be negative, got {max_gap}")
    stamps = reference.timestamps_ns, estimate.timestamps_ns
    if stamps[0] is None or stamps[1] is None:
        if len(reference) != len(estimate):
            raise ValueError(
                "without stamps poses are paired by index, but the reference has "
                f"{len(reference)} and the estimate {len(estimate)}"
            )
        return reference.poses, estimate.poses
    gap_ns = round(min(max_gap, 9e9) * 1e9)
    if len(reference) < len(estimate):
        in_reference, in_estimate = _nearest(stamps[0], stamps[1], gap_ns)
    else:
        in_estimate, in_reference = _nearest(stamps[1], stamps[0], gap_ns)
    if len(in_reference) == 0:
        spans = [
            f"{int(s.min()) / 1e9:.3f} to {int(s.max()) / 1e9:.3f} s"
            for s in (stamps[0], stamps[1])
        ]
        raise ValueError(
            f"the trajectories do not overlap: no stamps are within {max_gap} s of each other. "
            f"The reference spans {spans[0]}, and the estimate {spans[1]}"
        )
    return reference.poses[in_reference], estimate.poses[in_estimate]


def _nearest(few: Tensor, many: Tensor, max_gap: int) -> tuple[Tensor, Tensor]:
    """Matching indices into both, in order of time. A tie goes to the earlier stamp."""
    (few, few_order), (many, many_order) = few.cpu().sort(stable=True), many.cpu().sort(stable=True)
    after = torch.searchsorted(many, few).clamp(max=len(many) - 1)
    before = (after - 1).clamp(min=0)
    nearest = torch.where((few - many[before]).abs() <= (many[after] - few).abs(), before, after)
    close = (many[nearest] - few).abs() <= max_gap
    return few_order[close], many_order[nearest[close]]
