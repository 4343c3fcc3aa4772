"""From terms to a batch of problems, and from its minimum to the user's shapes."""

import math
import sys
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._checks import broadcast_batches, check_same_device, promoted_dtype, widest_dtype
from .implicit import AtTheMinimum
from .kernels import kernels_of
from .levenberg import Outcome, Tolerances, minimise
from .problem import Datum, Problem, Slot
from .structure import SlotKey, VariableKey, structure_of
from .terms import Indices, Pick, Term, Variable

_FLOAT64, _NARROWER = Tolerances(1e-10, 1e-20), Tolerances(1e-9, 1e-9)  # by the inputs' dtype
_MARGIN = 16  # by which a variance must exceed what rounding does to it
_MOST_ENTRIES_AT_ONCE = 2**24  # of the columns that covariances are taken from


class Solution:
    """Values as ``solution[variable]``; ``cost``, ``converged`` and ``iterations``, (*problems)."""

    def __init__(
        self,
        variables: list[Variable],
        problem: Problem,
        outcome: Outcome,
        results: Sequence[Tensor],
        batch: tuple[int, ...],
        dtype: torch.dtype,
    ) -> None:
        self._variables = variables
        self._problem = problem._replace(data=())
        self._state = outcome.state
        self._batch, self._dtype = batch, dtype
        *self._values, self.cost = (x.view(batch + x.shape[1:]).to(dtype) for x in results)
        self.converged = outcome.converged.view(batch)
        self.iterations = outcome.iterations.view(batch)

    def __getitem__(self, variable: Variable) -> Tensor:
        return self._values[self._place(variable)]

    def _place(self, variable: Variable) -> int:
        if variable not in self._variables:
            raise KeyError("this is not a Variable of the terms that were solved")
        return self._variables.index(variable)

    @torch.no_grad()
    def covariance(self, variable: Variable, index: Indices) -> Tensor:
        """Marginals in the right tangent: (*problems, K, dof, dof), or without K for an int.

        They are blocks of the inverse Gauss-Newton matrix, and have no gradient. That of a frozen
        element is zero. Where the problem leaves an element free, as a gauge does, it is NaN.
        """
        problem, state, indices = self._problem, self._state, variable[index].indices
        n, dof = problem.structure.n, variable._dof
        chosen = torch.from_numpy(indices.reshape(-1)).to(state.device)
        columns = problem.structure.columns[self._place(variable)][chosen]
        diagonal = problem.diagonal(state)
        solver, blocks = problem.factorise(state, diagonal), []
        for some in columns.split(max(1, _MOST_ENTRIES_AT_ONCE // max(1, len(state) * n * dof))):
            units = (torch.arange(n, device=state.device)[:, None] == some.view(-1)).to(state.dtype)
            solved = torch.nn.functional.pad(solver(units.expand(len(state), -1, -1)), (0, 0, 0, 1))
            own = torch.arange(some.numel(), device=state.device).view(-1, 1, dof)
            block = solved[:, some[..., None], own]
            # How far a rounding of the diagonal would move each variance. Along a gauge it is all.
            doubts = (diagonal.unsqueeze(-1) * solved[:, :n].square()).sum(1)[:, own[:, 0]]
            margin = _MARGIN * torch.finfo(state.dtype).eps * doubts
            is_known = (block.diagonal(0, -2, -1) > margin).all(-1)
            blocks.append(((block + block.mT) / 2).where(is_known[..., None, None], torch.nan))
        block = torch.cat(blocks, 1)
        is_frozen = torch.from_numpy(variable._frozen).to(state.device)[chosen]
        block = block.masked_fill(is_frozen[:, None, None], 0)
        return block.reshape(*self._batch, *indices.shape, dof, dof).to(self._dtype)

    def __repr__(self) -> str:
        return (
            f"Solution(cost={self.cost}, converged={self.converged}, iterations={self.iterations})"
        )


def solve(
    terms: Iterable[Term],
    max_iterations: int = 50,
    tolerance: float | None = None,
    *,
    progress: bool | Callable[[int, Tensor], None] = False,
) -> Solution:
    """Minimise the terms' cost by Levenberg-Marquardt. Gradients of the result reach their tensors.

    A problem has converged when a step promises less than ``tolerance`` of its cost: by default
    1e-9, or in float64 1e-10, where it then goes on to 1e-20 if iterations are left. One that is
    singular or holds NaN is not converged, and gives zero gradient. ``progress`` prints a line an
    iteration, or is called with its number and the costs of the problems that are still running.
    """
    if torch.compiler.is_dynamo_compiling():
        return torch.compiler.disable(solve)(terms, max_iterations, tolerance, progress=progress)
    terms = [terms] if isinstance(terms, Term) else [*terms]
    if not terms or not all(isinstance(term, Term) for term in terms):
        raise TypeError("solve takes a list of one Term or more")
    if not isinstance(max_iterations, int) or max_iterations < 0:
        raise ValueError(f"max_iterations must be an integer, 0 or more, got {max_iterations!r}")
    if tolerance is not None and not 0 <= tolerance < math.inf:
        raise ValueError(f"tolerance must be finite and not negative, got {tolerance}")
    return solve_checked(terms, max_iterations, tolerance, progress)


def solve_checked(
    terms: Sequence[Term],
    max_iterations: int = 50,
    tolerance: float | None = None,
    progress: bool | Callable[[int, Tensor], None] = False,
    precision: torch.dtype | None = None,
) -> Solution:
    """``precision`` is the dtype that the data had, if the caller has widened them."""
    arguments = [x for term in terms for x in term._arguments]
    variables = [*dict.fromkeys(x.variable for x in arguments if isinstance(x, Pick))]
    tensors = [v.initial for v in variables] + [x for x in arguments if isinstance(x, Tensor)]
    check_same_device("solve", tensors)
    dtype = promoted_dtype(x for x in tensors if x.is_floating_point())
    default = _FLOAT64 if (precision or dtype) == torch.float64 else _NARROWER
    batches = [broadcast_batches(term._where, term._batches) for term in terms]
    batch = broadcast_batches("solve", [each[:-1] for each in batches])
    problem, initial = _flattened(
        [t for t, b in zip(terms, batches, strict=True) if b[-1]], variables, batch
    )

    with torch.no_grad():
        start = [*map(_on_group, problem.groups, initial, problem.structure.free)]
        tolerances = default if tolerance is None else Tolerances(tolerance, tolerance)
        report = _print_progress if progress is True else progress or None
        outcome = minimise(problem, start, max_iterations, tolerances, report)
        is_sound = problem.is_sound(outcome.state, precision or dtype)
        outcome = outcome._replace(converged=outcome.converged & is_sound)
    # A gradient is no more exact than the place where it is taken.
    accuracy = min(1e-4, max(1e-10, math.sqrt(tolerances.stop)))
    results = AtTheMinimum.apply(problem, outcome, is_sound, accuracy, *initial, *problem.data)
    return Solution(variables, problem, outcome, results, batch, dtype)


def _flattened(
    terms: list[Term], variables: list[Variable], batch: tuple[int, ...]
) -> tuple[Problem, list[Tensor]]:
    """With one axis of problems, in float64: normal equations square a condition number."""
    device, count = variables[0].initial.device, math.prod(batch)
    dtype = widest_dtype(variables[0].initial)

    def flat(x: Tensor, own: tuple[int, ...], is_shared: bool) -> Tensor:
        row = (own[-1] if own else 1, *x.shape[len(own) :])
        x = x.to(dtype) if x.is_floating_point() else x
        return x.reshape(1, *row) if is_shared else x.expand(*batch, *row).reshape(count, *row)

    slots = tuple(
        tuple(
            SlotKey(variables.index(x.variable), x.indices.tobytes())
            for x in term._arguments
            if isinstance(x, Pick)
        )
        for term in terms
    )
    structure = structure_of(
        tuple(VariableKey(v._dof, v._frozen.tobytes()) for v in variables), slots, device
    )
    data, calls = [], []
    for term, places in zip(terms, structure.terms, strict=True):
        arguments: list[Any] = []
        indices = iter(places.indices)
        for x, own in zip(term._arguments, term._batches, strict=True):
            if isinstance(x, Tensor):
                data.append(flat(x, own, is_shared=math.prod(own[:-1]) == 1))
                x = Datum(len(data) - 1)
            arguments.append(
                Slot(variables.index(x.variable), next(indices)) if isinstance(x, Pick) else x
            )
        calls.append((kernels_of(term), arguments))
    initial = [flat(v.initial, (*v._problems, v._count), is_shared=False) for v in variables]
    initial = [_square(v.group, x) for v, x in zip(variables, initial, strict=True)]
    return Problem(structure, [v.group for v in variables], calls, data), initial


def _square(group: Any, values: Tensor) -> Tensor:
    """With the bottom row, which a pose may come without."""
    if group is None or values.shape[-1] == values.shape[-2]:
        return values
    return group.plus(values, values.new_zeros(group.dof))


def _on_group(group: Any, values: Tensor, free: Tensor) -> Tensor:
    """Steps would never take a rounded element back on to its group."""
    return values if group is None else group.project(values).where(free[:, None, None], values)


def _print_progress(iteration: int, costs: Tensor) -> None:
    running = f" over {len(costs)} problems" if len(costs) > 1 else ""
    print(f"iteration {iteration}: cost {costs.nansum():.9g}{running}", file=sys.stderr, flush=True)
