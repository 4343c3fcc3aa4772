"""Whole COLMAP models, with pycolmap as the oracle."""

import os
import pickle
import struct
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

from torchlie import SE3, trajectory
from torchlie._utils.files import read_bytes
from torchlie.io import Reconstruction, read_colmap, write_colmap
from torchlie.optim import bundle_adjust

from ..helpers import real_file

pycolmap = pytest.importorskip("pycolmap")
pytestmark = pytest.mark.filterwarnings("error::UserWarning")
both_forms = pytest.mark.parametrize("binary", [True, False], ids=["bin", "txt"])

MODELS = (
    *("SIMPLE_PINHOLE", "PINHOLE", "SIMPLE_RADIAL", "RADIAL", "OPENCV", "FULL_OPENCV", "FISHEYE"),
    *("SIMPLE_FISHEYE", "SIMPLE_RADIAL_FISHEYE", "RADIAL_FISHEYE", "OPENCV_FISHEYE"),
)


def synthetic(rigs=2, cameras=2, frames=3):
    """A noisy model with colours, gaps in its ids, and an unregistered frame."""
    pycolmap.set_random_seed(0)
    options = pycolmap.SyntheticDatasetOptions(
        num_rigs=rigs, num_cameras_per_rig=cameras, num_frames_per_rig=frames, num_points3D=30
    )
    model, random = pycolmap.synthesize_dataset(options), np.random.default_rng(0)
    pycolmap.synthesize_noise(pycolmap.SyntheticNoiseOptions(point2D_stddev=1.0), model)
    model.deregister_frame(2)
    for number in (1, 7, 8):
        model.delete_point3D(number)
    for point in model.points3D.values():
        point.color = random.integers(256, size=3)
    model.images[1].name = "folder/é猫'1.png"
    return model


def save(model, folder, binary=True, old=False):
    folder.mkdir(parents=True, exist_ok=True)
    (model.write_binary if binary else model.write_text)(folder)
    for file in [*folder.glob("rigs.*"), *folder.glob("frames.*")] if old else ():
        file.unlink()
    return folder


def colmap_errors(folder):
    """Each observation's error, by its image's name and its pixel."""
    model, errors = pycolmap.Reconstruction(folder), {}
    for point in model.points3D.values():
        for element in point.track.elements:
            image = model.images[element.image_id]
            pixel = image.points2D[element.point2D_idx].xy
            errors[(image.name, *pixel)] = np.linalg.norm(image.project_point(point.xyz) - pixel)
    return errors


def assert_same_errors(scene, folder):
    columns = scene.observations[:, 0], scene.pixels, scene.reprojection_errors()
    rows = zip(*(column.tolist() for column in columns), strict=True)
    ours = {(scene.names[image], *pixel): error for image, pixel, error in rows}
    assert ours
    assert ours == pytest.approx(colmap_errors(folder), abs=1e-8)


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir()}


def summary(folder):
    """All that a model holds but its poses, points' positions and errors."""
    model = pycolmap.Reconstruction(folder)
    return {
        "cameras": {
            n: (c.model.name, c.width, c.height, [*c.params]) for n, c in model.cameras.items()
        },
        "images": {
            n: (i.name, i.camera_id, i.frame_id, [(*p.xy, p.point3D_id) for p in i.points2D])
            for n, i in model.images.items()
        },
        "points": {
            n: ([*p.color], [(e.image_id, e.point2D_idx) for e in p.track.elements])
            for n, p in model.points3D.items()
        },
        "rigs": {n: sorted(s.id for s in rig.sensor_ids()) for n, rig in model.rigs.items()},
    }


@pytest.fixture
def scene(tmp_path):
    return read_colmap(save(synthetic(), tmp_path / "in"))


