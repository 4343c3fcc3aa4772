"""The records of COLMAP's files, which have the same fields as text and in binary."""

import re
import struct
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..._utils.files import as_text, read_bytes

COUNT = struct.Struct("<Q")
# A record to be written is ``struct``'s codes for its fields, and their values.
Record = tuple[str, Sequence[Any]]

_MAX_UNPACKED_BYTES = 2**34
_STATED_COUNT = re.compile(r"Number of \w+\W+(\d+)")


def load(path: Path) -> bytes:
    """Read a file. Only its name tells if it is packed, as a count can look like gzip's header."""
    return read_bytes(path, _MAX_UNPACKED_BYTES) if path.suffix == ".gz" else path.read_bytes()


def is_binary_file(path: Path) -> bool:
    """Tell the form of a model's file by its name."""
    return ".bin" in path.suffixes


def truncated(cause: str, file: str = "file") -> ValueError:
    """Make the error for a file that cannot be parsed to its end."""
    return ValueError(f"it is truncated, or is not a COLMAP model's {file}: {cause}")


def stated_count(comment: str) -> int | None:
    """Find the number of records in a line of a text file's header."""
    return int(found[1]) if (found := _STATED_COUNT.search(comment)) else None


def check_count(stated: int | None, count: int) -> None:
    """Refuse a text file that has fewer records than its header says."""
    if stated is not None and count < stated:
        raise truncated(
            f"its header promises {stated} records, but it has {count}. If the others were "
            "removed on purpose, correct the header"
        )


def text_rows(data: bytes) -> Iterator[tuple[int, list[str]]]:
    """Yield the number and the words of each line that is not blank or a comment."""
    stated, count = None, 0
    for number, line in enumerate(as_text(data), 1):
        content, _, comment = line.partition("#")
        if words := content.strip("\0\x1a\ufeff\n").split():
            count += 1
            yield number, words
        elif stated is None:
            stated = stated_count(comment)
    check_count(stated, count)


def first_repeat(ids: np.ndarray) -> int | None:
    """Return the position of an id that an earlier one equals, if there is any."""
    order = np.argsort(ids, kind="stable")
    repeats = order[1:][ids[order[1:]] == ids[order[:-1]]]
    return int(repeats.min()) if len(repeats) else None


class Records:
    """The records of a file in either form. Iterate over it, and ``take`` each one's fields.

    A field with the code "i" is one of ``names``: its key in text, and its value in binary.
    """

    def __init__(self, data: bytes, is_binary: bool, names: Mapping[str, int]) -> None:
        self._data, self._is_binary = data, is_binary
        self._names = {number: name for name, number in names.items()}
        self._offset = 0
        self._words: Iterator[str] = iter(())
        self.place = "the count of records"

    def __iter__(self) -> Iterator[None]:
        if self._is_binary:
            [count] = self.take("Q")
            for index in range(count):
                self.place = f"record {index + 1} of {count}, at byte {self._offset}"
                yield
            if extra := len(self._data) - self._offset:
                raise truncated(f"{extra} bytes follow its {count} records")
            return
        for number, words in text_rows(self._data):
            self.place, self._words = f"line {number}", iter(words)
            yield
            if extra := len([*self._words]):
                raise self.error(f"it has {extra} fields too many")

    def error(self, cause: str) -> ValueError:
        """Make an error about the current record."""
        return ValueError(f"{self.place}: {cause}")

    def take(self, codes: str) -> tuple:
        """Read the next fields, given as ``struct``'s codes."""
        try:
            if not self._is_binary:
                return tuple([self._parse(code, next(self._words)) for code in codes])
            fields = struct.unpack_from(f"<{codes}", self._data, self._offset)
        except (struct.error, StopIteration):
            raise truncated(f"fields are missing from {self.place}") from None
        self._offset += struct.calcsize(f"<{codes}")
        pairs = zip(codes, fields, strict=True)
        return tuple([self._names.get(x, f"number {x}") if c == "i" else x for c, x in pairs])

    def _parse(self, code: str, word: str) -> str | float:
        if code == "i":
            return word
        try:
            value = float(word) if code == "d" else int(word)
            struct.pack(f"<{code}", value)  # This checks an integer's range.
        except (ValueError, struct.error):
            kind = "a number" if code == "d" else "an id or a count"
            raise self.error(f"{word[:40]!r} is not {kind}; fields are parted by spaces") from None
        return value


def header(columns: str, things: str, count: int, binary: bool) -> bytes:
    """Return the start of a file of ``count`` records."""
    return COUNT.pack(count) if binary else f"# {columns}\n# Number of {things}: {count}\n".encode()


def encode(records: Iterable[Record], binary: bool, names: Mapping[str, int]) -> Iterator[bytes]:
    """Yield the bytes of each record. ``names`` is as for `Records`."""
    for codes, values in records:
        if binary:
            pairs = zip(codes, values, strict=True)
            yield struct.pack(f"<{codes}", *[names[x] if c == "i" else x for c, x in pairs])
        else:
            yield f"{' '.join(map(str, values))}\n".encode()
