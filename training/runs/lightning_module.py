"""The LightningModule, which holds the network with its loss, optimiser and evaluation."""

import math
from typing import Any, Literal

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn

from ..data import random_streams as streams
from ..data.samples import Samples
from ..errors import UsageError, require_range
from ..models.networks import Architecture, PoseNetwork
from ..report.metrics import Results, joined, medians, summarise
from .data_module import PoseData
from .schedule import Schedule


class PoseRegression(LightningModule):
    """The model: its network, loss and optimiser.

    Args:
        representation: The rotation representation in which the initial pose is regressed.
        width: Units in each hidden layer.
        depth: Hidden layers in each MLP.
        refinements: Learned twist refinements in training, or 0 for the initial pose alone. They
            need a known object and camera, so a model of your own data has none.
        test_refinements: How many times the same refiner is applied outside training.
        uncertainty: Also predict a covariance, calibrated on the validation set.
        learning_rate: AdamW's peak learning rate, between a linear warm-up and a linear decay.
        weight_decay: AdamW's weight decay.
        backbone: A module from images (B, 3, H, W) to features (B, ...), as a class_path with its
            init_args. Scene coordinates need a feature map. By default a small CNN.
    """

    network: PoseNetwork
    data: PoseData
    schedule: Schedule

    def __init__(
        self,
        representation: Literal["twist", "quaternion", "6d", "9d"] = "twist",
        width: int = 256,
        depth: int = 3,
        refinements: int = 3,
        test_refinements: int = 6,
        uncertainty: bool = False,
        learning_rate: float = 0.004,
        weight_decay: float = 0.01,
        backbone: nn.Module | None = None,
    ) -> None:
        super().__init__()
        require_range(1, width=width, depth=depth)
        require_range(0, refinements=refinements, test_refinements=test_refinements)
        require_range(0, weight_decay=weight_decay)
        require_range(1e-12, learning_rate=learning_rate)
        self.architecture = Architecture(
            representation, width, depth, refinements, test_refinements, uncertainty, backbone
        )
        self.learning_rate, self.weight_decay = learning_rate, weight_decay
        self.history: list[dict[str, float]] = []  # Each validation adds its summary.
        self.results: Results | None = None  # A test or a prediction sets this.
        self._batches: list[Results] = []
        self._references: dict[str, float] | None = None  # These are computed once.

    def configure_optimizers(self) -> Any:
        """Build the task's optimiser, with the run's learning-rate schedule."""
        optimiser = self.data.task.optimiser(
            self.network,
            self.trainer.precision,
            lr=self.learning_rate,
            betas=(0.9, 0.99),
            weight_decay=self.weight_decay,
        )
        self.schedule.plan(self.trainer)
        # A lambda is needed: the scheduler would store the attributes of any other callable.
        scheduler = torch.optim.lr_scheduler.LambdaLR(optimiser, lambda n: self.schedule.rate(n))
        return [optimiser], [{"scheduler": scheduler, "interval": "step"}]

    def on_train_start(self) -> None:
        """Apply this command's learning rate and weight decay to the optimiser."""
        # A restored optimiser brings the checkpoint's settings, and this run's must hold.
        scheduler = self.trainer.lr_scheduler_configs[0].scheduler
        groups = scheduler.optimizer.param_groups
        scheduler.base_lrs = [self.learning_rate * each.get("relative_rate", 1) for each in groups]
        for group, peak in zip(groups, scheduler.base_lrs, strict=True):
            rate = peak * self.schedule.rate(self.global_step)
            group.update(initial_lr=peak, lr=rate, weight_decay=self.weight_decay)

    def on_before_optimizer_step(self, optimizer: Any) -> None:
        """Clip the gradient norm of each part of the network separately."""
        # Each MLP has a loss of its own, so none should shrink another's step.
        for part in self.network.children():
            if parameters := list(part.parameters()):
                torch.nn.utils.clip_grad_norm_(parameters, 1.0)

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        """Seed the backbone's random layers from the batch's place in the run."""
        if self.architecture.backbone is not None:  # A resumed run must repeat its dropout.
            key = (self.data.seed, self.global_rank, self.current_epoch, batch_idx)
            torch.manual_seed(streams.generator(streams.LAYERS, *key).initial_seed())

    def training_step(self, batch: Any) -> Tensor:
        """Compute and log the loss of a batch."""
        loss = self.data.task.loss(self.network, batch, self.global_step / self.schedule.steps)
        self.log("loss", loss, prog_bar=True)
        return loss

    def _results(self, batch: Samples) -> Results:
        on_device = batch._replace(features=batch.features.to(self.device))
        found = self.data.task.predict(self.network, on_device)
        scale_tril = found.gaussian and found.gaussian.scale_tril
        parts = (batch.poses, found.pose, scale_tril, None, found.inliers, found.success)
        return Results._make(None if part is None else part.cpu() for part in parts)

    def validation_step(self, batch: Samples) -> None:
        """Keep a batch's predictions until the end of the epoch."""
        self._batches.append(self._results(batch))

    test_step = validation_step

    def predict_step(self, batch: Samples) -> int:
        """Keep a batch's predictions, and return their number."""
        self.validation_step(batch)
        return len(batch.features)  # Lightning warns if this returns None.

    def on_validation_epoch_end(self) -> None:
        """Score the validation set, add it to the history and calibrate the covariances."""
        results = self._gathered("validation")
        if self.trainer.sanity_checking:
            return
        summary, statistic = summarise(results), self.data.task.score_statistic
        score = (
            math.radians(summary[f"rotation_{statistic}_deg"])
            + summary.get(f"translation_{statistic}", 0) / self.network.length.item()
        )
        if not math.isfinite(score):
            raise UsageError("training diverged: try a lower model.learning_rate")
        self.log_dict(medians(summary, "val_"), prog_bar=True, sync_dist=True)
        is_repeat = bool(self.history) and self.history[-1]["step"] == self.global_step
        if is_repeat or not self.schedule.validation_is_due(self.trainer):
            return  # An extra validation at a stop must not change the rest of the run.
        self.history.append({"step": self.global_step, "score": score, **summary})
        self.history[-1] |= self._reference_errors(results)
        if results.scale_tril is not None:
            self.network.calibration.mul_(
                math.sqrt(results.relative_distances().quantile(0.9).item())
            )

    def _reference_errors(self, results: Results) -> dict[str, float]:
        """Return the medians to compare a validation with: of its references and training rows."""
        assert results.rows is not None
        if self._references is None:
            self._references = {}
            for name, poses in self.data.references("validation", results.rows).items():
                summary = summarise(Results(results.truth, poses, None))
                self._references |= medians(summary, f"{name}_")
        if self.data.training is None:
            return self._references
        with self.trainer.precision_plugin.val_step_context():
            training = joined(map(self._results, self.data.training_sample()))
        return self._references | medians(summarise(training), "training_")

    def on_test_epoch_end(self) -> None:
        """Gather the predictions of all ranks in ``results``."""
        self.results = self._gathered("test")

    on_predict_epoch_end = on_test_epoch_end

    def _gathered(self, part: str) -> Results:
        """Gather every rank's batches in order, since a median cannot be averaged over ranks."""
        shares: list[Any] = [self._batches] * self.trainer.world_size
        if len(shares) > 1:
            with torch.inference_mode(False):
                torch.distributed.all_gather_object(shares, self._batches)
        self._batches = []
        counts = (sum(len(batch.poses) for batch in share) for share in shares)
        rows = [own[:n] for own, n in zip(self.data.rows_by_rank(part), counts, strict=True)]
        return joined(batch for share in shares for batch in share)._replace(rows=torch.cat(rows))
