"""The images file of a COLMAP model, which stores ``camera_T_world`` with OpenCV's axes."""

import io
import math
import re
import struct
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..._utils.files import LineError, as_text, naming
from ..tables.fields import (
    PADDING,
    Dialect,
    dialect_of,
    is_number,
    normalise_number,
    number_or_nan,
    tokens,
    trimmed,
)
from ..tables.header_line import names_a_pose
from . import records
from .records import COUNT

KEYPOINT = np.dtype([("xy", "<f8", 2), ("point", "<i8")])
UNMATCHED = -1  # A keypoint has this in place of a point's id.
POSE_COLUMNS = ("QW", "QX", "QY", "QZ", "TX", "TY", "TZ")

_HEADER = ("IMAGE_ID", *POSE_COLUMNS, "CAMERA_ID", "NAME")
_KEYPOINTS = "POINTS2D[] as (X, Y, POINT3D_ID)"
_IMAGE = struct.Struct("<I7dI")  # The id, quaternion, translation and camera precede the name.
_PREFIX_LENGTH = 4096  # This much identifies a line. A line of points can be far longer.
NO_KEYPOINTS = np.zeros(0, KEYPOINT)


class Image(NamedTuple):
    """An image's record. ``keypoints`` has the dtype ``KEYPOINT``, and ``line`` is 0 in binary."""

    id: int
    pose: list[float]
    camera: int
    name: str
    keypoints: np.ndarray = NO_KEYPOINTS
    line: int = 0

    def error(self, cause: str) -> ValueError:
        """Make an error that says where the image is in its file."""
        if self.line:
            return LineError(self.line, cause)
        return ValueError(f"image {self.name!r}: {cause}")


def is_binary(data: bytes) -> bool:
    """Recognise an images.bin, which starts with a 64-bit count whose high bytes are zero."""
    return len(data) >= COUNT.size and not any(data[3:8])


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


def read(path: Path, *, keypoints: bool) -> list[Image]:
    """Read the images of a model, with or without their keypoints."""
    with naming(path):
        if records.is_binary_file(path):
            return parse_binary(records.load(path))
        images, stated = parse_text(as_text(records.load(path)), keypoints=keypoints)
        if keypoints:  # Whoever wants the whole model must not get a part of it.
            records.check_count(stated, len(images))
        return images


def parse_text(text: io.TextIOWrapper, *, keypoints: bool) -> tuple[list[Image], int | None]:
    """Parse an images.txt, in which a line of keypoints may follow each image's line.

    Also return the number of images that its header states.
    """
    images: list[Image] = []
    dialect: Dialect | None = None
    stated, may_be_points = None, False
    for number, whole_line in enumerate(text, 1):
        line = whole_line[:_PREFIX_LENGTH].strip(" \r\n\ufeff\x1a\0")
        words = tokens(line[:400])
        if not words or line.lstrip("\"'").startswith("#") or not (images or is_number(words[0])):
            stated = records.stated_count(line) if stated is None else stated
            continue
        dialect = dialect or dialect_of(line, [])
        fields = trimmed(dialect.split(line))
        is_points = all(map(is_number, fields[:12])) and len(fields) not in (8, 10, 11)
        if may_be_points and is_points and (len(fields) > 12 or len(fields) % 3 == 0):
            may_be_points = False
            if keypoints:
                images[-1] = images[-1]._replace(keypoints=_keypoints(whole_line, dialect, number))
            continue
        if not _is_image(fields):
            expected = " ".join(_HEADER) + f", nor {_KEYPOINTS}" * may_be_points
            raise LineError(number, f"it is not COLMAP's {expected}")
        image, *pose, camera = map(number_or_nan, fields[:9])
        name = dialect.separator.join(fields[9:])
        if dialect == Dialect(" ") and '"' not in line:  # This keeps runs of spaces.
            name = line.split(None, 9)[9].strip(PADDING)
        images.append(Image(int(image), pose, int(camera), name, line=number))
        may_be_points = True
    return images, stated


