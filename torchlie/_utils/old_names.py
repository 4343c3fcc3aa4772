"""Keeps released import paths and pickles working after the code that they name has moved."""

import sys
from collections.abc import Callable
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# Each released name leads to a module of today, or to "module:attribute". Never remove a row.
OLD_NAMES = {
    "torchlie._checks": "torchlie._utils.checks",
    "torchlie._compiling": "torchlie._utils.compiling",
    "torchlie._files": "torchlie._utils.files",
    "torchlie._series": "torchlie._utils.series",
    "torchlie._threads": "torchlie._utils.threads",
    "torchlie._weights": "torchlie._utils.weights",
    "torchlie.autograd.fuse": "torchlie.fusion",
    "torchlie.autograd.fuse.arguments": "torchlie.fusion.arguments",
    "torchlie.autograd.fuse.declarations": "torchlie.fusion.declarations",
    "torchlie.autograd.fuse.errors": "torchlie.fusion.errors",
    "torchlie.autograd.fuse.fused": "torchlie.fusion.fused",
    "torchlie.autograd.fuse.jacobians": "torchlie.fusion.jacobians",
    "torchlie.autograd.fuse.operators": "torchlie.fusion.operators",
    "torchlie.autograd.fuse.operators.elementwise": "torchlie.fusion.operators.elementwise",
    "torchlie.autograd.fuse.operators.matrices": "torchlie.fusion.operators.matrices",
    "torchlie.autograd.fuse.operators.reductions": "torchlie.fusion.operators.reductions",
    "torchlie.autograd.fuse.operators.table": "torchlie.fusion.operators.table",
    "torchlie.autograd.fuse.recorder": "torchlie.fusion.recorder",
    "torchlie.autograd.fuse.recording": "torchlie.fusion.recording",
    "torchlie.autograd.fuse.totals": "torchlie.fusion.totals",
    "torchlie.autograd.fuse.traced": "torchlie.fusion.traced",
    "torchlie.autograd.fuse.twins": "torchlie.fusion.aliases",
    "torchlie.autograd.fuse.version": "torchlie.fusion.version",
    "torchlie.autograd.fuse.watching": "torchlie.fusion.watching",
    "torchlie.backends.forks": "torchlie._utils.forks",
    "torchlie.optim.g2o": "torchlie.io.g2o",
    "torchlie.optim.read_g2o": "torchlie.io.g2o:read_g2o",
    "torchlie.optim.terms.Pick": "torchlie.optim.terms:Selection",
    "torchlie.optim.write_g2o": "torchlie.io.g2o:write_g2o",
    "torchlie.trajectory.advice": "torchlie.io.tables.hints",
    "torchlie.trajectory.aligning": "torchlie.trajectory.alignment",
    "torchlie.trajectory.colmap": "torchlie.io.colmap.images",
    "torchlie.trajectory.detection": "torchlie.io.tables.detection",
    "torchlie.trajectory.errors": "torchlie.trajectory.metrics",
    "torchlie.trajectory.fields": "torchlie.io.tables.fields",
    "torchlie.trajectory.headed": "torchlie.io.tables.from_header",
    "torchlie.trajectory.header": "torchlie.io.tables.header_line",
    "torchlie.trajectory.keys": "torchlie.io.tables.index_columns",
    "torchlie.trajectory.layout": "torchlie.io.tables.layout",
    "torchlie.trajectory.names": "torchlie.io.tables.column_names",
    "torchlie.trajectory.nerf": "torchlie.io.nerf",
    "torchlie.trajectory.notes": "torchlie.io.file_warnings",
    "torchlie.trajectory.pairing": "torchlie.trajectory.association",
    "torchlie.trajectory.poses": "torchlie.io.pose_rows",
    "torchlie.trajectory.read": "torchlie.io.trajectory_reader:read",
    "torchlie.trajectory.reading": "torchlie.io.trajectory_reader",
    "torchlie.trajectory.roles": "torchlie.io.tables.pose_columns",
    "torchlie.trajectory.rows": "torchlie.io.tables.conversion",
    "torchlie.trajectory.stamps": "torchlie.io.tables.timestamps",
    "torchlie.trajectory.table": "torchlie.io.tables.table",
    "torchlie.trajectory.units": "torchlie.io.tables.units",
    "torchlie.trajectory.write": "torchlie.io.trajectory_writer:write",
    "torchlie.trajectory.writing": "torchlie.io.trajectory_writer",
    "torchlie_training.assembly": "torchlie_training.cli.assembly",
    "torchlie_training.captures": "torchlie_training.data.captures",
    "torchlie_training.checkpoints": "torchlie_training.runs.checkpoints",
    "torchlie_training.cli.TrainingCLI": "torchlie_training.cli.application:TrainingCLI",
    "torchlie_training.commands": "torchlie_training.cli.commands",
    "torchlie_training.data.PoseData": "torchlie_training.runs.data_module:PoseData",
    "torchlie_training.drawing": "torchlie_training.report.drawing",
    "torchlie_training.encoders": "torchlie_training.models.encoders",
    "torchlie_training.folders": "torchlie_training.runs.folders",
    "torchlie_training.metrics": "torchlie_training.report.metrics",
    "torchlie_training.models.networks.FeatureNetwork": (
        "torchlie_training.tasks.features:FeatureNetwork"
    ),
    "torchlie_training.models.networks.KeypointNetwork": (
        "torchlie_training.tasks.keypoints:KeypointNetwork"
    ),
    "torchlie_training.module": "torchlie_training.runs.lightning_module",
    "torchlie_training.networks": "torchlie_training.models.networks",
    "torchlie_training.npz": "torchlie_training.data.npz",
    "torchlie_training.outputs": "torchlie_training.runs.outputs",
    "torchlie_training.parser": "torchlie_training.cli.parser",
    "torchlie_training.pixels": "torchlie_training.data.pixels",
    "torchlie_training.poses": "torchlie_training.data.poses",
    "torchlie_training.progress": "torchlie_training.runs.progress",
    "torchlie_training.rendering": "torchlie_training.data.rendering",
    "torchlie_training.samples": "torchlie_training.data.samples",
    "torchlie_training.saving": "torchlie_training.runs.saving",
    "torchlie_training.schedule": "torchlie_training.runs.schedule",
    "torchlie_training.seen": "torchlie_training.data.seen_rows",
    "torchlie_training.settings": "torchlie_training.cli.settings",
    "torchlie_training.signals": "torchlie_training.runs.signals",
    "torchlie_training.sources": "torchlie_training.tasks.splits",
    "torchlie_training.streams": "torchlie_training.data.random_streams",
    "torchlie_training.synthetic": "torchlie_training.data.synthetic",
    "torchlie_training.trainer": "torchlie_training.runs.trainer",
}


def forwarding_getattr(module: str) -> Callable[[str], Any]:
    """Return a ``__getattr__`` for a module that offers names which are defined elsewhere."""

    def __getattr__(name: str) -> Any:
        if (target := OLD_NAMES.get(f"{module}.{name}")) is None:
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        home, _, attribute = target.partition(":")
        return getattr(import_module(home), attribute) if attribute else import_module(home)

    return __getattr__


class OldModuleImporter:
    """An entry of ``sys.meta_path`` that imports a moved module under its old name."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        """Claim the old names of modules, and no others."""
        is_old_module = name in OLD_NAMES and ":" not in OLD_NAMES[name]
        return ModuleSpec(name, self) if is_old_module else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        """Let Python make an empty module, which ``exec_module`` replaces."""

    def exec_module(self, module: ModuleType) -> None:
        """Put today's module in the empty one's place, so that its code runs only once."""
        sys.modules[module.__name__] = import_module(OLD_NAMES[module.__name__])
