"""Pose graphs in g2o's text format."""

import math
import os
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._files import LineError, as_text, naming, read_bytes, write_atomically
from ..groups import SE2, SE3, SO2
from ..groups.validation import ROUNDING_TOLERANCE
from .pose_graph import PoseGraph, clamped
from .spanning import spanning_forest


class _Record(NamedTuple):
    group: Any
    ids: int
    numbers: int  # the pose's, and then for an edge the upper triangle of its information


_RECORDS = {
    "VERTEX_SE2": _Record(SE2, 1, 3),
    "EDGE_SE2": _Record(SE2, 2, 3 + 6),
    "VERTEX_SE3:QUAT": _Record(SE3, 1, 7),
    "EDGE_SE3:QUAT": _Record(SE3, 2, 7 + 21),
}


class _Row(NamedTuple):
    line: int
    ids: list[int]
    numbers: list[float]


def read_g2o(path: str | os.PathLike[str], *, max_bytes: int = 2**29) -> PoseGraph:
    """A graph in float64, with its poses in the order of their ``ids``, from a file gzipped or not.

    Without vertices, the poses are made by following the edges. ``FIX`` lines fill ``fixed``.
    Indefinite information is clamped, with a warning. A fault raises ``ValueError`` with its line.
    """
    with naming(path):
        group, vertices, edges, fixes = _parse(read_bytes(path, max_bytes))
        vertices.sort(key=lambda row: row.ids)
        ids = [row.ids[0] for row in vertices] or sorted({i for row in edges for i in row.ids})
        places = {vertex: place for place, vertex in enumerate(ids)}
        for place, row in enumerate(vertices):
            if places[row.ids[0]] != place:
                raise LineError(
                    vertices[place + 1].line, f"vertex {row.ids[0]} is already on line {row.line}"
                )
        for row in (*edges, *fixes):
            if missing := [i for i in row.ids if i not in places]:
                raise LineError(row.line, f"there is no vertex {missing[0]}")
        pairs = _integers([places[i] for row in edges for i in row.ids]).view(-1, 2)
        measurements, triangles = _poses(group, edges, 2)
        poses = (
            _poses(group, vertices, 1)[0]
            if vertices
            else _by_edges(group, len(ids), pairs, measurements)
        )
    information, (i, j) = triangles.new_empty(len(edges), group.dof, group.dof), _upper(group)
    information[:, i, j] = information[:, j, i] = triangles
    fixed = _integers([places[i] for row in fixes for i in row.ids]) if fixes else None
    return PoseGraph(
        poses, pairs, measurements, clamped(information, os.fspath(path)), fixed, _integers(ids)
    )


def _parse(data: bytes) -> tuple[Any, list[_Row], list[_Row], list[_Row]]:
    group, rows = None, ([], [], [])  # type: ignore[var-annotated]
    lines = [*as_text(data)]
    has_points = any(re.match(r"[^#%/]*\d\.\d", line) for line in lines)
    for number, line in enumerate(lines, 1):
        if not (fields := _fields(line, has_points)):
            continue
        record = _RECORDS.get(tag := fields[0].upper())
        if tag == "FIX":
            rows[2].append(_row(number, fields[1:], len(fields)))
            continue
        if record is None:
            known = ", ".join([*_RECORDS, "FIX"])
            raise LineError(number, f"the record {fields[0][:40]!r} is unknown; known are {known}")
        if (group := group or record.group) is not record.group:
            raise LineError(number, f"{tag} follows records of {group.__name__}")
        if len(fields) - 1 != (count := record.ids + record.numbers):
            doubt = "; is the row truncated?" * (len(fields) <= count)
            raise LineError(
                number, f"{tag} takes {count} numbers, but has {len(fields) - 1}{doubt}"
            )
        rows[record.ids - 1].append(_row(number, fields[1:], record.ids))
    if group is None:
        raise ValueError("it holds no vertices and no edges")
    return group, *rows


def _fields(line: str, has_points: bool) -> list[str]:
    """Commas that follow the record's name separate fields, and others may be decimal marks."""
    line = re.sub(r"(#|%|//).*", "", line) if "#" in line or "%" in line or "/" in line else line
    for mark in "\"';\ufeff\x1a":
        line = line.replace(mark, " ")
    if "," in line:
        line = line.replace(
            ",", " " if re.match(r"\s*[^\s,]*\s*,", line) else "," if has_points else "."
        )
    return line.replace("−", "-").split()


