"""The checkpoint format: Lightning's, with our own record under the key "torchlie".

Version 1 of the record holds only plain values, so that it loads with ``weights_only=True``:

    version      1
    config       the settings: "model", "data", "trainer" and "seed_everything"
    in_features  the width of the user's features, or None for the synthetic task
    fingerprint  a hash of the user's features, or ""
    history      a summary of each validation so far
"""

import os
import zipfile
from typing import Any

import torch

from .errors import UsageError
from .networks import Architecture, PoseNetwork, build_network

VERSION = 1
KEY = "torchlie"


def read_checkpoint(path: str | os.PathLike[str]) -> dict[str, Any]:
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
    if record.get("version") != VERSION:
        raise UsageError(
            f"{path} has format version {record.get('version')}, and this release reads version "
            f"{VERSION}: upgrade torchlie"
        )
    if missing := {"config", "in_features", "fingerprint", "history"} - record.keys():
        raise UsageError(f"{path} is damaged: it lacks {', '.join(sorted(missing))}")
    return checkpoint


def restore_network(checkpoint: dict[str, Any], architecture: Architecture) -> PoseNetwork:
    network = build_network(architecture, checkpoint[KEY]["in_features"])
    try:
        weights = checkpoint["state_dict"]
        network.load_state_dict({name.removeprefix("network."): w for name, w in weights.items()})
    except (KeyError, RuntimeError) as error:
        cause = " ".join(str(error).split()[:30])
        raise UsageError(
            f"the checkpoint's weights do not fit the model settings: {cause}"
        ) from None
    return network


def load_model(path: str | os.PathLike[str]) -> torch.nn.Module:
    """A checkpoint's network, in eval mode on the CPU: features (B, F) to poses (B, 4, 4)."""
    checkpoint = read_checkpoint(path)
    settings = checkpoint[KEY]["config"]["model"]
    architecture = Architecture._make(settings[name] for name in Architecture._fields)
    return restore_network(checkpoint, architecture).eval()
