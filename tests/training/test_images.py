"""torchlie-train on rendered images and on the user's own."""

import io
import json
import pickle
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from scipy.spatial import ConvexHull
from scipy.spatial.transform import Rotation

from torchlie import SE3, trajectory
from torchlie_training import load_model
from torchlie_training.data import captures, npz, pixels, rendering
from torchlie_training.errors import UsageError
from torchlie_training.runs.checkpoints import read_checkpoint

from ..helpers import ROOT
from .runs import BEST, LAST, TINY, assert_same_run, metrics, record, stop_after, weights

SMALL = ["--config=images", *TINY, "--data.image_size=16", "--data.batch_size=8"]


def views(count, size=16, seed=0):
    """Images, and ``box_T_camera`` in float64."""
    generator = torch.Generator().manual_seed(seed)
    poses = rendering.random_poses(count, generator)
    images = rendering.render(poses, size, generator).numpy()
    return images, np.linalg.inv(SE3.project(poses.double()).numpy())


def write_capture(folder, kind="nerf", count=40, seed=0):
    """The pose files are written from their formats' definitions, without our own writer."""
    images, world_T_camera = views(count, seed=seed)
    Path(folder, "images").mkdir(parents=True)
    frames, lines = [], []
    for row in reversed(range(count)):
        Image.fromarray(images[row]).save(Path(folder, f"images/{row}.png"))
        matrix = world_T_camera[row] @ np.diag([1, -1, -1, 1])
        frames.append({"file_path": f"./images/{row}", "transform_matrix": matrix.tolist()})
        inverse = np.linalg.inv(world_T_camera[row])
        numbers = [*np.roll(Rotation.from_matrix(inverse[:3, :3]).as_quat(), 1), *inverse[:3, 3]]
        lines.append(f"{row + 1} {' '.join(map(str, numbers))} 1 {row}.png\n\n")
    if kind == "nerf":
        Path(folder, "transforms.json").write_text(json.dumps({"frames": frames}))
    else:
        Path(folder, "sparse/0").mkdir(parents=True)
        Path(folder, "sparse/0/images.txt").write_text("".join(lines))
    return images, world_T_camera


def test_the_ray_cast_fills_the_hull_of_the_projected_corners():
    poses = rendering.random_poses(6, torch.Generator().manual_seed(0))
    behind = SE3.from_rotation_translation(SE3.rotation(poses), -SE3.translation(poses))
    shown, empty = (
        rendering.render(p, 64, torch.Generator().manual_seed(1)) for p in (poses, behind)
    )
    corners = np.array([*np.ndindex(2, 2, 2)]) * [0.3, 0.22, 0.16] - [0.15, 0.11, 0.08]
    centres = np.stack([*np.meshgrid(np.arange(64) + 0.5, np.arange(64) + 0.5), np.ones((64, 64))])
    for pose, is_box in zip(poses.numpy(), (shown != empty).any(-1).numpy(), strict=True):
        points = corners @ pose[:3, :3].T + pose[:3, 3]
        hull = ConvexHull(32 + 100 * points[:, :2] / points[:, 2:])
        outside = np.tensordot(hull.equations, centres, 1).max(0)
        assert np.array_equal(is_box[abs(outside) > 1e-3], outside[abs(outside) > 1e-3] < 0)


def test_no_half_turn_leaves_the_box_looking_the_same():
    normals = torch.cat([torch.eye(3), -torch.eye(3)])[:, None]
    points = torch.tensor(rendering.HALF_SIDES) * (
        normals + (1 - normals.abs()) * (2 * torch.rand(200, 3) - 1)
    )
    for turn in 2 * torch.eye(3) - 1:
        turned = rendering.texture(turn * points, turn * normals)
        assert (turned - rendering.texture(points, normals)).abs().mean((1, 2)).min() > 0.08


