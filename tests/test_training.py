"""torchlie-train, run as a user runs it."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import scipy.optimize
import torch
from lightning.pytorch.callbacks import Callback

from torchlie import SE3, SO3, trajectory
from torchlie_training import load_model, synthetic
from torchlie_training.__main__ import main
from torchlie_training.checkpoints import read_checkpoint

from . import oracles
from .helpers import ROOT, run_python, tum_file

TINY = [
    *("--model.width=32", "--model.depth=2", "--trainer.max_epochs=2", "--trainer.accelerator=cpu"),
    *("--data.batch_size=32", "--data.batches_per_epoch=5"),
    *("--data.validation_size=50", "--data.test_size=101", "--trainer.enable_progress_bar=false"),
]
BEST = "--ckpt_path=runs/fit_0/checkpoints/best.ckpt"


@pytest.fixture
def train(tmp_path, monkeypatch):
    """Run the command in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(os, "environ", os.environ.copy())

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["torchlie-train", *map(str, arguments)])
        main()

    return run


@pytest.fixture
def refusal(train, capsys):
    def run(*arguments):
        capsys.readouterr()
        with pytest.raises(SystemExit, match="2"):
            train(*arguments)
        [line] = capsys.readouterr().err.splitlines()
        return line

    return run


def metrics(folder):
    return json.loads(Path(folder, "metrics.json").read_text())


def weights(folder):
    return torch.load(Path(folder, "checkpoints/last.ckpt"), weights_only=True)["state_dict"]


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


def test_fit_learns_and_the_checkpoint_is_enough(train, capsys):
    train("fit", "--config", ROOT / "configs/quick.yaml", "--model.uncertainty=true")
    fitted = metrics("runs/fit_0")
    assert f"{fitted['rotation_median_deg']:.3f}" in capsys.readouterr().out
    assert 0.3 < fitted["floor_rotation_median_deg"] < fitted["rotation_median_deg"] < 1.5
    assert 0.87 <= fitted["coverage_90"] <= 0.93
    assert Path("runs/fit_0/report.png").read_bytes().startswith(b"\x89PNG")

    Path("runs/fit_0/checkpoints/best.ckpt").rename("alone.ckpt")
    train("test", "--ckpt_path=alone.ckpt")
    assert metrics("runs/test_0") == fitted
    train("predict", "--ckpt_path=alone.ckpt")
    predictions = np.load("runs/predict_0/predictions.npz")
    SE3.validate(torch.from_numpy(predictions["poses"]))
    assert predictions["covariances"].shape == (1000, 6, 6)


@pytest.mark.parametrize("name", sorted(p.stem for p in (ROOT / "configs").glob("*.yaml")))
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


def test_the_seed_and_the_saved_config_decide_the_result(train):
    train("fit", *TINY, "--seed_everything=4")
    train("fit", "--config=runs/fit_0/config.yaml")
    train("fit", *TINY, "--seed_everything=5")
    assert metrics("runs/fit_0") == metrics("runs/fit_1") != metrics("runs/fit_2")
    train("fit", BEST)  # has nothing left to train, and must not touch the run it came from
    assert metrics("runs/fit_3") == metrics("runs/fit_0")
    floors = {metrics(f"runs/fit_{i}")["floor_rotation_median_deg"] for i in range(3)}
    assert len(floors) == 1


def test_a_killed_run_resumes_to_the_same_result(train, tmp_path):
    settings = [*TINY, "--trainer.max_epochs=12", "--model.uncertainty=true", "--seed_everything=3"]
    command = [sys.executable, "-m", "torchlie_training", "fit", *settings]
    threads = {"OMP_NUM_THREADS": str(torch.get_num_threads())}
    with subprocess.Popen(command, env=os.environ | threads) as process:
        while process.poll() is None and not Path("runs/fit_0/checkpoints/last.ckpt").exists():
            time.sleep(0.005)
        process.kill()
    Path("runs/fit_0").rename("moved")
    assert read_checkpoint("moved/checkpoints/last.ckpt")["global_step"] < 60
    train("fit", "--ckpt_path=moved/checkpoints/last.ckpt")
    train("fit", *settings)
    torch.testing.assert_close(weights("moved"), weights("runs/fit_0"), rtol=0, atol=0)
    assert metrics("moved") == metrics("runs/fit_0")


