"""Errors of predicted poses, and their summary."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlie import SE3, SO3, LieGroup
from torchlie.nn import GeodesicLoss, PoseGaussian

CHI_SQUARED_90 = {6: 10.6446, 3: 6.2514}  # These are 90% quantiles, by degrees of freedom.
MEDIANS = ("rotation_median_deg", "translation_median")

_ANGLE = {g.matrix_size: GeodesicLoss(1, 0, "none", group=g) for g in (SE3, SO3)}
_DISTANCE = GeodesicLoss(rotation_weight=0, reduction="none")


def group_of(poses: Tensor) -> type[LieGroup]:
    """Return SO3 for matrices (..., 3, 3), and SE3 for (..., 4, 4)."""
    return SO3 if poses.shape[-1] == 3 else SE3


def angle_and_distance(poses: Tensor, truth: Tensor) -> tuple[Tensor, Tensor]:
    """Return the rotation error in radians and the translation error, which is 0 in SO(3)."""
    angle = _ANGLE[poses.shape[-1]](poses, truth)
    return angle, _DISTANCE(poses, truth) if group_of(poses) is SE3 else torch.zeros_like(angle)


class Results(NamedTuple):
    """The true and predicted poses of a batch or a whole set, on the CPU.

    ``scale_tril`` holds the Cholesky factors of the predicted covariances, if there are any.
    """

    truth: Tensor
    poses: Tensor
    scale_tril: Tensor | None
    rows: Tensor | None = None  # These index the validation or test set.

    def relative_distances(self) -> Tensor:
        """Return squared Mahalanobis distances (N,), scaled to 1 at the edge of the 90% region."""
        assert self.scale_tril is not None
        group, gaussian = group_of(self.poses), PoseGaussian(self.poses, self.scale_tril)
        return gaussian.squared_mahalanobis(self.truth, group).double() / CHI_SQUARED_90[group.dof]


def joined(batches: Iterable[Results]) -> Results:
    """Concatenate the results of several batches."""
    columns = zip(*batches, strict=True)
    return Results._make(None if column[0] is None else torch.cat(column) for column in columns)


def errors(poses: Tensor, truth: Tensor) -> tuple[Tensor, ...]:
    """Return the rotation errors in degrees and, in SE(3), the translation errors."""
    angle, distance = angle_and_distance(poses.double(), truth.double())
    return (angle.rad2deg(), distance) if group_of(poses) is SE3 else (angle.rad2deg(),)


def summarise(results: Results, floor: Tensor | None = None) -> dict[str, float]:
    """Compute the entries of metrics.json, also for the poses ``floor`` if they are given."""
    degrees, *distances = errors(results.poses, results.truth)
    summary = {
        "samples": len(degrees),
        "rotation_median_deg": float(np.median(degrees)),
        "rotation_mean_deg": degrees.mean().item(),
    }
    for distance in distances:
        summary["translation_median"] = float(np.median(distance))
        summary["translation_mean"] = distance.mean().item()
    summary["fraction_over_5_deg"] = (degrees > 5).double().mean().item()
    if floor is not None:
        best = summarise(results._replace(poses=floor, scale_tril=None))
        summary |= {f"floor_{name}": value for name, value in best.items() if name != "samples"}
    if results.scale_tril is not None:
        summary["coverage_90"] = (results.relative_distances() <= 1).double().mean().item()
    return summary


def medians(summary: dict[str, float], prefix: str) -> dict[str, float]:
    """Pick the median errors out of a summary, and put ``prefix`` before their names."""
    return {prefix + name: summary[name] for name in MEDIANS if name in summary}


def as_table(summary: dict[str, float], unit: str) -> str:
    """Format a summary as a table for the terminal."""
    rows = [
        ("rotation median (deg)", "rotation_median_deg", ".3f"),
        (f"translation median ({unit})", "translation_median", ".5f"),
        ("over 5 deg", "fraction_over_5_deg", ".2%"),
        ("inside the 90% region", "coverage_90", ".1%"),
    ]
    has_floor = "floor_translation_median" in summary
    heading = f"{summary['samples']} test poses"
    lines = [f"{heading:<32}{'model':>10}" + f"{'floor':>10}" * has_floor]
    for label, name, spec in rows:
        values = [summary[key] for key in (name, f"floor_{name}") if key in summary]
        if values:
            lines.append(f"{label:<32}" + "".join(f"{value:>10{spec}}" for value in values))
    return "\n".join(lines)
