"""Checkpoints of torchlie-train: stopping, resuming, and those of earlier releases."""

import json
import os
import shlex
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import Callback

from torchlie_training.runs.checkpoints import read_checkpoint

from ..helpers import ROOT
from .runs import (
    BEST,
    LAST,
    TINY,
    Unpickled,
    assert_same_run,
    easy_data,
    metrics,
    record,
    stop_after,
    weights,
)


@pytest.mark.exhaustive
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


@pytest.mark.parametrize(
    "settings, batches, way",
    [
        ("gradient_clip_algorithm=value gradient_clip_val=0.01", 7, "max_time"),
        ("precision=64-true val_check_interval=2", 4, "SIGINT"),
        ("accumulate_grad_batches=2 val_check_interval=3", 8, "SIGTERM"),
        ("accumulate_grad_batches=3 val_check_interval=0.4", 2, "max_time"),
        ("max_steps=13 check_val_every_n_epoch=2", 5, "max_time"),
        ("check_val_every_n_epoch=null val_check_interval=4 min_epochs=3", 6, "SIGINT"),
        ("overfit_batches=3 precision=bf16-mixed", 5, "exception"),
    ],
)
@pytest.mark.exhaustive
def test_a_stopped_run_resumes_to_the_same_result(settings, batches, way, train, capsys):
    flags = [*TINY, "--trainer.max_epochs=3", "--model.uncertainty=true"]
    flags += [f"--trainer.{setting}" for setting in settings.split()]
    flags += ["--trainer.default_root_dir=my runs"]
    if way == "max_time":
        train("fit", *flags, *stop_after(batches, way))
        line = capsys.readouterr().out.splitlines()[-1]
    else:
        with pytest.raises(SystemExit, match="143" if way == "SIGTERM" else "130"):
            train("fit", *flags, *stop_after(batches, way))
        [line] = capsys.readouterr().err.splitlines()
    assert batches - 3 < record("my runs/fit_0")["position"]["batches"] <= batches
    train(*shlex.split(line.partition("resume with torchlie-train")[2]))
    assert "StopAfter in trainer.callbacks, and goes on without" in capsys.readouterr().err
    train("fit", *flags)
    assert_same_run("my runs/fit_0", "my runs/fit_1")


def test_max_time_is_a_budget_for_each_command(train):
    np.savez("data.npz", **easy_data())
    flags = [*TINY, "--data.path=data.npz"]
    train("fit", *flags, *stop_after(2, "max_time"))
    train("fit", LAST, *stop_after(8, "max_time"))
    assert record("runs/fit_0")["position"]["step"] == 8
    train("fit", LAST)
    train("fit", *flags)
    assert_same_run("runs/fit_0", "runs/fit_1")


def test_a_closed_pipe_does_not_cost_the_checkpoint(train, monkeypatch):
    def closed(*arguments, **options):
        raise BrokenPipeError

    monkeypatch.setattr("torchlie_training.runs.progress.print", closed, raising=False)
    with pytest.raises(SystemExit, match="130"):
        train("fit", *TINY, "--trainer.enable_progress_bar=null", *stop_after(2, "SIGINT"))
    assert record("runs/fit_0")["position"]["step"] == 2


class NoteSteps(Callback):
    def on_train_batch_start(self, trainer, module, batch, index):
        group = trainer.optimizers[0].param_groups[0]
        with open("steps.txt", "a") as file:
            print(batch.features.sum().item(), group["lr"], group["weight_decay"], file=file)


def noted_steps(train, *arguments):
    """For each batch, a sum of it, the learning rate and the weight decay."""
    Path("steps.txt").unlink(missing_ok=True)
    train("fit", *arguments, f"--trainer.callbacks+={__name__}.NoteSteps")
    return np.loadtxt("steps.txt")


