"""Plotting an estimated trajectory over its reference."""

import os
from pathlib import Path
from typing import TYPE_CHECKING

from .._utils.files import write_atomically
from .._utils.labels import LABEL_STYLE, fit_label
from ..groups import SE3, Sim3
from .metrics import Alignment, absolute_error
from .trajectory import Trajectory

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot(
    reference: Trajectory,
    estimate: Trajectory,
    align: Alignment = "se3",
    max_time_gap: float = 0.01,
    *,
    labels: tuple[str, str] = ("reference", "estimate"),
    path: str | os.PathLike[str] | None = None,
) -> "Figure":
    """Draw both paths, and beside them the translation error of each pair.

    The paths are seen along the axis on which the reference moves least.

    Args:
        reference: The ground truth.
        estimate: The trajectory to score.
        align: The alignment of the estimate, "se3", "sim3", "origin" or None, as in
            `absolute_error`.
        max_time_gap: The largest difference between the timestamps of a pair, in seconds.
        labels: The legend's plain text for the reference and for the estimate.
        path: A file to save the figure in, whose suffix gives the image format, or None.

    Returns:
        The Matplotlib figure.

    Raises:
        ModuleNotFoundError: Matplotlib is not installed.
        ValueError: An option is invalid, or the poses cannot be paired.
    """
    try:
        from matplotlib.figure import Figure
    except ModuleNotFoundError:
        raise ModuleNotFoundError("plot needs matplotlib: pip install matplotlib") from None
    errors = absolute_error(reference, estimate, align, max_time_gap)
    true_path = SE3.translation(reference.poses).detach().cpu()
    aligned_path = Sim3.act(errors.alignment, SE3.translation(estimate.poses)).detach().cpu()
    across, up = sorted(true_path.std(0, correction=0).topk(2).indices.tolist())

    figure = Figure(figsize=(11, 4.8), layout="constrained")
    paths, series = figure.subplots(1, 2)
    lines = paths.plot(true_path[:, across], true_path[:, up], color="0.6")
    lines += paths.plot(aligned_path[:, across], aligned_path[:, up], color="#d95f02", linewidth=1)
    paths.set_aspect("equal", adjustable="datalim")
    paths.set(xlabel="xyz"[across], ylabel="xyz"[up], title=f"Alignment: {align or 'none'}")
    # The labels are set afterwards, so that a leading underscore or a dollar sign is only text.
    for text, label in zip(paths.legend(lines, ["a", "b"]).get_texts(), labels, strict=True):
        text.set(text=fit_label(str(label), width=48, lines=2), size=9, **LABEL_STYLE)
    series.plot(errors.translation.detach().cpu(), color="#d95f02", linewidth=1)
    series.set(xlabel="pair", ylabel="translation error", ylim=(0, None))
    series.set_title(f"RMSE {errors.translation_statistics.rmse:.4g}")
    if path is not None:
        with write_atomically(path) as file:
            figure.savefig(file, format=Path(path).suffix[1:] or "png")
    return figure
