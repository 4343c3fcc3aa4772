"""A reader for the links and joints of a URDF file. It ignores meshes, inertias and the rest."""

import math
import os
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple
from xml.etree.ElementTree import Element

import torch
from torch import Tensor

from .._utils.files import naming, read_bytes
from ..backends.selection import use_backend
from ..groups import SE3, SO3
from .elements import check_attributes, numbers_of, parse, refuse, text_of
from .skeleton import depth_first

# The degrees of freedom of each type of joint. The spherical one is PyBullet's extension.
DOF = {
    "revolute": 1,
    "continuous": 1,
    "prismatic": 1,
    "fixed": 0,
    "planar": 3,
    "spherical": 3,
    "floating": 6,
}
_NO_ROTATION = (0, 0, 0, 1)


class Link(NamedTuple):
    """A link and the joint above it. Pickles hold these fields by name, so each needs a default.

    A joint with one degree of freedom is at ``multiplier q[coordinate] + offset``. One with more
    takes consecutive entries of q from ``coordinate`` on.
    """

    parent: int = -1
    kind: str = "fixed"
    xyz: tuple[float, ...] = (0, 0, 0)
    rpy: tuple[float, ...] = (0, 0, 0)
    axis: tuple[float, ...] = (1, 0, 0)
    coordinate: int = 0
    multiplier: float = 1
    offset: float = 0
    quat_xyzw: tuple[float, ...] = _NO_ROTATION  # Either this or rpy is the identity.


class Robot(NamedTuple):
    """A robot's links by name, depth first, and the limits of each entry of q by name, in order."""

    links: dict[str, Link]
    limits: dict[str, tuple[float, float]]


def read_urdf(
    path: str | os.PathLike[str], max_bytes: int, joint_names: Sequence[str] | None = None
) -> Robot:
    """Read a URDF file, whose positions are ordered as ``joint_names`` or else depth first."""
    with naming(path):
        robot = parse(read_bytes(path, max_bytes))
        names, joints = [*_by_name(robot, "link")], _by_name(robot, "joint")
        above = _joints_above(joints, names)
        root, *children = order = _link_order(names, above)
        moving = [above[name] for name in children if above[name].get("type") != "fixed"]
        independent = [joint for joint in moving if joint.find("mimic") is None]
        if joint_names is not None:
            independent = _in_order(independent, joint_names, joints)
        coordinates, limits = _assign_coordinates(independent, joints)
        indices = {name: index for index, name in enumerate(order)}
        links = {name: _link(above[name], indices, joints, coordinates) for name in children}
        return Robot({root: Link(), **links}, limits)


def _link_order(names: list[str], above: dict[str, Element]) -> list[str]:
    """Sort the links depth first, and check that they form a single tree."""
    indices = {name: index for index, name in enumerate(names)}
    parents = [
        indices[_link_name(above[name], "parent")] if name in above else -1 for name in names
    ]
    order = [names[index] for index in depth_first(parents)]
    if unreached := sorted(set(names) - set(order)):
        raise ValueError(f"the joints above link {unreached[0]!r} form a cycle")
    if len(roots := [name for name in names if name not in above]) != 1:
        raise ValueError(f"a robot has one root link, but this has {len(roots)}: {roots[:5]}")
    return order


def _assign_coordinates(
    independent: list[Element], joints: dict[str, Element]
) -> tuple[dict[str, int], dict[str, tuple[float, float]]]:
    """Return the index in q at which each joint starts, and the limits of each entry of q."""
    coordinates: dict[str, int] = {}
    limits: dict[str, tuple[float, float]] = {}
    for joint in independent:
        coordinates[joint.attrib["name"]] = len(limits)
        for name in _coordinate_names(joint):
            if joints.get(name, joint) is not joint:
                refuse(joints[name], f"the name is taken by a part of {joint.get('name')!r}")
            limits[name] = _limits(joint)
    return coordinates, limits


def origins(links: Sequence[Link]) -> Tensor:
    """Return the pose of each joint's frame in its parent link, (N, 4, 4) in float64."""
    rows = [(*link.xyz, *link.rpy, *link.quat_xyzw) for link in links]
    xyz, rpy, quat = torch.tensor(rows, dtype=torch.float64, device="cpu").split((3, 3, 4), 1)
    with use_backend("torch"):  # This is not worth a kernel.
        R = SO3.from_euler(rpy, "xyz") @ SO3.from_quaternion(quat, order="xyzw")
        # A rounded cos(π / 2) is set to zero, so that it folds away in the kernel.
        return SE3.from_rotation_translation(R.masked_fill(R.abs() < 1e-15, 0), xyz)


def _coordinate_names(joint: Element) -> list[str]:
    name, dof = joint.attrib["name"], DOF[joint.attrib["type"]]
    return [name] if dof == 1 else [f"{name}[{k}]" for k in range(dof)]


