"""The lines above the rows: which of them is a header, and how it splits into names."""

import re
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial

from .column_names import Name, is_unit, parse_name
from .fields import Dialect, filled
from .pose_columns import mentions_a_pose, quaternions

_BRACKETS = r"\[[^\[\]]*\]|\([^()]*\)"
# As in "position (x, y, z)" and "quaternion [wxyz]".
_LISTED = re.compile(
    r"([^\s,;|]{0,64}?)\s{0,4}[\[(]\s*((?:[a-z]?[wxyz]\b[\s,;|]*){3,}|[wxyz]{3,4})[\])]", re.I
)
_PROSE = re.compile(r"(?i)(?<!\S)(the|of|in|by|for|with|and|from|on|to|is|are|at|this|was)(?!\S)")
_ORDER_IN_WORDS = {
    r"wxyz|(scalar|real|w)\W?first": (0, 1, 2, 3),
    r"xyzw|(scalar|real|w)\W?last": (3, 0, 1, 2),
}


def splittings(line: str) -> Iterator[list[str]]:
    """The ways in which a line might be a list of names."""
    line = re.sub(
        r"^[\s\"']*(#+|%+|//+)(?![,;|\t])|^[\s\"']*(#+|%+|//+)(?=\t?[^\W\d])", _quote, line
    )
    masked = re.sub(_BRACKETS, lambda match: "_" * len(match[0]), line)
    label = re.match(r"[^:=,;|\t]*[:=](?!:)", masked)
    for text in [line] + ([line[label.end() :]] if label else []):
        for separator in (s for s in ";|\t," if s in re.sub(_BRACKETS, "", text)):
            yield _trimmed(_split(_expanded(text, separator), separator))
        words = re.findall(rf'"[^"]*"|(?:{_BRACKETS}|[^\s,;|])+', _expanded(text, " "))
        if words and words[-1][0] in "[(" and not is_unit(words[-1]):
            yield _joined(words[:-1], _is_bracket)  # a remark at the end
        yield (words := _joined(words, _is_bracket))
        yield _joined(words, partial(_continues, Counter(words)))


def _is_bracket(before: str, word: str) -> bool:
    return word[0] in "[("


def _continues(counts: Counter[str], before: str, word: str) -> bool:
    """As in "Time Stamp Position X Position Y Position Z"."""
    is_axis = re.match(r"(?i)[wxyz](?![a-z])", word) and counts[before] > 2 and len(before) > 1
    return bool(is_axis or re.match("(?i)time stamp", f"{before} {word}"))


def _quote(match: re.Match[str]) -> str:
    """Of a comment's mark, only a quote that is still open stays."""
    return '"' * (match[0].count('"') % 2)


def _expanded(text: str, separator: str) -> str:
    def expand(match: re.Match[str]) -> str:
        axes = re.findall(r"[a-zA-Z]+", match[2])
        return separator.join(
            f"{match[1]}_{axis}" for axis in (axes[0] if len(axes) == 1 else axes)
        )

    return _LISTED.sub(expand, text)


def _split(text: str, separator: str) -> list[str]:
    hidden = re.sub(_BRACKETS, lambda match: match[0].replace(separator, " "), text)
    return Dialect(separator).split(hidden.strip(" "))


def _trimmed(fields: list[str]) -> list[str]:
    return fields[: filled(fields)]


def _joined(words: list[str], belongs: Callable[[str, str], bool]) -> list[str]:
    """With each word that belongs to the one before joined to it."""
    joined: list[str] = []
    for word in words:
        if joined and belongs(joined[-1], word):
            joined[-1] += f" {word}"
        else:
            joined.append(word)
    return joined


def as_names(fields: list[str], below: list[str]) -> list[Name]:
    """With the units that a line ``below`` gives, if one does."""
    # pandas numbers a name that it has met before.
    known = {*fields}
    fields = [f[:-2] if re.search(r"\.\d$", f) and f[:-2] in known else f for f in fields]
    for units in (units for line in below for units in splittings(line)):
        if 0 < len(units) <= len(fields) and all(map(is_unit, units)):
            units = [f"[{unit.strip('[]()')}]" for unit in units] + [""] * len(fields)
            return [
                parse_name(f"{field} {unit}") for field, unit in zip(fields, units, strict=False)
            ]
    return [*map(parse_name, fields)]


def names_a_pose(line: str) -> bool:
    if not (re.search("(?is)z|3", line) and re.search("(?is)y|2", line)):
        return False
    return any(mentions_a_pose(as_names(fields, [])) for fields in splittings(line))


def is_a_list_of(width: int, line: str) -> bool:
    """Whether a line has a name for each column, and is not a sentence of as many words."""
    is_comment = line.lstrip("\"' ").startswith(("#", "%", "//"))
    for fields in splittings(line):
        if len(fields) == width and not any(_PROSE.fullmatch(field) for field in fields):
            is_spaced = not re.search("[,;|\t]", line)
            terse = sum(len(f) < 4 or not f.isalpha() for f in fields) >= width / 2
            if terse or not (is_comment and is_spaced):
                return True
    return False


def stated_order(line: str) -> tuple[int, ...] | None:
    """The places of w, x, y and z in a quaternion that the line mentions."""
    if "w" not in line.lower() and "scalar" not in line.lower():
        return None
    for pattern, order in _ORDER_IN_WORDS.items():
        if re.search(rf"(?i)(?<![a-z])({pattern})(?![a-z])", line):
            return order
    for fields in splittings(line):
        if len(found := quaternions(as_names(fields, []))) == 1:
            columns = found[0][1]
            return tuple(sorted(columns).index(column) for column in columns)
    return None
