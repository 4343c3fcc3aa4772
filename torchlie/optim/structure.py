"""Where each term's derivatives go in the normal equations, worked out once for each structure.

A node is an element of a variable that is free to move, and has one unknown for each degree of
freedom. A problem's linearisation is packed into one vector: the values of its ``System``, its
gradient, a spare place that absorbs the derivatives of frozen elements, and its cost.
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

_MAX_DENSE_UNKNOWNS = 300
_MIN_SCHUR_UNKNOWNS = 60
_MAX_KEPT_UNKNOWNS = 1500
_LARGE_SCHUR = 3e8  # Beyond this kept² × n, factorising is most of a step's time.


class VariableKey(NamedTuple):
    """What the structure depends on of a variable. The mask is in bytes, so that it hashes."""

    dof: int
    frozen: bytes


class SelectionKey(NamedTuple):
    """The elements of a variable that a term takes as one argument."""

    variable: int
    indices: bytes


class TermPlaces(NamedTuple):
    """Where the entries that a term's kernels give are to be added.

    Attributes:
        indices: The elements that each of the term's variable arguments takes.
        is_summed: Whether all residuals take the same elements, so that the kernels sum them.
        of_linearised: The place in the packed linearisation of each entry of ``linearised``.
        of_gradient: The same for ``gradient``, counted from the start of the packed gradient.
        twice: The entries that also stand for their mirror image, where a residual takes one node
            as two arguments.
    """

    indices: list[Tensor | slice]
    is_summed: bool
    of_linearised: Tensor
    of_gradient: Tensor
    twice: Tensor


@lru_cache(8)
def structure_of(
    variables: tuple[VariableKey, ...],
    terms: tuple[tuple[SelectionKey, ...], ...],
    device: torch.device,
) -> "Structure":
    """Return the structure, which a training loop then analyses only once."""
    with torch.inference_mode(False):
        return Structure(variables, terms, device)


class Structure:
    """The numbering of a problem's unknowns, and the layout of its packed linearisation.

    Attributes:
        n: The number of unknowns.
        system: How the Gauss-Newton matrix is stored and factorised.
        is_one_block: Whether each variable is one free element, which all residuals share.
        is_large: Whether factorising is most of a step's work.
        spare: The place, after the matrix and the gradient, for what concerns frozen elements.
        free: For each variable, the mask (N,) of its nodes.
        columns: For each variable, its unknowns (N, dof), which are n for a held element.
        blocks: For each variable, the places (nodes, dof, dof) of its diagonal blocks.
        diagonal: The places (n,) of the matrix's diagonal.
        terms: The places of each term's entries.
    """

    def __init__(
        self,
        variables: Sequence[VariableKey],
        terms: Sequence[Sequence[SelectionKey]],
        device: torch.device,
    ) -> None:
        self.device, self._dofs = device, [variable.dof for variable in variables]
        selections = [
            [(v, np.frombuffer(indices, np.int64)) for v, indices in term] for term in terms
        ]
        free = [np.zeros(len(variable.frozen), bool) for variable in variables]
        for v, indices in (selection for term in selections for selection in term):
            free[v][indices] = ~np.frombuffer(variables[v].frozen, bool)[indices]
        sizes = [int(mask.sum()) * dof for mask, dof in zip(free, self._dofs, strict=True)]
        self.n, eliminated = sum(sizes), _variable_to_eliminate(sizes, terms)
        node_dofs = self._number_nodes(free, eliminated)
        of_terms = [
            np.stack(np.broadcast_arrays(*[self._nodes[v][i] for v, i in term]))
            for term in selections
        ]

        pairs = [nodes[[*p]] for nodes in of_terms for p in combinations(range(len(nodes)), 2)]
        tied = np.hstack([np.zeros((2, 0), np.int64), *pairs])
        count = 0 if eliminated is None else int(free[eliminated].sum())
        self.system, self.is_large = _choose_system(
            node_dofs, count, tied[:, (tied >= 0).all(0)], device
        )
        self.spare = self.system.size + self.n

        self.free = [self._tensor(mask) for mask in free]
        self.columns = [
            self._tensor(self._unknowns(n, dof))
            for n, dof in zip(self._nodes, self._dofs, strict=True)
        ]
        self.blocks, diagonal = [], np.empty(self.n, np.int64)
        for nodes, dof in zip(self._nodes, self._dofs, strict=True):
            own, (i, j) = nodes[nodes >= 0], np.ogrid[:dof, :dof]
            blocks = self._entries(own, own, i, j).transpose(2, 0, 1)
            self.blocks.append(self._tensor(np.ascontiguousarray(blocks)))
            diagonal[self._unknowns(own, dof)] = blocks.diagonal(0, 1, 2)
        self.diagonal = self._tensor(diagonal)
        self.terms = [
            self._places(term, nodes) for term, nodes in zip(selections, of_terms, strict=True)
        ]
        are_single = all(len(mask) == 1 and mask[0] for mask in free)
        self.is_one_block = are_single and all(places.is_summed for places in self.terms)

    def _number_nodes(self, free: list[np.ndarray], first: int | None) -> np.ndarray:
        """Number the nodes, from those of variable ``first`` on, and return their sizes."""
        self._nodes = [np.full(len(mask), -1) for mask in free]  # A held element keeps -1.
        node_dofs = np.zeros(0, np.int64)
        for v in sorted(range(len(free)), key=lambda v: v != first):
            self._nodes[v][free[v]] = len(node_dofs) + np.arange(free[v].sum())
            node_dofs = np.concatenate([node_dofs, np.full(free[v].sum(), self._dofs[v])])
        self._offsets = np.append(node_dofs.cumsum() - node_dofs, 0)
        return node_dofs

    def _tensor(self, array: np.ndarray) -> Tensor:
        return torch.from_numpy(array if array.flags.writeable else array.copy()).to(self.device)

    def _unknowns(self, nodes: np.ndarray, dof: int) -> np.ndarray:
        return np.where(nodes[:, None] < 0, self.n, self._offsets[nodes, None] + np.arange(dof))

    def _entries(
        self, first: np.ndarray, second: np.ndarray, i: np.ndarray, j: np.ndarray
    ) -> np.ndarray:
        """Return the places (..., M) of entries (i, j) in the blocks between M pairs of nodes."""
        i, j, is_free = i[..., None], j[..., None], (first >= 0) & (second >= 0)
        if not is_free.any():
            return np.full(np.broadcast(i, j, first).shape, self.spare)
        # A free pair stands in for the others, whose places are then replaced.
        first, second = (np.where(is_free, x, x[is_free.argmax()]) for x in (first, second))
        # Only the lower triangle is stored. Where all pairs lie alike, i and j can stay small.
        sides = np.sign(first - second)
        sides = sides[:1] if (sides == sides[0]).all() else sides
        is_upper = sides < 0 if sides.all() else np.where(sides, sides < 0, i < j)
        if is_upper.all():
            i, j = j, i
        elif is_upper.any():
            i, j = np.where(is_upper, j, i), np.where(is_upper, i, j)
        places = self.system.places(np.maximum(first, second), np.minimum(first, second), i, j)
        places[..., np.flatnonzero(~is_free)] = self.spare
        return places

    def _places(self, term: list[tuple[int, np.ndarray]], nodes: np.ndarray) -> TermPlaces:
        """Place a term's entries, given the nodes (arguments, M) that its residuals take."""
        dofs = [self._dofs[v] for v, _ in term]
        starts, total = np.cumsum([0, *dofs]), sum(dofs)
        triangle = total * (total + 1) // 2
        # NumPy is fast along a long last axis, so the table is transposed until it is complete.
        narrow = np.min_scalar_type(self.spare + 1)
        places = np.empty((triangle + total + 1, nodes.shape[1]), narrow)
        twice = [np.zeros(0, np.int64)]
        for b, a in combinations_with_replacement(range(len(term)), 2):
            i, j = np.tril_indices(dofs[a]) if a == b else np.ogrid[: dofs[a], : dofs[b]]
            entries = (starts[a] + i) * (starts[a] + i + 1) // 2 + starts[b] + j
            places[entries] = self._entries(nodes[a], nodes[b], i, j)
            if a != b:
                same = np.flatnonzero((nodes[a] == nodes[b]) & (nodes[a] >= 0))
                twice.append((same[:, None] * len(places) + entries.diagonal()).ravel())
        cost = np.full((nodes.shape[1], 1), self.n + 1)
        gradient = np.hstack([*map(self._unknowns, nodes, dofs), cost])
        places[triangle:] = self.system.size + gradient.T
        indices = [
            slice(int(i[0]), int(i[0]) + 1) if len(i) == 1 else self._tensor(i) for _, i in term
        ]
        table = np.ascontiguousarray(places.T, np.int64)
        arrays = (table.ravel(), gradient.ravel(), np.concatenate(twice))
        return TermPlaces(indices, nodes.shape[1] == 1, *map(self._tensor, arrays))


def _choose_system(
    dofs: np.ndarray, eliminated: int, pairs: np.ndarray, device: torch.device
) -> tuple[System, bool]:
    """Return the system to use, and whether factorising it is most of a step's work."""
    n = int(dofs.sum())
    if eliminated:
        schur = Schur(dofs, eliminated, pairs, device)
        return schur, schur.kept**2 * n > _LARGE_SCHUR
    return (Dense(dofs), False) if n <= _MAX_DENSE_UNKNOWNS else (Sparse(dofs, pairs), True)


def _variable_to_eliminate(sizes: list[int], terms: Sequence[Sequence[SelectionKey]]) -> int | None:
    """Choose the variable for a Schur complement: a large one whose elements share no term."""
    n, largest = sum(sizes), int(np.argmax(sizes))
    kept = n - sizes[largest]
    is_apart = all(sum(selection.variable == largest for selection in term) < 2 for term in terms)
    pays = n > _MIN_SCHUR_UNKNOWNS and kept <= min(n / 2, _MAX_KEPT_UNKNOWNS)
    return largest if is_apart and pays else None
