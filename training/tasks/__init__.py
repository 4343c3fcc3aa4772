"""The tasks, and the choice between them. To add one, write its file and list it here."""

from typing import Any

from ..errors import UsageError
from .base import FileTask, Scene, Task
from .box import Box
from .features import Features
from .images import Images
from .keypoints import Keypoints
from .scene_coordinates import SceneCoordinates

_SCENES: dict[str, type[Scene]] = {task.name: task for task in (Keypoints, Box)}
# Unless data.task names one, the first of these that can read a path is chosen.
_READERS: dict[str, type[FileTask]] = {
    task.name: task for task in (Images, Features, SceneCoordinates)
}

TASKS: dict[str, type[Task]] = {**_SCENES, **_READERS}


def choose(settings: dict[str, Any], path: str | None, trained_on: str | None) -> Task:
    """Choose the task that supplies the data. ``trained_on`` names a checkpoint's task."""
    if settings["scene"] not in _SCENES:
        raise UsageError(f"data.scene must be one of {', '.join(_SCENES)}, got {settings['scene']}")
    if (named := settings["task"]) not in (None, *_READERS):
        raise UsageError(f"data.task must be one of {', '.join(_READERS)}, got {named}")
    if not path:
        if named:
            raise UsageError(f"the task {named} is for your own data: add --data.path")
        return _SCENES[settings["scene"]](settings)
    if trained_on:
        reader = _READERS.get(trained_on, Images if TASKS[trained_on].takes_images else Features)
        if named not in (None, reader.name):
            raise UsageError(
                f"the checkpoint's task is {trained_on}, and not {named}: leave out data.task and "
                "any config that sets it, or train a new model"
            )
        return reader(settings)
    if named:
        return _READERS[named](settings)
    readers = (reader(settings) for reader in _READERS.values())
    return next(reader for reader in readers if reader.can_read(path))


def ignored_settings(task: Task) -> list[str]:
    """List the data settings that only other tasks use."""
    return sorted({name for other in TASKS.values() for name in other.uses} - {*task.uses})
