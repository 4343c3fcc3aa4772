"""torchlie-train on the user's own files."""

import os
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

import torchlie
from torchlie import SE3, trajectory
from torchlie_training import load_model
from torchlie_training.data import synthetic
from torchlie_training.data.npz import Layout, read_table
from torchlie_training.data.samples import mean_and_deviation
from torchlie_training.errors import UsageError

from ..helpers import ROOT, run_python, tum_file
from .runs import (
    BEST,
    LAST,
    LONGER,
    TINY,
    Unpickled,
    easy_data,
    far_away_data,
    metrics,
    record,
    weights,
)

LAYOUT = Layout("features", "poses", None, "xyzw")


@pytest.mark.exhaustive
def test_own_data_kilometres_from_the_origin(train, refusal, pictures):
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


@pytest.mark.exhaustive
def test_real_poses_are_learned(train):
    world_T_camera = trajectory.read(tum_file("groundtruth")).poses
    ahead = 4 * synthetic.object_points().double() + torch.tensor([0, 0, 2.5])
    points = SE3.act(SE3.mean(world_T_camera), ahead)
    pixels = synthetic.to_pixels(SE3.act(SE3.inverse(world_T_camera)[:, None], points))
    np.savez("real.npz", features=pixels.numpy(), poses=np.loadtxt(tum_file("groundtruth"))[:, 1:])
    train(
        "fit",
        *LONGER,
        "--trainer.max_epochs=4",
        "--data.path=real.npz",
        "--data.quaternion_order=xyzw",
    )
    assert metrics("runs/fit_0")["rotation_median_deg"] < 0.5
    assert metrics("runs/fit_0")["translation_median"] < 0.02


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
        (lambda f, p: {"features": f, "poses": f[:, :5]}, "poses must have shape (N, 4, 4)"),
        (lambda f, p: {"features": f, "poses": f}, "add --data.quaternion_order xyzw"),
        (lambda f, p: {"features": f, "poses": f[:, :4]}, "add --data.quaternion_order xyzw"),
        (lambda f, p: {"features": f.astype(str), "poses": p}, "features must hold real numbers"),
        (lambda f, p: {"features": np.array([Unpickled()]), "poses": p}, "cannot read features"),
        (lambda f, p: {"features": f[:2], "poses": p[:2]}, "none to train on"),
    ],
)
def test_bad_data_gets_one_line(change, message, refusal):
    np.savez("bad.npz", **change(*far_away_data(20).values()))
    assert message in refusal("fit", "--data.path=bad.npz")
    assert os.listdir() == ["bad.npz"]


def translations_and_quaternions(poses):
    return poses[:, :3, 3], Rotation.from_matrix(poses[:, :3, :3]).as_quat()


@pytest.mark.exhaustive
def test_every_form_of_the_same_data_trains_the_same_model(train):
    features, poses = easy_data().values()
    t, xyzw = translations_and_quaternions(poses)
    wxyz = np.roll(xyzw, 1, axis=1)
    forms = [
        ({"features": features, "poses": poses}, ""),
        ({"x": features.reshape(-1, 3, 2), "y": poses}, "features_key=x poses_key=y"),
        ({"features": np.asfortranarray(features.reshape(-1, 2, 3), ">f8"), "poses": poses}, ""),
        ({"features": features, "poses": np.hstack([t, xyzw])}, "quaternion_order=xyzw"),
        ({"features": features, "poses": np.hstack([t, wxyz])}, "quaternion_order=wxyz"),
        (
            {"features": features, "q": wxyz, "t": t},
            "poses_key=q translations_key=t quaternion_order=wxyz",
        ),
        ({"features": features, "poses": poses[:, :3, :3], "t": t}, "translations_key=t"),
    ]
    for number, (arrays, flags) in enumerate(forms):
        np.savez_compressed("data.npz", **arrays)
        train("fit", *TINY, "--data.path=data.npz", *(f"--data.{flag}" for flag in flags.split()))
        torch.testing.assert_close(weights(f"runs/fit_{number}"), weights("runs/fit_0"))


def test_rounded_poses_are_projected(train):
    features, poses = easy_data().values()
    for decimals in (3, 2):
        np.savez("data.npz", features=features, poses=poses.round(decimals))
        table = read_table("data.npz", LAYOUT)
        projected = table.rows(slice(None)).poses
        SE3.validate(projected, tolerance=1e-12)
        assert abs(projected.numpy() - poses).max() < 10.0**-decimals
    train("fit", *TINY, "--data.path=data.npz")


