"""Which settings a checkpoint stores, which a command inherits from it, and which may change."""

import inspect
import json
import os
from datetime import timedelta
from pathlib import Path
from typing import Any, get_args

from lightning.pytorch import Trainer
from lightning.pytorch.accelerators import AcceleratorRegistry
from lightning.pytorch.strategies import StrategyRegistry

from ..errors import UsageError, warn
from ..runs.checkpoints import ARCHITECTURE, KEY, is_double
from ..runs.data_module import PATHS, PoseData
from ..runs.folders import written_config
from ..runs.lightning_module import PoseRegression
from ..tasks import TASKS, ignored_settings
from ..tasks.base import Scene, Task

# A resumed run inherits every other setting of the trainer. These are about one command.
_NOT_INHERITED = {
    *("max_time", "default_root_dir", "model_registry"),
    *("enable_progress_bar", "enable_checkpointing"),
}
# With another value of one of these, a validation cannot be compared with those before it.
_SCORING = {
    "data": ("validation_size", "noise", "hidden_fraction", "split_seed"),
    "model": ("test_refinements",),
    "trainer": ("limit_val_batches",),
}


def _admits_class(annotation: Any) -> bool:
    if parts := get_args(annotation):
        return any(map(_admits_class, parts))
    plain = (type(None), bool, int, float, str, timedelta, Path)
    return isinstance(annotation, type) and annotation not in plain


_TRAINER = inspect.signature(Trainer.__init__).parameters
_CLASS_SETTINGS = {name for name, setting in _TRAINER.items() if _admits_class(setting.annotation)}


def _is_plain(name: str, value: Any) -> bool:
    """Tell whether the parser takes a trainer setting as data, and not as a class to import."""
    if name not in _CLASS_SETTINGS:
        return not isinstance(value, timedelta)
    registered = {"accelerator": AcceleratorRegistry, "strategy": StrategyRegistry}
    if isinstance(value, str) and name in registered:
        return value in ("auto", "gpu") or value in registered[name]
    return value is None or isinstance(value, bool)


def _inheritable(trainer: dict[str, Any]) -> dict[str, Any]:
    known = _TRAINER.keys() - _NOT_INHERITED
    return {n: v for n, v in trainer.items() if n in known and _is_plain(n, v)}


def stored_config(settings: Any, seed: int) -> dict[str, Any]:
    """Convert the parsed ``settings`` to the plain values that a checkpoint keeps."""
    config = {name: settings[name].as_dict() for name in ("model", "data", "trainer")}
    for name in PATHS:
        if path := config["data"][name]:
            config["data"][name] = os.path.abspath(os.path.expanduser(path))
    trainer = {
        name: {"seconds": value.total_seconds()} if isinstance(value, timedelta) else value
        for name, value in config["trainer"].items()
    }
    config["model"].pop("backbone", None)
    rest = {"seed_everything": seed, "init_from": settings.init_from}
    return config | {"trainer": _inheritable(trainer)} | rest


def stored_classes(settings: Any) -> dict[str, list[str]]:
    """Return the names of the classes that the trainer was given, by setting."""
    classes = {}
    for name in sorted(_CLASS_SETTINGS):
        value = settings.trainer.get(name)
        entries = value if isinstance(value, list) else [value]
        if paths := [entry["class_path"] for entry in entries if hasattr(entry, "class_path")]:
            classes[name] = paths
    return classes


def stored_backbone(settings: Any) -> str | None:
    """Return the backbone's class path and arguments as JSON, or None without one."""
    backbone = settings.model.get("backbone")
    return backbone and json.dumps(backbone.as_dict(), default=str, sort_keys=True)


def warn_of_another_backbone(old: dict[str, Any], settings: Any) -> None:
    """Warn if the backbone's settings have changed, since its weights may load all the same."""
    given = stored_backbone(settings)
    if given and old["backbone"] and given != old["backbone"]:
        warn(f"model.backbone is {given}, but the checkpoint was trained with {old['backbone']}")


def _accepted_by(kind: type, values: dict[str, Any]) -> dict[str, Any]:
    """Keep the arguments of ``kind``, but for the backbone, which a checkpoint must not import."""
    names = inspect.signature(kind).parameters.keys() - {"backbone"}
    return {name: value for name, value in values.items() if name in names}


