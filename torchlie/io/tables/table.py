"""Reading a text file as rows and columns, with no knowledge of poses."""

import io
import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from itertools import chain, islice, pairwise
from typing import NamedTuple

import numpy as np

from ..._utils.files import LineError
from .fields import (
    PADDING,
    Dialect,
    dialect_of,
    is_missing,
    is_number,
    normalise_number,
    number_or_nan,
    tokens,
    trimmed,
)

_BLOCK_LINES = 512  # A block this small is freed before the garbage collector promotes it.
_MAX_LINE_LENGTH = 2**16
_BLANK = " \t\r\n,;|\"'\ufeff\xa0\x1a"
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?]|#+[,;]).*")  # "#DIV/0!" is not a comment.
_MIXED_MARKS = re.compile(r"-?\d+(\.[\d.]+,|,[\d,]+\.)\d+")  # This matches "1.000,5".

Line = tuple[int, str]  # The line's number and text are a plain tuple, for speed.


class Rows(NamedTuple):
    """The parsed columns of N rows.

    Attributes:
        values: The numeric columns, ``(N, columns)``, with NaN where a value is missing.
        texts: A list of N strings for each text column.
        lines: The line number of each row, ``(N,)``.
    """

    values: np.ndarray
    texts: list[list[str]]
    lines: np.ndarray

    def only(self, rows: np.ndarray) -> "Rows":
        """Select rows by their ascending indices."""
        if len(rows) == len(self.lines):
            return self
        texts = [[column[row] for row in rows.tolist()] for column in self.texts]
        return Rows(self.values[rows], texts, self.lines[rows])


