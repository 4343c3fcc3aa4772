"""What ``test`` and ``predict`` write."""

import json
import os
import zipfile
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from torchlie._files import write_atomically
from torchlie.nn import PoseGaussian

from . import synthetic
from .errors import UsageError
from .metrics import Results, as_table, summarise
from .report import draw_report

# The archive's comment. Saving it again with NumPy drops this, and makes the file the user's.
_SIGNATURE = b"torchlie-train predict"


def write_report(
    folder: Path, path: str | None, points: Tensor, history: list[Any], results: Results
) -> None:
    """``path`` is the tested file, or None for the synthetic task, whose object has ``points``."""
    floor = None
    if results.features is not None:
        floor = synthetic.maximum_likelihood(points, results.features, results.truth)
    summary = summarise(results, floor)
    with write_atomically(folder / "metrics.json") as file:
        file.write(json.dumps(summary, indent=2).encode() + b"\n")
    figure = draw_report(path, history, results, floor)
    with write_atomically(folder / "report.png") as file:
        figure.savefig(file, format="png")
    if path:
        print(f"Tested on {path}")
    print(as_table(summary, "data's unit" if path else "m"))
    print(f"Wrote metrics.json and report.png in {folder}")


def check_output(output: Path, inputs: Iterable[str | None], *, overwrite: bool) -> None:
    """Refuse a name that misleads, and to replace anything but earlier predictions."""
    if output.is_dir():
        raise UsageError(f"--output {output} is a folder: name a file, such as {output}/poses.npz")
    if output.suffix.lower() not in (".npz", ""):
        raise UsageError(
            f"--output {output} would be an .npz archive: name it {output.with_suffix('.npz')}"
        )
    if not output.exists():
        return
    if any(path and os.path.exists(path) and output.samefile(path) for path in inputs):
        raise UsageError(f"--output {output} would overwrite an input: choose another name")
    if not (overwrite or _holds_predictions(output)):
        raise UsageError(f"--output {output} exists: choose another name, or add --overwrite")


def _holds_predictions(path: Path) -> bool:
    if path.is_file():
        with suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
            names = set(archive.namelist())
            return archive.comment == _SIGNATURE and names <= {"poses.npy", "covariances.npy"}
    return False


def write_predictions(output: Path, results: Results) -> None:
    arrays = {"poses": results.poses}
    if results.scale_tril is not None:
        arrays["covariances"] = PoseGaussian(results.poses, results.scale_tril).covariance
    output.parent.mkdir(parents=True, exist_ok=True)
    with write_atomically(output) as file, zipfile.ZipFile(file, "w") as archive:
        archive.comment = _SIGNATURE
        for name, values in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, values.numpy())
    print(f"Wrote {len(results.poses)} poses to {output}")
