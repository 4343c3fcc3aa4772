"""The checkpoint format, which is Lightning's, with our own record under the key "torchlie".

The record holds only plain values and tensors, so that it loads with ``weights_only=True``.
Version 1 had:

    version      1 to 4
    config       the settings: "model", "data", "trainer" and "seed_everything"
    in_features  the number of features in a row of the user's, or None for the synthetic task
    fingerprint  a hash of the user's features in float64, or ""
    history      a summary of each validation so far

Version 2 keeps all the trainer's plain settings and "init_from" in ``config``, and adds:

    feature_shape           the shape of a row of the user's features, or None
    rotations_only          whether the network gives rotations (3, 3) in place of poses
    position                where training goes on from: a ``schedule.Position`` as a dict
    classes                 for each trainer setting that held classes, their names; never imported
    judged_from             the first entry of ``history`` that scored today's validation set
    pose_fingerprint        a hash of the user's poses, or "" if unknown
    validation_fingerprint  a hash of the validation rows of a file, or "" if unknown
    held_out                which of "validation" and "test" were split off the training file
    seen                    hashes of the rows learned from, a ``Seen`` as a dict, or None
    seen_before             the same for the checkpoints that this one was fine-tuned from
    moments                 where ``seen`` is None, the training features' mean and deviation

Version 3 has the settings for images in ``config``, but never "model.backbone", and adds:

    task      the name of the task whose network this is; a scene's has a ``feature_shape`` too
    backbone  the class path and arguments of the user's backbone as JSON, or None; never imported

Version 4 has "task", "intrinsics" and "camera_model" among the data's settings, and adds:

    gallery  thumbnails and poses of the user's training images, a ``Gallery`` as a dict, or None

An older record is migrated as it is read, and then also has "migrated_from".
"""

import json
import os
import zipfile
from typing import Any

import torch

from torchlie import SE3, SO3

from ..data.seen_rows import Seen
from ..errors import UsageError
from ..models.networks import Architecture, PoseNetwork
from ..tasks import TASKS
from ..tasks.splits import Provenance

VERSION = 4
KEY = "torchlie"

_FIELDS = {1: {"config", "in_features", "fingerprint", "history"}}
_FIELDS[2] = {
    *_FIELDS[1],
    *Provenance._fields,
    *("feature_shape", "rotations_only", "position", "classes", "judged_from"),
}
_FIELDS[3] = {*_FIELDS[2], "task", "backbone"}
_FIELDS[4] = {*_FIELDS[3], "gallery"}
ARCHITECTURE = tuple(name for name in Architecture._fields if name != "backbone")


