"""The code in the README and docs/, and every example."""

import inspect
import re
import runpy
import sys

import pytest
import torch

import torchlie
import torchlie_training
from torchlie import SE3

from .helpers import ROOT, real_file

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


def public_names():
    modules = [torchlie, torchlie_training]
    modules += [x for name in torchlie.__all__ if inspect.ismodule(x := getattr(torchlie, name))]
    for module in modules:
        for name in module.__all__:
            yield name
            if inspect.isclass(kind := getattr(module, name)):
                own = [base for base in kind.__mro__ if base.__module__.startswith("torchlie")]
                bases = [base for base in kind.__mro__ if base not in own]
                members = {member for base in own for member in vars(base) if member[0] != "_"}
                yield from (m for m in members if not any(hasattr(base, m) for base in bases))


def test_every_public_name_is_in_the_reference():
    text = "\n".join(page.read_text(encoding="utf-8") for page in PAGES[1:])
    quoted = re.findall(r"`([^`\n]+)`", re.sub(r"```.*?```", "", text, flags=re.DOTALL))
    assert not {*public_names()} - {*re.findall(r"\w+", " ".join(quoted))}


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


def test_pose_graph(example, tmp_path):
    variables, _ = example("pose_graph.py")
    # 80 loops leave half a chi-squared of 240 degrees: 120, with a deviation of 11.
    assert variables["solution"].cost.item() == pytest.approx(120, abs=33)
    before, after = (
        (variables[x].poses - variables["truth"]).norm() for x in ("graph", "solution")
    )
    assert after < before
    assert (tmp_path / "pose_graph.png").exists()


def test_calibration_finds_the_camera_that_made_the_pixels(example):
    variables, _ = example("calibrate.py")
    assert variables["found"][:5].tolist() == pytest.approx([800, 0, 810, 310, 235], abs=4)


def test_calibration_gives_zhangs_result(example):
    variables, _ = example("calibrate.py", str(real_file("data/zhang")))
    published = [832.5, 0.204494, 832.53, 303.959, 206.585, -0.228601, 0.190353]
    assert variables["found"].tolist() == pytest.approx(published, abs=0.01)


def test_bundle_adjustment_reaches_the_noise(example):
    variables, _ = example("bundle_adjustment.py")
    assert variables["solution"].converged
    assert 0.15 < variables["solution"].cost / len(variables["bundle"].pixels) < 0.25


def test_bundle_adjustment_of_a_ladybug_problem(example):
    path = real_file("data/bundle/problem-49-7776-pre.txt")
    variables, _ = example("bundle_adjustment.py", str(path))
    assert variables["adjust"](variables["bundle"], 0)[0].cost.item() == pytest.approx(850_912.46)
    assert variables["solution"].cost < 13_380


def test_a_network_learns_to_distrust_wrong_matches(example):
    variables, _ = example("learn_weights.py")
    assert variables["learned"].median() < variables["uniform"].median() / 4


def test_inverse_kinematics_reaches_its_targets(example):
    variables, _ = example("inverse_kinematics.py")
    assert (variables["errors"] < 1e-4).float().mean() > 0.9


def test_diffusion_finds_every_mode(example):
    variables, _ = example("diffuse_rotations.py", "400")
    assert variables["angles"].median() < 0.4
    assert variables["shares"].min() > 0.1
