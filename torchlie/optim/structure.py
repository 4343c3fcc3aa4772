"""Where each term's derivatives go in the normal equations: worked out once for each structure.

A *node* is an element of a variable that is free to move. A problem's *state* is one vector: the
values of its system, its gradient, a spare place for what concerns frozen elements, and its cost.
"""

from collections.abc import Sequence
from functools import lru_cache
from itertools import combinations, combinations_with_replacement
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .dense import Dense, System
from .schur import Schur
from .sparse import Sparse

_LARGEST_DENSE = 300  # unknowns
_WORTH_ELIMINATING = 60
_MOST_KEPT = 1500  # unknowns
_MOST_PAIRS = 3e8  # of a kept unknown and any other, which Schur's tables grow with
_LITTLE_WORK = 3e8  # multiplications
_SPARSE_SLOWNESS = 16  # of a multiplication, against one in a dense product


class VariableKey(NamedTuple):
    dof: int
    frozen: bytes


class SlotKey(NamedTuple):
    """A variable among a term's arguments."""

    variable: int
    indices: bytes


class TermPlaces(NamedTuple):
    """For each residual, or for their sum if they share all their variables."""

    indices: list[Tensor | slice]  # of each slot's elements
    is_summed: bool
    of_linearised: Tensor  # the place in the state of each entry of the term's kernel
    of_gradient: Tensor  # likewise, counted from the state's gradient
    twice: Tensor  # the entries that stand for their mirror image too, where two slots are one node


@lru_cache(8)
def structure_of(
    variables: tuple[VariableKey, ...], terms: tuple[tuple[SlotKey, ...], ...], device: torch.device
) -> "Structure":
    with torch.inference_mode(False):
        return Structure(variables, terms, device)


