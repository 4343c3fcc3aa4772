"""The checkpoint format: Lightning's, with our own record under the key "torchlie".

The record holds only plain values and tensors, so that it loads with ``weights_only=True``.
Version 1 had:

    version      1 or 2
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
    seen                    hashes of the rows learned from, a ``seen.Seen`` as a dict, or None
    seen_before             the same for the checkpoints that this one was fine-tuned from
    moments                 where ``seen`` is None, the training features' mean and deviation

A record of version 1 is migrated as it is read, and then also has "migrated_from".
"""

import os
import zipfile
from typing import Any

import torch

from .errors import UsageError
from .networks import Architecture, PoseNetwork, build_network
from .seen import Seen
from .sources import Provenance

VERSION = 2
KEY = "torchlie"

_VERSION_1_FIELDS = {"config", "in_features", "fingerprint", "history"}
_FIELDS = {
    *_VERSION_1_FIELDS,
    *Provenance._fields,
    *("feature_shape", "rotations_only", "position", "classes", "judged_from"),
}


def read_checkpoint(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Checked, and with its record brought up to the present version."""
    try:
        # torch.load does not verify checksums, and would accept corrupted weights.
        with zipfile.ZipFile(path) as archive:
            if (member := archive.testzip()) is not None:
                raise zipfile.BadZipFile(f"bad checksum in {member}")
        checkpoint = torch.load(path, map_location="cpu", weights_only=True)
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise UsageError(f"cannot read the checkpoint {path}: {error.strerror}") from None
    except Exception as error:  # a damaged file can fail in any way
        cause = str(error).split(". ")[0]
        raise UsageError(f"{path} is damaged or is not a checkpoint: {cause}") from None
    record = checkpoint.get(KEY) if isinstance(checkpoint, dict) else None
    if not isinstance(record, dict):
        raise UsageError(f"{path} is not a checkpoint of torchlie-train")
    if (version := record.get("version")) not in (1, VERSION):
        raise UsageError(
            f"{path} has format version {version}, and this release reads up to version "
            f"{VERSION}: upgrade torchlie"
        )
    if missing := (_VERSION_1_FIELDS if version == 1 else _FIELDS) - record.keys():
        raise UsageError(f"{path} is damaged: it lacks {', '.join(sorted(missing))}")
    if version == 1:
        try:
            checkpoint[KEY] = _from_version_1(checkpoint)
        except (KeyError, TypeError) as error:
            raise UsageError(f"{path} is damaged: it lacks {error}") from None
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
        "version": VERSION,
        "migrated_from": 1,
        "config": config | {"data": data, "init_from": None},
        "feature_shape": None if width is None else (width,),
        "rotations_only": False,
        "position": position,
        "classes": {},
        "judged_from": 0,
    }


def provenance_record(provenance: Provenance) -> dict[str, Any]:
    fields = provenance._asdict().items()
    return {name: value._asdict() if isinstance(value, Seen) else value for name, value in fields}


def stored_provenance(checkpoint: dict[str, Any]) -> Provenance:
    fields = (checkpoint[KEY][name] for name in Provenance._fields)
    return Provenance._make(Seen(**value) if isinstance(value, dict) else value for value in fields)


def is_double(checkpoint: dict[str, Any]) -> bool:
    """Whether it was trained with precision 64-true."""
    length = checkpoint.get("state_dict", {}).get("network.length")
    return length is not None and length.dtype == torch.float64


def restore_network(
    checkpoint: dict[str, Any], architecture: Architecture, *, double: bool = False
) -> PoseNetwork:
    record = checkpoint[KEY]
    network = build_network(architecture, record["feature_shape"], record["rotations_only"])
    if double:  # before loading, which would otherwise round the weights
        network.double()
    try:
        weights = checkpoint["state_dict"]
        network.load_state_dict({name.removeprefix("network."): w for name, w in weights.items()})
    except (KeyError, RuntimeError, ValueError) as error:
        stored, given = record["config"]["model"], architecture._asdict()
        changed = [f"model.{name} {stored[name]}" for name in given if given[name] != stored[name]]
        cause = " ".join(str(error).split()[:30])
        if changed:
            cause = f"it has {', '.join(changed)}: keep that, or train a new model"
        raise UsageError(
            f"the checkpoint's weights do not fit the model settings: {cause}"
        ) from None
    return network


def load_model(path: str | os.PathLike[str]) -> torch.nn.Module:
    """A checkpoint's network, in eval mode on the CPU.

    It takes features (B, F), or shaped as in the training file, and gives poses (B, 4, 4). If it
    was trained on rotations alone, it gives rotations (B, 3, 3).
    """
    checkpoint = read_checkpoint(path)
    settings = checkpoint[KEY]["config"]["model"]
    architecture = Architecture._make(settings[name] for name in Architecture._fields)
    return restore_network(checkpoint, architecture, double=is_double(checkpoint)).eval()
