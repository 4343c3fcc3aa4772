"""What distributions on a group share."""

from collections.abc import Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from .._utils.checks import broadcast_batches, check_element, check_same_device
from ..groups import LieGroup
from .support import OnGroup


class AroundAnElement(Distribution):
    """That of ``loc exp(ξ)``. A subclass gives the twists ξ, and names their one parameter."""

    has_rsample = True
    _spread: ClassVar[tuple[str, int]]  # that parameter's name, and its own number of axes

    loc: Tensor

    def __init__(
        self, loc: Tensor, spread: Tensor, group: type[LieGroup], validate_args: bool | None
    ) -> None:
        where, rank = type(self).__name__, self._spread[1]
        check_element(where, "loc", group, loc)
        check_same_device(where, [loc, spread])
        batch = broadcast_batches(where, [loc.shape[:-2], spread.shape[: spread.dim() - rank]])
        # torch validates by default, which for elements would be most of a call.
        self.group, self._validates_elements = group, bool(validate_args)
        if validate_args:
            group.validate(loc, name="loc")
        self._broadcast(loc, spread, batch)
        super().__init__(torch.Size(batch), torch.Size([group.matrix_size] * 2), validate_args)

    @constraints.dependent_property(is_discrete=False, event_dim=2)
    def support(self) -> OnGroup:
        """The group, as a constraint whose ``check`` tells its elements from other matrices."""
        return OnGroup(self.group)

    @property
    def mode(self) -> Tensor:
        """The element at the most likely twist, which is ``loc``, (*batch_shape, n, n)."""
        return self.loc

    def _broadcast(self, loc: Tensor, spread: Tensor, batch: Sequence[int]) -> None:
        self.loc = _expanded(loc, batch, 2)
        setattr(self, self._spread[0], _expanded(spread, batch, self._spread[1]))

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> Any:
        expanded = _instance or object.__new__(type(self))
        vars(expanded).update(vars(self), _batch_shape=torch.Size(batch_shape))
        expanded._broadcast(self.loc, getattr(self, self._spread[0]), batch_shape)
        return expanded

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """(*sample_shape, *batch_shape, n, n), differentiable in the parameters."""
        return self.group.plus(self.loc, self._twists((*sample_shape, *self.batch_shape)))

    def _twists(self, shape: tuple[int, ...]) -> Tensor:
        raise NotImplementedError

    def _checked(self, value: Tensor) -> Tensor:
        check_element(type(self).__name__, "value", self.group, value)
        if self._validates_elements:
            self.group.validate(value, name="value")
        return value


def _expanded(x: Tensor, batch: Sequence[int], rank: int) -> Tensor:
    """A leaf stays one if it can, so that it may be copied."""
    shape = (*batch, *x.shape[x.dim() - rank :])
    return x if x.shape == shape else x.expand(shape)
