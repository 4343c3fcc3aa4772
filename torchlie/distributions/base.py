"""The base class of the distributions on a group."""

from collections.abc import Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from .._utils.checks import broadcast_batches, check_element, check_same_device
from ..groups import LieGroup
from .support import OnGroup


class GroupDistribution(Distribution):
    """The distribution of ``loc exp(ξ)`` for a random twist ξ.

    A subclass samples ξ, whose distribution has one scale parameter. It gives that attribute's
    name as ``_scale_name``, and its number of axes after the batch as ``_scale_rank``.
    """

    has_rsample = True
    _scale_name: ClassVar[str]
    _scale_rank: ClassVar[int]
    loc: Tensor

    def __init__(
        self, loc: Tensor, scale: Tensor, group: type[LieGroup], validate_args: bool | None
    ) -> None:
        where, rank = type(self).__name__, self._scale_rank
        check_element(where, "loc", group, loc)
        check_same_device(where, [loc, scale])
        batch = broadcast_batches(where, [loc.shape[:-2], scale.shape[: scale.dim() - rank]])
        # torch validates by default, but checking elements would take most of a call's time.
        self.group, self._validates_elements = group, bool(validate_args)
        if validate_args:
            group.validate(loc, name="loc")
        self._broadcast(loc, scale, batch)
        super().__init__(torch.Size(batch), torch.Size([group.matrix_size] * 2), validate_args)

    @constraints.dependent_property(is_discrete=False, event_dim=2)
    def support(self) -> OnGroup:
        """The group, as a constraint whose ``check`` tells its elements from other matrices."""
        return OnGroup(self.group)

    @property
    def mode(self) -> Tensor:
        """The element at the most likely twist, which is ``loc``, (*batch_shape, n, n)."""
        return self.loc

    def _broadcast(self, loc: Tensor, scale: Tensor, batch: Sequence[int]) -> None:
        self.loc = _expanded(loc, batch, 2)
        setattr(self, self._scale_name, _expanded(scale, batch, self._scale_rank))

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> Any:
        """Broadcast the distribution to a larger batch, without copying its parameters.

        Args:
            batch_shape: The new batch shape.
            _instance: An instance to fill in, as torch's subclasses pass one.

        Returns:
            A distribution of the same class with that batch shape.
        """
        expanded = _instance or object.__new__(type(self))
        vars(expanded).update(vars(self), _batch_shape=torch.Size(batch_shape))
        expanded._broadcast(self.loc, getattr(self, self._scale_name), batch_shape)
        return expanded

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Draw samples that are differentiable in the parameters.

        Args:
            sample_shape: The shape of the draws for each member of the batch.

        Returns:
            Elements of the group, ``(*sample_shape, *batch_shape, n, n)``.
        """
        return self.group.plus(self.loc, self._sample_twists((*sample_shape, *self.batch_shape)))

    def _sample_twists(self, shape: tuple[int, ...]) -> Tensor:
        raise NotImplementedError

    def _checked(self, value: Tensor) -> Tensor:
        check_element(type(self).__name__, "value", self.group, value)
        if self._validates_elements:
            self.group.validate(value, name="value")
        return value


def _expanded(x: Tensor, batch: Sequence[int], rank: int) -> Tensor:
    """Expand to a batch shape only if need be, so that a leaf stays one and can be deep-copied."""
    shape = (*batch, *x.shape[x.dim() - rank :])
    return x if x.shape == shape else x.expand(shape)
