"""The commands ``fit``, ``test`` and ``predict``, which run once their settings are parsed."""

import shlex
import signal
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.loggers import CSVLogger

from torchlie import SO3, active_backend

from ..errors import Interrupted, UsageError
from ..report.metrics import Results
from ..runs import folders, outputs
from ..runs.checkpoints import KEY, provenance_record, read_checkpoint
from ..runs.data_module import PATHS, PoseData
from ..runs.lightning_module import PoseRegression
from ..runs.saving import BestAndLast
from ..runs.schedule import Position, Schedule
from ..runs.signals import StopOnSignal
from ..runs.trainer import logs_to_csv, saves_checkpoints
from . import settings
from .assembly import assemble, choose_task


class Command:
    """A subcommand. ``given`` are the parsed settings, and ``checkpoint`` the one they name."""

    name: str
    about: str
    trainer: Trainer
    saves = False

    def __init__(
        self, given: Any, model: PoseRegression, data: PoseData, checkpoint: dict[str, Any] | None
    ) -> None:
        self.given, self.model, self.data, self.checkpoint = given, model, data, checkpoint
        self.resumes = self.name == "fit" and bool(given.ckpt_path)
        choose_task(data, self.name, checkpoint)

    def callbacks(self) -> list[Callback]:
        """Return the callbacks that this command adds to the trainer."""
        return []

    def run(self, **arguments: Any) -> None:
        """Carry out the command. ``arguments`` are passed to the Trainer's method."""
        raise NotImplementedError

    def _assemble(self) -> None:
        self.data.seed = torch.initial_seed() % 2**32
        double = self.trainer.precision == "64-true"
        assemble(
            self.model, self.data, self.name, self.checkpoint, resumes=self.resumes, double=double
        )
        if self.checkpoint:
            settings.warn_of_another_backbone(self.checkpoint[KEY], self.given)

    def _new_folder(self) -> Path:
        root = Path(self.given.trainer.default_root_dir or ".").expanduser()
        if not self.trainer.is_global_zero:
            return root  # Only rank 0 writes anything.
        return folders.new_folder(root, self.name)

    def _results(self) -> Results:
        if self.model.results is None:
            raise UsageError(f"trainer.limit_{self.name}_batches leaves nothing to write")
        return self.model.results


