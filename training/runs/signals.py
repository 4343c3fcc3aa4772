"""Ctrl-C and SIGTERM, which stop a run after its batch so that it can save a checkpoint."""

import signal
import threading
from typing import Any

from lightning.pytorch import Callback, Trainer


class StopOnSignal(Callback):
    """A callback that stops training after the current batch on SIGINT or SIGTERM."""

    def __init__(self) -> None:
        self.received = 0

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        """Install the signal handlers. Lightning restores the earlier ones afterwards."""
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                signal.signal(number, self._note)

    def _note(self, number: int, frame: Any) -> None:
        if number == self.received == signal.SIGINT:
            raise KeyboardInterrupt  # A second Ctrl-C does not wait.
        self.received = number

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        """Stop every rank if any of them has received a signal."""
        if self._any_rank_received(trainer):
            trainer.fit_loop.min_epochs = trainer.fit_loop.epoch_loop.min_steps = None
            trainer.should_stop = True

    def on_train_end(self, trainer: Trainer, module: Any) -> None:
        """Tell every rank of a signal that came after the last batch."""
        self._any_rank_received(trainer)

    def _any_rank_received(self, trainer: Trainer) -> bool:
        stops = trainer.strategy.reduce_boolean_decision(bool(self.received), all=False)
        if stops:
            self.received = self.received or signal.SIGTERM
        return stops
