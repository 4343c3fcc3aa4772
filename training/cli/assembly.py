"""Gives the model its data and a new or restored network, and checks that they are compatible."""

from typing import Any

from torchlie import SE3, SO3

from .. import tasks
from ..data.retrieval import Gallery
from ..data.samples import Table
from ..errors import UsageError
from ..models.networks import PoseNetwork
from ..runs.checkpoints import KEY, restore_network, stored_provenance
from ..runs.data_module import PoseData
from ..runs.lightning_module import PoseRegression
from ..tasks.base import FileTask, Scene
from ..tasks.splits import Provenance


def choose_task(data: PoseData, command: str, checkpoint: dict[str, Any] | None) -> None:
    """Set ``data.task`` from the settings, and from the checkpoint's task if there is one."""
    settings = data.settings
    path = settings["path"] or (settings["test_path"] if command == "test" else None)
    data.task = tasks.choose(settings, path, checkpoint[KEY]["task"] if checkpoint else None)


def assemble(
    model: PoseRegression,
    data: PoseData,
    command: str,
    checkpoint: dict[str, Any] | None,
    *,
    resumes: bool,
    double: bool,
) -> None:
    """Load the data, and build the model's network or restore it from the checkpoint.

    A ``fit`` that has a checkpoint and does not resume it fine-tunes it. ``double`` asks for
    weights in float64.
    """
    model.data, task = data, data.task
    if model.architecture.backbone is not None and not task.takes_images:
        raise UsageError("model.backbone is for images, and this data has none")
    if data.settings["test_list"] and "test_list" not in task.uses:
        raise UsageError("data.test_list names images in the folder that --data.path gives")
    if data.settings["intrinsics"] and "intrinsics" not in task.uses:
        raise UsageError("only scene coordinates use data.intrinsics: add --config scene")
    if checkpoint is None:
        _assemble_new(model, data)
    else:
        _assemble_stored(model, data, command, checkpoint, resumes=resumes, double=double)
    if isinstance(task, FileTask) and data.training is not None:
        task.prepare(model.network, data.training, resumes=resumes)


def _assemble_stored(
    model: PoseRegression,
    data: PoseData,
    command: str,
    checkpoint: dict[str, Any],
    *,
    resumes: bool,
    double: bool,
) -> None:
    """Restore the checkpoint's network, and then load the data, which may depend on it."""
    task = data.task
    record = checkpoint[KEY]
    model.network = network = restore_network(checkpoint, model.architecture, double=double)
    task.match_network(network)
    if task.takes_images and data.settings["image_size"] != (size := network.feature_shape[0]):
        raise UsageError(f"the checkpoint has data.image_size {size}: keep that")
    if command == "fit" and task.takes_images and task.name != record["task"]:
        raise UsageError(f"this checkpoint knows only the {record['task']}: train a new model")
    data.gallery = record["gallery"] and Gallery(**record["gallery"])
    data.load(command, record["config"]["data"], stored_provenance(checkpoint), resumes=resumes)
    _require_compatible(network, data)
    if command != "fit" or resumes:
        model.history = list(record["history"])
    elif data.training is not None:
        network.adapt_to(data.training)


def _assemble_new(model: PoseRegression, data: PoseData) -> None:
    """Build a new network: before the data for a scene, and after it for a file."""
    task = data.task
    if isinstance(task, Scene):
        model.network = task.network(model.architecture, task.feature_shape, SE3)
        task.match_network(model.network)
    data.load("fit", None, Provenance(), resumes=False)
    if (training := data.training) is not None:
        assert training.poses is not None
        group = SO3 if training.poses.rotations_only else SE3
        model.network = task.network(model.architecture, training.feature_shape, group)
        model.network.normalise_to(training)
        _require_compatible(model.network, data)


def _require_compatible(network: PoseNetwork, data: PoseData) -> None:
    for table in data.tables():
        _require_features(network, table)
        if table.poses is None or table.poses.rotations_only == (network.group is SO3):
            continue
        if table.poses.rotations_only:
            raise UsageError(
                f"{table.path} holds rotations alone, but the model gives whole poses: name its "
                "translations with --data.translations_key, or save poses (N, 4, 4)"
            )
        if table is data.training:
            raise UsageError(
                f"{table.path} holds whole poses, but the checkpoint gives rotations alone: save "
                "only the rotations, or train a new model"
            )
    if network.group is SO3:
        data.drop_translations()


def _require_features(network: PoseNetwork, table: Table) -> None:
    ours, theirs = network.feature_shape, table.feature_shape
    if table.width != network.in_features:
        raise UsageError(
            f"{table.path}: features has {table.width} columns, but the model is trained on "
            f"{network.in_features}: save the same features as for training"
        )
    if ours != theirs and len(ours) > 1 and len(theirs) > 1:
        raise UsageError(
            f"{table.path}: each row of features has shape {theirs}, but the model is trained on "
            f"{ours}: put the axes in that order with numpy.transpose"
        )
