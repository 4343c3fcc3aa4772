"""Writes the reports of ``fit`` and ``test``, and the predictions of ``predict``."""

import hashlib
import json
import os
import zipfile
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import numpy as np

from torchlie import SE3, trajectory
from torchlie._utils.files import write_atomically
from torchlie.nn import PoseGaussian

from ..data.samples import Table
from ..errors import UsageError
from ..report.figure import choose_examples, draw_report
from ..report.metrics import Results, as_table, group_of, summarise
from ..tasks.base import FileTask, Scene, Shown
from .data_module import PoseData
from .lightning_module import PoseRegression

# The archive's comment marks it as ours, and ends in the hash of the pose file written with it.
# Saving the archive again with NumPy drops the comment, which makes the file the user's.
_SIGNATURE = b"torchlie-train predict"
_ARRAYS = {"poses.npy", "covariances.npy", "names.npy"}


def write_report(folder: Path, model: PoseRegression, results: Results) -> None:
    """Write metrics.json and report.png in ``folder``, and print the table of errors."""
    data, task = model.data, model.data.task
    assert results.rows is not None
    floor, samples = data.floor("test", results.rows), _shown(model, results)
    path = getattr(data.test, "path", "")
    data.release()  # Drawing needs memory too.
    summary = summarise(results, floor)
    with write_atomically(folder / "metrics.json") as file:
        file.write(json.dumps(summary, indent=2).encode() + b"\n")
    source = task.title if isinstance(task, Scene) else Path(path).absolute().name
    figure = draw_report(source, task, model.history, results, floor, samples)
    with write_atomically(folder / "report.png") as file:
        figure.savefig(file, format="png")
    if path:
        print(f"Tested on {path}")
    print(as_table(summary, task.unit))
    print(f"Wrote metrics.json and report.png in {folder}")


def _shown(model: PoseRegression, results: Results) -> list[Shown]:
    assert results.rows is not None
    chosen, test = choose_examples(results), model.data.test
    rows = results.rows[chosen]
    features = test.rows(rows).features.unflatten(1, model.network.feature_shape)
    names = (isinstance(test, Table) and test.names_of(rows)) or [""] * len(rows)
    spread = results.truth[:, :3, -1].std(0, correction=0).norm().item()
    parts = zip(features, results.truth[chosen], results.poses[chosen], names, strict=True)
    return [Shown(*each, spread) for each in parts]


def check_output(output: Path, inputs: Iterable[str | None], *, overwrite: bool) -> None:
    """Refuse a misleading suffix, and refuse to replace anything but earlier predictions."""
    if output.is_dir():
        raise UsageError(f"--output {output} is a folder: name a file, such as {output}/poses.npz")
    if output.suffix.lower() not in (".npz", ""):
        raise UsageError(
            f"--output {output} would be an .npz archive: name it {output.with_suffix('.npz')}"
        )
    comment, poses = _comment_of_predictions(output), _pose_file(output)
    is_ours = {output: bool(comment), poses: poses.is_file() and comment == _comment(poses)}
    for file in filter(Path.exists, is_ours):
        name = f"--output {output}" + f" comes with {file}, which" * (file != output)
        if any(path and os.path.exists(path) and file.samefile(path) for path in inputs):
            raise UsageError(f"{name} would overwrite an input: choose another name")
        if not (overwrite or is_ours[file]):
            raise UsageError(f"{name} exists: choose another name, or add --overwrite")


def _pose_file(output: Path) -> Path:
    return output.with_suffix(".transforms.json")


def _comment(poses: Path) -> bytes:
    return b"%s %s" % (_SIGNATURE, hashlib.sha256(poses.read_bytes()).hexdigest().encode())


def _comment_of_predictions(path: Path) -> bytes:
    """Return the archive comment of a file that ``predict`` wrote, and b"" for any other."""
    if path.is_file():
        with suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
            if archive.comment.startswith(_SIGNATURE) and set(archive.namelist()) <= _ARRAYS:
                return archive.comment
    return b""


def write_predictions(output: Path, data: PoseData, results: Results) -> None:
    """Write the predictions to an .npz file.

    Poses of named images also go into a transforms.json, which ``torchlie-eval`` can read.
    """
    assert results.rows is not None
    arrays, comment, written = {"poses": results.poses.numpy()}, _SIGNATURE, str(output)
    if results.scale_tril is not None:
        arrays["covariances"] = PoseGaussian(results.poses, results.scale_tril).covariance.numpy()
    output.parent.mkdir(parents=True, exist_ok=True)
    poses = _pose_file(output)
    if poses.is_file() and _comment_of_predictions(output) == _comment(poses):
        poses.unlink()  # It must not outlive the predictions that it came with.
    if isinstance(data.test, Table) and (names := data.test.names_of(results.rows)):
        arrays["names"] = np.array(names)
        if group_of(results.poses) is SE3:
            assert isinstance(data.task, FileTask)
            cameras = SE3.project(data.task.world_T_camera(results.poses.double()))
            trajectory.write(poses, trajectory.Trajectory(cameras, names=names), "nerf")
            comment, written = _comment(poses), f"{output} and {poses}"
    with write_atomically(output) as file, zipfile.ZipFile(file, "w") as archive:
        archive.comment = comment
        for name, values in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, values)
    source = f" of {data.test.path}" if isinstance(data.test, Table) else ""
    print(f"Wrote {len(results.poses)} poses{source} to {written}")
