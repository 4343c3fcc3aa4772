"""Trajectories, their errors, and torchlie-eval."""

import io
import json
import math
import re
import shlex
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation, Slerp

from torchlie import SE3, SO3, Sim3, trajectory
from torchlie.trajectory import Trajectory, absolute_error, drift, read, relative_error, write
from torchlie.trajectory.command import main

from .. import oracles
from ..helpers import assert_all_close, real_file, tum_file
from .sample_poses import F64, POSES, STAMPS, TUM


@pytest.mark.parametrize(
    "name, align, pairs, expected",
    [
        ("rgbdslam", "se3", 785, [1, 0.013470089, 0.035913633, 0.005764371, 0.006171714]),
        (
            "ORB_kf_mono",
            "sim3",
            32,
            [1.105622364, 0.009754582, 0.041396136, 0.025265936, 0.015443528],
        ),
    ],
)
def test_real_errors_are_evos(name, align, pairs, expected):
    reference, estimate = read(tum_file("groundtruth")), read(tum_file(name))
    absolute, relative = (
        absolute_error(reference, estimate, align),
        relative_error(reference, estimate),
    )
    found = [
        s.rmse
        for e in (absolute, relative)
        for s in (e.translation_statistics, e.rotation_statistics)
    ]
    assert len(absolute) == pairs
    assert [absolute.scale, *found] == pytest.approx(expected, abs=1e-9)


def test_alignment_removes_a_known_motion():
    poses, motion = SE3.random(20, dtype=F64), Sim3.random(dtype=F64)
    moved = oracles.join(
        Sim3.rotation(motion) @ poses[:, :3, :3], Sim3.act(motion, poses[:, :3, 3])
    )
    errors = absolute_error(Trajectory(moved), Trajectory(poses), "sim3")
    assert_all_close([errors.alignment, errors.estimate], [motion, moved])
    assert max(errors.translation.max(), errors.rotation.max()) < 1e-13
    assert absolute_error(Trajectory(moved), Trajectory(poses)).translation.min() > 1e-3


@pytest.mark.parametrize("align", ["se3", "sim3"])
@pytest.mark.parametrize("decimals", [20, 4])
@pytest.mark.parametrize("direction", [(1, 0, 0), (0, 1, 0), (0, 0, -1), (1, 2, 3), (0, 0, 0)])
@pytest.mark.filterwarnings("error")
def test_orientations_settle_what_the_positions_leave_free(direction, decimals, align):
    line = torch.linspace(0, 3, 40, dtype=F64)[:, None] * torch.tensor(direction)
    poses = oracles.join(SO3.random(40, dtype=F64), line + 0.1)
    for motion in (SE3.identity(dtype=F64), *SE3.random(5, dtype=F64)):
        pair = [poses.clone(), motion @ poses]
        for each in pair:
            each[:, :3, 3] = each[:, :3, 3].round(decimals=decimals)
        errors = absolute_error(*map(Trajectory, pair), align)
        assert max(errors.translation.max(), errors.rotation.max()) < max(3 / 10**decimals, 1e-13)


@pytest.mark.parametrize("offset", [0, 100, 3000])
def test_a_straight_path_in_float32(offset):
    line = offset + torch.linspace(0, 1, 100)[:, None] * torch.tensor([1, 2, 0.7])
    poses = oracles.join(SO3.random(100), line)
    for motion in SE3.random(10):
        assert absolute_error(Trajectory(poses), Trajectory(motion @ poses)).rotation.max() < 2e-4


def test_a_path_that_is_straight_but_for_noise_gets_a_warning():
    line = torch.linspace(0, 3, 200, dtype=F64)[:, None] * torch.ones(3)
    noisy = oracles.join(SO3.identity(2, 200), line + 0.01 * torch.randn(2, 200, 3))
    with pytest.warns(UserWarning, match="hardly settle"):
        absolute_error(*map(Trajectory, noisy))


def along_x(positions, milliseconds=None):
    translations = torch.tensor(positions, dtype=F64)[:, None] * torch.eye(3)[0]
    stamps = milliseconds and 10**6 * torch.tensor(milliseconds)
    return Trajectory(SE3.from_rotation_translation(SO3.identity(), translations), stamps)