class Table:
    """A table whose first rows can be inspected before `read` parses all of it.

    Attributes:
        preamble: The titles, headers and comments above the rows.
        later_comments: The line number of each comment among the rows. It is complete only after
            `read`.
        first_line: The line number of the first row.
        dialect: How the fields are separated.
        width: The number of columns.
        sample: The fields of the first rows, padded to ``width``.
        values: The sample as numbers, with NaN for text.
    """

    def __init__(self, text: io.TextIOWrapper) -> None:
        self.preamble: list[Line] = []
        self.later_comments: dict[str, int] = {}
        self._rows = self._data_lines(text)
        self._start = list(islice(self._rows, _BLOCK_LINES))
        if not self._start:
            raise ValueError("it holds no rows of numbers")
        self.first_line = self._start[0][0]
        fullest = max((row for _, row in self._start[:16]), key=_count_numbers)
        self.dialect = dialect_of(fullest, [line for _, line in self.preamble])
        self._decimal_marks: set[str] = set()
        self._take_sample()

    def _take_sample(self) -> None:
        rows = [self._split(row) for _, row in self._start]
        widths = [len(trimmed(row)) for row in rows]
        self.width = max(widths)
        self._widest_line = self._start[widths.index(self.width)][0]
        self._first_width = len(rows[0])
        self.sample = [(row + [""] * self.width)[: self.width] for row in rows]
        self.values = np.array([[*map(number_or_nan, row)] for row in self.sample])

    def drop_every(self, period: int) -> None:
        """Leave out the first row of every ``period``."""
        rows = enumerate(chain(self._start, self._rows))
        self._rows = (row for index, row in rows if index % period)
        self._start = list(islice(self._rows, _BLOCK_LINES))
        self._take_sample()

    def line_of(self, row: int) -> int:
        """Return the line number of a row of the sample."""
        return self._start[row][0]

    def is_text(self, column: int) -> bool:
        """Tell whether a column is mostly text. One damaged number does not make it so."""
        fields = [row[column] for row in self.sample if not is_missing(row[column])]
        return 2 * sum(map(is_number, fields)) < len(fields)

    def is_unique(self, column: int) -> bool:
        """Tell whether no two rows of the sample have the same entry in a column."""
        return len({row[column] for row in self.sample}) == len(self.sample)

    def check_start(self) -> None:
        """Report damaged numbers in the sample, which explain more than "no layout fits" does."""
        mixed = {c for row in self.sample for c, x in enumerate(row) if _MIXED_MARKS.fullmatch(x)}
        self._parse(self._start, mixed if self.is_text(0) else mixed | {0}, (), self.width)

    def read(self, numeric: Sequence[int], text: Sequence[int], max_width: int = 0) -> Rows:
        """Parse the ``numeric`` columns as numbers and the ``text`` columns as strings.

        A column may be in both. Rows after the sample may have up to ``max_width`` columns.
        """
        blocks: list[Rows] = []
        rows = chain(self._start, self._rows)
        while block := list(islice(rows, _BLOCK_LINES)):
            parsed = self._parse_fast(block, numeric, text) if blocks else None
            blocks.append(parsed or self._parse(block, numeric, text, max(max_width, self.width)))
        values, texts, lines = zip(*blocks, strict=True)
        columns = [[*chain(*parts)] for parts in zip(*texts, strict=True)]
        return Rows(np.concatenate(values), columns, np.concatenate(lines))

    def _parse(
        self, block: list[Line], numeric: Collection[int], text: Sequence[int], max_width: int
    ) -> Rows:
        """Parse a block field by field, raising an error that names the first faulty line."""
        rows = []
        for number, row in block:
            fields = self._split(row)
            for column in sorted(numeric):
                if column < len(fields):
                    fields[column] = self._checked_number(number, fields[column])
            if len(fields) < self.width or len(trimmed(fields)) > max_width:
                raise self._width_error(
                    number, min(len(fields), max(len(trimmed(fields)), self.width))
                )
            rows.append(fields)
        values = np.array([[float(row[column]) for column in numeric] for row in rows])
        return Rows(values, [[row[c] for row in rows] for c in text], _line_numbers(block))

    def _parse_fast(
        self, block: list[Line], numeric: Sequence[int], text: Sequence[int]
    ) -> Rows | None:
        """Parse a regular block with NumPy, or return None if it needs `_parse`."""
        content, (separator, blanks) = "\n".join([row for _, row in block]), self.dialect
        for character in blanks:
            content = content.replace(character, " ")
        if "." in content and self._decimal_marks != {"."}:
            return None
        if self._decimal_marks == {","} and separator != "," and set(text) <= set(numeric):
            content = content.replace(",", ".")
        kinds = [
            "O" if column in text else "f8" if column in numeric else "U1"
            for column in range(self._first_width)
        ]
        with suppress(ValueError):
            table = np.loadtxt(
                content.split("\n"),
                np.dtype([("", kind) for kind in kinds]),
                comments=None,
                delimiter=None if separator == " " else separator,
                quotechar='"',
                ndmin=1,
            )
            extra = [table[f"f{column}"] for column in range(self.width, len(kinds))]
            if len(table) == len(block) and not any((column != "").any() for column in extra):
                values = np.stack([table[f"f{column}"].astype(float) for column in numeric], 1)
                texts = [[field.strip(PADDING) for field in table[f"f{c}"]] for c in text]
                return Rows(values, texts, _line_numbers(block))
        return None

    def _split(self, row: str) -> list[str]:
        fields = self.dialect.split(row)
        if self.dialect.separator == "\t" and any(" " in field for field in fields):
            spaced = Dialect(" ").split(row)  # An editor may have turned some tabs to spaces.
            return spaced if all(map(is_number, spaced)) else fields
        return fields

    def _checked_number(self, line: int, field: str) -> str:
        if not is_number(field):
            if is_missing(field):
                return "nan"
            if not _MIXED_MARKS.fullmatch(field):
                raise LineError(line, f"{field[:40]!r} is not a number")
        self._decimal_marks.update(mark for mark in ".," if mark in field)
        if len(self._decimal_marks) > 1:
            raise LineError(
                line, "both commas and points occur in numbers; use one decimal mark throughout"
            )
        return normalise_number(field)

    def _width_error(self, line: int, width: int) -> LineError:
        rows = sorted([(line, width), (self._widest_line, self.width)])
        (first, expected), (second, found) = rows
        short = second if found < expected else first
        return LineError(
            second,
            f"it has {found} columns, but line {first} has {expected}; is line {short} truncated?",
        )

    def _data_lines(self, text: io.TextIOWrapper) -> Iterator[Line]:
        """Yield the rows, and collect the other lines in ``preamble`` and ``later_comments``."""
        lines = chain(iter(lambda: text.readline(_MAX_LINE_LENGTH), ""), [""])
        started, headings = False, set()
        for number, (line, following) in enumerate(pairwise(lines), 1):
            if len(line) == _MAX_LINE_LENGTH:
                raise LineError(number, f"it is over the limit of {_MAX_LINE_LENGTH:,} characters")
            if started and line[0] in "-123456789" and "#" not in line and line[-1] == "\n":
                yield number, line[:-1]  # This fast path takes nearly every line.
                continue
            content, row = line.lstrip(_BLANK), line.strip(" \n\ufeff\x1a")
            if not content or row in headings:  # Concatenated files repeat their headings.
                continue
            is_comment = content.startswith(("%", "//")) or _COMMENT.match(content)
            if started and is_comment:
                self.later_comments.setdefault(row, number)
            elif started or not (is_comment or _is_title(_without_comment(row), following)):
                started = True
                yield number, _without_comment(row)
            else:
                self.preamble.append((number, row))
                headings.add(row)


def _line_numbers(block: list[Line]) -> np.ndarray:
    return np.array([number for number, _ in block])


def _count_numbers(row: str) -> int:
    return sum(map(is_number, tokens(row)))


def _without_comment(row: str) -> str:
    """Strip a trailing comment. A # that precedes the row's numbers is text, as in "run #3"."""
    if (comment := _COMMENT.search(row)) is None:
        return row
    before = row[: comment.start()]
    is_text = before.count('"') % 2 or _count_numbers(before) < 4 <= _count_numbers(comment[0])
    return row if is_text else before.rstrip(" \t")


def _is_title(row: str, following: str) -> bool:
    """Tell whether a line is a heading. The test is strict, so that a damaged row is reported."""
    words = tokens(row)
    if len(words) > 6 and words == [*map(str, range(len(words)))]:  # This is pandas' header.
        return True
    numbers = [word for word in words if is_number(word) or is_missing(word)]
    if len(numbers) == len(words):
        return False
    if len(numbers) < 4 or len(numbers) <= min(6, len(words) / 2):
        return True
    # A header of several lines may include a row of ids.
    is_amid = bool(following.strip(_BLANK)) and not _count_numbers(following)
    return is_amid and len(set(numbers)) < len(numbers) / 2 and all(map(str.isdigit, numbers))
