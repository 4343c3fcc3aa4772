"""Reading a trajectory: recognising the file's format and calling its parser."""

import os
import re
import warnings
from collections.abc import Sequence
from pathlib import Path

from .._utils.files import as_text, naming, read_bytes
from ..trajectory.trajectory import Trajectory
from . import nerf
from .colmap import images
from .colmap import poses as colmap
from .colmap.model_folder import images_files
from .file_warnings import collect_warnings
from .tables.conversion import read_rows
from .tables.layout import Format, Roles, check_format, parse_columns
from .tables.table import Table
from .tables.timestamps import DIGITS, TimeUnit

_COLMAP_FRAMES_HEADER = rb"FRAME_ID\W+RIG_ID\W+RIG_FROM_WORLD"


def read(
    path: str | os.PathLike[str],
    format: Format | None = None,
    columns: str | Sequence[str] | None = None,
    time_unit: TimeUnit | None = None,
    skip_invalid: bool = False,
    *,
    max_bytes: int = 2**29,
) -> Trajectory:
    """Read the poses of a text table, a COLMAP model or a NeRF transforms.json.

    A table's layout comes from ``columns``, else from its header, else from ``format`` or its
    numbers. Rotations are projected on to SO(3), and poses are sorted by time. Of several with one
    timestamp the first is kept, with a warning if they differ. Where a COLMAP model's images
    disagree with its frames there is a warning: naming the folder gives the poses that COLMAP uses,
    and naming the images file gives its own.

    Args:
        path: The file, which may be gzipped, or a folder with one model or transforms.json.
        format: One of "tum", "kitti", "euroc", "colmap" and "nerf", or None to detect it.
        columns: The role of each column of a table, as in ``"t _ x y z qx qy qz qw"``. The roles
            are ``x y z``; either ``qw qx qy qz`` or ``r11`` to ``r33``; optionally ``t``, ``nsec``
            or ``usec``, ``frame`` and ``name``; and ``_`` for a column to skip. It cannot be
            combined with ``format``.
        time_unit: The unit of a table's timestamps, "s", "ms", "us" or "ns". It overrides a
            header's. With None it is detected.
        skip_invalid: Whether to drop rows with NaN, infinity, an empty cell or a rotation of zeros,
            with a warning that counts them.
        max_bytes: The largest size that is read, packed or unpacked. The default is 512 MiB.

    Returns:
        The ``world_T_body`` poses in float64 on the CPU, with whichever of timestamps, names and
        frame numbers the file has. Cameras have OpenCV's axes. Lengths are converted to metres if
        the file states their unit.

    Raises:
        ValueError: The options are invalid, or the file is damaged, ambiguous or too large. The
            message names the file, the line and the cause, and any option that would help.
        OSError: The file cannot be opened.

    Example:
        >>> import pathlib, tempfile
        >>> from torchlie import trajectory
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "poses.txt")
        ...     _ = path.write_text("0.5 1 2 3 0 0 0 1")
        ...     result = trajectory.read(path, "tum")
        >>> result.timestamps_ns.tolist(), result.poses[0, :3, 3].tolist()
        ([500000000], [1.0, 2.0, 3.0])
    """
    if format is not None:
        check_format(format)
        if columns is not None:
            raise ValueError("format and columns both say what the layout is; pass only one")
    if time_unit is not None and time_unit not in tuple(DIGITS):
        raise ValueError(f"time_unit must be 's', 'ms', 'us' or 'ns', got {time_unit!r}")
    roles = None if columns is None else parse_columns(columns)
    path = os.fspath(path)
    if is_folder := os.path.isdir(path):
        with naming(path):
            path = str(file_in(Path(path), format))
    with naming(path), collect_warnings() as messages:
        found = _parse(read_bytes(path, max_bytes), format, roles, time_unit, skip_invalid)
        if isinstance(found, colmap.Poses):
            found = colmap.reconcile(*found, Path(path), max_bytes, prefer_frames=is_folder)
    for text in messages:
        warnings.warn(f"{path}{',' if text.startswith('line') else ':'} {text}", stacklevel=2)
    return found


def _parse(
    data: bytes, format: str | None, columns: Roles | None, time_unit: str | None, skip: bool
) -> Trajectory | colmap.Poses:
    """Recognise the format by the content, check that the options agree with it, and parse it."""
    is_binary = images.is_binary(data)
    if not is_binary and nerf.is_json(as_text(data)):
        found = "nerf"
    # With ``columns``, an images.txt is read as any other table is.
    elif is_binary or (columns is None and images.is_text(as_text(data))):
        found = "colmap"
    else:
        found = None
    if not found and columns is None and re.search(_COLMAP_FRAMES_HEADER, data[:256]):
        raise ValueError("it holds the frames of a COLMAP model's rigs; name the model's folder")
    if found and (columns is not None or format not in (None, found)):
        option = "format" if format else "columns"
        raise ValueError(f"it is in the {found} format; leave out {option}")
    if is_binary:
        return colmap.read_binary(data, skip)
    if "colmap" in (format, found):
        return colmap.read_text(as_text(data), skip)
    if found == "nerf":
        return nerf.read_json(as_text(data), skip)
    if format == "nerf":
        raise ValueError("it is not JSON, as a transforms.json is; leave out format")
    return read_rows(Table(as_text(data)), format, columns, time_unit, skip)


def file_in(folder: Path, format: str | None) -> Path:
    """Find a folder's one file of poses. As in COLMAP, a complete model wins, then a binary one."""
    found = [] if format == "nerf" else images_files(folder)
    if format != "colmap":
        whole = [*folder.glob("transforms.json"), *folder.glob("transforms.json.gz")]
        found += whole[:1] or sorted(folder.glob("transforms_*.json"))
    if not found:
        raise ValueError("the folder holds no COLMAP model and no transforms.json; name a file")
    if len(found) > 1:
        choices = ", ".join(map(str, found))
        raise ValueError(f"the folder holds several sets of poses; name one of {choices}")
    return found[0]