class Structure:
    def __init__(
        self,
        variables: Sequence[VariableKey],
        terms: Sequence[Sequence[SlotKey]],
        device: torch.device,
    ) -> None:
        self.device, self._dofs = device, [variable.dof for variable in variables]
        slots = [[(v, np.frombuffer(indices, np.int64)) for v, indices in term] for term in terms]
        free = [np.zeros(len(variable.frozen), bool) for variable in variables]
        for v, indices in (slot for term in slots for slot in term):
            free[v][indices] = ~np.frombuffer(variables[v].frozen, bool)[indices]
        sizes = [int(mask.sum()) * dof for mask, dof in zip(free, self._dofs, strict=True)]
        self.n, first = sum(sizes), _eliminated(sizes, terms)

        self._nodes = [np.full(len(mask), -1) for mask in free]
        node_dofs = np.zeros(0, np.int64)
        for v in sorted(range(len(variables)), key=lambda v: v != first):
            self._nodes[v][free[v]] = len(node_dofs) + np.arange(free[v].sum())
            node_dofs = np.concatenate([node_dofs, np.full(free[v].sum(), self._dofs[v])])
        self._offsets = np.append(node_dofs.cumsum() - node_dofs, 0)
        of_terms = [
            np.stack(np.broadcast_arrays(*[self._nodes[v][i] for v, i in term])) for term in slots
        ]

        pairs = [nodes[[*p]] for nodes in of_terms for p in combinations(range(len(nodes)), 2)]
        tied = np.hstack([np.zeros((2, 0), np.int64), *pairs])
        count = 0 if first is None else int(free[first].sum())
        self.system, self.is_large = _system(node_dofs, count, tied[:, (tied >= 0).all(0)], device)
        self.spare = self.system.size + self.n

        self.free = [self._tensor(mask) for mask in free]
        # For each variable, the unknown of each of its degrees of freedom (N, dof), or n if none,
        self.columns = [
            self._tensor(self._unknowns(n, dof))
            for n, dof in zip(self._nodes, self._dofs, strict=True)
        ]
        # and the places of its nodes' own blocks.
        own = [(nodes[nodes >= 0], dof) for nodes, dof in zip(self._nodes, self._dofs, strict=True)]
        self.blocks = [self._tensor(self._block(nodes, nodes, dof, dof)) for nodes, dof in own]
        unknowns, owners = np.arange(self.n), np.arange(len(node_dofs)).repeat(node_dofs)
        self.diagonal = self._tensor(self.system.places(unknowns, unknowns, np.stack([owners] * 2)))
        self.terms = [
            self._places(term, nodes) for term, nodes in zip(slots, of_terms, strict=True)
        ]

    def _tensor(self, array: np.ndarray) -> Tensor:
        return torch.from_numpy(array if array.flags.writeable else array.copy()).to(self.device)

    def _unknowns(self, nodes: np.ndarray, dof: int) -> np.ndarray:
        return np.where(nodes[:, None] < 0, self.n, self._offsets[nodes, None] + np.arange(dof))

    def _block(self, first: np.ndarray, second: np.ndarray, rows: int, columns: int) -> np.ndarray:
        """The places (M, rows, columns) of the blocks between two nodes each."""
        i = self._offsets[first, None, None] + np.arange(rows)[:, None]
        j = self._offsets[second, None, None] + np.arange(columns)
        is_frozen = (first < 0) | (second < 0)
        i[is_frozen] = j[is_frozen] = 0
        places = self.system.places(np.maximum(i, j), np.minimum(i, j), np.stack([first, second]))
        places[is_frozen] = self.spare
        return places

    def _places(self, term: list[tuple[int, np.ndarray]], nodes: np.ndarray) -> TermPlaces:
        dofs = [self._dofs[v] for v, _ in term]
        starts, total = np.cumsum([0, *dofs]), sum(dofs)
        triangle = total * (total + 1) // 2
        places = np.empty((nodes.shape[1], triangle + total + 1), np.int64)
        twice = [np.zeros(0, np.int64)]
        for b, a in combinations_with_replacement(range(len(term)), 2):
            i, j = starts[a] + np.arange(dofs[a])[:, None], starts[b] + np.arange(dofs[b])
            entries = i * (i + 1) // 2 + j
            places[:, entries[i >= j]] = self._block(nodes[a], nodes[b], dofs[a], dofs[b])[
                :, i >= j
            ]
            if a != b:
                same = np.flatnonzero((nodes[a] == nodes[b]) & (nodes[a] >= 0))
                twice.append((same[:, None] * places.shape[1] + entries.diagonal()).ravel())
        cost = np.full((len(places), 1), self.n + 1)
        gradient = np.hstack([*map(self._unknowns, nodes, dofs), cost])
        places[:, triangle:] = self.system.size + gradient
        indices = [
            slice(int(i[0]), int(i[0]) + 1) if len(i) == 1 else self._tensor(i) for _, i in term
        ]
        arrays = (places.ravel(), gradient.ravel(), np.concatenate(twice))
        return TermPlaces(indices, len(places) == 1, *map(self._tensor, arrays))


def _system(
    dofs: np.ndarray, eliminated: int, pairs: np.ndarray, device: torch.device
) -> tuple[System, bool]:
    """Also whether factorising is most of a step's work."""
    n = int(dofs.sum())
    if eliminated:
        schur = Schur(dofs, eliminated, pairs, device)
        is_large = schur.kept**2 * n > _LITTLE_WORK
        if not is_large or schur.work <= _SPARSE_SLOWNESS * schur.least_work:
            return schur, is_large
    return (Dense(n), False) if n <= _LARGEST_DENSE else (Sparse(dofs, pairs), True)


def _eliminated(sizes: list[int], terms: Sequence[Sequence[SlotKey]]) -> int | None:
    """The variable to eliminate before a dense solve: one whose elements never share a term."""
    n, largest = sum(sizes), int(np.argmax(sizes))
    kept = n - sizes[largest]
    is_apart = all(sum(slot.variable == largest for slot in term) < 2 for term in terms)
    pays = n > _WORTH_ELIMINATING and kept <= min(n / 2, _MOST_KEPT, _MOST_PAIRS / n)
    return largest if is_apart and pays else None
