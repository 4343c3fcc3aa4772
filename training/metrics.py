"""Errors of predicted poses, and their summary."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlie.nn import GeodesicLoss, PoseGaussian

CHI_SQUARED_90 = 10.6446  # the 90% point for six degrees of freedom

rotation_error = GeodesicLoss(translation_weight=0, reduction="none")
translation_error = GeodesicLoss(rotation_weight=0, reduction="none")


class Results(NamedTuple):
    """A whole validation or test set, on the CPU."""

    features: Tensor
    truth: Tensor
    poses: Tensor
    scale_tril: Tensor | None

    def squared_mahalanobis(self) -> Tensor:
        assert self.scale_tril is not None
        return PoseGaussian(self.poses, self.scale_tril).squared_mahalanobis(self.truth)


def errors(poses: Tensor, truth: Tensor) -> tuple[Tensor, Tensor]:
    """In degrees, and in the data's unit of length."""
    poses, truth = poses.double(), truth.double()
    return torch.rad2deg(rotation_error(poses, truth)), translation_error(poses, truth)


def summarise(results: Results, floor: Tensor | None = None) -> dict[str, float]:
    degrees, distance = errors(results.poses, results.truth)
    summary = {
        "samples": len(degrees),
        "rotation_median_deg": float(np.median(degrees)),
        "rotation_mean_deg": degrees.mean().item(),
        "translation_median": float(np.median(distance)),
        "translation_mean": distance.mean().item(),
        "fraction_over_5_deg": (degrees > 5).double().mean().item(),
    }
    if floor is not None:
        best = summarise(results._replace(poses=floor, scale_tril=None))
        summary |= {f"floor_{name}": value for name, value in best.items() if name != "samples"}
    if results.scale_tril is not None:
        inside = results.squared_mahalanobis() <= CHI_SQUARED_90
        summary["coverage_90"] = inside.double().mean().item()
    return summary


def as_table(summary: dict[str, float], unit: str) -> str:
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
