"""A text file of numbers, however it was saved. Knows nothing of poses."""

import codecs
import io
import os
import re
from collections.abc import Callable, Container, Iterable, Iterator
from itertools import chain, islice
from typing import Any, NamedTuple

import numpy as np

_BLOCK_LINES = 512  # few enough to die before the garbage collector ages them
_LONGEST_LINE = 2**16
_BLANK = " \t\r\n,;\"'\ufeff\xa0\x1a"
_NUMBER = re.compile(r"[-+−]?((\d+([.,]\d*)?|[.,]\d+)(e[-+]?\d+)?|nan|inf(inity)?)", re.IGNORECASE)
_QUOTED = re.compile(r'"[^"]*"')
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?]|#+[,;]).*")  # a spreadsheet's error cell is none


class LineError(ValueError):
    """A fault on a line; whoever opened the file adds its name."""

    def __init__(self, line: int, cause: str) -> None:
        super().__init__(f"line {line}: {cause}")


class Table(NamedTuple):
    values: np.ndarray  # (rows, columns)
    lines: np.ndarray  # the line number of each row
    leading_fields: list[str]  # the first column as text, which a float would round
    preamble: list[tuple[int, str]]  # the numbered titles, headers and comments before the rows
    has_commas: bool  # between fields


def read_table(path: str | os.PathLike[str], max_bytes: int, numeric_columns: int) -> Table:
    """Past the first ``numeric_columns``, a column that starts as text reads as NaN."""
    preamble: list[tuple[int, str]] = []
    rows = _data_lines(_decoded(path, max_bytes), preamble)
    first = next(rows, None)
    if first is None:
        raise ValueError("it holds no rows of numbers")
    separator = _separator(first[1])
    normalise = _normaliser(separator, first[1])
    fields = _fields(*first, normalise, range(numeric_columns))
    columns = len(fields)
    as_nan: Any = {i: lambda _: np.nan for i in range(columns) if not _is_number(fields[i])}

    rows = chain([first], rows)
    blocks, lines, leading = [], [], []
    while block := list(islice(rows, _BLOCK_LINES)):
        numbers, texts = zip(*block, strict=True)
        try:
            plain = normalise("\n".join(texts)).split("\n")
            values = np.loadtxt(plain, comments=None, ndmin=2, converters=as_nan or None)
            if values.shape != (len(block), columns):
                raise ValueError("rows differ in length")
        except ValueError as error:
            _raise_first_fault(block, normalise, columns, set(as_nan), first[0])
            raise LineError(numbers[0], f"from here on, {error}") from None
        blocks.append(values)
        lines.append(np.array(numbers))
        leading += [text.split(None, 1)[0] for text in plain]
    return Table(np.concatenate(blocks), np.concatenate(lines), leading, preamble, separator == ",")


def _decoded(path: str | os.PathLike[str], max_bytes: int) -> io.TextIOWrapper:
    data = io.BytesIO()
    with open(path, "rb") as file:
        size = os.fstat(file.fileno()).st_size  # 0 for a pipe, so also count what comes
        while max(size, data.tell()) <= max_bytes and data.write(file.read(2**20)):
            pass
    if max(size, data.tell()) > max_bytes:
        raise ValueError(
            f"it is over the size limit of {max_bytes:,} bytes; raise max_bytes to read it"
        )
    data.seek(0)
    start = data.read(256)
    data.seek(0)
    # Numbers are ASCII in every code page, so only comments can suffer from the replacement.
    return io.TextIOWrapper(data, _encoding(start), errors="replace")


def _encoding(start: bytes) -> str:
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 8:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


def _data_lines(
    text: io.TextIOWrapper, preamble: list[tuple[int, str]]
) -> Iterator[tuple[int, str]]:
    """The numbered rows. What comes before the first of them is added to ``preamble``."""
    started, headings = False, set()
    for number, line in enumerate(iter(lambda: text.readline(_LONGEST_LINE), ""), 1):
        if len(line) == _LONGEST_LINE:
            raise LineError(number, f"it is over the limit of {_LONGEST_LINE:,} characters")
        if started and line[-2:-1].isdigit() and line[0] in "-0123456789" and "#" not in line:
            yield number, line.rstrip(",; \n")  # nearly every line, so it is worth a short cut
            continue
        content = line.lstrip(_BLANK)
        if not content:
            continue
        is_comment = content.startswith(("%", "//")) or _COMMENT.match(content)
        row = _COMMENT.sub("", line).strip().strip("\ufeff\x1a").rstrip(",; \t")
        if not started and (is_comment or not _looks_like_numbers(row)):
            preamble.append((number, line.strip()))
            del preamble[:-64]
            headings = {heading for _, heading in preamble}
        elif not is_comment and not (headings and row in headings):  # joined files repeat them
            started = True
            yield number, row


def _looks_like_numbers(row: str) -> bool:
    """Generous, so that a damaged first row is reported and not taken for a title."""
    fields = re.findall(r"[^\s,;\"'|]+", row)
    numeric = sum(bool(_NUMBER.fullmatch(field)) for field in fields)
    return numeric == len(fields) or (numeric >= 4 and numeric > len(fields) / 2)


def _separator(row: str) -> str:
    unquoted = _QUOTED.sub("0", row)
    for separator in ";|":
        if separator in unquoted:
            return separator
    fields = unquoted.split()
    spaced = len(fields) > 2 and not any(f.count(",") > 1 or f.strip(",") != f for f in fields)
    return "," if "," in unquoted and not spaced else " "


def _normaliser(separator: str, first_row: str) -> Callable[[str], str]:
    """A function from rows in this file's dialect to rows with spaces and decimal points."""

    def normalise(text: str) -> str:
        if separator == ",":
            if '"' in text:
                text = _QUOTED.sub(lambda field: _with_points(field[0], first_row), text)
        elif "," in text:
            text = _with_points(text, first_row)
        if separator != " ":
            if separator * 2 in text.replace(" ", "").replace("\t", ""):
                raise ValueError("a field is empty")
            text = text.replace(separator, " ")
        return text.replace('"', " ").replace("'", " ").replace("−", "-").replace("\xa0", " ")

    return normalise


def _with_points(text: str, first_row: str) -> str:
    if "," in text and ("." in text or "." in first_row):
        raise ValueError("both commas and points occur in numbers; use one decimal mark throughout")
    return text.replace(",", ".")


def _is_number(field: str) -> bool:
    return field.isascii() and bool(_NUMBER.fullmatch(field))


def _fields(
    number: int, row: str, normalise: Callable[[str], str], numeric: Container[int]
) -> list[str]:
    try:
        fields = normalise(row).split()
    except ValueError as error:
        raise LineError(number, str(error)) from None
    for index, field in enumerate(fields):
        if index in numeric and not _is_number(field):
            raise LineError(number, f"{field[:40]!r} is not a number")
    return fields


def _raise_first_fault(
    rows: Iterable[tuple[int, str]],
    normalise: Callable[[str], str],
    columns: int,
    text_columns: set[int],
    first_line: int,
) -> None:
    numeric = set(range(columns)) - text_columns
    for number, row in rows:
        fields = _fields(number, row, normalise, numeric)
        if len(fields) != columns:
            short = number if len(fields) < columns else first_line
            raise LineError(
                number,
                f"it has {len(fields)} columns, but line {first_line} has {columns}; "
                f"is line {short} truncated?",
            )
