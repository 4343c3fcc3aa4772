"""Builds a command with its model, data and trainer from the command line, using LightningCLI."""

import argparse
import warnings
from typing import Any, cast

from jsonargparse import ActionYesNo
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch import Trainer
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI

from ..errors import UsageError, require_range
from ..runs.checkpoints import read_checkpoint
from ..runs.data_module import PoseData
from ..runs.lightning_module import PoseRegression
from ..runs.trainer import DEFAULTS, check_trainer, fastest_precision, overrides
from . import settings
from .commands import COMMANDS, Fit
from .parser import Parser

_ABOUT = {name: command.about for name, command in COMMANDS.items()}
# These warnings of Lightning's do not apply here, or we give them in our own words.
_NOISE = (
    ".*LeafSpec|.*smaller than the logging interval|.*dataloader is not resumable"
    "|.*callbacks used to create the checkpoint"
)


class TrainingCLI(LightningCLI):
    """The ``torchlie-train`` application. Constructing it parses ``sys.argv`` and runs it."""

    model: PoseRegression
    datamodule: PoseData

    def __init__(self) -> None:
        warnings.filterwarnings("ignore", _NOISE)
        commands = {
            name: {"description": about, "usage": f"torchlie-train {name} [--SETTING VALUE ...]"}
            for name, about in _ABOUT.items()
        }
        program = {"prog": "torchlie-train", "description": "Train a pose regressor."}
        super().__init__(
            PoseRegression,
            PoseData,
            save_config_callback=None,
            trainer_defaults=DEFAULTS,
            seed_everything_default=0,
            parser_class=Parser,
            parser_kwargs={**program, **commands},
            auto_configure_optimizers=False,
            load_from_checkpoint_support=False,
        )

    @staticmethod
    def subcommands() -> dict[str, set[str]]:
        """Name each command, with the arguments of the Trainer's method that get no flag."""
        inherited = LightningCLI.subcommands()
        return {name: inherited[name] | {"weights_only", "ckpt_path"} for name in COMMANDS}

    def setup_parser(self, *args: Any, **kwargs: Any) -> None:
        """Add our own flags and descriptions to Lightning's parser."""
        super().setup_parser(*args, **kwargs)
        cast(Parser, self.parser).describe_commands(_ABOUT)
        for command, flag, about in (
            ("fit", "--ckpt_path", "A checkpoint whose run to resume."),
            ("fit", "--init_from", "A checkpoint whose weights to fine-tune, in a new run."),
            ("test", "--ckpt_path", "The checkpoint to test."),
            ("predict", "--ckpt_path", "The checkpoint to predict with."),
            # These let both commands accept the config.yaml of a run that was fine-tuned.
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
        """Parse the command line, with a checkpoint's settings as the defaults."""
        try:
            super().parse_arguments(parser, args)
        except UnicodeDecodeError as error:
            raise UsageError(f"a config file must be saved as UTF-8: {error}") from None
        command = self.config.subcommand
        given = self.config[command]
        self.checkpoint: dict[str, Any] | None = None
        if command != "fit" and not given.ckpt_path:
            raise UsageError(f"{command} needs --ckpt_path, the checkpoint of a run")
        if path := given.ckpt_path or given.init_from:
            self.checkpoint = read_checkpoint(path)
            self._parser(command).set_defaults(
                settings.inherited(command, self.checkpoint, path, given)
                if given.ckpt_path
                else settings.architecture_of(self.checkpoint)
            )
            super().parse_arguments(parser, args)
        self.settings = self.config[command]
        require_range(0, 2**32, seed_everything=self.settings.seed_everything)

    def _parse_ckpt_path(self) -> None:
        """Do nothing, since ``parse_arguments`` has read the checkpoint."""

    def instantiate_classes(self) -> None:
        """Build the model, data and trainer, and report a bad setting in one line."""
        try:
            super().instantiate_classes()
        except (ValueError, TypeError, MisconfigurationException, argparse.ArgumentError) as error:
            raise UsageError(str(error)) from None

    def instantiate_trainer(self, **kwargs: Any) -> Trainer:
        """Build the command, and then a trainer with the callbacks that it needs."""
        kind = COMMANDS[str(self.subcommand)]
        self.command = command = kind(self.settings, self.model, self.datamodule, self.checkpoint)
        self.checkpoint = None  # The command can then free it.
        given = self._get(self.config_init, "trainer")
        kwargs |= overrides(given, command.callbacks(), saves=command.saves)
        if (
            command.name == "fit"
            and self.datamodule.task.prefers_bfloat16
            and given.precision is None
        ):
            kwargs |= fastest_precision(kwargs.get("accelerator", given.accelerator))
        command.trainer = super().instantiate_trainer(**kwargs)
        batches = self.settings.data.batches_per_epoch if command.name == "fit" else None
        check_trainer(command.trainer, batches)
        return command.trainer

    def _run_subcommand(self, subcommand: str) -> None:
        if isinstance(self.command, Fit):
            self.command.config = cast(Parser, self._parser(subcommand)).dump_exactly(self.settings)
        try:
            self.command.run(**self._prepare_subcommand_kwargs(subcommand))
        except MisconfigurationException as error:  # Some settings depend on the data's size.
            raise UsageError(str(error)) from None