def read_checkpoint(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Read and check a checkpoint, and migrate its record to the present version."""
    try:
        # torch.load does not verify checksums, and would accept corrupted weights.
        with zipfile.ZipFile(path) as archive:
            if (member := archive.testzip()) is not None:
                raise zipfile.BadZipFile(f"bad checksum in {member}")
        checkpoint = torch.load(path, map_location="cpu", weights_only=True)
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise UsageError(f"cannot read the checkpoint {path}: {error.strerror}") from None
    except Exception as error:  # A damaged file can fail in any way.
        cause = str(error).split(". ")[0]
        raise UsageError(f"{path} is damaged or is not a checkpoint: {cause}") from None
    record = checkpoint.get(KEY) if isinstance(checkpoint, dict) else None
    if not isinstance(record, dict):
        raise UsageError(f"{path} is not a checkpoint of torchlie-train")
    if (version := record.get("version")) not in tuple(_FIELDS):
        raise UsageError(
            f"{path} has format version {version}, and this release reads up to version "
            f"{VERSION}: upgrade torchlie"
        )
    if missing := _FIELDS[record["version"]] - record.keys():
        raise UsageError(f"{path} is damaged: it lacks {', '.join(sorted(missing))}")
    try:
        for migrate in (_from_version_1, _from_version_2, _from_version_3)[record["version"] - 1 :]:
            checkpoint[KEY] = {"migrated_from": version, **migrate(checkpoint), "version": VERSION}
    except (KeyError, TypeError) as error:
        raise UsageError(f"{path} is damaged: it lacks {error}") from None
    if checkpoint[KEY]["task"] not in tuple(TASKS):
        raise UsageError(f"{path} is for a task that this release lacks: upgrade torchlie")
    return checkpoint


def _from_version_1(checkpoint: dict[str, Any]) -> dict[str, Any]:
    record = checkpoint[KEY]
    config, width = record["config"], record["in_features"]
    data = config["data"] | {
        **dict.fromkeys(("validation_path", "test_path", "translations_key", "quaternion_order")),
        "features_key": "features",
        "poses_key": "poses",
    }
    progress = checkpoint["loops"]["fit_loop"]["epoch_loop.batch_progress"]
    epoch, batch = checkpoint["epoch"], progress["current"]["processed"]
    if progress["is_last_batch"]:
        epoch, batch, unfinished = epoch + 1, 0, 0
    else:
        unfinished = batch % config["trainer"].get("accumulate_grad_batches", 1)
    position = {
        "epoch": epoch,
        "batch": batch - unfinished,
        "batches": progress["total"]["processed"] - unfinished,
        "step": checkpoint["global_step"],
    }
    provenance = Provenance()
    if record["fingerprint"]:
        moments = tuple(checkpoint["state_dict"][f"network.feature_{m}"] for m in ("mean", "std"))
        provenance = Provenance(
            record["fingerprint"], held_out=("validation", "test"), seen=None, moments=moments
        )
    return {
        **record,
        **provenance_record(provenance),
        "config": config | {"data": data, "init_from": None},
        "feature_shape": None if width is None else (width,),
        "rotations_only": False,
        "position": position,
        "classes": {},
        "judged_from": 0,
    }


def _from_version_2(checkpoint: dict[str, Any]) -> dict[str, Any]:
    record = checkpoint[KEY]
    data = record["config"]["data"] | {
        **dict.fromkeys(("images_key", "test_list", "block_size", "workers")),
        "scene": "keypoints",
        "image_size": 64,
    }
    is_synthetic = record["feature_shape"] is None
    return record | {
        "config": record["config"] | {"data": data},
        "task": "keypoints" if is_synthetic else "features",
        "feature_shape": (16, 3) if is_synthetic else record["feature_shape"],
        "backbone": None,
    }


def _from_version_3(checkpoint: dict[str, Any]) -> dict[str, Any]:
    record = checkpoint[KEY]
    data = record["config"]["data"] | {"task": None, "intrinsics": None, "camera_model": "pinhole"}
    return record | {"config": record["config"] | {"data": data}, "gallery": None}


def provenance_record(provenance: Provenance) -> dict[str, Any]:
    """Convert a provenance to the plain fields of a checkpoint's record."""
    fields = provenance._asdict().items()
    return {name: value._asdict() if isinstance(value, Seen) else value for name, value in fields}


def stored_provenance(checkpoint: dict[str, Any]) -> Provenance:
    """Read the provenance out of a checkpoint's record."""
    fields = (checkpoint[KEY][name] for name in Provenance._fields)
    return Provenance._make(Seen(**value) if isinstance(value, dict) else value for value in fields)


def is_double(checkpoint: dict[str, Any]) -> bool:
    """Tell whether a checkpoint was trained with precision 64-true."""
    length = checkpoint.get("state_dict", {}).get("network.length")
    return length is not None and length.dtype == torch.float64


def restore_network(
    checkpoint: dict[str, Any], architecture: Architecture, *, double: bool = False
) -> PoseNetwork:
    """Build the checkpoint's network and load its weights, in float64 if ``double``."""
    record = checkpoint[KEY]
    if record["backbone"] and architecture.backbone is None:
        raise UsageError(
            f"this model has the backbone {json.loads(record['backbone'])['class_path']}, and a "
            "checkpoint imports no classes: add --config with the backbone.yaml in the run's "
            "folder, or in Python give load_model a new one as backbone="
        )
    if architecture.backbone is not None and not record["backbone"]:
        raise UsageError("the checkpoint was trained without model.backbone: leave that out")
    task = TASKS[record["task"]](record["config"]["data"])
    group = SO3 if record["rotations_only"] else SE3
    network = task.network(architecture, record["feature_shape"], group)
    if double:  # Loading would otherwise round the weights.
        network.double()
    try:
        weights = checkpoint["state_dict"]
        network.load_state_dict({name.removeprefix("network."): w for name, w in weights.items()})
    except (KeyError, RuntimeError, ValueError) as error:
        stored, given = record["config"]["model"], architecture._asdict()
        changed = [
            f"model.{name} {stored[name]}" for name in ARCHITECTURE if given[name] != stored[name]
        ]
        cause = " ".join(str(error).split()[:30])
        if changed:
            cause = f"it has {', '.join(changed)}: keep that, or train a new model"
        message = f"the checkpoint's weights do not fit the model settings: {cause}"
        raise UsageError(message) from None
    return network


def load_model(
    path: str | os.PathLike[str], backbone: torch.nn.Module | None = None
) -> torch.nn.Module:
    """Load the trained network of a checkpoint that ``torchlie-train fit`` wrote.

    The file is read with ``weights_only=True``, so it can neither import a class nor run code.

    Args:
        path: The checkpoint, such as ``runs/fit_0/checkpoints/best.ckpt``.
        backbone: For a run that had ``model.backbone``, a new instance of that module. The
            checkpoint's weights are loaded into it.

    Returns:
        The network, in eval mode on the CPU. It takes features ``(B, F)``, or shaped as in the
        training file. A model of images takes RGB images ``(B, 3, H, W)`` of any size, in uint8 or
        floats from 0 to 1. It returns poses ``(B, 4, 4)`` in the frames and the unit of its
        training poses, or rotations ``(B, 3, 3)`` if it was trained on rotations alone. The poses
        are ``camera_T_object`` in metres for the synthetic tasks, and ``world_T_camera`` for a
        capture. A model of scene coordinates warns of images that it cannot place, and its method
        ``localize`` takes their intrinsics and tells which they are.

    Raises:
        ValueError: If the file is unreadable, damaged or from a newer release, or if ``backbone``
            is missing, is not needed or does not fit the weights.

    Example:
        After ``torchlie-train fit --config quick`` has written a checkpoint:

        >>> import torch
        >>> from torchlie_training import load_model
        >>> model = load_model("runs/fit_0/checkpoints/best.ckpt")  # doctest: +SKIP
        >>> model(torch.ones(5, 16, 3)).shape  # doctest: +SKIP
        torch.Size([5, 4, 4])
    """
    checkpoint = read_checkpoint(path)
    settings = checkpoint[KEY]["config"]["model"]
    architecture = Architecture._make([*(settings[name] for name in ARCHITECTURE), backbone])
    return restore_network(checkpoint, architecture, double=is_double(checkpoint)).eval()
