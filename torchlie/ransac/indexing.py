"""Picking different rows of each problem of a batch."""

import torch
from torch import Tensor


def take(rows: Tensor, indices: Tensor) -> Tensor:
    """Index each problem's ``rows`` (P, N, ...) by its own ``indices`` (P, ...)."""
    (count, size), flat = rows.shape[:2], indices.flatten(1)
    if count > 1:
        flat = flat + size * torch.arange(count, device=rows.device).unsqueeze(1)
    return rows.flatten(0, 1).index_select(0, flat.reshape(-1)).unflatten(0, indices.shape)


def selected_first(mask: Tensor) -> Tensor:
    """Return indices (P, M) that begin with a mask's (P, N). M is the largest count, or 1."""
    longest = max(mask.sum(1).tolist(), default=0)
    return mask.logical_not().argsort(dim=1, stable=True)[:, : max(longest, 1)]


def replace_masked(matches: Tensor, is_kept: Tensor) -> Tensor:
    """Put a constant copy of the first kept match (P, N, size) in the place of each other."""
    first = take(matches.detach(), is_kept.to(torch.uint8).argmax(1, keepdim=True))
    return matches.where(is_kept.unsqueeze(2), first.nan_to_num(0, 0, 0))
