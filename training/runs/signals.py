"""Ctrl-C and SIGTERM, which stop a run after its batch so that it can save a checkpoint."""

import signal
import threading
from typing import Any

from lightning.pytorch import Callback, Trainer


class StopOnSignal(Callback):
    """Lightning puts the earlier handlers back when training ends."""

    def __init__(self) -> None:
        self.received = 0

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                signal.signal(number, self._note)

    def _note(self, number: int, frame: Any) -> None:
        if number == self.received == signal.SIGINT:
            raise KeyboardInterrupt  # a second Ctrl-C does not wait
        self.received = number

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        if self._any_rank_received(trainer):
            trainer.fit_loop.min_epochs = trainer.fit_loop.epoch_loop.min_steps = None
            trainer.should_stop = True

    def on_train_end(self, trainer: Trainer, module: Any) -> None:
        self._any_rank_received(trainer)

    def _any_rank_received(self, trainer: Trainer) -> bool:
        stops = trainer.strategy.reduce_boolean_decision(bool(self.received), all=False)
        if stops:
            self.received = self.received or signal.SIGTERM
        return stops