def _in_order(
    independent: list[Element], names: Sequence[str], joints: dict[str, Element]
) -> list[Element]:
    """Sort the joints as ``names`` does, which gives each by its name or by its coordinates'."""
    parts = {joint.attrib["name"]: _coordinate_names(joint) for joint in independent}
    known = [part for own in parts.values() for part in own]
    wanted = [part for name in names for part in parts.get(name, [name])]
    problems = {
        "has fixed or mimic joints, which take no position": [
            name for name in wanted if name in joints and name not in parts
        ],
        "has unknown joints": [name for name in wanted if name not in known],
        "repeats": [name for name, count in Counter(wanted).items() if count > 1],
        "lacks": [name for name in known if name not in wanted],
    }
    for cause, offending in problems.items():
        if offending:
            raise ValueError(f"joint_names {cause}: {offending}; list each of {[*parts]} once")
    ordered = sorted(independent, key=lambda joint: wanted.index(_coordinate_names(joint)[0]))
    if wanted != [part for joint in ordered for part in _coordinate_names(joint)]:
        raise ValueError(
            f"joint_names splits or reorders one joint's coordinates; list each of {[*parts]} once"
        )
    return ordered


def _by_name(robot: Element, tag: str) -> dict[str, Element]:
    found: dict[str, Element] = {}
    for element in robot.findall(tag):
        if found.setdefault(text_of(element, "name"), element) is not element:
            refuse(element, "the name is taken")
    return found


def _link_name(joint: Element, which: str) -> str:
    """Return the name of a joint's "parent" or "child" link."""
    if (element := joint.find(which)) is None:
        refuse(joint, f"it has no <{which}>")
    return text_of(element, "link")


def _joints_above(joints: dict[str, Element], links: list[str]) -> dict[str, Element]:
    """Map the name of each link but the root to the joint whose child it is."""
    above: dict[str, Element] = {}
    known = set(links)
    for joint in joints.values():
        if (kind := text_of(joint, "type")) not in DOF:
            refuse(joint, f"the type {kind!r} is not supported; {', '.join(DOF)} are")
        for which in ("parent", "child"):
            if _link_name(joint, which) not in known:
                refuse(joint, f"its {which}, the link {_link_name(joint, which)!r}, is missing")
        if above.setdefault(child := _link_name(joint, "child"), joint) is not joint:
            refuse(joint, f"it closes a cycle: {child!r} hangs from {above[child].get('name')!r}")
    return above


def _limits(joint: Element) -> tuple[float, float]:
    if joint.get("type") not in ("revolute", "prismatic") or (limit := joint.find("limit")) is None:
        return -math.inf, math.inf
    return numbers_of(limit, "lower", 0)[0], numbers_of(limit, "upper", 0)[0]


def _with_origin(link: Link, origin: Element | None) -> Link:
    if origin is None:
        return link
    check_attributes(origin, ("xyz", "rpy", "quat_xyzw"), strict=True)
    link = link._replace(xyz=numbers_of(origin, "xyz", 0, 0, 0))
    by_angles = link._replace(rpy=numbers_of(origin, "rpy", 0, 0, 0))
    if "quat_xyzw" not in origin.attrib:
        return by_angles
    by_quaternion = link._replace(quat_xyzw=_unit(origin, "quat_xyzw", *_NO_ROTATION))
    if "rpy" in origin.attrib and origins([by_angles, by_quaternion]).diff(dim=0).norm() > 2e-3:
        refuse(origin, "its rpy and quat_xyzw are different rotations; remove one")
    return by_quaternion


def _unit(element: Element, attribute: str, *default: float) -> tuple[float, ...]:
    numbers = numbers_of(element, attribute, *default)
    if not (length := math.hypot(*numbers)):
        refuse(element, f"the {'axis' if element.tag == 'axis' else attribute} is zero")
    return tuple(x / length for x in numbers)


def _link(
    joint: Element, indices: dict[str, int], joints: dict[str, Element], coordinates: dict[str, int]
) -> Link:
    """Describe a joint's child link: its parent, its origin, its axis and its entry of q."""
    link = Link(indices[_link_name(joint, "parent")], joint.attrib["type"])
    link = _with_origin(link, joint.find("origin"))
    if link.kind == "fixed":
        return link
    if link.kind not in ("floating", "spherical") and (axis := joint.find("axis")) is not None:
        check_attributes(axis, ("xyz",))
        link = link._replace(axis=_unit(axis, "xyz", 1, 0, 0))
    leader, multiplier, offset = _follow_mimics(joint, joints)
    coordinate = coordinates[leader.attrib["name"]]
    return link._replace(coordinate=coordinate, multiplier=multiplier, offset=offset)


def _follow_mimics(joint: Element, joints: dict[str, Element]) -> tuple[Element, float, float]:
    """Return the independent joint that drives this one, with the total multiplier and offset."""
    leader, multiplier, offset, seen = joint, 1.0, 0.0, {joint}
    while (mimic := leader.find("mimic")) is not None:
        check_attributes(mimic, ("joint", "multiplier", "offset"))
        offset += multiplier * numbers_of(mimic, "offset", 0)[0]
        multiplier *= numbers_of(mimic, "multiplier", 1)[0]
        if (name := text_of(mimic, "joint")) not in joints or joints[name].get("type") == "fixed":
            refuse(leader, f"it mimics {name!r}, which is missing or fixed")
        if DOF[joint.attrib["type"]] > 1 or DOF[joints[name].attrib["type"]] > 1:
            refuse(leader, "only joints with one degree of freedom can mimic; remove its <mimic>")
        if (leader := joints[name]) in seen:
            refuse(joint, "it mimics in a cycle")
        seen.add(leader)
    return leader, multiplier, offset
