"""Associating the poses of an estimate with those of its reference."""

import warnings
from collections.abc import Hashable, Sequence

import torch
from torch import Tensor

from .._utils.files import path_parts
from .trajectory import Trajectory, check_trajectory

Pairs = tuple[Tensor, Tensor]  # These are indices into the reference and into the estimate.


def paired(reference: Trajectory, estimate: Trajectory, max_gap: float) -> tuple[Tensor, Tensor]:
    """Return both trajectories' poses (P, 4, 4), paired by time, else name, else frame number."""
    check_trajectory("reference", reference)
    check_trajectory("estimate", estimate)
    if not max_gap >= 0:
        raise ValueError(f"max_time_gap must not be negative, got {max_gap}")
    if reference.timestamps_ns is not None and estimate.timestamps_ns is not None:
        pairs = _by_time(reference.timestamps_ns, estimate.timestamps_ns, max_gap)
    else:
        pairs = _by_name(reference.names, estimate.names) or _by_frame(reference, estimate)
    return reference.poses[pairs[0]], estimate.poses[pairs[1]]


def _by_time(reference: Tensor, estimate: Tensor, max_gap: float) -> Pairs:
    gap_ns = round(min(max_gap, 9e9) * 1e9)
    if len(reference) < len(estimate):
        in_reference, in_estimate = _nearest(reference, estimate, gap_ns)
    else:
        in_estimate, in_reference = _nearest(estimate, reference, gap_ns)
    if len(in_reference) == 0:
        raise ValueError(
            f"the trajectories do not overlap: no stamps are within {max_gap} s of each other. "
            f"The reference spans {_span(reference)}, and the estimate {_span(estimate)}"
        )
    return in_reference, in_estimate


def _span(stamps: Tensor) -> str:
    return f"{int(stamps.min()) / 1e9:.3f} to {int(stamps.max()) / 1e9:.3f} s"


def _nearest(few: Tensor, many: Tensor, max_gap: int) -> Pairs:
    """Match each of ``few`` to the nearest of ``many``, in time order. The earlier wins a tie."""
    (few, few_order), (many, many_order) = few.cpu().sort(stable=True), many.cpu().sort(stable=True)
    after = torch.searchsorted(many, few).clamp(max=len(many) - 1)
    before = (after - 1).clamp(min=0)
    nearest = torch.where((few - many[before]).abs() <= (many[after] - few).abs(), before, after)
    close = (many[nearest] - few).abs() <= max_gap
    return few_order[close], many_order[nearest[close]]


def _by_name(reference: list[str] | None, estimate: list[str] | None) -> Pairs | None:
    """Pair by the longest path endings that match, since tools differ in folders and extensions."""
    if reference is None or estimate is None:
        return None
    paths = [[path_parts(name) for name in names] for names in (reference, estimate)]
    depth = max(len(path) for each in paths for path in each)
    candidates: list[list[Sequence[Hashable]]] = [[reference, estimate]]
    candidates += [[[path[-n:] for path in each] for each in paths] for n in range(depth, 0, -1)]
    for keys in candidates:
        if all(len({*each}) == len(each) for each in keys) and (pairs := _matched(*keys)):
            return pairs
    warnings.warn("the names do not match one to one, so poses are paired by index", stacklevel=4)
    return None


def _matched(reference: Sequence[Hashable], estimate: Sequence[Hashable]) -> Pairs | None:
    places = {key: index for index, key in enumerate(estimate)}
    pairs = [(index, places[key]) for index, key in enumerate(reference) if key in places]
    return (torch.tensor(pairs)[:, 0], torch.tensor(pairs)[:, 1]) if pairs else None


def _by_frame(reference: Trajectory, estimate: Trajectory) -> Pairs:
    """Pair by frame number. Poses that have none are numbered from 0."""
    numbered = [each.frames for each in (reference, estimate) if each.frames is not None]
    has_gaps = any((frames.diff() != 1).any() for frames in numbered)
    if len(reference) == len(estimate) and len(numbered) < 2 and not has_gaps:
        return torch.arange(len(reference)), torch.arange(len(estimate))
    counted = [len(each) for each in (reference, estimate) if each.frames is None]
    if not numbered or (counted and not 0 <= numbered[0].min() <= numbered[0].max() < counted[0]):
        raise ValueError(
            "without stamps poses are paired by index, but the reference has "
            f"{len(reference)} and the estimate {len(estimate)}"
            + "".join(f", with frame numbers up to {frames.max()}" for frames in numbered)
        )
    frames = [torch.arange(len(t)) if t.frames is None else t.frames for t in (reference, estimate)]
    pairs = _nearest(frames[0], frames[1], max_gap=0)
    if len(pairs[0]) == 0:
        raise ValueError("the trajectories do not overlap: they share no frame number")
    return pairs
