"""Pose graphs in g2o's text format."""

import math
import os
import re
import warnings
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._utils.files import LineError, as_text, naming, read_bytes, write_atomically
from ..groups import SE2, SE3, SO2
from ..groups.validation import ROUNDING_TOLERANCE
from ..optim.pose_graph import PoseGraph, clamped
from ..optim.spanning import spanning_forest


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


@dataclass
class _Content:
    """The rows of a file, and what was left out of them or filled in."""

    group: Any = None
    vertices: list[_Row] = field(default_factory=list)
    edges: list[_Row] = field(default_factory=list)
    fixes: list[_Row] = field(default_factory=list)
    skipped: Counter[str] = field(default_factory=Counter)
    skipped_ids: set[int] = field(default_factory=set)
    lines_without_information: list[int] = field(default_factory=list)


def read_g2o(
    path: str | os.PathLike[str], *, max_bytes: int = 2**29, skip_unknown: bool = False
) -> PoseGraph:
    """Read a pose graph from a g2o file, gzipped or not.

    Without vertices, the poses are made by following the edges. ``FIX`` lines fill ``fixed``, and
    ``PARAMS_*`` lines are ignored. An edge with no information gets the identity, and indefinite
    information is clamped, each with a warning.

    Args:
        path: The file.
        max_bytes: The largest size that is read, packed or unpacked.
        skip_unknown: Whether to drop records of other kinds, such as priors and landmarks, with
            one warning. Edges and ``FIX`` entries that name a dropped vertex go with it.

    Returns:
        The graph in float64 on the CPU, with its poses in the order of their ``ids``.

    Raises:
        ValueError: The file is too large or has a fault, whose line is named.
    """
    with naming(path):
        content = _parse(read_bytes(path, max_bytes), skip_unknown)
        group, vertices, edges, fixes = (
            content.group,
            content.vertices,
            content.edges,
            content.fixes,
        )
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
    if content.skipped:
        warnings.warn(f"{path}: skipped {_listed(content.skipped)}", stacklevel=2)
    if lines := content.lines_without_information:
        warnings.warn(
            f"{path}: {len(lines)} edges have no information, the first on line {lines[0]}; "
            "the identity is taken",
            stacklevel=2,
        )
    information, (i, j) = triangles.new_empty(len(edges), group.dof, group.dof), _upper(group)
    information[:, i, j] = information[:, j, i] = triangles
    fixed = _integers([places[i] for row in fixes for i in row.ids]) if fixes else None
    return PoseGraph(
        poses, pairs, measurements, clamped(information, os.fspath(path)), fixed, _integers(ids)
    )


def _parse(data: bytes, skip_unknown: bool) -> _Content:
    content, lines = _Content(), [*as_text(data)]
    has_points = any(re.match(r"[^#%/]*\d\.\d", line) for line in lines)
    for number, line in enumerate(lines, 1):
        if not (fields := _fields(line, has_points)):
            continue
        tag, is_ended = fields[0].upper(), line.endswith("\n")
        if tag in _RECORDS:
            _add_record(content, number, tag, fields[1:], is_ended)
        elif tag == "FIX":
            content.fixes.append(_row(number, fields[1:], len(fields)))
        elif not re.fullmatch(r"[A-Z][\w:.-]*", tag):
            raise LineError(number, f"{fields[0][:40]!r} is not the name of a record")
        elif len(fields) == 1 and not is_ended:
            raise LineError(number, f"{fields[0][:40]!r} stands alone; is the row truncated?")
        elif tag.startswith("PARAMS_"):
            continue  # Only records of unknown kinds refer to these.
        elif skip_unknown:
            content.skipped[tag[:40]] += 1
            if tag.startswith("VERTEX") and re.fullmatch(r"[+-]?\d{1,19}", "".join(fields[1:2])):
                content.skipped_ids.add(int(fields[1]))
        else:
            raise LineError(
                number,
                f"the record {fields[0][:40]!r} is unknown; known are {', '.join(_RECORDS)} and "
                "FIX. Pass skip_unknown=True to read the graph without the others",
            )
    _drop_references(content)
    if not content.vertices and not content.edges:
        besides = f" but for {_listed(content.skipped)}" if content.skipped else ""
        raise ValueError(f"it holds no vertices and no edges{besides}")
    return content


def _add_record(content: _Content, line: int, tag: str, fields: list[str], is_ended: bool) -> None:
    record = _RECORDS[tag]
    content.group = group = content.group or record.group
    if group is not record.group:
        raise LineError(line, f"{tag} follows records of {group.__name__}")
    count, size = record.ids + record.numbers, group.dof
    if record.ids == 2 and len(fields) == count - size * (size + 1) // 2:
        # A file that was cut here looks the same, unless it gives information nowhere.
        if not is_ended and not 0 < len(content.lines_without_information) == len(content.edges):
            raise LineError(
                line,
                f"the file ends where the information of {tag} should start; is the row "
                "truncated? If the edge has none, end the row with a line break",
            )
        content.lines_without_information.append(line)
        fields = fields + [str(int(i == j)) for i in range(size) for j in range(i, size)]
    if len(fields) != count:
        doubt = "; is the row truncated?" * (len(fields) < count)
        raise LineError(line, f"{tag} takes {count} numbers, but has {len(fields)}{doubt}")
    (content.vertices, content.edges)[record.ids - 1].append(_row(line, fields, record.ids))


def _drop_references(content: _Content) -> None:
    """Drop what names a skipped vertex, unless a pose has the same id."""
    gone = content.skipped_ids - {row.ids[0] for row in content.vertices}
    edges = [row for row in content.edges if gone.isdisjoint(row.ids)]
    fixes = [row._replace(ids=[i for i in row.ids if i not in gone]) for row in content.fixes]
    content.skipped += Counter(
        {
            "edges to skipped vertices": len(content.edges) - len(edges),
            "FIX of skipped vertices": sum(i in gone for row in content.fixes for i in row.ids),
        }
    )
    content.edges, content.fixes = edges, [row for row in fixes if row.ids]


def _listed(counts: Counter[str]) -> str:
    return ", ".join(f"{count} {name}" for name, count in counts.items())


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
