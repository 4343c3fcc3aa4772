"""Reads the declaration of an argument: a group, a length, a shape, or a keyword that has one."""

from operator import attrgetter
from typing import Any, NamedTuple

from ..symbolic.linalg import Shape

Declaration = type | int | str | tuple[int | str, ...]


class Declared(NamedTuple):
    """A declaration whose keywords have been replaced by their values.

    Attributes:
        shapes: The shapes that one element may have.
        formulas: The formulas of its group, or None.
        group: The group's class, or None.
    """

    shapes: tuple[Shape, ...]
    formulas: Any = None
    group: Any = None


def check(declaration: object, keywords: list[str]) -> None:
    """Raise if a declaration is malformed, or names something that is not among ``keywords``."""
    parts = declaration if isinstance(declaration, tuple | list) else [declaration]
    for part in parts:
        if isinstance(part, str):
            if part.partition(".")[0] not in keywords:
                raise ValueError(
                    f"fuse: {part!r} names no keyword-only parameter of the function, and no "
                    "undeclared one with a default"
                )
        elif not (part is declaration and hasattr(part, "_formulas")):
            _size(part)


def resolve(declaration: Any, constants: dict[str, Any]) -> Declared:
    """Evaluate a declaration for the given values of the function's constants."""

    def value(part: Any) -> Any:
        if not isinstance(part, str):
            return part
        keyword, _, attribute = part.partition(".")
        return attrgetter(attribute)(constants[keyword]) if attribute else constants[keyword]

    declaration = value(declaration)
    if formulas := getattr(declaration, "_formulas", None):
        return Declared(formulas.shapes, formulas, declaration)
    parts = declaration if isinstance(declaration, tuple | list) else [declaration]
    return Declared((tuple(_size(value(part)) for part in parts),))


def _size(size: Any) -> int:
    if isinstance(size, bool) or not hasattr(size, "__index__"):
        raise TypeError(
            "fuse: declare each argument as a group, a length, a shape or (), as in "
            f"@fuse(SE3, 3, (2, 2), ()); got {size!r}"
        )
    if size < 1:
        raise ValueError(f"fuse: a length must be positive, got {size}")
    return int(size)
