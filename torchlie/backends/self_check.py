"""Trying a freshly compiled kernel against the torch back end before trusting it."""

import math
from typing import Any

import torch
from torch import Tensor

from ..symbolic.linalg import Shape
from .grid import Grid, Variant
from .kernel import Kernel
from .plan import Launcher, Plan
from .tensors import evaluate

# The check is to find wrong code, not a last digit.
_EPSILONS = 4096
_NUDGES = 3
_LEEWAY = 16


def check_against_torch(launcher: Launcher, variant: Variant, device: torch.device) -> float:
    """Raise unless the kernel agrees, on fixed inputs that fill one task and part of the next.

    Gives the share of rows that were steady enough to tell a wrong kernel from a right one.
    """
    kernel, outers, rows = variant.kernel, 2, launcher.rows_per_task + 3
    if width := variant.short_inner:
        outers, rows = launcher.rows_per_task // width + 1, width - (width > 2)
    summed = {r for r, s in zip(kernel.reductions, variant.summed_outputs, strict=True) if s}
    inputs = []
    for index, shape in enumerate(variant.shapes):
        outer = 1 if index in variant.cycled_inputs else outers
        sample = _sample(shape, (outer, 1 if variant.shared_inputs[index] else rows), index)
        sample = sample.to(device, variant.dtype)
        inputs.append(sample if index in summed else sample.expand(outers, rows, *shape))

    is_split = any(variant.shared_inputs + variant.summed_outputs) or variant.cycled_inputs
    if isinstance(kernel.reductions[0], str):  # only over the inner rows, if over any
        reductions: Any = tuple("last" if s else None for s in variant.summed_outputs)
        kernel = Kernel(kernel.label, kernel.formula, kernel.arguments, reductions)
    grid = Grid(kernel, kernel.check(inputs), inputs, {1} if is_split else set())
    results = Plan(grid, inputs, launcher).run(inputs) or []
    others = [evaluate(kernel, _nudged(inputs, seed)) for seed in range(_NUDGES)]
    shares = []
    for result, expected, *nudged in zip(results, evaluate(kernel, inputs), *others, strict=True):
        rank = expected.dim() - 2
        size = _row_maximum(expected, rank).clamp(min=1)
        # Where the last digits of the inputs matter, as by a small pivot, those of the steps do.
        unsteady = _row_maximum(torch.stack(nudged, -1) - expected.unsqueeze(-1), rank + 1)
        error = _row_maximum(result - expected, rank)
        tolerance = _EPSILONS * torch.finfo(variant.dtype).eps * size + _LEEWAY * unsteady
        if (wrong := ~(error <= tolerance) & tolerance.isfinite()).any():
            worst = (error / size)[wrong].max().item()
            raise ArithmeticError(f"{kernel.label} differs from the torch back end by {worst:.3g}")
        shares.append((tolerance < 0.005 * size).float().mean().item())
    return min(shares)


def _row_maximum(values: Tensor, rank: int) -> Tensor:
    return values.abs().unsqueeze(-1).flatten(-rank - 1).amax(-1)


def _nudged(inputs: list[Tensor], seed: int) -> list[Tensor]:
    """Each entry changed by a few epsilons."""
    generator = torch.Generator().manual_seed(seed)
    noises = [torch.randn(x.shape, device="cpu", generator=generator).to(x) for x in inputs]
    return [x + 2 * torch.finfo(x.dtype).eps * x * n for x, n in zip(inputs, noises, strict=True)]


def _sample(shape: Shape, batch: tuple[int, int], seed: int) -> Tensor:
    """(*batch, *shape): entries small and large, or matrices whose leading block is a rotation."""
    generator = torch.Generator().manual_seed(seed)
    noise = torch.rand((*batch, *shape), dtype=torch.float64, device="cpu", generator=generator)
    sample = 2 * noise - 1
    if len(shape) != 2 or min(shape) < 2:
        sizes = torch.linspace(1.8, 0.01, batch[1], device="cpu")
        return sample * sizes.view(-1, *[1] * len(shape))
    # The block is 2×2 in a 3×3 too, where that must pass for both SE2 and SO3.
    size = 3 if math.prod(shape) > 9 and min(shape) > 2 else 2
    turn = sample[..., :size, :size]
    eye = torch.eye(*shape, dtype=torch.float64, device="cpu")
    sample = eye + 0.01 * sample
    sample[..., :size, :size] = torch.linalg.matrix_exp(0.8 * (turn - turn.mT))
    return sample
