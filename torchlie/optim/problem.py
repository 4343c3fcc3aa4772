"""P problems of one structure, with their data: what the solver and its backward pass evaluate."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..groups import LieGroup
from .dense import Solver, cholesky_solver
from .kernels import TermKernels
from .structure import Structure

# What is left of a diagonal entry once the other unknowns have had their say, as a share of it,
# below which the unknown counts as undetermined: by the arithmetic, or by data that were rounded.
_UNDETERMINED, _UNDETERMINED_BY_FLOAT32_DATA = {torch.float64: 1e-13, torch.float32: 1e-6}, 1e-11


class Slot(NamedTuple):
    variable: int
    indices: Tensor | slice


class Datum(NamedTuple):
    place: int  # among the problem's data


class Problem(NamedTuple):
    """Values of variables are (P, N, *element), and data are (P or 1, M or 1, *element)."""

    structure: Structure
    groups: Sequence[type[LieGroup] | None]
    terms: Sequence[tuple[TermKernels, Sequence[Any]]]  # an argument is a Slot, Datum or number
    data: Sequence[Tensor]

    def only(self, problems: Tensor) -> Problem:
        return self._replace(data=[x if len(x) == 1 else x[problems] for x in self.data])

    def state(self, values: Sequence[Tensor]) -> Tensor:
        """(P, ...): see ``structure.py``."""
        state = values[0].new_zeros(len(values[0]), self.structure.spare + 2)
        for (kernels, arguments), places in zip(self.terms, self.structure.terms, strict=True):
            kernel = kernels.linearised.summed if places.is_summed else kernels.linearised
            entries = kernel(*self._filled(arguments, values)).flatten(1)
            if len(places.twice):
                entries[:, places.twice] *= 2
            state.scatter_add_(1, places.of_linearised.expand(entries.shape), entries)
        return state

    def gradient_and_cost(self, values: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        """(P, n) and (P,), for autograd to differentiate."""
        total = values[0].new_zeros(len(values[0]), self.structure.n + 2)
        for (kernels, arguments), places in zip(self.terms, self.structure.terms, strict=True):
            kernel = kernels.gradient.summed if places.is_summed else kernels.gradient
            entries = kernel(*self._filled(arguments, values)).flatten(1)
            total = total.scatter_add(1, places.of_gradient.expand(entries.shape), entries)
        return total[:, :-2], total[:, -1]

    def _filled(self, arguments: Sequence[Any], values: Sequence[Tensor]) -> list[Any]:
        return [
            _chosen(values[x.variable], x.indices)
            if isinstance(x, Slot)
            else self.data[x.place]
            if isinstance(x, Datum)
            else x
            for x in arguments
        ]

    def moved(self, values: Sequence[Tensor], step: Tensor) -> list[Tensor]:
        """By a step (P, n) in the right tangents."""
        step, moved = torch.nn.functional.pad(step, (0, 1)), []
        for group, value, columns in zip(self.groups, values, self.structure.columns, strict=True):
            own = step.index_select(1, columns.view(-1)).unflatten(1, columns.shape)
            moved.append(value + own if group is None else group.plus(value, own))
        return moved

    def gradient(self, state: Tensor) -> Tensor:
        return state[:, self.structure.system.size : self.structure.spare]

    def diagonal(self, state: Tensor) -> Tensor:
        """Of the Gauss-Newton matrix, with 1 for an unknown that nothing depends on."""
        diagonal = state.index_select(1, self.structure.diagonal)
        return diagonal.masked_fill_(diagonal == 0, 1)

    def factorise(self, state: Tensor, diagonal: Tensor) -> Solver:
        system = self.structure.system
        return system.factorise(state[:, : system.size], diagonal)

    def is_sound(self, state: Tensor, dtype: torch.dtype) -> Tensor:
        """Whether a problem is finite, and determines each element once the others are given.

        What is free only for several elements together is a gauge, and does no harm.
        """
        is_sound = state[:, : self.structure.spare].sum(1).add(state[:, -1]).isfinite()
        least = max(
            _UNDETERMINED[state.dtype], _UNDETERMINED_BY_FLOAT32_DATA * (dtype.itemsize < 8)
        )
        for places in self.structure.blocks:
            blocks = state.index_select(1, places.view(-1)).unflatten(1, places.shape)
            diagonal = blocks.diagonal(0, -2, -1)
            solver = cholesky_solver(blocks, diagonal * (1 - least))
            is_sound &= solver(diagonal.unsqueeze(-1)).sum((1, 2, 3)).isfinite()
        return is_sound


def _chosen(values: Tensor, indices: Tensor | slice) -> Tensor:
    return values[:, indices] if isinstance(indices, slice) else values.index_select(1, indices)
