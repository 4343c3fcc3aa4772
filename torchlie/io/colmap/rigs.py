"""The rigs and frames of a COLMAP model.

Where a model has them, COLMAP ignores the poses in its images file. An image's pose is then
``camera_T_rig @ rig_T_world``, with the first from the rigs file and the second from the frames.
"""

import struct
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from torch import Tensor

from ..._utils.files import as_text, naming, read_bytes
from ...groups import SE3
from ..pose_rows import from_quaternions

_CAMERA = 0  # This is the type of sensor that has images.
_SENSOR_TYPES = {"INVALID": -1, "CAMERA": _CAMERA, "IMU": 1}
_IDENTITY = (1.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)


class _Records:
    """The records of a file in either form. Iterate over it, and ``take`` each one's fields."""

    def __init__(self, path: Path, max_bytes: int) -> None:
        self._data, self._is_binary = read_bytes(path, max_bytes), ".bin" in path.suffixes
        self._offset = 0
        self._words: Iterator[str] = iter(())

    def __iter__(self) -> Iterator[object]:
        if self._is_binary:
            yield from range(*self.take("Q"))
            return
        for line in as_text(self._data):
            if words := line.partition("#")[0].split():
                self._words = iter(words)
                yield line

    def take(self, codes: str) -> tuple:
        """Read the next fields, given as ``struct``'s codes. An "i" is a sensor's type."""
        try:
            if self._is_binary:
                fields = struct.unpack_from(f"<{codes}", self._data, self._offset)
                self._offset += struct.calcsize(f"<{codes}")
                return fields
            parsers = [{"d": float, "i": _SENSOR_TYPES.__getitem__}.get(c, int) for c in codes]
            return tuple([parse(next(self._words)) for parse in parsers])
        except (struct.error, StopIteration, KeyError, ValueError):
            raise ValueError("it is truncated, or is not COLMAP's") from None


def read_poses(rigs: Path, frames: Path, max_bytes: int) -> dict[int, Tensor]:
    """Return each image's ``world_T_camera``, (4, 4), by the image's id."""
    camera_T_rig = {}
    with naming(rigs):
        for _ in (records := _Records(rigs, max_bytes)):
            rig, sensors = records.take("II")
            for index in range(sensors):
                sensor = records.take("iI")
                if index == 0:  # The first sensor defines the rig's frame.
                    camera_T_rig[rig, sensor] = _IDENTITY
                elif records.take("B")[0]:
                    camera_T_rig[rig, sensor] = records.take("ddddddd")
    factors = {}
    with naming(frames):
        for _ in (records := _Records(frames, max_bytes)):
            frame, rig, *rig_T_world, count = records.take("IIdddddddI")
            for _ in range(count):
                kind, camera, image = records.take("iIQ")
                if kind != _CAMERA:
                    continue
                if (rig, (kind, camera)) not in camera_T_rig:
                    raise ValueError(f"frame {frame}: rig {rig} has no pose for camera {camera}")
                factors[image] = camera_T_rig[rig, (kind, camera)], rig_T_world
        values = np.array([*factors.values()]).reshape(-1, 7)
        if not np.isfinite(values).all():
            raise ValueError("a pose of a frame or of its rig is NaN or infinite")
        poses = from_quaternions(values[:, 4:], values[:, :4], lambda _, cause: ValueError(cause))
    return dict(zip(factors, SE3.inverse(SE3.compose(poses[::2], poses[1::2])), strict=True))
