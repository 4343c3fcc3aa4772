"""NeRF's transforms.json. It stores ``world_T_camera``, with OpenGL's axes: y up and z back."""

import io
import json
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._files import LineError
from .poses import from_matrices, usable_rows
from .trajectory import Trajectory

_OTHER_AXES = np.array([1.0, -1.0, -1.0, 1.0])  # on the columns, either way


def is_json(text: io.TextIOWrapper) -> bool:
    start = text.read(4096)
    return start.lstrip().startswith("{") or '"transform_matrix":' in start


def read_json(text: io.TextIOWrapper, skip_invalid: bool) -> Trajectory:
    try:
        content = json.load(text)
    except json.JSONDecodeError as error:
        raise LineError(error.lineno, f"it is not JSON: {error.msg}") from None
    except RecursionError:
        raise ValueError("its JSON is nested too deeply") from None
    frames = content.get("frames") if isinstance(content, dict) else None
    if not isinstance(frames, list) or not frames:
        raise ValueError('it is not a transforms.json: it has no list of "frames"')

    def blame(row: int, cause: str) -> ValueError:
        return ValueError(f"frames[{row}]: {cause}")

    matrices = [*map(_matrix, frames)]
    if bad := [row for row, matrix in enumerate(matrices) if matrix is None]:
        raise blame(bad[0], 'it has no "transform_matrix" of 4×4 or 3×4 numbers')
    values = np.array(matrices)
    kept = usable_rows(values.reshape(-1, 16), slice(12), skip_invalid, blame, ["an entry"] * 16)
    poses = from_matrices(values[kept] * _OTHER_AXES, lambda row, cause: blame(kept[row], cause))
    names = [frames[row].get("file_path") for row in kept]
    return Trajectory(poses, names=names if all(isinstance(n, str) for n in names) else None)


def _matrix(frame: Any) -> np.ndarray | None:
    try:
        matrix = np.array(frame["transform_matrix"], dtype=float)
    except (KeyError, TypeError, ValueError, OverflowError):
        return None
    if matrix.shape == (3, 4):
        return np.vstack([matrix, (0, 0, 0, 1)])
    return matrix if matrix.shape == (4, 4) else None


def encode(trajectory: Trajectory, names: list[str]) -> Iterator[bytes]:
    """A frame to a line, and no intrinsics."""
    matrices = trajectory.poses.detach().cpu().numpy() * _OTHER_AXES + 0.0  # no negative zeros
    for row, (name, matrix) in enumerate(zip(names, matrices, strict=True)):
        frame = json.dumps({"file_path": name, "transform_matrix": matrix.tolist()})
        yield (",\n  " if row else '{"frames": [\n  ').encode() + frame.encode()
    yield b"\n]}\n"
