"""When and how a run writes its checkpoints."""

from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.plugins import TorchCheckpointIO

from torchlie._files import write_atomically

from .checkpoints import KEY, VERSION, read_checkpoint


class AtomicCheckpointIO(TorchCheckpointIO):
    """A run killed while it saves keeps its previous checkpoint."""

    def save_checkpoint(self, checkpoint: Any, path: Any, storage_options: Any = None) -> None:
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        with write_atomically(path) as file:
            torch.save(checkpoint, file)

    def load_checkpoint(self, path: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        return read_checkpoint(path)


class BestAndLast(Checkpoint):
    """Writes best.ckpt and last.ckpt after each epoch.

    The best is judged from the history in the checkpoint and no path is stored, so a run's
    folder can be moved and then resumed.
    """

    def __init__(self, folder: Path, record: dict[str, Any]) -> None:
        self.best, self.last = folder / "best.ckpt", folder / "last.ckpt"
        self.record = record

    def on_save_checkpoint(self, trainer: Trainer, module: Any, checkpoint: dict[str, Any]) -> None:
        checkpoint[KEY] = {"version": VERSION, **self.record, "history": module.history}

    def on_train_epoch_end(self, trainer: Trainer, module: Any) -> None:
        best = min(module.history, key=lambda entry: entry["score"], default=None)
        is_best = best is None or best["step"] == trainer.global_step
        if trainer.strategy.broadcast(is_best or not self.best.exists()):
            trainer.save_checkpoint(self.best, weights_only=False)
        trainer.save_checkpoint(self.last, weights_only=False)
