"""Weights on points or poses. A weight of zero leaves its item out, whatever that holds."""

import torch
from torch import Tensor

from .checks import check_float_tensor


def checked_weights(where: str, weights: Tensor) -> Tensor:
    """Return the weights after checking that they are a real tensor, a mask or integer counts."""
    if not isinstance(weights, Tensor) or weights.is_floating_point() or weights.is_complex():
        check_float_tensor(where, "weights", weights)
    return weights


def is_safely_finite(item: Tensor) -> Tensor:
    """Tell whether an item's entries and their products are finite, so a weight of 0 cancels them.

    Such an item is kept even if its weight is zero, which gives that weight its true gradient.
    """
    return (item.abs() < torch.finfo(item.dtype).max ** 0.25).all()
