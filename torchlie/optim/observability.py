"""Which elements the terms determine, and along which directions they leave the others free.

An element is determined if its own block of the Gauss-Newton matrix has full rank: it cannot move
while all other elements stand still. A point that one camera sees is not determined. A gauge, which
moves several elements together, leaves each of them determined.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .dense import cholesky_solver
from .problem import DataArgument, Linearisation, Problem, VariableArgument
from .step_control import MIN_DAMPING

# A residual depends on a free direction if it changes by this fraction of what any step would do.
_MIN_SENSITIVITY = 1e-6


class Observability(NamedTuple):
    """What is known of the rank of P problems at their minima."""

    determined: list[Tensor]  # For each variable (P, N). It is true for an element that is held.
    is_finite: Tensor  # (P,)
    is_degenerate: Tensor  # (P,)
    threshold: float  # The least eigenvalue of a determined block whose diagonal is scaled to 1.

    def select(self, problems: Tensor) -> "Observability":
        """Return that of the problems with these indices."""
        determined = [mask[problems] for mask in self.determined]
        flags = self.is_finite[problems], self.is_degenerate[problems]
        return Observability(determined, *flags, self.threshold)


def analyse(problem: Problem, linearisation: Linearisation, threshold: float) -> Observability:
    """Test each element's block for full rank.

    A problem is degenerate if its data determine no element at all, as collinear points leave a
    pose free. Freedom that the problem has by design does not count: entries that no residual
    depends on, or fewer residuals than unknowns.
    """
    structure, cost = problem.structure, linearisation.cost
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
    if not is_informative.all():
        is_used = linearisation.packed.index_select(1, structure.diagonal).any(1)
        is_informative |= is_used & (_count_residuals(problem) < structure.n)
    return Observability(determined, is_finite, ~is_informative, threshold)


def rank_threshold(arithmetic: torch.dtype, precision: torch.dtype) -> float:
    """Return the least eigenvalue of a block of full rank, once its diagonal is scaled to 1."""
    if arithmetic != torch.float64:
        return 1e-6
    # Data that were rounded to float32 seem to determine a little of what exact data would not.
    return 1e-13 if precision == torch.float64 else 1e-11


def _count_residuals(problem: Problem) -> Tensor | int:
    """Count the entries of each problem's residuals that are not masked."""
    return sum((~problem.is_masked(t)).sum(1) * t.kernels.residual_size for t in problem.terms)


class RangeProjection:
    """The projection Π that removes the null space of each undetermined element's block.

    Those directions are null for the whole matrix H too, so ``Π H⁻¹ Πᵀ`` is its pseudo-inverse.
    """

    def __init__(self, linearisation: Linearisation, observability: Observability) -> None:
        """Find the null spaces, which is no work if every element is determined."""
        structure, self._blocks = linearisation.structure, []
        for variable, mask in enumerate(observability.determined):
            if not mask.all():
                free = structure.free[variable]
                problems, elements = (~mask[:, free]).nonzero().unbind(1)
                blocks = linearisation.diagonal_blocks(variable)[problems, elements]
                unknowns = (problems[:, None], structure.columns[variable][free][elements])
                self._blocks.append((unknowns, _range_projection(blocks, observability.threshold)))

    def __call__(self, x: Tensor, transposed: bool = False) -> Tensor:
        """Project a step (P, n), or with ``transposed`` a gradient."""
        for unknowns, matrices in self._blocks:
            own = (matrices.mT if transposed else matrices) @ x[unknowns].unsqueeze(-1)
            x = x.index_put(unknowns, own.squeeze(-1))
        return x


def _range_projection(blocks: Tensor, threshold: float) -> Tensor:
    """Return projections (K, dof, dof) along the blocks' null spaces, whatever their units."""
    scales = blocks.diagonal(0, -2, -1).sqrt()
    scales = scales.masked_fill(scales == 0, 1).unsqueeze(-1)
    # Not every device has eigh, and these matrices are few and small.
    values, vectors = torch.linalg.eigh((blocks / scales / scales.mT).cpu())
    basis = (vectors * (values > 2 * threshold).unsqueeze(-2)).to(blocks.device)
    return (basis / scales) @ (basis * scales).mT


@torch.no_grad()
def arbitrary_residuals(
    problem: Problem, values: Sequence[Tensor], linearisation: Linearisation
) -> dict[int, Tensor]:
    """Find the residuals with a learned weight of zero that change along a free direction.

    Such a residual has an arbitrary value, and would jump as soon as its weight rose from zero. So
    that weight has no derivative to speak of. Returns a mask (P, M) for some terms' indices.
    """
    masked = {}
    for index, term in enumerate(problem.terms):
        weights = (term.arguments[i] for i in term.kernels.weight_positions)
        data = [problem.data[x.position] for x in weights if isinstance(x, DataArgument)]
        if any(x.requires_grad for x in data) and (mask := problem.is_masked(term)).any():
            masked[index] = mask
    if not masked or not problem.structure.n:
        return {}
    steps = torch.nn.functional.pad(torch.stack(_random_free_step(linearisation), -1), (0, 0, 0, 1))
    by_variable = [steps[:, columns] for columns in problem.structure.columns]
    for index, mask in masked.items():
        term = problem.terms[index]
        jacobian = term.kernels.jacobian(*problem.arguments_of(term, values))
        own = [x.gather(by_variable) for x in term.arguments if isinstance(x, VariableArgument)]
        free, typical = torch.cat([x.expand(-1, term.residuals, -1, -1) for x in own], 2).split(
            1, 3
        )
        is_sensitive = (jacobian @ free).abs() > _MIN_SENSITIVITY * (jacobian.abs() @ typical)
        masked[index] = mask & is_sensitive.flatten(2).any(2)
    return masked


def _random_free_step(linearisation: Linearisation) -> tuple[Tensor, Tensor]:
    """Return a random step (P, n) in the matrix's null space, and each unknown's typical step.

    This is inverse iteration, shifted by the least damping.
    """
    diagonal = linearisation.diagonal()
    is_unused = linearisation.packed.index_select(1, linearisation.structure.diagonal) == 0
    damping, typical = MIN_DAMPING[diagonal.dtype], diagonal.rsqrt()
    solver = linearisation.factorise(diagonal * (1 + damping))
    generator = torch.Generator().manual_seed(0)
    noise = torch.randn(diagonal.shape[1], generator=generator, dtype=diagonal.dtype, device="cpu")
    step = start = typical * noise.to(diagonal.device)
    for _ in range(3):
        step = solver((damping * diagonal * step).unsqueeze(-1)).squeeze(-1)
    return start.where(is_unused, step), typical