@pytest.mark.parametrize(
    "spoil",
    [
        lambda p, t, q: p.reshape(-1, 16),
        lambda p, t, q: p[:, :3].reshape(-1, 12),
        lambda p, t, q: p[:, :3, :3].reshape(-1, 9),
        lambda p, t, q: p[:, None],
        lambda p, t, q: p.swapaxes(1, 2),
        lambda p, t, q: p[:, :3].swapaxes(1, 2),
        lambda p, t, q: p * np.array([1.2, 1.2, 1.2, 1]),
        lambda p, t, q: p.astype(str),
        lambda p, t, q: p.astype(object),
        lambda p, t, q: SE3.log(torch.tensor(p)).numpy(),
        lambda p, t, q: Rotation.from_quat(q).as_rotvec(),
        lambda p, t, q: np.hstack([q, t]),
        lambda p, t, q: np.hstack([t[:, :1], t, q]),
    ],
)
def test_the_advice_in_a_refusal_works(spoil, tmp_path):
    features, truth = easy_data().values()
    path, poses = str(tmp_path / "data.npz"), spoil(truth, *translations_and_quaternions(truth))
    np.savez(path, features=features, poses=poses)
    with pytest.raises(UsageError) as refused:
        read_table(path, LAYOUT)
    advice = str(refused.value).rpartition("save ")[2]
    advice = advice[:-1] if advice.count(")") > advice.count("(") else advice
    names = {"numpy": np, "torch": torch, "torchlie": torchlie, "poses": poses}
    np.savez(path, features=features, poses=eval(advice, names))
    read = read_table(path, LAYOUT).rows(slice(None)).poses.numpy()
    np.testing.assert_allclose(read, truth[:, : read.shape[1], : read.shape[1]], atol=1e-9)


def test_small_motions_with_the_quaternion_first_are_not_scrambled(tmp_path):
    """Their w and translation, the last four columns, have a length near 1 too."""
    path, twists = str(tmp_path / "data.npz"), 0.01 * torch.randn(50, 6, dtype=torch.float64)
    t, q = translations_and_quaternions(SE3.exp(twists).numpy())
    for dtype in (np.float64, np.float32):
        np.savez(path, features=t, poses=np.hstack([q, t]).astype(dtype))
        with pytest.raises(UsageError, match=r"numpy\.roll\(poses, 3"):
            read_table(path, LAYOUT)
    w_first = LAYOUT._replace(quaternion_order="wxyz")
    for scale, decimals in [(1, 16), (1, 4), (1, 2), (0, 2)]:
        np.savez(path, features=t, poses=np.hstack([scale * t, np.roll(q, 1, 1)]).round(decimals))
        read = read_table(path, w_first).rows(slice(None)).poses
        np.testing.assert_allclose(read[:, :3, 3], scale * t, atol=10.0**-decimals)


@pytest.mark.exhaustive
def test_rotations_alone(train, refusal, pictures):
    features, poses = easy_data(1000).values()
    np.savez("turns.npz", features=features, poses=translations_and_quaternions(poses)[1])
    np.savez("whole.npz", **easy_data(30))
    flags = ["--data.quaternion_order=xyzw", "--model.uncertainty=true", "--trainer.max_epochs=1"]
    train("fit", *LONGER, "--data.path=turns.npz", *flags)
    fitted = metrics("runs/fit_0")
    assert fitted["rotation_median_deg"] < 1
    assert 0.75 < fitted["coverage_90"] < 1
    assert "translation_median" not in fitted
    train("predict", BEST, "--data.path=whole.npz", "--output=out.npz")
    predicted = np.load("out.npz")
    assert predicted["covariances"].shape == predicted["poses"].shape == (30, 3, 3)
    assert np.median(abs(predicted["poses"] - np.load("whole.npz")["poses"][:, :3, :3])) < 0.01
    train("test", BEST, "--data.path=whole.npz")
    assert metrics("runs/test_0")["rotation_median_deg"] < 1
    start = "--init_from=runs/fit_0/checkpoints/best.ckpt"
    assert "gives rotations alone" in refusal("fit", start, "--data.path=whole.npz")
    mixed = ["--data.path=whole.npz", "--data.test_path=turns.npz", flags[0]]
    assert "--data.translations_key" in refusal("fit", *mixed)


