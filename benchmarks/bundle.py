"""``bundle_adjust`` on a COLMAP model, beside pycolmap's bundle adjustment."""

import tempfile
from collections.abc import Iterator
from copy import deepcopy
from pathlib import Path
from typing import Any

import numpy as np

from .libraries import DATA, OURS
from .races import Bench
from .tables import Row, Table

_STATUE = DATA / "colmap/statue"
_TOLERANCE = 1e-6


def _perturbed(path: Path) -> Any:
    """Add noise to the points of a SIMPLE_RADIAL model, and spoil its calibration."""
    import pycolmap

    model, random = pycolmap.Reconstruction(path), np.random.default_rng(0)
    for point in sorted(model.points3D):
        model.points3D[point].xyz += 0.02 * random.standard_normal(3)
    for camera in model.cameras.values():
        camera.params = camera.params * [1.05, 1, 1, 0]
    return model


def _ours(model: Any) -> Any:
    from torchlie.io import read_colmap
    from torchlie.optim import bundle_adjust
    from torchlie.optim.structure import structure_of

    with tempfile.TemporaryDirectory() as folder:
        model.write(folder)
        scene = read_colmap(folder)

    def step() -> list:
        structure_of.cache_clear()  # Ceres analyses the structure in every solve.
        return [bundle_adjust(scene, tolerance=_TOLERANCE).cost[None]]

    return step


def _pycolmap(model: Any) -> Any:
    """Copying the model is not timed. The gauge is that of ``pycolmap.bundle_adjustment``."""
    import pycolmap

    options = pycolmap.BundleAdjustmentOptions(print_summary=False)
    options.ceres.solver_options.function_tolerance = _TOLERANCE
    config = pycolmap.BundleAdjustmentConfig()
    config.fix_gauge(pycolmap.BundleAdjustmentGauge.TWO_CAMS_FROM_WORLD)
    for image in model.reg_image_ids():
        config.add_image(image)

    def step(copy: Any) -> list:
        summary = pycolmap.create_default_bundle_adjuster(options, config, copy).solve()
        return [np.array([summary.ceres_summary.final_cost])]

    return lambda: deepcopy(model), step


def adjustment(library: str, path: Path) -> Any:
    return (_ours if library == OURS else _pycolmap)(_perturbed(path))


def _rows(bench: Bench) -> Iterator[Row]:
    race = bench.race(adjustment, [OURS, "pycolmap"], _STATUE)
    ours, theirs = (race.results[library][0][0].item() for library in (OURS, "pycolmap"))
    notes = {"cost": f"{ours:,.3f}", "pycolmap's cost": f"{theirs:,.3f}"}
    headline = "bundle adjustment of a COLMAP model"
    yield race.row("`bundle_adjust`", _STATUE.name, "pycolmap", headline=headline, notes=notes)


TABLES = [Table("bundle", _rows, (_STATUE,))]
