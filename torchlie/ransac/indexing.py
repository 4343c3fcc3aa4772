"""Picking some problems of a batch, or different rows of each problem."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

_MIN_PADDED_LENGTH = 32


def of_problems(problems: list[int], *tensors: Tensor) -> Sequence[Tensor]:
    """Index the first axis of each tensor by an ascending list."""
    if len(problems) == tensors[0].shape[0]:
        return tensors
    indices = torch.tensor(problems, device=tensors[0].device)
    return [x.index_select(0, indices) for x in tensors]


def take(rows: Tensor, indices: Tensor) -> Tensor:
    """Index each problem's ``rows`` (P, N, ...) by its own ``indices`` (P, ...)."""
    (count, size, *element), flat = rows.shape, indices.flatten(1)
    if not element:
        return rows.gather(1, flat).view_as(indices)
    if count > 1:
        flat = flat + torch.arange(0, count * size, size, device=rows.device).unsqueeze(1)
    matrix = rows.reshape(count * size, math.prod(element))  # torch is quickest with two axes.
    return matrix.index_select(0, flat.flatten()).view(*indices.shape, *element)


def take_columns(matrices: Tensor, indices: Tensor) -> Tensor:
    """Index the last axis of each problem's matrix (P, K, N) by its own ``indices`` (P, M)."""
    return matrices.gather(2, indices.unsqueeze(1).expand(-1, matrices.shape[1], -1))


def padded_length(length: int) -> int:
    """Round up to one of eight lengths in each octave, since a kernel plans for each new shape."""
    step = max(_MIN_PADDED_LENGTH, 2 ** length.bit_length() // 16)
    return step * max(1, -(-length // step))


def selected(mask: Tensor) -> tuple[Tensor, Tensor]:
    """List where a mask (P, N) is true. Return the indices (P, M), and which are not padding.

    M is a ``padded_length``. A row is padded with its first index, or with 0 if it has none.
    """
    (count, size), ranks = mask.shape, mask.cumsum(1)
    totals = ranks[:, -1:]
    length = padded_length(max(totals.flatten().tolist(), default=0))
    positions = torch.arange(max(size, length), device=mask.device)
    is_selected = positions[:length] < totals
    # All that is false lands in a spare column.
    indices = ranks.new_zeros(count, 1 + length)
    indices.scatter_(1, ranks.mul_(mask), positions.expand(count, -1)[:, :size])
    return indices[:, 1:].where(is_selected, indices[:, 1:2]), is_selected
