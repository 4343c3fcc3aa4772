"""torchlie-train, run as a user runs it."""

import os
import socket
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
import scipy.optimize
import torch
from lightning.pytorch.callbacks import Callback

import torchlie
from torchlie import SE3
from torchlie_training.data import synthetic
from torchlie_training.runs.lightning_module import PoseRegression

from .. import oracles
from ..helpers import ROOT, run_python
from .runs import BEST, TINY, easy_data, metrics, record


def test_the_floor_is_scipys_least_squares():
    points = synthetic.object_points().double()
    features, truth = synthetic.draw(
        points.float(), 2000, 1.0, 0.15, torch.Generator().manual_seed(0)
    )
    pixels, visible = synthetic.split_features(features.double())
    assert visible.mean().item() == pytest.approx(0.85, abs=0.01)

    def residuals(pose, row):
        seen = oracles.act(SE3, pose, points)
        return ((600 * seen[..., :2] / seen[..., 2:] - pixels[row]) * visible[row]).flatten()

    noise = residuals(truth[:, None].double(), slice(None))
    assert noise.square().mean().item() == pytest.approx(0.85, abs=0.03)
    start = truth[0].double()
    moved = lambda xi: start @ oracles.exp(SE3, torch.from_numpy(xi))  # noqa: E731
    best = scipy.optimize.least_squares(lambda xi: residuals(moved(xi), 0), np.zeros(6), xtol=1e-14)
    found = synthetic.maximum_likelihood(points, features[:1], start[None])[0]
    torch.testing.assert_close(found, moved(best.x), rtol=0, atol=1e-7)


def curves(figure):
    return {line.get_label(): list(line.get_ydata()) for line in figure.axes[0].lines}


def test_fit_learns_and_the_checkpoint_is_enough(train, capsys, drawn):
    train("fit", "--config=quick", "--model.uncertainty=true")
    fitted = metrics("runs/fit_0")
    printed = "".join(capsys.readouterr())
    assert f"{fitted['rotation_median_deg']:.3f}" in printed
    assert [line[:7] for line in printed.splitlines()[1:4]] == ["epoch 1", "epoch 2", "epoch 3"]
    assert len(printed) < 1000
    assert 0.3 < fitted["floor_rotation_median_deg"] < fitted["rotation_median_deg"] < 1.5
    assert 0.87 <= fitted["coverage_90"] <= 0.93
    assert Path("runs/fit_0/report.png").read_bytes().startswith(b"\x89PNG")

    [figure] = drawn
    [floor] = set(curves(figure)["floor of the validation set"])
    assert floor == pytest.approx(fitted["floor_rotation_median_deg"], rel=0.2)
    assert floor != fitted["floor_rotation_median_deg"]
    poses = figure.subfigs[1]
    assert "ranked by rotation" in poses.get_suptitle()
    legend = poses.legends[0].get_window_extent()
    assert not any(legend.overlaps(axes.get_window_extent()) for axes in poses.axes)

    Path("runs/fit_0/checkpoints/best.ckpt").rename("alone.ckpt")
    train("test", "--ckpt_path=alone.ckpt")
    assert metrics("runs/test_0") == fitted
    train("predict", "--ckpt_path=alone.ckpt")
    predictions = np.load("runs/predict_0/predictions.npz")
    SE3.validate(torch.from_numpy(predictions["poses"]))
    assert predictions["covariances"].shape == (1000, 6, 6)


# The config "scene" needs a capture, which test_scene.py gives it.
@pytest.mark.parametrize("name", sorted({p.stem for p in ROOT.glob("configs/*.yaml")} - {"scene"}))
@pytest.mark.exhaustive
def test_every_config_runs(name, train):
    train(
        "fit",
        "-c",
        ROOT / f"configs/{name}.yaml",
        *TINY,
        "--trainer.strategy=auto",
        "--trainer.devices=1",
    )
    assert metrics("runs/fit_0")["samples"] == 101


@pytest.mark.exhaustive
def test_the_seed_and_the_saved_config_decide_the_result(train):
    train("fit", *TINY, "--seed_everything=4")
    train("fit", "--config=runs/fit_0/config.yaml")
    train("fit", *TINY, "--seed_everything=5")
    assert metrics("runs/fit_0") == metrics("runs/fit_1") != metrics("runs/fit_2")
    train("fit", BEST)  # has nothing left to train, and must not touch the run it came from
    assert metrics("runs/fit_3") == metrics("runs/fit_0")
    floors = {metrics(f"runs/fit_{i}")["floor_rotation_median_deg"] for i in range(3)}
    assert len(floors) == 1


