"""The links and joints of a URDF file. Meshes, inertias and the rest are not looked at."""

import math
import os
import re
from typing import NamedTuple, NoReturn
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from .._files import LineError, as_text, naming, read_bytes
from .skeleton import depth_first

_KINDS = ("revolute", "continuous", "prismatic", "fixed")
_OLD_XACRO = ("include", "macro", "property")  # which had no prefix
_EXPAND = "expand it first: xacro robot.xacro > robot.urdf"


class Link(NamedTuple):
    """With its joint, whose position is ``multiplier q[coordinate] + offset``."""

    parent: int = -1
    kind: str = "fixed"
    xyz: tuple[float, ...] = (0, 0, 0)
    rpy: tuple[float, ...] = (0, 0, 0)
    axis: tuple[float, ...] = (1, 0, 0)
    coordinate: int = 0
    multiplier: float = 1
    offset: float = 0


class Robot(NamedTuple):
    links: dict[str, Link]  # depth first
    limits: dict[str, tuple[float, float]]  # of the joints that move on their own, in that order


def read_urdf(path: str | os.PathLike[str], max_bytes: int) -> Robot:
    with naming(path):
        robot = _parse(read_bytes(path, max_bytes))
        names, joints = [*_by_name(robot, "link")], _by_name(robot, "joint")
        above = _joints_above(joints, names)
        places = {name: place for place, name in enumerate(names)}
        parents = [places[_end(above[name], "parent")] if name in above else -1 for name in names]
        order = [names[place] for place in depth_first(parents)]
        if lost := sorted(set(names) - set(order)):
            raise ValueError(f"the joints above link {lost[0]!r} form a cycle")
        if len(roots := [name for name in names if name not in above]) != 1:
            raise ValueError(f"a robot has one root link, but this has {len(roots)}: {roots[:5]}")

        moving = [above[name] for name in order[1:] if above[name].get("type") != "fixed"]
        limits = {j.attrib["name"]: _limits(j) for j in moving if j.find("mimic") is None}
        coordinates = {name: place for place, name in enumerate(limits)}
        places = {name: place for place, name in enumerate(order)}
        links = {name: _link(above[name], places, joints, coordinates) for name in order[1:]}
        return Robot({order[0]: Link(), **links}, limits)


def _decoded(data: bytes) -> str:
    """As Unicode if it is that, since editors leave a declaration as it was; else as declared."""
    text = as_text(data).read()
    if not re.search("[\udc80-\udcff]", text):
        return text
    declared = re.match(r"""\s*<\?xml[^>]*encoding\s*=\s*["']([\w.-]+)""", text)
    try:
        return data.decode(declared[1] if declared else "utf-8", "replace").lstrip("\ufeff")
    except LookupError as error:
        raise ValueError(f"it declares an {error}") from None


def _parse(data: bytes) -> Element:
    text = _decoded(data)
    skipped = text[: len(text) - len(text.lstrip())].count("\n")  # XML allows none; ROS does
    parser, builder = expat.ParserCreate("utf-8"), TreeBuilder()

    def refuse(cause: str) -> NoReturn:
        raise LineError(parser.CurrentLineNumber + skipped, cause)

    def start(tag: str, attributes: dict[str, str]) -> None:
        if tag.startswith("xacro:"):
            refuse(f"<{tag}> is xacro; {_EXPAND}")
        builder.start(tag, attributes | {"": str(parser.CurrentLineNumber + skipped)})

    def doctype(name: str, system: str | None, public: str | None, has_subset: int) -> None:
        if system or public or has_subset:
            refuse("a DOCTYPE may declare entities, and none is expanded; remove it")

    parser.StartElementHandler, parser.EndElementHandler = start, builder.end
    parser.StartDoctypeDeclHandler = doctype
    try:
        parser.Parse(text.lstrip().encode(), True)
    except expat.ExpatError as error:
        refuse(f"it is not well-formed XML: {expat.ErrorString(error.code)}")
    robot = builder.close()
    if robot.tag != "robot":
        _refuse(robot, "a URDF file starts with <robot>")
    for element in robot:
        if element.tag in _OLD_XACRO and "xmlns:xacro" in robot.attrib:
            _refuse(element, f"this is xacro; {_EXPAND}")
    return robot


