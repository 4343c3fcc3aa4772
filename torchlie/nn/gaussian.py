"""A pose with a full covariance in its tangent space."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..backends.checks import Argument, widened
from ..groups import SE3, LieGroup
from .heads import PoseHead, Representation
from .losses import PoseLoss
from .module import GroupModule, exact_linear, small_linear

# Standard deviations stay within e^±this of the head's scales, so that nothing overflows.
_LOG_STD_RANGE = 15.0


class PoseGaussian(NamedTuple):
    """The distribution of ``pose exp(ξ)``, where ξ is normal with covariance ``L Lᵀ``."""

    pose: Tensor  # (..., n, n)
    scale_tril: Tensor  # L, (..., dof, dof)

    @property
    def covariance(self) -> Tensor:
        """(..., dof, dof)."""
        return (self.scale_tril.unsqueeze(-2) * self.scale_tril.unsqueeze(-3)).sum(-1)

    def squared_mahalanobis(self, target: Tensor, group: type[LieGroup] = SE3) -> Tensor:
        """Of batch shape; chi-squared with ``dof`` degrees of freedom if well calibrated."""
        residual = group.minus(widened(target), widened(self.pose))
        return group._calls["solve"](self.scale_tril, residual).square().sum(-1)


class GaussianPoseHead(GroupModule):
    """A ``PoseHead`` that also gives a covariance. Standard deviations start at the scales."""

    def __init__(
        self,
        in_features: int,
        representation: Representation = "twist",
        *,
        translation_scale: float = 1.0,
        rotation_scale: float = 1.0,
        group: type[LieGroup] = SE3,
    ) -> None:
        super().__init__(group)
        scales = {"translation_scale": translation_scale, "rotation_scale": rotation_scale}
        self.mean = PoseHead(in_features, representation, group=group, **scales)
        if 0 in scales.values():
            raise ValueError(f"GaussianPoseHead: the scales must be positive, got {scales}")
        self.spread = small_linear(in_features, group.dof * (group.dof + 1) // 2)

    def forward(self, features: Tensor) -> PoseGaussian:
        """(..., in_features) to poses (..., n, n) and Cholesky factors (..., dof, dof)."""
        dof = self.group.dof
        outputs = exact_linear("GaussianPoseHead", self.spread, features)
        log_std, *rows = outputs.split([dof, *range(dof)], dim=-1)
        std = self.mean.to_pose._scaled((_LOG_STD_RANGE * (log_std / _LOG_STD_RANGE).tanh()).exp())
        # A unit triangle, scaled row by row, keeps the correlations free of units.
        below = torch.stack(
            [torch.nn.functional.pad(r, (0, dof - i)) for i, r in enumerate(rows)], -2
        )
        unit = below + torch.eye(dof, dtype=below.dtype, device=below.device)
        return PoseGaussian(self.mean(features), std.unsqueeze(-1) * unit)


class GaussianPoseNLLLoss(PoseLoss):
    """The negative log-density of ``minus(target, pose)``, its constant included."""

    def forward(self, prediction: PoseGaussian, target: Tensor) -> Tensor:
        """A ``PoseGaussian`` and poses (..., n, n) to a scalar, or to the batch shape."""
        where, dof = "GaussianPoseNLLLoss", self.group.dof
        if not isinstance(prediction, tuple):
            raise TypeError(f"{where}: expected a PoseGaussian, got {type(prediction).__name__}")
        pose, scale_tril = prediction
        self._check(pose, target)
        Argument("scale_tril", ((dof, dof),)).check(where, scale_tril)
        self._check_batches(scale_tril.shape[:-2], target.shape[:-2])
        distance = PoseGaussian(pose, scale_tril).squared_mahalanobis(target, self.group)
        log_volume = widened(scale_tril).diagonal(dim1=-2, dim2=-1).log().sum(-1)
        return self._reduced(
            (distance + dof * math.log(2 * math.pi)) / 2 + log_volume, pose, target
        )
