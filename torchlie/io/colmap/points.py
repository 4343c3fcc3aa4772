"""The points3D file of a COLMAP model."""

import struct
from array import array
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..._utils.files import LineError, naming
from . import records

# In a binary file, each such head is followed by ``length`` elements of the point's track.
POINT = np.dtype(
    [("id", "<i8"), ("xyz", "<f8", 3), ("rgb", "u1", 3), ("error", "<f8"), ("length", "<i8")]
)
_ELEMENT_BYTES = 8
_COLUMNS = "POINT3D_ID, X, Y, Z, R, G, B, ERROR, TRACK[] as (IMAGE_ID, POINT2D_IDX)"
_BLOCK_POINTS = 2**14


class Points(NamedTuple):
    """The points (P,) of dtype ``POINT``, and their tracks in turn.

    A row of ``tracks`` (M, 2) is an image's id and the index of one of its keypoints.
    """

    heads: np.ndarray
    tracks: np.ndarray


def read(path: Path) -> Points:
    """Read the points and their tracks."""
    with naming(path):
        points = (_from_binary if records.is_binary_file(path) else _from_text)(records.load(path))
        ids = points.heads["id"]
        if (row := records.first_repeat(ids)) is not None:
            raise ValueError(f"point {ids[row]} is listed twice")
        if len(wrong := ids[~np.isfinite(points.heads["xyz"]).all(1)]):
            raise ValueError(f"the position of point {wrong[0]} is NaN or infinite")
    return points


def _from_binary(data: bytes) -> Points:
    if len(data) < records.COUNT.size:
        raise records.truncated("it ends within the count of records")
    [count], end, lengths = records.COUNT.unpack_from(data), records.COUNT.size, []
    # Only a point's length tells where the next starts, so this one loop cannot be NumPy's.
    unpack, head_bytes = struct.Struct(f"<{POINT.itemsize - 8}xQ").unpack_from, POINT.itemsize
    for index in range(count):
        start = end
        [length] = unpack(data, start) if start + head_bytes <= len(data) else [0]
        if (end := start + head_bytes + _ELEMENT_BYTES * length) > len(data):
            raise records.truncated(f"it ends within point {index + 1} of {count}, at byte {start}")
        lengths.append(length)
    if end != len(data):
        raise records.truncated(f"{len(data) - end} bytes follow its {count} points")
    body = np.frombuffer(data, np.uint8)[records.COUNT.size :]
    is_head = _is_head_byte(np.array(lengths, np.int64))
    tracks = body[~is_head].view("<u4").reshape(-1, 2).astype(np.int64)
    return Points(body[is_head].view(POINT), tracks)


def _is_head_byte(lengths: np.ndarray) -> np.ndarray:
    """Tell which bytes of a binary file, after its count, belong to heads and not to tracks."""
    runs = np.stack([np.full_like(lengths, POINT.itemsize), _ELEMENT_BYTES * lengths], 1)
    return np.tile([True, False], len(lengths)).repeat(runs.ravel())


def _from_text(data: bytes) -> Points:
    ids, lengths, tracks = array("q"), array("q"), array("q")
    floats, colours = array("d"), array("B")
    for number, words in records.text_rows(data):
        if len(words) < 8 or len(words) % 2:
            raise records.truncated(f"line {number} has {len(words)} fields, for {_COLUMNS}")
        try:
            ids.append(int(words[0]))
            floats.extend(map(float, (*words[1:4], words[7])))
            colours.extend(map(int, words[4:7]))
            tracks.extend(map(int, words[8:]))
        except (ValueError, OverflowError) as error:
            raise LineError(number, f"it is not COLMAP's {_COLUMNS}: {error}") from None
        lengths.append(len(words) // 2 - 4)
    heads, values = np.zeros(len(ids), POINT), np.array(floats).reshape(-1, 4)
    heads["id"], heads["length"], heads["rgb"] = ids, lengths, np.array(colours).reshape(-1, 3)
    heads["xyz"], heads["error"] = values[:, :3], values[:, 3]
    return Points(heads, np.array(tracks, np.int64).reshape(-1, 2))


def encode(points: Points, binary: bool) -> Iterator[bytes]:
    """Yield the bytes of a points3D file, in blocks so that the memory needed stays small."""
    yield records.header(_COLUMNS, "points", len(points.heads), binary)
    end = 0
    for first in range(0, len(points.heads), _BLOCK_POINTS):
        heads = points.heads[first : first + _BLOCK_POINTS]
        start, end = end, end + heads["length"].sum()
        yield (_to_binary if binary else _to_text)(heads, points.tracks[start:end])


def _to_binary(heads: np.ndarray, tracks: np.ndarray) -> bytes:
    is_head = _is_head_byte(heads["length"])
    body = np.empty(len(is_head), np.uint8)
    body[is_head], body[~is_head] = heads.view(np.uint8), tracks.astype("<u4").ravel().view("u1")
    return body.tobytes()


def _to_text(heads: np.ndarray, tracks: np.ndarray) -> bytes:
    elements, lines, end = tracks.ravel().tolist(), [], 0
    columns = [heads[name].tolist() for name in ("id", "xyz", "rgb", "error", "length")]
    for number, xyz, rgb, error, length in zip(*columns, strict=True):
        start, end = end, end + 2 * length
        lines.append(" ".join(map(str, (number, *xyz, *rgb, error, *elements[start:end]))) + "\n")
    return "".join(lines).encode()
