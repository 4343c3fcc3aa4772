"""``solve``: from the user's terms to a flat batch of problems, and on to their minima."""

import math
import sys
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._utils.checks import broadcast_batches, check_same_device, promoted_dtype, widest_dtype
from .._utils.eager import eager
from ..backends.pages import reuse_freed_memory
from ..groups.validation import is_another_group
from .implicit import ImplicitGradient
from .kernels import TermKind, kernels_of
from .levenberg import Outcome, Progress, minimise
from .observability import Observability, analyse, rank_threshold
from .problem import BoundTerm, DataArgument, Problem, VariableArgument
from .small import solver_for
from .solution import Solution
from .step_control import Tolerances
from .structure import SelectionKey, VariableKey, structure_of
from .terms import Selection, Term, Variable

DEFAULT_TOLERANCE = 1e-9  # Float64 inputs have a smaller one.
_EXACT = 1e-6  # No entry of an exact element is further than this from its projection.


@eager
def solve(
    terms: Iterable[Term],
    max_iterations: int = 50,
    tolerance: float | None = None,
    *,
    progress: bool | Callable[[int, Tensor], None] = False,
) -> Solution:
    """Minimise a sum of squares by Levenberg-Marquardt, for a batch of problems at once.

    Gradients of the result reach the terms' tensors and the frozen elements. They are those of the
    exact minimum. Directions that the terms leave free, such as the depth of a point that is seen
    once, do no harm to the gradient of the rest; see ``Solution.determined``.

    A problem that holds NaN raises nothing. It is not converged, and gives zero gradient. Nor is a
    problem converged whose data determine no element at all.

    Args:
        terms: The residuals, whose costs are added.
        max_iterations: The most steps that a problem may try.
        tolerance: A problem has converged when a step promises to lower its cost by less than this
            fraction. The default is 1e-9. For float64 inputs it is 1e-10, and the solver then goes
            on to 1e-20 or less while iterations are left, since ``gradcheck`` needs those digits.
        progress: True prints a line for each iteration. A function is called with the iteration's
            number and the costs of the problems that are still running.

    Returns:
        The values at the minimum, and each problem's cost and ``converged`` flag.

    Raises:
        ValueError: If the terms' batch shapes do not broadcast, or their devices differ.
        ModuleNotFoundError: If a large problem needs the extra ``sparse``, and it is missing.

    Example:
        >>> import torch, torchlie
        >>> from torchlie.optim import Term, Variable, solve
        >>> @torchlie.fuse(2, (), ())
        ... def line_error(line, x, y):
        ...     return line[0] * x + line[1] - y
        >>> line, x = Variable(torch.zeros(1, 2)), torch.arange(5.0)
        >>> solve([Term(line_error, line[0], x, 2 * x + 1)])[line]
        tensor([[2., 1.]])
    """
    terms = [terms] if isinstance(terms, Term) else [*terms]
    if not terms or not all(isinstance(term, Term) for term in terms):
        raise TypeError("solve takes a list of one Term or more")
    check_max_iterations(max_iterations)
    check_tolerance(tolerance)
    reuse_freed_memory()
    return _solve_terms(terms, max_iterations, tolerance, progress)


def check_tolerance(tolerance: float | None) -> None:
    """Raise unless it is None or a fraction of the cost."""
    if tolerance is not None and not 0 <= tolerance < math.inf:
        raise ValueError(f"tolerance must be finite and not negative, got {tolerance}")


def check_max_iterations(max_iterations: int) -> None:
    """Raise unless it is a count."""
    if not isinstance(max_iterations, int) or max_iterations < 0:
        raise ValueError(f"max_iterations must be an integer, 0 or more, got {max_iterations!r}")