def _keypoints(line: str, dialect: Dialect, number: int) -> np.ndarray:
    try:
        return _from_fields(line.split())
    except (ValueError, OverflowError):  # The slow way takes all that an image's line may hold.
        fields = [normalise_number(field) for field in trimmed(dialect.split(line))]
    try:
        return _from_fields([str(UNMATCHED) if f == str(2**64 - 1) else f for f in fields])
    except (ValueError, OverflowError) as error:
        raise LineError(number, f"it is not COLMAP's {_KEYPOINTS}: {error}") from None


def _from_fields(fields: list[str]) -> np.ndarray:
    if len(fields) % 3:
        raise ValueError(f"it has {len(fields)} fields, so it may be truncated")
    keypoints = np.empty(len(fields) // 3, KEYPOINT)
    for axis in range(2):
        keypoints["xy"][:, axis] = np.fromiter(map(float, fields[axis::3]), float)
    keypoints["point"] = np.fromiter(map(int, fields[2::3]), np.int64)
    return keypoints


def parse_binary(data: bytes) -> list[Image]:
    """Parse an images.bin. The keypoints are views of ``data``, so they cost nothing."""
    if len(data) < COUNT.size:
        raise records.truncated("it ends within the count of records", "images.bin")
    [count], offset, images = COUNT.unpack_from(data), COUNT.size, []
    for index in range(count):
        try:
            image, *pose, camera = _IMAGE.unpack_from(data, offset)
            end = data.index(0, offset + _IMAGE.size)
            [length], start = COUNT.unpack_from(data, end + 1), end + 1 + COUNT.size
            if length * KEYPOINT.itemsize > len(data) - start:
                raise ValueError
        except (struct.error, ValueError):
            cause = f"it ends within image {index + 1} of {count}, at byte {offset}"
            raise records.truncated(cause, "images.bin") from None
        name = data[offset + _IMAGE.size : end].decode(errors="surrogateescape")
        images.append(
            Image(image, pose, camera, name, np.frombuffer(data, KEYPOINT, length, start))
        )
        offset = start + length * KEYPOINT.itemsize
    if offset != len(data):
        raise records.truncated(
            f"{len(data) - offset} bytes follow its {count} images", "images.bin"
        )
    return images


def natural_key(name: str) -> tuple[list[str | tuple[int, str]], str]:
    """Return a key that sorts names by the value of their numbers, so 2.png precedes 10.png."""
    parts = re.split(r"([0-9]+)", name)
    return [(len(p.lstrip("0")), p.lstrip("0")) if i % 2 else p for i, p in enumerate(parts)], name


def encode(images: list[Image], binary: bool) -> Iterator[bytes]:
    """Yield the bytes of an images file."""
    for image in images:
        if not image.name or "\0" in image.name:
            raise ValueError(f"COLMAP cannot hold the name {image.name!r}")
        # COLMAP would cut such a name at its first space, and `parse_text` strips quotes.
        if not binary and re.search(r"[\s\"]|^'|'$", image.name):
            raise ValueError(
                f"COLMAP's images.txt cannot hold the name {image.name!r}; images.bin can"
            )
    yield records.header(f"{', '.join(_HEADER)}\n# {_KEYPOINTS}", "images", len(images), binary)
    for number, pose, camera, name, keypoints, _ in images:
        raw = name.encode(errors="surrogateescape")
        if binary:
            yield _IMAGE.pack(number, *pose, camera) + raw + b"\0" + COUNT.pack(len(keypoints))
            yield keypoints.tobytes()
        else:
            yield f"{number} {' '.join(map(repr, pose))} {camera} ".encode() + raw + b"\n"
            columns = *keypoints["xy"].T.tolist(), keypoints["point"].tolist()
            yield " ".join(map("{} {} {}".format, *columns)).encode() + b"\n"
