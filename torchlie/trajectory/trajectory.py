"""The `Trajectory` class, which holds a sequence of poses."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..groups import SE3


@dataclass(frozen=True, eq=False)
class Trajectory:
    """A sequence of N poses, optionally with timestamps, image names and frame numbers.

    The arguments become attributes of the same names. Indexing selects poses with all that belongs
    to them.

    Args:
        poses: The ``world_T_body`` poses, ``(N, 4, 4)`` or ``(N, 3, 4)`` with N > 0, in any
            precision. They are validated, and stored as ``(N, 4, 4)`` in float64.
        timestamps_ns: Their times in nanoseconds, ``(N,)``. These are int64, because a float64
            cannot hold today's date to the nanosecond.
        names: The names of the N images that were taken from these poses.
        frames: Their frame numbers in a video, ``(N,)`` in int64.

    Raises:
        ValueError: A pose is not in SE3, or a shape or a length is wrong.
        TypeError: The timestamps or frame numbers are not int64, or the names are not strings.

    Example:
        >>> import torch
        >>> from torchlie import SE3
        >>> from torchlie.trajectory import Trajectory
        >>> poses = SE3.identity().repeat(2, 1, 1)
        >>> poses[1, 0, 3] = 4.0
        >>> path = Trajectory(poses, timestamps_ns=torch.tensor([0, 1000]))
        >>> path.interpolate(torch.tensor([250])).poses[0, :3, 3].tolist()
        [1.0, 0.0, 0.0]
    """

    poses: Tensor
    timestamps_ns: Tensor | None = None
    names: list[str] | None = None
    frames: Tensor | None = None

    def __post_init__(self) -> None:
        SE3.validate(self.poses, name="poses")
        if self.poses.dim() != 3 or len(self) == 0:
            shape = tuple(self.poses.shape)
            raise ValueError(f"poses must have shape (N, 4, 4), N > 0, got {shape}")
        poses = self.poses.double()
        if poses.shape[1] == 3:
            poses = SE3.from_rotation_translation(SE3.rotation(poses), SE3.translation(poses))
        object.__setattr__(self, "poses", poses)
        for name in ("timestamps_ns", "frames"):
            if (numbers := getattr(self, name)) is not None:
                _check_integers(name, numbers)
                if (shape := tuple(numbers.shape)) != (len(self),):
                    raise ValueError(f"{name} must have shape ({len(self)},), got {shape}")
        if self.names is not None:
            names = [self.names] if isinstance(self.names, str) else list(self.names)
            if not all(isinstance(name, str) for name in names):
                raise TypeError("names must be strings")
            if len(names) != len(self):
                raise ValueError(f"there are {len(self)} poses but {len(names)} names")
            object.__setattr__(self, "names", names)

    def __len__(self) -> int:
        return len(self.poses)

    def __getitem__(self, index: int | slice | Sequence[int] | Tensor) -> "Trajectory":
        """Select poses, with their timestamps, names and frame numbers.

        Args:
            index: A slice, indices, a boolean mask ``(N,)``, or an int for a single pose.

        Returns:
            A trajectory of the selected poses.

        Raises:
            ValueError: The index selects no pose.
        """
        if isinstance(index, slice):
            span = range(len(self))[index]
            rows = span.start + span.step * torch.arange(len(span), device="cpu")
        else:
            chosen = torch.as_tensor(index, device="cpu")
            rows = torch.arange(len(self), device="cpu")[chosen if chosen.numel() else []].flatten()
        if len(rows) == 0:
            raise ValueError(f"the index selects none of the {len(self)} poses")
        stamps, frames = (None if x is None else x[rows] for x in (self.timestamps_ns, self.frames))
        names = self.names and [self.names[row] for row in rows.tolist()]
        return Trajectory(self.poses[rows], stamps, names, frames)

    def interpolate(self, timestamps_ns: Tensor, max_time_gap: float | None = None) -> "Trajectory":
        """Interpolate the poses at other times, linearly in position and by slerp in rotation.

        Args:
            timestamps_ns: The times in nanoseconds, ``(M,)`` in int64, within the trajectory's
                span.
            max_time_gap: The longest interval between two poses to interpolate across, in seconds,
                or None for no limit.

        Returns:
            A trajectory of M poses with these timestamps, and no names or frame numbers.

        Raises:
            ValueError: The trajectory has no timestamps, or a time lies outside it or in a gap
                longer than ``max_time_gap``.
            TypeError: ``timestamps_ns`` is not an int64 tensor.
        """
        if self.timestamps_ns is None:
            raise ValueError("a trajectory without timestamps_ns cannot be interpolated")
        _check_integers("timestamps_ns", timestamps_ns)
        known, order = self.timestamps_ns.cpu().sort(stable=True)
        wanted = timestamps_ns.cpu().reshape(-1).contiguous()
        if (outside := (wanted < known[0]) | (wanted > known[-1])).any():
            raise ValueError(
                f"{outside.sum()} of the stamps lie outside the trajectory, {known[0]} to "
                f"{known[-1]} ns, the first at {wanted[outside][0]}; leave them out"
            )
        after = torch.searchsorted(known, wanted)
        before = after - (known[after] > wanted).long()
        gaps = known[after] - known[before]
        if max_time_gap is not None and (wide := ~(gaps.double() <= max_time_gap * 1e9)).any():
            raise ValueError(
                f"{wide.sum()} of the stamps lie in gaps of over {max_time_gap} s, the first at "
                f"{wanted[wide][0]}; leave them out, or raise max_time_gap"
            )
        fraction = ((wanted - known[before]).double() / gaps.clamp(min=1)).to(self.poses.device)
        start, end = self.poses[order[before]], self.poses[order[after]]
        poses = SE3.interpolate(start, end, fraction, separate=True)
        return Trajectory(poses, timestamps_ns.reshape(-1))


def _check_integers(name: str, value: object) -> None:
    if not isinstance(value, Tensor) or value.dtype != torch.int64:
        got = getattr(value, "dtype", type(value).__name__)
        raise TypeError(f"{name} must be an int64 tensor, got {got}")


def check_trajectory(name: str, value: object) -> None:
    """Raise TypeError unless the argument of this name is a `Trajectory`."""
    if not isinstance(value, Trajectory):
        raise TypeError(f"{name} must be a Trajectory, got {type(value).__name__}")