@both_forms
@pytest.mark.parametrize("old", [False, True], ids=["rigs", "old"])
def test_every_camera_model_is_read_and_written_with_nothing_lost(old, binary, tmp_path):
    model = synthetic(rigs=4, cameras=3, frames=2)
    for camera, name in zip(model.cameras.values(), MODELS, strict=False):
        camera.model = getattr(pycolmap.CameraModelId, name)
        plain = pycolmap.Camera.create_from_model_id(1, camera.model, 1280.0, 1024, 768).params
        camera.params = plain + 0.01 * np.arange(1, len(plain) + 1)
    source = save(model, tmp_path / "in", binary, old)
    scene = pickle.loads(pickle.dumps(read_colmap(source)))
    assert {*scene.camera_models} == {*MODELS}
    assert_same_errors(scene, source)
    for form in (True, False):
        write_colmap(tmp_path / "out", scene, binary=form)
        assert_same_errors(scene, tmp_path / "out")
        assert summary(tmp_path / "out") == summary(source)
        assert len(contents(tmp_path / "out")) == (3 if old else 5)
    written = pycolmap.Reconstruction(tmp_path / "out")
    stored = [point.error for point in written.points3D.values()]
    written.update_point_3d_errors()
    assert stored == pytest.approx([point.error for point in written.points3D.values()])


def test_the_statue(tmp_path):
    source = real_file("data/colmap/statue")
    write_colmap(tmp_path, read_colmap(source))
    models = [pycolmap.Reconstruction(folder) for folder in (source, tmp_path)]
    models[0].update_point_3d_errors()
    errors = [{n: point.error for n, point in model.points3D.items()} for model in models]
    assert errors[1] == pytest.approx(errors[0], abs=1e-8)


@pytest.mark.parametrize("name", ["FOV", "THIN_PRISM_FISHEYE", "DIVISION", "EQUIRECTANGULAR"])
@both_forms
def test_other_camera_models_are_refused_by_name(name, binary, tmp_path):
    model = pycolmap.Reconstruction()
    kind = getattr(pycolmap.CameraModelId, name)
    model.add_camera(pycolmap.Camera.create_from_model_id(7, kind, 100.0, 64, 48))
    with pytest.raises(ValueError, match=f"camera 7: the camera model {name} is not supported"):
        read_colmap(save(model, tmp_path, binary))


@both_forms
def test_a_rig_stays_while_it_is_rigid_and_its_poses_always_count(scene, binary, tmp_path):
    out, before = tmp_path / "out", summary(tmp_path / "in")
    motion = SE3.random(dtype=torch.float64)
    poses = scene.camera_T_world @ SE3.inverse(motion)
    poses[:, :3, 3] *= 3
    moved = replace(scene, camera_T_world=poses, points=3 * SE3.act(motion, scene.points))
    write_colmap(out, moved, binary=binary)
    assert_same_errors(moved, out)
    assert summary(out) == before

    twists = 1e-3 * torch.randn(len(poses), 6, dtype=torch.float64)
    twists[scene.camera_index < 2] = 0
    shaken = replace(moved, camera_T_world=SE3.plus(poses, twists))
    with pytest.warns(UserWarning, match=r"ids \[4\] no longer move rigidly"):
        write_colmap(out, shaken, binary=binary)
    assert_same_errors(shaken, out)
    assert summary(out)["rigs"] == {1: [1, 2], 2: [3], 3: [4]}
    torch.testing.assert_close(read_colmap(out).camera_T_world, shaken.camera_T_world)


@pytest.mark.exhaustive
def test_pycolmap_sees_the_cost_of_a_rigs_bundle_adjustment(scene, tmp_path):
    result = bundle_adjust(scene)
    with pytest.warns(UserWarning, match=r"ids \[2, 4\] no longer move rigidly"):
        write_colmap(tmp_path / "in", result.reconstruction)
    cost = sum(error**2 for error in colmap_errors(tmp_path / "in").values()) / 2
    assert cost == pytest.approx(result.cost.item(), rel=1e-9)
    assert cost < scene.reprojection_errors().square().sum() / 2


def test_frames_win_over_the_images_file(tmp_path):
    model = synthetic()
    stale = (save(model, tmp_path) / "images.bin").read_bytes()
    model.transform(pycolmap.Sim3d(1.0, pycolmap.Rotation3d(), np.ones(3)))
    (save(model, tmp_path) / "images.bin").write_bytes(stale)
    with pytest.warns(UserWarning, match="10 of its 10 poses differ from those in frames.bin"):
        assert_same_errors(read_colmap(tmp_path), tmp_path)


