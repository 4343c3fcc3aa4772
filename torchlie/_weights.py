"""Weights on points or poses. A weight of zero leaves its item out, whatever that holds."""

import torch
from torch import Tensor

from .backends.checks import check_float_tensor


def checked_weights(where: str, weights: Tensor) -> Tensor:
    """Masks and counts are weights too."""
    if not isinstance(weights, Tensor) or weights.is_floating_point() or weights.is_complex():
        check_float_tensor(where, "weights", weights)
    return weights


def is_tame(vectors: Tensor) -> Tensor:
    """(..., k) to (..., 1): whether they and their products are finite, so that 0 cancels them."""
    return (vectors.abs() < torch.finfo(vectors.dtype).max ** 0.25).all(-1, keepdim=True)


def normalised(weights: Tensor, tame: Tensor) -> tuple[Tensor, Tensor]:
    """Weights (..., N, 1) that sum to 1, or are all 0; and which items must be replaced.

    A tame item stays even with no weight, which gives that weight its true gradient.
    """
    replaced = (weights == 0) & ~tame
    nothing = (weights == 0).all(-2, keepdim=True)
    weights = weights.where(~(replaced | nothing), 0)
    return weights / weights.sum(-2, keepdim=True).masked_fill(nothing, 1), replaced
