"""COLMAP models and NeRF's transforms.json."""

import json
import shutil

import numpy as np
import pytest
import torch

from torchlie.trajectory import Trajectory, read, write

from .. import oracles
from ..helpers import ROOT, assert_all_close
from .sample_poses import POSES, assert_is_the_sample, load

# Written by pycolmap 4.2.1, with the poses that it gives for world_from_cam.
MODEL = ROOT / "tests/stored/colmap"
NAMES = ["left/2.png", "left/10.png", "é.png"]


def colmap_rows(names=NAMES, points=""):
    inverse = POSES.inverse()
    q = oracles.scipy_vector("as_quat", inverse[:, :3, :3], scalar_first=True)
    rows = [" ".join(map(repr, row)) for row in torch.cat([q, inverse[:, :3, 3]], 1).tolist()]
    return "".join(f"{7 - i} {rows[i]} 1 {names[i]}\n{points}\n" for i in (2, 0, 1))


@pytest.mark.parametrize("name", ["images.txt", "images.bin", "."])
def test_what_colmap_writes(name):
    expected, result = json.loads((MODEL / "world_from_cam.json").read_text()), read(MODEL / name)
    assert result.names == sorted(expected)
    assert_all_close(
        [result.poses[:, :3]],
        [torch.tensor([expected[n] for n in result.names], dtype=torch.float64)],
    )


@pytest.mark.parametrize(
    "header", ["", "#   IMAGE_ID, QW, QX, QY, QZ, TX, TY, TZ, CAMERA_ID, NAME\n"]
)
@pytest.mark.parametrize(
    "points", ["", "1.5 2.5 -1", "1.5 2.5 7 " * 20_000], ids=["none", "one", "many"]
)
@pytest.mark.parametrize("separator", " ,;\t")
def test_images_txt_however_it_is_saved(separator, points, header, tmp_path):
    content = header + colmap_rows(points=points).replace(" ", separator)
    for saved in (
        content,
        content.replace("\n", "\r\n").encode("utf-16"),
        content.replace("\n\n", "\n"),
    ):
        result = load(tmp_path, saved)
        assert_is_the_sample(result, has_stamps=False)
        assert result.names == NAMES


@pytest.mark.parametrize("names", [["0001", "0002", "0003"], ["a 1.png", "a 2 3.png", "b #.png"]])
def test_names_that_are_numbers_or_have_spaces(names, tmp_path):
    result = load(tmp_path, colmap_rows(names, "1 2 3"), "colmap")
    assert_is_the_sample(result, has_stamps=False)
    assert result.names == names


def test_a_model_exported_as_a_table_is_inverted_too(tmp_path):
    header = "image_id,qw,qx,qy,qz,tx,ty,tz,camera_index,image_name\n"
    result = load(tmp_path, header + colmap_rows().replace(" ", ","))
    assert_is_the_sample(result, has_stamps=False)


def test_damaged_models(tmp_path):
    binary = (MODEL / "images.bin").read_bytes()
    for content in (binary[:-1], binary[:50], binary + b"\0", b"\xff\xff\xff" + binary[3:]):
        with pytest.raises(ValueError, match="truncated, or is not a COLMAP"):
            load(tmp_path, content)
    with pytest.raises(ValueError, match="line 5: it is not COLMAP's"):
        load(tmp_path, colmap_rows()[:-30])
    with pytest.warns(UserWarning, match="promises 4 images, but has 3"):
        load(tmp_path, "# Number of images: 4, mean observations per image: 0\n" + colmap_rows())


def test_a_folder_must_hold_one_set_of_poses(tmp_path):
    with pytest.raises(ValueError, match="holds no COLMAP model"):
        read(tmp_path)
    shutil.copytree(MODEL, tmp_path / "sparse/0")
    assert read(tmp_path).names == read(tmp_path / "sparse").names == read(MODEL).names
    write(tmp_path / "transforms.json", Trajectory(POSES, names=NAMES), "nerf")
    shutil.copytree(MODEL, tmp_path / "sparse/1")
    with pytest.raises(ValueError, match=r"name one of .*0.images\.bin, .*1.images\.bin, .*\.json"):
        read(tmp_path)
    assert read(tmp_path, "nerf").names == NAMES


