"""Tests a newly compiled kernel against the torch back end before it is trusted.

Fixed inputs reach branches that a first call may not. They can also lie outside a formula's
domain and give only NaN, so the kernel is tried on rows of a real call as well.
"""

import copy
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..symbolic.linalg import Shape
from .grid import Grid, Variant
from .kernel import Kernel, Reduction
from .plan import Launcher, Plan
from .tensors import evaluate

# The check is to find wrong code, not a last digit.
_TOLERANCE_IN_EPSILONS = 4096
_PERTURBATIONS = 3
_SENSITIVITY_FACTOR = 16
# Real data sit on ties and thresholds, which a few perturbations may all fail to cross.
_PERTURBATIONS_AT_TIES = 32
_MAX_ROWS_SEARCHED = 4096


def check_against_torch(launcher: Launcher, variant: Variant, device: torch.device) -> float:
    """Raise unless the kernel agrees on fixed inputs. Return a fraction as ``_compare`` does."""
    outers, rows = _extent(launcher, variant)
    samples = []
    for index, shape in enumerate(variant.shapes):
        outer = 1 if index in variant.cycled_inputs else outers
        sample = _sample(shape, (outer, 1 if variant.shared_inputs[index] else rows), index)
        samples.append(sample.to(device, variant.dtype))
    return _compare(launcher, variant, samples)


def check_on_call(
    launcher: Launcher, variant: Variant, grid: Grid, tensors: Sequence[Tensor]
) -> float:
    """Raise unless the kernel agrees on rows of a call whose results are finite.

    Return a fraction as ``_compare`` does, which is 0 if no such row is found.
    """
    try:
        for tensor, view in zip(tensors, grid.views, strict=True):
            tensor.as_strided(*view)
    except RuntimeError:  # It reaches past its storage, which is no fault of the kernel.
        return 0
    rows = _subsample(grid, tensors)
    unsummed = _with_reductions(variant.kernel, (None,) * len(variant.summed_outputs))
    sizes = [_row_maximum(x, x.dim() - 2) for x in evaluate(unsummed, rows)]
    is_finite = torch.stack(sizes).isfinite().all(0).cpu()
    if not is_finite.any():
        return 0
    # One row that is not finite would hide every other in its sum.
    inner = is_finite[is_finite.sum(1).argmax()].nonzero()[:, 0]
    outer = is_finite[:, inner].all(1).nonzero()[:, 0]
    outer, inner = (
        found[_evenly_spaced(len(found), count)]
        for found, count in zip((outer, inner), _extent(launcher, variant), strict=True)
    )
    samples = []
    for index, x in enumerate(rows):
        own_outer = outer[:1] if index in variant.cycled_inputs else outer
        samples.append(x[own_outer[:, None], inner[:1] if variant.shared_inputs[index] else inner])
    try:
        return _compare(launcher, variant, samples)
    except ArithmeticError:
        return _compare(launcher, variant, samples, at_ties=True)


def _extent(launcher: Launcher, variant: Variant) -> tuple[int, int]:
    """Count the outer and inner rows that fill one task and part of the next."""
    if width := variant.short_inner:
        return launcher.rows_per_task // width + 1, width - (width > 2)
    return 2, launcher.rows_per_task + 3


def _evenly_spaced(size: int, count: int) -> Tensor:
    """Space ``count`` indices evenly below ``size``, with repeats if there are too few."""
    return torch.arange(count, device="cpu") * size // count


