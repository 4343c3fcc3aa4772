"""What a column's name says: its words, its unit, and the vector that it is a component of."""

import re
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

_CAMEL_CASE = re.compile(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})")
_BRACKETED = re.compile(r"\[([^\[\]]*)\]|\(([^()]*)\)")
# Whatever a code page has made of µ.
_MICRO = re.compile(r"(?<![^\W_])(?:[^\x00-\x7f]{1,2}|\?)(?=(?:s|sec|m)\b)")

# As in "[100 ns]" and "[1e-3 s]".
_SCALED_SECONDS = re.compile(r"(?<=[\[(])\d[-+\d.e^* ]*[nuµm]?s(ec)?(?=[\])])")
_LONGEST_NAME = 200  # of a component; anything longer is prose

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
# Too likely to be something else, unless they stand in brackets.
_SHORT_UNITS = {"in": "inch", "ft": "feet", "m": "metre"}


class Name(NamedTuple):
    words: str  # in lower case, with single spaces between them
    is_rate: bool  # its unit has a quotient or a power

    def has(self, pattern: str) -> bool:
        return bool(re.search(rf"\b({pattern})\b", self.words))

    def without(self, pattern: str) -> "Name":
        return self._replace(words=" ".join(re.sub(rf"\b({pattern})\b", " ", self.words).split()))

    @property
    def time_unit(self) -> str | None:
        return next((unit for unit, pattern in _TIME_UNITS.items() if self.has(pattern)), None)

    @property
    def metres(self) -> float | None:
        """The length of its unit."""
        return next((size for size, pattern in _LENGTH_UNITS.items() if self.has(pattern)), None)

    def without_time_unit(self) -> "Name":
        return self.without("|".join(_TIME_UNITS.values()))

    def without_length_unit(self) -> "Name":
        return self.without("|".join(_LENGTH_UNITS.values()))


def parse_name(text: str) -> Name:
    text = _SCALED_SECONDS.sub("ticks", text)
    units = [first or second for first, second in _BRACKETED.findall(text)]
    text = _BRACKETED.sub(lambda m: f" {_SHORT_UNITS.get(m[0][1:-1].strip(), m[0])} ", text)
    text = _CAMEL_CASE.sub(" ", _MICRO.sub("u", text)).lower()
    text = re.sub(r"(time|stamp)(s(?![a-z]))?", r" \1 ", text)
    text = re.sub(r"(?<![a-z])([xyz](?=mm\b)|t(?=[mun]s\b))", r"\1 ", text)
    words = " ".join(re.findall(r"[^\W\d_]+|\d+", text))
    return Name(words, any(re.search(r"[/^°]|s ?-\d|s⁻", unit) for unit in units))


def is_unit(text: str) -> bool:
    """Whether a field could stand in a row of units under a header."""
    name = parse_name(f"[{text.strip('[]()')}]")
    rest = name.without_time_unit().without_length_unit().without("rad|deg|px|1|none|unitless")
    return name.is_rate or not rest.words


class Vector(NamedTuple):
    """Columns whose names differ in one letter or number only."""

    name: Name  # with * in that place
    columns: dict[str, list[int]]  # for each letter or number

    @property
    def words(self) -> list[str]:
        return self.name.words.replace("*", " ").split()

    def pick(self, labels: "list[str] | str") -> list[int] | None:
        """The columns with these labels, if each has one."""
        found = [self.columns.get(label, []) for label in labels]
        return [column for [column] in found] if all(len(each) == 1 for each in found) else None


def vectors(names: list[Name]) -> list[Vector]:
    found: dict[Name, dict[str, list[int]]] = defaultdict(lambda: defaultdict(list))
    for column, name in enumerate(names):
        for template, label in _templates(name.without_length_unit().words):
            found[name._replace(words=template)][label].append(column)
    return [Vector(name, dict(columns)) for name, columns in found.items() if len(columns) > 2]


def _templates(words: str) -> Iterator[tuple[str, str]]:
    for pattern in (r"[wxyzijkrs]", r"\d+", r"\d \d") if len(words) <= _LONGEST_NAME else ():
        for match in re.finditer(pattern, words):
            # Closed up, so that q0 goes with qx.
            before, after = words[: match.start()].rstrip(), words[match.end() :].lstrip()
            yield f"{before}*{after}", match[0].replace(" ", "")
