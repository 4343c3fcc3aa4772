"""The folder of a COLMAP model: which of its files count, and replacing them all at once."""

import re
import shutil
import tempfile
import warnings
from collections.abc import Iterable
from pathlib import Path

from ..._utils.files import write_atomically

_MODEL = ("cameras", "images", "points3D")
# Without its points3D, COLMAP opens no model. So that file is the first to go and the last to come.
STEMS = ("points3D", "images", "cameras", "frames", "rigs")
_PLACES = (".", "*", "sparse/*", "colmap/sparse/*")
_NEW_FOLDER = "Write images.txt into a new folder, with a cameras.txt and an empty points3D.txt"


def images_files(folder: Path) -> list[Path]:
    """Find the images file of the folder's own model, or else of each model below it."""
    models: dict[Path, Path] = {}
    for place in _PLACES:
        for name in ("images.bin", "images.txt", "images.bin.gz", "images.txt.gz"):
            for file in sorted(folder.glob(f"{place}/{name}".removeprefix("./"))):
                models.setdefault(file.parent, images_used(file.parent) or file)
        if folder in models:
            break
    return [*models.values()]


def files_beside(path: Path) -> dict[str, Path] | None:
    """Name all of a model's files in the form of one of them, by stem. Other files give None."""
    if not (form := re.fullmatch(rf"(?:{'|'.join(STEMS)})(\.(txt|bin)(\.gz)?)", path.name)):
        return None
    return {stem: path.with_name(stem + form[1]) for stem in STEMS}


def replace_model(folder: Path, contents: dict[str, Iterable[bytes]]) -> None:
    """Replace a folder's model, in both forms, by files with these names and contents.

    The new files are complete before an old one moves, and an error puts the old ones back. At no
    moment do old and new files make up a model together, even if the process is killed.
    """
    names = [stem + suffix for stem in STEMS for suffix in (".txt", ".bin")]
    old = [name for name in names if (folder / name).is_symlink() or (folder / name).exists()]
    if folders := [name for name in old if (folder / name).is_dir()]:
        raise FileExistsError(f"cannot write {folder}: its {folders[0]} is a folder")
    is_new = not folder.exists()
    folder.mkdir(parents=True, exist_ok=True)
    staging = Path(tempfile.mkdtemp(".partial", ".", folder))
    moves = [(folder / name, staging / f"old-{name}") for name in old]
    moves += [(staging / name, folder / name) for name in reversed(names) if name in contents]
    started = []
    try:
        for name, chunks in contents.items():
            with write_atomically(staging / name) as file:
                file.writelines(chunks)
            if (folder / name).exists():
                shutil.copymode(folder / name, staging / name)
        for source, target in moves:
            started.append((source, target))
            source.replace(target)
    except BaseException:
        for source, target in reversed(started):
            if target.is_symlink() or target.exists():
                target.replace(source)
        # If putting back fails too, this is not reached, and the old files stay in ``staging``.
        shutil.rmtree(staging)
        if is_new:
            folder.rmdir()
        raise
    shutil.rmtree(staging)


def check_takes_effect(path: Path) -> None:
    """Refuse to write an images file whose poses COLMAP would ignore."""
    if path.name not in ("images.txt", "images.bin"):
        return
    for name in ("frames.txt", "frames.bin", "rigs.txt", "rigs.bin"):
        if path.with_name(name).exists():
            raise ValueError(
                f"cannot write {path}: beside {name}, COLMAP takes its poses from the frames and "
                f"rigs, and would ignore these. {_NEW_FOLDER}"
            )
    if (used := images_used(path.parent, to_be_written=path)) is None:
        return
    if used != path:
        raise ValueError(
            f"cannot write {path}: COLMAP would read the model with {used.name} beside it, and "
            f"ignore these poses. {_NEW_FOLDER}"
        )
    if _has_records(points := path.with_stem("points3D")):
        warnings.warn(
            f"{path} gets new ids, one camera and no keypoints, so {points.name} no longer fits "
            "it; COLMAP can read the model only once that file lists no points",
            stacklevel=3,
        )


def images_used(folder: Path, to_be_written: Path | None = None) -> Path | None:
    """Return the images file that COLMAP reads: that of the first complete form, if any."""
    for suffix in (".bin", ".txt"):
        files = [folder / (stem + suffix) for stem in _MODEL]
        if all(file == to_be_written or file.exists() for file in files):
            return folder / f"images{suffix}"
    return None


def _has_records(path: Path) -> bool:
    with path.open("rb") as file:
        if path.suffix == ".bin":
            return any(file.read(8))  # It starts with their count.
        return any(line.lstrip()[:1].isdigit() for line in file)
