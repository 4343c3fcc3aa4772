"""Reading and writing pose graphs in g2o's text format."""

import math
import os
import re
import warnings
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._utils.files import LineError, as_text, naming, read_bytes, write_atomically
from ..groups import SE2, SE3, SO2
from ..optim.pose_graph import PoseGraph, clamped
from ..optim.spanning import spanning_forest
from .pose_rows import from_quaternions


class _Record(NamedTuple):
    group: Any
    ids: int
    numbers: int  # In an edge, the information's upper triangle follows the pose.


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
        ValueError: The file is too large or is invalid, in which case the line is named.

    Example:
        >>> import pathlib, tempfile
        >>> from torchlie.io import read_g2o
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "graph.g2o")
        ...     _ = path.write_text("EDGE_SE2 4 7 2 0 0 1 0 0 1 0 1")
        ...     graph = read_g2o(path)
        >>> graph.ids.tolist(), graph.edges.tolist(), graph.poses[:, 0, 2].tolist()
        ([4, 7], [[0, 1]], [0.0, 2.0])
    """
    with naming(path):
        content = _parse(read_bytes(path, max_bytes), skip_unknown)
        group, edges, ids = content.group, content.edges, _vertex_ids(content)
        index_of = {vertex: index for index, vertex in enumerate(ids)}
        pairs, fixed = _indices(edges, index_of).view(-1, 2), _indices(content.fixes, index_of)
        measurements, triangles = _poses(group, edges, ids=2)
        if content.vertices:
            poses, _ = _poses(group, content.vertices, ids=1)
        else:
            poses = _chain_edges(group, len(ids), pairs, measurements)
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
    information = clamped(information, os.fspath(path))
    anchors = fixed if content.fixes else None
    return PoseGraph(poses, pairs, measurements, information, anchors, _integers(ids))


def _vertex_ids(content: _Content) -> list[int]:
    """Sort the vertices and return their ids, or those in the edges if there are no vertices."""
    content.vertices.sort(key=lambda row: row.ids)
    for first, second in pairwise(content.vertices):
        if first.ids == second.ids:
            raise LineError(second.line, f"vertex {first.ids[0]} is already on line {first.line}")
    return sorted({i for row in content.vertices or content.edges for i in row.ids})


def _indices(rows: list[_Row], index_of: dict[int, int]) -> Tensor:
    """Return the index of each vertex that the rows name, in one flat tensor."""
    for row in rows:
        if missing := [i for i in row.ids if i not in index_of]:
            raise LineError(row.line, f"there is no vertex {missing[0]}")
    return _integers([index_of[i] for row in rows for i in row.ids])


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
        hint = "; is the row truncated?" * (len(fields) < count)
        raise LineError(line, f"{tag} takes {count} numbers, but has {len(fields)}{hint}")
    (content.vertices, content.edges)[record.ids - 1].append(_row(line, fields, record.ids))


def _drop_references(content: _Content) -> None:
    """Drop what names a skipped vertex, unless a pose has the same id."""
    gone = content.skipped_ids - {row.ids[0] for row in content.vertices}
    edges = [row for row in content.edges if gone.isdisjoint(row.ids)]
    fixes = [row._replace(ids=[i for i in row.ids if i not in gone]) for row in content.fixes]
    dropped_fixes = sum(i in gone for row in content.fixes for i in row.ids)
    content.skipped += Counter({"edges to skipped vertices": len(content.edges) - len(edges)})
    content.skipped += Counter({"FIX of skipped vertices": dropped_fixes})
    content.edges, content.fixes = edges, [row for row in fixes if row.ids]


def _listed(counts: Counter[str]) -> str:
    return ", ".join(f"{count} {name}" for name, count in counts.items())


def _fields(line: str, has_points: bool) -> list[str]:
    """Split a line. Commas are separators if one follows the record's name, else decimal marks."""
    line = re.sub(r"(#|%|//).*", "", line) if "#" in line or "%" in line or "/" in line else line
    for mark in "\"';\ufeff\x1a":
        line = line.replace(mark, " ")
    if "," in line:
        is_separator = re.match(r"\s*[^\s,]*\s*,", line)
        line = line.replace(",", " " if is_separator else "," if has_points else ".")
    return line.replace("−", "-").split()


