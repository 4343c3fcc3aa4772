"""Completes and checks the user's settings of Lightning's Trainer."""

import sys
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import ProgressBar
from lightning.pytorch.strategies.launchers import _MultiProcessingLauncher

from ..errors import UsageError, require_range
from .progress import EpochLogLine
from .saving import AtomicCheckpointIO

DEFAULTS = {
    "max_epochs": 12,
    "devices": 1,
    "default_root_dir": "runs",
    "num_sanity_val_steps": 0,
    "enable_model_summary": False,
    "log_every_n_steps": 25,
}


def logs_to_csv(given: Any) -> bool:
    """Tell whether the trainer settings ``given`` leave the logger to us."""
    return given.logger in (None, True) and not given.barebones


def saves_checkpoints(given: Any) -> bool:
    """Tell whether the trainer settings ``given`` allow checkpoints."""
    return given.enable_checkpointing is not False and not (given.fast_dev_run or given.barebones)


def overrides(given: Any, callbacks: list[Any], *, saves: bool) -> dict[str, Any]:
    """Return arguments for the Trainer that replace those ``given``. ``callbacks`` come last."""
    own = _as_list(given.callbacks)
    plugins = [*_as_list(given.plugins), AtomicCheckpointIO()]
    changed: dict[str, Any] = {"enable_checkpointing": saves, "plugins": plugins}
    if given.accelerator == "auto":  # MPS is left out because it has no float64.
        changed["accelerator"] = "cuda" if torch.cuda.is_available() else "cpu"
    if logs_to_csv(given):
        changed["logger"] = False  # The logger is added once the run has a folder.
    has_bar = any(isinstance(callback, ProgressBar) for callback in own)
    if given.enable_progress_bar is None and not has_bar and not sys.stdout.isatty():
        changed["enable_progress_bar"] = False
        own.append(EpochLogLine())
    return changed | {"callbacks": own + callbacks}


def fastest_precision(accelerator: Any) -> dict[str, str]:
    """Ask for mixed bfloat16 if the device has instructions for it. Emulation is very slow."""
    if accelerator in ("cuda", "gpu") and torch.cuda.is_available():
        is_fast = torch.cuda.is_bf16_supported(including_emulation=False)
    else:
        # An older torch cannot tell, and then stays in float32.
        features: Any = getattr(torch.cpu, "get_capabilities", dict)()
        is_fast = accelerator == "cpu" and features.get("avx512_bf16", False)
    return {"precision": "bf16-mixed"} if is_fast else {}


def check_trainer(trainer: Trainer, batches_per_epoch: int | None) -> None:
    """Refuse settings of the trainer that this application cannot work with."""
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
    epoch: float = batches_per_epoch or 0
    if epoch and isinstance(interval, int):
        epoch = min(epoch, limit) if isinstance(limit, int) else epoch * limit
        if interval < 1 or (interval > epoch and trainer.check_val_every_n_epoch):
            raise UsageError(
                f"trainer.val_check_interval must be positive and at most an epoch, {int(epoch)}"
            )


def _as_list(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list) else [] if value is None else [value]
