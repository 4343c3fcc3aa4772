"""The argument parser, with one-line errors, shipped configs by name and our settings first."""

import json
import os
from pathlib import Path
from typing import Any, NoReturn

import yaml
from jsonargparse import ActionConfigFile
from lightning.pytorch.cli import LightningArgumentParser

import torchlie

from ..errors import UsageError


def shipped_configs() -> dict[str, Path]:
    """Find the shipped configs by name. A wheel has them in the package, and a clone beside it."""
    package = Path(__file__).resolve().parents[1]
    folder = package / "configs" if (package / "configs").is_dir() else package.parent / "configs"
    return {path.stem: path for path in sorted(folder.glob("*.yaml"))}


class _Config(ActionConfigFile):
    """The action of ``--config``, which takes a file or else the name of a shipped config.

    Inline settings, and "-" for standard input, pass on to jsonargparse.
    """

    def __call__(self, parser: Any, settings: Any, value: Any, option_string: Any = None) -> None:
        if not os.path.exists(value) or os.path.isdir(value):
            shipped, name = shipped_configs(), value.removeprefix("configs/").removesuffix(".yaml")
            if name in shipped:
                value = str(shipped[name])
            elif not any(mark in value for mark in ":{") and value != "-":
                raise UsageError(
                    f"--config {value} is neither a file nor one of {', '.join(shipped)}"
                )
        elif os.path.isfile(value):
            value = _readable(value)
        super().__call__(parser, settings, value, option_string)


def _readable(path: str) -> str:
    """Return ``path``, or its settings as JSON if the locale's encoding would misread the file."""
    text = Path(path).read_text(encoding="utf-8-sig")
    if not text.strip():
        raise UsageError(f"--config {path} is empty: start from the output of --print_config")
    if Path(path).read_text(errors="replace").removeprefix("\ufeff") == text:
        return path
    try:
        return json.dumps(yaml.safe_load(text), default=str)
    except yaml.YAMLError as error:
        raise UsageError(f"--config {path}: {error}") from None


class Parser(LightningArgumentParser):
    """Lightning's parser, adapted to the errors, configs and help of ``torchlie-train``."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        version = f"torchlie-train {torchlie.__version__}"
        self.add_argument("--version", action="version", version=version)

    def add_argument(self, *args: Any, **kwargs: Any) -> Any:
        """Add an argument, and let ``--config`` also take the name of a shipped config."""
        if kwargs.get("action") is ActionConfigFile:
            about = f"A YAML file of settings, or one of {', '.join(shipped_configs())}."
            kwargs |= {"action": _Config, "help": about}
        return super().add_argument(*args, **kwargs)

    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        """Raise a UsageError in place of printing the whole usage."""
        raise UsageError(message)

    def describe_commands(self, descriptions: dict[str, str]) -> None:
        """Describe the subcommands, in place of the first lines of the Trainer's docstrings."""
        commands: Any = self._subcommands_action
        for entry in commands._choices_actions:
            entry.help = descriptions[entry.dest]

    def format_help(self, *args: Any, **kwargs: Any) -> str:
        """Format the help with the data and the model before the trainer's many settings."""

        def rank(group: Any) -> int:
            sections = {action.dest.split(".")[0] for action in group._group_actions}
            return 3 * ("trainer" in sections) + 2 * ("model" in sections) + ("data" in sections)

        self._action_groups = sorted(self._action_groups, key=rank)
        return super().format_help(*args, **kwargs)

    def dump_exactly(self, settings: Any) -> str:
        """Return the settings as YAML. Unlike ``dump``, keep nulls that override a default."""
        text, defaults = self.dump(settings), self.get_defaults()
        nulls = [key for key, value in settings.items() if value is None and defaults.get(key)]
        if not nulls:
            return text
        tree = yaml.safe_load(text)
        for key in nulls:
            section, _, name = key.rpartition(".")
            (tree[section] if section else tree)[name] = None
        return text.splitlines(keepends=True)[0] + yaml.safe_dump(tree, sort_keys=False)