def _solve_terms(
    terms: Sequence[Term], max_iterations: int, tolerance: float | None, progress: bool | Progress
) -> Solution:
    arguments = [x for term in terms for x in term._arguments]
    variables = [*dict.fromkeys(x.variable for x in arguments if isinstance(x, Selection))]
    tensors = [v.initial for v in variables] + [x for x in arguments if isinstance(x, Tensor)]
    check_same_device("solve", tensors)
    dtype = promoted_dtype(x for x in tensors if x.is_floating_point())
    batches = [broadcast_batches(term._where, term._batches) for term in terms]
    batch = broadcast_batches("solve", [each[:-1] for each in batches])
    problem, initial = _flattened(
        [t for t, b in zip(terms, batches, strict=True) if b[-1]], variables, batch
    )

    with torch.no_grad():
        start = [*map(_on_group, problem.groups, initial, problem.structure.free)]
        is_valid = _has_declared_groups(problem, start, dtype)
    report = _print_progress if progress is True else progress or None
    results, outcome, observability = solve_problem(
        problem, start, max_iterations, tolerance, dtype, report, initial
    )
    outcome = outcome._replace(converged=outcome.converged & is_valid)
    return Solution(variables, problem, outcome, observability.determined, results, batch, dtype)


def solve_problem(
    problem: Problem,
    start: Sequence[Tensor],
    max_iterations: int,
    tolerance: float | None,
    precision: torch.dtype,
    progress: Progress | None = None,
    initial: Sequence[Tensor] | None = None,
) -> tuple[Sequence[Tensor], Outcome, Observability]:
    """Minimise from ``start``. Return each variable's values and the cost, with their gradients.

    ``precision`` is the dtype that the data had before they were widened. The gradient of held
    elements goes to ``initial``, if that is given.
    """
    tolerances = _tolerances(tolerance, precision, problem.is_robust)
    threshold, has_rank = rank_threshold(start[0].dtype, precision), None
    with torch.no_grad():
        if progress is None and (small := solver_for(problem, start)) is not None:
            outcome, has_rank = small.minimise(
                problem, start, max_iterations, tolerances, threshold
            )
        else:
            outcome = minimise(problem, start, max_iterations, tolerances, progress)
        if has_rank is not None and has_rank.all():
            determined = [has_rank.unsqueeze(1)] * len(start)
            observability = Observability(determined, has_rank, ~has_rank, threshold)
        else:
            observability = analyse(problem, outcome.linearisation, threshold)
            is_regular = observability.is_finite & ~observability.is_degenerate
            outcome = outcome._replace(converged=outcome.converged & is_regular)
    inputs = (*(initial or start), *problem.data)
    if not (torch.is_grad_enabled() and any(x.requires_grad for x in inputs)):
        return (*outcome.values, outcome.linearisation.cost.clone()), outcome, observability
    # A gradient is no more exact than the place where it is taken.
    accuracy = min(1e-4, max(1e-10, math.sqrt(tolerances.stop)))
    results = ImplicitGradient.apply(problem, outcome, observability, accuracy, *inputs)
    return results, outcome, observability


def _tolerances(tolerance: float | None, precision: torch.dtype, is_robust: bool) -> Tolerances:
    if tolerance is not None or precision != torch.float64:
        return Tolerances(*[DEFAULT_TOLERANCE if tolerance is None else tolerance] * 2)
    # Under a robust loss a step promises only a part of what is left to gain.
    return Tolerances(converged=1e-10, stop=1e-24 if is_robust else 1e-20)


def _has_declared_groups(problem: Problem, values: Sequence[Tensor], dtype: torch.dtype) -> Tensor:
    """Tell which problems (P,) have only true elements where a group is declared, and warn.

    SO3 and SE2 have one shape, as have SE3 and Sim3. Free elements are projected on to their
    group, so only the frozen ones and the data can spoil a result.
    """
    suspects = [
        ("a Variable's frozen elements", group, value[:, ~free])
        for group, value, free in zip(problem.groups, values, problem.structure.free, strict=True)
        if group is not None and not free.all()
    ]
    for kernels, arguments, _ in problem.terms:
        for position, (element, x) in enumerate(zip(kernels.elements, arguments, strict=True)):
            if isinstance(x, DataArgument) and not isinstance(element, tuple):
                name = f"the elements of argument {position} of {kernels.function.__name__}"
                suspects.append((name, element, problem.data[x.position]))
    is_valid = torch.ones(len(values[0]), dtype=torch.bool, device=values[0].device)
    for name, group, elements in suspects:
        if (is_wrong := has_wrong_elements(group, elements, dtype)).any():
            warnings.warn(
                f"solve: {name} are not in {group.__name__}, so their problem is marked as not "
                f"converged. Declare their own group, or mend them with {group.__name__}.project",
                stacklevel=5,
            )
            is_valid &= ~is_wrong
    return is_valid


