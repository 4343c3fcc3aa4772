"""A header is understood or refused, and a refusal's advice works."""

import random
import re
import warnings
from decimal import Decimal

import pytest
import torch

from torchlie import SE3

from .. import oracles
from .sample_poses import F64, POSES, POSITIONS, QUATERNIONS, STAMPS, assert_is_the_sample, load

START = 1_403_636_580_000_000_000
CELLS = {
    "t": [str(Decimal(t).scaleb(-9)) for t in STAMPS],
    "ns": STAMPS,
    "orb": [f"{t}.000000" for t in STAMPS],
    "us": [str(Decimal(t).scaleb(-3)) for t in STAMPS],
    "ms": [str(Decimal(t).scaleb(-6)) for t in STAMPS],
    "sec": [t // 10**9 for t in STAMPS],
    "nsec": [t % 10**9 for t in STAMPS],
    "late": [t + 3_000_000 for t in STAMPS],
    "i": [0, 1, 2],
    "unset": [0, 0, 0],
    "text": ["a", "b", "c"],
    "?": [0.3, -7.5, 2.25],
    **{axis: [row.split()[i] for row in POSITIONS] for i, axis in enumerate("xyz")},
    **{f"{axis}mm": (1000 * POSES[:, i, 3]).tolist() for i, axis in enumerate("xyz")},
    **{f"q{axis}": [row.split()[i] for row in QUATERNIONS] for i, axis in enumerate("xyzw")},
    **{f"r{i + 1}{j + 1}": POSES[:, i, j].tolist() for i in range(3) for j in range(3)},
}
XYZW, WXYZ = "x y z qx qy qz qw", "x y z qw qx qy qz"
MILLIMETRES = "xmm ymm zmm qx qy qz qw"
KITTI = "r11 r12 r13 x r21 r22 r23 y r31 r32 r33 z"


def table(header, columns, separator=None):
    separator = separator or next((s for s in ",;\t" if s in header.split("\n")[-1]), " ")
    rows = zip(*[map(str, CELLS[column]) for column in columns.split()], strict=True)
    return "\n".join([header, *map(separator.join, rows)])


def ros(*names):
    return ",".join(f"field.{name}.{axis}" for name, axes in names for axis in axes)


@pytest.mark.parametrize(
    "header, columns",
    [
        ("#timestamp,x,y,z,qw,qx,qy,qz,vx,vy,vz,bgx,bgy,bgz", f"ns {WXYZ} ? ? ? ? ? ?"),
        ("# timestamp(s) tx ty tz qx qy qz qw Pr11 Pr12 Pr13 Pr22", f"t {XYZW} ? ? ? ?"),
        ("# timestamp tx ty tz qx qy qz qw (IMU in global, Hamilton)", f"t {XYZW}"),
        ("# id timestamp tx ty tz qx qy qz qw", f"i t {XYZW}"),
        ("# the columns are time x y z qw qx qy qz", f"t {WXYZ}"),
        ("# time x y z qw qx qy qz\n# made on the first of May", f"t {WXYZ} ? ?"),
        ("# x y z qx qy qz qw", f"t {XYZW}"),
        ("# time position (x y z) quaternion (w x y z)", f"t {WXYZ}"),
        ("time,position[xyz],q[wxyz]", f"t {WXYZ}"),
        ("Time [ms] Position X Position Y Position Z Rot W Rot X Rot Y Rot Z", f"ms {WXYZ}"),
        ('"time" "x" "y" "z" "qw" "qx" "qy" "qz"', f"text t {WXYZ}"),
        ("t,x,y,z,qw,qx,qy,qz\nms,mm,mm,m,-,-,-,-", "ms xmm ymm z qw qx qy qz"),
        ("t (µs),x_mm,y [mm],z (m),qW,qX,qY,qZ", "us xmm ymm z qw qx qy qz"),
        ("t,x_cm,y_cm,z_cm,qx_cm,qy_cm,qz_cm,qw_cm", f"t {XYZW}"),
        ("time,x,y,z,x.1,y.1,z.1,w", f"t {XYZW}"),
        ("time,p0,p1,p2,q0,qx,qy,qz", f"t {WXYZ}"),
        ("Zeit,x,y,z,qr,qi,qj,qk", f"t {WXYZ}"),
        ("x [m/s],y [m/s],z [m/s],time,x [m],y [m],z [m],qx,qy,qz,qw", f"? ? ? t {XYZW}"),
        ("t,gps_x,gps_y,gps_z,x_gt,y_gt,z_gt,qx_gt,qy_gt,qz_gt,qw_gt", f"t ? ? ? {XYZW}"),
        ("exposure_time,receive_time,timestamp,x,y,z,qx,qy,qz,qw", f"? late t {XYZW}"),
        ("Time,header.stamp.secs,header.stamp.nsecs,x,y,z,qx,qy,qz,qw", f"late sec nsec {XYZW}"),
        ("VehicleName\tTimeStamp\tPOS_X\tPOS_Y\tPOS_Z\tQ_W\tQ_X\tQ_Y\tQ_Z", f"text ns {WXYZ}"),
        (
            "%time,field.header.stamp,"
            + ros(("twist.linear", "xyz"), ("pose.position", "xyz"), ("pose.orientation", "xyzw")),
            f"late ns ? ? ? {XYZW}",
        ),
        (
            "Format Version,1.23,Length Units,Millimeters\n,ID,1,1,1,1,1,1,1\n"
            ",,Rotation,Rotation,Rotation,Rotation,Position,Position,Position\n"
            "Frame,Time (Seconds),X,Y,Z,W,X,Y,Z",
            "i t qx qy qz qw xmm ymm zmm",
        ),
        ("t r11 r12 r13 t1 r21 r22 r23 t2 r31 r32 r33 t3", f"t {KITTI}"),
        ("t " + " ".join(f"T_{i}_{j}" for i in range(3) for j in range(4)), f"t {KITTI}"),
        (
            "t x y z m00 m10 m20 m01 m11 m21 m02 m12 m22",
            "t x y z r11 r21 r31 r12 r22 r32 r13 r23 r33",
        ),
        ("# ground truth trajectory of the second robot run", f"t {XYZW}"),
        (
            "# ground truth trajectory\n# file: 'xyz.bag'\n# timestamp tx ty tz qx qy qz qw",
            f"t {XYZW}",
        ),
        ("# positions in x y z, quaternions scalar last", f"t {XYZW}"),
        ("# units: x y z in metres", f"t {XYZW}"),
        ("# NED frame (x, y, z), heading from GPS, run 3", f"t {XYZW}"),
        ("# timestamps in ms\n# t x y z qx qy qz qw", f"ms {XYZW}"),
        ("# time in s, and positions are in mm above the floor", f"t {MILLIMETRES}"),
        ("t,cam_x,cam_y,cam_z,qx,qy,qz,qw,sx,sy,sz,mx,my,mz", f"t {XYZW} ? ? ? ? ? ?"),
        ("# units: mm\n# t x y z qx qy qz qw (time in us)", f"us {MILLIMETRES}"),
        ("# exposure time in ms, focal length in mm; position: cm accuracy", f"t {XYZW}"),
        ("tms,xmm,ymm,zmm,qx,qy,qz,qw", f"ms {MILLIMETRES}"),
        ("seq,ros_sec,ros_nsec,x,y,z,qx,qy,qz,qw", f"i sec nsec {XYZW}"),
        ("gps_sec,nsec,x,y,z,qx,qy,qz,qw", f"sec nsec {XYZW}"),
        ("id,solve_ms,device_ms,x,y,z,qx,qy,qz,qw", f"i ? ms {XYZW}"),
        ("id,cpu_time,sim_time,x,y,z,qx,qy,qz,qw", f"i ? t {XYZW}"),
        ("t,x,y,z,qx,qy,qz,qw,s", f"t {XYZW} ?"),
        ("id;quat w;quat x;quat y;quat z;x;y;z;n;map;t", "i qw qx qy qz x y z i text t"),
    ],
    ids=lambda text: text[-40:],
)
@pytest.mark.filterwarnings("error")
def test_headers_that_are_understood(header, columns, tmp_path):
    content = table(header, columns, " " if header.startswith("# ") else None)
    for encoding in ("utf-8", "cp1252", "utf-16"):
        assert_is_the_sample(load(tmp_path, content.encode(encoding)))


def test_a_row_number_is_no_time_and_a_file_is_a_name(tmp_path):
    result = load(tmp_path, table("frame,image,x,y,z,qx,qy,qz,qw", f"i text {XYZW}"))
    assert_is_the_sample(result, has_stamps=False)
    assert (result.frames.tolist(), result.names) == ([0, 1, 2], ["a", "b", "c"])
    timed = load(tmp_path, table("frame,x,y,z,qx,qy,qz,qw", f"i {XYZW}"), time_unit="ms")
    assert timed.timestamps_ns.tolist() == [0, 10**6, 2 * 10**6]


@pytest.mark.parametrize(
    "name", ["%time,field.x,field.y,field.z", "#timestamp,p_RS_R_x,p_RS_R_y,p_RS_R_z"]
)
def test_programs_that_count_nanoseconds_from_zero(name, tmp_path):
    result = load(tmp_path, table(f"{name},qw,qx,qy,qz", f"i {WXYZ}"))
    assert result.timestamps_ns.tolist() == [0, 1, 2]


def follow(advice, tmp_path, content, choice):
    """Read with the ``choice``-th option that a refusal offers."""
    name, value = re.findall(r"(\w+)='([^']*)'", advice)[choice]
    return load(tmp_path, content, **{name: value})


@pytest.mark.parametrize(
    "header, columns, choice",
    [
        ("", f"orb {XYZW}", 0),
        ("", f"ns {XYZW}", 0),
        ("", f"ns {WXYZ}", 1),
        ("", XYZW, 0),
        ("", WXYZ, 1),
        ("", "t qx qy qz qw x y z", 0),
        ("", f"{XYZW} t", 0),
        ("", f"{XYZW} ?", 0),
        ("", "t x y z r11 r12 r13 r21 r22 r23 r31 r32 r33", 0),
        ("", "r11 r21 r31 r12 r22 r32 r13 r23 r33 x y z", 1),
        ("frame,z,y,x,q0,q1,q2,q3", "i z y x qw qx qy qz", 1),
        ("t[ms],x[mm],y[mm],z[mm],q1,q2,q3,q4", f"ms {MILLIMETRES} ? ?", 0),
        ("frame,x,y,z,qx,qy,qz,qw,inference_time", f"i {XYZW} ?", 0),
        ("frame,x,y,z,qx,qy,qz,qw,ms", f"i {XYZW} ?", 0),
        ("# quaternions are wxyz", f"t {WXYZ}", 1),
        ("# order: qw qx qy qz", f"t {WXYZ}", 1),
        ("t x y z q0 q1 q2 q3", f"t {WXYZ}", 1),
        ("t,x,y,z,q1,q2,q3,q4", f"t {XYZW}", 0),
        ("0,1,2,3,4,5,6,7", f"t {XYZW}", 0),
        ("# the columns are t x y z q0 q1 q2 q3", f"t {WXYZ}", 1),
        ("a,b,c,d,e,f,g,h", f"t {WXYZ}", 1),
        ("# t east north up a b c d", f"t {WXYZ}", 1),
        ("time,x,y,z,qx,qy,qz,qw", f"ms {XYZW}", 0),
        ("time [s],x,y,z,qx,qy,qz,qw", f"us {XYZW}", 0),
        ("time [ns],x,y,z,qx,qy,qz,qw", f"t {XYZW}", 0),
        ("time,timestamp,x,y,z,qx,qy,qz,qw", f"late t {XYZW}", 1),
        ("score,x,y,z,qx,qy,qz,qw", f"? {XYZW}", 1),
        ("time,x,y,z,qx,qy,qz,qw", f"text {XYZW}", 0),
        ("t x_w2c y_w2c z_w2c qx_w2c qy_w2c qz_w2c qw_w2c", f"t {XYZW}", 0),
        ("t,a_x_1,a_y_1,a_z_1,px,py,pz,tx,ty,tz,qx,qy,qz,qw", f"t ? ? ? ? ? ? {XYZW}", 1),
        (
            "t,x,y,z,qx,qy,qz,qw,gt_x,gt_y,gt_z,gt_qx,gt_qy,gt_qz,gt_qw",
            f"t {XYZW} ? ? ? ? ? ? ?",
            0,
        ),
        ("", "r11 r21 r31 i r12 r22 r32 i r13 r23 r33 i x y z i", 0),
    ],
    ids=str,
)
def test_following_the_advice_gives_the_right_poses(header, columns, choice, tmp_path):
    content = table(header, columns)
    if columns.startswith("r11 r21 r31 i"):
        content = "\n".join(" ".join(map(repr, pose.T.flatten().tolist())) for pose in POSES)
    with pytest.raises(ValueError, match=r"poses\.txt, line \d") as refusal:
        load(tmp_path, content)
    result = follow(str(refusal.value), tmp_path, content, choice)
    assert_is_the_sample(
        result, has_stamps=bool({"t", "ns", "orb", "ms", "us"} & {*columns.split()})
    )


@pytest.mark.parametrize(
    "header, columns, warning",
    [
        ("time,header.stamp,x,y,z,qx,qy,qz,qw", f"t unset {XYZW}", "column 2 does not advance"),
        ("# world-to-camera\nt,x,y,z,qx,qy,qz,qw", f"t {XYZW}", "line 1: if the poses are world-"),
    ],
)
def test_doubts_are_warned_of(header, columns, warning, tmp_path):
    with pytest.warns(UserWarning, match=warning):
        assert_is_the_sample(load(tmp_path, table(header, columns)))


def test_a_first_column_that_rises_is_the_time_in_any_language(tmp_path):
    content = ["aika x y z qx qy qz qw", "0.25 0 0 0 0 0 0 1", "0.5 0 0 0 0 0 0 1"]
    with pytest.warns(UserWarning, match="whether the first column is a time"):
        assert load(tmp_path, content).timestamps_ns.tolist() == [25 * 10**7, 5 * 10**8]


def test_a_scaled_unit_is_not_taken_for_the_plain_one(tmp_path):
    with pytest.raises(ValueError, match="not in s, ms, us or ns"):
        load(tmp_path, table("t [100 ns],x,y,z,qx,qy,qz,qw", f"i {XYZW}"))


def test_names_lose_their_quotes_beyond_the_first_block(tmp_path):
    rows = [f'{i}.5, 0, 0, 0, 0, 0, 0, 1, "{i}.png"' for i in range(600)]
    result = load(tmp_path, ["t, x, y, z, qx, qy, qz, qw, image", *rows])
    assert result.names == [f"{i}.png" for i in range(600)]


def test_whole_stamps_far_apart_are_not_taken_for_seconds_in_silence(tmp_path):
    def content(step):
        return ["t x y z qx qy qz qw", *[f"{i * step} 0 0 0 0 0 0 1" for i in range(3)]]

    with pytest.warns(UserWarning, match="33 apart: reading them as seconds"):
        load(tmp_path, content(33))
    with pytest.raises(ValueError, match="as time_unit"):
        load(tmp_path, content(33_000))
    assert load(tmp_path, content(33_000), time_unit="us").timestamps_ns[1] == 33_000_000


def test_a_second_header_with_another_order_is_not_passed_over(tmp_path):
    parts = [
        table("# t x y z qx qy qz qw", f"t {XYZW}"),
        table("# t x y z qw qx qy qz", f"ms {WXYZ}"),
    ]
    with pytest.raises(ValueError, match=r"line 5: .*another order; split the file here"):
        load(tmp_path, parts)


_STYLES = ["{0}_{1}", "{0}{1}", "{0}.{1}", "{0} {1}", "{1}_{0}", "{0}[{1}]", "{0}-{1}"]
_DECOYS = [
    "v",
    "vel",
    "velocity",
    "acc",
    "a",
    "w",
    "gyro",
    "omega",
    "bias",
    "std",
    "pos_std",
    "euler",
]
_TIMES = ["t", "time", "timestamp", "stamp", "ts", "TimeStamp", "gps_time"]
_UNITS = {
    9: ["s", "sec", "seconds"],
    6: ["ms", "millis", "milliseconds"],
    3: ["us", "usec", "µs"],
    0: ["ns", "nanoseconds"],
}


def random_file(rng):
    """The bytes, the poses and the stamps."""
    count, choose = rng.randint(1, 6), rng.choice
    quaternions, positions = torch.randn(count, 4, dtype=F64), 3 * torch.randn(count, 3, dtype=F64)
    quaternions /= quaternions.norm(dim=1, keepdim=True)
    stamps = [choose([0, START]) + 10**6 * step for step in (0,)]
    for _ in range(count - 1):
        stamps.append(stamps[-1] + 10**6 * rng.randint(20, 900))
    style, affix = choose(_STYLES), choose(["{}", "{}", "gt_{}", "{}_est", "cam0/{}", "body.{}"])

    def vector(stem, axes, values, unit=""):
        names = [affix.format(style.format(stem, axis) if stem else axis) for axis in axes]
        return [
            (name + unit, [*map(repr, v.tolist())]) for name, v in zip(names, values.T, strict=True)
        ]

    unit, factor = choose([("", 1), ("", 1), (" [m]", 1), ("(mm)", 1000), (" [cm]", 100)])
    groups = [
        vector(choose(["", "p", "t", "pos", "position", "trans"]), "xyz", factor * positions, unit),
        vector(choose(["q", "quat", "r", "rot", "orientation"]), "xyzw", quaternions),
    ]
    groups[1] = choose([groups[1], groups[1][-1:] + groups[1][:-1]])
    for stem in rng.sample(_DECOYS, rng.randint(0, 3)):
        groups.append(vector(stem, "xyz", torch.randn(count, 3), choose(["", " [m s^-1]"])))
    digits = choose([*_UNITS])
    time = choose(["{}_{}", "{} [{}]", "{}({})"]).format(choose(_TIMES), choose(_UNITS[digits]))
    if digits == 9 or stamps[0]:
        time = choose([time, choose(_TIMES)])
    groups.append([(time, [f"{Decimal(t).scaleb(-digits):f}" for t in stamps])])
    separator = choose([",", ", ", ";", "\t", " ", "|"])
    extras = [
        ("index", [*map(str, range(count))]),
        ("frame_id", ["map"] * count),
        ("dt", ["0.05"] * count),
        ("status", [choose(["ok", '"lost, then found"', '"run #3"']) for _ in range(count)]),
    ]
    groups += [[extra] for extra in rng.sample(extras, rng.randint(0, 3))]
    rng.shuffle(groups)
    columns = [column for group in groups for column in group]
    if rng.random() < 0.3:
        rng.shuffle(columns)
    case = choose([str, str, str.upper, str.title]) if "µ" not in time else str
    lines = [choose(["", "", "#", "# ", "% "]) + separator.join(case(name) for name, _ in columns)]
    lines += map(separator.join, zip(*[cells for _, cells in columns], strict=True))
    if separator in ";\t" and rng.random() < 0.3:
        lines[1:] = [line.replace(".", ",") for line in lines[1:]]
    content = choose(["\n", "\r\n", "\r"]).join([*lines, ""])
    poses = oracles.join(oracles.scipy_matrix("from_quat", quaternions), positions)
    return content.encode(choose(["utf-8", "utf-8-sig", "utf-16", "cp1252"])), poses, stamps


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.exhaustive
def test_random_headers_never_give_a_wrong_answer(seed, tmp_path):
    rng, understood, rounds = random.Random(seed), 0, 150
    for _ in range(rounds):
        content, poses, stamps = random_file(rng)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("error")
                result = load(tmp_path, content)
        except ValueError as refusal:
            if "time_unit='" not in str(refusal):
                continue
            result = follow(str(refusal), tmp_path, content, 0)
        understood += 1
        assert result.timestamps_ns is not None, content
        assert result.timestamps_ns.tolist() == stamps, content
        assert SE3.minus(result.poses, poses).abs().max() < 1e-12, content
    assert understood > 0.95 * rounds
