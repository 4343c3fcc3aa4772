"""Trajectory files and errors."""

import io
import math
import re

import pytest
import torch

from torchlie import SE3, SO3, Sim3, trajectory
from torchlie.trajectory import Trajectory, absolute_error, read, relative_error, write

from . import oracles
from .helpers import assert_all_close, tum_file

F64 = torch.float64
STAMPS = [1403636580838555648, 1403636580843555328, 1403636581000000000]
POSITIONS = ["1.5 -2.25 3.0", "1.75 -2.0 3.5", "2.0 -1e-3 4.0"]
QUATERNIONS = ["0.5 0.1 0.7 0.5", "0.6 0.0 0.8 0.0", "0.0 0.28 0.0 0.96"]  # x, y, z, w


def numbers(rows):
    return torch.tensor([[float(x) for x in row.split()] for row in rows], dtype=F64)


POSES = oracles.join(oracles.scipy_matrix("from_quat", numbers(QUATERNIONS)), numbers(POSITIONS))
_PARTS = list(zip(map(str, STAMPS), POSITIONS, QUATERNIONS, strict=True))
ROWS = {
    "tum": [f"{t[:10]}.{t[10:]} {p} {q}" for t, p, q in _PARTS],
    "euroc": [f"{t} {p} {q.split()[3]} {q.rsplit(' ', 1)[0]}" + " 0.5" * 9 for t, p, q in _PARTS],
    "kitti": [" ".join(f"{x:.6e}" for x in pose[:3].flatten()) for pose in POSES],
}
TUM = ROWS["tum"]


def load(tmp_path, content, *format, **options):
    path = tmp_path / "poses.txt"
    text = "\n".join(content) if isinstance(content, list) else content
    path.write_bytes(text if isinstance(text, bytes) else text.encode())
    return read(path, *format, **options)


def assert_is_the_sample(result, has_stamps=True):
    assert result.timestamps_ns.tolist() == STAMPS if has_stamps else result.timestamps_ns is None
    torch.testing.assert_close(result.poses, POSES, rtol=0, atol=1e-6)
    SE3.validate(result.poses, tolerance=1e-14)


DIALECTS = {
    "clean": lambda text: text,
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "tabs": lambda text: text.replace(" ", "\t"),
    "commas": lambda text: text.replace(" ", ","),
    "commas and spaces": lambda text: text.replace(" ", ", "),
    "semicolons": lambda text: text.replace(" ", ";"),
    "decimal commas": lambda text: text.replace(" ", ";").replace(".", ","),
    "decimal commas in tabs": lambda text: text.replace(" ", "\t").replace(".", ","),
    "quoted": lambda text: re.sub(r"\S+", r'"\g<0>"', text.replace(".", ",")).replace(" ", ","),
    "trailing separators": lambda text: text.replace(" ", ",").replace("\n", ",,\n"),
    "blank lines": lambda text: "\n \n" + text.replace("\n", "\n\n,,,\n"),
    "comments": lambda text: text.replace("\n", " # é\n% ü\n").encode("cp1252"),
    "comments in shift-jis": lambda text: f"# 軌跡\n{text}".encode("shift-jis"),
    "title": lambda text: f"Run 3 of 2024, take 2\n{text}",
}


@pytest.mark.parametrize("format", ROWS)
@pytest.mark.parametrize("dialect", DIALECTS)
def test_files_as_people_save_them(format, dialect, tmp_path):
    content = DIALECTS[dialect]("\n".join(ROWS[format]) + "\n")
    for named in ((), (format,)):
        assert_is_the_sample(load(tmp_path, content, *named), has_stamps=format != "kitti")


@pytest.mark.parametrize(
    "header, format, columns",
    [
        ("timestamp tx ty tz qx qy qz qw", "tum", range(8)),
        ("# Format: time x y z qx qy qz qw", "tum", range(8)),
        ("t x y z qw qx qy qz", "tum", [0, 1, 2, 3, 7, 4, 5, 6]),
        ("t q.x q.y q.z q.w p.x p.y p.z", "tum", [0, 4, 5, 6, 7, 1, 2, 3]),
        ("t x y z w x y z", "euroc", range(8)),
        ("stamp x y z qx qy qz qw", "euroc", [0, 1, 2, 3, 5, 6, 7, 4]),
        (
            "#timestamp, p_x [m], p_y [m], p_z [m], q_w [], q_x [], q_y [], q_z []",
            "euroc",
            range(12),
        ),
    ],
)
def test_a_header_settles_the_order(header, format, columns, tmp_path):
    rows = [" ".join(row.split()[i] for i in columns) for row in ROWS[format]]
    assert_is_the_sample(load(tmp_path, [header, *rows[:2], header, rows[2]]))


def test_extra_columns_may_hold_text(tmp_path):
    assert_is_the_sample(load(tmp_path, [f"{row} checked" for row in ROWS["euroc"]]))


def test_unsorted_and_repeated_stamps(tmp_path):
    assert_is_the_sample(load(tmp_path, [TUM[2], TUM[0], TUM[1], TUM[0]]))
    with pytest.warns(UserWarning, match="line 4: its stamp repeats with another pose"):
        assert_is_the_sample(load(tmp_path, [*TUM, TUM[0].replace(" 1.5 ", " 9 ")]))


