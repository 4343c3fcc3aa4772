"""Giving the model its data and its network, new or from a checkpoint, and checking they fit."""

from typing import Any

from torchlie import SO3

from . import synthetic
from .checkpoints import KEY, restore_network, stored_provenance
from .data import PoseData
from .errors import UsageError
from .module import PoseRegression
from .networks import FeatureNetwork, KeypointNetwork, PoseNetwork, build_network
from .samples import Table
from .sources import Provenance


def assemble(
    model: PoseRegression,
    data: PoseData,
    command: str,
    checkpoint: dict[str, Any] | None,
    *,
    resumes: bool,
    double: bool,
) -> None:
    """A ``fit`` that has a checkpoint and does not resume it fine-tunes it."""
    model.data = data
    if checkpoint is None:
        data.load(command, None, Provenance(), resumes=False)
        model.network = _new_network(model, data.training)
        _require_fit(model.network, data)
        return
    record = checkpoint[KEY]
    model.network = network = restore_network(checkpoint, model.architecture, double=double)
    if isinstance(network, KeypointNetwork):
        data.points = network.points.float().clone()
    data.load(command, record["config"]["data"], stored_provenance(checkpoint), resumes=resumes)
    _require_fit(network, data)
    if command != "fit" or resumes:
        model.history = list(record["history"])
    elif isinstance(network, FeatureNetwork) and data.training is not None:
        network.adapt_to(data.training)


def _new_network(model: PoseRegression, training: Table | None) -> PoseNetwork:
    if training is None:
        return build_network(model.architecture, None)
    assert training.poses is not None
    network = build_network(
        model.architecture, training.feature_shape, training.poses.rotations_only
    )
    assert isinstance(network, FeatureNetwork)
    network.normalise_to(training)
    return network


def _require_fit(network: PoseNetwork, data: PoseData) -> None:
    if data.is_synthetic and (network.in_features != synthetic.FEATURES or network.group is SO3):
        raise UsageError("this checkpoint is not for the synthetic task: add --data.path")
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
