"""``fit``, ``test`` and ``predict``, on LightningCLI."""

import argparse
import shlex
import signal
import sys
import warnings
from pathlib import Path
from typing import Any, cast

import torch
from jsonargparse import ActionYesNo
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import ProgressBar
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.strategies.launchers import _MultiProcessingLauncher

from torchlie import SO3, active_backend

from . import folders, outputs, settings
from .assembly import assemble
from .checkpoints import KEY, provenance_record, read_checkpoint
from .data import PATHS, PoseData
from .errors import Interrupted, UsageError, require_range
from .metrics import Results
from .module import PoseRegression
from .networks import FeatureNetwork
from .parser import Parser
from .progress import LineAnEpoch
from .saving import AtomicCheckpointIO, BestAndLast
from .schedule import Position, Schedule
from .signals import StopOnSignal

_TRAINER_DEFAULTS = {
    "max_epochs": 12,
    "devices": 1,
    "default_root_dir": "runs",
    "num_sanity_val_steps": 0,
    "enable_model_summary": False,
    "log_every_n_steps": 25,
}
_COMMANDS = {
    "fit": "Train a model, then test its best checkpoint.",
    "test": "Score a checkpoint on samples that it has not seen.",
    "predict": "Write a checkpoint's poses for a file of features.",
}
# Lightning's warnings that do not apply here, or that we give in our own words.
_NOISE = (
    ".*LeafSpec|.*smaller than the logging interval|.*dataloader is not resumable"
    "|.*callbacks used to create the checkpoint"
)