def test_pairing_and_statistics():
    long, short = along_x([0, 1, 2, 3], [0, 20, 40, 100]), along_x([6, 3, 9], [39, 10, 70])
    for pair in ((long, short), (short, long)):
        errors = absolute_error(*pair, align=None)
        assert errors.translation.tolist() == [3, 4]
    assert errors.translation_statistics == (math.sqrt(12.5), 3.5, 3.5, 0.5, 3, 4)
    assert "2 pairs" in str(errors)
    assert relative_error(long, along_x([0, 1, 3, 7]), delta=2).translation.tolist() == [1, 4]
    with pytest.raises(ValueError, match=r"do not overlap.*0\.000 to 0\.100 s"):
        absolute_error(long, along_x([0], [5000]))
    with pytest.raises(ValueError, match="paired by index"):
        absolute_error(long, along_x([0]))
    with pytest.raises(ValueError, match="share only 2 poses"):
        relative_error(long, short, delta=2)
    with pytest.raises(ValueError, match="align must be"):
        absolute_error(long, short, "SE3")


def test_a_trajectory_checks_what_it_is_given():
    assert Trajectory(POSES[:, :3].float()).poses.shape == (3, 4, 4)
    with pytest.raises(TypeError, match="int64"):
        Trajectory(POSES, torch.rand(3))
    with pytest.raises(ValueError, match=r"poses\[0\] is not in SE3"):
        Trajectory(POSES.mT)


def test_plot_keeps_labels_as_text():
    labels = ("_truth", r"$\broken{$")
    figure = trajectory.plot(along_x([0, 1, 2]), along_x([5, 6, 7]), labels=labels)
    figure.savefig(io.BytesIO())
    assert tuple(text.get_text() for text in figure.axes[0].get_legend().get_texts()) == labels
    assert figure.axes[0].lines[1].get_xdata() == pytest.approx([0, 1, 2])


def test_kittis_own_figures():
    result = drift(
        *(read(real_file(f"data/kitti/09_{n}.txt")) for n in ("groundtruth", "estimate"))
    )
    assert result == pytest.approx((2.606843, 0.287707, 958), rel=1e-4)


def test_drift_of_a_wrong_scale_and_of_a_slow_roll():
    metres = [*range(0, 301, 5)]
    truth, long = along_x(metres), along_x([1.02 * m for m in metres])
    # Four segments of 105 m and two of 205, each divided by its nominal length.
    stretch = (4 * 1.05 + 2 * 1.025) / 6
    assert drift(truth, long) == pytest.approx((2 * stretch, 0, 6))
    roll = torch.tensor(metres, dtype=F64)[:, None] / 100
    rolled = oracles.join(
        oracles.scipy_matrix("from_euler", "x", roll, degrees=True), truth.poses[:, :3, 3]
    )
    moved = Trajectory(SE3.random(dtype=F64) @ rolled)
    assert drift(truth, moved) == pytest.approx((0, stretch, 6))
    with pytest.raises(ValueError, match=r"travels 45 m.*pass shorter lengths"):
        drift(truth[:10], long[:10])
    assert drift(truth[:10], long[:10], lengths=[20], step=1) == pytest.approx((2.5, 0, 5))


def test_alignment_by_the_first_pose():
    truth, poses = SE3.random(2, 5, dtype=F64)
    errors = absolute_error(Trajectory(truth), Trajectory(poses), "origin")
    motion = truth[0] @ poses[0].inverse()
    assert_all_close([errors.alignment, errors.estimate], [motion, motion @ poses])


def test_slices_keep_what_belongs_to_a_pose():
    whole = Trajectory(POSES, torch.tensor(STAMPS), ("a", "b", "c"), torch.tensor([4, 5, 9]))
    for index, rows in [
        (slice(1, None), [1, 2]),
        (slice(None, None, -2), [2, 0]),
        (-1, [2]),
        ([2, 2], [2, 2]),
        (whole.timestamps_ns < STAMPS[2], [0, 1]),
        (torch.tensor([True, False, True]).numpy(), [0, 2]),
    ]:
        part = whole[index]
        assert torch.equal(part.poses, POSES[rows])
        assert part.timestamps_ns.tolist() == [STAMPS[row] for row in rows]
        assert [*zip(part.names, part.frames.tolist(), strict=True)] == [
            ("abc"[r], (4, 5, 9)[r]) for r in rows
        ]
    assert len([*whole]) == 3
    with pytest.raises(ValueError, match="selects none"):
        whole[3:]
    with pytest.raises(ValueError, match="3 poses but 2 names"):
        Trajectory(POSES, names=["a", "b"])


