"""Metrics of a trajectory: the absolute and relative pose errors, and KITTI's drift."""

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
    """A summary of errors, in their own unit.

    Attributes:
        rmse: The root of the mean square.
        mean: The mean.
        median: The median.
        std: The standard deviation, without Bessel's correction.
        min: The smallest error.
        max: The largest error.
    """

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
    """The errors of P pairs of poses. ``len`` gives P, and ``print`` shows a table.

    Attributes:
        translation: The distance between the positions of each pair, ``(P,)``, in the reference's
            unit of length.
        rotation: The angle between the orientations of each pair, ``(P,)``, in radians.
        reference: The reference's poses or relative motions that were compared, ``(P, 4, 4)``.
        estimate: Those of the estimate after alignment, ``(P, 4, 4)``.
        alignment: The Sim3 transform from the estimate's world to the reference's that was applied,
            ``(4, 4)``. It is the identity if there was no alignment.
    """

    translation: Tensor
    rotation: Tensor
    reference: Tensor
    estimate: Tensor
    alignment: Tensor

    @property
    def scale(self) -> float:
        """The factor by which the alignment multiplied the estimate's lengths."""
        return Sim3.scale(self.alignment).item()

    @property
    def translation_statistics(self) -> Statistics:
        """The `Statistics` of the translation errors, in the reference's unit of length."""
        return _statistics(self.translation)

    @property
    def rotation_statistics(self) -> Statistics:
        """The `Statistics` of the rotation errors, in radians."""
        return _statistics(self.rotation)

    def __len__(self) -> int:
        return len(self.translation)

    def __str__(self) -> str:
        rows = [
            (f"{len(self)} pairs", Statistics._fields),
            ("translation", [f"{value:.6f}" for value in self.translation_statistics]),
            ("rotation (rad)", [f"{value:.6f}" for value in self.rotation_statistics]),
        ]
        return "\n".join(f"{name:<15}" + "".join(f" {c:>10}" for c in row) for name, row in rows)


