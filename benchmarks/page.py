"""Stores measured tables, and writes them between the markers of the manual and the README.

The published tables are kept in ``results/``. The pages are a function of those files alone, so a
table that is not measured again stays as it is, also in the summaries.
"""

import json
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import NamedTuple

from .tables import Row, Table, headline_text, losses_text, table_text

ROOT = Path(__file__).parents[1]
PUBLISHED = Path("benchmarks/results")
PAGES = (Path("docs/performance.md"), Path("README.md"))
_BLOCK = re.compile(r"(<!-- bench: ([\w-]+) -->\n).*?(<!-- /bench -->)", re.DOTALL)


class Result(NamedTuple):
    machine: str
    rows: list[Row]


def save(folder: Path, name: str, result: Result) -> None:
    rows = ",\n".join(json.dumps(asdict(row), ensure_ascii=False) for row in result.rows)
    text = f'{{"machine": {json.dumps(result.machine)}, "rows": [\n{rows}\n]}}\n'
    folder.mkdir(parents=True, exist_ok=True)
    (folder / f"{name}.json").write_text(text, encoding="utf-8")


def load(folder: Path, tables: Sequence[Table]) -> dict[Table, Result]:
    """Read those of the tables that the folder has."""
    results = {}
    for table in tables:
        if (file := folder / f"{table.name}.json").exists():
            stored = json.loads(file.read_text(encoding="utf-8"))
            results[table] = Result(stored["machine"], [Row(**row) for row in stored["rows"]])
    return results


def blocks(results: Mapping[Table, Result]) -> dict[str, str]:
    """Return the text of each table and summary, by the name in its marker."""
    if not results:
        return {}
    machines = defaultdict(list)
    for table, result in results.items():
        machines[result.machine].append(f"`{table.name}`")
    labelled = [f"- {', '.join(names)}: {machine}" for machine, names in machines.items()]
    # A table of gains or of growth sets us against ourselves.
    races = [x for table, each in results.items() if "lead" in table.headings for x in each.rows]
    return {
        "machine": "\n".join(labelled if len(machines) > 1 else machines),
        "headline": headline_text(races),
        "losses": losses_text(races),
    } | {table.name: table_text(table, result.rows) for table, result in results.items()}


def filled(page: str, texts: Mapping[str, str]) -> str:
    """Replace what stands between each pair of markers for which there is a text."""

    def replace(block: re.Match[str]) -> str:
        return f"{block[1]}\n{texts[block[2]]}\n\n{block[3]}" if block[2] in texts else block[0]

    return _BLOCK.sub(replace, page)


def publish(name: str, result: Result, tables: Sequence[Table], root: Path = ROOT) -> None:
    """Store one table in the checkout, and bring the pages up to date."""
    pages = {root / page: (root / page).read_text(encoding="utf-8") for page in PAGES}
    if not any(block[2] == name for text in pages.values() for block in _BLOCK.finditer(text)):
        raise ValueError(f"{PAGES[0]} lacks the lines <!-- bench: {name} --> and <!-- /bench -->")
    save(root / PUBLISHED, name, result)
    texts = blocks(load(root / PUBLISHED, tables))
    for path, text in pages.items():
        path.write_text(filled(text, texts), encoding="utf-8")
