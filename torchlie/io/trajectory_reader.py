"""Which kind of file it is."""

import os
import re
import warnings
from collections.abc import Sequence
from pathlib import Path

from .._utils.files import as_text, naming, read_bytes
from ..trajectory.trajectory import Trajectory
from . import nerf
from .colmap import images as colmap
from .colmap.model_folder import images_used, reconcile_with_frames
from .file_warnings import collected_notes
from .tables.conversion import read_rows
from .tables.layout import Format, check_format, parse_columns
from .tables.pose_columns import Roles
from .tables.table import Table
from .tables.timestamps import DIGITS, TimeUnit

_MODEL_FOLDERS = (".", "*", "sparse/*", "colmap/sparse/*")


def read(
    path: str | os.PathLike[str],
    format: Format | None = None,
    columns: str | Sequence[str] | None = None,
    time_unit: TimeUnit | None = None,
    skip_invalid: bool = False,
    *,
    max_bytes: int = 2**29,
) -> Trajectory:
    """The ``world_T_body`` poses of a table, a COLMAP model or a transforms.json, gzipped or not.

    A table's layout comes from ``columns``, as in ``"t _ x y z qx qy qz qw"``, else from its
    header, else from ``format`` or its numbers. ``skip_invalid`` drops rows that hold NaN, with a
    warning that counts them. Where a COLMAP model's images disagree with its frames, there is a
    warning: a folder then gives the poses that COLMAP uses, and an images file gives its own.

    Rotations are projected on to the group, and poses are sorted by time. Of those with one stamp
    the first is kept, with a warning if they differ. A fault raises ``ValueError`` with the file,
    the line, the cause and a way out, as does content over ``max_bytes`` (512 MiB).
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
    with naming(path), collected_notes() as notes:
        found = _parse(read_bytes(path, max_bytes), format, roles, time_unit, skip_invalid)
        if isinstance(found, colmap.Images):
            found = reconcile_with_frames(*found, Path(path), max_bytes, prefer_frames=is_folder)
    for note in notes:
        warnings.warn(f"{path}{',' if note.startswith('line') else ':'} {note}", stacklevel=2)
    return found


def _parse(
    data: bytes,
    format: str | None,
    columns: Roles | None,
    time_unit: str | None,
    skip_invalid: bool,
) -> Trajectory | colmap.Images:
    is_binary = colmap.is_binary(data)
    if not is_binary and nerf.is_json(as_text(data)):
        found = "nerf"
    else:
        found = "colmap" if is_binary or colmap.is_text(as_text(data)) else ""
    if (
        not found
        and columns is None
        and re.search(rb"FRAME_ID\W+RIG_ID\W+RIG_FROM_WORLD", data[:256])
    ):
        raise ValueError("it holds the frames of a COLMAP model's rigs; name the model's folder")
    is_table = columns is not None and found != "nerf" and not is_binary
    if found and not is_table and (columns is not None or format not in (None, found)):
        raise ValueError(
            f"it is in the {found} format; leave out {'format' if format else 'columns'}"
        )
    if is_binary:
        return colmap.read_binary(data, skip_invalid)
    if not is_table and (format or found) == "colmap":
        return colmap.read_text(as_text(data), skip_invalid)
    if (format or found) == "nerf":
        if not found:
            raise ValueError("it is not JSON, as a transforms.json is; leave out format")
        return nerf.read_json(as_text(data), skip_invalid)
    return read_rows(Table(as_text(data)), format, columns, time_unit, skip_invalid)


def file_in(folder: Path, format: str | None) -> Path:
    """Find a folder's one file of poses. As in COLMAP, a complete form wins, and then binary."""
    models: dict[Path, Path] = {}
    for place in _MODEL_FOLDERS if format != "nerf" else ():
        for name in ("images.bin", "images.txt", "images.bin.gz", "images.txt.gz"):
            for file in sorted(folder.glob(f"{place}/{name}".removeprefix("./"))):
                models.setdefault(file.parent, images_used(file.parent) or file)
        if folder in models:
            break
    found = [*models.values()]
    if format != "colmap":
        whole = [*folder.glob("transforms.json"), *folder.glob("transforms.json.gz")]
        found += whole[:1] or sorted(folder.glob("transforms_*.json"))
    if not found:
        raise ValueError("the folder holds no COLMAP model and no transforms.json; name a file")
    if len(found) > 1:
        raise ValueError(
            f"the folder holds several sets of poses; name one of {', '.join(map(str, found))}"
        )
    return found[0]