class NoteBatches(Callback):
    def on_train_batch_start(self, trainer, module, batch, index):
        with open(f"rank{trainer.global_rank}.txt", "a") as file:
            print(batch.features.sum().item(), file=file)


def test_ddp_with_two_processes(train, tmp_path):
    run_python(
        *("-m", "torchlie_training", "fit", "-c", ROOT / "configs/ddp.yaml", *TINY),
        f"--trainer.callbacks+={__name__}.NoteBatches",
        cwd=tmp_path,
        PYTHONPATH=str(ROOT),
        MASTER_ADDR="127.0.0.1",
        GLOO_SOCKET_IFNAME="lo" if sys.platform == "linux" else "lo0",
    )
    batches = Path("rank0.txt").read_text().split() + Path("rank1.txt").read_text().split()
    assert len(set(batches)) == 20
    assert os.listdir("runs") == ["fit_0"]
    train("test", BEST)
    assert metrics("runs/fit_0") == pytest.approx(metrics("runs/test_0"), rel=1e-4)


def far_away_data(count=400):
    xi = 0.3 * torch.randn(count, 6, dtype=torch.float64)
    origin = SE3.from_rotation_translation(
        SO3.exp(torch.tensor([3.1, 0, 0])), torch.full((3,), 5e6)
    )
    features = torch.cat([1e9 + 100 * xi, torch.ones(count, 1)], 1)
    return {"features": features.numpy(), "poses": SE3.plus(origin, xi)[:, :3].numpy()}


LONGER = [*TINY, "--model.width=64", "--data.batches_per_epoch=200", "--data.batch_size=64"]


def test_own_data_kilometres_from_the_origin(train, refusal):
    data, name = far_away_data(), r"$\my data{$.npz"
    np.savez(name, **data)
    train("fit", *LONGER, "--data.path", name)
    fitted = metrics("runs/fit_0")
    assert fitted["samples"] == 40
    assert fitted["rotation_median_deg"] < 1
    assert fitted["translation_median"] < 0.02
    assert "floor_translation_median" not in fitted
    train("test", BEST)
    assert metrics("runs/test_0") == fitted

    Path(name).unlink()
    np.savez("new.npz", features=data["features"][:7])
    train("predict", BEST, "--data.path=new.npz", "--output=out/poses.npz")
    poses = np.load("out/poses.npz")["poses"]
    assert np.median(abs(poses[:, :3] - data["poses"][:7])) < 0.01
    direct = load_model(BEST.split("=")[1])(torch.from_numpy(data["features"][:7]))
    assert abs(direct.detach().numpy() - poses).max() < 1e-6

    np.savez("other.npz", **far_away_data(30))
    train("test", BEST, "--data.path=other.npz")
    assert metrics("runs/test_1")["samples"] == 30
    assert "not the data that the checkpoint" in refusal("fit", BEST, "--data.path=other.npz")
    assert "overwrite an input" in refusal(
        "predict", BEST, "--data.path=new.npz", "--output=new.npz"
    )
    np.savez("narrow.npz", features=np.ones((2, 3)))
    assert "has 3 columns" in refusal("predict", BEST, "--data.path=narrow.npz")


def test_real_poses_are_learned(train):
    world_T_camera = trajectory.read(tum_file("groundtruth")).poses
    ahead = 4 * synthetic.object_points().double() + torch.tensor([0, 0, 2.5])
    points = SE3.act(SE3.mean(world_T_camera), ahead)
    pixels = synthetic.to_pixels(SE3.act(SE3.inverse(world_T_camera)[:, None], points))
    np.savez("real.npz", features=pixels.flatten(1).numpy(), poses=world_T_camera.numpy())
    train("fit", *LONGER, "--trainer.max_epochs=4", "--data.path=real.npz")
    assert metrics("runs/fit_0")["rotation_median_deg"] < 0.5
    assert metrics("runs/fit_0")["translation_median"] < 0.02


class Unpickled:
    def __reduce__(self):
        return Path.touch, (Path("unpickled"),)


def spoiled(array, index, value):
    array = array.copy()
    array[index] = value
    return array