def select(scene, images, points):
    """Keep these images and points, in the order given, and shuffle the observations."""
    renumbered = []
    for kept, count, old in zip(
        (images, points), (len(scene.names), len(scene.points)), scene.observations.T, strict=True
    ):
        new = torch.full((count,), -1).index_put((kept,), torch.arange(len(kept)))
        renumbered.append(new[old])
    observations = torch.stack(renumbered, 1)
    rows = torch.randperm(len(observations))
    rows = rows[(observations[rows] >= 0).all(1)][5:]
    return replace(
        scene,
        camera_T_world=scene.camera_T_world[images],
        names=[scene.names[image] for image in images],
        camera_index=scene.camera_index[images],
        points=scene.points[points],
        observations=observations[rows],
        pixels=scene.pixels[rows],
    )


CHANGES = {
    "points moved": lambda s: replace(s, points=s.points + 0.01),
    "pixels moved": lambda s: replace(s, pixels=s.pixels + 0.25),
    "names swapped": lambda s: replace(s, names=s.names[::-1], points=s.points + 0.01),
    "renamed": lambda s: replace(s, names=[f"new/{name}" for name in s.names]),
    "float32": lambda s: replace(s, pixels=s.pixels.float(), points=s.points.float()),
    "cameras reordered": lambda s: replace(s, camera_index=3 - s.camera_index),
}


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("removed", [pytest.param(0, marks=pytest.mark.exhaustive), 3])
def test_extras_follow_rows_that_are_filtered_and_reordered(scene, removed, change, tmp_path):
    images, points = (torch.randperm(len(x))[removed:] for x in (scene.names, scene.points))
    changed = CHANGES[change](select(scene, images, points))
    write_colmap(tmp_path / "out", changed)
    assert_same_errors(changed, tmp_path / "out")
    before, after = summary(tmp_path / "in"), summary(tmp_path / "out")
    model = pycolmap.Reconstruction(tmp_path / "out")
    for row, position in zip(points, changed.points.tolist(), strict=True):
        number = sorted(before["points"])[row]
        assert model.points3D[number].xyz.tolist() == position
        assert after["points"][number][0] == before["points"][number][0]
        assert {*after["points"][number][1]} <= {*before["points"][number][1]}
    ids = {image[0]: number for number, image in before["images"].items()}
    for row, name in zip(images, changed.names, strict=True):
        old, new = (model["images"][ids[scene.names[row]]] for model in (before, after))
        assert new[:3] == (name, *old[1:3])
        np.testing.assert_allclose(np.array(new[3])[:, :2], np.array(old[3])[:, :2], atol=0.26)


@pytest.mark.parametrize("shift", [0, 0.01])
def test_a_point_is_not_taken_for_a_twin_that_shares_its_pixels(shift, tmp_path):
    # SIFT's keypoints of two orientations give two points, and one track is a part of the other.
    observations = torch.tensor([[0, 0], [1, 0], [2, 0], [0, 1], [1, 1], [0, 2], [1, 2]])
    pixels = 400 * torch.rand(5, 2, dtype=torch.float64)[[0, 1, 2, 0, 1, 3, 4]]
    made = from_tensors(observations=observations, pixels=pixels, image_sizes=(640, 480))
    write_colmap(tmp_path, replace(made, points=made.points[:3]))
    scene = read_colmap(tmp_path)
    kept = replace(
        scene,
        points=scene.points[1:] + shift,
        observations=observations[3:] - torch.tensor([0, 1]),
        pixels=pixels[3:],
    )
    cut = replace(
        scene, points=scene.points + shift, observations=observations[:2], pixels=pixels[:2]
    )
    for changed, first_id in ((kept, 2), (cut, 1)):
        write_colmap(tmp_path, changed)
        written = pycolmap.Reconstruction(tmp_path).points3D[first_id]
        assert written.xyz.tolist() == changed.points[0].tolist()


