"""Which elements the terms determine, and along which directions they leave the others free.

An element is determined if its own block of the Gauss-Newton matrix has full rank: it cannot move
while all other elements stand still. A point that one camera sees is not determined. A gauge, which
moves several elements together, leaves each of them determined.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .dense import cholesky_solver
from .problem import Linearisation, Problem


class Observability(NamedTuple):
    """What is known of the rank of P problems at their minima."""

    determined: list[Tensor]  # For each variable (P, N). It is true for an element that is held.
    is_regular: Tensor  # (P,): the problem is finite and not degenerate.
    threshold: float  # The least eigenvalue of a determined block whose diagonal is scaled to 1.


def analyse(
    problem: Problem, linearisation: Linearisation, precision: torch.dtype
) -> Observability:
    """Test each element's block for full rank. ``precision`` is the dtype that the data had.

    A problem is degenerate if its data determine no element at all, as collinear points leave a
    pose free. Freedom that the problem has by design does not count: entries that no residual
    depends on, or fewer residuals than unknowns.
    """
    structure, cost = problem.structure, linearisation.cost
    threshold = _rank_threshold(cost.dtype, precision)
    is_finite, determined = linearisation.is_finite(), []
    is_informative = torch.full_like(is_finite, structure.n == 0)
    for variable, free in enumerate(structure.free):
        blocks = linearisation.diagonal_blocks(variable)
        diagonal = blocks.diagonal(0, -2, -1)
        is_unused = diagonal == 0
        # The shifted matrix has a Cholesky factor only if no eigenvalue is below the threshold.
        solver = cholesky_solver(blocks, (diagonal * (1 - threshold)).masked_fill(is_unused, 1))
        has_rank = solver(diagonal.unsqueeze(-1)).sum((2, 3)).isfinite()
        is_informative |= (has_rank & ~is_unused.all(-1)).any(1)
        mask = torch.ones(len(cost), len(free), dtype=torch.bool, device=cost.device)
        mask[:, free] = has_rank & ~is_unused.any(-1) & is_finite[:, None]
        determined.append(mask)
    if not is_informative.all() and _count_residuals(problem) < structure.n:
        is_informative = linearisation.packed.index_select(1, structure.diagonal).any(1)
    return Observability(determined, is_finite & is_informative, threshold)


def _rank_threshold(arithmetic: torch.dtype, precision: torch.dtype) -> float:
    if arithmetic != torch.float64:
        return 1e-6
    # Data that were rounded to float32 seem to determine a little of what exact data would not.
    return 1e-13 if precision == torch.float64 else 1e-11


def _count_residuals(problem: Problem) -> int:
    return sum(term.residuals * term.kernels.residual_size for term in problem.terms)


def without_free_directions(
    solve: Callable[[Tensor], Tensor],
    linearisation: Linearisation,
    determined: Sequence[Tensor],
    threshold: float,
) -> Callable[[Tensor], Tensor]:
    """Restrict a linear solver on (P, n) to the directions that the elements' blocks determine.

    The result is ``Π solve(Πᵀ b)``, where Π removes the null space of each undetermined element's
    block. Those directions are null for the whole matrix too, so this is its pseudo-inverse there.
    """
    structure, projections = linearisation.structure, []
    for variable, (mask, free) in enumerate(zip(determined, structure.free, strict=True)):
        problems, elements = (~mask[:, free]).nonzero().unbind(1)
        if len(problems):
            blocks = linearisation.diagonal_blocks(variable)[problems, elements]
            unknowns = (problems[:, None], structure.columns[variable][free][elements])
            projections.append((unknowns, _range_projection(blocks, threshold)))

    def project(x: Tensor, transposed: bool) -> Tensor:
        for unknowns, matrices in projections:
            own = (matrices.mT if transposed else matrices) @ x[unknowns].unsqueeze(-1)
            x = x.index_put(unknowns, own.squeeze(-1))
        return x

    return lambda b: project(solve(project(b, transposed=True)), transposed=False)


def _range_projection(blocks: Tensor, threshold: float) -> Tensor:
    """Return projections (K, dof, dof) along the blocks' null spaces, whatever their units."""
    scales = blocks.diagonal(0, -2, -1).sqrt()
    scales = scales.masked_fill(scales == 0, 1).unsqueeze(-1)
    # Not every device has eigh, and these matrices are few and small.
    values, vectors = torch.linalg.eigh((blocks / scales / scales.mT).cpu())
    basis = (vectors * (values > 2 * threshold).unsqueeze(-2)).to(blocks.device)
    return (basis / scales) @ (basis * scales).mT