def absolute_error(
    reference: Trajectory,
    estimate: Trajectory,
    align: Alignment = "se3",
    max_time_gap: float = 0.01,
) -> PoseErrors:
    """Compute the absolute trajectory error (ATE) of Sturm et al. (IROS 2012).

    The error of a reference pose Q and an aligned estimate P is ``inverse(Q) @ P``. Each pose of
    the shorter trajectory is paired with the nearest in time. Where either has no timestamps, poses
    are paired by name, else by frame number, else by index.

    Args:
        reference: The ground truth.
        estimate: The trajectory to score.
        align: How the estimate is first moved on to the reference. "se3" fits a rigid motion to the
            positions (Umeyama, 1991), and "sim3" also fits a scale. Where the positions leave a
            rotation free, as on a straight path, the orientations determine it. "origin" makes the
            first pair coincide, and None leaves the estimate as it is.
        max_time_gap: The largest difference between the timestamps of a pair, in seconds.

    Returns:
        The translation and rotation error of each pair, and the alignment.

    Raises:
        ValueError: An option is invalid, or the poses cannot be paired.
        TypeError: ``reference`` or ``estimate`` is not a `Trajectory`.

    Example:
        >>> import torch
        >>> from torchlie import SE3, trajectory
        >>> poses = SE3.identity(dtype=torch.float64).repeat(5, 1, 1)
        >>> poses[:, 0, 3] = torch.arange(5)
        >>> too_long = poses.clone()
        >>> too_long[:, 0, 3] *= 1.5
        >>> reference, estimate = trajectory.Trajectory(poses), trajectory.Trajectory(too_long)
        >>> trajectory.absolute_error(reference, estimate, align=None).translation.tolist()
        [0.0, 0.5, 1.0, 1.5, 2.0]
        >>> round(trajectory.absolute_error(reference, estimate, align="sim3").scale, 4)
        0.6667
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
    """Compute the relative pose error (RPE) of Sturm et al. (IROS 2012), with no alignment.

    For every pair i, the motions ``inverse(T[i]) @ T[i + delta]`` of the two trajectories are
    compared. Poses are paired as by `absolute_error`.

    Args:
        reference: The ground truth.
        estimate: The trajectory to score.
        delta: The number of pairs that each motion spans.
        max_time_gap: The largest difference between the timestamps of a pair, in seconds.

    Returns:
        The errors of the ``P - delta`` motions between P pairs.

    Raises:
        ValueError: The poses cannot be paired, or ``delta`` is not an integer from 1 to P - 1.
        TypeError: ``reference`` or ``estimate`` is not a `Trajectory`.

    Example:
        >>> import torch
        >>> from torchlie import SE3, trajectory
        >>> poses = SE3.identity(dtype=torch.float64).repeat(5, 1, 1)
        >>> poses[:, 0, 3] = torch.arange(5)
        >>> too_long = poses.clone()
        >>> too_long[:, 0, 3] *= 1.5
        >>> reference, estimate = trajectory.Trajectory(poses), trajectory.Trajectory(too_long)
        >>> trajectory.relative_error(reference, estimate, delta=2).translation.tolist()
        [1.0, 1.0, 1.0]
    """
    if not isinstance(delta, int) or delta < 1:
        raise ValueError(f"delta must be a positive integer, got {delta!r}")
    truth, poses = paired(reference, estimate, max_time_gap)
    if delta >= len(truth):
        raise ValueError(f"delta is {delta}, but the trajectories share only {len(truth)} poses")
    return _compare(*(SE3.between(a[:-delta], a[delta:]) for a in (truth, poses)))


class Drift(NamedTuple):
    """The mean errors of a trajectory's segments, each divided by its nominal length.

    Attributes:
        translation_percent: The translation error, as a percentage of the length.
        rotation_deg_per_100m: The rotation error, in degrees per 100 metres.
        segments: The number of segments that were averaged.
    """

    translation_percent: float
    rotation_deg_per_100m: float
    segments: int

    def __str__(self) -> str:
        return (
            f"{self.translation_percent:.6f}% and {self.rotation_deg_per_100m:.6f} deg per 100 m, "
            f"over {self.segments} segments"
        )


class TooShort(ValueError):
    """The error for a reference that is shorter than every segment of `drift`."""


def drift(
    reference: Trajectory,
    estimate: Trajectory,
    lengths: Sequence[float] = (100, 200, 300, 400, 500, 600, 700, 800),
    step: int = 10,
    max_time_gap: float = 0.01,
) -> Drift:
    """Compute the odometry errors of the KITTI benchmark (Geiger, Lenz and Urtasun, CVPR 2012).

    For each length, a segment ends at the first pair that is more than that far along the reference
    from its start. Poses are paired as by `absolute_error`, and are not aligned.

    Args:
        reference: The ground truth, in metres.
        estimate: The trajectory to score, in metres.
        lengths: The nominal lengths of the segments, in metres.
        step: The number of pairs from the start of one segment to that of the next.
        max_time_gap: The largest difference between the timestamps of a pair, in seconds.

    Returns:
        The mean errors per distance travelled.

    Raises:
        ValueError: An option is invalid, the poses cannot be paired, or the reference is shorter
            than every segment.
        TypeError: ``reference`` or ``estimate`` is not a `Trajectory`.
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
    starts, which_length = (ends < len(truth)).nonzero().T
    if len(starts) == 0:
        raise TooShort(
            f"the reference travels {travelled[-1]:.4g} m, and the shortest segment is "
            f"{nominal.min():g} m; pass shorter lengths"
        )
    first, last = step * starts, ends[starts, which_length]
    errors = _compare(*(SE3.between(a[first], a[last]) for a in (truth, poses)))
    translation = (errors.translation / nominal[which_length]).mean().item()
    rotation = (errors.rotation / nominal[which_length]).mean().item()
    return Drift(100 * translation, 100 * math.degrees(rotation), len(starts))


@fuse(SE3, SE3)
def _errors(truth: Tensor, pose: Tensor) -> tuple[Tensor, Tensor]:
    error = SE3.between(truth, pose)
    return SE3.translation(error).norm(), SO3.log(SE3.rotation(error)).norm()


def _compare(truth: Tensor, poses: Tensor, alignment: Tensor | None = None) -> PoseErrors:
    if alignment is None:
        alignment = SE3.identity(dtype=truth.dtype, device=truth.device)
    distances, angles = _errors(truth, poses)
    return PoseErrors(distances, angles, truth, poses, alignment)
