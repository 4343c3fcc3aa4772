"""Trying a freshly compiled kernel against the torch back end before trusting it."""

import math

import torch
from torch import Tensor

from ..formulas.linalg import Shape
from .plan import Grid, Launcher, Plan, Variant
from .tensors import evaluate


def check_against_torch(launcher: Launcher, variant: Variant, device: torch.device) -> None:
    """Raise unless the kernel agrees, on fixed inputs that fill one task and part of the next."""
    kernel, rows = variant.kernel, launcher.rows_per_task + 3
    summed = {i for i, s in zip(kernel.gradients, variant.summed_outputs, strict=False) if s}
    inputs = []
    for index, (shape, shared) in enumerate(
        zip(variant.shapes, variant.shared_inputs, strict=True)
    ):
        sample = _sample(shape, 1 if shared else rows, index).to(device, variant.dtype)
        inputs.append(sample if index in summed else sample.expand(2, rows, *shape))

    grid = Grid(kernel, kernel.check(inputs), inputs)
    results = Plan(grid, inputs, launcher).run(inputs) or []
    tolerance = 4096 * torch.finfo(variant.dtype).eps  # finds wrong code, not a last digit
    for result, expected in zip(results, evaluate(kernel, inputs), strict=True):
        error = ((result - expected).abs().max() / expected.abs().max().clamp(min=1)).item()
        if not error <= tolerance:
            raise ArithmeticError(f"{kernel.label} differs from the torch back end by {error:.3g}")


def _sample(shape: Shape, rows: int, seed: int) -> Tensor:
    """(2, rows, *shape): vectors short and long, or matrices whose leading block is a rotation."""
    generator = torch.Generator().manual_seed(seed)
    noise = torch.rand((2, rows, *shape), dtype=torch.float64, device="cpu", generator=generator)
    sample = 2 * noise - 1
    if len(shape) == 1:
        return sample * torch.linspace(1.8, 0.01, rows, device="cpu")[:, None]
    # The block is 2×2 in a 3×3 too, where that must pass for both SE2 and SO3.
    size = 3 if math.prod(shape) > 9 else 2
    turn = sample[..., :size, :size]
    eye = torch.eye(*shape, dtype=torch.float64, device="cpu")
    sample = eye + 0.01 * sample
    sample[..., :size, :size] = torch.linalg.matrix_exp(0.8 * (turn - turn.mT))
    return sample
