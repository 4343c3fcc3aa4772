"""Running torchlie-train in the tests' own process. They load this as a plugin."""

import os
import sys

import pytest
import torch
from matplotlib.figure import Figure

from torchlie_training.__main__ import main
from torchlie_training.report.figure import draw_report
from torchlie_training.runs import outputs


@pytest.fixture
def pictures():
    """Ask for this to have report.png drawn, which takes longer than a tiny run."""


@pytest.fixture
def train(tmp_path, monkeypatch, request):
    """Run the command in this process, in an empty folder."""
    if "pictures" not in request.fixturenames:
        monkeypatch.setattr(outputs, "draw_report", lambda *_: Figure(figsize=(1, 1)))
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(os, "environ", os.environ.copy())
    # Tiny models gain nothing from threads, which spin while they wait for a busy core.
    threads = torch.get_num_threads()
    torch.set_num_threads(1)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["torchlie-train", *map(str, arguments)])
        main()

    yield run
    torch.set_num_threads(threads)


@pytest.fixture
def refusal(train, capsys):
    def run(*arguments):
        capsys.readouterr()
        with pytest.raises(SystemExit, match="2"):
            train(*arguments)
        [line] = capsys.readouterr().err.splitlines()
        return line

    return run


@pytest.fixture
def drawn(monkeypatch, pictures):
    """The figures of the reports."""
    figures = []

    def draw(*arguments):
        figures.append(draw_report(*arguments))
        return figures[-1]

    monkeypatch.setattr(outputs, "draw_report", draw)
    return figures
