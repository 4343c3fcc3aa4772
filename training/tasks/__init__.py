"""The tasks, and the choice between them. To add one, write its file and list it here."""

from typing import Any

from ..errors import UsageError
from .base import FileTask, Scene, Task
from .box import Box
from .features import Features
from .images import Images
from .keypoints import Keypoints

_SCENES: dict[str, type[Scene]] = {task.name: task for task in (Keypoints, Box)}
_READERS: dict[str, type[FileTask]] = {task.name: task for task in (Images, Features)}
TASKS: dict[str, type[Task]] = {**_SCENES, **_READERS}


def choose(settings: dict[str, Any], path: str | None, trained_on: str | None) -> Task:
    """Choose the task that supplies the data. ``trained_on`` names a checkpoint's task."""
    if settings["scene"] not in _SCENES:
        raise UsageError(f"data.scene must be one of {', '.join(_SCENES)}, got {settings['scene']}")
    if not path:
        return _SCENES[settings["scene"]](settings)
    readers = [reader(settings) for reader in _READERS.values()]
    if trained_on:
        return next(r for r in readers if r.takes_images == TASKS[trained_on].takes_images)
    return next(reader for reader in readers if reader.can_read(path))


def ignored_settings(task: Task) -> list[str]:
    """List the data settings that only other tasks use."""
    return sorted({name for other in TASKS.values() for name in other.uses} - {*task.uses})
