"""Tables of poses as people save them, and as we write them."""

import gzip
import re

import numpy as np
import pytest
import torch

from torchlie import SE3
from torchlie.trajectory import Trajectory, absolute_error, read, write

from .. import oracles
from ..helpers import assert_all_close, real_file
from .sample_poses import F64, POSES, ROWS, STAMPS, TUM, assert_is_the_sample, load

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
        (["t[min] x y z qx qy qz qw", TUM[0]], "the stamps are not in s, ms, us or ns"),
        (["1.5,1,,3,0,0,0,1"], "line 1: column 3 is NaN, infinite or empty"),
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
        ([f"{STAMPS[0]} 1 2 3 0 0 0 1"], "kitti", "8 columns"),
        ([f"{STAMPS[0]},1,2,3,1,0,0,0"], "tum", "tum is not written like this"),
        ([f"{STAMPS[0]}.000000 1 2 3 0 0 0 1"], "euroc", "euroc is not written like this"),
        (["t[s] x y z qx qy qz qw", f"{STAMPS[0]} 1 2 3 0 0 0 1"], "tum", "too large to be in sec"),
        (["t x y z roll pitch yaw ok", *TUM], "tum", "Euler angles"),
        (TUM, "nerf", "not JSON"),
        (TUM, "colmap", "line 1: it is not COLMAP's"),
        (["1 1 0 0 0 1 2 3 1 a.png"], "euroc", "in the colmap format; leave out format"),
        (['{"frames": []}'], "colmap", "in the nerf format"),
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
    "name",
    [
        "colmap_images.txt",
        "euroc_stock_header.csv",
        "kitti_numbered.txt",
        "matrices_16.txt",
        "milliseconds.csv",
        "nanoseconds_xyzw.txt",
        "no_stamps.txt",
        "pandas_index.csv",
        "rostopic.csv",
        "row_number_first.csv",
        "sec_nsec.csv",
        "transforms.json",
        "tum.txt.gz",
        "velocity_first.csv",
        "w_first_suffix.csv",
        "w_first_words.tsv",
    ],
)
def test_files_from_other_programs(name):
    rows = [row.split() for row in real_file("trajectories/right.txt").read_text().splitlines()]
    values = torch.tensor([[*map(float, row[1:])] for row in rows], dtype=F64)
    options = {
        "nanoseconds_xyzw.txt": {"format": "tum"},
        "no_stamps.txt": {"columns": "x y z qx qy qz qw"},
    }
    result = read(real_file(f"trajectories/{name}"), **options.get(name, {}))
    expected = oracles.join(oracles.scipy_matrix("from_quat", values[:, 3:]), values[:, :3])
    torch.testing.assert_close(result.poses, expected, rtol=0, atol=1e-9)
    if not re.match("colmap|kitti|matrices|no_stamps|transforms", name):
        assert result.timestamps_ns.tolist() == [int(row[0].replace(".", "")) for row in rows]


def test_a_stock_euroc_ground_truth():
    path = real_file("data/euroc/V1_02_groundtruth_38s.csv")
    result, values = read(path), np.loadtxt(path, delimiter=",")
    rotations = oracles.scipy_matrix("from_quat", values[:, 4:8], scalar_first=True)
    assert_all_close([result.poses], [oracles.join(rotations, torch.from_numpy(values[:, 1:4]))])
    assert (
        result.timestamps_ns.tolist()
        == np.loadtxt(path, np.int64, delimiter=",", usecols=0).tolist()
    )


@pytest.mark.parametrize("dialect", DIALECTS)
def test_every_dialect_beyond_the_first_block(dialect, tmp_path):
    rows = [f"{i}.5 {i} -0.25 3 {'0.6 0.0 0.8' if i > 600 else '0 0 1'} 0" for i in range(1100)]
    result = load(tmp_path, DIALECTS[dialect]("\n".join(rows) + "\n"))
    assert result.timestamps_ns.tolist() == [i * 10**9 + 5 * 10**8 for i in range(1100)]
    assert result.poses[-1, :3, 3].tolist() == [1099, -0.25, 3]
    for row, cause in [
        (rows[0][:-2], "(has 7 columns|8 is NaN, infinite or empty)"),
        (rows[0] + " 1", "has 9 columns"),
        ("1,5 " + rows[0][4:], ""),
    ]:
        if cause or dialect in ("clean", "tabs", "semicolons"):
            with pytest.raises(ValueError, match=rf"line \d{{4}}: .*{cause}"):
                load(tmp_path, DIALECTS[dialect]("\n".join([*rows, row, rows[0]]) + "\n"))


