"""Poses in sequence."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..groups import SE3


@dataclass(frozen=True, eq=False)
class Trajectory:
    """``poses`` (N, 4, 4) in float64, ``world_T_body``, and optionally ``timestamps_ns`` (N,).

    Poses may be given as (N, 3, 4) and in any precision. They are validated. Stamps are int64,
    because a float64 cannot hold today's date to the nanosecond. ``names`` are those of N images,
    and ``frames`` (N,) their int64 numbers in a video.
    """

    poses: Tensor
    timestamps_ns: Tensor | None = None
    names: list[str] | None = None
    frames: Tensor | None = None

    def __post_init__(self) -> None:
        SE3.validate(self.poses, name="poses")
        if self.poses.dim() != 3 or len(self) == 0:
            raise ValueError(
                f"poses must have shape (N, 4, 4), N > 0, got {tuple(self.poses.shape)}"
            )
        poses = self.poses.double()
        if poses.shape[1] == 3:
            poses = SE3.from_rotation_translation(SE3.rotation(poses), SE3.translation(poses))
        object.__setattr__(self, "poses", poses)
        for name in ("timestamps_ns", "frames"):
            if (numbers := getattr(self, name)) is not None:
                _check_integers(name, numbers)
                if numbers.shape != (len(self),):
                    raise ValueError(
                        f"{name} must have shape ({len(self)},), got {tuple(numbers.shape)}"
                    )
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
        """The poses at a slice, indices or a mask, with what belongs to them. An int gives one."""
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
        """The poses at these stamps (M,), with positions on straight lines.

        A stamp must lie between two poses, and those at most ``max_time_gap`` seconds apart.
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
        share = ((wanted - known[before]).double() / gaps.clamp(min=1)).to(self.poses.device)
        poses = SE3.interpolate(
            self.poses[order[before]], self.poses[order[after]], share, separate=True
        )
        return Trajectory(poses, timestamps_ns.reshape(-1))


def _check_integers(name: str, value: object) -> None:
    if not isinstance(value, Tensor) or value.dtype != torch.int64:
        got = getattr(value, "dtype", type(value).__name__)
        raise TypeError(f"{name} must be an int64 tensor, got {got}")


def check_trajectory(name: str, value: object) -> None:
    if not isinstance(value, Trajectory):
        raise TypeError(f"{name} must be a Trajectory, got {type(value).__name__}")
