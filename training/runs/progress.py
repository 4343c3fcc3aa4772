"""Progress for a log file, where a bar would redraw itself thousands of times."""

from contextlib import suppress
from typing import Any

from lightning.pytorch import Callback, Trainer


class EpochLogLine(Callback):
    """A callback that prints one line for each epoch, in place of a progress bar."""

    def on_train_epoch_end(self, trainer: Trainer, module: Any) -> None:
        """Print the step and the latest validation medians."""
        line = f"epoch {trainer.current_epoch + 1}: step {trainer.global_step}"
        line += f" of {module.schedule.steps}"
        if module.history:
            latest = module.history[-1]
            line += f", validation median {latest['rotation_median_deg']:.3f} deg"
            if "translation_median" in latest:
                line += f" and {latest['translation_median']:.3g}"
        if trainer.is_global_zero:
            with suppress(BrokenPipeError):  # Ctrl-C also ends `| tee`, before we have saved
                print(line, flush=True)