def inherited(command: str, checkpoint: dict[str, Any], path: str, given: Any) -> dict[str, Any]:
    """Return the defaults that the checkpoint at ``path`` sets for the settings ``given``."""
    config = checkpoint[KEY]["config"]
    trainer = {"precision": "64-true"} if is_double(checkpoint) else {}
    if command == "fit":
        trainer = config["trainer"]
        if checkpoint[KEY].get("migrated_from") == 1:  # It kept the others only in config.yaml.
            started = written_config(Path(path).resolve().parent.parent) or {}
            trainer = started.get("trainer", {}) | trainer
    sections = {
        "model": _accepted_by(PoseRegression, config["model"]),
        "data": _accepted_by(PoseData, config["data"]),
        "trainer": _inheritable(trainer),
    }
    defaults = {f"{s}.{name}": v for s, values in sections.items() for name, v in values.items()}
    if command == "fit":
        defaults["init_from"] = config["init_from"]
    # The run's intrinsics are in the pixels of its own images, and others may have their own.
    if given.data.intrinsics or (command != "fit" and _names_other_data(given, config["data"])):
        if not given.data.intrinsics and (own := config["data"]["intrinsics"]):
            warn(f"the run had data.intrinsics {own}: give that again if it fits these images too")
        del defaults["data.intrinsics"], defaults["data.camera_model"]
    return defaults | {"seed_everything": config["seed_everything"]}


def _names_other_data(given: Any, stored: dict[str, Any]) -> bool:
    """Tell whether the settings ``given`` name data that the ``stored`` data settings do not."""
    own = {os.path.realpath(stored[name]) for name in PATHS if stored.get(name)}
    paths = filter(None, (given.data.path, given.data.test_path))
    return any(os.path.realpath(os.path.expanduser(path)) not in own for path in paths)


def architecture_of(checkpoint: dict[str, Any]) -> dict[str, Any]:
    """Return the settings of the architecture, which are all that fine-tuning inherits."""
    config = checkpoint[KEY]["config"]
    model = {f"model.{name}": config["model"][name] for name in ARCHITECTURE}
    return model | {
        f"data.{name}": config["data"][name] for name in ("task", "scene", "image_size")
    }


def check_resumed(old: dict[str, Any], settings: Any, task: Task) -> None:
    """Refuse ``settings`` that a run with the record ``old`` would store, but not use."""
    before, config = old["config"], stored_config(settings, old["config"]["seed_everything"])
    if bool(config["data"]["path"]) != bool(old["fingerprint"]):
        raise UsageError(
            f"{config['data']['path'] or 'the synthetic task'} is not the data that the checkpoint "
            "was trained on: to fine-tune on it, give the checkpoint as --init_from"
        )
    if config["init_from"] not in (None, before["init_from"]):
        raise UsageError("give --ckpt_path to resume a run or --init_from to fine-tune, not both")
    unused = [("data", name) for name in ignored_settings(task)]
    refines = issubclass(TASKS[old["task"]], Scene)
    if not (refines and before["model"]["refinements"]):
        unused.append(("model", "test_refinements"))
    if not refines:
        unused.append(("model", "refinements"))
    for section, name in unused:
        if config[section][name] != before[section][name]:
            raise UsageError(f"{section}.{name} has no effect on this run: leave it out")


def warn_of_missing_classes(old: dict[str, Any], settings: Any) -> None:
    """Warn of callbacks and other classes that the resumed run had and was not given again."""
    classes = stored_classes(settings)
    for name, paths in old["classes"].items():
        if missing := [path for path in paths if path not in classes.get(name, ())]:
            warn(
                f"this run had {', '.join(missing)} in trainer.{name}, and goes on without: a "
                "checkpoint imports no classes, so add the run's --config to keep them"
            )


def scores_alike(old: dict[str, Any], new: dict[str, Any]) -> bool:
    """Tell whether the validation scores of two checkpoint records can be compared."""
    if old["validation_fingerprint"] not in ("", new["validation_fingerprint"]):
        return False
    if len({bool(record["config"]["data"]["validation_path"]) for record in (old, new)}) > 1:
        return False
    return all(
        old["config"][section].get(name) == new["config"][section].get(name)
        for section, names in _SCORING.items()
        for name in names
    )