@pytest.mark.exhaustive
def test_the_box_is_learned_and_drawn(train, drawn):
    flags = ["--data.batches_per_epoch=90", "--data.batch_size=32", "--model.width=64"]
    flags += ["--model.learning_rate=0.004", "--model.test_refinements=1"]
    flags += ["--data.validation_size=500"]  # Fifty samples calibrate the coverage too roughly.
    train("fit", *SMALL, *flags, "--model.uncertainty=true", "--model.refinements=1")
    fitted = metrics("runs/fit_0")
    assert fitted["rotation_median_deg"] < 100  # a guess is off by 132
    assert 0.75 < fitted["coverage_90"] < 1
    for axes in drawn[0].subfigs[1].axes:
        assert (axes.images[0].get_array().shape, len(axes.lines)) == ((16, 16, 3), 24)


@pytest.mark.exhaustive
def test_the_box_model_on_a_capture_of_the_box(train, refusal):
    images, box_T_camera = write_capture("box")
    train("fit", *SMALL)
    train("predict", BEST, "--data.path=box", "--output=out.npz")
    camera_T_box = np.load("out.npz")["poses"]
    direct = load_model("runs/fit_0/checkpoints/best.ckpt")(torch.tensor(images).movedim(3, 1))
    np.testing.assert_allclose(direct.detach(), camera_T_box, atol=1e-4)
    cameras = trajectory.read("out.transforms.json").poses
    np.testing.assert_allclose(cameras, np.linalg.inv(camera_T_box), atol=1e-5)
    train("test", BEST, "--data.path=box")
    offsets = (camera_T_box - np.linalg.inv(box_T_camera))[:, :3, 3]
    expected = np.linalg.norm(offsets, axis=1).mean()
    assert metrics("runs/test_0")["translation_mean"] == pytest.approx(expected, rel=1e-4)
    start = "--init_from=runs/fit_0/checkpoints/best.ckpt"
    assert "knows only the box" in refusal("fit", start, "--data.path=box")
    assert "data.image_size 16" in refusal("test", BEST, "--data.image_size=32")
    assert "not for the synthetic task" in refusal("test", BEST, "--data.scene=keypoints")
    assert "has no effect" in refusal("fit", LAST, "--data.noise=2")


@pytest.mark.exhaustive
def test_every_form_of_a_capture_trains_the_same_model(train, drawn):
    images, poses = write_capture("nerf")
    write_capture("colmap", "colmap")
    np.savez("bytes.npz", images=images, poses=poses)
    np.savez("floats.npz", x=np.asfortranarray(images.transpose(0, 3, 1, 2) / 255), poses=poses)
    forms = ["nerf", "colmap", "bytes.npz", "floats.npz --data.images_key x"]
    for number, form in enumerate(forms):
        train("fit", *SMALL, "--trainer.precision=64-true", "--data.path", *form.split())
        torch.testing.assert_close(weights(f"runs/fit_{number}"), weights("runs/fit_0"))
    for axes in drawn[1].subfigs[1].axes:
        row = int(axes.get_xlabel().removesuffix(".png"))
        np.testing.assert_array_equal(axes.images[0].get_array(), images[row])


def test_predictions_have_names_and_go_to_torchlie_eval(train, refusal):
    images, _ = write_capture("capture", "colmap")
    train("fit", *SMALL, "--data.path=capture", "--model.uncertainty=true")
    shutil.copytree("capture/images", "capture/images_2")
    Path("capture/images/._0.png").write_text("macOS leaves these")
    for _ in range(2):
        train("predict", BEST, "--output=out.npz")
    predicted = np.load("out.npz")
    assert predicted["names"].tolist() == [f"images/{row}.png" for row in range(40)]
    assert predicted["covariances"].shape == (40, 6, 6)
    model = load_model("runs/fit_0/checkpoints/best.ckpt")
    batch = torch.tensor(images).movedim(3, 1)
    np.testing.assert_allclose(model(batch / 255).detach(), predicted["poses"], atol=1e-4)
    assert model(batch[0, :, :9]).shape == (4, 4)
    for wrong in (batch.float(), batch.movedim(1, 3)):
        with pytest.raises(ValueError, match="images must"):
            model(wrong)
    reference = trajectory.read("capture")
    errors = trajectory.absolute_error(reference, trajectory.read("out.transforms.json"), None)
    expected = np.linalg.norm((predicted["poses"] - reference.poses.numpy())[:, :3, 3], axis=1)
    np.testing.assert_allclose(errors.translation, expected, atol=1e-6)
    Path("out.transforms.json").write_text("mine")
    assert "add --overwrite" in refusal("predict", BEST, "--output=out.npz")