def test_a_model_checks_the_shape_of_its_features(train, refusal):
    features, poses = torch.randn(40, 8, 2), easy_data(40)["poses"]
    np.savez("data.npz", features=features, poses=poses)
    train("fit", *TINY, "--data.path=data.npz")
    model = load_model("runs/fit_0/checkpoints/best.ckpt")
    assert torch.equal(model(features), model(features.flatten(1)))
    assert model(features[:0]).shape == (0, 4, 4)
    for shape in ((5, 1), (5, 17), (5, 2, 8), ()):
        with pytest.raises(ValueError, match=r"\(B, 8, 2\) or \(B, 16\)"):
            model(torch.zeros(shape))
    with pytest.raises(ValueError, match=r"\(B, 48\)"):
        load_model(ROOT / "tests/stored/version1_synthetic.ckpt")(torch.zeros(5, 1))
    np.savez("turned.npz", features=features.mT)
    assert "numpy.transpose" in refusal("predict", BEST, "--data.path=turned.npz")


@pytest.mark.exhaustive
def test_no_test_scores_training_rows(train, refusal, capsys):
    features, poses = easy_data().values()
    np.savez("data.npz", features=features, poses=poses)
    train("fit", *TINY, "--data.path=data.npz")
    for setting in ("split_seed=1", "test_fraction=0.5", "validation_fraction=0.2"):
        for command in ("test", "fit"):
            assert "another split" in refusal(command, LAST, f"--data.{setting}")

    Path("data.npz").unlink()
    order = np.random.default_rng(0).permutation(100)
    copies = [
        (features, poses, "--data.test_path"),
        (features.astype(np.float32), poses, "--data.path"),
        (features.astype(np.float16), poses, "--data.path"),
        (features[order].reshape(-1, 2, 3), poses[order], "--data.test_path"),
    ]
    for number, (x, y, flag) in enumerate(copies):
        np.savez("copy.npz", x=x, poses=y)
        train("test", BEST, flag, "copy.npz", "--data.features_key=x")
        assert metrics(f"runs/test_{number}") == pytest.approx(metrics("runs/fit_0"), rel=1e-3)
    assert capsys.readouterr().err.count("90 of 100 rows were used in training") == 3


def test_rows_are_known_before_their_rounding_too(train):
    features, poses = easy_data().values()
    np.savez("half.npz", features=features.astype(np.float16), poses=poses)
    np.savez("exact.npz", features=features, poses=poses)
    train("fit", *TINY, "--data.path=half.npz")
    train("test", BEST, "--data.path=exact.npz")
    assert metrics("runs/test_0")["samples"] == 10


def test_copies_within_the_training_file_get_a_warning(train, capsys):
    data = easy_data()
    np.savez("once.npz", **data)
    np.savez("copies.npz", **{name: array[:5].repeat(20, 0) for name, array in data.items()})
    train("fit", *TINY, "--data.path=copies.npz")
    train("test", BEST)
    assert capsys.readouterr().err.count("10 of 10 test rows have the same features") == 2
    train("fit", *TINY, "--data.path=once.npz")
    assert "warning" not in capsys.readouterr().err


def test_frame_numbers_are_not_taken_for_roundings_of_each_other(train):
    frames, poses = 2048 + np.arange(100)[:, None], easy_data()["poses"]
    np.savez("even.npz", features=frames[::2], poses=poses[::2])
    np.savez("odd.npz", features=frames[1::2], poses=poses[1::2])
    train("fit", *TINY, "--data.path=even.npz", "--data.test_path=odd.npz")
    assert metrics("runs/fit_0")["samples"] == 50


@pytest.mark.exhaustive
def test_separate_validation_and_test_files(train, refusal):
    for name, count in {"train": 50, "validation": 7, "test": 9, "other": 11}.items():
        np.savez(name, **easy_data(count))
    files = ["--data.path=train.npz", "--data.validation_path=validation.npz"]
    for part in ("validation", "test"):
        line = refusal("fit", *files, "--data.test_path=test.npz", f"--data.{part}_path=train.npz")
        assert "all 50 rows were used in training" in line
    assert "without a --data.test_path" in refusal("fit", *files, "--data.test_fraction=0")
    train("fit", *TINY, *files, "--data.test_path=test.npz", "--data.validation_fraction=0")
    assert record("runs/fit_0")["history"][0]["samples"] == 7
    mean = weights("runs/fit_0")["network.feature_mean"]
    np.testing.assert_allclose(mean, np.load("train.npz")["features"].mean(0))  # of all its rows
    train("test", BEST)
    assert metrics("runs/test_0") == metrics("runs/fit_0")
    assert metrics("runs/test_0")["samples"] == 9
    train("test", BEST, "--data.path=other.npz")
    assert metrics("runs/test_1")["samples"] == 11
    assert "trained on this file" in refusal("test", BEST, "--data.test_path=train.npz")
    assert "trained on this file" in refusal("test", BEST, "--data.test_path=null")
    assert "use --data.path" in refusal("predict", BEST, "--data.test_path=other.npz")
    assert "held out no validation" in refusal("fit", LAST, "--data.validation_path=null")


