"""The folder that a command writes in. It never holds files of anyone else's."""

from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import Any

import yaml

from ..errors import UsageError
from .checkpoints import KEY, read_checkpoint

_CONFIG_HEADER = "# lightning.pytorch=="


def new_folder(root: Path, command: str) -> Path:
    root.mkdir(parents=True, exist_ok=True)
    for number in count():
        with suppress(FileExistsError):
            (folder := root / f"{command}_{number}").mkdir()
            break
    return folder


def own_folder(path: str, checkpoint: dict[str, Any]) -> Path | None:
    """The folder of the run that this is the last.ckpt of, if it is in one."""
    last = Path(path).resolve()
    if last.parts[-2:] != ("checkpoints", "last.ckpt"):
        return None
    folder, best = last.parents[1], last.with_name("best.ckpt")
    outputs = [folder / name for name in ("config.yaml", "metrics.json", "report.png")]
    if written_config(folder) is None and any(file.exists() for file in outputs):
        return None
    return None if best.exists() and read_if_same_run(best, checkpoint) is None else folder


def read_if_same_run(path: Path, checkpoint: dict[str, Any]) -> dict[str, Any] | None:
    """The checkpoint at ``path``, if the one's validations begin with all of the other's."""
    with suppress(UsageError):
        other = read_checkpoint(path)
        ours, theirs = checkpoint[KEY], other[KEY]
        pairs = zip(ours["history"], theirs["history"], strict=False)
        if ours["fingerprint"] == theirs["fingerprint"] and all(a == b for a, b in pairs):
            return other
    return None


def written_config(folder: Path) -> dict[str, Any] | None:
    """The config.yaml that a run wrote in ``folder``, as plain data."""
    with suppress(OSError, UnicodeError, yaml.YAMLError):
        text = (folder / "config.yaml").read_text(encoding="utf-8")
        if text.startswith(_CONFIG_HEADER) and "batches_per_epoch" in text:
            return yaml.safe_load(text)
    return None


def write_config(folder: Path, text: str) -> None:
    _write_beside(folder, "config", text)


def write_backbone(folder: Path, config: str) -> Path:
    """Alone, since a whole config would override the paths and limits of a later command."""
    text = yaml.safe_dump({"model": {"backbone": yaml.safe_load(config)["model"]["backbone"]}})
    with suppress(OSError, UnicodeError):
        if (path := folder / "backbone.yaml").read_text(encoding="utf-8") == text:
            return path
    return _write_beside(folder, "backbone", text)


def _write_beside(folder: Path, name: str, text: str) -> Path:
    """As NAME.yaml, or for a run that is resumed, beside those of the commands before."""
    for number in count():
        path = folder / (f"{name}_resumed_{number}.yaml" if number else f"{name}.yaml")
        with suppress(FileExistsError), path.open("x", encoding="utf-8") as file:
            file.write(text)
            break
    return path
