"""One row of text as fields, and one field as a number, in whatever dialect it was saved."""

import csv
import math
import re
from typing import NamedTuple

PADDING = " \t\r\n\"'\ufeff\xa0\x1a"
_NUMBER = re.compile(r"[-+−]?((\d+([.,]\d*)?|[.,]\d+)(e[-+]?\d+)?|nan|inf(inity)?)", re.I | re.A)
_MISSING = re.compile(r"|#?n/?a|null|none|-?nan\(\w+\)", re.IGNORECASE)
_QUOTED = re.compile(r'"[^"]*"')
_WORD = re.compile(r'"[^"]*"|\S+')
_TOKEN = re.compile(r"[^\s,;\"'|]+")


def is_number(field: str) -> bool:
    return bool(_NUMBER.fullmatch(field))


def is_missing(field: str) -> bool:
    return bool(_MISSING.fullmatch(field))


def with_a_point(field: str) -> str:
    """A number as Python spells it."""
    return field.replace(",", ".").replace("−", "-")


def number_or_nan(field: str) -> float:
    return float(with_a_point(field)) if is_number(field) else math.nan


def tokens(row: str) -> list[str]:
    """Split at every separator there is, for a look at a row whose dialect is not known yet."""
    return _TOKEN.findall(row)


def filled(fields: list[str]) -> int:
    """The number of fields, less the empty ones at the end."""
    count = len(fields)
    while count and not fields[count - 1]:
        count -= 1
    return count


class Dialect(NamedTuple):
    separator: str  # " " stands for any run of white space
    also: str = ""  # characters that count as white space

    def split(self, row: str) -> list[str]:
        for character in self.also:
            row = row.replace(character, " ")
        if '"' not in row:
            fields = row.split(None if self.separator == " " else self.separator)
        elif self.separator == " ":
            fields = _WORD.findall(row)
        else:
            [fields] = csv.reader([row], delimiter=self.separator, skipinitialspace=True)
        return [field.strip(PADDING) for field in fields]


def dialect_of(row: str, headings: list[str]) -> Dialect:
    """From the first row of numbers, and the lines above it."""
    dialect = Dialect(_separator(row, headings))
    # As in "1.5, 1 2 3, 0 0 0 1", or in a whole row that is quoted.
    for parts in map(str.split, dialect.split(row)):
        if len(parts) > 1 and all(map(is_number, parts)):
            return Dialect(" ", dialect.separator + '"')
    return dialect


def _separator(row: str, headings: list[str]) -> str:
    """The one that leaves the least of the row in fields that are not numbers."""
    tabs = row.rstrip("\t").split("\t")
    # Two tabs in a row are an empty field under a header that has as many, and else only align.
    is_headed = any(line.rstrip("\t").count("\t") >= len(tabs) - 1 for line in headings)
    tab = "\t" * (len(tabs) > 1 and (is_headed or all(field.strip() for field in tabs)))

    def leftover(separator: str) -> int:
        fields = Dialect(separator).split(row)
        return sum(len(word) for field in fields for word in field.split() if not is_number(word))

    # In a tie a comma is a decimal mark, unless it is the only separator.
    bare = _QUOTED.sub("0", row)
    candidates = [s for s in f";|{tab}" if s in bare]
    spaced = " " * (len(bare.split()) > 2 and not re.search(r"\d,\s|\s,", bare))
    return min([*candidates, *spaced, *("," if "," in bare else " ")], key=leftover)
