"""report.png: learning curves, the distribution of errors, and some poses."""

from itertools import combinations, product
from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter
from torch import Tensor

from torchlie import SE3, SO3

from . import synthetic
from .metrics import MEDIANS, Results, errors, group_of

_MODEL = {"color": "#d95f02", "label": "model"}
_FLOOR = {"color": "0.2", "linestyle": "--", "linewidth": 1.2, "label": "floor"}
_TRUTH = {"color": "#7fb2d6", "linewidth": 4, "solid_capstyle": "round"}
# By the prefix of their keys in the history.
_CURVES: dict[str, Any] = {
    "": _MODEL | {"marker": ".", "label": "validation"},
    "training_": {"color": "#1b6ca8", "marker": ".", "label": "training rows"},
    "floor_": _FLOOR | {"label": "floor of the validation set"},
}
_SHOWN = {"median": 0.5, "90th percentile": 0.9, "99th percentile": 0.99, "worst": 1.0}


def draw_report(
    path: str | None, history: list[dict[str, float]], results: Results, floor: Tensor | None
) -> Figure:
    figure = Figure(figsize=(13, 7.2), dpi=100, layout="constrained")
    source = Path(path).name if path else "Synthetic keypoints"
    figure.suptitle(f"{source}: {len(results.poses):,} test poses", parse_math=False)
    grid = figure.add_gridspec(2, 1, height_ratios=(1, 1.15))
    curves, poses = figure.add_subfigure(grid[0]), figure.add_subfigure(grid[1])
    unit = "data's unit" if path else "m"
    labels = ("rotation error (degrees)", f"translation error ({unit})")
    achieved = errors(results.poses, results.truth)
    best = (None, None) if floor is None else errors(floor, results.truth)
    left, right = curves.subplots(1, 2 * len(achieved)).reshape(2, -1)
    for k, values in enumerate(achieved):
        _learning_curve(left[k], history, MEDIANS[k], labels[k])
        _distribution(right[k], values, labels[k], best[k])

    poses.suptitle("Test poses, ranked by rotation error")
    order = achieved[0].argsort()
    for k, (title, quantile) in enumerate(_SHOWN.items()):
        row = order[round(quantile * (len(order) - 1))]
        axes = poses.add_subplot(1, 4, 1 + k, projection="3d" if path else None)
        if results.features is None:
            _frames(axes, results.truth[row], results.poses[row], results.truth)
        else:
            _camera_view(axes, results.truth[row], results.poses[row], results.features[row])
        distance = "".join(f", {values[row]:.2g} {unit}" for values in achieved[1:])
        axes.set_title(f"{title}: {achieved[0][row]:.2f}°{distance}", size=10)
    entries = axes.get_legend_handles_labels()
    poses.legend(*entries, loc="outside lower center", ncols=3, frameon=False)
    return figure


def _learning_curve(axes: Any, history: list[dict[str, float]], name: str, label: str) -> None:
    for prefix, style in _CURVES.items():
        if entries := [entry for entry in history if prefix + name in entry]:
            axes.plot([e["step"] for e in entries], [e[prefix + name] for e in entries], **style)
    axes.set(xlabel="training step", ylabel=label, yscale="log", title="Median during training")
    _plain_numbers(axes.yaxis)
    if axes.lines:
        axes.legend(fontsize=8)


def _distribution(axes: Any, achieved: Tensor, label: str, floor: Tensor | None) -> None:
    for values, style in ((achieved, _MODEL), (floor, _FLOOR)):
        if values is not None:
            axes.plot(values.sort().values, torch.linspace(0, 1, len(values)), **style)
    axes.set(xlabel=label, ylabel="share of poses below", xscale="log", title="Test errors")
    _plain_numbers(axes.xaxis)
    axes.grid(alpha=0.3)
    if floor is not None:
        axes.legend(fontsize=8, loc="upper left")


def _plain_numbers(axis: Any) -> None:
    """Label a log axis 0.3 in place of 3 × 10⁻¹, at a few places however long it is."""
    low, high = axis.get_view_interval()
    steps = (1,) if high > 100 * low else (1, 2, 5) if high > 4 * low else range(1, 10)
    axis.set_major_locator(LogLocator(subs=steps, numticks=6))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(NullFormatter())


def _camera_view(axes: Any, truth: Tensor, pose: Tensor, features: Tensor) -> None:
    corners = synthetic.CUBE / 2 * torch.tensor([*product((-1.0, 1.0), repeat=3)])
    edges = [(i, j) for i, j in combinations(range(8), 2) if (i ^ j).bit_count() == 1]
    for shown, style, label in (
        (truth, _TRUTH, "true"),
        (pose, {"color": _MODEL["color"]}, "predicted"),
    ):
        ends = synthetic.to_pixels(SE3.act(shown, corners))[torch.tensor(edges)]
        axes.plot(ends[..., 0].T, ends[..., 1].T, **style)[0].set_label(label)
    pixels, visible = synthetic.split_features(features)
    axes.scatter(*pixels[visible[:, 0] > 0].T, s=9, color="0.2", zorder=3, label="keypoints")
    axes.set_aspect("equal", adjustable="datalim")
    axes.set(xlabel="pixels")
    axes.invert_yaxis()


def _frames(axes: Any, truth: Tensor, pose: Tensor, all_poses: Tensor) -> None:
    """Both sets of axes, about the true position, at a quarter of the data's spread in length."""
    if group_of(pose) is SO3:
        size, origin = 1.0, torch.zeros(3)
    else:
        size = SE3.translation(all_poses).std(0, correction=0).norm().item() / 4 or 1.0
        origin = SE3.translation(truth)
    rays = torch.stack([torch.zeros(3, 3), size * torch.eye(3)], dim=1)
    for shown, style, label in (
        (truth, _TRUTH, "true"),
        (pose, {"color": _MODEL["color"]}, "predicted"),
    ):
        for k, ray in enumerate(group_of(pose).act(shown, rays) - origin):
            axes.plot(*ray.T, label=None if k else label, **style)
    axes.set_aspect("equal")
    axes.locator_params(nbins=3)
    axes.tick_params(labelsize=7)
