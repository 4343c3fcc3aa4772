"""A term's cost and its derivatives, fused with the user's residual."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..autograd.fuse import FusedFunction, fuse
from .terms import Pick, Term


class TermKernels:
    """Each takes the term's arguments. With d the degrees of freedom of its variables together,

    ``linearised`` gives the lower triangle of the Gauss-Newton matrix row by row, the gradient (d)
    and the cost, in one vector, and ``gradient`` the last two of those.
    """

    def __init__(self, term: Term) -> None:
        self.function = term._function
        self.constants = term._constants
        self.elements = term._elements
        self.loss, self.size, self.is_weighted = term._loss, term._size, term._is_weighted
        self.argnums = _argnums(term)
        self.count = len(self.function.elements(**self.constants))
        # The information matrix and the weight follow the function's own arguments.
        self.weight_positions = range(self.count, self.count + bool(self.size) + self.is_weighted)

    @cached_property
    def residual_size(self) -> int:
        """How many entries one residual has."""
        shapes = (x if isinstance(x, tuple) else x._shapes[0] for x in self.elements[: self.count])
        empty = [torch.empty(0, *shape, dtype=torch.float64, device="cpu") for shape in shapes]
        results = self.function(*empty, **self.constants)
        return sum(r.shape[1:].numel() for r in _as_sequence(results))

    def _fused(self, body: Callable[..., Tensor]) -> FusedFunction:
        body.__name__ = self.function.__name__
        return fuse(*self.elements)(body)

    @cached_property
    def linearised(self) -> FusedFunction:
        count = self.count

        def body(*arguments: Tensor) -> Tensor:
            residual, J = self._residual_and_jacobian(arguments)
            cost, slope, information = self._cost(residual, [*arguments[count:]])
            pull = slope * (J.T if information is None else J.T @ information)
            i, j = torch.tril_indices(len(pull), len(pull))
            return torch.cat([(pull[i] * J.T[j]).sum(-1), pull @ residual, cost[None]])

        return self._fused(body)

    @cached_property
    def jacobian(self) -> FusedFunction:
        """Gives the residual's Jacobian (entries, d), without its weight."""
        return self._fused(lambda *arguments: self._residual_and_jacobian(arguments)[1])

    def _residual_and_jacobian(self, arguments: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        results, jacobians = self.function.jacobians(
            *arguments[: self.count], argnums=self.argnums, **self.constants
        )
        by_result = [jacobians] if isinstance(results, Tensor) else jacobians
        rows = [torch.cat(by_variable, -1) for by_variable in by_result]
        return _flat(results), torch.cat([row.reshape(-1, row.shape[-1]) for row in rows])

    @cached_property
    def gradient(self) -> FusedFunction:
        function, constants, count = self.function, self.constants, self.count

        def cost(*arguments: Tensor) -> Tensor:
            return self._cost(
                _flat(function(*arguments[:count], **constants)), [*arguments[count:]]
            )[0]

        def body(*arguments: Tensor) -> Tensor:
            value, slopes = fused_cost.jacobians(*arguments, argnums=self.argnums)
            return torch.cat([*slopes, value[None]])

        fused_cost = self._fused(cost)
        return self._fused(body)

    def _cost(self, residual: Tensor, extras: list[Tensor]) -> tuple[Tensor, Any, Tensor | None]:
        """Also twice its slope in ``rᵀ information r``, and that matrix."""
        information = extras.pop(0) if self.size else None
        if information is None:
            square = residual @ residual
        elif len(residual) == self.size:
            information = (information + information.T) / 2
            square = residual @ information @ residual
        else:
            raise ValueError(
                f"Term({self.function.__name__}): information is {self.size} × {self.size}, but a "
                f"residual has {len(residual)} entries"
            )
        slope: Any = 1
        if self.is_weighted:
            weight = extras.pop(0)
            slope = weight.masked_fill(weight < 0, torch.nan)  # it has no least cost
            square = slope * square
        if self.loss is not None:
            scale = extras.pop(0)
            square, robust_slope = self.loss.rho(square, scale.where(scale > 0, torch.nan))
            slope = slope * robust_slope
        return square / 2, slope, information


def kernels_of(term: Term) -> TermKernels:
    """Kept on the user's function, so that they go when it does."""
    constants = tuple((name, type(value), value) for name, value in term._constants.items())
    key = (_argnums(term), term._loss, term._size, term._is_weighted, constants)
    known = vars(term._function).setdefault("_term_kernels", {})
    return known.get(key) or known.setdefault(key, TermKernels(term))


def _argnums(term: Term) -> tuple[int, ...]:
    return tuple(i for i, argument in enumerate(term._arguments) if isinstance(argument, Pick))


def _flat(results: Any) -> Tensor:
    return torch.cat([result.flatten() for result in _as_sequence(results)])


def _as_sequence(results: Any) -> Sequence[Tensor]:
    return [results] if isinstance(results, Tensor) else results
