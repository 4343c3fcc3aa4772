"""A normal distribution in the tangent space at an element of any group."""

import math
from typing import ClassVar

import torch
from torch import Tensor
from torch.distributions import constraints

from .._utils.checks import Argument, promoted_dtype
from ..fusion import fuse
from ..groups import SE3, LieGroup
from .base import GroupDistribution

_ARGUMENT_SHAPES = ("group", ("group.dof", "group.dof"), "group")


class TangentNormal(GroupDistribution):
    """The distribution of ``loc exp(L z)`` for a standard normal z: a concentrated Gaussian.

    The density includes the Jacobian of exp. It counts only twists that turn by less than π, so
    keep the rotation's standard deviations well under that.

    Args:
        loc: The central element, ``(..., n, n)``.
        scale_tril: L, the lower Cholesky factor of the twist's covariance, ``(..., dof, dof)``.
            The twist is in the frame of ``loc``, translation first.
        group: The group of ``loc``.
        validate_args: Whether to check the parameters, as in torch. Only if it is ``True`` are
            ``loc`` and values checked to be on the group.

    Raises:
        TypeError: A parameter is not a floating-point tensor.
        ValueError: The shapes or the devices do not match, or a parameter fails validation.

    Example:
        >>> import torch
        >>> from torchlie.distributions import TangentNormal
        >>> belief = TangentNormal(torch.eye(4), scale_tril=0.1 * torch.eye(6))
        >>> belief.rsample((5,)).shape
        torch.Size([5, 4, 4])
        >>> round(belief.log_prob(torch.eye(4)).item(), 2)
        8.3
    """

    arg_constraints: ClassVar = {"scale_tril": constraints.lower_cholesky}
    scale_tril: Tensor
    _scale_name, _scale_rank = "scale_tril", 2

    def __init__(
        self,
        loc: Tensor,
        scale_tril: Tensor,
        group: type[LieGroup] = SE3,
        validate_args: bool | None = None,
    ) -> None:
        where = f"TangentNormal(group={group.__name__})"
        Argument("scale_tril", ((group.dof, group.dof),)).check(where, scale_tril)
        super().__init__(loc, scale_tril, group, validate_args)

    def log_prob(self, value: Tensor) -> Tensor:
        """Compute the log-density against the Haar measure.

        Args:
            value: Elements of the group, ``(..., n, n)``.

        Returns:
            The log-densities, ``(...)``.
        """
        return _log_prob(self.loc, self.scale_tril, self._checked(value), group=self.group)

    def score(self, value: Tensor) -> Tensor:
        """Compute the score, the derivative of ``log_prob(plus(value, δ))`` in δ at zero.

        Args:
            value: Elements of the group, ``(..., n, n)``.

        Returns:
            The score in the frame of ``value``, ``(..., dof)``.
        """
        arguments = (self.loc, self.scale_tril, self._checked(value))
        return _log_prob.jacobians(*arguments, argnums=2, group=self.group)[1]

    def _sample_twists(self, shape: tuple[int, ...]) -> Tensor:
        dtype = promoted_dtype([self.loc, self.scale_tril])
        noise = torch.randn(*shape, 1, self.group.dof, dtype=dtype, device=self.loc.device)
        return (self.scale_tril * noise).sum(-1)  # Autocast would round a matrix product.


@fuse(*_ARGUMENT_SHAPES)
def squared_mahalanobis(
    pose: Tensor, scale_tril: Tensor, target: Tensor, *, group: type[LieGroup]
) -> Tensor:
    """Return ``|L⁻¹ ξ|²`` for the twist ξ from the pose to the target."""
    return torch.linalg.solve(scale_tril, group.minus(target, pose)).square().sum()


@fuse(*_ARGUMENT_SHAPES)
def gaussian_nll(
    prediction: Tensor, scale_tril: Tensor, target: Tensor, *, group: type[LieGroup]
) -> Tensor:
    """Return the negative log-density of the twist, which leaves out the Jacobian of exp."""
    distance = squared_mahalanobis(prediction, scale_tril, target, group=group)
    return (distance + group.dof * math.log(math.tau)) / 2 + scale_tril.diagonal().log().sum()


@fuse(*_ARGUMENT_SHAPES)
def _log_prob(loc: Tensor, scale_tril: Tensor, value: Tensor, *, group: type[LieGroup]) -> Tensor:
    J, dim = group.right_jacobian(group.minus(value, loc)), group.dim
    # The Jacobian of exp is block triangular for a group with a translation.
    det = J[:dim, :dim].det() * J[dim:, dim:].det() if group.matrix_size > dim else J.det()
    return -gaussian_nll(loc, scale_tril, value, group=group) - det.log()