def test_stamps_never_pass_through_a_float(tmp_path):
    stamps = ["-0.000000001", "2.0000000014", "1.403636580838555648e+09"]
    result = load(tmp_path, [f"{stamp} 0 0 0 0 0 0 1" for stamp in stamps])
    assert result.timestamps_ns.tolist() == [-1, 2_000_000_001, STAMPS[0]]
    write(tmp_path / "out.txt", result, "tum")
    written = [line.split()[0] for line in (tmp_path / "out.txt").read_text().splitlines()[1:]]
    assert written == ["-0.000000001", "2.000000001", "1403636580.838555648"]


def test_bare_euroc_is_not_guessed_silently(tmp_path):
    rows = [",".join(row.split()[:8]) for row in ROWS["euroc"]]
    with pytest.warns(UserWarning, match="reading the quaternion as w, x, y, z"):
        assert_is_the_sample(load(tmp_path, rows))


@pytest.mark.parametrize(
    "rows, message",
    [
        (["# title", TUM[0], "", TUM[1][:-8]], "line 4: it has 6 columns.*truncated"),
        ([TUM[0][:-8], TUM[1]], "line 2: .*is line 1 truncated"),
        (["1.5 2 3"], "line 1: it has 3 columns"),
        ([TUM[0], TUM[1].replace("1.75", "nan")], "line 2: column 2 is NaN"),
        ([TUM[0].replace("1.5", "l.5"), TUM[1]], "line 1: 'l.5' is not a number"),
        ([TUM[0], "#DIV/0! 1 2 3 0 0 0 1"], "line 2: '#DIV/0!' is not a number"),
        ([TUM[0], "tracking lost"], "line 2: 'tracking' is not a number"),
        ([TUM[0], "5 1 2 3 0 0 0 0"], "line 2: the quaternion is zero"),
        (["5 0 0 0 1 1 2 3"], "line 1: the quaternion has length 3.87"),
        ([ROWS["kitti"][0], "1 0 0 0 0 1 0 0 0 0 -1 0"], "line 2: .*a reflection"),
        ([f"{STAMPS[0]} 1 2 3 0 0 0 1"], "line 1: the layout is ambiguous"),
        (["7,1,2,3,0,0,0,1"], "line 1: the layout is ambiguous"),
        ([TUM[0] + " 0.5"], "line 1: the layout is ambiguous"),
        (["t x y z q0 q1 q2 q3", TUM[0]], "line 1: the layout is ambiguous"),
        (["# order qw qx qy qz", TUM[0]], "line 1: the layout is ambiguous"),
        (["t[ms] x y z qx qy qz qw", TUM[0]], "line 1: the stamps must be in seconds or nano"),
        (["1.5,1,,3,0,0,0,1,0"], "line 1: a field is empty"),
        (["1.000,5;1;2;3;0;0;0;1"], "line 1: both commas and points"),
        (["1 " * 40_000], "line 1: it is over the limit"),
        (["# nothing"], "it holds no rows"),
    ],
    ids=lambda value: value[-25:] if isinstance(value, str) else "",
)
def test_faults_name_the_file_the_line_and_the_cause(rows, message, tmp_path):
    with pytest.raises(ValueError, match=rf"poses\.txt[,:] {message}"):
        load(tmp_path, rows)


def test_a_stated_format_must_fit(tmp_path):
    for rows, format, message in [
        (TUM, "kitti", "8 columns"),
        (TUM, "euroc", "not in whole nanoseconds"),
        ([f"{STAMPS[0]} 1 2 3 0 0 0 1"], "tum", "too large to be in seconds"),
        (["t x y z qw qx qy qz", *TUM], "tum", "order of columns is not that of tum"),
        (TUM, "csv", "format must be"),
    ]:
        with pytest.raises(ValueError, match=message):
            load(tmp_path, rows, format)


def test_size_limit(tmp_path):
    with pytest.raises(ValueError, match="size limit of 100 bytes"):
        load(tmp_path, TUM, max_bytes=100)
    with (tmp_path / "huge.txt").open("wb") as file:
        file.truncate(2**29 + 1)
    with pytest.raises(ValueError, match="size limit"):
        read(tmp_path / "huge.txt")


@pytest.mark.parametrize("format", ROWS)
def test_round_trip_across_blocks(format, tmp_path):
    count = 2**15 + 5
    original = Trajectory(SE3.random(count, dtype=F64), STAMPS[0] + 7 * torch.arange(count))
    write(tmp_path / "out", original, format)
    result = read(tmp_path / "out")
    assert_all_close([result.poses], [original.poses], eps=4)
    assert format == "kitti" or torch.equal(result.timestamps_ns, original.timestamps_ns)


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "out.txt"
    path.write_text("precious")
    with pytest.raises(ValueError, match="needs timestamps_ns"):
        write(path, Trajectory(POSES), "tum")
    monkeypatch.setattr("os.fsync", lambda _: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        write(path, Trajectory(POSES), "kitti")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["precious"]


def test_evo_reads_what_we_write(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))  # evo writes its settings there
    from evo.tools import file_interface as evo

    readers = evo.read_tum_trajectory_file, evo.read_euroc_csv_trajectory, evo.read_kitti_poses_file
    for format, reader in zip(ROWS, readers, strict=True):
        write(tmp_path / format, Trajectory(POSES, torch.tensor(STAMPS)), format)
        result = reader(tmp_path / format)
        assert_all_close(map(torch.from_numpy, result.poses_se3), POSES)
        assert format == "kitti" or result.timestamps[0] == pytest.approx(STAMPS[0] / 1e9, abs=1e-6)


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
