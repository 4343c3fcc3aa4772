"""The wheel, used away from the checkout."""

import shutil
import zipfile

import pytest

from .helpers import ROOT, run_python


@pytest.mark.exhaustive
def test_the_wheel_is_complete_and_works_elsewhere(tmp_path):
    source, installed = tmp_path / "source", tmp_path / "installed"
    clutter = shutil.ignore_patterns(".*", "build", "site", "*.egg-info", "__pycache__")
    shutil.copytree(
        ROOT, source, ignore=lambda at, names: {*clutter(at, names), "runs" * (at == str(ROOT))}
    )
    run_python("-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, source)
    [wheel] = tmp_path.glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(installed)

    folders = {path.name.split("-")[0] for path in installed.iterdir()}
    assert folders == {"torchlie", "torchlie_training"}
    for package, folder in (("torchlie", "torchlie"), ("torchlie_training", "training")):
        modules = [path.relative_to(ROOT / folder) for path in (ROOT / folder).rglob("*.py")]
        assert all((installed / package / name).exists() for name in [*modules, "py.typed"])
    assert list(installed.glob("*.dist-info/licenses/LICENSE"))

    code = "import sys; sys.modules |= dict.fromkeys(['PIL', 'lightning', 'matplotlib', 'yaml'])\n"
    code += "from torchlie_training import load_model\n"  # it needs no extra
    code += "import torchlie as t; print(t.__file__, t.SE3.log(t.SE3.identity()).shape)"
    printed = run_python("-c", code, cwd=tmp_path, PYTHONPATH=str(installed)).stdout
    assert printed == f"{installed / 'torchlie' / '__init__.py'} torch.Size([6])\n"

    shipped = {path.name for path in (installed / "torchlie_training/configs").iterdir()}
    assert shipped == {path.name for path in (ROOT / "configs").iterdir()}
    command = ("-m", "torchlie_training", "fit", "-c=quick", "-c=mine.yaml", "--print_config")
    (installed / "torchlie_training/configs/quick.yaml").write_text("model: {width: 77}")
    # A config of the user's is UTF-8, whatever the locale.
    (tmp_path / "mine.yaml").write_text("model: {depth: 9}  # größer", encoding="utf-8")
    in_ascii = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    printed = run_python(*command, cwd=tmp_path, PYTHONPATH=str(installed), **in_ascii).stdout
    assert "width: 77\n  depth: 9" in printed
