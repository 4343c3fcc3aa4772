"""From a trajectory to a file."""

import os
from collections.abc import Iterator

import torch

from .._files import write_atomically
from ..groups import SE3, SO3
from .layout import Format, check_format
from .trajectory import Trajectory, check_trajectory

_BLOCK_ROWS = 2**15
_HEADERS = {
    "tum": "# timestamp tx ty tz qx qy qz qw\n",
    "kitti": "",
    "euroc": "#timestamp [ns],p_RS_R_x [m],p_RS_R_y [m],p_RS_R_z [m],"
    "q_RS_w [],q_RS_x [],q_RS_y [],q_RS_z []\n",
}


def write(path: str | os.PathLike[str], trajectory: Trajectory, format: Format) -> None:
    """Write every digit, and replace ``path`` only once the file is complete.

    TUM and EuRoC need stamps; KITTI has no place for them.
    """
    check_format(format)
    check_trajectory("trajectory", trajectory)
    if format != "kitti" and trajectory.timestamps_ns is None:
        raise ValueError(f"the {format} format needs timestamps_ns; without them, write 'kitti'")
    with write_atomically(path) as file:
        file.write(_HEADERS[format].encode())
        for start in range(0, len(trajectory), _BLOCK_ROWS):
            rows = _rows(trajectory, slice(start, start + _BLOCK_ROWS), format)
            file.write("".join(rows).encode())


def _rows(trajectory: Trajectory, block: slice, format: Format) -> Iterator[str]:
    poses = trajectory.poses[block].detach().cpu()
    if format == "kitti" or trajectory.timestamps_ns is None:
        return (" ".join(map(repr, row)) + "\n" for row in poses[:, :3].flatten(1).tolist())
    is_tum = format == "tum"
    quaternions = SO3.to_quaternion(SE3.rotation(poses), order="xyzw" if is_tum else "wxyz")
    numbers = torch.cat([SE3.translation(poses), quaternions], dim=1).tolist()
    stamps = map(_seconds if is_tum else str, trajectory.timestamps_ns[block].tolist())
    join = (" " if is_tum else ",").join
    return (
        join([stamp, *map(repr, row)]) + "\n" for stamp, row in zip(stamps, numbers, strict=True)
    )


def _seconds(nanoseconds: int) -> str:
    whole, fraction = divmod(abs(nanoseconds), 10**9)
    return f"{'-' * (nanoseconds < 0)}{whole}.{fraction:09d}"
