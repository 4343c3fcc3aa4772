"""Poses in sequence."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..groups import SE3


@dataclass(frozen=True, eq=False)
class Trajectory:
    """``poses`` (N, 4, 4) in float64, ``world_T_body``, and optionally ``timestamps_ns`` (N,).

    Poses may be given as (N, 3, 4) and in any precision. They are validated. Stamps are int64,
    because a float64 cannot hold today's date to the nanosecond.
    """

    poses: Tensor
    timestamps_ns: Tensor | None = None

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
        if (stamps := self.timestamps_ns) is None:
            return
        if not isinstance(stamps, Tensor) or stamps.dtype != torch.int64:
            got = getattr(stamps, "dtype", type(stamps).__name__)
            raise TypeError(f"timestamps_ns must be an int64 tensor, got {got}")
        if stamps.shape != (len(self),):
            raise ValueError(
                f"timestamps_ns must have shape ({len(self)},), got {tuple(stamps.shape)}"
            )

    def __len__(self) -> int:
        return len(self.poses)


def check_trajectory(name: str, value: object) -> None:
    if not isinstance(value, Trajectory):
        raise TypeError(f"{name} must be a Trajectory, got {type(value).__name__}")