MATRICES = [[" ".join(map(repr, row)) for row in pose.tolist()] for pose in POSES]


@pytest.mark.parametrize("separator", " ,;\t")
def test_matrices_in_every_shape(separator, tmp_path):
    seconds = [row.split()[0] for row in TUM]
    for rows in (
        [" ".join(m) for m in MATRICES],
        [line for m in MATRICES for line in (*m, "")],
        [line for i, m in enumerate(MATRICES) for line in (f"{i} {i} {i + 1}", *m)],
        *(
            [f"{t} {' '.join(m[:n])}" for t, m in zip(seconds, MATRICES, strict=True)]
            for n in (3, 4)
        ),
    ):
        result = load(tmp_path, [row.replace(" ", separator) for row in rows])
        assert_is_the_sample(result, has_stamps=rows[0].startswith(seconds[0]))
    numbered = load(
        tmp_path, [f"{i} {row}" for i, row in zip((0, 4, 7), ROWS["kitti"], strict=True)], "kitti"
    )
    write(tmp_path / "again.txt", numbered, "kitti")
    for result in (numbered, read(tmp_path / "again.txt")):
        assert_is_the_sample(result, has_stamps=False)
        assert result.frames.tolist() == [0, 4, 7]


def test_a_comments_unit_holds_for_matrices_too(tmp_path):
    for rows in (MATRICES[0], [" ".join(MATRICES[0])]):
        result = load(tmp_path, ["# translation in cm", *rows])
        assert result.poses[0, :3, 3].tolist() == pytest.approx([0.015, -0.0225, 0.03])


@pytest.mark.parametrize("gap", ["nan", "-inf", "", "#N/A", "NULL", "0"])
def test_rows_without_a_pose_are_skipped_on_request(gap, tmp_path):
    rows = [row.replace(" ", ",") for row in TUM]
    rows = [",".join(["1.5"] + 7 * [gap]), *rows[:2], ",".join(["2.5"] + 7 * [gap]), rows[2]]
    with pytest.raises(ValueError, match=r"line 1: .*pass skip_invalid=True"):
        load(tmp_path, rows)
    with pytest.warns(UserWarning, match=r"poses\.txt: skipped 2 of 5 rows, from line 1"):
        assert_is_the_sample(load(tmp_path, rows, skip_invalid=True))


def test_skipped_rows_without_stamps_do_not_shift_the_pairs(tmp_path):
    with pytest.warns(UserWarning, match="skipped 1 of 3"):
        gappy = load(
            tmp_path, [*MATRICES[0], *4 * ["-inf -inf -inf -inf"], *MATRICES[2]], skip_invalid=True
        )
    assert absolute_error(gappy, Trajectory(POSES), None).translation.tolist() == [0, 0]


def test_gzip_and_its_limit(tmp_path):
    write(tmp_path / "out.txt.gz", Trajectory(POSES, torch.tensor(STAMPS)), "tum")
    packed = (tmp_path / "out.txt.gz").read_bytes()
    assert gzip.decompress(packed).startswith(b"# timestamp")
    assert_is_the_sample(load(tmp_path, packed))
    for content, message in [
        (gzip.compress(b" " * 10**7), "unpacked, it is over the size limit of 100,000"),
        (packed[:-9], "gzip file is damaged"),
        (b"PK\3\4" + packed, "it is not text"),
    ]:
        with pytest.raises(ValueError, match=message):
            load(tmp_path, content, max_bytes=10**5)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"columns": "t x y z qx qy qz"}, "either qw qx qy qz or r11"),
        ({"columns": "t x y z qx qy qz qz"}, "names qz twice"),
        ({"columns": "t x y z a b c d"}, "has 'a'"),
        ({"columns": "nsec x y z qx qy qz qw"}, "may follow t"),
        ({"columns": "_ t x y z qx qy qz qw"}, "8 columns, too few"),
        ({"columns": "t x y z qx qy qz qw", "format": "tum"}, "only one"),
        ({"time_unit": "hours"}, "time_unit must be"),
    ],
)
def test_bad_options(options, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        load(tmp_path, TUM, **options)