def _row(line: int, fields: list[str], ids: int) -> _Row:
    try:
        row = _Row(line, [*map(int, fields[:ids])], [*map(float, fields[ids:])])
    except ValueError as error:
        culprit = str(error).rpartition(": ")[2][:40]
        raise LineError(line, f"{culprit} is not an id or a number") from None
    if not math.isfinite(sum(row.numbers)) or not all(abs(i) < 2**63 for i in row.ids):
        raise LineError(line, "a number is NaN, infinite or too large")
    return row


def _integers(values: list[int]) -> Tensor:
    return torch.tensor(values, dtype=torch.int64, device="cpu")


def _upper(group: Any) -> Tensor:
    return torch.triu_indices(group.dof, group.dof, device="cpu")


def _poses(group: Any, rows: list[_Row], ids: int) -> tuple[Tensor, Tensor]:
    """Return the poses in rows with this many ids, and the numbers that follow each pose."""
    [width] = (r.numbers for r in _RECORDS.values() if r[:2] == (group, ids))
    numbers = torch.tensor([row.numbers for row in rows], dtype=torch.float64, device="cpu")
    numbers = numbers.view(-1, width)
    if group is SE2:
        position, angle, rest = numbers.tensor_split([2, 3], 1)
        return SE2.from_rotation_translation(SO2.exp(angle), position), rest
    position, quaternion, rest = numbers.tensor_split([3, 7], 1)
    poses = from_quaternions(
        position.numpy(), quaternion.numpy(), lambda i, why: LineError(rows[i].line, why), "xyzw"
    )
    return poses, rest


def _chain_edges(group: Any, count: int, pairs: Tensor, measurements: Tensor) -> Tensor:
    """Compose the measurements along a spanning forest whose roots are at the identity.

    This uses pointer jumping: each pass doubles the distance from a pose to its recorded ancestor.
    """
    parents, edges = map(_integers, spanning_forest(count, pairs)[1:])
    is_forward = (pairs[edges, 0] == parents)[:, None, None]
    steps = measurements[edges].where(is_forward, group.inverse(measurements[edges]))
    identity = group.identity(dtype=steps.dtype, device="cpu")
    poses = steps.where((edges >= 0)[:, None, None], identity)
    for _ in range(count.bit_length()):
        poses, parents = group.compose(poses[parents], poses), parents[parents]
    return group.project(poses)


def write_g2o(path: str | os.PathLike[str], graph: PoseGraph) -> None:
    """Write a pose graph in full precision, replacing ``path`` only once the file is complete.

    Args:
        path: The file. It is gzipped if its name ends in .gz.
        graph: One graph of SE2 or SE3 poses. Vertices are numbered by its ``ids``, or else from 0,
            and its ``fixed`` poses become ``FIX`` lines.

    Raises:
        TypeError: ``graph`` is not a `PoseGraph`.
        ValueError: The graph is batched, or a pose or a measurement is not in its group.
        OSError: The file cannot be written.
    """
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
    edge_numbers = torch.cat([_numbers(group, graph.measurements), triangles], 1)
    yield from _records(vertex, ids[:, None], _numbers(group, graph.poses))
    yield from _records(edge, ids[graph.edges.cpu()], edge_numbers)
    if graph.fixed is not None:
        yield from (f"FIX {i}" for i in ids[torch.as_tensor(graph.fixed).cpu()].view(-1).tolist())


def _records(tag: str, ids: Tensor, numbers: Tensor) -> Iterator[str]:
    for own_ids, row in zip(ids.tolist(), numbers.tolist(), strict=True):
        yield " ".join([tag, *map(repr, own_ids + row)])


def _numbers(group: Any, poses: Tensor) -> Tensor:
    poses = poses.detach().cpu().double()
    if group is SE2:
        return torch.cat([SE2.translation(poses), SO2.log(SE2.rotation(poses))], 1)
    return torch.cat(SE3.to_translation_quaternion(poses, order="xyzw"), 1)