def test_interpolation_is_scipys_to_the_nanosecond():
    offsets, wanted = torch.tensor([0, 8, 11, 1000]), torch.tensor([1000, 3, 0, 8, 999])
    poses = SE3.random(4, dtype=F64)
    known = Trajectory(poses, STAMPS[0] + offsets)
    found = known[[2, 0, 3, 1]].interpolate(STAMPS[0] + wanted)
    turns = Slerp(offsets.numpy(), Rotation.from_matrix(poses[:, :3, :3].numpy()))(wanted.numpy())
    places = torch.stack(
        [torch.from_numpy(np.interp(wanted, offsets, x)) for x in poses[:, :3, 3].T], 1
    )
    assert_all_close([found.poses], [oracles.join(torch.from_numpy(turns.as_matrix()), places)])
    assert torch.equal(found.timestamps_ns, STAMPS[0] + wanted)
    with pytest.raises(ValueError, match="1 of the stamps lie outside"):
        known.interpolate(STAMPS[0] + wanted - 1)
    with pytest.raises(ValueError, match="1 of the stamps lie in gaps"):
        known.interpolate(STAMPS[0] + wanted, max_time_gap=1e-7)


def test_pairing_by_name_and_by_frame():
    poses = SE3.random(4, dtype=F64)
    names = ["left/1.png", "right/1.png", "left/2.png", "right/2.png"]
    reference = Trajectory(poses, names=names, frames=torch.arange(4))
    others = ["./images/right/2", r"images\left\1.jpg", "images/left/2.JPG", "images/top/2.png"]
    for estimate in (
        Trajectory(poses[[3, 0, 2, 1]], names=others),
        Trajectory(poses[[3, 0, 2]], frames=torch.tensor([3, 0, 2])),
    ):
        for errors in (
            absolute_error(reference, estimate, None),
            absolute_error(estimate, reference, None),
        ):
            assert (len(errors), errors.translation.max()) == (3, 0)
    assert absolute_error(Trajectory(poses), reference[[0, 3]], None).translation.tolist() == [0, 0]
    with pytest.raises(ValueError, match="frame numbers up to 3"):
        absolute_error(Trajectory(poses[:2]), reference[[0, 3]])
    with pytest.warns(UserWarning, match="paired by index"):
        absolute_error(reference, Trajectory(poses, names=list("abcd")))


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Gives what was printed, and the warnings or the error."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, fails=False):
        with pytest.raises(SystemExit, match="2") if fails else nullcontext():
            main([*map(str, arguments)])
        return capsys.readouterr()

    return run


def test_the_command_prints_a_table_json_and_a_plot(command):
    metres, name = [*range(0, 301, 5)], r"_$\odd{$.txt"
    write("a.txt", along_x(metres, [100 * m for m in metres]), "tum")
    write(name, along_x([1.02 * m for m in metres]), "kitti")
    results = json.loads(command("a.txt", name, "--json", "--align=sim3", "--plot=out.png").out)
    assert results["absolute"]["scale"] == pytest.approx(1 / 1.02)
    assert results["relative"]["translation"]["rmse"] == pytest.approx(0.1)
    assert results["drift"]["segments"] == 6
    assert Path("out.png").read_bytes().startswith(b"\x89PNG")
    assert re.search(
        r"(?s)61 pairs.* 6\.000000\n.*2\.083333%", command("a.txt", name, "--align=origin").out
    )
    assert "--overwrite" in command("a.txt", name, "--plot=out.png", fails=True).err
    command("a.txt", name, "--plot=out.png", "--overwrite")
    assert "an input" in command("a.txt", name, "--plot=a.txt", "--overwrite", fails=True).err
    assert "absent.txt" in command("a.txt", "absent.txt", fails=True).err


def test_the_commands_advice_is_in_its_own_flags(command):
    Path("a.txt").write_text("\n".join(TUM))
    rows = [
        f"{stamp // 1000} {row.split(' ', 1)[1]}" for stamp, row in zip(STAMPS, TUM, strict=True)
    ]
    Path("b.txt").write_text("\n".join([*rows, f"{STAMPS[2] // 1000 + 1}" + " nan" * 7]))
    flags = []
    for _ in range(3):
        [line] = command("a.txt", "b.txt", *flags, fails=True).err.splitlines()
        flags += shlex.split(re.search(r"pass (--[^;]*)", line)[1])
    assert flags == ["--estimate-format", "tum", "--skip-invalid", "--estimate-time-unit", "us"]
    printed = command("a.txt", "b.txt", *flags, "--json")
    assert "b.txt: skipped 1 of 4 rows" in printed.err
    assert json.loads(printed.out)["absolute"]["rotation_rad"]["max"] < 1e-9