@pytest.mark.parametrize(
    "change, message",
    [
        (lambda f, p: {"features": f}, "cannot read poses: no such array; the file has features"),
        (lambda f, p: {"features": f, "poses": p[1:]}, "features has 20 rows but poses has 19"),
        (
            lambda f, p: {"features": spoiled(f, (7, 2), np.nan), "poses": p},
            "features[7] holds nan",
        ),
        (lambda f, p: {"features": f, "poses": spoiled(p, 3, np.nan)}, "poses[3] is not in SE3"),
        (
            lambda f, p: {"features": f, "poses": spoiled(p, 5, -p[5])},
            "poses[5] is not in SE3: it is a refl",
        ),
        (lambda f, p: {"features": f[:, 0], "poses": p}, "features must have shape (N, F)"),
        (lambda f, p: {"features": f, "poses": f}, "poses must have shape (N, 4, 4)"),
        (lambda f, p: {"features": f.astype(str), "poses": p}, "features must hold real numbers"),
        (lambda f, p: {"features": np.array([Unpickled()]), "poses": p}, "cannot read features"),
        (lambda f, p: {"features": f[:2], "poses": p[:2]}, "none to train on"),
    ],
)
def test_bad_data_gets_one_line(change, message, refusal):
    np.savez("bad.npz", **change(*far_away_data(20).values()))
    assert message in refusal("fit", "--data.path=bad.npz")
    assert os.listdir() == ["bad.npz"]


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
        ("fit --config=wide.yaml", "must be saved as UTF-8"),
        ("fit --config=absent.yaml", "absent.yaml"),
        ("test", "test needs --ckpt_path"),
        ("test --ckpt_path=absent.ckpt", "No such file"),
    ],
)
def test_bad_settings_get_one_line(arguments, message, refusal):
    Path("wide.yaml").write_text("seed_everything: 1", encoding="utf-16")
    assert message in refusal(*arguments.split())
    assert not list(Path().glob("runs/*/checkpoints"))


@pytest.mark.parametrize("task", ["synthetic", "file"])
def test_version_1_checkpoints_still_open(task, train):
    """The files were written by the first release, with what it predicted. Never remake them."""
    stored = ROOT / f"tests/stored/version1_{task}"
    train("predict", f"--ckpt_path={stored}.ckpt", f"--data.path={stored}.npz", "--output=out.npz")
    for name in ("poses", "covariances"):
        np.testing.assert_allclose(
            np.load("out.npz")[name], np.load(f"{stored}.npz")[name], 1e-3, 1e-5
        )
    if task == "synthetic":
        Path("old.ckpt").write_bytes(Path(f"{stored}.ckpt").read_bytes())
        train("fit", "--ckpt_path=old.ckpt", "--trainer.max_epochs=2")
        history = read_checkpoint("runs/fit_0/checkpoints/last.ckpt")["torchlie"]["history"]
        assert [entry["step"] for entry in history] == [5, 10]


def test_the_default_config_is_the_defaults(train, capsys):
    for arguments in ([], ["-c", ROOT / "configs/default.yaml"]):
        with pytest.raises(SystemExit, match="0"):
            train("fit", *arguments, "--print_config")
    printed = capsys.readouterr().out
    assert "refinements: 3" in printed
    assert printed == 2 * printed[: len(printed) // 2]


def test_damaged_checkpoints_get_one_line(train, refusal):
    train("fit", *TINY)
    assert "do not fit the model settings" in refusal("test", BEST, "--model.width=7")
    path = Path(BEST.split("=")[1])
    good, checkpoint = path.read_bytes(), read_checkpoint(path)
    weight = checkpoint["state_dict"]["network.guess.0.weight"].numpy().tobytes()
    for damaged in (b"", good[: len(good) // 2], good.replace(weight, bytes(len(weight)))):
        path.write_bytes(damaged)
        assert "is damaged" in refusal("test", BEST)
    for content, message in [
        ({"state_dict": {}}, "not a checkpoint of torchlie-train"),
        (checkpoint | {"torchlie": {"version": 99}}, "format version 99"),
        (checkpoint | {"extra": Unpickled()}, "is damaged"),
    ]:
        torch.save(content, path)
        assert message in refusal("test", BEST)
    assert not Path("unpickled").exists()
