"""What distributions on a group share."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from .._checks import broadcast_batches, check_element, check_same_device
from ..groups import LieGroup


class AroundAnElement(Distribution):
    """That of ``loc exp(ξ)``. A subclass gives the twists ξ, and names their one parameter."""

    has_rsample = True
    support = constraints.independent(constraints.real, 2)

    def __init__(
        self,
        loc: Tensor,
        spread: Tensor,
        rank: int,
        group: type[LieGroup],
        validate_args: bool | None,
    ) -> None:
        where = type(self).__name__
        check_element(where, "loc", group, loc)
        check_same_device(where, [loc, spread])
        batch = broadcast_batches(where, [loc.shape[:-2], spread.shape[: spread.dim() - rank]])
        self.loc, self.group = loc.expand(*batch, -1, -1), group
        event = torch.Size([group.matrix_size] * 2)
        super().__init__(torch.Size(batch), event, validate_args)

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> Any:
        expanded = _instance or object.__new__(type(self))
        vars(expanded).update(
            vars(self),
            loc=self.loc.expand(*batch_shape, -1, -1),
            _batch_shape=torch.Size(batch_shape),
        )
        return expanded

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """(*sample_shape, *batch_shape, n, n), differentiable in the parameters."""
        return self.group.plus(self.loc, self._twists((*sample_shape, *self.batch_shape)))

    def _twists(self, shape: tuple[int, ...]) -> Tensor:
        raise NotImplementedError

    def _checked(self, value: Tensor) -> Tensor:
        check_element(type(self).__name__, "value", self.group, value)
        return value