@pytest.mark.exhaustive
def test_held_out_images_are_blocks_or_a_list(train, refusal, capsys, monkeypatch):
    tested = []

    def note(folder, model, results):
        tested.append([int(Path(name).stem) for name in model.data.test.names_of(results.rows)])

    monkeypatch.setattr("torchlie_training.runs.outputs.write_report", note)
    write_capture("capture")
    flags = [*SMALL, "--data.path=capture", "--trainer.max_epochs=1"]
    Path("list.txt").write_text("# test\n3.png\r\nimages/17\n./images/5.png\n99.png", "utf-16")
    train("fit", *flags, "--data.test_list=list.txt")
    assert "1 names are not among the images: 99.png" in capsys.readouterr().err
    train("fit", *flags, "--data.block_size=4")
    first = tested[1][0]
    assert tested == [[3, 5, 17], [first, first + 1, first + 2, first + 3]]

    Path("list.txt").write_text("3.png\n4.png")
    train("test", BEST)
    train("test", BEST, "--data.test_list=null")
    Path("capture/images/5.png").unlink()
    train("test", BEST)
    assert tested[2:] == [[3], [3, 5, 17], [3]]
    write_capture("smaller", "colmap")
    for file in Path("smaller/images").iterdir():
        Image.open(file).resize((9, 9)).save(file)
    train("test", BEST, "--data.path=smaller")
    assert tested[-1] == [3, 5, 17]
    write_capture("again")
    assert "test_list must name" in refusal("fit", LAST, "--data.path=again")
    other = "--ckpt_path=runs/fit_1/checkpoints/last.ckpt"
    assert "another split" in refusal("test", other, "--data.path=again", "--data.block_size=1")


def test_absent_images_are_counted_and_damaged_ones_named(train, refusal, capsys):
    write_capture("capture")
    for row in range(5):
        Path(f"capture/images/{row}.png").unlink()
    table = captures.read_capture(Path("capture"), 8, 0, lambda poses: poses)
    [warning] = capsys.readouterr().err.splitlines()
    assert "5 of the 40 images" in warning
    assert table.names == [f"./images/{row}" for row in range(5, 40)]
    write_capture("damaged", "colmap")
    cut = Path("damaged/images/7.png")
    cut.write_bytes(cut.read_bytes()[:200])
    Path("damaged/images/30.png").write_text("<html>")
    line = refusal("fit", *SMALL, "--data.path=damaged", "--data.workers=2")
    assert "2 of 40" in line
    assert "images/7.png (" in line
    assert "images/30.png (not a JPEG or PNG)" in line
    shutil.rmtree("damaged/images")
    assert "none of the 40 images" in refusal("fit", "--data.path=damaged")
    assert "no transforms.json" in refusal("fit", "--data.path=capture/images")


@pytest.mark.parametrize(
    "kind, images, model",
    [
        ("nerf", "images_4", None),
        ("colmap", "images_2", "colmap/sparse/0"),
        ("colmap", ".", "sparse/1"),
    ],
)
def test_images_are_found_where_people_keep_them(kind, images, model, tmp_path):
    truth, _ = write_capture(tmp_path / "new", kind, count=3)
    shutil.copytree(tmp_path / "new/images", tmp_path / "kept" / images)
    if model:
        shutil.copytree(tmp_path / "new/sparse/0", tmp_path / "kept" / model)
    else:
        listed = (tmp_path / "new/transforms.json").read_text()
        (tmp_path / "kept/transforms.json").write_text(listed.replace("./images/", r"D:\\old\\"))
    table = captures.read_capture(tmp_path / "kept", 16, 0, lambda poses: poses)
    np.testing.assert_array_equal(table.features[np.arange(3)], truth)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize("comment", ["", "// "])
def test_a_capture_may_have_comments(comment, encoding, tmp_path, monkeypatch):
    _, truth = write_capture(tmp_path, count=3)
    file, warned = tmp_path / "transforms.json", []
    start = f'// by hand\n{{\n{comment}"test_filenames": [],\n'
    file.write_text(start + file.read_text()[1:], encoding=encoding)
    monkeypatch.setattr(captures, "warn", warned.append)
    read = []
    captures.read_capture(tmp_path, 16, 0, lambda poses: read.append(poses) or poses)
    np.testing.assert_allclose(read[0], truth, atol=1e-12)
    assert ["test_filenames" in line for line in warned] == ([] if comment else [True])


