"""A head and a loss for poses with a full covariance in the tangent space."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._utils.checks import widened
from ..distributions.tangent import TangentNormal, gaussian_nll, squared_mahalanobis
from ..fusion import fuse
from ..groups import SE3, LieGroup
from .heads import PoseHead, Representation
from .losses import PoseLoss
from .module import GroupModule, exact_linear, small_linear
from .twists import scaled

# This bounds the log of a standard deviation over the head's scale, so that nothing overflows.
_MAX_LOG_STD = 15.0


@fuse("size", (), ())
def _scale_tril(
    outputs: Tensor,
    translation_scale: Tensor,
    rotation_scale: Tensor,
    *,
    size: int,
    group: type[LieGroup],
) -> Tensor:
    """Build a Cholesky factor from log standard deviations and its off-diagonal entries."""
    log_std, below = outputs[: group.dof], outputs[group.dof :]
    std = (_MAX_LOG_STD * (log_std / _MAX_LOG_STD).tanh()).exp()
    # A unit triangle, scaled row by row, keeps the correlations free of units.
    unit = torch.eye(group.dof, dtype=outputs.dtype)
    unit[tuple(torch.tril_indices(group.dof, group.dof, -1))] = below
    return (scaled(std, translation_scale, rotation_scale, group)[:, None] * unit).tril()


class PoseGaussian(NamedTuple):
    """The distribution of `pose exp(ξ)`, where ξ is normal with mean zero and covariance `L Lᵀ`.

    Attributes:
        pose: The mean poses, `(..., n, n)`.
        scale_tril: The lower-triangular factor L, `(..., dof, dof)`. The twist ξ is in the pose's
            own frame, translation part first, with angles in radians.
    """

    pose: Tensor
    scale_tril: Tensor

    @property
    def covariance(self) -> Tensor:
        """The covariance `L Lᵀ` of the twist ξ, `(..., dof, dof)`."""
        return (self.scale_tril.unsqueeze(-2) * self.scale_tril.unsqueeze(-3)).sum(-1)

    def squared_mahalanobis(self, target: Tensor, group: type[LieGroup] = SE3) -> Tensor:
        """Compute `|L⁻¹ minus(target, pose)|²`, the squared error in standard deviations.

        Args:
            target: True poses, `(..., n, n)`.
            group: The group of the poses, such as `SE3` or `SO3`.

        Returns:
            A tensor of the batch shape. If the covariance is well calibrated, it is chi-squared
            with `dof` degrees of freedom.
        """
        return squared_mahalanobis(widened(self.pose), self.scale_tril, target, group=group)

    def distribution(self, group: type[LieGroup] = SE3) -> TangentNormal:
        """Convert to a torch distribution, for sampling or for a density on the group.

        Args:
            group: The group of the poses, such as `SE3` or `SO3`.

        Returns:
            A `TangentNormal` with this pose and covariance.
        """
        return TangentNormal(self.pose, self.scale_tril, group, validate_args=False)


class GaussianPoseHead(GroupModule):
    """A `PoseHead` that also predicts a covariance. Train it with `GaussianPoseNLLLoss`.

    The standard deviations start near the two scales.

    Args:
        in_features: The length of a feature vector.
        representation: How the mean's rotation is encoded, as in `PoseHead`.
        translation_scale: The length that an output of 1 stands for, such as the scene's size.
        rotation_scale: The angle, in radians, that an output of 1 stands for.
        group: The group of the poses, such as `SE3` or `SO3`.

    Raises:
        ValueError: If a scale is not positive, or the group lacks the representation.

    Example:
        >>> import torch
        >>> from torchlie.nn import GaussianPoseHead
        >>> GaussianPoseHead(16)(torch.randn(8, 16)).covariance.shape
        torch.Size([8, 6, 6])
    """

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
        """Predict poses and their uncertainty.

        Args:
            features: The output of a network, `(..., in_features)`.

        Returns:
            A `PoseGaussian` of poses `(..., n, n)` and Cholesky factors `(..., dof, dof)`.
        """
        outputs = exact_linear("GaussianPoseHead", self.spread, features)
        scales = self.mean.to_pose._scales
        scale_tril = _scale_tril(outputs, *scales, size=self.spread.out_features, group=self.group)
        return PoseGaussian(self.mean(features), scale_tril)


class GaussianPoseNLLLoss(PoseLoss):
    """The negative log-likelihood `-log N(minus(target, pose); 0, L Lᵀ)`, with its constant.

    Args:
        reduction: "mean" or "sum" over the batch, or "none" for one loss for each pair.
        group: The group of the poses, such as `SE3` or `SO3`.
    """

    def forward(self, prediction: PoseGaussian, target: Tensor) -> Tensor:
        """Compute the negative log-likelihood of the true poses.

        Args:
            prediction: A `PoseGaussian`, as from `GaussianPoseHead`.
            target: True poses, `(..., n, n)`. The two batch shapes broadcast.

        Returns:
            A scalar, or with `reduction="none"` a tensor of the batch shape.

        Raises:
            TypeError: If `prediction` is not a pair of poses and Cholesky factors.
        """
        if not isinstance(prediction, tuple):
            got = type(prediction).__name__
            raise TypeError(f"GaussianPoseNLLLoss: expected a PoseGaussian, got {got}")
        pose, scale_tril = prediction
        loss = gaussian_nll.reduced(
            widened(pose), scale_tril, target, reduction=self.reduction, group=self.group
        )
        self._warn_if_all_pairs(scale_tril, target)
        self._warn_if_all_pairs(pose, target)
        return self._in_input_dtype(loss, pose, target)
