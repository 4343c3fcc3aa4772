"""Draws report.png, with learning curves, the distribution of errors and some example poses."""

from typing import Any

import torch
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter
from torch import Tensor

from torchlie._utils.labels import LABEL_STYLE, fit_label

from .drawing import MODEL_COLOUR, Illustrator, Shown
from .metrics import MEDIANS, Results, errors

_MODEL: dict[str, Any] = {"color": MODEL_COLOUR, "label": "model"}
_DASHED: dict[str, Any] = {"color": "0.2", "linestyle": "--", "linewidth": 1.2}
_REFERENCES = {"floor": "floor", "baseline": "most similar training image"}
# By the prefix of their keys in the history.
_CURVES: dict[str, Any] = {
    "": _MODEL | {"marker": ".", "label": "validation"},
    "training_": {"color": "#1b6ca8", "marker": ".", "label": "training rows"},
    "floor_": _DASHED | {"label": "floor of the validation set"},
    "baseline_": _DASHED | {"label": _REFERENCES["baseline"]},
}
_SHOWN = {"median": 0.5, "90th percentile": 0.9, "99th percentile": 0.99, "worst": 1.0}


def choose_examples(results: Results) -> Tensor:
    """Return the indices of the results at the quantiles of rotation error that get a picture."""
    order = errors(results.poses, results.truth)[0].argsort()
    return order[[round(quantile * (len(order) - 1)) for quantile in _SHOWN.values()]]


def draw_report(
    source: str,
    task: Illustrator,
    history: list[dict[str, float]],
    results: Results,
    references: dict[str, Tensor] | None,
    samples: list[Shown],
    verdict: str = "",
) -> Figure:
    """Draw the report of a test on the data called ``source``.

    ``history`` has a summary of each validation, ``references`` the poses of the floor or the
    baseline, and ``samples`` those that ``choose_examples`` picked. ``verdict`` follows the title.
    """
    # Constrained layout misjudges the margins of square axes. So the lower row is tall enough for
    # a picture as wide as its column, with its title and four lines of a name.
    figure = Figure(figsize=(13, 8.8), dpi=100, layout="constrained")
    title = f"{fit_label(source, width=100, lines=1)}: {len(results.poses):,} test poses"
    figure.suptitle(f"{title}\n{verdict}".strip(), **LABEL_STYLE)
    grid = figure.add_gridspec(2, 1, height_ratios=(1, 1.5))
    curves, poses = figure.add_subfigure(grid[0]), figure.add_subfigure(grid[1])
    labels = ("rotation error (degrees)", f"translation error ({task.unit})")
    achieved = errors(results.poses, results.truth)
    others = {name: errors(poses, results.truth) for name, poses in (references or {}).items()}
    left, right = curves.subplots(1, 2 * len(achieved)).reshape(2, -1)
    for k, values in enumerate(achieved):
        _learning_curve(left[k], history, MEDIANS[k], labels[k])
        _distribution(right[k], values, labels[k], {name: each[k] for name, each in others.items()})

    poses.suptitle("Test poses, ranked by rotation error")
    for k, (title, shown) in enumerate(zip(_SHOWN, samples, strict=True)):
        axes = poses.add_subplot(1, 4, 1 + k, projection=task.projection)
        task.picture(axes, shown)
        degrees, *distances = errors(shown.pose, shown.truth)
        distance = "".join(f", {value:.2g} {task.unit}" for value in distances)
        axes.set_title(f"{title}\n{degrees:.2f}°{distance}", size=10)
    if (entries := axes.get_legend_handles_labels())[0]:
        poses.legend(*entries, loc="outside lower center", ncols=3, frameon=False)
    return figure


def _learning_curve(axes: Any, history: list[dict[str, float]], name: str, label: str) -> None:
    for prefix, style in _CURVES.items():
        if entries := [entry for entry in history if prefix + name in entry]:
            axes.plot([e["step"] for e in entries], [e[prefix + name] for e in entries], **style)
    axes.set(xlabel="training step", ylabel=label, yscale="log", title="Median during training")
    axes.xaxis.set_major_locator(MaxNLocator(4, integer=True, min_n_ticks=1))
    _plain_numbers(axes.yaxis)
    if axes.lines:
        axes.legend(fontsize=8)


def _distribution(axes: Any, achieved: Tensor, label: str, others: dict[str, Tensor]) -> None:
    styled = [(values, _DASHED | {"label": _REFERENCES[name]}) for name, values in others.items()]
    for values, style in [(achieved, _MODEL), *styled]:
        axes.plot(values.sort().values, torch.linspace(0, 1, len(values)), **style)
    axes.set(xlabel=label, ylabel="share of poses below", xscale="log", title="Test errors")
    _plain_numbers(axes.xaxis)
    axes.grid(alpha=0.3)
    if others:
        axes.legend(fontsize=8, loc="upper left")


def _plain_numbers(axis: Any) -> None:
    """Label a log axis 0.3 in place of 3 × 10⁻¹, at a few places however long it is."""
    low, high = axis.get_view_interval()
    steps = (1,) if high > 100 * low else (1, 2, 5)
    axis.set_major_locator(LogLocator(subs=steps, numticks=6) if high > 5 * low else MaxNLocator(4))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(NullFormatter())