def test_resized_images_warn_of_their_unmatched_keypoints(scene, tmp_path):
    K = scene.K * torch.tensor([[0.5], [0.5], [1]])
    halved = replace(scene, K=K, pixels=scene.pixels / 2, image_sizes=scene.image_sizes // 2)
    with pytest.warns(UserWarning, match="10 images have a new size"):
        write_colmap(tmp_path, halved)
    write_colmap(tmp_path, replace(halved, extras=None))
    assert_same_errors(halved, tmp_path)


def test_rows_changed_beyond_recognition_lose_their_extras_with_a_warning(scene, tmp_path):
    changed = select(scene, torch.arange(10), torch.arange(1, 20))
    changed = replace(changed, points=changed.points + 0.01, pixels=changed.pixels + 0.25)
    with pytest.warns(UserWarning, match="19 of the 19 points are not recognised"):
        write_colmap(tmp_path / "out", changed)
    assert_same_errors(changed, tmp_path / "out")
    points = summary(tmp_path / "out")["points"]
    assert min(points) > 30
    assert {tuple(colour) for colour, _ in points.values()} == {(128, 128, 128)}


def test_new_images_cameras_and_points_join_a_model_with_rigs(scene, tmp_path):
    grown = replace(
        scene,
        camera_T_world=scene.camera_T_world[[*range(10), 0, 1]],
        names=[*scene.names, "a new one.png", "another.png"],
        camera_index=torch.cat([scene.camera_index, torch.tensor([4, 1])]),
        K=scene.K[[0, 1, 2, 3, 0]],
        distortion=scene.distortion[0],
        camera_models="SIMPLE_RADIAL",
        image_sizes=scene.image_sizes[0],
        points=torch.cat([scene.points, torch.zeros(1, 3)]),
        observations=torch.cat([scene.observations, torch.tensor([[10, 27], [0, 27], [11, 0]])]),
        pixels=torch.cat([scene.pixels, 500 + torch.randn(3, 2)]),
    )
    write_colmap(tmp_path / "out", grown)
    assert_same_errors(grown, tmp_path / "out")
    assert read_colmap(tmp_path / "out").names == grown.names


def from_tensors(**changes):
    fields = {
        "camera_T_world": SE3.exp(0.1 * torch.randn(3, 6, dtype=torch.float64)),
        "points": torch.rand(4, 3, dtype=torch.float64) + torch.tensor([0, 0, 4]),
        "observations": torch.cartesian_prod(torch.arange(3), torch.arange(3)),
        "pixels": 400 * torch.rand(9, 2, dtype=torch.float64),
        "K": torch.tensor([[500.0, 0, 320], [0, 510, 240], [0, 0, 1]], dtype=torch.float64),
    }
    return Reconstruction(**fields | changes)


@both_forms
@pytest.mark.parametrize("k, name", [(0, "PINHOLE"), (4, "OPENCV"), (5, "FULL_OPENCV")])
def test_tensors_alone_replace_a_model_and_its_stale_files(k, name, binary, tmp_path):
    for form in (True, False):
        save(synthetic(), tmp_path, form)
    (tmp_path / "project.ini").write_text("mine")
    scene = from_tensors(distortion=torch.full((k,), 0.01) if k else None)
    with pytest.warns(UserWarning, match="twice the principal point"):
        write_colmap(tmp_path, scene, binary=binary)
    assert_same_errors(scene, tmp_path)
    assert summary(tmp_path)["cameras"][1][:3] == (name, 640, 480)
    assert len(contents(tmp_path)) == 4
    assert (tmp_path / "project.ini").read_text() == "mine"
    assert torch.equal(read_colmap(tmp_path).points, scene.points)


def test_reprojection_errors_are_differentiable():
    def errors(points, K):
        return replace(scene, points=points, K=K).reprojection_errors()

    scene = from_tensors()
    assert torch.autograd.gradcheck(
        errors, [x.clone().requires_grad_() for x in (scene.points, scene.K)]
    )


@pytest.mark.parametrize("name, lost", [("pixels", 1), ("points", 3), ("camera_T_world", 3)])
def test_a_nan_stays_in_its_own_errors(name, lost):
    scene = from_tensors()
    fields = {n: getattr(scene, n).clone() for n in ("pixels", "points", "camera_T_world", "K")}
    fields[name][0, 0] = torch.nan
    errors = replace(
        scene, **{n: x.requires_grad_() for n, x in fields.items()}
    ).reprojection_errors()
    assert errors.isnan().sum() == lost
    clean = {n: getattr(scene, n).clone().requires_grad_() for n in fields}
    expected = replace(scene, **clean).reprojection_errors()[errors.isfinite()].sum()
    torch.testing.assert_close(errors.nansum(), expected)
    torch.testing.assert_close(
        torch.autograd.grad(errors.nansum(), [*fields.values()]),
        torch.autograd.grad(expected, [*clean.values()]),
    )


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"pixels": torch.zeros(8, 2)}, r"pixels must have shape \(9, 2\)"),
        ({"points": torch.zeros(2, 3)}, "indices of the 2 points, but has 2"),
        ({"observations": torch.zeros(9, 2)}, "must be an integer tensor"),
        ({"K": torch.zeros(2, 3, 3)}, "need a camera_index"),
        ({"names": ["a"]}, "names must have 3 entries"),
        ({"distortion": torch.zeros(2)}, "4, 5 or 8 columns"),
        ({"camera_models": "FOV"}, "FOV is not supported"),
        ({"camera_models": "SIMPLE_PINHOLE"}, "one focal length, but K has 500.0 and 510.0"),
        ({"camera_models": "PINHOLE", "distortion": torch.ones(4)}, "0 distortion coefficients"),
        ({"K": torch.ones(3, 3)}, "its K must be"),
        ({"points": torch.full((4, 3), torch.nan)}, r"points\[0\] is NaN"),
        ({"camera_T_world": 2 * torch.eye(4).expand(3, 4, 4)}, r"camera_T_world\[0\] is no pose"),
        ({"names": ["a b", "c", "d"]}, "cannot hold the name 'a b'"),
    ],
)
def test_what_cannot_be_written_is_refused_and_changes_nothing(changes, message, tmp_path):
    before = contents(save(synthetic(), tmp_path))
    with pytest.raises((ValueError, TypeError), match=message):
        write_colmap(tmp_path, from_tensors(**changes), binary=False)
    assert contents(tmp_path) == before