def test_a_captures_poses_are_those_of_colmaps_frames(tmp_path):
    write_capture(tmp_path, "colmap", count=2)
    (tmp_path / "sparse/0/rigs.txt").write_text("1 1 CAMERA 1\n")
    frames = "".join(f"{k} 1 1 0 0 0 {k} 0 0 1 CAMERA 1 {k}\n" for k in (1, 2))
    (tmp_path / "sparse/0/frames.txt").write_text(frames)
    read = []
    captures.read_capture(tmp_path, 16, 0, lambda poses: read.append(poses) or poses)
    assert read[0][:, :3, 3].tolist() == [[-1, 0, 0], [-2, 0, 0]]


def test_a_capture_keeps_to_its_own_images(tmp_path):
    write_capture(tmp_path / "outer", "colmap", count=4, seed=1)
    inner = tmp_path / "outer/inner"
    truth, _ = write_capture(inner, "colmap", count=4)
    shutil.copytree(inner / "images", inner / "images_2")
    (inner / "images/0.png").unlink()
    table = captures.read_capture(inner, 16, 0, lambda poses: poses)
    np.testing.assert_array_equal(table.features[table.indices.numpy()], truth[1:])
    for name in ("images", "images_2"):
        shutil.rmtree(inner / name)
    with pytest.raises(UsageError, match="none of the 4 images"):
        captures.read_capture(inner, 16, 0, lambda poses: poses)


def test_every_kind_of_image_gives_its_colour(tmp_path):
    palette = Image.new("P", (9, 9), 1)
    palette.putpalette([0, 0, 0, 10, 20, 30])
    clear = palette.copy()
    clear.info["transparency"] = 1
    kinds = [
        ("jpg", Image.new("RGB", (1200, 700), (200, 100, 50)), (200, 100, 50)),
        ("jpg", Image.new("L", (31, 77), 90), (90, 90, 90)),
        ("jpg", Image.new("CMYK", (20, 20), (255, 0, 0, 0)), (0, 255, 255)),
        ("png", Image.new("RGBA", (5, 3), (0, 100, 255, 102)), (153, 193, 255)),
        ("png", Image.new("LA", (8, 8), (0, 0)), (255, 255, 255)),
        ("png", Image.new("I;16", (40, 8), 257 * 77), (77, 77, 77)),
        ("png", Image.new("1", (8, 8), 1), (255, 255, 255)),
        ("png", palette, (10, 20, 30)),
        ("png", clear, (255, 255, 255)),
    ]
    paths = [str(tmp_path / f"{row}.{kind[0]}") for row, kind in enumerate(kinds)]
    for path, (_, image, _) in zip(paths, kinds, strict=True):
        image.save(path)
    loaded = pixels.load_images(paths, 8, 0)[np.arange(len(kinds))]
    assert abs(loaded - np.array([kind[2] for kind in kinds])[:, None, None]).max() <= 1


@pytest.mark.parametrize(
    "images, message",
    [
        (np.full((3, 8, 8, 3), 200.0), "between 0 and 1"),
        (np.full((3, 8, 8), np.nan), "between 0 and 1"),
        (np.zeros((3, 8, 8, 8), np.uint8), "1 to 4 channels"),
        (np.zeros((3, 64), np.uint8), "must have shape"),
        (np.zeros((2, 8, 8), np.uint8), "images has 2 rows but poses has 3"),
    ],
)
def test_arrays_that_are_not_images_are_refused(images, message, tmp_path):
    np.savez(tmp_path / "data.npz", images=images, poses=SE3.random(3).numpy())
    layout = npz.Layout("images", "poses", None, None)
    with pytest.raises(UsageError, match=message):
        npz.read_images(str(tmp_path / "data.npz"), layout, 8, needs_poses=True)


