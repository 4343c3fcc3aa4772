"""Writes the reports of ``fit`` and ``test``, and the predictions of ``predict``."""

import hashlib
import json
import os
import zipfile
from collections.abc import Iterable
from contextlib import suppress
from itertools import compress
from pathlib import Path

import numpy as np
import torch

from torchlie import SE3, trajectory
from torchlie._utils.files import write_atomically
from torchlie.nn import PoseGaussian

from ..data.samples import Table
from ..errors import UsageError, first_few, warn
from ..report.figure import choose_examples, draw_report
from ..report.metrics import Results, as_table, group_of, loses_to_baseline, summarise
from ..tasks.base import FileTask, Scene, Shown, Task
from ..tasks.images import Images
from .data_module import PoseData
from .lightning_module import PoseRegression

# The archive's comment marks it as ours, and ends in the hash of the pose file written with it.
# Saving the archive again with NumPy drops the comment, which makes the file the user's.
_SIGNATURE = b"torchlie-train predict"
_ARRAYS = {"poses.npy", "covariances.npy", "names.npy", "inliers.npy", "success.npy"}


def write_report(folder: Path, model: PoseRegression, results: Results) -> None:
    """Write metrics.json and report.png in ``folder``, and print the table of errors."""
    data, task = model.data, model.data.task
    assert results.rows is not None
    references, samples = data.references("test", results.rows), _shown(model, results)
    path = getattr(data.test, "path", "")
    data.release()  # Drawing needs memory too.
    summary = summarise(results, references)
    verdict = _verdict(summary, task)
    with write_atomically(folder / "metrics.json") as file:
        file.write(json.dumps(summary, indent=2).encode() + b"\n")
    source = task.title if isinstance(task, Scene) else Path(path).absolute().name
    figure = draw_report(source, task, model.history, results, references, samples, verdict)
    with write_atomically(folder / "report.png") as file:
        figure.savefig(file, format="png")
    if path:
        print(f"Tested on {path}")
    print(as_table(summary, task.unit))
    if verdict:
        print(verdict)
    print(f"Wrote metrics.json and report.png in {folder}")


def _verdict(summary: dict[str, float], task: Task) -> str:
    """Say so if the model has learned nothing that a look-up would not give."""
    if not loses_to_baseline(summary):
        return ""
    assert isinstance(task, Images)
    return f"This model does not beat the most similar training image: {task.remedy}."


def _shown(model: PoseRegression, results: Results) -> list[Shown]:
    assert results.rows is not None
    chosen, test = choose_examples(results), model.data.test
    rows = results.rows[chosen]
    batch = test.rows(rows)
    features = list(batch.features.unflatten(1, model.network.feature_shape))
    for k, camera in enumerate(batch.cameras or ()):  # These images keep their aspect.
        features[k] = features[k][: camera.size[1], : camera.size[0]]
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

    Poses of named images also go into a transforms.json, which ``torchlie-eval`` can read. That
    format has no flag for a pose that cannot be believed, so such poses are left out of it.
    """
    assert results.rows is not None
    arrays, comment, written = {"poses": results.poses.numpy()}, _SIGNATURE, str(output)
    if results.scale_tril is not None:
        arrays["covariances"] = PoseGaussian(results.poses, results.scale_tril).covariance.numpy()
    is_believed = torch.ones(len(results.poses), dtype=torch.bool)
    if results.success is not None and results.inliers is not None:
        is_believed = results.success
        arrays |= {"inliers": results.inliers.numpy(), "success": is_believed.numpy()}
    output.parent.mkdir(parents=True, exist_ok=True)
    poses = _pose_file(output)
    if poses.is_file() and _comment_of_predictions(output) == _comment(poses):
        poses.unlink()  # It must not outlive the predictions that it came with.
    if isinstance(data.test, Table) and (names := data.test.names_of(results.rows)):
        arrays["names"] = np.array(names)
        if group_of(results.poses) is SE3 and is_believed.any():
            assert isinstance(data.task, FileTask)
            cameras = SE3.project(data.task.world_T_camera(results.poses[is_believed].double()))
            kept = list(compress(names, is_believed))
            trajectory.write(poses, trajectory.Trajectory(cameras, names=kept), "nerf")
            comment, written = _comment(poses), f"{output} and {poses}"
    with write_atomically(output) as file, zipfile.ZipFile(file, "w") as archive:
        archive.comment = comment
        for name, values in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, values)
    source = f" of {data.test.path}" if isinstance(data.test, Table) else ""
    print(f"Wrote {len(results.poses)} poses{source} to {written}")
    if failed := list(compress(arrays.get("names", ()), ~is_believed)):
        warn(
            f"{len(failed)} of {len(is_believed)} images could not be localised: "
            f"{first_few(failed)}: their success is false, and {poses.name} leaves them out"
        )
