"""The code in the README and docs/, the docstrings, the site's tools and every example."""

import doctest
import inspect
import re
import runpy
import sys
from importlib import import_module

import pytest
import torch
import yaml

import torchlie
import torchlie_training
from torchlie import SE3, LieGroup
from torchlie.optim import PnPSolution, Solution
from website import pages
from website.public import public_members, public_modules, public_objects
from website.reference import reference_pages

from .helpers import ROOT, real_file

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_code_runs_and_its_links_lead_somewhere(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = page.read_text(encoding="utf-8")
    code = "\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL))
    exec(compile(code, page.name, "exec"), {"__name__": "docs"})
    for target, anchor in re.findall(r"\]\(([\w./-]+)(?:#([\w-]+))?\)", text):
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


def public_callables():
    """Each public function, class and method once, by its dotted name."""
    found = {}
    for module in public_modules():
        for name, value in public_objects(module).items():
            path = f"{module.__name__}.{name}"
            found[path] = value
            for member in public_members(value) if inspect.isclass(value) else ():
                found[f"{path}.{member}"] = getattr(value, member)
    return {
        path: value
        for path, value in found.items()
        if callable(value) and not isinstance(value, property)
    }


def undocumented_parameters(value):
    """The parameters that have no entry under Args, or under Attributes for a record class."""
    never_constructed = LieGroup | Exception | torch.autograd.Function | Solution | PnPSolution
    if inspect.isclass(value) and issubclass(value, never_constructed):
        return []
    is_record = hasattr(value, "_fields") or hasattr(value, "__dataclass_fields__")
    headings = "Args|Attributes" if is_record else "Args"
    sections = re.findall(rf"^(?:{headings}):\n((?: .*\n|\n)*)", f"{inspect.getdoc(value)}\n", re.M)
    entries = re.findall(r"^    \**(\w+)(?: \(.*\))?:\s+\S", "".join(sections), re.M)
    return [name for name in inspect.signature(value).parameters if name not in {"self", *entries}]


def test_every_public_callable_documents_its_parameters():
    callables = public_callables()
    assert {"torchlie.SE3.plus", "torchlie.optim.read_g2o", "torchlie.nn.PoseHead"} <= {*callables}
    missing = {path: undocumented_parameters(value) for path, value in callables.items()}
    lines = [f"{path}: {', '.join(names)}" for path, names in missing.items() if names]
    assert not lines, "\n".join(lines)


def test_a_parameter_counts_as_documented_only_by_its_own_entry_under_args():
    def function(a, b, c, d, *e):
        """Mention b.

        Args:
            a: It is like
                c: a continuation.
            *e: The rest.

        Returns:
            d: A result.
        """

    assert undocumented_parameters(function) == ["b", "c", "d"]


def modules_with_doctests():
    for package, folder in (
        ("torchlie", ROOT / "torchlie"),
        ("torchlie_training", ROOT / "training"),
    ):
        for file in sorted(folder.rglob("*.py")):
            if ">>> " in file.read_text(encoding="utf-8"):
                parts = file.relative_to(folder).with_suffix("").parts
                yield ".".join([package, *parts]).removesuffix(".__init__")


@pytest.mark.parametrize("name", [*modules_with_doctests()])
def test_the_examples_in_docstrings_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # They get none of the module's variables, since a reader who copies one has none either.
    result = doctest.testmod(
        import_module(name), globs={}, optionflags=doctest.ELLIPSIS, verbose=False
    )
    assert result.attempted > 0
    assert result.failed == 0


def test_the_site_has_every_page_and_the_gallery_every_example():
    navigation = str(yaml.safe_load((ROOT / "mkdocs.yml").read_text(encoding="utf-8"))["nav"])
    assert not [page.name for page in PAGES[1:] if f"'{page.name}'" not in navigation]
    gallery = (ROOT / "docs/examples.md").read_text(encoding="utf-8")
    for script in (ROOT / "examples").glob("*.py"):
        assert f"(../examples/{script.name})" in gallery
        plots = ".savefig(" in script.read_text(encoding="utf-8")
        assert (f"(images/examples/{script.stem}.png)" in gallery) == plots


def test_the_generated_reference_has_forwarded_and_inherited_names():
    reference = reference_pages()
    assert "::: torchlie.optim.read_g2o\n" in reference["torchlie.optim.md"]
    assert "::: torchlie.trajectory.read\n" in reference["torchlie.trajectory.md"]
    assert '"plus"' in reference["torchlie.SE3.md"]


def test_links_lead_to_the_sites_pages(tmp_path, monkeypatch):
    monkeypatch.setattr(pages, "ROOT", tmp_path)
    monkeypatch.setattr(pages, "PAGES", tmp_path / "out")
    (tmp_path / "docs").mkdir()
    (tmp_path / "a.py").write_text("x = 1")
    (tmp_path / "docs/b.md").write_text("[a](../a.py) [`r`](../README.md#tasks) `f[0](x)`")
    pages.add_markdown("docs/b.md")
    assert (
        tmp_path / "out/b.md"
    ).read_text() == "[a](source/a.py.md) [`r`](index.md#tasks) `f[0](x)`"
    assert "x = 1" in (tmp_path / "out/source/a.py.md").read_text()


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


@pytest.mark.exhaustive
def test_bundle_adjustment_of_a_ladybug_problem(example):
    path = real_file("data/bundle/problem-49-7776-pre.txt")
    variables, _ = example("bundle_adjustment.py", str(path))
    assert variables["adjust"](variables["bundle"], 0)[0].cost.item() == pytest.approx(850_912.46)
    assert variables["solution"].cost < 13_380


@pytest.mark.exhaustive
def test_a_network_learns_to_distrust_wrong_matches(example):
    variables, _ = example("learn_weights.py")
    failures = variables["failures"]
    for scene in variables["scenes"]:
        assert failures[scene, "learned"].mean() < failures[scene, "uniform"].mean() / 3


@pytest.mark.exhaustive
def test_photographs_are_localised_from_memory_and_from_both_kinds_of_capture(example, tmp_path):
    variables, _ = example("localize.py")
    assert variables["angles"].max() < 0.1
    assert variables["offsets"].max() < 0.01
    assert (tmp_path / "localize.png").exists()

    images, lenses, poses, _ = zip(*variables["made_up"](12), strict=True)
    names, none = [f"view {row}.png" for row in range(12)], torch.zeros(0, 3)
    (tmp_path / "images").mkdir()
    for name, image in zip(names, images, strict=True):
        variables["cv2"].imwrite(str(tmp_path / "images" / name), image)
    # The model is that of images twice as large, as where a capture ships smaller copies.
    K = lenses[0][1]
    fields = SE3.inverse(torch.stack(poses)), none, none[:, :2].long(), none[:, :2], K
    scene = torchlie.io.Reconstruction(*fields, names=names, image_sizes=torch.tensor([640, 480]))
    torchlie.io.write_colmap(tmp_path / "sparse/0", scene)
    (tmp_path / "test.txt").write_text("view 4.png\nimages/view 7\n")
    variables, _ = example("localize.py", ".", "test.txt")
    assert (variables["angles"] < 0.2).tolist() == [True, True]

    file, paths = tmp_path / "transforms.json", [f"images/{name}" for name in names]
    listed = torchlie.trajectory.Trajectory(torch.stack(poses), names=paths)
    torchlie.trajectory.write(file, listed, "nerf")
    lens = '{"w": 640, "fl_x": 500, "fl_y": 500, "cx": 320, "cy": 240, '
    file.write_text(file.read_text().replace("{", lens, 1))
    from_json, _ = example("localize.py", ".", "test.txt")
    assert from_json["rows"][0][0][0].tolist() == variables["rows"][0][0][0].tolist()
    assert (from_json["angles"] < 0.2).tolist() == [True, True]


@pytest.mark.exhaustive
def test_inverse_kinematics_reaches_its_targets(example):
    variables, _ = example("inverse_kinematics.py")
    assert (variables["errors"] < 1e-4).float().mean() > 0.9


@pytest.mark.exhaustive
def test_diffusion_finds_every_mode(example):
    variables, _ = example("diffuse_rotations.py", "400")
    assert variables["angles"].median() < 0.4
    assert variables["shares"].min() > 0.1
