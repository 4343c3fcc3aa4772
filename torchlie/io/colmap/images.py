"""The images file of a COLMAP model, which stores ``camera_T_world`` with OpenCV's axes."""

import io
import math
import re
import struct
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np
import torch

from ..._utils.files import LineError
from ...groups import SE3
from ...trajectory.trajectory import Trajectory
from ..file_warnings import warn
from ..pose_rows import RowError, from_quaternions, usable_rows
from ..tables.fields import Dialect, dialect_of, is_number, number_or_nan, tokens, trimmed
from ..tables.header_line import names_a_pose

_HEADER = ("IMAGE_ID", "QW", "QX", "QY", "QZ", "TX", "TY", "TZ", "CAMERA_ID", "NAME")
_COUNT = struct.Struct("<Q")
_IMAGE = struct.Struct("<I7dI")  # The id, quaternion, translation and camera precede the name.
_POINT_BYTES = 24
_PREFIX_LENGTH = 4096  # This much identifies a line. A line of points can be far longer.


class Images(NamedTuple):
    """The ``world_T_camera`` poses of a model's images, and the images' ids in the same order."""

    trajectory: Trajectory
    ids: list[int]


def is_binary(data: bytes) -> bool:
    """Recognise an images.bin, which starts with a 64-bit count whose high bytes are zero."""
    return len(data) >= _COUNT.size and not any(data[3:8])


def is_text(text: io.TextIOWrapper) -> bool:
    """Recognise an images.txt by its header, or else by its first row."""
    for line in islice(iter(lambda: text.readline(_PREFIX_LENGTH), ""), 64):
        words = tokens(line.lstrip("#\"' "))
        if " ".join(words).upper().startswith(" ".join(_HEADER[:9]).removesuffix("_ID")):
            return True
        if len(words) > 9 and is_number(words[1]) and "#" not in line[:2]:
            fields = dialect_of(line, []).split(line)
            if not _is_image(fields) or is_number(fields[9]):
                return False
            # In TUM's order the quaternion would start at field 4. A dot suggests a file's name.
            at_1, at_4 = (math.hypot(*map(number_or_nan, fields[i : i + 4])) for i in (1, 4))
            return abs(at_1 - 1) < 1e-3 and (abs(at_4 - 1) > 1e-3 or "." in line[-7:])
        if "qw" in line.lower() or names_a_pose(line):  # This is some other table's header.
            return False
    return False


def _is_image(fields: list[str]) -> bool:
    has_ids = len(trimmed(fields)) > 9 and all(number_or_nan(fields[i]) % 1 == 0 for i in (0, 8))
    return has_ids and all(map(is_number, fields[1:8]))


def read_text(text: io.TextIOWrapper, skip_invalid: bool) -> Images:
    """Parse an images.txt, in which a line of 2D points may follow each image's line."""
    rows: list[list[float]] = []
    names, lines = [], []
    dialect: Dialect | None = None
    declared, may_be_points = None, False
    for number, line in enumerate(text, 1):
        line = line[:_PREFIX_LENGTH].strip(" \r\n\ufeff\x1a")
        if stated := re.search(r"Number of images\W+(\d+)", line):
            declared = int(stated[1])
        words = tokens(line[:400])
        if not words or line.lstrip("\"'").startswith("#") or not (rows or is_number(words[0])):
            continue
        dialect = dialect or dialect_of(line, [])
        fields = trimmed(dialect.split(line))
        is_points = all(map(is_number, fields[:12])) and len(fields) not in (8, 10, 11)
        if may_be_points and is_points and (len(fields) > 12 or len(fields) % 3 == 0):
            may_be_points = False
            continue
        if not _is_image(fields):
            cause = f"it is not COLMAP's {' '.join(_HEADER)}"
            raise LineError(number, f"{cause}. If the file is not an images.txt, leave out format")
        rows.append([*map(number_or_nan, fields[:8])])
        names.append(dialect.separator.join(fields[9:]))
        lines.append(number)
        may_be_points = True
    if declared not in (None, len(rows)):
        warn(f"it promises {declared} images, but has {len(rows)}")
    return _images(rows, names, skip_invalid, lambda row, cause: LineError(lines[row], cause))


def read_binary(data: bytes, skip_invalid: bool) -> Images:
    """Parse an images.bin, skipping each image's 2D points."""
    rows, names, offset = [], [], _COUNT.size
    try:
        for _ in range(*_COUNT.unpack_from(data)):
            rows.append(list(_IMAGE.unpack_from(data, offset)[:8]))
            end = data.index(0, offset + _IMAGE.size)
            names.append(data[offset + _IMAGE.size : end].decode(errors="surrogateescape"))
            offset = end + 1 + _COUNT.size + _POINT_BYTES * _COUNT.unpack_from(data, end + 1)[0]
    except (struct.error, ValueError, OverflowError):
        offset = -1
    if offset != len(data):
        raise ValueError("it is truncated, or is not a COLMAP model's images.bin")
    return _images(
        rows, names, skip_invalid, lambda row, cause: ValueError(f"image {names[row]!r}: {cause}")
    )


def _images(rows: list[list[float]], names: list[str], skip: bool, row_error: RowError) -> Images:
    """Turn rows of an id, a quaternion and a translation into inverted poses, sorted by name."""
    if not rows:
        raise ValueError("the model has no images")
    values = np.array(rows)[:, 1:]
    usable = usable_rows(values, slice(4), skip, row_error, list(_HEADER[1:8]))
    order = sorted(usable.tolist(), key=lambda row: natural_key(names[row]))
    poses = from_quaternions(
        values[order, 4:], values[order, :4], lambda row, cause: row_error(order[row], cause)
    )
    trajectory = Trajectory(SE3.inverse(poses), names=[names[row] for row in order])
    return Images(trajectory, [int(rows[row][0]) for row in order])


def natural_key(name: str) -> tuple[list[str | tuple[int, str]], str]:
    """Return a key that sorts names by the value of their numbers, so 2.png precedes 10.png."""
    parts = re.split(r"([0-9]+)", name)
    return [(len(p.lstrip("0")), p.lstrip("0")) if i % 2 else p for i, p in enumerate(parts)], name


def encode(trajectory: Trajectory, names: list[str], binary: bool) -> Iterator[bytes]:
    """Yield the bytes of an images file in which every image has camera 1 and no points."""
    for name in names:
        if not name or "\0" in name:
            raise ValueError(f"COLMAP cannot hold the name {name!r}")
        if not binary and re.search(r"[\s\"']", name):
            raise ValueError(f"COLMAP's images.txt cannot hold the name {name!r}; images.bin can")
    t, q = SE3.to_translation_quaternion(SE3.inverse(trajectory.poses.detach().cpu()), order="wxyz")
    header = f"# {', '.join(_HEADER)}\n# POINTS2D[] as (X, Y, POINT3D_ID)\n"
    yield _COUNT.pack(len(names)) if binary else header.encode()
    for number, (row, name) in enumerate(zip(torch.cat([q, t], 1).tolist(), names, strict=True), 1):
        raw = name.encode(errors="surrogateescape")
        if binary:
            yield _IMAGE.pack(number, *row, 1) + raw + b"\0" + _COUNT.pack(0)
        else:
            yield f"{number} {' '.join(map(repr, row))} 1 ".encode() + raw + b"\n\n"