@pytest.mark.exhaustive
def test_fine_tuning(train, refusal, capsys):
    np.savez("first.npz", **easy_data(400))
    np.savez("new.npz", **easy_data())
    train("fit", *LONGER, "--trainer.max_epochs=1", "--data.path=first.npz")
    start = "--init_from=runs/fit_0/checkpoints/best.ckpt"
    brief = [flag for flag in TINY if "model" not in flag] + ["--model.learning_rate=1e-4"]
    train("fit", *brief, start, "--data.path=new.npz")
    assert metrics("runs/fit_1")["rotation_median_deg"] < 2  # ten steps from scratch give 25
    assert [entry["step"] for entry in record("runs/fit_1")["history"]] == [5, 10]
    assert not torch.equal(*(weights(f"runs/fit_{i}")["network.guess.0.bias"] for i in (0, 1)))
    tuned = "--ckpt_path=runs/fit_1/checkpoints/last.ckpt"
    train("fit", tuned, "--trainer.max_epochs=3")
    train("test", tuned, "--config=runs/fit_1/config.yaml", "--data.path=first.npz")
    assert metrics("runs/test_0")["samples"] == 40  # those that neither run has seen
    assert "not both" in refusal("fit", LAST, start)
    assert "not both" in refusal("fit", tuned, start.replace("best", "last"))
    assert "it has model.width 64" in refusal("fit", start, "--model.width=8")
    assert "needs --ckpt_path" in refusal("predict", "--config=runs/fit_1/config.yaml")

    train("fit", *brief, start, "--data.path=first.npz", "--data.split_seed=1")
    assert metrics("runs/fit_2")["samples"] < 10

    far = easy_data()
    far["poses"][:, :3, 3] += 1e6
    np.savez("far.npz", features=far["features"] + 1e3, poses=far["poses"])
    train("fit", *brief, start, "--data.path=far.npz")
    assert metrics("runs/fit_3")["translation_median"] < 0.2
    assert "far outside" in capsys.readouterr().err


def test_moments_by_chunks():
    values = 1e9 + torch.randn(100, 3, dtype=torch.float64) * torch.tensor([1, 5, 0])
    mean, deviation = mean_and_deviation(values.split(7))
    torch.testing.assert_close(mean - 1e9, (values - 1e9).mean(0), rtol=0, atol=1e-6)
    torch.testing.assert_close(deviation, (values - 1e9).std(0, correction=0))
    assert deviation[2] == 0


_PEAKS = """
import sys
from torchlie_training.__main__ import main

flags = sys.argv[1:]
for name in ("small", "bytes", "floats"):
    sys.argv = ["torchlie-train", "fit", *flags, f"--data.path={name}.npz"]
    main()
    print("peak", open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
"""


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak from /proc")
@pytest.mark.exhaustive
def test_a_file_costs_little_more_memory_than_its_size(tmp_path):
    random = np.random.default_rng(0)
    poses = SE3.random(30000).numpy()
    np.savez(tmp_path / "small.npz", **easy_data())
    pixels = random.integers(0, 256, (20000, 32, 32, 3), np.uint8)
    np.savez_compressed(tmp_path / "bytes.npz", features=pixels, poses=poses[:20000])
    np.savez(
        tmp_path / "floats.npz", features=random.random((30000, 1024), np.float32), poses=poses
    )
    lines = run_python("-c", _PEAKS, *TINY, cwd=tmp_path).stdout.splitlines()
    idle, *peaks = (1024 * int(line[5:]) for line in lines if line.startswith("peak "))
    for name, peak in zip(("bytes.npz", "floats.npz"), peaks, strict=True):
        assert peak - idle < 1.5 * (tmp_path / name).stat().st_size
