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