LOOPBACK = {
    "MASTER_ADDR": "127.0.0.1",
    "GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0",
}


class NoteBatches(Callback):
    def on_train_batch_start(self, trainer, module, batch, index):
        with open(f"rank{trainer.global_rank}.txt", "a") as file:
            print(batch.features.sum().item(), file=file)


@pytest.mark.exhaustive
def test_ddp_with_two_processes(train, tmp_path):
    run_python(
        *("-m", "torchlie_training", "fit", "-c=images", "-c", ROOT / "configs/ddp.yaml", *TINY),
        "--data.image_size=16",
        f"--trainer.callbacks+={__name__}.NoteBatches",
        cwd=tmp_path,
        PYTHONPATH=str(ROOT),
        **LOOPBACK,
    )
    batches = Path("rank0.txt").read_text().split() + Path("rank1.txt").read_text().split()
    assert len(set(batches)) == 20
    assert os.listdir("runs") == ["fit_0"]
    train("test", BEST)
    assert metrics("runs/fit_0") == pytest.approx(metrics("runs/test_0"), rel=1e-4)


@pytest.mark.exhaustive
def test_two_nodes_with_no_shared_folder(tmp_path):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    environment = os.environ | LOOPBACK | {"MASTER_PORT": str(port), "OMP_NUM_THREADS": "1"}
    command = [sys.executable, "-m", "torchlie_training", "fit", *TINY]
    command += ["--trainer.num_nodes=2", "--trainer.strategy=ddp"]
    nodes = []
    try:
        for rank in "01":
            (folder := tmp_path / rank).mkdir()
            env = environment | {"NODE_RANK": rank}
            nodes.append(subprocess.Popen(command, cwd=folder, env=env))
        assert [node.wait(300) for node in nodes] == [0, 0]
    finally:
        for node in nodes:
            node.kill()
    assert metrics(tmp_path / "0/runs/fit_0")["samples"] == 101
    assert os.listdir(tmp_path / "1") == []


@pytest.mark.parametrize(
    "arguments, message",
    [
        ("fit --model.width=0", "width must be at least 1"),
        ("fit --model.width=wide", "model.width"),
        ("fit --model.representation=euler", "model.representation"),
        ("fit --model.colour=red", "model.colour"),
        ("fit --data.hidden_fraction=1.5", "hidden_fraction must be"),
        ("fit --data.path=absent.npz", "absent.npz: cannot read features: No such file"),
        ("fit --trainer.precision=bf16-true", "bf16-mixed"),
        ("fit --trainer.accelerator=abacus", "abacus"),
        ("fit --trainer.max_epochs=0", "must be positive"),
        ("fit --seed_everything=-1", "seed_everything must be"),
        ("fit --trainer.val_check_interval=999", "at most an epoch, 250"),
        ("fit --trainer.check_val_every_n_epoch=0", "check_val_every_n_epoch must be"),
        ("fit --trainer.limit_val_batches=0.5", "increase the `limit_val_batches`"),
        ("fit --config=wide.yaml", "must be saved as UTF-8"),
        ("fit --config=absent.yaml", "absent.yaml"),
        ("fit --config=empty.yaml", "is empty"),
        ("fit --config=quack", "one of 6d, 9d"),
        ("fit --trainer.val_check_interval=20 --trainer.limit_train_batches=10", "an epoch, 10"),
        ("fit --trainer.strategy=ddp_spawn --trainer.devices=2", "--trainer.strategy ddp"),
        ("fit --data.test_path=a.npz", "needs --data.path"),
        ("test", "test needs --ckpt_path"),
        ("test --ckpt_path=absent.ckpt", "No such file"),
    ],
)
def test_bad_settings_get_one_line(arguments, message, refusal):
    Path("wide.yaml").write_text("seed_everything: 1", encoding="utf-16")
    Path("empty.yaml").touch()
    assert message in refusal(*arguments.split())
    assert not list(Path().glob("runs/*/checkpoints"))


