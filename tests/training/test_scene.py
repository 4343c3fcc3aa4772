"""Scene coordinates: the geometry of their data, and torchlie-train with --config scene."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from scipy.spatial.transform import Rotation

from torchlie import trajectory
from torchlie_training import load_model
from torchlie_training.data import crops, stereo
from torchlie_training.data.cameras import Camera
from torchlie_training.data.intrinsics import Fallback, cameras_of
from torchlie_training.errors import UsageError
from torchlie_training.models.muon import orthogonalised
from torchlie_training.report.metrics import as_table
from torchlie_training.runs.data_module import PoseData
from torchlie_training.tasks.scene_coordinates import SceneCoordinates

from ..helpers import ROOT
from . import room
from .runs import BEST, LAST, TINY, assert_same_run, metrics, stop_after, weights

ALL_LENSES = tuple(room.LENSES)
SMALL = ["--config=scene", *TINY, "--data.image_size=64", "--data.batch_size=4", "--data.workers=0"]


def read(folder, size=128, needs_poses=True, **settings):
    task = SceneCoordinates(PoseData(image_size=size, workers=0, **settings).settings)
    return task.read(str(folder), needs_poses=needs_poses)


def test_a_crops_rays_hit_what_its_cells_show(tmp_path, monkeypatch):
    # The colour of a wall is its position, so a cell tells where its ray must end.
    room.write_room(tmp_path, room.walk(6), ALL_LENSES, lambda p: 128 + 100 * np.sin(3 * p))
    for name in ("_LOG_GAIN", "_LOG_TINT", "_BRIGHTNESS"):
        monkeypatch.setattr(crops, name, 0.0)
    depth = [stereo.DepthMap(torch.ones(2, 2), torch.ones(2, 2, dtype=torch.bool))] * 6
    rows, generator = torch.arange(6).repeat(8), torch.Generator().manual_seed(0)
    batch = crops.draw_crops(read(tmp_path, 120), depth, rows, 48, 100.0, generator)
    origins, rays = batch.origins[:, None, None].numpy(), batch.rays.double().numpy()
    points = origins + room.distances(origins, rays)[..., None] * rays
    shown = batch.images.view(-1, 6, 8, 6, 8, 3)[:, :, 3:5, :, 3:5].mean((2, 4)).numpy()
    errors = abs(shown - 128 - 100 * np.sin(3 * points)).max(-1)
    assert 0.8 < batch.is_inside.double().mean() < 1
    for lens in range(3):  # A shift of half a pixel would change a colour by about 3.
        assert np.quantile(errors[lens::3][batch.is_inside[lens::3]], 0.8) < 1.2


@pytest.mark.parametrize(
    "lenses, unit, origin",
    [(("plain",), 1e-3, 0.0), pytest.param(ALL_LENSES, 1e3, 5e9, marks=pytest.mark.exhaustive)],
)
def test_stereo_finds_the_walls_in_any_unit(lenses, unit, origin, tmp_path, monkeypatch):
    monkeypatch.setattr(stereo, "_SCALE_IMAGES", 1)
    poses = room.walk(12)
    room.write_room(tmp_path, poses, lenses, unit=unit, origin=origin)
    sweep = stereo.PlaneSweep(read(tmp_path))
    typical = sweep.typical_distance()
    for row, name in enumerate(lenses):
        found, is_reliable = sweep.depth_map(row, typical)
        lens, (rows, columns) = room.LENSES[name], found.shape
        pixels = room.pixel_centres(columns, rows) * [lens["w"] / columns, lens["h"] / rows]
        truth = room.distances(poses[row, :3, 3], room.rays(lens, pixels) @ poses[row, :3, :3].T)
        errors = abs(found.numpy() / (unit * truth) - 1)
        assert is_reliable.double().mean() > 0.5
        assert np.quantile(errors[is_reliable], 0.8) < 0.03


def test_intrinsics_come_from_the_flag_the_file_or_the_training_camera(tmp_path, capsys):
    room.write_room(tmp_path, room.walk(2))
    expected = [[55, 0, 32], [0, 55, 24], [0, 0, 1]]
    for path in (tmp_path, tmp_path / "transforms.json"):
        np.testing.assert_allclose(read(path, 64, False).camera(1).K, expected)
    flagged = read(tmp_path, 64, intrinsics=[80, 90, 60, 40, 0.1, 0, 0, 0]).camera(0)
    np.testing.assert_allclose(flagged.K, [[40, 0, 30], [0, 45, 20], [0, 0, 1]])
    assert (flagged.distortion.tolist(), flagged.size) == ([0.1, 0, 0, 0], (64, 48))

    # The file's intrinsics are for the full size, and only smaller copies were shipped.
    (tmp_path / "images_2").mkdir()
    for name in ("0.png", "1.png"):
        Image.open(tmp_path / "images" / name).reduce(2).save(tmp_path / "images_2" / name)
    (tmp_path / "images").rename(tmp_path / "loose")
    np.testing.assert_allclose(read(tmp_path, 64).camera(0).K, expected)
    Image.new("RGB", (48, 64)).save(tmp_path / "images_2/1.png")
    with pytest.raises(UsageError, match="as 128 x 96 pixels, but it is 48 x 64"):
        read(tmp_path)
    with pytest.raises(UsageError, match="one size of image"):
        read(tmp_path, intrinsics=[80, 90, 60, 40])

    Image.new("RGB", (50, 50)).save(tmp_path / "loose/2.png")
    table = read(tmp_path / "loose", 64, False)
    trained = Fallback(Camera(flagged.K, None, "pinhole", (64, 48)), is_one_of_many=True)
    capsys.readouterr()
    found = cameras_of(tmp_path / "loose", table, None, "pinhole", trained, are_needed=False)
    assert [camera.K[0, 0].nan_to_num(-1).item() for camera in found] == [40, 40, -1]
    several, unknown = capsys.readouterr().err.splitlines()
    assert "several training cameras" in several
    assert "2.png: they are not localised" in unknown


def test_a_file_with_no_size_describes_the_images_that_it_names(tmp_path, capsys):
    room.write_room(tmp_path, room.walk(2))
    frames = json.loads((file := tmp_path / "transforms.json").read_text())["frames"]
    for frame in frames:
        del frame["w"], frame["h"]
    file.write_text(json.dumps({"frames": frames}))
    Image.new("RGB", (64, 48)).save(tmp_path / "small.png")
    for image in (tmp_path / "images").iterdir():  # Links to one file keep a camera each.
        image.unlink()
        image.symlink_to(tmp_path / "small.png")
    read(tmp_path, 64)
    assert "(64, 48) is in images/0.png of 64 x 48 pixels" in capsys.readouterr().err

    (tmp_path / "images").rename(tmp_path / "images_2")
    np.testing.assert_allclose(read(tmp_path, 64).camera(0).K[:2], [[55, 0, 32], [0, 55, 24]])
    assert "principal point" not in capsys.readouterr().err
    read(tmp_path, 64, intrinsics=[0.8, 1.1, 0.5, 0.5])
    assert "data.intrinsics: the principal point of 2 images" in capsys.readouterr().err


def test_a_models_own_folder_gives_its_images_and_cameras(tmp_path):
    room.write_room(tmp_path, room.walk(2))
    (model := tmp_path / "sparse/0").mkdir(parents=True)
    (model / "cameras.txt").write_text("1 PINHOLE 128 96 80 90 60 40\n")
    (model / "images.txt").write_text("1 1 0 0 0 0 0 0 1 1.png\n\n")
    table = read(model, needs_poses=False)
    assert (table.names, table.camera(0).K[0].tolist()) == (["1.png"], [80, 0, 60])


@pytest.mark.parametrize("order", [1, -1])
def test_the_aspect_allows_for_rounding_in_either_orientation(order):
    camera = Camera(torch.eye(3), None, "pinhole", (1079, 1920)[::order])
    assert camera.has_aspect_of((134, 240)[::order])
    assert not camera.has_aspect_of((131, 240)[::order])
    assert not camera.has_aspect_of((240, 135)[::order])


def test_a_cast_keeps_map_coordinates():
    model = load_model(ROOT / "tests/stored/version4_scene.ckpt")
    model.centre.fill_(5e6 + 0.1)
    assert model.float().centre.tolist() == [5e6 + 0.1] * 3
    with pytest.raises(TypeError, match="K must be a tensor, got ndarray"):
        model.localize(torch.rand(3, 48, 64), np.eye(3))


def test_the_table_keeps_large_errors_apart():
    summary = {"samples": 1, "translation_median": 1234.5, "baseline_translation_median": 2345.5}
    table = as_table(summary | {"baseline_rotation_median_deg": 1.0}, "data's unit")
    assert "unit) 1234.50000 2345.50000" in table


@pytest.mark.parametrize("shape", [(20, 60), (60, 20)])
def test_muons_update_is_nearly_the_polar_factor(shape):
    matrix = torch.randn(shape, dtype=torch.float64)
    U, _, Vh = torch.linalg.svd(matrix, full_matrices=False)
    core = U.T @ orthogonalised(matrix) @ Vh.T
    torch.testing.assert_close(core, core.diagonal().diag())
    assert 0.6 < core.diagonal().min() <= core.diagonal().max() < 1.3


@pytest.mark.parametrize(
    "flags, message",
    [
        ("--data.path=null", "add --data.path"),
        ("--data.task=scene", "must be one of"),
        ("--data.intrinsics=[1,2,3]", "got 3 numbers"),
        ("--data.intrinsics=[0,2,3,4]", "fx and fy positive"),
        ("--data.camera_model=fisheye", "give that too"),
        ("--data.task=images --data.intrinsics=[9,9,3,4]", "add --config scene"),
        ("--model.uncertainty=true", "no covariance"),
        ("--data.path=bare.json", "have no intrinsics"),
        ("--data.path=images.npz", "need a folder of images"),
    ],
)
def test_what_cannot_be_learned_is_refused(flags, message, refusal):
    room.write_room(".", room.walk(5), colours=lambda points: 99 * points)
    frames = json.loads(Path("transforms.json").read_text())["frames"]
    bare = [{key: frame[key] for key in ("file_path", "transform_matrix")} for frame in frames]
    Path("bare.json").write_text(json.dumps({"frames": bare}))
    assert message in refusal("fit", *SMALL, "--data.path=.", *flags.split())


def test_a_model_that_loses_to_the_look_up_says_so(train, capsys):
    poses = room.walk(12)
    poses[8:] = poses[:4]
    poses[8:, 0, 3] += 0.01
    room.write_room("room", poses)
    Path("test.txt").write_text("8\n9\n10\n11")
    validation = room.walk(2, seed=1)
    room.write_room("other", validation)
    flags = ["--data.test_list=test.txt", "--data.validation_path=other", "--data.image_size=32"]
    train("fit", "--config=images", *TINY, "--data.path=room", "--data.batch_size=4", *flags)
    assert "does not beat the most similar training image" in (out := capsys.readouterr().out)
    assert "--config scene" in out
    fitted = metrics("runs/fit_0")
    assert fitted["baseline_translation_mean"] == pytest.approx(0.01)
    assert fitted["baseline_rotation_mean_deg"] < 1e-6

    # The checkpoint holds the look-up, and an older one finds it again in the training file.
    checkpoint = torch.load("runs/fit_0/checkpoints/best.ckpt")
    del checkpoint["torchlie"]["gallery"]
    checkpoint["torchlie"]["version"] = 3
    torch.save(checkpoint, "old.ckpt")
    train("test", "--ckpt_path=old.ckpt")
    shutil.rmtree("room")
    room.write_room("new", poses[8:])
    train("test", BEST, "--data.path=new")
    for folder in ("runs/test_0", "runs/test_1"):
        assert metrics(folder)["baseline_translation_mean"] == pytest.approx(0.01)


def angles_and_distances(poses, truth):
    turns = Rotation.from_matrix(poses[:, :3, :3].transpose(0, 2, 1) @ truth[:, :3, :3])
    return np.degrees(turns.magnitude()), np.linalg.norm((poses - truth)[:, :3, 3], axis=1)


@pytest.mark.exhaustive
def test_a_room_is_learned_and_another_is_not_taken_for_it(train, drawn, capsys):
    world = {"unit": 1000.0, "origin": 4e9}  # These are map coordinates in millimetres.
    room.write_room("room", room.walk(50), ALL_LENSES, **world)
    flags = ["--data.image_size=128", "--data.batch_size=6", "--data.batches_per_epoch=400"]
    flags += ["--model.width=96", "--model.depth=1", "--model.learning_rate=0.006"]
    train("fit", *SMALL, "--data.path=room", *flags)
    fitted = metrics("runs/fit_0")
    for name in ("rotation_median_deg", "translation_median"):
        assert fitted[name] < 0.4 * fitted[f"baseline_{name}"]
    assert "does not beat" not in capsys.readouterr().out
    assert "most similar training image" in [line.get_label() for line in drawn[0].axes[0].lines]

    truth = room.write_room("new", room.walk(6, seed=1), ALL_LENSES, **world)
    room.write_room("elsewhere", room.walk(6, seed=2), colours=room.wallpaper(1))
    shutil.copy("elsewhere/images/0.png", "new/images/elsewhere.png")
    train("predict", BEST, "--data.path=new", "--output=new.npz")
    found = np.load("new.npz")
    assert found["success"].tolist() == [True] * 6 + [False]
    assert found["inliers"][:6].min() > 2 * found["inliers"][6]
    degrees, millimetres = angles_and_distances(found["poses"][:6], truth)
    assert (np.median(degrees) < 2.5, np.median(millimetres) < 120) == (True, True)
    assert trajectory.read("new.transforms.json").names == found["names"][:6].tolist()
    train("predict", BEST, "--data.path=elsewhere", "--output=new.npz")
    assert not np.load("new.npz")["success"].any()
    assert not Path("new.transforms.json").exists()

    model = load_model("runs/fit_0/checkpoints/best.ckpt")
    image = torch.tensor(np.array(Image.open("new/images/0.png"))).movedim(2, 0)
    K = torch.tensor([[110.0, 0, 64], [0, 110, 48], [0, 0, 1]])
    direct = model.localize(image, K)
    np.testing.assert_allclose(direct.poses, found["poses"][0], rtol=0, atol=1e-3)
    assert (direct.inliers, direct.success) == (found["inliers"][0], True)
    width, height = model.camera.size
    with pytest.warns(RuntimeWarning, match="2 of 2 images could not be localised"):
        assert model(torch.rand(2, 3, height, width)).isfinite().all()
    with pytest.raises(ValueError, match="training camera's aspect"):
        model(torch.rand(2, 3, 20, 90))


@pytest.fixture
def small_room(train, monkeypatch):
    monkeypatch.setattr(stereo, "_SCALE_IMAGES", 1)
    room.write_room("room", room.walk(10))
    return [*SMALL, "--data.path=room"]


@pytest.mark.exhaustive
def test_a_stopped_run_resumes_to_the_same_result_and_can_be_fine_tuned(small_room, train, refusal):
    flags = [*small_room, "--data.intrinsics=[100,100,64,48]"]
    train("fit", *flags, *stop_after(7, "max_time"))
    assert "not the intrinsics" in refusal("fit", LAST, "--data.intrinsics=[90,90,64,48]")
    train("fit", LAST)
    train("fit", *flags)
    assert_same_run("runs/fit_0", "runs/fit_1")
    train("test", BEST)
    train("test", BEST, "--data.path=./room")
    assert metrics("runs/test_0") == metrics("runs/test_1") == metrics("runs/fit_0")
    assert "task is scene_coordinates" in refusal("test", BEST, "--data.task=images")

    # The flag was for the run's own images, so another capture keeps its file's intrinsics.
    room.write_room("far", room.walk(10, seed=1), origin=1e4)
    start = "--init_from=runs/fit_0/checkpoints/best.ckpt"
    train("fit", start, *TINY, "--data.path=far", "--data.batch_size=4")
    assert weights("runs/fit_2")["network.camera_K"][0, 0] == 55
    assert (weights("runs/fit_2")["network.centre"] - 1e4).abs().max() < 5


class Pyramid(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.levels = torch.nn.ModuleList(torch.nn.Conv2d(3, 4, n, n) for n in (4, 16))

    def forward(self, images):
        return [level(images) for level in self.levels]


@pytest.mark.exhaustive
def test_a_backbone_must_give_feature_maps(small_room, train, refusal):
    train("fit", *small_room, f"--model.backbone={__name__}.Pyramid", "--trainer.precision=64-true")
    assert load_model("runs/fit_0/checkpoints/best.ckpt", Pyramid()).head[0][0].in_channels == 8
    assert "need a feature map" in refusal("fit", *small_room, "--model.backbone=torch.nn.Flatten")


@pytest.mark.exhaustive
def test_two_processes_train_and_score_each_image_once(small_room):
    flags = [*small_room, "--config=ddp", "--data.test_fraction=0.3", "--data.batch_size=2"]
    command = [sys.executable, "-m", "torchlie_training", "fit", *flags]
    subprocess.run(command, env=os.environ | {"OMP_NUM_THREADS": "1"}, check=True, timeout=600)
    assert metrics("runs/fit_0")["samples"] == 3


@pytest.mark.exhaustive
def test_a_version_4_checkpoint_still_opens(train, capsys):
    """It was trained on fifty views of the room. Never remake it."""
    room.write_room("new", truth := room.walk(4, seed=1))
    checkpoint = f"--ckpt_path={ROOT / 'tests/stored/version4_scene.ckpt'}"
    train("predict", checkpoint, "--data.path=new/images", "--output=new.npz")
    degrees, metres = angles_and_distances(np.load("new.npz")["poses"], truth)
    assert np.load("new.npz")["success"].all()
    assert "the training camera is assumed" in capsys.readouterr().err
    assert (np.median(degrees) < 4, np.median(metres) < 0.2) == (True, True)
