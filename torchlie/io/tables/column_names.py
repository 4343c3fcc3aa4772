"""Parsing a column's name into words and a unit, and grouping names into vectors."""

import re
from collections import defaultdict
from typing import NamedTuple

_CAMEL_CASE = re.compile(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})")
BRACKETED = re.compile(r"\[[^\[\]]*\]|\([^()]*\)")
# This matches whatever a wrong code page has made of µ.
_MICRO = re.compile(r"(?<![^\W_])(?:[^\x00-\x7f]{1,2}|\?)(?=(?:s|sec|m)\b)")
# This matches the units in "[100 ns]" and "[1e-3 s]".
_SCALED_SECONDS = re.compile(r"(?<=[\[(])\d[-+\d.e^* ]*[nuµm]?s(ec)?(?=[\])])")
_MAX_NAME_LENGTH = 200  # Anything longer is prose, and not a vector's component.

_SECONDS = " ?s(ec(ond)?s?)?"
_TIME_UNITS = {
    "ns": f"(n|nano){_SECONDS}|nanos?",
    "us": f"(u|mu|micro){_SECONDS}|micros?",
    "ms": f"(m|milli){_SECONDS}|millis?",
    "s": _SECONDS[2:],
    "another unit": "min(ute)?s?|h|hrs?|hours?|days?|ticks?|ps|weeks?|jd|mjd",
}
_METRES = " ?met(er|re)s?"
_LENGTH_UNITS = {
    1e-6: f"um|micro{_METRES}|microns?",
    1e-3: f"mm|milli{_METRES}",
    1e-2: f"cm|centi{_METRES}",
    0.1: f"dm|deci{_METRES}",
    1e3: f"km|kilo{_METRES}",
    0.0254: "inch(es)?",
    0.3048: "ft$|feet|foot",
    0.9144: "yd$|yards?",
    1.0: f"m$|{_METRES[2:]}",
}
ANY_TIME_UNIT, _ANY_LENGTH_UNIT = "|".join(_TIME_UNITS.values()), "|".join(_LENGTH_UNITS.values())
# These words are taken for units only in brackets.
_SHORT_UNITS = {"in": "inch", "ft": "feet", "m": "metre"}


class Name(NamedTuple):
    """A column's name in a normal form.

    Attributes:
        words: Its words and numbers, in lower case and separated by single spaces.
        is_rate: Whether its unit has a quotient or a power, as m/s does.
    """

    words: str
    is_rate: bool

    def has(self, pattern: str) -> bool:
        """Tell whether a regular expression matches whole words of the name."""
        return bool(re.search(rf"\b({pattern})\b", self.words))

    def without(self, pattern: str) -> "Name":
        """Remove the whole words that a regular expression matches."""
        return self._replace(words=" ".join(re.sub(rf"\b({pattern})\b", " ", self.words).split()))

    @property
    def time_unit(self) -> str | None:
        """The unit of time that the name mentions, if there is one."""
        return next((unit for unit, pattern in _TIME_UNITS.items() if self.has(pattern)), None)

    @property
    def metres(self) -> float | None:
        """The size in metres of the unit of length that the name mentions, if there is one."""
        return next((size for size, pattern in _LENGTH_UNITS.items() if self.has(pattern)), None)


def parse_name(text: str) -> Name:
    """Normalise a name, so that "PosX [mm]" and "pos_x_mm" have the same words."""
    text = _SCALED_SECONDS.sub("ticks", text)
    units = BRACKETED.findall(text)
    text = BRACKETED.sub(lambda m: f" {_SHORT_UNITS.get(m[0][1:-1].strip(), m[0])} ", text)
    text = _CAMEL_CASE.sub(" ", _MICRO.sub("u", text)).lower()
    text = re.sub(r"(time|stamp)(s(?![a-z]))?", r" \1 ", text)
    text = re.sub(r"(?<![a-z])([xyz](?=mm\b)|t(?=[mun]s\b))", r"\1 ", text)
    words = " ".join(re.findall(r"[^\W\d_]+|\d+", text))
    return Name(words, any(re.search(r"[/^°]|s ?-\d|s⁻", unit) for unit in units))


def is_unit(text: str) -> bool:
    """Tell whether a field could belong to a row of units under a header."""
    name = parse_name(f"[{text.strip('[]()')}]")
    rest = (
        name.without(ANY_TIME_UNIT).without(_ANY_LENGTH_UNIT).without("rad|deg|px|1|none|unitless")
    )
    return name.is_rate or not rest.words


class Vector(NamedTuple):
    """A group of columns whose names differ only in a label, which is one letter or number.

    Attributes:
        name: The shared name, with * in the label's place, as in "pos*".
        columns: The columns that have each label.
    """

    name: Name
    columns: dict[str, list[int]]

    @property
    def words(self) -> list[str]:
        """The words that the names share."""
        return self.name.words.replace("*", " ").split()

    def has(self, pattern: str) -> bool:
        """Tell whether a regular expression matches whole words that the names share."""
        return Name(" ".join(self.words), False).has(pattern)

    def pick(self, labels: "list[str] | str") -> list[int] | None:
        """Return the columns with these labels, or None unless each label has exactly one."""
        found = [self.columns.get(label, []) for label in labels]
        return [column for [column] in found] if all(len(each) == 1 for each in found) else None


def vectors(names: list[Name]) -> list[Vector]:
    """Find every vector of three or more labels. A column may be part of several."""
    found: dict[Name, dict[str, list[int]]] = defaultdict(lambda: defaultdict(list))
    for column, name in enumerate(names):
        words = name.without(_ANY_LENGTH_UNIT).words
        for label in (r"[wxyzijkrs]", r"\d+", r"\d \d") if len(words) <= _MAX_NAME_LENGTH else ():
            for match in re.finditer(label, words):
                # Spaces around the label are dropped, so that q0 goes with qx.
                stem = f"{words[: match.start()].rstrip()}*{words[match.end() :].lstrip()}"
                found[Name(stem, name.is_rate)][match[0].replace(" ", "")].append(column)
    return [Vector(name, dict(columns)) for name, columns in found.items() if len(columns) > 2]
