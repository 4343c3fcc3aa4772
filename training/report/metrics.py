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
    inliers: Tensor | None = None  # Poses from RANSAC have a count and a flag each.
    success: Tensor | None = None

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


def summarise(results: Results, references: dict[str, Tensor] | None = None) -> dict[str, float]:
    """Compute the entries of metrics.json. Those of other poses get their name as a prefix."""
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
    for prefix, poses in (references or {}).items():
        other = summarise(Results(results.truth, poses, None))
        summary |= {f"{prefix}_{name}": value for name, value in other.items() if name != "samples"}
    if results.success is not None:
        summary["fraction_localized"] = results.success.double().mean().item()
    if results.scale_tril is not None:
        summary["coverage_90"] = (results.relative_distances() <= 1).double().mean().item()
    return summary


def medians(summary: dict[str, float], prefix: str) -> dict[str, float]:
    """Pick the median errors out of a summary, and put ``prefix`` before their names."""
    return {prefix + name: summary[name] for name in MEDIANS if name in summary}


def loses_to_baseline(summary: dict[str, float]) -> bool:
    """Tell whether there is a baseline, and the model fails to beat one of its medians."""
    names = (name for name in MEDIANS if f"baseline_{name}" in summary)
    return any(summary[name] >= summary[f"baseline_{name}"] for name in names)


def as_table(summary: dict[str, float], unit: str) -> str:
    """Format a summary as a table for the terminal."""
    rows = [
        ("rotation median (deg)", "rotation_median_deg", ".3f"),
        (f"translation median ({unit})", "translation_median", ".5f"),
        ("over 5 deg", "fraction_over_5_deg", ".2%"),
        ("inside the 90% region", "coverage_90", ".1%"),
        ("localised", "fraction_localized", ".1%"),
    ]
    others = [name for name in ("floor", "baseline") if f"{name}_{MEDIANS[0]}" in summary]
    heading = f"{summary['samples']} test poses"
    lines = [f"{heading:<32}" + "".join(f" {name:>10}" for name in ("model", *others))]
    for label, name, spec in rows:
        keys = (name, *(f"{other}_{name}" for other in others))
        values = [summary[key] for key in keys if key in summary]
        if values:
            lines.append(f"{label:<32}" + "".join(f" {value:>10{spec}}" for value in values))
    if "baseline" in others:
        lines.append("The baseline is the pose of the most similar training image.")
    return "\n".join(lines)
