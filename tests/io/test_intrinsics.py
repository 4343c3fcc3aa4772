"""Each image's intrinsics, from COLMAP models and transforms.json as several tools write it."""

import json
import math

import pytest

from torchlie import trajectory
from torchlie.io.intrinsics import read_intrinsics

from ..helpers import ROOT

NERFSTUDIO = {"fl_x": 500, "fl_y": 510, "cx": 300, "cy": 200, "w": 640.0, "h": 480.0}


def read(folder, shared, *frames):
    listed = [{"file_path": f"./r_{row}"} | frame for row, frame in enumerate(frames or [{}])]
    (file := folder / "transforms.json").write_text(json.dumps(shared | {"frames": listed}))
    found = read_intrinsics(file, {"./r_0": (800, 600)}.get)
    return {
        name: ([K[0, 0], K[1, 1], K[0, 2], K[1, 2]], [*distortion], model, size)
        for name, (K, distortion, model, size) in found.items()
    }


@pytest.mark.parametrize("name", ["images.txt", "images.bin"])
def test_a_colmap_model_needs_only_its_cameras_and_images(name, tmp_path):
    stored, file = ROOT / "tests/stored/colmap_rig", tmp_path / name
    file.write_bytes((stored / name).read_bytes())
    assert read_intrinsics(file, {}.get) == {}
    cameras = file.with_stem("cameras")
    cameras.write_bytes((stored / cameras.name).read_bytes())
    found = read_intrinsics(file, {}.get)
    assert {*found} == {*trajectory.read(file).names}
    for K, distortion, model, size in found.values():
        assert K.tolist() == [[1280, 0, 512], [0, 1280, 384], [0, 0, 1]]
        assert ([*distortion], model, size) == ([0.05, 0, 0, 0], "pinhole", (1024, 768))


def test_a_frames_settings_override_the_files(tmp_path):
    shared = NERFSTUDIO | {"camera_angle_x": 1.0, "k1": 0.1, "p2": 0.2, "k4": 0}
    assert read(tmp_path, shared, {}, {"fl_x": 400, "k3": 0.3, "w": 320}) == {
        "./r_0": ([500, 510, 300, 200], [0.1, 0, 0, 0.2], "pinhole", (640, 480)),
        "./r_1": ([400, 400, 300, 200], [0.1, 0, 0, 0.2, 0.3], "pinhole", (320, 480)),
    }
    assert read(tmp_path, {"fl_y": 510}, {"fl_x": 400})["./r_0"][0] == [400, 510, 400, 300]
    assert [*read(tmp_path, {}, {}, NERFSTUDIO)] == ["./r_1"]


@pytest.mark.parametrize("angle", [{"camera_angle_x": math.pi / 2}, {"x_fov": 90}])
def test_a_field_of_view_takes_the_size_from_the_image(angle, tmp_path):
    assert read(tmp_path, angle, {}, {}) == {
        "./r_0": (pytest.approx([400, 400, 400, 300]), [0] * 4, "pinhole", (800, 600))
    }


@pytest.mark.parametrize(
    "lens",
    [
        {"is_fisheye": True, "k1": 1, "k2": 2, "k3": 3, "k4": 4, "p1": 0, "p2": 0},
        {"camera_model": "OPENCV_FISHEYE", "distortion_params": [1, 2, 3, 4, 0, 0]},
    ],
)
def test_fisheyes(lens, tmp_path):
    assert read(tmp_path, NERFSTUDIO | lens)["./r_0"][1:3] == ([1, 2, 3, 4], "fisheye")


@pytest.mark.parametrize(
    "settings, message",
    [
        ({"camera_model": "EQUIRECTANGULAR"}, "EQUIRECTANGULAR is not supported"),
        ({"latlong": True}, "latlong is not supported"),
        ({"k4": 0.1}, 'OPENCV with a nonzero "k4"'),
        ({"is_fisheye": True, "p1": 0.1}, 'fisheye with a nonzero "p1"'),
        ({"fl_x": None}, '"fl_x" must be a finite number'),
        ({"cx": "centre"}, '"cx" must be a finite number'),
        ({"fl_x": 0, "camera_angle_x": 60}, "field of view in radians"),
    ],
)
def test_what_cannot_be_expressed_is_refused(settings, message, tmp_path):
    with pytest.raises(ValueError, match=rf"transforms.json: frames\[0\]: .*{message}"):
        read(tmp_path, NERFSTUDIO | settings)
