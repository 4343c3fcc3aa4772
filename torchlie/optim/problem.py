"""P problems of one structure, with their data: what the solver and its backward pass evaluate."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..groups import LieGroup
from .dense import Solver
from .kernels import TermKernels
from .structure import SelectionKey, Structure, VariableKey, structure_of


class VariableArgument(NamedTuple):
    """An argument of a term that takes some elements of a variable."""

    variable: int
    indices: Tensor | slice

    def gather(self, per_variable: Sequence[Tensor]) -> Tensor:
        """From a tensor (P, N, ...) for each variable, return the rows (P, M or 1, ...)."""
        values = per_variable[self.variable]
        if values.shape[1] == 1 and isinstance(self.indices, slice):
            return values
        if isinstance(self.indices, slice):
            return values[:, self.indices]
        return values.index_select(1, self.indices)


class DataArgument(NamedTuple):
    """An argument of a term that takes one of the problem's data tensors."""

    position: int


class BoundTerm(NamedTuple):
    """A term's kernels and their arguments: a ``VariableArgument``, ``DataArgument`` or number."""

    kernels: TermKernels
    arguments: Sequence[Any]
    residuals: int  # how many each problem has


class Linearisation(NamedTuple):
    """The Gauss-Newton matrix, gradient and cost of P problems, packed as ``structure`` says."""

    structure: Structure
    packed: Tensor

    @property
    def gradient(self) -> Tensor:
        """The cost's gradient in the right tangents, (P, n)."""
        return self.packed[:, self.structure.system.size : self.structure.spare]

    @property
    def cost(self) -> Tensor:
        """The cost, (P,)."""
        return self.packed[:, -1]

    def diagonal(self) -> Tensor:
        """Return the matrix's diagonal (P, n), with 1 for an unknown that nothing depends on."""
        diagonal = self.packed.index_select(1, self.structure.diagonal)
        return diagonal.masked_fill_(diagonal == 0, 1)

    def diagonal_blocks(self, variable: int) -> Tensor:
        """Return the matrix's block for each free element of a variable, (P, free, dof, dof)."""
        places = self.structure.blocks[variable]
        return self.packed.index_select(1, places.view(-1)).unflatten(1, places.shape)

    def factorise(self, diagonal: Tensor, damping: Tensor | None = None) -> Solver:
        """Factorise the matrix with ``(1 + damping) diagonal`` in place of its own diagonal."""
        if damping is not None:
            diagonal = diagonal * (1 + damping.unsqueeze(1))
        system = self.structure.system
        return system.factorise(self.packed[:, : system.size], diagonal)

    def is_finite(self) -> Tensor:
        """Return which problems hold neither NaN nor infinity, (P,)."""
        return self.packed[:, : self.structure.spare].sum(1).add(self.cost).isfinite()

    def select(self, problems: Tensor) -> Linearisation:
        """Return that of the problems with these indices."""
        return Linearisation(self.structure, self.packed[problems])


