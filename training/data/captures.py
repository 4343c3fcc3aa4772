"""Reads a capture: a folder of images with a transforms.json or a COLMAP model."""

import os
import posixpath
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import takewhile
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchlie import trajectory
from torchlie._utils.files import as_text, naming, read_bytes
from torchlie.io import nerf
from torchlie.io.colmap.images import natural_key
from torchlie.io.trajectory_reader import file_in

from ..errors import UsageError, first_few, warn
from .pixels import digest, load_images
from .poses import StoredPoses
from .samples import Table

_SUFFIXES = (".png", ".jpg", ".jpeg")
_POSE_FILES = (".json", ".json.gz", "images.txt", "images.bin", "images.txt.gz", "images.bin.gz")
# Images are kept in these. COLMAP's names leave the folder out, and many captures ship only copies
# that are 2, 4 or 8 times smaller.
_IMAGE_FOLDERS = ("images", "images_2", "images_4", "images_8")
_MODEL_FOLDERS = ("sparse", "colmap", "distorted")  # These lie between a model and its capture.
_MAX_LIST_BYTES = 2**28
_MAX_POSE_FILE_BYTES = 2**34


def is_capture(path: str) -> bool:
    """Tell whether a path names a folder, a pose file or an image."""
    return os.path.isdir(path) or path.lower().endswith(_POSE_FILES + _SUFFIXES)


def read_capture(
    path: Path,
    size: int,
    workers: int | None,
    convert: Callable[[Tensor], Tensor],
    *,
    keep_aspect: bool = False,
) -> Table:
    """Read the listed images that are present, in the order of their names.

    Images are resized to ``size`` pixels square by ``workers`` processes. The table's poses are
    ``convert(world_T_camera)``.
    """
    file = _pose_file(path)
    names, poses = _listed(file, is_model=path.is_dir() and file.name.startswith("images."))
    found, other_folder = find_images(names, file)
    if not found:
        raise UsageError(
            f"none of the {len(names)} images that {file} lists is in {_folders_above(file)[-1]} "
            f"or its images folder: {first_few([_normalised(name) for name in names])}"
        )
    if other_folder:
        warn(f"{file}: its images are not where it says, so those in {other_folder} are used")
    rows = sorted(found, key=lambda row: natural_key(names[row]))
    if absent := [name for row, name in enumerate(names) if row not in found]:
        warn(
            f"{file}: {len(absent)} of the {len(names)} images that it lists are absent, and are "
            f"skipped: {first_few(absent)}"
        )
    store = load_images([found[row] for row in rows], size, workers, keep_aspect=keep_aspect)
    stored = StoredPoses(convert(poses[rows]).numpy(), None, None)
    names = [names[row] for row in rows]
    # A resized or re-encoded copy of an image still has its name and its pose.
    rounded = poses[rows].numpy().round(4) + 0.0
    stems = (ascii(_parts(name)[-1]).encode() for name in names)
    views = [stem + pose.tobytes() for stem, pose in zip(stems, rounded, strict=True)]
    view_ids = np.frombuffer(b"".join(map(digest, views)), np.uint8).reshape(len(rows), -1)
    return Table(
        str(path), store, stored, torch.arange(len(rows)), names, (store.digests, view_ids)
    )


def read_images(path: Path, size: int, workers: int | None, *, keep_aspect: bool = False) -> Table:
    """Read one image, those that a pose file lists, or those in a folder.

    A capture's masks and smaller copies are left out.
    """
    folder, names = path, []
    if path.is_dir():
        kept = (list(_images_under(path / name)) for name in _IMAGE_FOLDERS)
        files = next((files for files in kept if files), [])
        if files:
            files += [file for file in path.iterdir() if _is_image(file.name)]
        names = [file.relative_to(path).as_posix() for file in files or _images_under(path)]
    elif _is_image(path.name):
        folder, names = path.parent, [path.name]
    if not names and pose_file_if_any(path):  # This may also be a folder, such as sparse/0.
        return read_capture(path, size, workers, lambda poses: poses, keep_aspect=keep_aspect)
    if not names:
        raise UsageError(f"{path} holds no JPEG or PNG images")
    names.sort(key=natural_key)
    store = load_images(
        [str(folder / name) for name in names], size, workers, keep_aspect=keep_aspect
    )
    return Table(str(path), store, None, torch.arange(len(names)), names, (store.digests,))


