"""The rigs and frames of a COLMAP model.

Where a model has them, COLMAP ignores the poses in its images file. An image's pose is then
``camera_T_rig @ rig_T_world``, with the first from the rigs file and the second from the frames.
Here a pose is the seven numbers of the files: a quaternion with w first, and a translation.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._utils.files import naming
from ...groups import SE3
from ...groups.validation import ROUNDING_TOLERANCE
from . import records

CAMERA = "CAMERA"  # This is the type of sensor that has images.
IDENTITY = (1.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
_SENSOR_TYPES = {"INVALID": -1, CAMERA: 0, "IMU": 1}
_POSE = "ddddddd"

Pose = Sequence[float]
Sensor = tuple[str, int]  # These are its type and its id.
# A rig holds each ``sensor_T_rig``, or None if it is unknown. The first sensor defines its frame.
Rig = dict[Sensor, Pose | None]


class Frame(NamedTuple):
    """One exposure of a rig. ``data`` pairs each sensor with the id of its image or measurement."""

    rig: int
    rig_T_world: Pose
    data: list[tuple[Sensor, int]]


class Rigs(NamedTuple):
    """A model's rigs and frames, by their ids."""

    rigs: dict[int, Rig]
    frames: dict[int, Frame]

    def by_image(self) -> dict[int, tuple[Frame, int]]:
        """Return each image's frame and its camera's id, by the image's id."""
        return {
            image: (frame, camera)
            for frame in self.frames.values()
            for (kind, camera), image in frame.data
            if kind == CAMERA
        }

    def camera_T_world(self, image_ids: Sequence[int]) -> Tensor:
        """Return the poses (I, 4, 4) of the images with these ids."""
        found = self.by_image()
        if missing := [image for image in image_ids if image not in found]:
            raise ValueError(f"it has no frame for the image of id {missing[0]}")
        pairs = [found[image] for image in image_ids]
        camera_T_rig = [self.rigs[frame.rig][CAMERA, camera] for frame, camera in pairs]
        rig_T_world = [frame.rig_T_world for frame, _ in pairs]
        return SE3.compose(to_matrices(camera_T_rig), to_matrices(rig_T_world))


def to_matrices(poses: Sequence[Pose | None] | np.ndarray) -> Tensor:
    """Convert N poses, of which none is unknown, to matrices (N, 4, 4)."""
    values = torch.from_numpy(np.array(poses, dtype=float).reshape(-1, 7))
    return SE3.from_translation_quaternion(values[:, 4:], values[:, :4], order="wxyz")


def from_matrices(matrices: Tensor) -> np.ndarray:
    """Convert matrices (..., 4, 4) on the CPU to poses (..., 7)."""
    translation, quaternion = SE3.to_translation_quaternion(matrices, order="wxyz")
    return torch.cat([quaternion, translation], -1).numpy()


def differ(a: Tensor, b: Tensor, tolerance: float) -> Tensor:
    """Tell which matrices (N, 4, 4) differ. Translations count relative to the longest, or to 1."""
    scales = torch.ones_like(b[0])
    scales[:3, 3] += b[:, :3, 3].abs().max()
    return ((a - b).abs() > tolerance * scales).flatten(1).any(1)


def pose_fault(pose: Pose) -> str | None:
    """Say why seven numbers are not a pose, if they are not."""
    if not all(map(math.isfinite, pose)):
        return "its pose is NaN or infinite"
    if abs((length := math.hypot(*pose[:4])) - 1) > ROUNDING_TOLERANCE:
        return f"its quaternion has length {length:.3g}, not 1"
    return None


def read(rig_file: Path, frame_file: Path, load: Callable[[Path], bytes] = records.load) -> Rigs:
    """Read both files, and check that they give a pose to each image that they list."""
    with naming(rig_file):
        rigs = _read_rigs(_records(rig_file, load))
    with naming(frame_file):
        return Rigs(rigs, _read_frames(_records(frame_file, load), rigs))


def _records(path: Path, load: Callable[[Path], bytes]) -> records.Records:
    return records.Records(load(path), records.is_binary_file(path), _SENSOR_TYPES)


def _read_rigs(file: records.Records) -> dict[int, Rig]:
    rigs: dict[int, Rig] = {}
    for _ in file:
        number, count = file.take("II")
        if number in rigs:
            raise file.error(f"rig {number} is listed twice")
        rig = rigs[number] = {}
        for index in range(count):
            sensor = _take_sensor(file)
            if index == 0:
                rig[sensor] = IDENTITY
            else:
                rig[sensor] = _take_pose(file) if file.take("B")[0] else None
    return rigs


def _read_frames(file: records.Records, rigs: dict[int, Rig]) -> dict[int, Frame]:
    frames, images = {}, set()
    for _ in file:
        number, rig = file.take("II")
        frame = Frame(rig, _take_pose(file), [])
        frame.data.extend((_take_sensor(file), file.take("Q")[0]) for _ in range(*file.take("I")))
        if number in frames:
            raise file.error(f"frame {number} is listed twice")
        if rig not in rigs:
            raise file.error(f"frame {number} has rig {rig}, which the rigs file lacks")
        for camera, image in [(s[1], datum) for s, datum in frame.data if s[0] == CAMERA]:
            if rigs[rig].get((CAMERA, camera)) is None:
                raise file.error(f"frame {number}: rig {rig} has no pose for camera {camera}")
            if image in images:
                raise file.error(f"the image of id {image} is listed twice")
            images.add(image)
        frames[number] = frame
    return frames


def _take_sensor(file: records.Records) -> Sensor:
    kind, number = file.take("iI")
    if kind not in _SENSOR_TYPES:
        raise file.error(f"the type of sensor {kind} is unknown")
    return kind, number


def _take_pose(file: records.Records) -> Pose:
    if fault := pose_fault(pose := file.take(_POSE)):
        raise file.error(fault)
    return pose


def encode_rigs(rigs: dict[int, Rig], binary: bool) -> Iterator[bytes]:
    """Yield the bytes of a rigs file."""
    columns = (
        "RIG_ID, NUM_SENSORS, REF_SENSOR_TYPE, REF_SENSOR_ID, "
        "SENSORS[] as (SENSOR_TYPE, SENSOR_ID, HAS_POSE, [QW, QX, QY, QZ, TX, TY, TZ])"
    )
    yield records.header(columns, "rigs", len(rigs), binary)
    yield from records.encode((_rig_record(*item) for item in rigs.items()), binary, _SENSOR_TYPES)


def _rig_record(number: int, rig: Rig) -> records.Record:
    codes, values = "II", list[object]([number, len(rig)])
    for index, (sensor, pose) in enumerate(rig.items()):
        codes, values = codes + "iI", [*values, *sensor]
        if index > 0:
            codes += "B" if pose is None else "B" + _POSE
            values += [0] if pose is None else [1, *pose]
    return codes, values


def encode_frames(frames: dict[int, Frame], binary: bool) -> Iterator[bytes]:
    """Yield the bytes of a frames file."""
    columns = (
        "FRAME_ID, RIG_ID, RIG_FROM_WORLD[QW, QX, QY, QZ, TX, TY, TZ], NUM_DATA_IDS, "
        "DATA_IDS[] as (SENSOR_TYPE, SENSOR_ID, DATA_ID)"
    )
    yield records.header(columns, "frames", len(frames), binary)
    for number, (rig, pose, data) in frames.items():
        fields = [field for sensor, datum in data for field in (*sensor, datum)]
        record = f"II{_POSE}I" + "iIQ" * len(data), [number, rig, *pose, len(data), *fields]
        yield from records.encode([record], binary, _SENSOR_TYPES)