def _subsample(grid: Grid, tensors: Sequence[Tensor]) -> list[Tensor]:
    """Gather each input on an evenly spaced part of the grid, as (outer, inner, *shape)."""
    outers = min(grid.outer, _MAX_ROWS_SEARCHED // min(grid.inner, 64))
    inners = min(grid.inner, _MAX_ROWS_SEARCHED // outers)
    row = _evenly_spaced(grid.outer, outers)[:, None] * grid.inner + _evenly_spaced(
        grid.inner, inners
    )
    batch, places = grid.call.batch, {}
    for axis in reversed(grid.order):
        row, places[axis] = row // batch[axis], row % batch[axis]
    index = tuple(places[axis] for axis in range(len(batch)))
    return [
        x.detach()
        .expand(batch + shape)[index]
        .expand(outers, inners, *shape)
        .to(grid.variant.dtype)
        for x, shape in zip(tensors, grid.call.shapes, strict=True)
    ]


def _with_reductions(kernel: Kernel, reductions: tuple[Reduction, ...]) -> Kernel:
    """Give a kernel other reductions. It fractions its programs, which do not depend on them."""
    kernel = copy.copy(kernel)
    kernel.reductions = reductions
    return kernel


def _compare(
    launcher: Launcher, variant: Variant, samples: list[Tensor], at_ties: bool = False
) -> float:
    """Raise ``ArithmeticError`` if the kernel differs from the torch back end on these inputs.

    Return the least fraction, over the outputs, of rows that were finite and well conditioned
    enough to tell a wrong kernel from a right one.
    """
    kernel, extent = variant.kernel, _extent(launcher, variant)
    summed = {r for r, s in zip(kernel.reductions, variant.summed_outputs, strict=True) if s}
    inputs = [x if i in summed else x.expand(*extent, *x.shape[2:]) for i, x in enumerate(samples)]

    is_split = any(variant.shared_inputs + variant.summed_outputs) or variant.cycled_inputs
    if isinstance(kernel.reductions[0], str):  # Here a sum runs only over the inner rows.
        kernel = _with_reductions(
            kernel, tuple("last" if s else None for s in variant.summed_outputs)
        )
    grid = Grid(kernel, kernel.check(inputs), inputs, {1} if is_split else set())
    results = Plan(grid, inputs, launcher).run(inputs) or []
    seeds = range(_PERTURBATIONS_AT_TIES if at_ties else _PERTURBATIONS)
    others = [evaluate(kernel, _perturbed(inputs, seed, at_ties)) for seed in seeds]
    fractions, limits = [], torch.finfo(variant.dtype)
    for result, expected, *nearby in zip(results, evaluate(kernel, inputs), *others, strict=True):
        rank = expected.dim() - 2
        # A row may be small because its terms cancel, so it is judged by the largest row, up to 1.
        floor = expected.abs().nan_to_num(0, 0).amax().clamp(limits.tiny, 1)
        size = _row_maximum(expected, rank).clamp(min=floor)
        # An ill-conditioned row, as with a small pivot, amplifies the steps' rounding too.
        sensitivity = _row_maximum(torch.stack(nearby, -1) - expected.unsqueeze(-1), rank + 1)
        error = _row_maximum(result - expected, rank)
        tolerance = _TOLERANCE_IN_EPSILONS * limits.eps * size + _SENSITIVITY_FACTOR * sensitivity
        if (wrong := ~(error <= tolerance) & tolerance.isfinite()).any():
            worst = (error / size)[wrong].max().item()
            raise ArithmeticError(f"{kernel.label} differs from the torch back end by {worst:.3g}")
        fractions.append((tolerance < 0.005 * size).float().mean().item())
    return min(fractions)


def _row_maximum(values: Tensor, rank: int) -> Tensor:
    return values.abs().unsqueeze(-1).flatten(-rank - 1).amax(-1)


def _perturbed(inputs: list[Tensor], seed: int, whole_numbers_too: bool) -> list[Tensor]:
    """Change each entry by a few epsilons. A whole number may be a count or a flag."""
    generator = torch.Generator().manual_seed(seed)
    perturbed = []
    for x in inputs:
        noise = torch.randn(x.shape, device="cpu", generator=generator).to(x)
        is_perturbed = x.isfinite() & ((x != x.round()) | whole_numbers_too)
        perturbed.append((x + 2 * torch.finfo(x.dtype).eps * x * noise).where(is_perturbed, x))
    return perturbed


def _sample(shape: Shape, batch: tuple[int, int], seed: int) -> Tensor:
    """Draw inputs (*batch, *shape) of many sizes, or matrices that begin with a rotation."""
    generator = torch.Generator().manual_seed(seed)
    noise = torch.rand((*batch, *shape), dtype=torch.float64, device="cpu", generator=generator)
    sample = 2 * noise - 1
    if len(shape) != 2 or min(shape) < 2:
        sizes = torch.linspace(1.8, 0.01, batch[1], device="cpu")
        return sample * sizes.view(-1, *[1] * len(shape))
    # The block is 2×2 in a 3×3 too, where that must pass for both SE2 and SO3.
    size = 3 if math.prod(shape) > 9 and min(shape) > 2 else 2
    block = sample[..., :size, :size]
    eye = torch.eye(*shape, dtype=torch.float64, device="cpu")
    sample = eye + 0.01 * sample
    sample[..., :size, :size] = torch.linalg.matrix_exp(0.8 * (block - block.mT))
    return sample