class Problem(NamedTuple):
    """Values of variables are (P, N, *element), and data are (P or 1, M or 1, *element)."""

    structure: Structure
    groups: Sequence[type[LieGroup] | None]
    terms: Sequence[BoundTerm]
    data: Sequence[Tensor]

    @classmethod
    def of_one_element(
        cls, group: type[LieGroup], *terms: tuple[TermKernels, Sequence[Tensor]]
    ) -> Problem:
        """Return problems with one unknown element, without the checks and reshaping of ``solve``.

        Each term takes that element and then its data, which must be flat and wide already.
        """
        data: list[Tensor] = []
        bound, element = [], VariableArgument(0, slice(1))
        for kernels, own in terms:
            arguments = [element, *map(DataArgument, range(len(data), len(data) + len(own)))]
            bound.append(BoundTerm(kernels, arguments, max(x.shape[1] for x in own)))
            data += own
        selections = ((SelectionKey(0, bytes(8)),),) * len(terms)
        structure = structure_of((VariableKey(group.dof, bytes(1)),), selections, data[0].device)
        return cls(structure, [group], bound, data)

    @property
    def is_robust(self) -> bool:
        """Whether some term has a robust loss."""
        return any(term.kernels.loss is not None for term in self.terms)

    def select(self, problems: Tensor) -> Problem:
        """Return the batch of the problems with these indices."""
        return self._replace(data=[x if len(x) == 1 else x[problems] for x in self.data])

    def linearise(self, values: Sequence[Tensor]) -> Linearisation:
        """Evaluate every term at ``values``, and add them up to the normal equations."""
        packed = values[0].new_zeros(len(values[0]), self.structure.spare + 2)
        for term, places in zip(self.terms, self.structure.terms, strict=True):
            kernel = term.kernels.linearised.summed if places.is_summed else term.kernels.linearised
            entries = kernel(*self.arguments_of(term, values)).flatten(1)
            if len(places.twice):
                entries[:, places.twice] *= 2
            packed.scatter_add_(1, places.of_linearised.expand(entries.shape), entries)
        return Linearisation(self.structure, packed)

    def gradient_and_cost(
        self, values: Sequence[Tensor], constant_weights: Mapping[int, Tensor]
    ) -> tuple[Tensor, Tensor]:
        """Return the gradient (P, n) and the cost (P,), for autograd to differentiate.

        ``constant_weights`` has, for some terms' indices, a mask (P, M) of the residuals whose
        weight and information are to get no gradient.
        """
        total = values[0].new_zeros(len(values[0]), self.structure.n + 2)
        for index, (term, places) in enumerate(zip(self.terms, self.structure.terms, strict=True)):
            arguments = self.arguments_of(term, values)
            for position in term.kernels.weight_positions if index in constant_weights else ():
                if isinstance(x := arguments[position], Tensor):
                    mask = constant_weights[index][(..., *[None] * (x.dim() - 2))]
                    arguments[position] = x.detach().where(mask, x)
            kernel = term.kernels.gradient.summed if places.is_summed else term.kernels.gradient
            entries = kernel(*arguments).flatten(1)
            total = total.scatter_add(1, places.of_gradient.expand(entries.shape), entries)
        return total[:, :-2], total[:, -1]

    def arguments_of(self, term: BoundTerm, values: Sequence[Tensor]) -> list[Any]:
        """Return the tensors and numbers that a term's kernels take at these values."""

        def resolve(argument: Any) -> Any:
            if isinstance(argument, VariableArgument):
                return argument.gather(values)
            return self.data[argument.position] if isinstance(argument, DataArgument) else argument

        return [*map(resolve, term.arguments)]

    def is_masked(self, term: BoundTerm) -> Tensor:
        """Tell which residuals have a weight or an information matrix of zero, (P or 1, M)."""
        is_masked = torch.zeros(1, term.residuals, dtype=torch.bool, device=self.structure.device)
        for argument in (term.arguments[i] for i in term.kernels.weight_positions):
            if isinstance(argument, DataArgument):
                weights = self.data[argument.position].unsqueeze(-1).flatten(2)
                is_masked = is_masked | (weights == 0).all(2)
        return is_masked

    def retract(self, values: Sequence[Tensor], step: Tensor) -> list[Tensor]:
        """Return the values moved by a step (P, n) in the right tangents."""
        step, moved = torch.nn.functional.pad(step, (0, 1)), []
        for group, value, columns in zip(self.groups, values, self.structure.columns, strict=True):
            own = step.index_select(1, columns.view(-1)).unflatten(1, columns.shape)
            moved.append(retracted(group, value, own))
        return moved


def retracted(group: type[LieGroup] | None, value: Tensor, step: Tensor) -> Tensor:
    """Move elements of a group, or vectors, by steps in their right tangents."""
    return value + step if group is None else group.plus(value, step)