def has_wrong_elements(group: Any, elements: Tensor, precision: torch.dtype) -> Tensor:
    """Do what ``is_another_group`` does, after a quicker test that exact elements pass."""
    elements = elements.detach()
    is_square = elements.shape[-1] == elements.shape[-2]
    if (
        is_square
        and elements.numel()
        and (group.project(elements) - elements).abs_().max() < _EXACT
    ):
        return elements.new_zeros(elements.shape[:-3], dtype=torch.bool)
    return is_another_group(group, elements, precision)


def _flattened(
    terms: list[Term], variables: list[Variable], batch: tuple[int, ...]
) -> tuple[Problem, list[Tensor]]:
    """Return the problem and its initial values, with one axis of problems.

    All is in float64, because the normal equations square the condition number.
    """
    device, count = variables[0].initial.device, math.prod(batch)
    dtype = widest_dtype(variables[0].initial)

    def flat(x: Tensor, own: tuple[int, ...], is_shared: bool) -> Tensor:
        row = (own[-1] if own else 1, *x.shape[len(own) :])
        x = x.to(dtype) if x.is_floating_point() else x
        return x.reshape(1, *row) if is_shared else x.expand(*batch, *row).reshape(count, *row)

    selections = tuple(
        tuple(
            SelectionKey(variables.index(x.variable), x.indices.tobytes())
            for x in term._arguments
            if isinstance(x, Selection)
        )
        for term in terms
    )
    structure = structure_of(
        tuple(VariableKey(v._dof, v._frozen.tobytes()) for v in variables), selections, device
    )
    data, calls = [], []
    for term, places in zip(terms, structure.terms, strict=True):
        arguments: list[Any] = []
        indices = iter(places.indices)
        for x, own in zip(term._arguments, term._batches, strict=True):
            if isinstance(x, Tensor):
                data.append(flat(x, own, is_shared=math.prod(own[:-1]) == 1))
                x = DataArgument(len(data) - 1)
            arguments.append(
                VariableArgument(variables.index(x.variable), next(indices))
                if isinstance(x, Selection)
                else x
            )
        residuals = max(own[-1] for own in term._batches if own)
        argnums = tuple(i for i, x in enumerate(arguments) if isinstance(x, VariableArgument))
        kind = TermKind(argnums, term._loss, term._size, term._is_weighted)
        calls.append(
            BoundTerm(kernels_of(term._function, term._constants, kind), arguments, residuals)
        )
    initial = [flat(v.initial, (*v._problems, v._count), is_shared=False) for v in variables]
    initial = [_square(v.group, x) for v, x in zip(variables, initial, strict=True)]
    return Problem(structure, [v.group for v in variables], calls, data), initial


def _square(group: Any, values: Tensor) -> Tensor:
    """Add the bottom row, which a pose may come without."""
    if group is None or values.shape[-1] == values.shape[-2]:
        return values
    return group.plus(values, values.new_zeros(group.dof))


def _on_group(group: Any, values: Tensor, free: Tensor) -> Tensor:
    """Project the free elements, since steps would never take a rounded one back to its group."""
    return values if group is None else group.project(values).where(free[:, None, None], values)


def _print_progress(iteration: int, costs: Tensor) -> None:
    running = f" over {len(costs)} problems" if len(costs) > 1 else ""
    print(f"iteration {iteration}: cost {costs.nansum():.9g}{running}", file=sys.stderr, flush=True)