# Written by pycolmap 4.2.1: two frames of a rig of two cameras. The frames were then moved, and
# saved beside the images from before. The JSON has the poses that pycolmap reads from the result.
RIG = ROOT / "tests/stored/colmap_rig"


def copy_rig(folder, suffix):
    for file in RIG.glob(f"*{suffix}"):
        shutil.copy(file, folder)
    return folder / f"images{suffix}"


def test_a_stray_binary_file_does_not_hide_a_complete_text_model(tmp_path):
    shutil.copy(RIG / "images.bin", tmp_path)
    shutil.copy(RIG / "cameras.txt", tmp_path)
    (tmp_path / "points3D.txt").touch()
    write(tmp_path / "images.txt", Trajectory(POSES, names=NAMES), "colmap")
    assert read(tmp_path).names == NAMES
    for name in ("cameras.bin", "points3D.bin"):
        shutil.copy(RIG / name, tmp_path)
    assert read(tmp_path).names == read(tmp_path / "images.bin").names != NAMES


@pytest.mark.parametrize("suffix", [".txt", ".bin"])
def test_a_folder_gives_the_poses_of_its_frames_and_a_file_its_own(suffix, tmp_path):
    images = copy_rig(tmp_path, suffix)
    expected = json.loads((RIG / "world_from_cam.json").read_text())
    with pytest.warns(
        UserWarning, match=f"4 of its 4 poses differ .* frames{suffix}, which are used"
    ):
        model = read(tmp_path)
    torch.testing.assert_close(
        model.poses[:, :3], POSES.new_tensor([expected[n] for n in model.names])
    )
    with pytest.warns(UserWarning, match="name the folder"):
        own = read(images)
    assert torch.equal(own.poses, read(shutil.copy(images, tmp_path / "alone")).poses)
    assert not torch.allclose(own.poses, model.poses, atol=0.1)

    frames = tmp_path / f"frames{suffix}"
    with pytest.raises(ValueError, match=r"name the model's folder|not a COLMAP model's images"):
        read(frames)
    frames.write_bytes(frames.read_bytes()[:-12])
    with pytest.warns(
        UserWarning, match=f"its own poses are used.*frames{suffix}: it is truncated"
    ):
        assert torch.equal(read(tmp_path).poses, own.poses)


@pytest.mark.filterwarnings("error")
def test_frames_that_agree_or_are_empty_change_nothing(tmp_path):
    (tmp_path / "images.txt").write_text("5 1 0 0 0 1 2 3 1 a.png\n\n")
    (tmp_path / "rigs.txt").write_text("1 3 IMU 1 IMU 2 0 CAMERA 1 1 1 0 0 0 1 0 0\n")
    for frames in ("9 1 1 0 0 0 0 2 3 2 IMU 1 5 CAMERA 1 5\n", "# Number of frames: 0\n"):
        (tmp_path / "frames.txt").write_text(frames)
        assert read(tmp_path).poses[:, :3, 3].tolist() == [[-1, -2, -3]]


@pytest.mark.parametrize("suffix, other", [(".txt", ".bin"), (".bin", ".txt")])
def test_poses_that_colmap_would_ignore_are_not_written(suffix, other, tmp_path):
    images, new = copy_rig(tmp_path, suffix), Trajectory(POSES, names=NAMES)
    before = images.read_bytes()
    with pytest.raises(ValueError, match=f"beside frames{suffix}.*new folder"):
        write(images, new, "colmap")
    assert images.read_bytes() == before
    for stem in ("frames", "rigs"):
        (tmp_path / f"{stem}{suffix}").unlink()
    with pytest.raises(ValueError, match=f"would read the model with images{suffix}"):
        write(images.with_suffix(other), new, "colmap")
    with pytest.warns(UserWarning, match=f"points3D{suffix} no longer fits"):
        write(images, new, "colmap")
    (tmp_path / f"points3D{suffix}").write_bytes(b"# none\n" if suffix == ".txt" else bytes(8))
    write(images, new, "colmap")
    assert_is_the_sample(read(tmp_path), has_stamps=False)


