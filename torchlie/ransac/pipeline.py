"""What all estimators share: checks, masks, the search, verification and the final fit."""

import math
from collections.abc import Sequence
from numbers import Integral, Real
from typing import NamedTuple

import torch
from torch import Tensor

from .._utils.checks import (
    Argument,
    broadcast_batches,
    check_same_device,
    flatten_batch,
    promoted_dtype,
    widest_dtype,
)
from .._utils.weights import checked_weights
from ..fusion import fuse
from .estimator import Batch, Estimator
from .fitting import fit, fit_and_reselect, inliers_of
from .indexing import padded_length, take
from .search import search
from .verification import is_believable

_MAX_MATCHES_AT_ONCE, _MAX_PROBLEMS_AT_ONCE = 2**17, 128  # These bound the memory.
_MIN_KEPT_INLIERS = 0.75  # This share of the inliers must still agree with the final fit.


class RansacSolution(NamedTuple):
    """The result of a RANSAC estimator.

    Attributes:
        pose: The weighted fit to the inliers, ``(..., 4, 4)``. It is always finite.
        inliers: The matches that the fit used, a mask ``(..., N)``.
        success: Whether the pose can be believed, ``(...)``. It is false where the support is no
            better than chance would give, or leaves the pose free. The pose is then only the best
            that was found, and has zero gradient.
    """

    pose: Tensor
    inliers: Tensor
    success: Tensor


class Inputs:
    """A call's checked arguments, with one axis of problems and in the widest dtype.

    Args:
        where: The name of the function, for messages.
        halves: The two halves of the matches (..., N, size), each with its name and size.
        others: Further tensors or None, each with the rank of its element.
        threshold: As the user gave it.
        weights: Likewise.

    Attributes:
        matches: Both halves side by side, (P, N, size), with N rounded up to a ``padded_length``. A
            masked match is a copy of a usable one.
        weights: (P, N), with 0 for a masked match.
        others: Each of them as (P, 1, size), or (P, 1, 0) for None.
        threshold: (P, 1, 1).
    """

    def __init__(
        self,
        where: str,
        halves: Sequence[tuple[str, Tensor, int]],
        others: Sequence[tuple[Tensor | None, int]],
        threshold: float | Tensor,
        weights: Tensor | None,
    ) -> None:
        self.where, self.size = where, _count_matches(where, halves, weights)
        given = [(x, 2) for _, x, _ in halves] + [*others, (weights, 1)]
        tensors = [x for x, _ in given if x is not None]
        check_same_device(where, tensors)
        self.dtype = promoted_dtype(x for x in tensors if x.is_floating_point())
        self._wide = widest_dtype(tensors[0])
        threshold = _checked_threshold(where, threshold, self._wide).to(tensors[0].device)
        batches = [x.shape[:-rank] for x, rank in given if x is not None]
        self.batch_shape = broadcast_batches(where, [*batches, threshold.shape])

        self.threshold = self._flat(threshold, 0)[:, None, None]
        self.others = [
            self.threshold[..., :0] if x is None else self._flat(x, rank).flatten(1).unsqueeze(1)
            for x, rank in others
        ]
        matches = torch.cat([self._flat(x, 2) for _, x, _ in halves], 2)
        weights = torch.ones_like(matches[..., 0]) if weights is None else self._flat(weights, 1)
        if ((weights < 0) | weights.isinf()).any():
            raise ValueError(
                f"{where}: weights must not be negative or infinite; a zero masks a match"
            )
        # With masked matches added, few shapes serve every N, and none is empty.
        padding = padded_length(self.size) - self.size
        matches = torch.nn.functional.pad(matches, (0, 0, 0, padding))
        weights = torch.nn.functional.pad(weights, (0, padding))
        is_usable = matches.detach().sum(2).isfinite() & (weights > 0)
        first = take(matches.detach(), is_usable.to(torch.uint8).argmax(1, keepdim=True))
        self.matches = matches.where(is_usable.unsqueeze(2), first.nan_to_num(0, 0, 0))
        self.weights = weights.where(is_usable, 0)

    def _flat(self, x: Tensor, rank: int) -> Tensor:
        flat = flatten_batch(x, self.batch_shape, rank).to(self._wide)
        return flat.expand(math.prod(self.batch_shape), *flat.shape[1:])

    def medians(self) -> Tensor:
        """Return the usable matches' median (P, 1, size), as an origin among map coordinates."""
        usable = self.matches.detach().where(self.weights.unsqueeze(2) > 0, math.nan)
        return usable.nanmedian(1, keepdim=True).values.nan_to_num(0)

    def solution(self, poses: Tensor, inliers: Tensor, success: Tensor) -> RansacSolution:
        """Return the results of P problems in the caller's shapes and dtype."""
        shape = self.batch_shape
        poses = poses.where(success[:, None, None], poses.detach()).view(*shape, 4, 4)
        inliers = inliers[:, : self.size].contiguous().view(*shape, self.size)
        return RansacSolution(poses.to(self.dtype), inliers, success.view(shape))