class Fit(Command):
    """The command that trains, resumes or fine-tunes a model."""

    name, about = "fit", "Train a model, then test its best checkpoint."
    config: str  # The settings as YAML, for the run's folder.

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.saver, self.stopper = BestAndLast(), StopOnSignal()
        self.saves = saves_checkpoints(self.given.trainer)
        stored = self.checkpoint[KEY]["position"] if self.checkpoint and self.resumes else {}
        self.model.schedule = Schedule(Position(**stored))

    def callbacks(self) -> list[Callback]:
        """Return the callbacks that schedule, stop and save the run."""
        return [self.model.schedule, self.stopper] + [self.saver] * self.saves

    def run(self, **arguments: Any) -> None:
        """Train, then test the best checkpoint and write its report."""
        folder, trainer = self._prepare(), self.trainer
        self.checkpoint = None  # Lightning reads its own copy.
        self._train(ckpt_path=self.given.ckpt_path or None, **arguments)
        has_best = trainer.is_global_zero and self.saves and self.saver.best.exists()
        best = read_checkpoint(self.saver.best)["state_dict"] if has_best else None
        if (best := trainer.strategy.broadcast(best)) is not None:  # Other nodes lack the file.
            self.model.load_state_dict(best)
        trainer.test(**arguments, verbose=False)
        if trainer.is_global_zero and self.model.results is not None:
            outputs.write_report(folder, self.model, self.model.results)
        if trainer.is_global_zero and not self.model.schedule.is_finished:
            print(f"Stopped at step {trainer.global_step}: {self._how_to_resume()}")

    def _prepare(self) -> Path:
        """Assemble the model and the data, and set up and return the run's folder."""
        path, trainer = self.given.ckpt_path, self.trainer
        resumed = self.checkpoint if self.resumes else None
        if resumed:
            settings.check_resumed(resumed[KEY], self.given, self.data.task)
            self.model.schedule.require_room(trainer)
        self._assemble()
        folder = (resumed and folders.own_folder(path, resumed)) or self._new_folder()
        self.saver.start_in(folder / "checkpoints", self._record(resumed and resumed[KEY]))
        if logs_to_csv(self.given.trainer) and not self.given.trainer.fast_dev_run:
            trainer.logger = CSVLogger(folder, name="logs")
        if trainer.is_global_zero:
            device = trainer.strategy.root_device
            backend = active_backend(torch.empty(0, device=device))
            print(f"Training on {device} with the {backend} back end, in {folder}", flush=True)
            folders.write_yaml(folder, "config", self.config)
            if self.saver.record["backbone"]:
                self.backbone_config = folders.write_backbone(folder, self.config)
            if resumed:
                settings.warn_of_missing_classes(resumed[KEY], self.given)
            if resumed and self.saves:
                self.saver.take_over(path, resumed)
        return folder

    def _record(self, resumed: dict[str, Any] | None) -> dict[str, Any]:
        """Return the fields of the checkpoint's record that stay fixed during this command."""
        network = self.model.network
        record = {
            "config": settings.stored_config(self.given, self.data.seed),
            "classes": settings.stored_classes(self.given),
            "backbone": settings.stored_backbone(self.given),
            "task": self.checkpoint[KEY]["task"] if self.checkpoint else self.data.task.name,
            "in_features": network.in_features,
            "feature_shape": network.feature_shape,
            "rotations_only": network.group is SO3,
            "gallery": self.data.gallery and self.data.gallery._asdict(),
            **provenance_record(self.data.provenance),
        }
        if resumed and settings.scores_alike(resumed, record):
            return record | {"judged_from": resumed["judged_from"]}
        return record | {"judged_from": len(self.model.history)}

    def _train(self, **arguments: Any) -> None:
        try:
            self.trainer.fit(**arguments)
        except SystemExit as error:
            if not isinstance(error.__context__, KeyboardInterrupt):  # Lightning wraps Ctrl-C.
                raise
            self.stopper.received = signal.SIGINT
        if self.stopper.received:
            message = self._how_to_resume() if self.trainer.is_global_zero else ""
            raise Interrupted(message, self.stopper.received)

    def _how_to_resume(self) -> str:
        if not (self.saves and self.saver.last.exists()):
            return "there is no new checkpoint to resume from, so run the same command again"
        flags = ["--ckpt_path", str(self.saver.last)]
        if self.saver.record["backbone"]:  # A checkpoint names it, but only a config may import it.
            flags = ["--config", str(self.backbone_config), *flags]
        return f"resume with torchlie-train fit {shlex.join(flags)}"


class Test(Command):
    """The command that scores a checkpoint."""

    name, about = "test", "Score a checkpoint on samples that it has not seen."

    def run(self, **arguments: Any) -> None:
        """Score the test rows, and write the report in a new folder."""
        self._assemble()
        arguments["verbose"] = False
        self.trainer.test(**arguments)
        if self.trainer.is_global_zero:
            results = self._results()
            outputs.write_report(self._new_folder(), self.model, results)


class Predict(Command):
    """The command that applies a checkpoint to new samples."""

    name, about = "predict", "Write a checkpoint's poses for a folder of images or an .npz."

    def run(self, **arguments: Any) -> None:
        """Check that the output may be written, then predict and write the poses."""
        output = self.given.output and Path(self.given.output).expanduser()
        if output and self.trainer.is_global_zero:
            inputs = [self.given.ckpt_path, *(self.data.settings[name] for name in PATHS)]
            outputs.check_output(output, inputs, overwrite=self.given.overwrite)
        self._assemble()
        self.trainer.predict(**arguments)
        if self.trainer.is_global_zero:
            results = self._results()
            output = output or self._new_folder() / "predictions.npz"
            outputs.write_predictions(output, self.data, results)


COMMANDS: dict[str, type[Command]] = {command.name: command for command in (Fit, Test, Predict)}
