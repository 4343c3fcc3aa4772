"""The result of ``solve``, in the shapes that the user gave."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .dense import Solver
from .levenberg import Outcome
from .problem import Linearisation, Problem
from .terms import Indices, Variable

_DAMPING = 16  # So many epsilons keep free directions from breaking the factorisation.
_ROUNDING_MARGIN = 64  # A variance must be this many times its rounding error to be reported.
_MAX_ENTRIES_PER_SOLVE = 2**24  # This bounds the memory that covariances take.


class Solution:
    """The minimum that ``solve`` found. ``solution[variable]`` gives a variable's values.

    Attributes:
        cost: Each problem's cost at the minimum, ``(*problems)``.
        converged: Whether each problem reached a minimum that can be trusted, ``(*problems)``.
        iterations: How many steps each problem tried, ``(*problems)``.
    """

    def __init__(
        self,
        variables: list[Variable],
        problem: Problem,
        outcome: Outcome,
        determined: Sequence[Tensor],
        results: Sequence[Tensor],
        batch: tuple[int, ...],
        dtype: torch.dtype,
    ) -> None:
        """Only ``solve`` makes a solution. ``results`` are the variables' values and the costs."""
        self._variables, self._determined = variables, determined
        self._problem, self._linearisation = problem._replace(data=()), outcome.linearisation
        self._batch, self._dtype = batch, dtype
        *self._values, self.cost = (x.view(batch + x.shape[1:]).to(dtype) for x in results)
        self.converged = outcome.converged.view(batch)
        self.iterations = outcome.iterations.view(batch)

    def __getitem__(self, variable: Variable) -> Tensor:
        """Look up a variable's values at the minimum.

        Args:
            variable: A variable of the terms that were solved.

        Returns:
            Its values, ``(*problems, N, n, n)`` or ``(*problems, N, k)``.
        """
        return self._values[self._position(variable)]

    def _position(self, variable: Variable) -> int:
        if variable not in self._variables:
            raise KeyError("this is not a Variable of the terms that were solved")
        return self._variables.index(variable)

    def determined(self, variable: Variable) -> Tensor:
        """Tell which elements the terms determine, once all the other elements are given.

        A point that one camera sees is not determined, nor is an element whose residuals all have
        the weight zero. A gauge, which moves several elements together, is not detected here;
        ``covariance`` is NaN along it.

        Args:
            variable: A variable of the terms that were solved, with N elements.

        Returns:
            A boolean mask ``(*problems, N)``. It is true for a frozen element, and false for any
            other element that no term touches.

        Raises:
            KeyError: If the variable is in none of the terms.
        """
        position = self._position(variable)
        mask, free = self._determined[position], self._problem.structure.free[position]
        is_frozen = torch.from_numpy(variable._frozen).to(mask.device)
        return (mask & (free | is_frozen)).view(*self._batch, len(free))

    @torch.no_grad()
    def covariance(self, variable: Variable, index: Indices) -> Tensor:
        """Compute marginal covariances: diagonal blocks of the inverse Gauss-Newton matrix.

        Args:
            variable: A variable of the terms that were solved.
            index: Which K of its elements, or an int for one.

        Returns:
            Covariances in the right tangent, ``(*problems, K, dof, dof)``, or without the axis K
            for an int. They have no gradient. That of a frozen element is zero, and where the
            problem leaves an element free, alone or along a gauge, it is NaN.

        Raises:
            KeyError: If the variable is in none of the terms.
        """
        indices, dof = variable[index].indices, variable._dof
        device = self._linearisation.packed.device
        chosen = torch.from_numpy(indices.reshape(-1)).to(device)
        columns = self._problem.structure.columns[self._position(variable)][chosen]
        blocks = marginal_covariances(self._linearisation, columns)
        is_determined = self._determined[self._position(variable)][:, chosen, None, None]
        is_frozen = torch.from_numpy(variable._frozen).to(device)[chosen, None, None]
        blocks = blocks.where(is_determined, torch.nan).masked_fill(is_frozen, 0)
        return blocks.reshape(*self._batch, *indices.shape, dof, dof).to(self._dtype)

    def __repr__(self) -> str:
        """Show the cost, the flags and the iterations."""
        return (
            f"Solution(cost={self.cost}, converged={self.converged}, iterations={self.iterations})"
        )


@torch.no_grad()
def marginal_covariances(linearisation: Linearisation, columns: Tensor) -> Tensor:
    """Return covariances (P, K, dof, dof) of the unknowns ``columns`` (K, dof), or NaN if free."""
    diagonal = linearisation.diagonal()
    solver = linearisation.factorise(diagonal * (1 + _DAMPING * torch.finfo(diagonal.dtype).eps))
    chunk = max(1, _MAX_ENTRIES_PER_SOLVE // max(1, diagonal.numel() * columns.shape[1]))
    return torch.cat([_marginals(solver, diagonal, some) for some in columns.split(chunk)], 1)


def _marginals(solver: Solver, diagonal: Tensor, columns: Tensor) -> Tensor:
    """Return the inverse's blocks (P, K, dof, dof) at the unknowns ``columns`` (K, dof)."""
    (count, n), device = diagonal.shape, diagonal.device
    units = (torch.arange(n, device=device)[:, None] == columns.view(-1)).to(diagonal.dtype)
    solved = torch.nn.functional.pad(solver(units.expand(count, -1, -1)), (0, 0, 0, 1))
    own = torch.arange(columns.numel(), device=device).view(columns.shape)
    blocks = solved[:, columns.unsqueeze(-1), own.unsqueeze(-2)]
    # This is how far rounding the diagonal would move each variance. Along a gauge it is all of it.
    sensitivity = (diagonal.unsqueeze(-1) * solved[:, :n].square()).sum(1)[:, own]
    rounding_error = torch.finfo(diagonal.dtype).eps * sensitivity
    is_known = (blocks.diagonal(0, -2, -1) > _ROUNDING_MARGIN * rounding_error).all(-1)
    return ((blocks + blocks.mT) / 2).where(is_known[..., None, None], torch.nan)