@pytest.mark.parametrize(
    "start",
    ["", '// a "title\n', "/* {\n */", "// licence\n" * 1000, "// 1 1 0 0 0 1 2 3 1 a.png\n"],
    ids=len,
)
def test_instant_ngps_comments(start, tmp_path):
    names = ["a//b.png", 'c/*"d*/.png', "e,]\\"]
    matrices = (POSES * torch.tensor([1, -1, -1, 1])).tolist()
    keys = ["transform_matrix", "transform_matrix", "transform_matrix_start"]
    frames = ", // it's \"next\n".join(
        json.dumps({"file_path": name, key: matrix})
        for name, key, matrix in zip(names, keys, matrices, strict=True)
    )
    content = (
        f'{start}{{"scale": /* // */ 1,\n// "frames": [],\n"frames": [{frames}, /**/],}} // end'
    )
    for saved in (content, content.replace("\n", "\r\n").encode("utf-16"), content + "\n\0"):
        result = load(tmp_path, saved)
        assert_is_the_sample(result, has_stamps=False)
        assert result.names == names


def test_a_nerf_camera_looks_down_its_negative_z(tmp_path):
    matrix = [[1, 0, 0, 0], [0, 0, -1, -4], [0, 1, 0, 0]]  # at y = -4, facing the origin, z up
    content = {"fl_x": 500, "frames": [{"file_path": "./train/r_0", "transform_matrix": matrix}]}
    for encoding in ("utf-8-sig", "utf-16"):
        result = load(tmp_path, json.dumps(content).encode(encoding))
        assert result.names == ["./train/r_0"]
        seen = result.poses[0].inverse() @ torch.tensor([0, 0, 1, 1.0]).double()
        assert seen.tolist() == pytest.approx([0, -1, 4, 1])


@pytest.mark.parametrize(
    "content, message",
    [
        ('{"frames": [', "line 1: it is not JSON"),
        ('/* a\nb */ {"frames": // c\n[1/**/2]}', "line 3: it is not JSON"),
        ('{"poses": []}', 'no list of "frames"'),
        ('{"frames": [3]}', r'frames\[0\]: it has no "transform_matrix"'),
        ('{"a": ' + "[" * 10**5, "nested too deeply"),
        (json.dumps({"frames": [{"transform_matrix": np.diag([2, 2, 2, 1]).tolist()}]}), "orthon"),
        (json.dumps({"frames": [{"transform_matrix": POSES[0].T.tolist()}]}), "transposed"),
    ],
    ids=lambda value: value[:20],
)
def test_damaged_json(content, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        load(tmp_path, content)


@pytest.mark.parametrize(
    "name, format",
    [
        ("images.txt", "colmap"),
        ("images.bin", "colmap"),
        ("images.bin.gz", "colmap"),
        ("t.json", "nerf"),
    ],
)
def test_round_trip(name, format, tmp_path):
    write(tmp_path / name, Trajectory(POSES, names=NAMES), format)
    result = read(tmp_path / name)
    assert_all_close([result.poses], [POSES], eps=8)
    assert result.names == NAMES
    with pytest.raises(ValueError, match="needs names"):
        write(tmp_path / name, Trajectory(POSES), format)
    odd = Trajectory(POSES, names=["a b", 'b"\n', "c\udcff"])
    if name == "images.txt":
        with pytest.raises(ValueError, match=r"cannot hold the name 'a b'; images\.bin can"):
            write(tmp_path / name, odd, format)
    else:
        write(tmp_path / name, odd, format)
    assert read(tmp_path / name).names == (NAMES if name == "images.txt" else odd.names)
