"""From a trajectory to a file."""

import os
from collections.abc import Iterator
from pathlib import Path

import torch

from .._utils.files import write_atomically
from ..groups import SE3
from ..trajectory.trajectory import Trajectory, check_trajectory
from . import nerf
from .colmap import images as colmap
from .colmap.model_folder import check_takes_effect
from .tables.layout import Format, check_format
from .tables.timestamps import as_seconds

_BLOCK_ROWS = 2**15
_HEADERS = {
    "tum": "# timestamp tx ty tz qx qy qz qw\n",
    "kitti": "",
    "euroc": "#timestamp [ns],p_RS_R_x [m],p_RS_R_y [m],p_RS_R_z [m],"
    "q_RS_w [],q_RS_x [],q_RS_y [],q_RS_z []\n",
}


def write(path: str | os.PathLike[str], trajectory: Trajectory, format: Format) -> None:
    """Write every digit, and replace ``path`` only once the file is complete.

    TUM and EuRoC need stamps, and COLMAP and NeRF names; no format has a place for both. A path
    that ends in .gz is gzipped, and for COLMAP one that ends in .bin is binary. Raises
    ``ValueError`` where COLMAP would ignore the file for others in its folder, such as frames.txt.
    """
    check_format(format)
    check_trajectory("trajectory", trajectory)
    name = os.fspath(path)
    if format in ("colmap", "nerf"):
        if (names := trajectory.names) is None:
            raise ValueError(f"the {format} format needs names: Trajectory(poses, names=[...])")
        if format == "colmap":
            check_takes_effect(Path(name))
        is_binary = name.removesuffix(".gz").endswith(".bin")
        chunks = (
            nerf.encode(trajectory, names)
            if format == "nerf"
            else colmap.encode(trajectory, names, is_binary)
        )
    elif format != "kitti" and trajectory.timestamps_ns is None:
        raise ValueError(f"the {format} format needs timestamps_ns; without them, write 'kitti'")
    else:
        chunks = _table(trajectory, format)
    with write_atomically(path, gzipped=name.endswith(".gz")) as file:
        file.writelines(chunks)


def _table(trajectory: Trajectory, format: Format) -> Iterator[bytes]:
    yield _HEADERS[format].encode()
    for start in range(0, len(trajectory), _BLOCK_ROWS):
        yield "".join(_rows(trajectory, slice(start, start + _BLOCK_ROWS), format)).encode()


def _rows(trajectory: Trajectory, block: slice, format: Format) -> Iterator[str]:
    poses = trajectory.poses[block].detach().cpu()
    if format == "kitti" or trajectory.timestamps_ns is None:
        rows = poses[:, :3].flatten(1).tolist()
        if trajectory.frames is not None:
            rows = [
                [f, *row] for f, row in zip(trajectory.frames[block].tolist(), rows, strict=True)
            ]
        return (" ".join(map(repr, row)) + "\n" for row in rows)
    is_tum = format == "tum"
    parts = SE3.to_translation_quaternion(poses, order="xyzw" if is_tum else "wxyz")
    numbers = torch.cat(parts, dim=1).tolist()
    stamps = map(as_seconds if is_tum else str, trajectory.timestamps_ns[block].tolist())
    join = (" " if is_tum else ",").join
    return (
        join([stamp, *map(repr, row)]) + "\n" for stamp, row in zip(stamps, numbers, strict=True)
    )
