"""The ``torchlie-eval`` command, which scores one trajectory file against another."""

import argparse
import json
import math
import re
import shlex
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from .. import __version__
from ..io.tables.layout import FORMATS
from ..io.tables.timestamps import DIGITS
from ..io.trajectory_reader import read
from .metrics import PoseErrors, TooShort, absolute_error, drift, relative_error
from .plotting import plot
from .trajectory import Trajectory

_FILES = ("reference", "estimate")
_READER_OPTIONS: dict[str, dict[str, Any]] = {
    "format": {"choices": FORMATS},
    "columns": {"metavar": "NAMES"},
    "time_unit": {"choices": tuple(DIGITS)},
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {_printable(message)}\n")


def _parser() -> _Parser:
    parser = _Parser(
        "torchlie-eval", description="Score an estimated trajectory against a reference."
    )
    add = parser.add_argument
    add("reference", help="a table of poses, a COLMAP model or a transforms.json")
    add("estimate", help="the poses to score, in any of those formats")
    alignments = ["se3", "sim3", "origin", "none"]
    add("--align", choices=alignments, default="se3", help="for the absolute error (se3)")
    add("--max-time-gap", type=float, default=0.01, metavar="S", help="between paired poses (0.01)")
    add("--delta", type=int, default=1, metavar="N", help="pairs that a relative motion spans (1)")
    add("--json", action="store_true", help="print JSON in place of the table")
    add("--plot", type=Path, metavar="FILE", help="draw both paths, as in paths.png")
    add("--overwrite", action="store_true", help="let the plot replace a file")
    add("--version", action="version", version=f"%(prog)s {__version__}")
    about = "for both files, or for one; columns as in 't _ x y z qx qy qz qw'"
    add = parser.add_argument_group("reading", about).add_argument
    for prefix in ("", *[f"{file}_" for file in _FILES]):
        for option, settings in _READER_OPTIONS.items():
            add(_flag(prefix + option), **settings)
    add("--skip-invalid", action="store_true", help="drop rows that hold NaN")
    add("--max-bytes", type=int, default=2**29, metavar="N", help="of a file, unpacked (512 MiB)")
    return parser


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command with these arguments, or with the process's. An error exits with status 2."""
    parser = _parser()
    options = parser.parse_args(arguments)
    with warnings.catch_warnings():
        warnings.simplefilter("default", UserWarning)
        warnings.showwarning = lambda message, *_, **__: print(
            f"{parser.prog}: warning: {_printable(str(message))}", file=sys.stderr
        )
        try:
            print(_evaluate(options))
        except (OSError, ValueError, ModuleNotFoundError) as error:
            parser.error(str(error))


def _check_plot_path(options: argparse.Namespace) -> None:
    if options.plot and options.plot.exists():
        inputs = [Path(getattr(options, file)) for file in _FILES]
        if any(path.exists() and path.samefile(options.plot) for path in inputs):
            raise ValueError(f"--plot {options.plot} would overwrite an input")
        if not options.overwrite:
            raise ValueError(f"{options.plot} exists; name another file, or pass --overwrite")


def _evaluate(options: argparse.Namespace) -> str:
    """Compute the metrics, save any plot, and return the text to print."""
    _check_plot_path(options)
    reference, estimate = (_read(options, file) for file in _FILES)
    align, gap = None if options.align == "none" else options.align, options.max_time_gap
    absolute = absolute_error(reference, estimate, align, gap)
    is_one_pose = len(absolute) == options.delta == 1
    relative = None if is_one_pose else relative_error(reference, estimate, options.delta, gap)
    try:
        drifted = drift(reference, estimate, max_time_gap=gap)
    except TooShort:
        drifted = None
    if options.plot:
        labels = (_printable(options.reference), _printable(options.estimate))
        plot(reference, estimate, align, gap, labels=labels, path=options.plot)
    if options.json:
        results = {
            "absolute": _summary(absolute) | {"align": align, "scale": absolute.scale},
            "relative": relative and _summary(relative) | {"delta": options.delta},
            "drift": drifted and drifted._asdict(),
        }
        return json.dumps(results, indent=2)
    alignment = f"alignment {options.align}, scale {absolute.scale:.6f}"
    sections = [
        f"{len(reference)} poses in the reference and {len(estimate)} in the estimate",
        f"Absolute error ({alignment})\n{_table(absolute)}",
    ]
    if relative:
        sections.append(f"Relative error (delta {options.delta}, no alignment)\n{_table(relative)}")
    if drifted:
        sections.append(f"Drift (no alignment)\n{drifted}")
    return "\n\n".join(sections)


def _read(options: argparse.Namespace, file: str) -> Trajectory:
    """Read the "reference" or the "estimate". Its own options override the shared ones."""
    own = {name: getattr(options, f"{file}_{name}") for name in _READER_OPTIONS}
    shared = {name: getattr(options, name) for name in _READER_OPTIONS}
    if own["format"] or own["columns"]:  # Either one determines the whole layout.
        shared["format"] = shared["columns"] = None
    settings = {name: own[name] or shared[name] for name in _READER_OPTIONS}
    path = getattr(options, file)
    with warnings.catch_warnings(record=True) as caught:
        try:
            trajectory = read(
                path, **settings, skip_invalid=options.skip_invalid, max_bytes=options.max_bytes
            )
        except ValueError as error:
            raise ValueError(_with_flags(str(error), path, file)) from None
    for warning in caught:
        warnings.warn(_with_flags(str(warning.message), path, file), stacklevel=1)
    return trajectory


def _with_flags(message: str, path: str, file: str) -> str:
    """Rewrite the keyword arguments that a reader's message suggests as this command's flags."""
    start = path if message.startswith(path) else ""

    def as_flag(match: re.Match[str]) -> str:
        flag = _flag(f"{file}_{match[1] or match[0]}")
        return f"{flag} {shlex.quote(match[2])}" if match[1] else flag

    option = r"\b(format|columns|time_unit)='([\w ]*)'|\b(?<=with )columns(?=,)|\btime_unit\b"
    rest = re.sub(option, as_flag, message.removeprefix(start)).replace("max_bytes", "--max-bytes")
    return start + rest.replace("skip_invalid=True", "--skip-invalid")


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _printable(text: str) -> str:
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def _summary(errors: PoseErrors) -> dict[str, Any]:
    return {
        "pairs": len(errors),
        "translation": errors.translation_statistics._asdict(),
        "rotation_rad": errors.rotation_statistics._asdict(),
    }


def _table(errors: PoseErrors) -> str:
    degrees = "".join(f" {math.degrees(value):>10.6f}" for value in errors.rotation_statistics)
    return f"{errors}\n{'rotation (deg)':<15}{degrees}"
