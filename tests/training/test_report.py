"""The legibility of report.png."""

from itertools import combinations

import pytest
import torch
from matplotlib.backends.backend_agg import FigureCanvasAgg

from torchlie import SE3
from torchlie_training.report.figure import draw_report
from torchlie_training.report.metrics import Results
from torchlie_training.tasks.base import Shown
from torchlie_training.tasks.images import Images

NAMES = [
    "images/frame-000100.color.jpg",
    "W" * 160 + ".png",
    "start/" + "a long folder/" * 40 + "end.png",
    "厨房/$a^$\n\udcff.png",
]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("names", [NAMES[:1] * 4, NAMES], ids=["short", "long"])
@pytest.mark.exhaustive
def test_no_text_is_cut_off_or_overlaps(names):
    truth, poses = SE3.random(2, 4)
    poses[:, :3, 3] *= 1e4
    samples = [
        Shown(torch.zeros(8, 8, 3), *each, 1.0) for each in zip(truth, poses, names, strict=True)
    ]
    task = object.__new__(Images)
    figure = draw_report(names[2], task, [], Results(truth, poses, None), None, samples)
    FigureCanvasAgg(figure).draw()
    pictures = figure.axes[-4:]
    texts = [text for part in (figure, *figure.subfigs) for text in part.texts]
    texts += [text for axes in figure.axes for text in (axes.title, axes.xaxis.label)]
    boxes = [artist.get_window_extent() for artist in texts + pictures]
    assert all(figure.bbox.contains(*corner) for box in boxes for corner in box.corners())
    assert not any(a.overlaps(b) for a, b in combinations(boxes, 2))

    shown = [axes.get_xlabel().replace("\n", "") for axes in pictures]
    assert shown[:2] == names[:2]
    assert (shown[2][:6], shown[2][-7:]) == (names[2][:6], names[2][-7:])
