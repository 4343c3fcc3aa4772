"""A pose with a full covariance in its tangent space."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._utils.checks import widened
from ..autograd.fuse import fuse
from ..distributions.tangent import TangentNormal, gaussian_nll, squared_mahalanobis
from ..groups import SE3, LieGroup
from .heads import PoseHead, Representation
from .losses import PoseLoss
from .module import GroupModule, exact_linear, small_linear
from .twists import scaled

# Standard deviations stay within e^±this of the head's scales, so that nothing overflows.
_LOG_STD_RANGE = 15.0


@fuse("size", (), ())
def _scale_tril(
    outputs: Tensor,
    translation_scale: Tensor,
    rotation_scale: Tensor,
    *,
    size: int,
    group: type[LieGroup],
) -> Tensor:
    log_std, below = outputs[: group.dof], outputs[group.dof :]
    std = (_LOG_STD_RANGE * (log_std / _LOG_STD_RANGE).tanh()).exp()
    # A unit triangle, scaled row by row, keeps the correlations free of units.
    unit = torch.eye(group.dof, dtype=outputs.dtype)
    unit[tuple(torch.tril_indices(group.dof, group.dof, -1))] = below
    return (scaled(std, translation_scale, rotation_scale, group)[:, None] * unit).tril()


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
        return squared_mahalanobis(widened(self.pose), self.scale_tril, target, group=group)

    def distribution(self, group: type[LieGroup] = SE3) -> TangentNormal:
        """To draw samples from, or for a density on the group."""
        return TangentNormal(self.pose, self.scale_tril, group, validate_args=False)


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
        outputs, scales = (
            exact_linear("GaussianPoseHead", self.spread, features),
            self.mean.to_pose._scales,
        )
        scale_tril = _scale_tril(outputs, *scales, size=self.spread.out_features, group=self.group)
        return PoseGaussian(self.mean(features), scale_tril)


class GaussianPoseNLLLoss(PoseLoss):
    """The negative log-density of ``minus(target, pose)``, its constant included."""

    def forward(self, prediction: PoseGaussian, target: Tensor) -> Tensor:
        """A ``PoseGaussian`` and poses (..., n, n) to a scalar, or to the batch shape."""
        if not isinstance(prediction, tuple):
            got = type(prediction).__name__
            raise TypeError(f"GaussianPoseNLLLoss: expected a PoseGaussian, got {got}")
        pose, scale_tril = prediction
        loss = gaussian_nll.reduced(
            widened(pose), scale_tril, target, reduction=self.reduction, group=self.group
        )
        self._warn_of_a_stray_axis(scale_tril, target)
        self._warn_of_a_stray_axis(pose, target)
        return self._finished(loss, pose, target)