def _is_image(name: str) -> bool:
    return name.lower().endswith(_SUFFIXES) and not name.startswith(".")


def _images_under(top: Path) -> Iterator[Path]:
    visited = set()
    for folder, folders, names in os.walk(top, followlinks=True):
        is_new = (real := os.path.realpath(folder)) not in visited  # Links may form a loop.
        visited.add(real)
        folders[:] = sorted(name for name in folders if is_new and not name.startswith("."))
        yield from (Path(folder, name) for name in names if is_new and _is_image(name))


def pose_file_if_any(path: Path) -> Path | None:
    """Return the pose file that a path names or holds, or None for loose images."""
    if not path.is_dir():
        return None if _is_image(path.name) else path
    with suppress(UsageError):
        file = _pose_file(path)
        return file if str(file).lower().endswith(_POSE_FILES) else None
    return None


def _pose_file(path: Path) -> Path:
    if not path.is_dir():
        return path
    if (path / "transforms.json").exists():  # nerfstudio keeps the COLMAP model beside it
        return path / "transforms.json"
    parts = {"path": "train", "validation_path": "val", "test_path": "test"}
    files = {flag: path / f"transforms_{part}.json" for flag, part in parts.items()}
    if flags := [f"--data.{flag} {file}" for flag, file in files.items() if file.exists()][1:]:
        raise UsageError(
            f"{path} is split already: give --data.path {files['path']} {' '.join(flags)}"
        )
    try:
        return file_in(path, None)
    except ValueError as error:
        raise UsageError(f"{path}: {error}") from None


def _listed(file: Path, *, is_model: bool) -> tuple[list[str], Tensor]:
    """Return the image names and the poses ``world_T_camera`` of a pose file."""
    if _is_image(file.name):
        raise UsageError(f"{file} is one image, with no pose: name the folder of its capture")
    try:
        listed = _read_transforms(file) or _read_other_format(file, is_model=is_model)
    except ValueError as error:
        raise UsageError(str(error)) from None
    if listed.names is None:
        raise UsageError(f"{file} does not name an image for each pose")
    return listed.names, listed.poses


def _read_transforms(file: Path) -> trajectory.Trajectory | None:
    """Read a transforms.json, and warn if it holds nerfstudio's split. Other files give None."""
    if ".json" not in file.name.lower():
        return None
    with naming(str(file)):
        if not nerf.is_json(as_text(data := read_bytes(file, _MAX_POSE_FILE_BYTES))):
            return None
        listed = nerf.read_json(as_text(data), skip_invalid=False)
    # The word may be in a comment, so the few files that have it are parsed to make sure.
    has_word = b"test_filenames" in data.replace(b"\0", b"")
    if has_word and "test_filenames" in nerf.parse(as_text(data)):
        warn(f"{file}: its test_filenames count only if you list them in a --data.test_list")
    return listed


def _read_other_format(file: Path, *, is_model: bool) -> trajectory.Trajectory:
    """Read any other pose file. A COLMAP model is read by its folder, so that its frames count."""
    source = file.parent if is_model else file
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        listed = trajectory.read(
            source, "colmap" if is_model else None, max_bytes=_MAX_POSE_FILE_BYTES
        )
    for warning in caught:
        warn(str(warning.message))
    return listed