def estimate(
    estimator: Estimator,
    inputs: Inputs,
    shared: Tensor,
    confidence: float,
    max_samples: int,
    generator: torch.Generator | None,
) -> tuple[Tensor, Tensor, Tensor]:
    """Return each problem's differentiable pose (P, 4, 4), its inliers (P, N) and its success."""
    _check_settings(inputs.where, confidence, max_samples, generator)
    device = "cpu" if generator is None else generator.device
    seed = int(torch.randint(2**62, (), generator=generator, device=device))
    count, size = inputs.weights.shape
    at_once = max(1, min(_MAX_MATCHES_AT_ONCE // size, _MAX_PROBLEMS_AT_ONCE))
    results = []
    for some in (slice(start, start + at_once) for start in range(0, max(count, 1), at_once)):
        matches, weights = inputs.matches[some], inputs.weights[some]
        votes = _votes(matches.detach(), weights.detach(), estimator)
        batch = Batch(matches, shared[some], weights, *votes, inputs.size)
        with torch.inference_mode():  # Tensor operations cost less in it than under no_grad.
            poses = search(estimator, batch, confidence, int(max_samples), seed)
            poses, inliers = fit_and_reselect(estimator, batch, poses)
            success = is_believable(estimator, batch, poses, inliers)
        fitted, converged = fit(estimator, batch, poses, inliers, None, inputs.dtype)
        with torch.no_grad():  # Very uneven weights can leave the fit to a few matches.
            kept = (inliers & inliers_of(estimator, batch, fitted)).sum(1)
            success = success & converged & (kept >= _MIN_KEPT_INLIERS * inliers.sum(1))
        results.append((fitted.where(success[:, None, None], poses), inliers, success))
    poses, inliers, success = map(torch.cat, zip(*results, strict=True))
    return poses, inliers, success


@fuse("estimator.match_size", ())
def _hashes_of_halves(match: Tensor, weight: Tensor, *, estimator: Estimator) -> Tensor:
    """Return a number for each half that another half is most unlikely to have."""
    terms = match * torch.tensor([2, 3, 5, 7, 11, 13][: len(match)], dtype=match.dtype).sqrt()
    hashes = torch.stack([half.sum() for half in terms.tensor_split([estimator.first_half])])
    return hashes.where(weight > 0, math.inf)


def _votes(matches: Tensor, weights: Tensor, estimator: Estimator) -> tuple[Tensor, Tensor]:
    """Return the ``votes`` and ``half_ids`` of a ``Batch``."""
    hashes, order = _hashes_of_halves(matches, weights, estimator=estimator).mT.sort(2)
    is_new = hashes.diff(prepend=hashes[..., :1]) > 0
    half_ids = torch.empty_like(order).scatter_(2, order, is_new.cumsum(2))
    copies = torch.zeros_like(order).scatter_add_(2, half_ids, torch.ones_like(order))
    return (weights > 0) / copies.gather(2, half_ids).amax(1).to(weights.dtype), half_ids


def _count_matches(
    where: str, halves: Sequence[tuple[str, Tensor, int]], weights: Tensor | None
) -> int:
    for name, half, size in halves:
        Argument(name, ((size,),)).check(where, half)
    (first_name, first, _), (second_name, second, _) = halves
    if first.dim() < 2 or first.shape[-2:-1] != second.shape[-2:-1]:
        raise ValueError(
            f"{where}: {first_name} and {second_name} must have the same number N of matches on "
            f"their last axis but one, got {tuple(first.shape)} and {tuple(second.shape)}"
        )
    if weights is not None and checked_weights(where, weights).shape[-1:] != first.shape[-2:-1]:
        raise ValueError(
            f"{where}: weights must have shape (..., {first.shape[-2]}), got {tuple(weights.shape)}"
        )
    return first.shape[-2]


def _checked_threshold(where: str, threshold: float | Tensor, dtype: torch.dtype) -> Tensor:
    if not isinstance(threshold, Real | Tensor):
        raise TypeError(f"{where}: threshold must be a number or a tensor, got {threshold!r}")
    tensor = torch.as_tensor(threshold, dtype=dtype, device="cpu").detach()
    if not ((tensor > 0) & tensor.isfinite()).all():
        raise ValueError(f"{where}: threshold must be positive and finite, got {threshold}")
    return tensor


def _check_settings(where: str, confidence: float, max_samples: int, generator: object) -> None:
    if not isinstance(confidence, Real) or not 0 < confidence <= 1:
        raise ValueError(f"{where}: confidence must be above 0 and at most 1, got {confidence!r}")
    if not isinstance(max_samples, Integral) or max_samples < 1:
        raise ValueError(f"{where}: max_samples must be a positive integer, got {max_samples!r}")
    if not isinstance(generator, torch.Generator | None):
        raise TypeError(f"{where}: generator must be a torch.Generator or None, got {generator!r}")