@pytest.mark.skipif(sys.platform != "linux", reason="reads the memory in use from /proc")
def test_images_are_not_kept_in_memory(tmp_path):
    Image.new("RGB", (4, 4)).save(tmp_path / "small.png")

    def resident():
        return int(Path("/proc/self/status").read_text().split("VmRSS:")[1].split()[0]) * 1024

    before, store = resident(), pixels.load_images([str(tmp_path / "small.png")] * 600, 256, 0)
    assert not any(store[np.arange(row, row + 20)].any() for row in range(0, 600, 20))
    assert resident() - before < np.prod(store.shape) / 4


class Backbone(torch.nn.Module):
    def __init__(self, dropout: float = 0.5):
        super().__init__()
        self.layers = torch.nn.Sequential(
            torch.nn.Conv2d(3, 4, 4, 4), torch.nn.BatchNorm2d(4), torch.nn.Dropout(dropout)
        )

    def forward(self, images):
        return self.layers(images).view(len(images), -1)


@pytest.mark.exhaustive
def test_a_backbone_needs_its_config_again(train, refusal, capsys):
    write_capture("capture")
    flags = [*SMALL, "--data.path=capture", f"--model.backbone={__name__}.Backbone"]
    train("fit", *flags, *stop_after(3, "max_time"))
    advice = capsys.readouterr().out.splitlines()[-1].partition("with torchlie-train")[2]
    for command in ("fit", "test", "predict"):
        assert f"{__name__}.Backbone, and a checkpoint imports no" in refusal(command, LAST)
    train(*advice.split())
    train("fit", *flags)
    assert_same_run("runs/fit_0", "runs/fit_1")
    best, config = "runs/fit_1/checkpoints/best.ckpt", "--config=runs/fit_1/backbone.yaml"
    capsys.readouterr()
    train("test", f"--ckpt_path={best}", config)
    assert metrics("runs/test_0") == metrics("runs/fit_1")
    assert not capsys.readouterr().err
    train("test", f"--ckpt_path={best}", config, "--model.backbone.dropout=0.1")
    assert "but the checkpoint was trained with" in capsys.readouterr().err
    assert load_model(best, Backbone())(torch.rand(2, 3, 16, 16)).shape == (2, 4, 4)
    with pytest.raises(ValueError, match="backbone="):
        load_model(best)
    assert "is for images" in refusal("fit", flags[-1])
    assert "fails on images" in refusal(
        "fit", *SMALL, "--model.backbone=torch.nn.GLU", "--model.backbone.dim=1"
    )


@pytest.mark.parametrize("source", ["--data.scene=box", "--data.path=capture"])
@pytest.mark.exhaustive
def test_a_stopped_run_on_images_resumes_to_the_same_result(source, train):
    write_capture("capture")
    flags = [*SMALL, source, "--model.uncertainty=true", "--trainer.precision=bf16-mixed"]
    train("fit", *flags, *stop_after(7, "max_time"))
    train("fit", LAST)
    train("fit", *flags)
    assert_same_run("runs/fit_0", "runs/fit_1")
    assert record("runs/fit_0")["task"] == ("box" if "box" in source else "images")


@pytest.mark.parametrize("task", ["box", "images"])
def test_version_3_checkpoints_still_open(task, train):
    """Stopped in mid-epoch, and stored with what they predicted then. Never remake them."""
    stored = ROOT / "tests/stored/version3"
    shutil.copy(f"{stored}_data.npz", "data.npz")
    checkpoint = f"--ckpt_path={stored}_{task}.ckpt"
    flags = [f"--model.backbone={__name__}.Backbone", "--trainer.accelerator=cpu"]
    train("predict", checkpoint, *flags, "--data.path=data.npz", "--output=out.npz")
    np.testing.assert_allclose(
        np.load("out.npz")["poses"], np.load("data.npz")[f"{task}_poses"], 1e-3, 1e-4
    )
    train("fit", checkpoint, *flags)
    assert read_checkpoint("runs/fit_0/checkpoints/last.ckpt")["global_step"] == 10


@pytest.mark.parametrize("name", ["FeatureNetwork", "KeypointNetwork"])
def test_pickled_models_find_their_classes(name):
    found = pickle.load(io.BytesIO(f"ctorchlie_training.networks\n{name}\n.".encode()))
    assert found.__name__ == name