def find_images(names: list[str], file: Path) -> tuple[dict[int, str], Path | None]:
    """Map each row to its image file, in the nearest folder that has any of the images.

    The second result is that folder, if it is not where the pose file says that they are.
    """
    names, above = [_normalised(name) for name in names], _folders_above(file)
    # Names may also start with a folder that has since been moved or renamed.
    columns = zip(*(name.split("/")[:-1] for name in names), strict=False)
    shared = "".join(f"{same[0]}/" for same in takewhile(lambda c: len({*c}) == 1, columns))
    places = [(top / name, "") for top in above for name in (".", *_IMAGE_FOLDERS)]
    places += [(top / name, shared) for top in above for name in (*_IMAGE_FOLDERS, ".")]
    for folder, dropped in (place for place in places if place[0].is_dir()):
        files = (_existing(os.path.join(folder, name.removeprefix(dropped))) for name in names)
        if found := {row: file for row, file in enumerate(files) if file}:
            is_other = folder.name in _IMAGE_FOLDERS[1:] or dropped not in ("", f"{folder.name}/")
            return found, folder if is_other else None
    return {}, None


def reduction_of(folder: Path | None) -> int:
    """Return how many times smaller the copies in a folder such as images_2 are, or else 1."""
    return int(folder.name[-1]) if folder and folder.name in _IMAGE_FOLDERS[1:] else 1


def _folders_above(file: Path) -> list[Path]:
    """List the folders from a pose file's own up to that of its capture."""
    above = [file.absolute().parent]
    if ".json" not in file.name.lower():
        above.append(above[0].parent)
        while above[-1].name in _MODEL_FOLDERS:
            above.append(above[-1].parent)
    return above


def _existing(path: str) -> str | None:
    """Find an image whose suffix may be left out, as it is in Blender's scenes."""
    suffixes = ("",) if path.lower().endswith(_SUFFIXES) else ("", *_SUFFIXES)
    return next((path + suffix for suffix in suffixes if os.path.isfile(path + suffix)), None)


def listed_rows(table: Table, path: str) -> Tensor:
    """Return the rows that a text file names, one to a line, with or without folder and suffix."""
    if table.names is None:
        raise UsageError(f"{table.path} has no names for data.test_list: use --data.test_path")
    try:
        with naming(path):
            lines = [line.strip().strip('"') for line in as_text(read_bytes(path, _MAX_LIST_BYTES))]
    except ValueError as error:
        raise UsageError(str(error)) from None
    except OSError as error:
        raise UsageError(f"cannot read {path}: {error.strerror}: set --data.test_list") from None
    lines = [line for line in lines if line and not line.startswith("#")]
    rows_by_stem = defaultdict(list)
    for row, name in enumerate(table.names):
        rows_by_stem[_parts(name)[-1]].append((row, _parts(name)))
    rows, unknown = set(), []
    for line, wanted in zip(lines, map(_parts, lines), strict=True):
        alike = rows_by_stem[wanted[-1]]
        matches = [row for row, parts in alike if parts == wanted] or [
            row for row, parts in alike if parts[-len(wanted) :] == wanted[-len(parts) :]
        ]
        if len(matches) > 1:
            names = first_few([table.names[row] for row in matches])
            raise UsageError(f"{path}: {line} could be any of {names}: give its folder too")
        rows.update(matches)
        unknown += [line] * (not matches)
    if not rows:
        raise UsageError(
            f"{path} names no image of {table.path}: give one to a line, as in {table.names[0]}"
        )
    if unknown:
        warn(f"{path}: {len(unknown)} names are not among the images: {first_few(unknown)}")
    return torch.tensor(sorted(rows))


def _normalised(name: str) -> str:
    return posixpath.normpath(name.replace("\\", "/"))


def _parts(name: str) -> list[str]:
    """Split a name into its folders and its stem. Only an image's suffix is dropped.

    Checkpoints hold hashes of these stems, so the rule must not change.
    """
    name = _normalised(name)
    return (name.rpartition(".")[0] if name.lower().endswith(_SUFFIXES) else name).split("/")
