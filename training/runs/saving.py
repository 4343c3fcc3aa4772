"""When and how a run writes its checkpoints."""

import math
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.plugins import TorchCheckpointIO

from torchlie._utils.files import write_atomically

from ..errors import warn
from .checkpoints import KEY, VERSION, read_checkpoint
from .folders import read_if_same_run


class AtomicCheckpointIO(TorchCheckpointIO):
    """Checkpoint storage in which a run that is killed while saving keeps its previous file."""

    def save_checkpoint(self, checkpoint: Any, path: Any, storage_options: Any = None) -> None:
        """Write a temporary file, and then rename it to ``path``."""
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        with write_atomically(path) as file:
            torch.save(checkpoint, file)

    def load_checkpoint(self, path: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        """Read, check and migrate a checkpoint."""
        return read_checkpoint(path)


class BestAndLast(Checkpoint):
    """Writes best.ckpt after a validation that beats it, and last.ckpt after each epoch or stop.

    No path is stored, so a run's folder can be moved and then resumed. Only rank 0 touches it.
    """

    record: dict[str, Any]  # These fields stay the same all through a command.

    def __init__(self) -> None:
        self.best_score = math.inf  # This is the score of the weights in best.ckpt.

    def start_in(self, folder: Path, record: dict[str, Any]) -> None:
        """Set the folder of the checkpoints, and the fixed fields of their record."""
        self.best, self.last = folder / "best.ckpt", folder / "last.ckpt"
        self.record = record

    def take_over(self, path: str, checkpoint: dict[str, Any]) -> None:
        """Start from the best that a resumed run still has: its best.ckpt, or this checkpoint."""
        judged = checkpoint[KEY]["history"][self.record["judged_from"] :]
        scores = {entry["step"]: entry["score"] for entry in judged}
        earlier = read_if_same_run(Path(path).resolve().with_name("best.ckpt"), checkpoint)
        # On a tie the earlier one stays, as it does in a run that never stops.
        best = min(
            filter(None, [earlier, checkpoint]),
            key=lambda candidate: scores.get(candidate["global_step"], math.inf),
        )
        self.best_score = scores.get(best["global_step"], math.inf)
        if self.best_score > min(scores.values(), default=math.inf):
            warn(
                f"this run's best weights so far, of step {min(scores, key=scores.__getitem__)}, "
                f"are not beside {path}: best.ckpt will be the best from here on"
            )
        if best is not earlier or not self.best.exists():
            AtomicCheckpointIO().save_checkpoint(best, self.best)

    def on_save_checkpoint(self, trainer: Trainer, module: Any, checkpoint: dict[str, Any]) -> None:
        """Add our record to Lightning's checkpoint."""
        progress = {"history": module.history, "position": module.schedule.position._asdict()}
        checkpoint[KEY] = {"version": VERSION, **self.record, **progress}

    def on_validation_end(self, trainer: Trainer, module: Any) -> None:
        """Write best.ckpt if this validation has the lowest score so far."""
        judged = module.history[self.record["judged_from"] :]
        if trainer.sanity_checking or not judged or judged[-1]["step"] != trainer.global_step:
            return
        if trainer.strategy.broadcast(judged[-1]["score"] < self.best_score):
            self.best_score = judged[-1]["score"]
            trainer.save_checkpoint(self.best, weights_only=False)

    def on_train_epoch_end(self, trainer: Trainer, module: Any) -> None:
        """Write last.ckpt, and also best.ckpt if nothing has been validated yet."""
        if trainer.strategy.broadcast(self.best_score == math.inf):
            trainer.save_checkpoint(self.best, weights_only=False)
        trainer.save_checkpoint(self.last, weights_only=False)
