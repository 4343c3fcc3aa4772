"""Images of any size and kind, resized once and kept on disk.

Pillow is imported where it is used, so that ``load_model`` needs only the library.
"""

from __future__ import annotations

import hashlib
import io
import os
import tempfile
import weakref
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch.utils.data import DataLoader, Dataset

from ..errors import UsageError, first_few

if TYPE_CHECKING:
    from PIL import Image

_FILES_AT_ONCE = 16
_MAX_WORKERS = 8
_DIGEST_BYTES = 16
GREY = 128  # This level fills whatever lies outside an image.


def digest(content: bytes) -> bytes:
    """Return the first 16 bytes of a SHA-256 hash."""
    return hashlib.sha256(content).digest()[:_DIGEST_BYTES]


class ImageStore:
    """An array (N, size, size, 3) of uint8 in a nameless temporary file, indexed by rows.

    An image is squeezed into its square, or with ``keeps_aspect`` fills its top or its left.
    ``sizes`` has each original's width and height, and ``files`` its path if it has one.
    """

    dtype = np.dtype(np.uint8)

    def __init__(self, size: int, *, keeps_aspect: bool = False) -> None:
        # On many systems /tmp is memory.
        is_usual = "TMPDIR" not in os.environ and os.access("/var/tmp", os.W_OK)
        self._folder = "/var/tmp" if is_usual else tempfile.gettempdir()
        self._file = tempfile.TemporaryFile(dir=self._folder, buffering=0)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._size, self._digests = size, bytearray()
        self.keeps_aspect = keeps_aspect
        self.sizes: list[tuple[int, int]] = []
        self.files: Sequence[str] = ()

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape (N, size, size, 3) of the images stored so far."""
        return len(self._digests) // _DIGEST_BYTES, self._size, self._size, 3

    @property
    def digests(self) -> np.ndarray:
        """The hashes (N, 16) of the originals, since resized pixels depend on the decoder."""
        return np.frombuffer(self._digests, np.uint8).reshape(-1, _DIGEST_BYTES)

    def append(self, pixels: bytes, original: bytes, size: tuple[int, int]) -> None:
        """Store a resized image, with the hash and the size of its original."""
        try:
            while pixels:
                pixels = pixels[self._file.write(pixels) :]
        except OSError as error:
            raise UsageError(
                f"cannot keep the resized images in {self._folder}: {error.strerror}: set TMPDIR "
                "to a folder with more room, or lower data.image_size"
            ) from None
        self._digests += original
        self.sizes.append(size)

    def __getitem__(self, rows: np.ndarray) -> np.ndarray:
        images = np.empty((len(rows), *self.shape[1:]), np.uint8)
        for row, image in zip(rows.tolist(), images, strict=True):
            self._file.seek(row * image.size)
            self._file.readinto(image.data)
        return images

    def image(self, row: int) -> Image.Image:
        """Return one resized image, without the padding of its square."""
        from PIL import Image

        square = Image.fromarray(self[np.array([row])][0])
        if not self.keeps_aspect:
            return square
        return square.crop((0, 0, *fitted_size(self.sizes[row], self._size)))


def fitted_size(size: tuple[int, int], side: int) -> tuple[int, int]:
    """Scale a width and height so that the larger becomes ``side``."""
    width, height = (max(1, round(length * side / max(size))) for length in size)
    return width, height


def resized(
    image: Image.Image,
    side: int,
    size: tuple[int, int] | None = None,
    box: tuple[float, float, float, float] | None = None,
) -> bytes:
    """Return the RGB bytes of a square that holds an image, over white where that is transparent.

    The image, or its part in ``box``, fills the square, or else has this ``size`` in its corner.
    """
    from PIL import Image

    if image.mode.startswith("I"):  # ``convert`` would clip 16 bits of grey.
        image = Image.fromarray((np.asarray(image) >> 8).astype(np.uint8))
    if image.has_transparency_data:
        image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
    square = Image.new("RGB", (side, side), (GREY,) * 3)
    square.paste(image.convert("RGB").resize(size or square.size, Image.Resampling.BILINEAR, box))
    return square.tobytes()


def from_array(array: np.ndarray) -> Image.Image:
    """Convert an array (H, W), (H, W, C) or (C, H, W), grey or RGB with optional alpha."""
    from PIL import Image

    array = np.atleast_3d(array)
    if array.shape[2] > 4:
        array = array.transpose(1, 2, 0)
    if array.shape[2] > 4:
        raise ValueError("images must have 1 to 4 channels, on their first axis or their last")
    white = 1 if array.dtype.kind in "fb" else 65535 if array.dtype.str[1:] == "u2" else 255
    if not -1e-3 <= array.min() <= array.max() <= white + 1e-3:
        raise ValueError(
            f"images of {array.dtype.name} must lie between 0 and {white}, but one goes from "
            f"{array.min()} to {array.max()}: save them as uint8, from 0 to 255"
        )
    if array.dtype != np.uint8:
        array = (array.astype(np.float32) * (255 / white)).round().astype(np.uint8)
    return Image.fromarray(array[..., 0] if array.shape[2] == 1 else array)


class _Files(Dataset):
    """A dataset that gives each image file's resized pixels, hash and size, or else a message."""

    def __init__(self, paths: Sequence[str], size: int, keep_aspect: bool) -> None:
        self.paths, self.size, self.keep_aspect = paths, size, keep_aspect

    def __len__(self) -> int:
        return len(self.paths)

    def __getitem__(self, index: int) -> tuple[bytes, bytes, tuple[int, int]] | str:
        from PIL import Image, UnidentifiedImageError

        path = self.paths[index]
        try:
            content = Path(path).read_bytes()
            # EXIF's orientation is not applied: COLMAP's poses are those of the stored pixels.
            with Image.open(io.BytesIO(content), formats=("JPEG", "PNG")) as image:
                original = image.size
                # A small JPEG decodes faster. Its sides are rounded up, which its box undoes.
                draft = image.draft("RGB", (4 * self.size, 4 * self.size))
                if not self.keep_aspect:
                    return resized(image, self.size), digest(content), original
                size, box = fitted_size(original, self.size), draft[1] if draft else None
                return resized(image, self.size, size, box), digest(content), original
        except UnidentifiedImageError:
            return f"{path} (not a JPEG or PNG)"
        except Exception as error:  # A damaged file can fail in any way.
            return f"{path} ({getattr(error, 'strerror', None) or error})"


def load_images(
    paths: Sequence[str], size: int, workers: int | None, *, keep_aspect: bool = False
) -> ImageStore:
    """Decode and resize image files in ``workers`` processes, and name any that are damaged."""
    if workers is None:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        workers = min(cores or 1, _MAX_WORKERS, len(paths) // (2 * _FILES_AT_ONCE))
    loader = DataLoader(
        _Files(paths, size, keep_aspect),
        _FILES_AT_ONCE,
        num_workers=workers,
        collate_fn=list,
        generator=torch.Generator(),  # The global generator must be left for the weights.
    )
    store, faults = ImageStore(size, keeps_aspect=keep_aspect), []
    store.files = paths
    for loaded in (loaded for batch in loader for loaded in batch):
        if isinstance(loaded, str):
            faults.append(loaded)
        else:
            store.append(*loaded)
    if faults:
        raise UsageError(
            f"cannot read {len(faults)} of {len(paths)} images: {first_few(faults)}: replace them, "
            "or move them away to go on without"
        )
    return store
