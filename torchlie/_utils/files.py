"""Reading users' files however they were saved, and writing so that a crash leaves no half."""

import codecs
import gzip
import io
import os
import re
import shutil
import uuid
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import BinaryIO, cast


class LineError(ValueError):
    """A fault on a line; whoever opened the file adds its name."""

    def __init__(self, line: int, cause: str) -> None:
        super().__init__(f"line {line}: {cause}")


@contextmanager
def naming(path: str | os.PathLike[str]) -> Iterator[None]:
    """Faults in the content get the file's name."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{path}{',' if isinstance(error, LineError) else ':'} {error}") from None


def read_bytes(path: str | os.PathLike[str], max_bytes: int) -> bytes:
    """The content, unpacked if it is gzip. The limit holds for it both packed and unpacked."""
    with open(path, "rb") as file:
        data = _limited(file, max_bytes, os.fstat(file.fileno()).st_size, "it is")
    if not data.startswith(b"\x1f\x8b"):
        return data
    try:
        return _limited(gzip.GzipFile(fileobj=io.BytesIO(data)), max_bytes, 0, "unpacked, it is")
    except (EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise ValueError(f"the gzip file is damaged: {error}") from None


def _limited(file: io.BufferedIOBase, max_bytes: int, size: int, subject: str) -> bytes:
    data = io.BytesIO()
    # The size is 0 for a pipe, so also count what comes.
    while max(size, data.tell()) <= max_bytes and data.write(file.read(2**20)):
        pass
    if max(size, data.tell()) > max_bytes:
        raise ValueError(
            f"{subject} over the size limit of {max_bytes:,} bytes; raise max_bytes to read it"
        )
    return data.getvalue()


def as_text(data: bytes) -> io.TextIOWrapper:
    """With any line ending. Bytes that are not UTF-8 are kept, as they are in a file's name."""
    encoding = _encoding(data[:256])
    if encoding == "utf-8-sig" and re.search(rb"[\0-\7]", data[:256]):
        raise ValueError("it is not text; unpack it, or export it as text")
    errors = "surrogateescape" if encoding == "utf-8-sig" else "replace"
    return io.TextIOWrapper(io.BytesIO(data), encoding, errors)


def _encoding(start: bytes) -> str:
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 8 > 4 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8-sig"


@contextmanager
def write_atomically(path: str | os.PathLike[str], gzipped: bool = False) -> Iterator[BinaryIO]:
    """A file that replaces ``path``, or what it links to, only once it is complete."""
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: there is no folder {target.parent}")
    if target.exists() and not target.is_file():
        raise FileExistsError(f"cannot write {path}: it exists and is not a regular file")
    temporary = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with temporary.open("xb") as file:
            with (
                gzip.GzipFile("", "wb", 6, file, mtime=0) if gzipped else nullcontext(file) as inner
            ):
                yield cast(BinaryIO, inner)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)