def _refuse(element: Element, cause: str) -> NoReturn:
    """The attribute with no name holds the line."""
    name = f" {element.get('name')!r}" if "name" in element.attrib else ""
    raise LineError(int(element.attrib[""]), f"<{element.tag}>{name}: {cause}")


def _text(element: Element, attribute: str, default: str | None = None) -> str:
    if (text := element.get(attribute, default)) is None:
        _refuse(element, f"it has no {attribute}")
    if "\ufffd" in text:
        _refuse(element, f"its {attribute} is not in the declared encoding; save the file as UTF-8")
    if "${" in text or "$(" in text:
        _refuse(element, f"{text[:60]!r} is xacro; {_EXPAND}")
    return text


def _numbers(element: Element | None, attribute: str, *default: float) -> tuple[float, ...]:
    if element is None or attribute not in element.attrib:
        return default
    text = _text(element, attribute)
    try:
        numbers = tuple(map(float, text.split()))
    except ValueError:
        numbers = ()
    is_fit = (lambda x: not math.isnan(x)) if element.tag == "limit" else math.isfinite
    if len(numbers) != len(default) or not all(map(is_fit, numbers)):
        _refuse(element, f"{attribute} must be {len(default)} finite numbers, got {text[:60]!r}")
    return numbers


def _by_name(robot: Element, tag: str) -> dict[str, Element]:
    found: dict[str, Element] = {}
    for element in robot.findall(tag):
        if found.setdefault(_text(element, "name"), element) is not element:
            _refuse(element, "the name is taken")
    return found


def _end(joint: Element, which: str) -> str:
    if (element := joint.find(which)) is None:
        _refuse(joint, f"it has no <{which}>")
    return _text(element, "link")


def _joints_above(joints: dict[str, Element], links: list[str]) -> dict[str, Element]:
    above: dict[str, Element] = {}
    known = set(links)
    for joint in joints.values():
        if (kind := _text(joint, "type")) not in _KINDS:
            _refuse(joint, f"the type {kind!r} is not supported; {', '.join(_KINDS)} are")
        for which in ("parent", "child"):
            if _end(joint, which) not in known:
                _refuse(joint, f"its {which}, the link {_end(joint, which)!r}, is missing")
        if above.setdefault(child := _end(joint, "child"), joint) is not joint:
            _refuse(joint, f"it closes a cycle: {child!r} hangs from {above[child].get('name')!r}")
    return above


def _limits(joint: Element) -> tuple[float, float]:
    if joint.get("type") == "continuous" or (limit := joint.find("limit")) is None:
        return -math.inf, math.inf
    return _numbers(limit, "lower", 0)[0], _numbers(limit, "upper", 0)[0]


def _link(
    joint: Element, places: dict[str, int], joints: dict[str, Element], coordinates: dict[str, int]
) -> Link:
    xyz, rpy = (_numbers(joint.find("origin"), name, 0, 0, 0) for name in ("xyz", "rpy"))
    link = Link(places[_end(joint, "parent")], joint.attrib["type"], xyz, rpy)
    if link.kind == "fixed":
        return link
    axis = _numbers(joint.find("axis"), "xyz", 1, 0, 0)
    if not (length := math.hypot(*axis)):
        _refuse(joint, "its axis is zero")
    leader, multiplier, offset, seen = joint, 1.0, 0.0, {joint}
    while (mimic := leader.find("mimic")) is not None:
        offset += multiplier * _numbers(mimic, "offset", 0)[0]
        multiplier *= _numbers(mimic, "multiplier", 1)[0]
        if (name := _text(mimic, "joint")) not in joints or joints[name].get("type") == "fixed":
            _refuse(leader, f"it mimics {name!r}, which is missing or fixed")
        if (leader := joints[name]) in seen:
            _refuse(joint, "it mimics in a cycle")
        seen.add(leader)
    unit, coordinate = tuple(x / length for x in axis), coordinates[leader.attrib["name"]]
    return link._replace(axis=unit, coordinate=coordinate, multiplier=multiplier, offset=offset)
