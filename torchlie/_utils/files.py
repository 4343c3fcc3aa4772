"""Reading users' files in any encoding, comparing their paths, and writing files atomically."""

import codecs
import gzip
import io
import os
import posixpath
import re
import shutil
import uuid
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import BinaryIO, cast

_GZIP_START = b"\x1f\x8b\x08"  # These are its magic number and its only method (RFC 1952).


class LineError(ValueError):
    """An error on one line of a file. The code that opened the file adds its name with `naming`."""

    def __init__(self, line: int, cause: str) -> None:
        super().__init__(f"line {line}: {cause}")


@contextmanager
def naming(path: str | os.PathLike[str]) -> Iterator[None]:
    """Prefix the file's name to any ValueError that is raised within the context."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{path}{',' if isinstance(error, LineError) else ':'} {error}") from None


def normalise_path(name: str) -> str:
    """Spell a path from any platform with forward slashes and no redundant parts."""
    return posixpath.normpath(name.replace("\\", "/"))


def path_parts(name: str, extension: str = r"\.[a-zA-Z]\w{1,3}") -> tuple[str, ...]:
    """Split an image's path into its folders and its stem, so that paths can be compared.

    ``extension`` is a regular expression for the endings to remove, in any case.
    """
    return tuple(normalise_path(re.sub(f"(?i:{extension})$", "", name)).split("/"))


def read_bytes(path: str | os.PathLike[str], max_bytes: int) -> bytes:
    """Read a file, unpacking gzip. ``max_bytes`` limits both its packed and its unpacked size."""
    with open(path, "rb") as file:
        data = _read_limited(file, max_bytes, os.fstat(file.fileno()).st_size, "it is")
    if not data.startswith(_GZIP_START):
        return data
    try:
        return _read_limited(
            gzip.GzipFile(fileobj=io.BytesIO(data)), max_bytes, 0, "unpacked, it is"
        )
    except (EOFError, gzip.BadGzipFile, zlib.error) as error:
        if Path(path).suffix == ".bin":  # It may start with a count that has the same bytes.
            return data
        raise ValueError(f"the gzip file is damaged: {error}") from None


def _read_limited(file: io.BufferedIOBase, max_bytes: int, size: int, subject: str) -> bytes:
    data = io.BytesIO()
    # The size is 0 for a pipe, so also count what comes.
    while max(size, data.tell()) <= max_bytes and data.write(file.read(2**20)):
        pass
    if max(size, data.tell()) > max_bytes:
        cause = f"{subject} over the size limit of {max_bytes:,} bytes"
        raise ValueError(f"{cause}; raise max_bytes to read it")
    return data.getvalue()


def as_text(data: bytes) -> io.TextIOWrapper:
    """Decode bytes with any line ending. Invalid UTF-8 is preserved, as it is in file names."""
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
    """Yield a file that replaces ``path``, or what it links to, only once it is complete."""
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: there is no folder {target.parent}")
    if target.exists() and not target.is_file():
        raise FileExistsError(f"cannot write {path}: it exists and is not a regular file")
    temporary = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with temporary.open("xb") as file:
            stream = gzip.GzipFile("", "wb", 6, file, mtime=0) if gzipped else nullcontext(file)
            with stream as inner:
                yield cast(BinaryIO, inner)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)
