"""Splitting a row of text into fields, and parsing a field as a number."""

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
    """Tell whether a field is a number, with a decimal point or a decimal comma."""
    return bool(_NUMBER.fullmatch(field))


def is_missing(field: str) -> bool:
    """Tell whether a field is empty or marks a missing value, as "#N/A" and "NULL" do."""
    return bool(_MISSING.fullmatch(field))


def normalise_number(field: str) -> str:
    """Respell a number so that Python can parse it."""
    return field.replace(",", ".").replace("−", "-")


def number_or_nan(field: str) -> float:
    """Parse a field, giving NaN if it is not a number."""
    return float(normalise_number(field)) if is_number(field) else math.nan


def tokens(row: str) -> list[str]:
    """Split a row whose dialect is not yet known at every possible separator."""
    return _TOKEN.findall(row)


def trimmed(fields: list[str]) -> list[str]:
    """Remove the empty fields from the end of a row."""
    count = len(fields)
    while count and not fields[count - 1]:
        count -= 1
    return fields[:count]


class Dialect(NamedTuple):
    """The way in which a file separates its fields."""

    separator: str  # A space stands for any run of white space.
    blanks: str = ""  # These characters count as white space.

    def split(self, row: str) -> list[str]:
        """Split a row into fields, and strip their quotes and padding."""
        for character in self.blanks:
            row = row.replace(character, " ")
        if '"' not in row:
            fields = row.split(None if self.separator == " " else self.separator)
        elif self.separator == " ":
            fields = _WORD.findall(row)
        else:
            [fields] = csv.reader([row], delimiter=self.separator, skipinitialspace=True)
        return [field.strip(PADDING) for field in fields]


def dialect_of(row: str, headings: list[str]) -> Dialect:
    """Detect the dialect from a row of numbers and the lines above the first row."""
    dialect = Dialect(_separator(row, headings))
    # A field holds several numbers in "1.5, 1 2 3, 0 0 0 1", or if the whole row is quoted.
    for parts in map(str.split, dialect.split(row)):
        if len(parts) > 1 and all(map(is_number, parts)):
            return Dialect(" ", dialect.separator + '"')
    return dialect


def _separator(row: str, headings: list[str]) -> str:
    """Choose the separator that leaves the fewest characters outside numbers."""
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
