"""A group as a constraint of ``torch.distributions``."""

import torch
from torch import Tensor
from torch.distributions import Transform, constraints, transform_to

from .._utils.checks import widened
from ..groups import LieGroup
from ..groups.validation import ROUNDING_TOLERANCE, deviations


class OnGroup(constraints.Constraint):
    """The constraint that matrices are elements of a group, up to rounding to two decimals."""

    event_dim = 2

    def __init__(self, group: type[LieGroup]) -> None:
        self.group = group

    def check(self, value: Tensor) -> Tensor:
        """Return a mask (...) of the matrices (..., n, n) that are elements."""
        size, dim = self.group.matrix_size, self.group.dim
        if value.shape[-2:] not in ((size, size), (dim, size)):
            return value.new_zeros(value.shape[:-2], dtype=torch.bool)
        value = widened(value.detach()) if value.is_floating_point() else value.float()
        gram_error, determinant, last_row_error = deviations(self.group, value)
        is_near = gram_error.abs().amax((-2, -1)).maximum(last_row_error) <= ROUNDING_TOLERANCE
        return value.isfinite().flatten(-2).all(-1) & is_near & (determinant > 0)

    def __repr__(self) -> str:
        return f"OnGroup({self.group.__name__})"


@transform_to.register(OnGroup)
class _Projection(Transform):
    """The map from any matrices on to the group, for optimising an unconstrained parameter."""

    domain = constraints.independent(constraints.real, 2)
    codomain: OnGroup

    def __init__(self, support: OnGroup, cache_size: int = 0) -> None:
        super().__init__(cache_size)
        self.codomain = support

    def with_cache(self, cache_size: int = 1) -> Transform:
        return _Projection(self.codomain, cache_size)

    def _call(self, x: Tensor) -> Tensor:
        return self.codomain.group.project(x)

    def _inverse(self, y: Tensor) -> Tensor:
        return y
