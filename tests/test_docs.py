"""The code in the README and docs/, and every example."""

import re
import runpy
import sys

import pytest
import torch

from torchlie import SE3

from .helpers import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_code_runs_and_its_links_lead_somewhere(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = page.read_text(encoding="utf-8")
    code = "\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL))
    exec(compile(code, page.name, "exec"), {"__name__": "docs"})
    for target, anchor in re.findall(r"\]\(([\w./]+)(?:#([\w-]+))?\)", text):
        linked = page.parent / target
        assert linked.exists()
        if anchor:
            assert f"# {anchor.replace('-', ' ')}\n" in linked.read_text(encoding="utf-8").lower()


@pytest.fixture
def example(tmp_path, monkeypatch, capsys):
    """Run an example; gives its variables and what it printed."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(ROOT / "examples")

    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *arguments])
        variables = runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")
        return variables, capsys.readouterr().out

    yield run
    torch.set_printoptions(profile="default")


def test_frames(example):
    variables, printed = example("frames.py")
    assert variables["point_in_a"].tolist() == pytest.approx([1, 3, 0.5])
    assert "t = 0.50: 45.0°" in printed


def test_refine_cameras(example):
    variables, _ = example("refine_cameras.py")
    assert SE3.minus(variables["cameras"](), variables["truth"]).abs().max() < 0.01


def test_learn_noise(example, tmp_path):
    variables, _ = example("learn_noise.py")
    assert variables["learned"].tolist() == pytest.approx([0.2, 0.1, 0.3, 0.05], rel=0.1)
    assert (tmp_path / "track.png").exists()


def test_both_filters_are_consistent_and_the_invariant_one_for_longer(example):
    _, printed = example("compare_filters.py")
    rows = [re.sub("[°%]", "", line).split() for line in printed.splitlines()[1:]]
    table = {(name, int(degrees)): list(map(float, rest)) for name, degrees, *rest in rows}
    # The mean of 2,000 chi-squared values of three degrees has a deviation of 0.055.
    for name in ("extended", "invariant"):
        assert table[name, 2] == pytest.approx([3, 3, 0], abs=0.2)
    assert table["invariant", 45][0] < 3.3 < 30 < table["extended", 45][0]
    assert table["invariant", 45][2] < table["extended", 45][2] / 2