class TrainingCLI(LightningCLI):
    model: PoseRegression
    datamodule: PoseData

    def __init__(self) -> None:
        warnings.filterwarnings("ignore", _NOISE)
        commands = {
            name: {"description": about, "usage": f"torchlie-train {name} [--SETTING VALUE ...]"}
            for name, about in _COMMANDS.items()
        }
        program = {"prog": "torchlie-train", "description": "Train a pose regressor."}
        super().__init__(
            PoseRegression,
            PoseData,
            save_config_callback=None,
            trainer_defaults=_TRAINER_DEFAULTS,
            seed_everything_default=0,
            parser_class=Parser,
            parser_kwargs={**program, **commands},
            auto_configure_optimizers=False,
            load_from_checkpoint_support=False,
        )

    @staticmethod
    def subcommands() -> dict[str, set[str]]:
        inherited = LightningCLI.subcommands()
        return {name: inherited[name] | {"weights_only", "ckpt_path"} for name in _COMMANDS}

    def setup_parser(self, *args: Any, **kwargs: Any) -> None:
        super().setup_parser(*args, **kwargs)
        cast(Parser, self.parser).describe_commands(_COMMANDS)
        for command, flag, about in (
            ("fit", "--ckpt_path", "A checkpoint whose run to resume."),
            ("fit", "--init_from", "A checkpoint whose weights to fine-tune, in a new run."),
            ("test", "--ckpt_path", "The checkpoint to test."),
            ("predict", "--ckpt_path", "The checkpoint to predict with."),
            # So that they take the config.yaml of a run that was fine-tuned.
            ("test", "--init_from", argparse.SUPPRESS),
            ("predict", "--init_from", argparse.SUPPRESS),
            ("predict", "--output", "The .npz to write. By default, one in a new run folder."),
        ):
            self._parser(command).add_argument(flag, type=str | None, default=None, help=about)
        self._parser("predict").add_argument(
            "--overwrite",
            action=ActionYesNo,
            nargs="?",
            default=False,
            help="Replace --output even if it holds something other than predictions.",
        )

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        """A checkpoint's settings become the defaults, so the command line still overrides."""
        try:
            super().parse_arguments(parser, args)
        except UnicodeDecodeError as error:
            raise UsageError(f"a config file must be saved as UTF-8: {error}") from None
        command = self.config.subcommand
        given = self.config[command]
        self.resumes = command == "fit" and bool(given.ckpt_path)
        self.checkpoint: dict[str, Any] | None = None
        if command != "fit" and not given.ckpt_path:
            raise UsageError(f"{command} needs --ckpt_path, the checkpoint of a run")
        if path := given.ckpt_path or given.init_from:
            self.checkpoint = read_checkpoint(path)
            self._parser(command).set_defaults(
                settings.inherited(command, self.checkpoint, path)
                if given.ckpt_path
                else settings.architecture_of(self.checkpoint)
            )
            super().parse_arguments(parser, args)
        self.settings = self.config[command]
        require_range(0, 2**32, seed_everything=self.settings.seed_everything)

    def _run_subcommand(self, subcommand: str) -> None:
        try:
            super()._run_subcommand(subcommand)
        except MisconfigurationException as error:  # of settings that depend on the data's size
            raise UsageError(str(error)) from None

    def _parse_ckpt_path(self) -> None:
        """Already done by ``parse_arguments``."""

    def instantiate_classes(self) -> None:
        try:
            super().instantiate_classes()
        except (ValueError, TypeError, MisconfigurationException, argparse.ArgumentError) as error:
            raise UsageError(str(error)) from None

    def instantiate_trainer(self, **kwargs: Any) -> Trainer:
        given, fits = self._get(self.config_init, "trainer"), self.subcommand == "fit"
        if given.accelerator == "auto":  # not MPS, which has no float64
            kwargs["accelerator"] = "cuda" if torch.cuda.is_available() else "cpu"
        kwargs["plugins"] = [*_as_list(given.plugins), AtomicCheckpointIO()]
        self.logs_to_csv = given.logger in (None, True) and not given.barebones
        if self.logs_to_csv:
            kwargs["logger"] = False  # until there is a folder

        callbacks = _as_list(given.callbacks)
        self.saver, self.stopper = BestAndLast(), StopOnSignal()
        self.saves = fits and given.enable_checkpointing is not False
        self.saves &= not (given.fast_dev_run or given.barebones)
        kwargs["enable_checkpointing"] = self.saves
        has_bar = any(isinstance(callback, ProgressBar) for callback in callbacks)
        if given.enable_progress_bar is None and not has_bar and not sys.stdout.isatty():
            kwargs["enable_progress_bar"] = False
            callbacks.append(LineAnEpoch())
        if fits:
            stored = self.checkpoint[KEY]["position"] if self.checkpoint and self.resumes else {}
            self.model.schedule = Schedule(Position(**stored))
            callbacks += [self.model.schedule, self.stopper] + [self.saver] * self.saves
        trainer = super().instantiate_trainer(callbacks=callbacks, **kwargs)
        _check_trainer(trainer, self.settings.data.batches_per_epoch if fits else None)
        return trainer

    def _assemble(self) -> None:
        self.datamodule.seed = torch.initial_seed() % 2**32
        assemble(
            self.model,
            self.datamodule,
            str(self.subcommand),
            self.checkpoint,
            resumes=self.resumes,
            double=self.trainer.precision == "64-true",
        )

    def _new_folder(self) -> Path:
        root = Path(self.settings.trainer.default_root_dir or ".").expanduser()
        if not self.trainer.is_global_zero:
            return root  # where nothing will be written
        return folders.new_folder(root, str(self.subcommand))

    def fit(self, **arguments: Any) -> None:
        path, trainer = self.settings.ckpt_path, self.trainer
        resumed = self.checkpoint if self.resumes else None
        if resumed:
            settings.check_resumed(resumed[KEY], self.settings)
            self.model.schedule.require_room(trainer)
        self._assemble()
        folder = (resumed and folders.own_folder(path, resumed)) or self._new_folder()
        self.saver.start_in(folder / "checkpoints", self._record(resumed and resumed[KEY]))
        if self.logs_to_csv and not self.settings.trainer.fast_dev_run:
            trainer.logger = CSVLogger(folder, name="logs")
        if trainer.is_global_zero:
            device = trainer.strategy.root_device
            backend = active_backend(torch.empty(0, device=device))
            print(f"Training on {device} with the {backend} back end, in {folder}", flush=True)
            parser = cast(Parser, self._parser("fit"))
            folders.write_config(folder, parser.dump_exactly(self.settings))
            if resumed:
                settings.warn_of_missing_classes(resumed[KEY], self.settings)
            if resumed and self.saves:
                self.saver.take_over(path, resumed)
        self.checkpoint = resumed = None  # Lightning reads its own copy

        self._train(ckpt_path=path or None, **arguments)
        has_best = trainer.is_global_zero and self.saves and self.saver.best.exists()
        best = read_checkpoint(self.saver.best)["state_dict"] if has_best else None
        if (best := trainer.strategy.broadcast(best)) is not None:  # other nodes lack the file
            self.model.load_state_dict(best)
        trainer.test(**arguments, verbose=False)
        if trainer.is_global_zero and self.model.results is not None:
            self._report(folder, self.model.results)
        if trainer.is_global_zero and not self.model.schedule.is_finished:
            print(f"Stopped at step {trainer.global_step}: {self._how_to_resume()}")

    def _record(self, resumed: dict[str, Any] | None) -> dict[str, Any]:
        data, network = self.datamodule, self.model.network
        of_file = isinstance(network, FeatureNetwork)
        record = {
            "config": settings.stored_config(self.settings, data.seed),
            "classes": settings.stored_classes(self.settings),
            "in_features": network.in_features if of_file else None,
            "feature_shape": network.feature_shape if of_file else None,
            "rotations_only": network.group is SO3,
            **provenance_record(data.provenance),
        }
        if resumed and settings.scores_alike(resumed, record):
            return record | {"judged_from": resumed["judged_from"]}
        return record | {"judged_from": len(self.model.history)}

    def _train(self, **arguments: Any) -> None:
        try:
            self.trainer.fit(**arguments)
        except SystemExit as error:
            if not isinstance(error.__context__, KeyboardInterrupt):  # as Lightning passes it on
                raise
            self.stopper.received = signal.SIGINT
        if self.stopper.received:
            message = self._how_to_resume() if self.trainer.is_global_zero else ""
            raise Interrupted(message, self.stopper.received)

    def _how_to_resume(self) -> str:
        if self.saves and self.saver.last.exists():
            path = shlex.quote(str(self.saver.last))
            return f"resume with torchlie-train fit --ckpt_path {path}"
        return "there is no new checkpoint to resume from, so run the same command again"

    def test(self, **arguments: Any) -> None:
        self._assemble()
        arguments["verbose"] = False
        self.trainer.test(**arguments)
        if self.trainer.is_global_zero:
            results = self._results()
            self._report(self._new_folder(), results)

    def _report(self, folder: Path, results: Results) -> None:
        data = self.datamodule
        path = getattr(data.test, "path", None)
        data.release()  # drawing needs memory too
        outputs.write_report(folder, path, data.points, self.model.history, results)

    def predict(self, **arguments: Any) -> None:
        output = self.settings.output and Path(self.settings.output).expanduser()
        if output and self.trainer.is_global_zero:
            inputs = [self.settings.ckpt_path, *(self.datamodule.settings[name] for name in PATHS)]
            outputs.check_output(output, inputs, overwrite=self.settings.overwrite)
        self._assemble()
        self.trainer.predict(**arguments)
        if self.trainer.is_global_zero:
            results = self._results()
            outputs.write_predictions(output or self._new_folder() / "predictions.npz", results)

    def _results(self) -> Results:
        if self.model.results is None:
            raise UsageError(f"trainer.limit_{self.subcommand}_batches leaves nothing to write")
        return self.model.results


