"""Time torchlie beside its peers. Each table is saved as soon as it is measured."""

import argparse
import os
import sys
import time
import traceback
from importlib import import_module
from pathlib import Path

from . import page
from .operations import BATCHES, plot
from .races import Bench
from .tables import Table, describe_machine

# Each of these names a module with a list TABLES. The headline table has their order.
SECTIONS = (
    "steps",
    "operations",
    "solvers",
    "bundle",
    "ransac",
    "closures",
    "motion",
    "start-up",
    "growth",
    "costs",
)


def tables_by_section() -> dict[str, list[Table]]:
    """Import the modules only now: workers import this file, and some must not see our package."""
    return {x: import_module(f"{__package__}.{x.replace('-', '_')}").TABLES for x in SECTIONS}


def _measure(table: Table, bench: Bench) -> page.Result | None:
    if absent := [str(file) for file in table.needs if not file.exists()]:
        print(f"  left as it is, for want of {', '.join(absent)}: see TORCHLIE_DATA in the manual")
        return None
    rows, start = [], time.perf_counter()
    for row in table.rows(bench):
        rows.append(row)
        lead = f"{row.lead:.2f}× {row.rival}, spread {row.spread:.0%}" if row.lead else ""
        states = "disturbed" * row.is_disturbed, "withheld" * row.is_withheld
        print(" ", *filter(None, [row.title, row.case, lead, *states]), sep="  ", flush=True)
    print(f"  took {time.perf_counter() - start:.0f} s")
    return page.Result(describe_machine(), rows)


def _report(output: Path, tables: list[Table]) -> str:
    texts = page.blocks(page.load(output, tables))
    return "".join(f"## {name}\n\n{text}\n\n" for name, text in texts.items())


def _store(
    table: Table, result: page.Result, tables: list[Table], output: Path, is_published: bool
) -> None:
    """The figures are saved first, so that ``--saved`` can publish them if the rest fails."""
    page.save(output, table.name, result)
    (output / "speed.md").write_text(_report(output, tables), encoding="utf-8")
    if is_published:
        page.publish(table.name, result, tables)
    if table.name == "se3":
        for folder in [output] + [page.ROOT / "docs/images"] * is_published:
            plot(result.rows).savefig(folder / "speed.png")


def _arguments(names: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--tables", nargs="+", choices=names, default=names, help="tables, or whole sections")
    add("--headline", dest="tables", action="store_const", const=["se3"], help="as --tables se3")
    add("--batches", type=int, nargs="+", default=BATCHES, help="those of the table se3")
    add("--output", type=Path, default=Path("runs/bench"), help="the folder for the results")
    add("--quick", action="store_true", help="only check that the tables run; save under quick/")
    add("--publish", action="store_true", help="also write the tables into the manual and README")
    add("--saved", action="store_true", help="measure nothing: take the tables from --output")
    arguments = parser.parse_args()
    if arguments.quick and arguments.publish:
        parser.error("a quick run's figures mean nothing, so they cannot be published")
    return arguments


def main() -> None:
    sections = tables_by_section()
    tables = [table for each in sections.values() for table in each]
    choices = sections | {table.name: [table] for table in tables}
    arguments = _arguments([*choices])
    output = arguments.output / "quick" if arguments.quick else arguments.output
    if arguments.quick:  # On a busy machine, threads that spin make every step crawl.
        os.environ["OMP_WAIT_POLICY"] = "PASSIVE"
    chosen = [*dict.fromkeys(table for name in arguments.tables for table in choices[name])]
    bench, failed, skipped = Bench(arguments.batches, arguments.quick), [], []
    for table in chosen:
        print(table.name, flush=True)
        try:
            saved = page.load(output, [table]) if arguments.saved else {}
            result = saved.get(table) if arguments.saved else _measure(table, bench)
            if result is None:
                skipped.append(table.name)
            else:
                _store(table, result, tables, output, arguments.publish)
        except Exception:  # One broken peer or page must not cost the other tables.
            traceback.print_exc()
            failed.append(table.name)
        # With new processes, no table inherits the heap and threads that an earlier one left.
        bench.close()
    print(f"\n{_report(output, chosen)}The results are in {output}.")
    if skipped:
        print(f"These tables were left as they are: {', '.join(skipped)}")
    if failed:
        sys.exit(f"These tables failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
