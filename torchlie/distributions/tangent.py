"""A normal distribution in the tangent space at an element of any group."""

import math
from typing import ClassVar

import torch
from torch import Tensor
from torch.distributions import constraints

from .._utils.checks import Argument, promoted_dtype
from ..fusion import fuse
from ..groups import SE3, LieGroup
from .base import AroundAnElement

_DECLARED = ("group", ("group.dof", "group.dof"), "group")


class TangentNormal(AroundAnElement):
    """That of ``loc exp(L z)`` for standard normal z, with L the ``scale_tril`` (..., dof, dof).

    The density counts only twists that turn by less than π, so keep deviations well under that.
    """

    arg_constraints: ClassVar = {"scale_tril": constraints.lower_cholesky}
    scale_tril: Tensor
    _spread = "scale_tril", 2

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
        """Elements (..., n, n) to (...)."""
        return _log_prob(self.loc, self.scale_tril, self._checked(value), group=self.group)

    def score(self, value: Tensor) -> Tensor:
        """(..., dof): the derivative of ``log_prob(plus(value, δ))`` in δ."""
        arguments = (self.loc, self.scale_tril, self._checked(value))
        return _log_prob.jacobians(*arguments, argnums=2, group=self.group)[1]

    def _twists(self, shape: tuple[int, ...]) -> Tensor:
        dtype = promoted_dtype([self.loc, self.scale_tril])
        noise = torch.randn(*shape, 1, self.group.dof, dtype=dtype, device=self.loc.device)
        return (self.scale_tril * noise).sum(-1)  # autocast would round a matrix product


@fuse(*_DECLARED)
def squared_mahalanobis(
    pose: Tensor, scale_tril: Tensor, target: Tensor, *, group: type[LieGroup]
) -> Tensor:
    return torch.linalg.solve(scale_tril, group.minus(target, pose)).square().sum()


@fuse(*_DECLARED)
def gaussian_nll(
    prediction: Tensor, scale_tril: Tensor, target: Tensor, *, group: type[LieGroup]
) -> Tensor:
    """Of the twist, and not of the element."""
    distance = squared_mahalanobis(prediction, scale_tril, target, group=group)
    return (distance + group.dof * math.log(math.tau)) / 2 + scale_tril.diagonal().log().sum()


@fuse(*_DECLARED)
def _log_prob(loc: Tensor, scale_tril: Tensor, value: Tensor, *, group: type[LieGroup]) -> Tensor:
    J, dim = group.right_jacobian(group.minus(value, loc)), group.dim
    # With a translation it is block triangular.
    volume = J[:dim, :dim].det() * J[dim:, dim:].det() if group.matrix_size > dim else J.det()
    return -gaussian_nll(loc, scale_tril, value, group=group) - volume.log()