@pytest.mark.exhaustive
def test_no_model_is_ever_half_replaced(scene, tmp_path, monkeypatch):
    folder, rename = save(synthetic(rigs=1), tmp_path / "out"), os.replace
    before = contents(save(synthetic(rigs=1), folder, binary=False))

    def failing(source, target):
        present = {file.name: file.read_bytes() for file in folder.glob("[!.]*")}
        if "points3D.bin" in present:  # A kill here must leave the whole of the old model.
            assert all(present[name] == before[name] for name in before if ".bin" in name)
        if next(calls) == failure:
            raise OSError("the disk is full")
        rename(source, target)

    monkeypatch.setattr(Path, "replace", failing)
    for failure in range(20):  # noqa: B007
        calls = iter(range(100))
        with pytest.raises(OSError, match="the disk is full"):
            write_colmap(folder, scene)
        assert contents(folder) == before


@both_forms
@pytest.mark.parametrize("stem", ["cameras", "images", "points3D", "rigs", "frames"])
def test_a_file_that_is_cut_short_is_named(stem, binary, tmp_path):
    [file] = save(synthetic(), tmp_path, binary).glob(f"{stem}.*")
    data = file.read_bytes()
    damaged = [data[:end] for end in (0, len(data) // 2, len(data) - 9)]
    if binary:
        damaged += [data + b"\0", struct.pack("<Q", 2**60) + data[8:], b"\x1f\x8b\x08" + data[3:]]
    else:
        damaged.append(data[: data.rindex(b"\n", 0, -1) + 1])
    for content in damaged:
        file.write_bytes(content)
        with pytest.raises(ValueError, match=f"{file.name}|the {stem} file"):
            read_colmap(tmp_path)


def test_a_camera_cut_anywhere_in_its_last_number_is_refused(tmp_path):
    data = (file := save(synthetic(), tmp_path, binary=False) / "cameras.txt").read_bytes()
    for end in range(data.rindex(b" "), len(data)):
        file.write_bytes(data[:end])
        with pytest.raises(ValueError, match=r"cameras\.txt: it is truncated"):
            read_colmap(tmp_path)


@pytest.mark.exhaustive
def test_a_count_that_looks_like_gzip(tmp_path):
    record, count = struct.Struct("<I7dI6sxQ"), 0x8B1F
    rows = [record.pack(n, 1, 0, 0, 0, n, 0, 0, 1, b"%06d" % n, 0) for n in range(count)]
    (file := tmp_path / "renamed").write_bytes(struct.pack("<Q", count) + b"".join(rows))
    assert trajectory.read(file).poses[:, 0, 3].tolist() == [-n for n in range(count)]
    (file := tmp_path / "images.bin").write_bytes(data := struct.pack("<Q", 0x088B1F) + rows[0])
    assert read_bytes(file, 1000) == data


def test_huge_counts_within_records_allocate_nothing(tmp_path):
    name_end = (save(synthetic(), tmp_path) / "images.bin").read_bytes().index(0, 72) + 1
    for stem, offset in (("images", name_end), ("points3D", 51), ("rigs", 8), ("frames", 68)):
        data = (file := tmp_path / f"{stem}.bin").read_bytes()
        file.write_bytes(
            data[:offset] + data[offset : offset + 4] + b"\xff" * 4 + data[offset + 8 :]
        )
        with pytest.raises(ValueError, match=rf"{stem}\.bin: .* 1 of \d+, at byte 8"):
            read_colmap(tmp_path)
        file.write_bytes(data)


TYPED = {
    "cameras": "3 PINHOLE 640 480 500 500 320 240",
    "images": "5 1 0 0 0 0 0 0 3 my  photo.png\n1 2 -1 320 240 9\n8 1 0 0 0 1 0 0 3 b.png",
    "points3D": "9 0 0 1 255 0 0 0.5 5 1",
}


def typed(folder, stem=None, old="", new="", encoding="utf-8"):
    for name, text in TYPED.items():
        text = text.replace(old, new) if name == stem else text
        (folder / f"{name}.txt").write_text(text, encoding, newline="\r\n")
    return folder


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_model_that_was_typed(encoding, tmp_path):
    (folder := tmp_path / "sparse/0").mkdir(parents=True)
    typed(folder, "images", "-1", str(2**64 - 1), encoding)
    for path in (tmp_path, folder, folder / "points3D.txt"):
        scene = read_colmap(path)
        assert scene.names == ["my  photo.png", "b.png"]
        assert scene.reprojection_errors().tolist() == [0]


@pytest.mark.parametrize(
    "stem, old, new, message",
    [
        ("cameras", "3 P", "4 P", "images.txt, line 1: it has camera 3, which cameras.txt lacks"),
        ("cameras", " 240", " 240 0.1", "line 1: it has 1 fields too many"),
        ("cameras", "320", "x", "line 1: 'x' is not a number"),
        ("images", "8 1", "5 1", "line 3: an earlier image has the id 5"),
        ("images", "8 1", "8 2", "line 3: its quaternion has length 2"),
        ("images", "2 -1", "2 4", "line 1: its keypoint 0 sees point 4, but points3D.txt has no"),
        ("points3D", "5 1", "6 1", "point 9 .* id 6, but images.txt has no such image"),
        ("points3D", "5 1", "5 2", "no such keypoint"),
        ("points3D", "5 1", "5 0", "that keypoint does not see it"),
        ("points3D", "5 1", "5 1 5 1", "lists that keypoint twice"),
        ("points3D", "5 1", "5 1\n9 0 0 0 0 0 0 0", "point 9 is listed twice"),
        ("points3D", "255", "256", "points3D.txt, line 1"),
    ],
)
def test_files_that_disagree_say_where(stem, old, new, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        read_colmap(typed(tmp_path, stem, old, new))


@both_forms
def test_an_empty_model_and_missing_files(binary, tmp_path):
    scene = read_colmap(save(pycolmap.Reconstruction(), tmp_path, binary))
    write_colmap(tmp_path, scene, binary=binary)
    assert scene.reprojection_errors().shape == (0,)
    assert pycolmap.Reconstruction(tmp_path).num_images() == 0
    save(synthetic(), tmp_path, binary)
    for stem in ("rigs", "points3D"):
        next(tmp_path.glob(f"{stem}.*")).unlink()
        with pytest.raises(FileNotFoundError, match=stem):
            read_colmap(tmp_path)
