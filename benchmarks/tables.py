"""What a benchmark reports, and its text in Markdown."""

import platform
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any, NamedTuple

import torch
from llvmlite.binding import get_host_cpu_name

from .libraries import DEVICE, OURS
from .timing import MAX_SPREAD, THREADS

_PACKAGES = (
    *("torch", "llvmlite", "pypose", "kornia", "roma", "jax", "jaxlie", "pytorch-kinematics"),
    *("opencv-python-headless", "gtsam", "poselib", "pycolmap"),
)
_DISTURBED = "†"


@dataclass(frozen=True)
class Row:
    """A line of a table. One that has no ``seconds`` shows only its ``notes``.

    Attributes:
        lead: The median over the rounds of the rival's time over ours.
        spread: That of the lead, or without a rival that of our time.
        headline: The line of the headline table whose range this lead joins.
        notes: Further cells by their headings, which do not depend on the timing.
    """

    title: str
    case: str = ""
    rival: str = ""
    seconds: float | None = None
    rival_seconds: float | None = None
    lead: float | None = None
    spread: float = 0.0
    is_disturbed: bool = False
    headline: str = ""
    notes: dict[str, str] = field(default_factory=dict)

    @property
    def is_withheld(self) -> bool:
        return self.spread > MAX_SPREAD


class Table(NamedTuple):
    """A table, and how to measure it.

    Attributes:
        rows: It takes the ``Bench``, and measures the rows.
        needs: Files without which the table is left as it is.
        headings: Those of a row's title, its case, its lead, our time and the rival's.
        is_grid: Whether the cases are columns, which show only the leads.
    """

    name: str
    rows: Callable[[Any], Iterable[Row]]
    needs: tuple[Path, ...] = ()
    headings: tuple[str, str, str, str, str] = ("", "case", "lead", OURS, "against")
    is_grid: bool = False


def markdown(heading: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    lines = [heading, ["---"] + ["--:"] * (len(heading) - 1), *rows]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)


def describe_machine() -> str:
    processor = f"{get_host_cpu_name()} ({platform.machine()}), {THREADS} threads"
    versions = [f"Python {platform.python_version()}"]
    for name in _PACKAGES:
        with suppress(PackageNotFoundError):
            versions.append(f"{name} {version(name)}")
    device = torch.cuda.get_device_name() if DEVICE == "cuda" else processor
    return f"{device}; {', '.join(versions)}."


def _duration(seconds: float) -> str:
    rounded = float(f"{seconds:.3g}")
    unit, size = next(
        x for x in (("s", 1), ("ms", 1e-3), ("µs", 1e-6), ("ns", 1e-9)) if rounded >= x[1]
    )
    return f"{rounded / size:g} {unit}"


def _factor(lead: float) -> str:
    return f"{lead:.0f}" if lead >= 100 else f"{lead:.1f}" if lead >= 1 else f"{lead:.2g}"


def _mark(rows: Iterable[Row]) -> str:
    return _DISTURBED * any(row.is_disturbed for row in rows)


def _timing_cells(row: Row) -> list[str]:
    """Return the lead, its spread, our time and the rival's."""
    if row.seconds is None:
        return [""] * 4
    if row.is_withheld:
        return ["withheld", f"over {MAX_SPREAD:.0%}", "", row.rival]
    spread, ours = f"{row.spread:.0%}{_mark([row])}", _duration(row.seconds)
    if row.lead is None:
        return ["", spread, ours, ""]
    return [
        f"**{_factor(row.lead)}×**",
        spread,
        ours,
        f"{row.rival}: {_duration(row.rival_seconds)}",
    ]


def _listed(table: Table, rows: Sequence[Row]) -> str:
    title, case, lead, ours, rival = table.headings
    notes = [*dict.fromkeys(heading for row in rows for heading in row.notes)]
    lines = [[title, case, lead, "spread", ours, rival, *notes]]
    for row in rows:
        cells = [row.notes.get(heading, "") for heading in notes]
        lines.append([row.title, row.case, *_timing_cells(row), *cells])
    heading, *lines = zip(*(x for x in zip(*lines, strict=True) if any(x[1:])), strict=True)
    return markdown(heading, lines)


def _grid(table: Table, rows: Sequence[Row]) -> str:
    cells: dict[str, dict[str, str]] = defaultdict(dict)
    for row in rows:
        lead, spread, _, _ = _timing_cells(row)
        cells[row.title][row.case] = lead if row.is_withheld else f"{lead} {row.rival} ({spread})"
    cases = [*dict.fromkeys(row.case for row in rows)]
    lines = [[title, *(line.get(case, "") for case in cases)] for title, line in cells.items()]
    return markdown([table.headings[0], *cases], lines)


def table_text(table: Table, rows: Sequence[Row]) -> str:
    return (_grid if table.is_grid else _listed)(table, rows)


def _summary(groups: Mapping[str, list[Row]]) -> list[list[str]]:
    """Give each group's label, the range of the leads that are not withheld, and the rivals."""
    lines = []
    for label, rows in groups.items():
        shown = [row for row in rows if not row.is_withheld]
        leads = sorted(row.lead for row in shown)
        text = " to ".join(dict.fromkeys(map(_factor, leads[:1] + leads[-1:]))) + f"×{_mark(shown)}"
        if len(shown) < len(rows):
            text = f"{text} ({len(rows) - len(shown)} withheld)" if shown else "withheld"
        lines.append([label, text, ", ".join(sorted({row.rival for row in rows}))])
    return lines


def headline_text(rows: Iterable[Row]) -> str:
    groups = defaultdict(list)
    for row in rows:
        if row.headline:
            groups[row.headline].append(row)
    text = markdown(["", "is faster by", "than"], _summary(groups))
    return text + f"\n\n{_DISTURBED} The host was busy during most rounds." * (_DISTURBED in text)


def losses_text(rows: Iterable[Row]) -> str:
    """List the rows in which another library is faster."""
    lost = [row for row in rows if row.lead is not None and row.lead < 1 and not row.is_withheld]
    lost = [replace(row, notes={}) for row in lost]
    return _listed(Table("losses", list), lost) if lost else "No row below is a loss."
