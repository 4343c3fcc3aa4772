"""The XML of a URDF file: its elements, their attributes, and errors that name their lines."""

import math
import re
from typing import NoReturn
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from .._utils.files import LineError, as_text

_OLD_XACRO = ("include", "macro", "property")  # These had no prefix.
_XACRO_ADVICE = "expand it first: xacro robot.xacro > robot.urdf"
_PADDING = "\0\x1a \t\r\n"  # C programs leave a NUL after the last tag, and DOS a Ctrl-Z.


def _decoded(data: bytes) -> str:
    """Decode as Unicode if the bytes are valid as such, and otherwise in the declared encoding.

    Unicode comes first because editors re-encode a file without changing its declaration.
    """
    unpadded = data.rstrip(_PADDING.encode())
    # In UTF-16 and UTF-32, the last tag may end in zero bytes of its own.
    data = unpadded + bytes(-len(unpadded) % 4) if b"\0" in unpadded else unpadded
    text = as_text(data).read().rstrip(_PADDING)
    if not re.search("[\udc80-\udcff]", text):
        return text
    declared = re.match(r"""\s*<\?xml[^>]*encoding\s*=\s*["']([\w.-]+)""", text)
    try:
        return data.decode(declared[1] if declared else "utf-8", "replace").lstrip("\ufeff")
    except LookupError as error:
        raise ValueError(f"it declares an {error}") from None


def parse(data: bytes) -> Element:
    """Return the ``<robot>`` element. No entity is expanded."""
    text = _decoded(data)
    skipped = text[: len(text) - len(text.lstrip())].count("\n")  # ROS allows leading space.
    parser, builder = expat.ParserCreate("utf-8"), TreeBuilder()

    def refuse_line(cause: str) -> NoReturn:
        raise LineError(parser.CurrentLineNumber + skipped, cause)

    def start(tag: str, attributes: dict[str, str]) -> None:
        if tag.startswith("xacro:"):
            refuse_line(f"<{tag}> is xacro; {_XACRO_ADVICE}")
        builder.start(tag, attributes | {"": str(parser.CurrentLineNumber + skipped)})

    def doctype(name: str, system: str | None, public: str | None, has_subset: int) -> None:
        if system or public or has_subset:
            refuse_line("a DOCTYPE may declare entities, and none is expanded; remove it")

    parser.StartElementHandler, parser.EndElementHandler = start, builder.end
    parser.CharacterDataHandler, parser.StartDoctypeDeclHandler = builder.data, doctype
    try:
        parser.Parse(text.lstrip().encode(), True)
    except expat.ExpatError as error:
        refuse_line(f"it is not well-formed XML: {expat.ErrorString(error.code)}")
    robot = builder.close()
    if robot.tag != "robot":
        refuse(robot, "a URDF file starts with <robot>")
    for element in robot:
        if element.tag in _OLD_XACRO and "xmlns:xacro" in robot.attrib:
            refuse(element, f"this is xacro; {_XACRO_ADVICE}")
    return robot


def refuse(element: Element, cause: str) -> NoReturn:
    """Raise an error at the element's line, which ``parse`` keeps in a nameless attribute."""
    name = f" {element.get('name')!r}" if "name" in element.attrib else ""
    raise LineError(int(element.attrib[""]), f"<{element.tag}>{name}: {cause}")


def text_of(element: Element, attribute: str, default: str | None = None) -> str:
    """Return an attribute's text, and refuse it if it is missing, badly encoded or xacro."""
    if (text := element.get(attribute, default)) is None:
        refuse(element, f"it has no {attribute}")
    if "\ufffd" in text:
        refuse(element, f"its {attribute} is not in the declared encoding; save the file as UTF-8")
    if "${" in text or "$(" in text:
        refuse(element, f"{text[:60]!r} is xacro; {_XACRO_ADVICE}")
    return text


def numbers_of(element: Element, attribute: str, *default: float) -> tuple[float, ...]:
    """Return an attribute's numbers, as many as the default has. Only a limit may be infinite."""
    if attribute not in element.attrib:
        return default
    text = text_of(element, attribute)
    try:
        numbers = tuple(map(float, text.split()))
    except ValueError:
        numbers = ()
    is_valid = (lambda x: not math.isnan(x)) if element.tag == "limit" else math.isfinite
    if len(numbers) != len(default) or not all(map(is_valid, numbers)):
        refuse(element, f"{attribute} must be {len(default)} finite numbers, got {text[:60]!r}")
    return numbers


def check_attributes(element: Element, known: tuple[str, ...], *, strict: bool = False) -> None:
    """Refuse values that would be dropped in favour of a default.

    Unless ``strict``, an unknown attribute passes beside all the known ones, since it then cannot
    be a misspelling of one. Real robots have ``<axis xyz="0 1 0" rpy="0 0 0"/>``.
    """
    unknown = [name for name in element.attrib if name not in ("", *known) and "xmlns" not in name]
    advice = f"it takes the attributes {', '.join(known)}"
    if unknown and (strict or not all(name in element.attrib for name in known)):
        refuse(element, f"the attribute {unknown[0]!r} is unknown; rename or remove it: {advice}")
    if len(element) or re.search(r"\d", element.text or ""):
        refuse(element, f"values between its tags are not URDF; {advice}")
