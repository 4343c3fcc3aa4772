"""Decides each image's camera: that of a flag, of the pose file, or of the training images."""

import math
import os
from pathlib import Path
from typing import NamedTuple

import torch

from torchlie import cameras
from torchlie.io.intrinsics import read_intrinsics

from ..errors import UsageError, first_few, warn
from .cameras import LENS_LENGTHS, Camera
from .captures import find_images, pose_file_if_any, reduction_of
from .pixels import ImageStore, fitted_size
from .samples import Table

_FLAG = '--data.intrinsics "[fx, fy, cx, cy]"'
_EDGE = 0.1  # A principal point within this share of an image's edge is probably for another size.


class Fallback(NamedTuple):
    """A trained network's camera, and whether some of its training images had another."""

    camera: Camera
    is_one_of_many: bool


def check_flag(numbers: list[float] | None, model: cameras.Model) -> None:
    """Refuse values of ``data.intrinsics`` and ``data.camera_model`` that describe no camera."""
    if numbers is None:
        if model != "pinhole":
            raise UsageError(f"data.camera_model describes {_FLAG}: give that too")
        return
    lengths = LENS_LENGTHS if model == "pinhole" else LENS_LENGTHS[:2]
    if len(numbers) - 4 not in lengths:
        raise UsageError(
            f"data.intrinsics must be fx, fy, cx, cy in pixels, and then for a {model} "
            f"{' or '.join(map(str, lengths))} distortion coefficients, got {len(numbers)} numbers"
        )
    if not all(map(math.isfinite, numbers)) or min(numbers[:2]) <= 0:
        raise UsageError(f"data.intrinsics must be finite, with fx and fy positive, got {numbers}")


def cameras_of(
    path: Path,
    table: Table,
    numbers: list[float] | None,
    model: cameras.Model,
    fallback: Fallback | None,
    *,
    are_needed: bool,
) -> list[Camera]:
    """Return the camera of each image that was read from ``path``, at the size of its stored copy.

    ``numbers`` and ``model`` are the flags. An image whose camera stays unknown is refused if
    cameras ``are_needed``, and otherwise gets a warning and an intrinsic matrix of NaN.
    """
    store, names = table.features, table.names
    assert isinstance(store, ImageStore)
    assert names is not None
    known = _from_flag(numbers, model, store) if numbers else _from_file(path, store)
    _warn_of_principal_points(known, names, "data.intrinsics" if numbers else str(path))
    missing = [row for row in range(len(names)) if row not in known]
    if fallback is not None:
        assumed = [row for row in missing if fallback.camera.has_aspect_of(store.sizes[row])]
        known |= dict.fromkeys(assumed, fallback.camera)
        if assumed:  # Another lens would give a wrong pose, and RANSAC would not notice.
            which = "the training camera"
            if fallback.is_one_of_many:
                which = "the median of the several training cameras"
            warn(
                f"{path}: {len(assumed)} images have no intrinsics, so {which} is assumed: if "
                f"another took them, name their pose file or give {_FLAG}"
            )
    if unknown := [names[row] for row in missing if row not in known]:
        lack = "no intrinsics" + " and not the training camera's aspect" * (fallback is not None)
        message = f"{path}: {len(unknown)} images have {lack}: {first_few(unknown)}"
        if are_needed:
            raise UsageError(f"{message}: put them in the pose file, or give {_FLAG}")
        warn(f"{message}: they are not localised, unless you give {_FLAG}")
    nothing = Camera(torch.full((3, 3), math.nan, dtype=torch.float64), None, "pinhole", (1, 1))
    sizes = (fitted_size(size, store.shape[1]) for size in store.sizes)
    return [known.get(row, nothing).resized(size) for row, size in enumerate(sizes)]


def _warn_of_principal_points(known: dict[int, Camera], names: list[str], source: str) -> None:
    """Warn of intrinsics that seem to be in other pixels, since their poses can still succeed."""

    def is_central(camera: Camera) -> bool:
        sides = zip(camera.K[:2, 2].tolist(), camera.size, strict=True)
        return all(_EDGE < centre / side < 1 - _EDGE for centre, side in sides)

    if odd := [row for row, camera in known.items() if not is_central(camera)]:
        camera = known[odd[0]]
        cx, cy = camera.K[:2, 2].tolist()
        warn(
            f"{source}: the principal point of {len(odd)} images is near or beyond their edge, as "
            f"({cx:g}, {cy:g}) is in {names[odd[0]]} of {_shown(camera.size)}: unless they were "
            "cropped, the intrinsics are for another size and the poses will be wrong"
        )


def _from_flag(numbers: list[float], model: cameras.Model, store: ImageStore) -> dict[int, Camera]:
    size, *others = dict.fromkeys(store.sizes)
    if others:
        raise UsageError(
            f"data.intrinsics is in the pixels of one size of image, but these are {_shown(size)} "
            f"and {_shown(others[0])}: give each size a command of its own, or use a pose file"
        )
    fx, fy, cx, cy, *lens = numbers
    K = torch.tensor([[fx, 0, cx], [0, fy, cy], [0, 0, 1]], dtype=torch.float64)
    camera = Camera.of(K, K.new_tensor(lens), model, size)
    return dict.fromkeys(range(len(store.sizes)), camera)


def _from_file(path: Path, store: ImageStore) -> dict[int, Camera]:
    """Return by their rows the cameras that the pose file at ``path`` gives, if there is one."""
    if (file := pose_file_if_any(path)) is None:
        return {}
    try:
        # The names come first, since a file may give a field of view and leave the size open.
        names = list(read_intrinsics(file, lambda _: (1, 1)))
        found, folder = find_images(names, file) if names else ({}, None)
        name_of_file = {os.path.realpath(image): names[k] for k, image in found.items()}
        name_of_row = {
            row: name
            for row, image in enumerate(store.files)
            if (name := name_of_file.get(os.path.realpath(image)))
        }
        # A file that gives no size describes the images that it names, and not their copies.
        factor = reduction_of(folder)
        sizes = {
            name: (factor * store.sizes[row][0], factor * store.sizes[row][1])
            for row, name in name_of_row.items()
        }
        listed = read_intrinsics(file, sizes.get)
    except ValueError as error:
        raise UsageError(f"{error}: mend that, or give {_FLAG}") from None
    known = {}
    for row, name in name_of_row.items():
        K, lens, model, size = listed[name]
        known[row] = Camera.of(torch.tensor(K), torch.tensor(lens), model, size)
        if not known[row].has_aspect_of(actual := store.sizes[row]):
            raise UsageError(
                f"{file} describes {name} as {_shown(size)}, but it is {_shown(actual)}: "
                "it may have been cropped or turned, so give intrinsics that fit it"
            )
    return known


def _shown(size: tuple[int, int]) -> str:
    return f"{size[0]} x {size[1]} pixels"
