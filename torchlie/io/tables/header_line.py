"""Splitting a line above the rows into column names, and recognising what the line states."""

import re
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial

from .column_names import BRACKETED, Name, is_unit, parse_name
from .fields import Dialect, trimmed
from .pose_columns import mentions_a_pose, quaternions

_COMMENT_MARK = r"^[\s\"']*(#+|%+|//+)"
# This matches "position (x, y, z)" and "quaternion [wxyz]".
_LISTED = re.compile(
    r"([^\s,;|]{0,64}?)\s{0,4}[\[(]\s*((?:[a-z]?[wxyz]\b[\s,;|]*){3,}|[wxyz]{3,4})[\])]", re.I
)
_PROSE = re.compile(r"(?i)(?<!\S)(the|of|in|by|for|with|and|from|on|to|is|are|at|this|was)(?!\S)")
_ORDER_IN_WORDS = {
    r"wxyz|(scalar|real|w)\W?first": (0, 1, 2, 3),
    r"xyzw|(scalar|real|w)\W?last": (3, 0, 1, 2),
}


def splittings(line: str) -> Iterator[list[str]]:
    """Yield each plausible way to split a line into names.

    A header need not use the rows' separator, may start with a label such as "Format:", and may
    have spaces within its names.
    """
    # The comment mark is removed, but not a quote that opens before it.
    if mark := re.match(rf"{_COMMENT_MARK}(?![,;|\t])|{_COMMENT_MARK}(?=\t?[^\W\d])", line):
        line = '"' * (mark[0].count('"') % 2) + line[mark.end() :]
    masked = BRACKETED.sub(lambda match: "_" * len(match[0]), line)
    label = re.match(r"[^:=,;|\t]*[:=](?!:)", masked)
    for text in [line] + ([line[label.end() :]] if label else []):
        for separator in (s for s in ";|\t," if s in BRACKETED.sub("", text)):
            yield _split(_expanded(text, separator), separator)
        words = re.findall(rf'"[^"]*"|(?:{BRACKETED.pattern}|[^\s,;|])+', _expanded(text, " "))
        if words and words[-1][0] in "[(" and not is_unit(words[-1]):
            yield _joined(words[:-1], _is_bracket)  # The last word may be a comment.
        yield (words := _joined(words, _is_bracket))
        yield _joined(words, partial(_continues, Counter(words)))


def _is_bracket(before: str, word: str) -> bool:
    return word[0] in "[("


def _continues(counts: Counter[str], before: str, word: str) -> bool:
    """Tell whether a word continues a name, as in "Time Stamp Position X Position Y Position Z"."""
    is_axis = re.match(r"(?i)[wxyz](?![a-z])", word) and counts[before] > 2 and len(before) > 1
    return bool(is_axis or re.match("(?i)time stamp", f"{before} {word}"))


def _expanded(text: str, separator: str) -> str:
    """Rewrite each "position (x, y, z)" as three names."""

    def expand(match: re.Match[str]) -> str:
        axes = re.findall(r"[a-zA-Z]+", match[2])
        return separator.join(f"{match[1]}_{x}" for x in (axes[0] if len(axes) == 1 else axes))

    return _LISTED.sub(expand, text)


def _split(text: str, separator: str) -> list[str]:
    """Split at the separators that are outside brackets."""
    hidden = BRACKETED.sub(lambda match: match[0].replace(separator, " "), text)
    return trimmed(Dialect(separator).split(hidden.strip(" ")))


def _joined(words: list[str], belongs: Callable[[str, str], bool]) -> list[str]:
    """Join each word to the previous one where ``belongs(previous, word)`` holds."""
    joined: list[str] = []
    for word in words:
        if joined and belongs(joined[-1], word):
            joined[-1] += f" {word}"
        else:
            joined.append(word)
    return joined


def as_names(fields: list[str], below: list[str]) -> list[Name]:
    """Parse a header's fields, adding the units from a line ``below`` if one lists them."""
    # pandas renames a repeated "x" to "x.1".
    known = {*fields}
    fields = [f[:-2] if re.search(r"\.\d$", f) and f[:-2] in known else f for f in fields]
    for units in (units for line in below for units in splittings(line)):
        if 0 < len(units) <= len(fields) and all(map(is_unit, units)):
            units = [f"[{unit.strip('[]()')}]" for unit in units] + [""] * len(fields)
            return [parse_name(f"{name} {unit}") for name, unit in zip(fields, units, strict=False)]
    return [*map(parse_name, fields)]


def names_a_pose(line: str) -> bool:
    """Tell whether some splitting of a line names a position and a rotation."""
    if not (re.search("(?is)z|3", line) and re.search("(?is)y|2", line)):
        return False
    return any(mentions_a_pose(as_names(fields, [])) for fields in splittings(line))


def names_each_column(width: int, line: str) -> bool:
    """Tell whether a line has ``width`` names, and is not a sentence of as many words."""
    is_comment = line.lstrip("\"' ").startswith(("#", "%", "//"))
    for fields in splittings(line):
        if len(fields) == width and not any(_PROSE.fullmatch(field) for field in fields):
            is_spaced = not re.search("[,;|\t]", line)
            terse = sum(len(f) < 4 or not f.isalpha() for f in fields) >= width / 2
            if terse or not (is_comment and is_spaced):
                return True
    return False


def stated_order(line: str) -> tuple[int, ...] | None:
    """Return the places of w, x, y and z in the quaternion that a line mentions, if any."""
    if "w" not in line.lower() and "scalar" not in line.lower():
        return None
    for pattern, order in _ORDER_IN_WORDS.items():
        if re.search(rf"(?i)(?<![a-z])({pattern})(?![a-z])", line):
            return order
    for fields in splittings(line):
        if len(found := quaternions(as_names(fields, []))) == 1:
            return order_of(found[0][1])
    return None


def order_of(columns: list[int]) -> tuple[int, ...]:
    """Return the place of each column among these, counting from the left."""
    return tuple(map(sorted(columns).index, columns))