def test_a_run_extended_beyond_max_steps_goes_on_as_a_longer_one(train):
    train("fit", *TINY, "--trainer.max_steps=3")
    extended = noted_steps(train, LAST, "--trainer.max_steps=-1")
    np.testing.assert_array_equal(extended, noted_steps(train, *TINY)[3:])


def test_a_limit_that_the_other_one_cuts_short_gets_a_warning(train, capsys):
    train("fit", *TINY, "--trainer.max_steps=3")
    assert "warning" not in capsys.readouterr().err
    train("fit", LAST, "--trainer.max_epochs=3")
    assert "add --trainer.max_steps -1" in capsys.readouterr().err
    train("fit", LAST, "--trainer.max_steps=12")
    assert "at step 10, before trainer.max_steps" in capsys.readouterr().err
    train("fit", LAST, "--trainer.max_epochs", "-1")
    assert record("runs/fit_0")["position"]["step"] == 12


def test_settings_given_on_resuming_are_used_or_refused(train, refusal):
    train("fit", *TINY)
    changed = ["--model.learning_rate=0.001", "--model.weight_decay=0.5", "--trainer.max_epochs=3"]
    steps = noted_steps(train, LAST, *changed, "--data.batches_per_epoch=8")
    np.testing.assert_allclose(steps[:, 1], 0.001 * (1 - np.arange(10, 18) / 18) / 0.95)
    assert set(steps[:, 2]) == {0.5}
    assert "learning_rate: 0.001" in Path("runs/fit_0/config_resumed_1.yaml").read_text()
    assert "has no effect" in refusal("fit", LAST, "--data.test_fraction=0.3")
    assert "raise trainer.max_epochs" in refusal("fit", LAST, "--trainer.max_steps=4")
    assert "do not fit" in refusal("fit", LAST, "--model.uncertainty=true")

    # Scores of a harder validation set are not held against those of the easier one.
    train("fit", LAST, "--trainer.max_epochs=4", "--data.hidden_fraction=0.9")
    *earlier, latest = (entry["score"] for entry in record("runs/fit_0")["history"])
    assert latest > min(earlier)
    assert record("runs/fit_0", "best")["position"]["step"] == 26


def test_resuming_needs_the_same_poses(train, refusal):
    data = easy_data()
    np.savez("data.npz", **data)
    train("fit", *TINY, "--data.path=data.npz")
    assert "has no effect" in refusal("fit", LAST, "--data.noise=2")
    assert "--init_from" in refusal("fit", LAST, "--data.path=null")
    np.savez("data.npz", features=data["features"], poses=np.linalg.inv(data["poses"]))
    assert "--init_from" in refusal("fit", LAST)


class Sabotage(Callback):
    def on_train_batch_start(self, trainer, module, batch, index):
        if trainer.global_step == 8:
            module.network.guess[-1].linear.bias.data += 100


def test_the_best_checkpoint_is_the_best_validation(train):
    sabotage = f"--trainer.callbacks+={__name__}.Sabotage"
    np.savez("data.npz", **easy_data())
    train("fit", *TINY, "--data.path=data.npz", "--trainer.val_check_interval=2", sabotage)
    scores = {entry["step"]: entry["score"] for entry in record("runs/fit_0")["history"]}
    assert list(scores) == [2, 4, 7, 9, 10]
    assert record("runs/fit_0", "best")["position"]["step"] == min(scores, key=scores.get) == 7

    # Resumed from a copy, it takes its best weights along to a new folder.
    shutil.copy("runs/fit_0/checkpoints/last.ckpt", "runs/fit_0/checkpoints/copy.ckpt")
    train("fit", "--ckpt_path=runs/fit_0/checkpoints/copy.ckpt", "--trainer.max_epochs=3")
    assert metrics("runs/fit_1") == metrics("runs/fit_0")


