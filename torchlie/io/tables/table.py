"""A text file of rows, however it was saved. Knows nothing of poses."""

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
    filled,
    is_missing,
    is_number,
    number_or_nan,
    tokens,
    with_a_point,
)

_BLOCK_LINES = 512  # few enough to die before the garbage collector ages them
_LONGEST_LINE = 2**16
_BLANK = " \t\r\n,;|\"'\ufeff\xa0\x1a"
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?]|#+[,;]).*")  # a spreadsheet's error cell is none

_TWO_MARKS = r"-?\d+(\.[\d.]+,|,[\d,]+\.)\d+"

Line = tuple[int, str]


class Rows(NamedTuple):
    values: np.ndarray  # (rows, columns asked for); NaN where a value is missing
    texts: list[list[str]]  # for each column asked for as text
    lines: np.ndarray  # the line number of each row

    def only(self, rows: np.ndarray) -> "Rows":
        if len(rows) == len(self.lines):
            return self
        texts = [[column[row] for row in rows.tolist()] for column in self.texts]
        return Rows(self.values[rows], texts, self.lines[rows])


class Table:
    """The start of a file, from which to decide what to ``read`` of it."""

    def __init__(self, text: io.TextIOWrapper) -> None:
        self.preamble: list[Line] = []  # titles, headers and comments before the rows
        self.later_comments: dict[str, int] = {}  # complete only after ``read``
        self._rows = self._data_lines(text)
        self._start = list(islice(self._rows, _BLOCK_LINES))
        if not self._start:
            raise ValueError("it holds no rows of numbers")
        self.first_line = self._start[0][0]
        fullest = max((row for _, row in self._start[:16]), key=_count_numbers)
        self.dialect = dialect_of(fullest, [line for _, line in self.preamble])
        self._decimal_marks: set[str] = set()
        self._look_at_start()

    def _look_at_start(self) -> None:
        rows = [self._split(row) for _, row in self._start]
        widths = [*map(filled, rows)]
        self.width = max(widths)
        self._widest_line = self._start[widths.index(self.width)][0]
        self.widths = [*map(len, rows)]
        self.sample = [(row + [""] * self.width)[: self.width] for row in rows]
        self.values = np.array([[*map(number_or_nan, row)] for row in self.sample])

    def drop_every(self, period: int) -> None:
        """Leave out the first row of every ``period``."""
        rows = enumerate(chain(self._start, self._rows))
        self._rows = (row for index, row in rows if index % period)
        self._start = list(islice(self._rows, _BLOCK_LINES))
        self._look_at_start()

    def line_of(self, row: int) -> int:
        return self._start[row][0]

    def is_text(self, column: int) -> bool:
        """Whether most of a column is, so that one damaged number does not hide the others."""
        fields = [row[column] for row in self.sample if not is_missing(row[column])]
        return 2 * sum(map(is_number, fields)) < len(fields)

    def is_unique(self, column: int) -> bool:
        return len({row[column] for row in self.sample}) == len(self.sample)

    def check_start(self) -> None:
        """Damage is a better reason to give than that no layout fits."""
        damaged = [
            c for c in range(self.width) if any(re.fullmatch(_TWO_MARKS, r[c]) for r in self.sample)
        ]
        self._parse(self._start, {*damaged, *([0] if not self.is_text(0) else [])}, (), self.width)

    def read(self, numeric: Sequence[int], text: Sequence[int], most: int = 0) -> Rows:
        """A column may be asked for both ways. Later rows may fill up to ``most`` columns."""
        blocks: list[np.ndarray] = []
        lines = []
        texts: list[list[str]] = [[] for _ in text]
        rows = chain(self._start, self._rows)
        while block := list(islice(rows, _BLOCK_LINES)):
            parsed = self._parse_at_once(block, numeric, text) if blocks else None
            values, columns = parsed or self._parse(block, numeric, text, max(most, self.width))
            blocks.append(values)
            lines.append(np.array([number for number, _ in block]))
            for whole, part in zip(texts, columns, strict=True):
                whole += part
        return Rows(np.concatenate(blocks), texts, np.concatenate(lines))

    def _parse(
        self, block: list[Line], numeric: Collection[int], text: Sequence[int], most: int
    ) -> tuple[np.ndarray, list[list[str]]]:
        rows = []
        for number, row in block:
            fields = self._split(row)
            for column in sorted(numeric):
                if column < len(fields):
                    fields[column] = self._checked_number(number, fields[column])
            if len(fields) < self.width or filled(fields) > most:
                raise self._uneven(number, min(len(fields), max(filled(fields), self.width)))
            rows.append(fields)
        values = np.array([[float(row[column]) for column in numeric] for row in rows])
        return values, [[row[column] for row in rows] for column in text]

    def _parse_at_once(
        self, block: list[Line], numeric: Sequence[int], text: Sequence[int]
    ) -> tuple[np.ndarray, list[list[str]]] | None:
        """A short cut for a block that holds no surprise."""
        content, (separator, also) = "\n".join([row for _, row in block]), self.dialect
        for character in also:
            content = content.replace(character, " ")
        if "." in content and self._decimal_marks != {"."}:
            return None
        if self._decimal_marks == {","} and separator != "," and set(text) <= set(numeric):
            content = content.replace(",", ".")
        kinds = [
            "O" if column in text else "f8" if column in numeric else "U1"
            for column in range(self.widths[0])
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
                fields = (table[f"f{column}"] for column in text)
                return values, [[field.strip(PADDING) for field in each] for each in fields]
        return None

    def _split(self, row: str) -> list[str]:
        fields = self.dialect.split(row)
        if self.dialect.separator == "\t" and any(" " in field for field in fields):
            spaced = Dialect(" ").split(row)  # as where an editor has turned some tabs to spaces
            return spaced if all(map(is_number, spaced)) else fields
        return fields

    def _checked_number(self, line: int, field: str) -> str:
        if not is_number(field):
            if is_missing(field):
                return "nan"
            if not re.fullmatch(_TWO_MARKS, field):
                raise LineError(line, f"{field[:40]!r} is not a number")
        self._decimal_marks.update(mark for mark in ".," if mark in field)
        if len(self._decimal_marks) > 1:
            raise LineError(
                line, "both commas and points occur in numbers; use one decimal mark throughout"
            )
        return with_a_point(field)

    def _uneven(self, line: int, width: int) -> LineError:
        rows = sorted([(line, width), (self._widest_line, self.width)])
        (first, expected), (second, found) = rows
        short = second if found < expected else first
        return LineError(
            second,
            f"it has {found} columns, but line {first} has {expected}; is line {short} truncated?",
        )

    def _data_lines(self, text: io.TextIOWrapper) -> Iterator[Line]:
        lines = chain(iter(lambda: text.readline(_LONGEST_LINE), ""), [""])
        started, headings = False, set()
        for number, (line, following) in enumerate(pairwise(lines), 1):
            if len(line) == _LONGEST_LINE:
                raise LineError(number, f"it is over the limit of {_LONGEST_LINE:,} characters")
            if started and line[0] in "-123456789" and "#" not in line and line[-1] == "\n":
                yield number, line[:-1]  # nearly every line, so it is worth a short cut
                continue
            content, row = line.lstrip(_BLANK), line.strip(" \n\ufeff\x1a")
            if not content or row in headings:  # joined files repeat them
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


def _count_numbers(row: str) -> int:
    return sum(map(is_number, tokens(row)))


def _without_comment(row: str) -> str:
    """A # with numbers after it and few before is part of a text, as in "run #3"."""
    if (comment := _COMMENT.search(row)) is None:
        return row
    before = row[: comment.start()]
    is_text = before.count('"') % 2 or _count_numbers(before) < 4 <= _count_numbers(comment[0])
    return row if is_text else before.rstrip(" \t")


def _is_title(row: str, following: str) -> bool:
    """Strict, so that a damaged first row is reported and not passed over."""
    words = tokens(row)
    if len(words) > 6 and words == [*map(str, range(len(words)))]:  # pandas' default header
        return True
    numbers = [word for word in words if is_number(word) or is_missing(word)]
    if len(numbers) == len(words):
        return False
    if len(numbers) < 4 or len(numbers) <= min(6, len(words) / 2):
        return True
    # A row of ids, amid a header of several lines.
    is_amid = bool(following.strip(_BLANK)) and not _count_numbers(following)
    return is_amid and len(set(numbers)) < len(numbers) / 2 and all(map(str.isdigit, numbers))
