"""Showing users' file names as labels in a figure."""

from typing import Any

# In a monospaced font, a number of characters is a width.
LABEL_STYLE: dict[str, Any] = {"family": "monospace", "parse_math": False, "usetex": False}


def fit_label(name: str, width: int, lines: int) -> str:
    """Wrap a name into at most ``lines`` lines of ``width`` characters, for ``LABEL_STYLE``.

    A name that is too long loses its middle. Characters that the font lacks are escaped, as in
    Python, since they would all be drawn as the same box.
    """
    from matplotlib.font_manager import FontProperties, findfont, get_font

    glyphs = get_font(findfont(FontProperties(family=[LABEL_STYLE["family"]]))).get_charmap()
    name = "".join(c if c.isprintable() and ord(c) in glyphs else ascii(c)[1:-1] for c in name)
    if len(name) > (room := width * lines):
        head = room // 3
        name = f"{name[:head]}…{name[head + 1 - room :]}"
    return "\n".join(name[start : start + width] for start in range(0, len(name), width))