def _check_trainer(trainer: Trainer, batches_per_epoch: int | None) -> None:
    if trainer.precision in ("16-true", "bf16-true"):
        raise UsageError("half precision cannot hold a pose: use trainer.precision bf16-mixed")
    if isinstance(trainer.strategy.launcher, _MultiProcessingLauncher):
        raise UsageError(
            "spawned or forked processes cannot hand their results back: use --trainer.strategy ddp"
        )
    if 0 in (trainer.max_epochs, trainer.max_steps):
        raise UsageError("trainer.max_epochs and trainer.max_steps must be positive")
    require_range(1, accumulate_grad_batches=trainer.accumulate_grad_batches)
    if trainer.check_val_every_n_epoch is not None:
        require_range(1, check_val_every_n_epoch=trainer.check_val_every_n_epoch)
    interval, limit = getattr(trainer, "val_check_interval", 1.0), trainer.limit_train_batches
    if batches_per_epoch and isinstance(interval, int):
        epoch = (
            min(batches_per_epoch, limit) if isinstance(limit, int) else batches_per_epoch * limit
        )
        if interval < 1 or (interval > epoch and trainer.check_val_every_n_epoch):
            raise UsageError(
                f"trainer.val_check_interval must be positive and at most an epoch, {int(epoch)}"
            )


def _as_list(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list) else [] if value is None else [value]
