"""Writing a trajectory to a file."""

import os
from collections.abc import Iterator
from pathlib import Path

import torch

from .._utils.files import write_atomically
from ..groups import SE3
from ..trajectory.trajectory import Trajectory, check_trajectory
from . import nerf
from .colmap import poses as colmap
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
    """Write a trajectory in full precision, replacing ``path`` only once the file is complete.

    Args:
        path: The file. It is gzipped if its name ends in .gz. For COLMAP, a name that ends in .bin
            gives the binary form.
        trajectory: The ``world_T_body`` poses, which are converted to the format's convention.
        format: "tum" or "euroc", which need ``timestamps_ns``; "colmap" or "nerf", which need
            ``names``; or "kitti", which writes ``frames`` if there are any. No format has a place
            for both timestamps and names.

    Raises:
        ValueError: The format is unknown, the trajectory lacks what it needs, or COLMAP would
            ignore the file in favour of others in its folder, such as frames.txt.
        TypeError: ``trajectory`` is not a `Trajectory`.
        OSError: The file cannot be written.
    """
    check_format(format)
    check_trajectory("trajectory", trajectory)
    name = os.fspath(path)
    if format in ("colmap", "nerf"):
        if (names := trajectory.names) is None:
            raise ValueError(f"the {format} format needs names: Trajectory(poses, names=[...])")
        if format == "nerf":
            chunks = nerf.encode(trajectory, names)
        else:
            check_takes_effect(Path(name))
            chunks = colmap.encode(trajectory, names, name.removesuffix(".gz").endswith(".bin"))
    elif format != "kitti" and trajectory.timestamps_ns is None:
        raise ValueError(f"the {format} format needs timestamps_ns; without them, write 'kitti'")
    else:
        chunks = _table(trajectory, format)
    with write_atomically(path, gzipped=name.endswith(".gz")) as file:
        file.writelines(chunks)


def _table(trajectory: Trajectory, format: Format) -> Iterator[bytes]:
    """Yield the header and then the rows, in blocks so that the memory needed stays small."""
    yield _HEADERS[format].encode()
    keys = trajectory.frames if format == "kitti" else trajectory.timestamps_ns
    separator, spell_key = "," if format == "euroc" else " ", as_seconds if format == "tum" else str
    for start in range(0, len(trajectory), _BLOCK_ROWS):
        block = slice(start, start + _BLOCK_ROWS)
        numbers = _numbers(trajectory.poses[block].detach().cpu(), format).tolist()
        rows = [separator.join(map(repr, row)) + "\n" for row in numbers]
        if keys is not None:
            starts = map(spell_key, keys[block].tolist())
            rows = [key + separator + row for key, row in zip(starts, rows, strict=True)]
        yield "".join(rows).encode()


def _numbers(poses: torch.Tensor, format: Format) -> torch.Tensor:
    if format == "kitti":
        return poses[:, :3].flatten(1)
    parts = SE3.to_translation_quaternion(poses, order="xyzw" if format == "tum" else "wxyz")
    return torch.cat(parts, dim=1)