def test_resuming_leaves_other_files_alone(train):
    train("fit", *TINY)
    train("fit", *TINY, "--seed_everything=1")
    Path("checkpoints").mkdir()
    shutil.copy("runs/fit_0/checkpoints/last.ckpt", "checkpoints")
    another_runs = Path("runs/fit_1/checkpoints/best.ckpt").read_bytes()
    for name, content in (("metrics.json", b"mine"), ("checkpoints/best.ckpt", another_runs)):
        Path(name).write_bytes(content)
        train("fit", "--ckpt_path=checkpoints/last.ckpt", "--trainer.max_epochs=3")
        assert Path(name).read_bytes() == content
        Path(name).unlink()


def test_a_checkpoint_imports_no_class(train, monkeypatch):
    train("fit", *TINY)
    Path("planted.py").write_text("open('imported', 'w')")
    monkeypatch.syspath_prepend(Path.cwd())
    checkpoint = read_checkpoint("runs/fit_0/checkpoints/last.ckpt")
    trainer = checkpoint["torchlie"]["config"]["trainer"]
    trainer |= dict.fromkeys(("strategy", "accelerator", "logger", "profiler"), "planted.Class")
    trainer |= {"callbacks": [{"class_path": "planted.Class"}], "plugins": "planted.Class"}
    model = checkpoint["torchlie"]["config"]["model"]
    model |= {"backbone": {"class_path": "planted.Class"}, "backbone.class_path": "planted.Class"}
    torch.save(checkpoint, "planted.ckpt")
    train("fit", "--ckpt_path=planted.ckpt", "--trainer.max_epochs=3")
    assert not Path("imported").exists()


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


STORED = ROOT / "tests/stored"


def test_a_version_1_run_on_a_file_goes_on_as_it_would_have(train, refusal):
    """Its files and metrics were written by the first release. Never remake them."""
    expected = json.loads((STORED / "version1_file_metrics.json").read_text())
    shutil.copy(STORED / "version1_file_data.npz", "data.npz")
    halfway = f"--ckpt_path={STORED}/version1_file_halfway.ckpt"
    train("test", halfway)
    assert metrics("runs/test_0") == pytest.approx(expected["halfway"], rel=1e-4)
    assert "another split" in refusal("test", halfway, "--data.split_seed=0")
    train("fit", halfway)
    train("fit", "--config", STORED / "version1_config.yaml")
    for folder in ("runs/fit_0", "runs/fit_1"):
        assert metrics(folder) == pytest.approx(expected["finished"], rel=1e-4)

    data = dict(np.load("data.npz"))
    np.savez("part.npz", **{name: array[1:] for name, array in data.items()})
    train("test", halfway, "--data.path=part.npz")
    assert metrics("runs/test_1")["samples"] in (7, 8)
    np.savez("data.npz", features=data["features"].astype(np.float16), poses=data["poses"])
    train("test", halfway)
    assert metrics("runs/test_2") == pytest.approx(expected["halfway"], rel=1e-3)


def test_version_1_inherits_the_rest_from_its_config(train):
    shutil.copy(STORED / "version1_file_data.npz", "data.npz")
    Path("old/checkpoints").mkdir(parents=True)
    shutil.copy(STORED / "version1_file_halfway.ckpt", "old/checkpoints/last.ckpt")
    config = (STORED / "version1_config.yaml").read_text()
    Path("old/config.yaml").write_text(
        config.replace("trainer:", "trainer:\n  val_check_interval: 2")
    )
    train("fit", "--ckpt_path=old/checkpoints/last.ckpt")
    assert [entry["step"] for entry in record("old")["history"]] == [5, 7, 9, 10]


def test_version_2_checkpoints_still_open(train):
    """Stopped in mid-epoch, and stored with the metrics of its whole run. Never remake them."""
    shutil.copy(STORED / "version1_file_data.npz", "data.npz")
    train("fit", f"--ckpt_path={STORED}/version2_file.ckpt")
    expected = json.loads((STORED / "version2_file_metrics.json").read_text())
    assert metrics("runs/fit_0") == pytest.approx(expected, rel=1e-4)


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