def _row(line: int, fields: list[str], ids: int) -> _Row:
    try:
        row = _Row(line, [*map(int, fields[:ids])], [*map(float, fields[ids:])])
    except ValueError as error:
        raise LineError(
            line, f"{str(error).rpartition(': ')[2][:40]} is not an id or a number"
        ) from None
    if not math.isfinite(sum(row.numbers)) or not all(abs(i) < 2**63 for i in row.ids):
        raise LineError(line, "a number is NaN, infinite or too large")
    return row


def _integers(values: list[int]) -> Tensor:
    return torch.tensor(values, dtype=torch.int64, device="cpu")


def _upper(group: Any) -> Tensor:
    return torch.triu_indices(group.dof, group.dof, device="cpu")


def _poses(group: Any, rows: list[_Row], ids: int) -> tuple[Tensor, Tensor]:
    """And the numbers that follow them."""
    [width] = (r.numbers for r in _RECORDS.values() if r[:2] == (group, ids))
    numbers = torch.tensor([row.numbers for row in rows], dtype=torch.float64, device="cpu")
    numbers = numbers.view(-1, width)
    if group is SE2:
        position, angle, rest = numbers.tensor_split([2, 3], 1)
        return SE2.from_rotation_translation(SO2.exp(angle), position), rest
    position, quaternion, rest = numbers.tensor_split([3, 7], 1)
    lengths = quaternion.norm(dim=1)
    for row in ((lengths - 1).abs() > ROUNDING_TOLERANCE).nonzero()[:1, 0].tolist():
        raise LineError(rows[row].line, f"the quaternion has length {lengths[row]:.3g}, not 1")
    return SE3.from_translation_quaternion(position, quaternion, order="xyzw"), rest


def _by_edges(group: Any, count: int, pairs: Tensor, measurements: Tensor) -> Tensor:
    """Each piece from the identity, along a tree: every pass doubles how far a pose looks back."""
    parents, edges = map(_integers, spanning_forest(count, pairs)[1:])
    is_forward = (pairs[edges, 0] == parents)[:, None, None]
    steps = measurements[edges].where(is_forward, group.inverse(measurements[edges]))
    poses = steps.where(
        (edges >= 0)[:, None, None], group.identity(dtype=steps.dtype, device="cpu")
    )
    for _ in range(count.bit_length()):
        poses, parents = group.compose(poses[parents], poses), parents[parents]
    return group.project(poses)


def write_g2o(path: str | os.PathLike[str], graph: PoseGraph) -> None:
    """Write every digit, and replace ``path`` only once the file is complete."""
    if not isinstance(graph, PoseGraph):
        raise TypeError(f"write_g2o: expected a PoseGraph, got {type(graph).__name__}")
    if max(x.dim() for x in (graph.poses, graph.measurements, graph.information)) > 3:
        raise ValueError("write_g2o: a file holds one graph, not a batch of them")
    for name in ("poses", "measurements"):
        graph.group.validate(getattr(graph, name), name=name)
    with write_atomically(path, gzipped=os.fspath(path).endswith(".gz")) as file:
        file.writelines(line.encode() + b"\n" for line in _lines(graph))


def _lines(graph: PoseGraph) -> Iterator[str]:
    group, (i, j) = graph.group, _upper(graph.group)
    ids = torch.arange(len(graph.poses), device="cpu") if graph.ids is None else graph.ids.cpu()
    information = graph.information.detach().cpu().double().expand(len(graph.edges), -1, -1)
    triangles = (information[:, i, j] + information[:, j, i]) / 2
    vertex, edge = (tag for tag, record in _RECORDS.items() if record.group is group)
    for tag, numbered, numbers in (
        (vertex, ids[:, None], _numbers(group, graph.poses)),
        (
            edge,
            ids[graph.edges.cpu()],
            torch.cat([_numbers(group, graph.measurements), triangles], 1),
        ),
    ):
        for own, row in zip(numbered.tolist(), numbers.tolist(), strict=True):
            yield " ".join([tag, *map(repr, own + row)])
    if graph.fixed is not None:
        yield from (
            f"FIX {vertex}" for vertex in ids[torch.as_tensor(graph.fixed).cpu()].view(-1).tolist()
        )


def _numbers(group: Any, poses: Tensor) -> Tensor:
    poses = poses.detach().cpu().double()
    if group is SE2:
        return torch.cat([SE2.translation(poses), SO2.log(SE2.rotation(poses))], 1)
    return torch.cat(SE3.to_translation_quaternion(poses, order="xyzw"), 1)
