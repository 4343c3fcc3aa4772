"""Tracks a run's progress and learning rate, so that it resumes exactly after any batch."""

import math
from typing import Any, NamedTuple

from lightning.pytorch import Callback, Trainer

from ..errors import UsageError, warn

_WARM_UP = 0.05  # This fraction of all steps raises the learning rate.


class Position(NamedTuple):
    """A run's counters just after an optimiser step.

    Later batches have only accumulated gradients, so a resumed run repeats them.
    """

    epoch: int = 0
    batch: int = 0  # This many batches of the epoch are done.
    batches: int = 0  # This many are done in the whole run.
    step: int = 0


class Schedule(Callback):
    """A callback that plans the steps that are left from ``position``, and keeps it up to date."""

    def __init__(self, position: Position) -> None:
        self.position = position
        self.steps = 0  # ``plan`` sets this to the length of the whole run.

    def require_room(self, trainer: Trainer) -> None:
        """Refuse limits that the run has passed already."""
        epoch, batch, _, step = self.position
        begun = epoch + (batch > 0)
        if 0 < trainer.max_steps < step or 0 < (trainer.max_epochs or 0) < begun:
            raise UsageError(
                f"the checkpoint is at step {step}, in epoch {begun}: raise trainer.max_epochs or "
                "trainer.max_steps to at least that"
            )

    def plan(self, trainer: Trainer) -> None:
        """Set ``steps``, the length of the whole run, from the trainer's limits."""
        trainer.fit_loop.setup_data()
        batches, accumulated = trainer.num_training_batches, trainer.accumulate_grad_batches
        if self.position.batch >= batches:
            self.position = self.position._replace(epoch=self.position.epoch + 1, batch=0)
        epoch, batch, _, step = self.position
        by_steps = math.inf if trainer.max_steps == -1 else trainer.max_steps
        by_epochs = math.inf
        if trainer.max_epochs not in (None, -1) and batches > 0:
            epochs_left = int(trainer.max_epochs or 0) - epoch
            by_epochs = step + epochs_left * math.ceil(batches / accumulated) - batch // accumulated
        if batches == 0 or by_steps == by_epochs == math.inf:
            raise UsageError(
                "there must be batches to train on, and trainer.max_epochs or trainer.max_steps "
                "must be positive"
            )
        self.steps = int(min(by_steps, by_epochs))
        # The nearer limit holds, though it may be a default or inherited, and the other one given.
        if by_epochs < by_steps < math.inf:
            warn(
                f"trainer.max_epochs ends this run at step {by_epochs}, before trainer.max_steps: "
                "to go on, add --trainer.max_epochs -1"
            )
        elif step == by_steps < by_epochs < math.inf:
            warn(
                f"trainer.max_steps ended this run at step {step}, before trainer.max_epochs: "
                "to go on, add --trainer.max_steps -1"
            )

    def rate(self, step: int) -> float:
        """Return the fraction of the peak learning rate: a linear warm-up, then linear decay."""
        rising = (step + 1) / (_WARM_UP * self.steps)
        return max(0, min(1, rising, (1 - step / self.steps) / (1 - _WARM_UP)))

    @property
    def is_finished(self) -> bool:
        """Whether the run has taken all its steps."""
        return self.position.step >= self.steps

    def validation_is_due(self, trainer: Trainer) -> bool:
        """Tell a scheduled validation from the extra one that Lightning runs when it stops."""
        if self.is_finished or not trainer.should_stop:
            return True
        loop = trainer.fit_loop
        index = loop.total_batch_idx if trainer.check_val_every_n_epoch is None else loop.batch_idx
        return trainer.val_check_batch is not None and (index + 1) % trainer.val_check_batch == 0

    def on_before_optimizer_step(self, trainer: Trainer, *_: Any) -> None:
        """Record the position that this step leads to."""
        loop = trainer.fit_loop
        epoch, batch = trainer.current_epoch, loop.batch_idx + 1
        if batch == trainer.num_training_batches:
            epoch, batch = epoch + 1, 0
        self.position = Position(epoch, batch, loop.total_batch_idx + 1, trainer.global_step + 1)

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        """Validate and stop after the last step."""
        if self.is_finished:  # The last weights are often the best, so always validate them.
            trainer.check_val_every_n_epoch, trainer.val_check_batch = None, 1
            trainer.should_stop = True

    def on_load_checkpoint(self, trainer: Trainer, module: Any, checkpoint: dict[str, Any]) -> None:
        """Drop the parts of Lightning's state that would change a resumed run."""
        # Lightning's own counters take a stop for the end of an epoch, and drop the rest of it.
        checkpoint.pop("loops", None)
        # max_time is a budget for one command: the time already spent would use it up.
        checkpoint.get("callbacks", {}).pop("Timer", None)

    def on_fit_start(self, trainer: Trainer, module: Any) -> None:
        """Set Lightning's counters to the position of a resumed run."""
        if self.position.step > 0:
            trainer.fit_loop.load_state_dict(_loop_state(trainer, self.position))


def _loop_state(trainer: Trainer, position: Position) -> dict[str, Any]:
    """Return the state of Lightning's fit loop as it is about to resume at ``position``."""
    epoch, batch, batches, step = position

    def all_but_completed(count: int) -> dict[str, int]:  # A batch ends in this state.
        return {"ready": count, "started": count, "processed": count, "completed": count - 1}

    ready = {"ready": epoch + 1, "started": epoch, "processed": epoch, "completed": epoch}
    state = trainer.fit_loop.state_dict()
    state["epoch_progress"] = {"total": ready, "current": ready}
    state["epoch_loop.batch_progress"] |= {
        "total": all_but_completed(batches),
        "current": all_but_completed(batch),
    }
    state["epoch_loop.state_dict"]["_batches_that_stepped"] = step - 1
    optimiser = state["epoch_loop.automatic_optimization.optim_progress"]["optimizer"]
    optimiser["step"]["total"] = {"ready": step, "completed": step}
    return state
