"""What the tests of torchlie-train share."""

import json
import signal
from pathlib import Path

import torch
from lightning.pytorch.callbacks import Callback, Timer

from torchlie import SE3, SO3
from torchlie_training.runs.checkpoints import read_checkpoint

TINY = [
    *("--model.width=32", "--model.depth=2", "--trainer.max_epochs=2", "--trainer.accelerator=cpu"),
    *("--data.batch_size=32", "--data.batches_per_epoch=5"),
    *("--data.validation_size=50", "--data.test_size=101", "--trainer.enable_progress_bar=false"),
]
BEST = "--ckpt_path=runs/fit_0/checkpoints/best.ckpt"
LAST = "--ckpt_path=runs/fit_0/checkpoints/last.ckpt"


def metrics(folder):
    return json.loads(Path(folder, "metrics.json").read_text())


def weights(folder):
    state = torch.load(Path(folder, "checkpoints/last.ckpt"), weights_only=True)["state_dict"]
    return {name: value for name, value in state.items() if torch.is_tensor(value)}


def record(folder, name="last"):
    return read_checkpoint(Path(folder, f"checkpoints/{name}.ckpt"))["torchlie"]


def assert_same_run(folder, other):
    torch.testing.assert_close(weights(folder), weights(other), rtol=0, atol=0)
    assert record(folder)["history"] == record(other)["history"]
    assert record(folder, "best")["position"] == record(other, "best")["position"]
    assert metrics(folder) == metrics(other)


def easy_data(count=100):
    """Features that are the twists of their poses."""
    xi = 0.3 * torch.randn(count, 6, dtype=torch.float64)
    return {"features": xi.numpy(), "poses": SE3.exp(xi).numpy()}


def far_away_data(count=400):
    xi = 0.3 * torch.randn(count, 6, dtype=torch.float64)
    origin = SE3.from_rotation_translation(
        SO3.exp(torch.tensor([3.1, 0, 0])), torch.full((3,), 5e6)
    )
    features = torch.cat([1e9 + 100 * xi, torch.ones(count, 1)], 1)
    return {"features": features.numpy(), "poses": SE3.plus(origin, xi)[:, :3].numpy()}


LONGER = [*TINY, "--model.width=64", "--data.batches_per_epoch=200", "--data.batch_size=64"]


class Unpickled:
    def __reduce__(self):
        return Path.touch, (Path("unpickled"),)


class StopAfter(Callback):
    """Stops a run after so many batches, in one of the ways that a user would."""

    def __init__(self, batches: int, way: str):
        self.batches, self.way = batches, way

    def on_train_batch_start(self, trainer, module, batch, index):
        if trainer.fit_loop.total_batch_idx + 1 != self.batches:
            return
        if self.way == "max_time":
            [timer] = (callback for callback in trainer.callbacks if isinstance(callback, Timer))
            timer.load_state_dict({"time_elapsed": {"train": 1e6}})
        elif self.way == "exception":
            raise KeyboardInterrupt
        else:
            signal.raise_signal(getattr(signal, self.way))


def stop_after(batches, way):
    stopper = {"class_path": f"{__name__}.StopAfter", "init_args": {"batches": batches, "way": way}}
    return [f"--trainer.callbacks+={json.dumps(stopper)}", "--trainer.max_time=01:00:00:00"]
