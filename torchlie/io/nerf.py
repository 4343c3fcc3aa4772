"""NeRF's transforms.json. It stores ``world_T_camera``, with OpenGL's axes: y up and z back."""

import io
import json
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._utils.files import LineError
from ..cameras import convert_axes
from ..trajectory.trajectory import Trajectory
from .pose_rows import from_matrices, usable_rows

# Strings are matched so that a // in a path stays. Matching unclosed ones keeps the time linear.
_STRING = r'("[^"\\\n]*(?:\\.[^"\\\n]*)*"?)'
_STRING_OR_COMMENT = re.compile(_STRING + r"|//[^\n]*|/\*.*?(?:\*/|\Z)", re.S)
_TRAILING_COMMA = r",(?=\s*[]}])"


def _without_comments(text: str) -> str:
    """Blank out the ``//`` and ``/* */`` comments that instant-ngp allows, keeping the lines."""
    if "//" not in text and "/*" not in text:
        return text
    return _STRING_OR_COMMENT.sub(lambda m: m[1] or " " + "\n" * m[0].count("\n"), text)


def is_json(text: io.TextIOWrapper) -> bool:
    """Recognise JSON by how it starts, after any comments."""
    block = text.read(4096)
    start = _without_comments(block).strip()
    if start in ("", "/"):  # So far there are only comments.
        start = _without_comments(block + text.read()).strip()
    return start.startswith("{") or '"transform_matrix":' in start[:4096]


def parse(text: io.TextIOWrapper) -> Any:
    """Return the content of a JSON file, which may have comments and trailing commas."""
    source = _without_comments(text.read()).rstrip("\0\x1a \t\n")
    if re.search(_TRAILING_COMMA, source):  # Commenting out the last frame leaves one.
        source = re.sub(f"{_STRING}|{_TRAILING_COMMA}", r"\1", source)
    try:
        return json.loads(source)
    except json.JSONDecodeError as error:
        raise LineError(error.lineno, f"it is not JSON: {error.msg}") from None
    except RecursionError:
        raise ValueError("its JSON is nested too deeply") from None


def frames_of(content: Any) -> list[Any]:
    """Return the frames of a parsed transforms.json."""
    frames = content.get("frames") if isinstance(content, dict) else None
    if not isinstance(frames, list) or not frames:
        raise ValueError('it is not a transforms.json: it has no list of "frames"')
    return frames


def read_json(text: io.TextIOWrapper, skip_invalid: bool) -> Trajectory:
    """Parse a transforms.json into ``world_T_camera`` poses with OpenCV's axes."""
    frames = frames_of(parse(text))

    def row_error(row: int, cause: str) -> ValueError:
        return ValueError(f"frames[{row}]: {cause}")

    matrices = [*map(_matrix, frames)]
    if bad := [row for row, matrix in enumerate(matrices) if matrix is None]:
        raise row_error(bad[0], 'it has no "transform_matrix" of 4×4 or 3×4 numbers')
    values = np.array(matrices)
    kept = usable_rows(
        values.reshape(-1, 16), slice(12), skip_invalid, row_error, ["an entry"] * 16
    )
    poses = from_matrices(values[kept], lambda row, cause: row_error(kept[row], cause))
    poses = convert_axes(poses, "opengl", "opencv")
    names = [frames[row].get("file_path") for row in kept]
    return Trajectory(poses, names=names if all(isinstance(n, str) for n in names) else None)


def _matrix(frame: Any) -> np.ndarray | None:
    """Return a frame's matrix as (4, 4), or None if it has none of a valid shape."""
    try:
        # For a rolling shutter, instant-ngp has the poses at the exposure's start and end.
        key = "transform_matrix" if "transform_matrix" in frame else "transform_matrix_start"
        matrix = np.array(frame[key], dtype=float)
    except (KeyError, TypeError, ValueError, OverflowError):
        return None
    if matrix.shape == (3, 4):
        return np.vstack([matrix, (0, 0, 0, 1)])
    return matrix if matrix.shape == (4, 4) else None


def encode(trajectory: Trajectory, names: list[str]) -> Iterator[bytes]:
    """Yield the bytes of a transforms.json with one frame on each line and no intrinsics."""
    matrices = convert_axes(trajectory.poses.detach().cpu(), "opencv", "opengl").numpy()
    for row, (name, matrix) in enumerate(zip(names, matrices, strict=True)):
        frame = json.dumps({"file_path": name, "transform_matrix": matrix.tolist()})
        yield (",\n  " if row else '{"frames": [\n  ').encode() + frame.encode()
    yield b"\n]}\n"
