"""A term's cost and its derivatives, fused with the user's residual."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..fusion import FusedFunction, FuseError, fuse
from .dense import lower_triangle
from .losses import Loss


class TermKind(NamedTuple):
    """What a term's kernels depend on, beside its function and that function's constants."""

    argnums: tuple[int, ...]  # These arguments are variables.
    loss: type[Loss] | None = None
    information_size: int = 0
    is_weighted: bool = False


class TermKernels:
    """The fused functions of a term. Each takes the term's arguments, for one residual.

    Those are the function's own, then its information matrix, weight and loss scale if it has
    them. Below, d is the number of degrees of freedom of the term's variables together.
    """

    def __init__(self, function: FusedFunction, constants: dict[str, Any], kind: TermKind) -> None:
        self.function, self.constants = function, constants
        self.argnums, self.loss, self.information_size, self.is_weighted = kind
        own = function.elements(**constants)
        weights = [(self.information_size,) * 2] * bool(self.information_size) + [
            ()
        ] * self.is_weighted
        self.elements = [*own, *weights, *[()] * bool(self.loss)]
        self.count, self.weight_positions = len(own), range(len(own), len(own) + len(weights))
        self._has_hessian = True

    @cached_property
    def linearised(self) -> FusedFunction:
        """Gives one vector: the Gauss-Newton matrix's lower triangle, the gradient and the cost.

        A robust loss enters as a weight, which is iteratively reweighted least squares.
        """

        def body(*arguments: Tensor) -> Tensor:
            residual, J = self._residual_and_jacobian(arguments)
            cost, weight, information = self._cost(residual, arguments)
            JtW = weight * (J.T if information is None else J.T @ information)
            i, j = torch.tril_indices(len(JtW), len(JtW))
            return torch.cat([(JtW[i] * J.T[j]).sum(-1), JtW @ residual, cost[None]])

        return self._fused(body)

    @cached_property
    def gradient(self) -> FusedFunction:
        """Gives the gradient (d) and the cost in one vector, in a form that is cheap to derive."""

        def cost(*arguments: Tensor) -> Tensor:
            residual = _flat(self.function(*arguments[: self.count], **self.constants))
            return self._cost(residual, arguments)[0]

        def body(*arguments: Tensor) -> Tensor:
            value, gradients = fused_cost.jacobians(*arguments, argnums=self.argnums)
            return torch.cat([*gradients, value[None]])

        fused_cost = self._fused(cost)
        return self._fused(body)

    def hessian(self, arguments: Sequence[Any]) -> Tensor | None:
        """Return the exact Hessian's lower triangle, summed over the residuals, (P, 1, ...).

        The result is None if that is too long a formula for one kernel.
        """
        if self._has_hessian:
            try:
                return self._hessian.summed(*arguments, keepdim=True)
            except FuseError:
                self._has_hessian = False
        return None

    @cached_property
    def _hessian(self) -> FusedFunction:
        gradient = self.gradient

        def body(*arguments: Tensor) -> Tensor:
            columns = gradient.jacobians(*arguments, argnums=self.argnums)[1]
            return lower_triangle(torch.cat(columns, 1)[:-1])

        return self._fused(body)

    @cached_property
    def jacobian(self) -> FusedFunction:
        """Gives the residual's Jacobian (entries, d), without its weight."""
        return self._fused(lambda *arguments: self._residual_and_jacobian(arguments)[1])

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

    def _residual_and_jacobian(self, arguments: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        results, jacobians = self.function.jacobians(
            *arguments[: self.count], argnums=self.argnums, **self.constants
        )
        by_result = [jacobians] if isinstance(results, Tensor) else jacobians
        rows = [torch.cat(by_variable, -1) for by_variable in by_result]
        return _flat(results), torch.cat([row.reshape(-1, row.shape[-1]) for row in rows])

    def _cost(self, r: Tensor, arguments: Sequence[Tensor]) -> tuple[Tensor, Any, Tensor | None]:
        """Return ``½ ρ(weight rᵀΩr)``, the robust weight ``weight ρ'``, and Ω if there is one."""
        extras, size = [*arguments[self.count :]], self.information_size
        if size not in (0, len(r)):
            raise ValueError(
                f"Term({self.function.__name__}): information is {size} × {size}, but a residual "
                f"has {len(r)} entries"
            )
        information = None
        weight: Any = 1
        if size:
            given = extras.pop(0)
            information = (given + given.T) / 2
        square = r @ r if information is None else r @ information @ r
        if self.is_weighted:
            given = extras.pop(0)
            weight = given.masked_fill(given < 0, torch.nan)  # The cost would have no minimum.
            square = weight * square
        if self.loss is not None:
            scale = extras.pop(0)
            square, derivative = self.loss.rho(square, scale.where(scale > 0, torch.nan))
            weight = weight * derivative
        return square / 2, weight, information


def kernels_of(function: FusedFunction, constants: dict[str, Any], kind: TermKind) -> TermKernels:
    """Return a term's kernels, which are kept on its function so that they are freed with it."""
    key = (kind, *((name, type(value), value) for name, value in constants.items()))
    known = vars(function).setdefault("_term_kernels", {})
    return known.get(key) or known.setdefault(key, TermKernels(function, constants, kind))


def _flat(results: Any) -> Tensor:
    return torch.cat([result.flatten() for result in _as_sequence(results)])


def _as_sequence(results: Any) -> Sequence[Tensor]:
    return [results] if isinstance(results, Tensor) else results
