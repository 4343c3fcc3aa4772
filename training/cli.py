"""``fit``, ``test`` and ``predict``, on LightningCLI."""

import argparse
import json
import os
import warnings
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
import torch
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch import Trainer
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.utilities import rank_zero_only

from torchlie import active_backend
from torchlie._files import write_atomically
from torchlie.nn import PoseGaussian

from . import synthetic
from .checkpoints import KEY, read_checkpoint, restore_network
from .data import PoseData
from .errors import UsageError, require_range
from .metrics import as_table, summarise
from .module import PoseRegression
from .networks import FeatureNetwork, KeypointNetwork, build_network
from .report import draw_report
from .saving import AtomicCheckpointIO, BestAndLast

_TRAINER_DEFAULTS = {
    "max_epochs": 12,
    "devices": 1,
    "default_root_dir": "runs",
    "num_sanity_val_steps": 0,
    "enable_model_summary": False,
    "log_every_n_steps": 25,
}
# What a resumed run inherits. Settings that name classes are left out: a checkpoint runs no code.
_RESUMED = (
    *("max_epochs", "max_steps", "limit_train_batches", "check_val_every_n_epoch", "precision"),
    *("accumulate_grad_batches", "gradient_clip_val", "devices", "num_nodes"),
)


class _Parser(LightningArgumentParser):
    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        raise UsageError(message)