def test_the_default_config_is_the_defaults(train, capsys):
    for arguments in ([], ["-c", ROOT / "configs/default.yaml"]):
        with pytest.raises(SystemExit, match="0"):
            train("fit", *arguments, "--print_config")
    printed = capsys.readouterr().out
    assert "refinements: 3" in printed
    assert printed == 2 * printed[: len(printed) // 2]


def test_a_file_of_the_users_comes_before_a_shipped_config(train, capsys):
    Path("quick.yaml").write_text("model: {width: 5}")
    for name, width in (("quick", 96), ("configs/quick.yaml", 96), ("quick.yaml", 5)):
        with pytest.raises(SystemExit, match="0"):
            train("fit", "-c", name, "--print_config")
        assert f"width: {width}\n" in capsys.readouterr().out


def test_help_starts_with_our_settings(train, capsys):
    for arguments in (["--version"], ["fit", "--help"]):
        with pytest.raises(SystemExit, match="0"):
            train(*arguments)
    version, text = capsys.readouterr().out.split("\n", 1)
    assert version == f"torchlie-train {torchlie.__version__}"
    assert text[: text.index("--data.path")].count("\n") < 40
    assert text.index("--init_from") < text.index("--model.width") < text.index("--trainer.")


def test_help_describes_our_commands(train, capsys):
    with pytest.raises(SystemExit, match="0"):
        train("--help")
    assert "Score a checkpoint" in capsys.readouterr().out


def test_overfit_batches_are_the_same_in_each_epoch(train, monkeypatch):
    drawn, step = [], PoseRegression.training_step

    def noting(self, batch):
        drawn.append(batch.poses.sum().item())
        return step(self, batch)

    monkeypatch.setattr(PoseRegression, "training_step", noting)
    train("fit", *TINY, "--trainer.overfit_batches=2")
    assert drawn[0] != drawn[1]
    assert drawn[:2] == drawn[2:]


def test_the_saved_config_keeps_a_null_that_matters(train):
    every_7 = ["--trainer.check_val_every_n_epoch=null", "--trainer.val_check_interval=7"]
    train("fit", *TINY, *every_7)
    train("fit", "--config=runs/fit_0/config.yaml")
    assert [entry["step"] for entry in record("runs/fit_1")["history"]] == [7, 10]


@pytest.mark.exhaustive
def test_a_files_report_shows_overfitting(train, drawn):
    noise = easy_data(40) | {"features": torch.randn(40, 30).numpy()}
    np.savez("noise.npz", **noise)
    train("fit", *TINY, "--data.path=noise.npz", "--data.batches_per_epoch=60")
    shown = curves(drawn[0])
    assert shown["training rows"][-1] < shown["validation"][-1] / 3


@pytest.mark.exhaustive
def test_predict_replaces_only_its_own_files(train, refusal):
    train("fit", *TINY)
    np.savez("mine.npz", poses=np.arange(3))
    before = Path("mine.npz").read_bytes()
    assert "add --overwrite" in refusal("predict", BEST, "--output=mine.npz")
    assert "name it o.npz" in refusal("predict", BEST, "--output=o.csv")
    assert "is a folder" in refusal("predict", BEST, "--output=runs")
    spawn = ["--trainer.strategy=ddp_spawn", "--trainer.devices=2"]
    assert "--trainer.strategy ddp" in refusal("predict", BEST, *spawn)
    assert "nothing to write" in refusal("predict", BEST, "--trainer.limit_predict_batches=0")
    assert Path("mine.npz").read_bytes() == before
    assert (sorted(os.listdir()), os.listdir("runs")) == (["mine.npz", "runs"], ["fit_0"])
    train("predict", BEST, "--output=mine.npz", "--overwrite")
    assert np.load("mine.npz")["poses"].shape == (101, 4, 4)
    train("predict", BEST, "--output=mine.npz", "--data.test_size=3")
    assert np.load("mine.npz")["poses"].shape == (3, 4, 4)


_UNDER_A_CAP = """
import resource, sys
import torchlie_training.cli.application
from torchlie_training.__main__ import main

used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**29, used + 2**29))
for setting in sys.argv[1:]:
    sys.argv = ["torchlie-train", "fit", "--trainer.accelerator=cpu", setting]
    try:
        main()
    except SystemExit as stop:
        print(stop.code)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="caps memory as Linux does")
@pytest.mark.exhaustive
def test_what_cannot_fit_in_memory_gets_one_line(tmp_path):
    with zipfile.ZipFile(tmp_path / "huge.npz", "w") as archive:
        header = {"descr": "<f4", "fortran_order": False, "shape": (10**8, 512)}
        with archive.open("features.npy", "w") as member:
            np.lib.format.write_array_header_1_0(member, header)
    expected = {
        "--data.path=huge.npz": "191 GiB",
        "--data.test_size=1000000000": "data.test_size 1000000000 needs",
        "--data.batch_size=1000000000": "data.batch_size 1000000000 needs",
        "--model.depth=1000000000": "the model needs",
        "--model.width=14000": "out of memory",  # over the cap, but not over the machine's
    }
    process = run_python("-c", _UNDER_A_CAP, *expected, cwd=tmp_path)
    assert process.stdout.split() == ["2"] * len(expected)
    for line, message in zip(process.stderr.splitlines(), expected.values(), strict=True):
        assert message in line
