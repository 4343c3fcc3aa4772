"""What Lightning trains: the network with its loss, optimiser and evaluation."""

import math
from typing import Any, Literal

import torch
from lightning.pytorch import LightningModule
from torch import Tensor

from torchlie.nn import GaussianPoseNLLLoss

from .errors import UsageError, require_range
from .metrics import CHI_SQUARED_90, Results, rotation_error, summarise, translation_error
from .networks import Architecture, PoseNetwork, Prediction
from .npz import Samples

_WARM_UP = 0.05  # of all steps
_ERROR_FLOOR = 0.003  # in radians: where the log-error loss turns linear
_OUTLIER_DISTANCE = 50.0  # squared Mahalanobis distance at which a sample counts half


class PoseRegression(LightningModule):
    """The model.

    Args:
        representation: What the first guess is regressed as.
        width: Units in each hidden layer.
        depth: Hidden layers in each MLP.
        refinements: Learned twist refinements in training, or 0 for the first guess alone. They
            need a known object and camera, so a model of your own file has none.
        test_refinements: How many times the same refiner is applied outside training.
        uncertainty: Also predict a covariance, calibrated on the validation set.
        learning_rate: The peak of AdamW's schedule.
        weight_decay: AdamW's weight decay.
    """

    network: PoseNetwork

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
    ) -> None:
        super().__init__()
        require_range(1, width=width, depth=depth)
        require_range(0, refinements=refinements, test_refinements=test_refinements)
        require_range(0, weight_decay=weight_decay)
        require_range(1e-12, learning_rate=learning_rate)
        self.architecture = Architecture(
            representation, width, depth, refinements, test_refinements, uncertainty
        )
        self.learning_rate, self.weight_decay = learning_rate, weight_decay
        self.history: list[dict[str, float]] = []  # a summary of each validation
        self.results: Results | None = None  # of the latest test or prediction
        self._batches: list[Results] = []

    def configure_optimizers(self) -> Any:
        steps = self.trainer.estimated_stepping_batches
        if not 0 < steps < math.inf:
            raise UsageError("trainer.max_epochs or trainer.max_steps must be positive")
        optimiser = torch.optim.AdamW(
            self.parameters(), self.learning_rate, betas=(0.9, 0.99), weight_decay=self.weight_decay
        )

        def up_then_down(step: int) -> float:
            return max(
                0, min(1, (step + 1) / (_WARM_UP * steps), (1 - step / steps) / (1 - _WARM_UP))
            )

        schedule = torch.optim.lr_scheduler.LambdaLR(optimiser, up_then_down)
        return [optimiser], [{"scheduler": schedule, "interval": "step"}]

    def on_before_optimizer_step(self, optimizer: Any) -> None:
        # Each MLP has a loss of its own, so none should shrink another's step.
        for part in self.network.children():
            if parameters := list(part.parameters()):
                torch.nn.utils.clip_grad_norm_(parameters, 1.0)

    def training_step(self, batch: Samples) -> Tensor:
        loss = self._loss(self.network.predict(batch.features), batch.poses)
        self.log("loss", loss, prog_bar=True)
        return loss

    def _loss(self, prediction: Prediction, truth: Tensor) -> Tensor:
        angle = rotation_error(prediction.stages, truth)
        distance = translation_error(prediction.stages, truth) / self.network.length
        loss = 3 * (angle[0] + distance[0]).mean()
        if len(angle) > 1:
            # In logarithms the last digits of a good pose matter as much as the first of a bad.
            loss = loss + ((angle[1:] + _ERROR_FLOOR) * (distance[1:] + _ERROR_FLOOR)).log().mean()
        if (gaussian := prediction.gaussian) is not None:
            weights = 1 / (1 + gaussian.squared_mahalanobis(truth).detach() / _OUTLIER_DISTANCE)
            loss = loss + (weights * GaussianPoseNLLLoss("none")(gaussian, truth)).mean()
        return loss

    def validation_step(self, batch: Samples) -> None:
        prediction = self.network.predict(batch.features)
        scale_tril = prediction.gaussian and prediction.gaussian.scale_tril.cpu()
        self._batches.append(
            Results(batch.features.cpu(), batch.poses.cpu(), prediction.pose.cpu(), scale_tril)
        )

    def test_step(self, batch: Samples) -> None:
        self.validation_step(batch)

    def predict_step(self, batch: Samples) -> int:
        self.validation_step(batch)
        return len(batch.features)  # Lightning warns of None

    def on_validation_epoch_end(self) -> None:
        results = self._gathered()
        if self.trainer.sanity_checking:
            return
        summary = summarise(results)
        score = (
            math.radians(summary["rotation_mean_deg"])
            + summary["translation_mean"] / self.network.length.item()
        )
        if not math.isfinite(score):
            raise UsageError("training diverged: try a lower model.learning_rate")
        self.history.append({"step": self.global_step, "score": score, **summary})
        for name in ("rotation_median_deg", "translation_median"):
            self.log(f"val_{name}", summary[name], prog_bar=True, sync_dist=True)
        if results.scale_tril is not None:
            excess = results.squared_mahalanobis().quantile(0.9).item() / CHI_SQUARED_90
            self.network.calibration.mul_(math.sqrt(excess))

    def on_test_epoch_end(self) -> None:
        self.results = self._gathered()

    def on_predict_epoch_end(self) -> None:
        self.results = self._gathered()

    def _gathered(self) -> Results:
        """Every rank's batches, in the data's order: a median cannot be averaged over ranks."""
        shares: list[Any] = [self._batches] * self.trainer.world_size
        if len(shares) > 1:
            with torch.inference_mode(False):
                torch.distributed.all_gather_object(shares, self._batches)
        self._batches = []
        columns = zip(*(batch for share in shares for batch in share), strict=True)
        return Results._make(None if column[0] is None else torch.cat(column) for column in columns)