class TrainingCLI(LightningCLI):
    model: PoseRegression
    datamodule: PoseData

    def __init__(self) -> None:
        warnings.filterwarnings("ignore", ".*LeafSpec|.*smaller than the logging interval")
        super().__init__(
            PoseRegression,
            PoseData,
            save_config_callback=None,
            trainer_defaults=_TRAINER_DEFAULTS,
            seed_everything_default=0,
            parser_class=_Parser,
            parser_kwargs={"prog": "torchlie-train", "description": "Train a pose regressor."},
            auto_configure_optimizers=False,
            load_from_checkpoint_support=False,
        )

    @staticmethod
    def subcommands() -> dict[str, set[str]]:
        inherited = LightningCLI.subcommands()
        return {name: inherited[name] | {"weights_only"} for name in ("fit", "test", "predict")}

    def setup_parser(self, *args: Any, **kwargs: Any) -> None:
        super().setup_parser(*args, **kwargs)
        about = "The .npz to write. By default, predictions.npz in a new run folder."
        self._parser("predict").add_argument("--output", type=str | None, default=None, help=about)

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        """A checkpoint's settings become the defaults, so the command line still overrides."""
        try:
            super().parse_arguments(parser, args)
        except UnicodeDecodeError as error:
            raise UsageError(f"a config file must be saved as UTF-8: {error}") from None
        command = self.config.subcommand
        self.checkpoint: dict[str, Any] | None = None
        if path := self.config[command].ckpt_path:
            self.checkpoint = read_checkpoint(path)
            stored = self.checkpoint[KEY]["config"]
            defaults = {"seed_everything": stored["seed_everything"]}
            for section in ("model", "data"):
                defaults |= {f"{section}.{name}": value for name, value in stored[section].items()}
            if command == "fit":
                defaults |= {
                    f"trainer.{n}": v for n, v in stored["trainer"].items() if _is_resumed(n, v)
                }
            self._parser(command).set_defaults(defaults)
            super().parse_arguments(parser, args)
        elif command != "fit":
            raise UsageError(f"{command} needs --ckpt_path, the checkpoint of a run")
        self.settings = self.config[command]
        require_range(0, 2**32, seed_everything=self.settings.seed_everything)

    def _parse_ckpt_path(self) -> None:
        """Already done by ``parse_arguments``."""

    def instantiate_classes(self) -> None:
        try:
            super().instantiate_classes()
        except (ValueError, TypeError, MisconfigurationException, argparse.ArgumentError) as error:
            raise UsageError(str(error)) from None

    def instantiate_trainer(self, **kwargs: Any) -> Trainer:
        self._load_data_and_network()
        given = self._get(self.config_init, "trainer")
        if str(given.precision) in ("16-true", "bf16-true"):
            raise UsageError("half precision cannot hold a pose: use trainer.precision bf16-mixed")
        if 0 in (given.max_epochs, given.max_steps):
            raise UsageError("trainer.max_epochs and trainer.max_steps must be positive")
        interval, epoch = given.val_check_interval, self.settings.data.batches_per_epoch
        if isinstance(interval, int) and interval > epoch and given.check_val_every_n_epoch:
            raise UsageError(f"trainer.val_check_interval must be at most an epoch, {epoch}")
        if given.accelerator == "auto":  # not MPS, which has no float64
            kwargs["accelerator"] = "cuda" if torch.cuda.is_available() else "cpu"
        self.folder = self._run_folder(Path(given.default_root_dir or "."))
        kwargs["plugins"] = [*_as_list(given.plugins), AtomicCheckpointIO()]
        if given.logger in (None, True):
            kwargs["logger"] = self.subcommand == "fit" and CSVLogger(self.folder, name="logs")
        self.saver = BestAndLast(self.folder / "checkpoints", self._record())
        saves = self.subcommand == "fit" and given.enable_checkpointing is not False
        kwargs["enable_checkpointing"] = self.saves = saves and not given.fast_dev_run
        kwargs["callbacks"] = _as_list(given.callbacks) + [self.saver] * self.saves
        return super().instantiate_trainer(**kwargs)

    def _load_data_and_network(self) -> None:
        data, model, checkpoint = self.datamodule, self.model, self.checkpoint
        data.seed = torch.initial_seed() % 2**32
        if checkpoint is not None:
            model.network = restore_network(checkpoint, model.architecture)
            model.history = checkpoint[KEY]["history"]
            if isinstance(model.network, KeypointNetwork):
                data.points = model.network.points.clone()
        data.load(str(self.subcommand), checkpoint[KEY]["fingerprint"] if checkpoint else None)
        width = data.test.features.shape[1]
        if checkpoint is None:
            model.network = build_network(model.architecture, width if data.path else None)
            if isinstance(model.network, FeatureNetwork) and data.training is not None:
                model.network.normalise_to(data.training)
        elif width != model.network.in_features:
            raise UsageError(
                f"{data.path or 'the synthetic task'}: features has {width} columns, but the "
                f"checkpoint was trained on {model.network.in_features}"
            )

    def _run_folder(self, root: Path) -> Path:
        """A run's own folder if it goes on from its last epoch, else a new one: nothing is lost."""
        if self.subcommand == "fit" and self.checkpoint is not None:
            stored = Path(self.settings.ckpt_path).resolve()
            if stored.parts[-2:] == ("checkpoints", "last.ckpt"):
                return stored.parents[1]
        if getattr(rank_zero_only, "rank", 0) != 0 or self.settings.get("output"):
            return root  # where nothing will be written
        root.mkdir(parents=True, exist_ok=True)
        for number in count():
            with suppress(FileExistsError):
                (folder := root / f"{self.subcommand}_{number}").mkdir()
                break
        return folder

    def _record(self) -> dict[str, Any]:
        data, network = self.datamodule, self.model.network
        config = {name: self.settings[name].as_dict() for name in ("model", "data", "trainer")}
        config["data"]["path"] = data.path and os.path.abspath(data.path)
        config["trainer"] = {n: v for n, v in config["trainer"].items() if _is_resumed(n, v)}
        return {
            "config": config | {"seed_everything": data.seed},
            "in_features": network.in_features if isinstance(network, FeatureNetwork) else None,
            "fingerprint": data.fingerprint,
        }

    def fit(self, ckpt_path: Any, **arguments: Any) -> None:
        if self.trainer.is_global_zero:
            device = self.trainer.strategy.root_device
            backend = active_backend(torch.empty(0, device=device))
            print(f"Training on {device} with the {backend} back end, in {self.folder}", flush=True)
            if not (config := self.folder / "config.yaml").exists():
                config.write_text(self._parser("fit").dump(self.settings), encoding="utf-8")
        self.trainer.fit(ckpt_path=ckpt_path, **arguments)
        saved = self.saves and self.saver.best.exists()
        best = self.trainer.strategy.broadcast(self.saver.best if saved else None)
        if best is not None:
            self.model.load_state_dict(read_checkpoint(best)["state_dict"])
        self.test(None, **arguments)

    def test(self, ckpt_path: Any, **arguments: Any) -> None:
        arguments["verbose"] = False
        self.trainer.test(**arguments)
        results, data = self.model.results, self.datamodule
        if not self.trainer.is_global_zero or results is None:
            return
        points = None if data.path else data.points
        floor = (
            None
            if points is None
            else synthetic.maximum_likelihood(points, results.features, results.truth)
        )
        summary = summarise(results, floor)
        with write_atomically(self.folder / "metrics.json") as file:
            file.write(json.dumps(summary, indent=2).encode() + b"\n")
        figure = draw_report(data.path, self.model.history, results, floor)
        with write_atomically(self.folder / "report.png") as file:
            figure.savefig(file, format="png")
        print(as_table(summary, "data's unit" if data.path else "m"))
        print(f"Wrote metrics.json and report.png in {self.folder}")

    def predict(self, ckpt_path: Any, **arguments: Any) -> None:
        output = Path(self.settings.output or self.folder / "predictions.npz")
        for source in filter(None, (self.datamodule.path, ckpt_path)):
            if output.exists() and output.samefile(source):
                raise UsageError(f"--output {output} would overwrite an input")
        self.trainer.predict(**arguments)
        if not self.trainer.is_global_zero or (results := self.model.results) is None:
            return
        arrays: dict[str, Any] = {"poses": results.poses.numpy()}
        if results.scale_tril is not None:
            arrays["covariances"] = PoseGaussian(
                results.poses, results.scale_tril
            ).covariance.numpy()
        output.parent.mkdir(parents=True, exist_ok=True)
        with write_atomically(output) as file:
            np.savez(file, **arrays)
        print(f"Wrote {len(results.poses)} poses to {output}")


def _is_resumed(name: str, value: object) -> bool:
    if name in ("accelerator", "strategy"):
        return value in ("auto", "cpu", "cuda", "gpu", "ddp")
    return name in _RESUMED


def _as_list(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list) else [] if value is None else [value]
