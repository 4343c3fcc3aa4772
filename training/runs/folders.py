"""Chooses the folder that a command writes in, so that no one else's files are replaced."""

from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import Any

import yaml

from ..errors import UsageError
from .checkpoints import KEY, read_checkpoint

_CONFIG_HEADER = "# lightning.pytorch=="


def new_folder(root: Path, command: str) -> Path:
    """Create and return the first of COMMAND_0, COMMAND_1, ... that is free in ``root``."""
    root.mkdir(parents=True, exist_ok=True)
    for number in count():
        with suppress(FileExistsError):
            (folder := root / f"{command}_{number}").mkdir()
            break
    return folder


def own_folder(path: str, checkpoint: dict[str, Any]) -> Path | None:
    """Return the run's folder if ``path`` is the last.ckpt in it, and otherwise None."""
    last = Path(path).resolve()
    if last.parts[-2:] != ("checkpoints", "last.ckpt"):
        return None
    folder, best = last.parents[1], last.with_name("best.ckpt")
    outputs = [folder / name for name in ("config.yaml", "metrics.json", "report.png")]
    if written_config(folder) is None and any(file.exists() for file in outputs):
        return None
    return None if best.exists() and read_if_same_run(best, checkpoint) is None else folder


def read_if_same_run(path: Path, checkpoint: dict[str, Any]) -> dict[str, Any] | None:
    """Read the checkpoint at ``path``, or return None if it is not from the same run.

    Two are from one run if they share their data, and one's history begins with the other's.
    """
    with suppress(UsageError):
        other = read_checkpoint(path)
        ours, theirs = checkpoint[KEY], other[KEY]
        pairs = zip(ours["history"], theirs["history"], strict=False)
        if ours["fingerprint"] == theirs["fingerprint"] and all(a == b for a, b in pairs):
            return other
    return None


def written_config(folder: Path) -> dict[str, Any] | None:
    """Read the config.yaml that a run wrote in ``folder`` as plain data, or return None."""
    with suppress(OSError, UnicodeError, yaml.YAMLError):
        text = (folder / "config.yaml").read_text(encoding="utf-8")
        if text.startswith(_CONFIG_HEADER) and "batches_per_epoch" in text:
            return yaml.safe_load(text)
    return None


def write_backbone(folder: Path, config: str) -> Path:
    """Write the backbone's settings to a config of their own, and return its path.

    The whole config would override the paths and limits of a later command.
    """
    text = yaml.safe_dump({"model": {"backbone": yaml.safe_load(config)["model"]["backbone"]}})
    with suppress(OSError, UnicodeError):
        if (path := folder / "backbone.yaml").read_text(encoding="utf-8") == text:
            return path
    return write_yaml(folder, "backbone", text)


def write_yaml(folder: Path, name: str, text: str) -> Path:
    """Write NAME.yaml, or the first free NAME_resumed_N.yaml if it exists, and return the path."""
    for number in count():
        path = folder / (f"{name}_resumed_{number}.yaml" if number else f"{name}.yaml")
        with suppress(FileExistsError), path.open("x", encoding="utf-8") as file:
            file.write(text)
            break
    return path
