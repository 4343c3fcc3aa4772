import math
import pickle
import random

import pytest
import torch
from scipy.spatial.transform import Rotation
from torch.autograd import gradcheck

from torchlie import SE2, SE3, SO3
from torchlie.kinematics import KinematicTree, compose_tree

from . import oracles
from .helpers import ROOT, real_file
from .table import GROUPS


def joint(name, parent, child, kind="revolute", inside=""):
    ends = f'<parent link="{parent}"/><child link="{child}"/>'
    return f'<joint name="{name}" type="{kind}">{ends}{inside}</joint>\n'


@pytest.fixture
def load(tmp_path):
    def read(links, *joints, before="", encoding="utf-8", **options):
        text = "".join(f'<link name="{name}"/>' for name in links) + "\n" + "".join(joints)
        path = tmp_path / "robot.urdf"
        path.write_text(f'{before}<robot name="r">{text}</robot>', encoding=encoding)
        return KinematicTree.from_urdf(path, **options)

    return read


def down_the_tree(local, parents, node):
    parent = parents[node]
    return local[:, node] if parent < 0 else down_the_tree(local, parents, parent) @ local[:, node]


@pytest.mark.parametrize("group, count", [*((group, 5) for group in GROUPS), (SE2, 70)])
def test_compose_tree_in_any_order(group, count):
    draw = random.Random(0)
    order, parents = draw.sample(range(count), count), [-1] * count
    for place, node in enumerate(order[2:], 2):
        parents[node] = draw.choice(order[:place])
    local = group.random(3, count, dtype=torch.float64)
    expected = torch.stack([down_the_tree(local, parents, node) for node in range(count)], 1)
    torch.testing.assert_close(compose_tree(local, torch.tensor(parents)), expected)
    torch.testing.assert_close(compose_tree(local, [*torch.tensor(parents).numpy()]), expected)


def test_compose_tree_has_gradients_compiles_and_refuses():
    twists = torch.zeros(3, 6, dtype=torch.float64, requires_grad=True)
    assert gradcheck(lambda x: compose_tree(SE3.exp(x), [-1, 0, 1]), twists)
    local, compiled = (
        SE3.random(3),
        torch.compile(compose_tree, fullgraph=True, backend="aot_eager"),
    )
    torch.testing.assert_close(compiled(local, [-1, 0, 1])[2], local[0] @ local[1] @ local[2])
    for parents, message in ([-1, 2, 1], "cycle"), ([-1, 0, 3], r"parents\[2\]"), ([-1], "shape"):
        with pytest.raises(ValueError, match=message):
            compose_tree(local, parents)


@pytest.mark.parametrize("name", ["panda", "go2"])
def test_real_robots_agree_with_pytorch_kinematics(name):
    import pytorch_kinematics

    path = real_file(f"data/robots/{name}.urdf")
    tree = KinematicTree.from_urdf(path)
    q = torch.lerp(*tree.limits.T, torch.rand(9, len(tree.joint_names)))
    chain, named = (
        pytorch_kinematics.build_chain_from_urdf(path.read_bytes()),
        dict(zip(tree.joint_names, q.T, strict=True)),
    )
    named["panda_finger_joint2"] = named.get("panda_finger_joint1")  # it does not mimic
    theirs = chain.forward_kinematics(
        torch.stack([named[n] for n in chain.get_joint_parameter_names()], 1)
    )
    expected = torch.stack(
        [theirs[link].get_matrix().expand(9, 4, 4) for link in tree.link_names], 1
    )
    assert len(theirs) == len(tree.link_names)
    torch.testing.assert_close(tree(q), expected)


def test_every_kind_of_joint(load):
    origin = '<origin xyz="1 2 3" rpy="0.1 -0.7 2"/>'
    tree = load(
        "edcbaé",
        joint("slide", "b", "c", "prismatic", '<axis xyz="0 3 4"/><limit upper="2"/>'),
        joint("turn", "a", "b", "continuous", f'{origin}<axis xyz="1 -2 2"/>'),
        joint(
            "copy",
            "c",
            "d",
            inside='<axis xyz="0 -1 0"/><mimic joint="turn" multiplier="2" offset="1"/>',
        ),
        joint("again", "d", "e", inside='<mimic joint="copy" multiplier="-3" offset="0.5"/>'),
        joint("weld", "e", "é", "fixed", f'{origin}<axis xyz="0 0 0"/>'),
        '<transmission><joint name="turn"/></transmission><gazebo><sensor:ray/></gazebo>',
        before='\n <?xml version="1.0" encoding="utf-16"?>',
        encoding="utf-16",
    )
    assert (tree.joint_names, tree.link_names) == (["turn", "slide"], [*"abcdeé"])
    assert tree.limits.tolist() == [[-math.inf, math.inf], [0, 2]]
    q = torch.tensor([0.4, -1.5], dtype=torch.float64)
    twists = [
        [0, 0, 0, 0.4 / 3, -0.8 / 3, 0.8 / 3],
        [0, -0.9, -1.2, 0, 0, 0],
        [0, 0, 0, 0, -1.8, 0],
        [0, 0, 0, -4.9, 0, 0],
    ]
    rotation = torch.from_numpy(Rotation.from_euler("xyz", [0.1, -0.7, 2]).as_matrix())
    offset = oracles.join(rotation, torch.tensor([1.0, 2, 3]).double())
    expected = torch.linalg.multi_dot([offset, *oracles.exp(SE3, q.new_tensor(twists)), offset])
    torch.testing.assert_close(tree(q)[-1], expected, atol=1e-13, rtol=0)
    assert gradcheck(tree, torch.stack([q, 0 * q]).requires_grad_())
    compiled = torch.compile(pickle.loads(pickle.dumps(tree)), fullgraph=True, backend="aot_eager")
    torch.testing.assert_close(compiled(q.float())[-1], expected.float())
    with pytest.raises(ValueError, match=r"q must have shape \(\.\.\., 2\)"):
        tree(torch.zeros(3))


@pytest.mark.parametrize(
    "quaternion, more",
    [("0 0 0.7071 0.7071", ""), ("1 -2 3 4", ""), ("0 0 0.7071 0.7071", 'rpy="0 0 1.5708"')],
)
def test_an_origin_with_a_quaternion(load, quaternion, more):
    origin = f'<origin xyz="1 2 3" quat_xyzw="{quaternion}" {more}/>'
    tree = load("ab", joint("j", "a", "b", inside=f'{origin}<axis xyz="0 1 0" rpy="0 0 0"/>'))
    rotation = Rotation.from_quat([*map(float, quaternion.split())]) * Rotation.from_euler("y", 0.5)
    expected = oracles.join(
        torch.from_numpy(rotation.as_matrix()), torch.tensor([1, 2, 3.0]).double()
    )
    torch.testing.assert_close(tree(torch.tensor([0.5]).double())[1], expected, atol=1e-14, rtol=0)


def test_joints_with_several_degrees_of_freedom(load):
    parts = (
        "abcde",
        joint("base", "a", "b", "floating", '<origin xyz="1 2 3"/><axis xyz="0 0 0"/>'),
        joint("hip", "b", "c", "spherical", '<limit lower="-1" upper="1"/>'),
        joint("knee", "c", "d", inside='<limit lower="-1" upper="2"/>'),
        joint("foot", "d", "e", "planar", '<axis xyz="0 0 1"/>'),
    )
    tree, q = load(*parts), torch.randn(13, dtype=torch.float64)
    assert tree.joint_names[5:11] == ["base[5]", "hip[0]", "hip[1]", "hip[2]", "knee", "foot[0]"]
    assert tree.limits.isfinite().any(1).tolist() == [name == "knee" for name in tree.joint_names]
    twists = q.new_zeros(5, 6)
    twists[0, :3], twists[1], twists[2, 3:] = torch.tensor([1, 2, 3]), q[:6], q[6:9]
    twists[3, 3], twists[4, [0, 1, 5]] = q[9], q[10:]
    torch.testing.assert_close(tree(q)[-1], torch.linalg.multi_dot([*oracles.exp(SE3, twists)]))
    assert gradcheck(tree, torch.stack([q, 0 * q]).requires_grad_(), fast_mode=True)

    other = load(*parts, joint_names=["knee", "foot", "base", "hip"])
    torch.testing.assert_close(other(q.roll(4)), tree(q))
    assert load(*parts, joint_names=other.joint_names).joint_names == other.joint_names
    with pytest.raises(ValueError, match="splits or reorders"):
        load(*parts, joint_names=tree.joint_names[::-1])


@pytest.mark.parametrize(
    "axis, x, y",
    [
        ("1 0 0", [0, 1, 0], [0, 0, 1]),
        ("0 2 0", [0, 0, 1], [1, 0, 0]),
        ("0 0 -1", [1, 0, 0], [0, -1, 0]),
        ("3 0 4", [0.8, 0, -0.6], [0, 1, 0]),
    ],
)
def test_a_planar_joint_moves_normal_to_its_axis(load, axis, x, y):
    tree = load("ab", joint("j", "a", "b", "planar", f'<axis xyz="{axis}"/>'))
    q = torch.tensor([0.3, -2, 1.1], dtype=torch.float64)
    x, y = q.new_tensor([x, y])
    twist = torch.cat([q[0] * x + q[1] * y, q[2] * torch.linalg.cross(x, y)])
    torch.testing.assert_close(tree(q)[1], oracles.exp(SE3, twist))


FORK = (
    "acbde",
    joint("ab", "a", "b", inside='<limit upper="1"/>'),
    joint("ac", "a", "c", "prismatic", '<limit upper="2"/>'),
    joint("copy", "b", "d", inside='<mimic joint="ac"/>'),
    joint("weld", "d", "e", "fixed"),
)


def test_joints_follow_the_links_unless_an_order_is_given(load):
    default, chosen = load(*FORK), load(*FORK, joint_names=("ab", "ac"))
    assert (default.joint_names, chosen.joint_names) == (["ac", "ab"], ["ab", "ac"])
    assert (chosen.link_names, chosen.limits.tolist()) == (default.link_names, [[0, 1], [0, 2]])
    q = torch.rand(3, 2)
    torch.testing.assert_close(pickle.loads(pickle.dumps(chosen))(q), default(q.flip(1)))
    with pytest.raises(TypeError, match="list of names"):
        load(*FORK, joint_names={"ab", "ac"})


@pytest.mark.parametrize(
    "names, message",
    [
        ("", "lacks"),
        ("ab", r"lacks: \['ac'\]"),
        ("ab ac ab", r"repeats: \['ab'\]"),
        ("ab ca", r"unknown joints: \['ca'\]"),
        ("ab ac copy weld", r"fixed or mimic.*\['copy', 'weld'\]"),
    ],
)
def test_an_order_names_each_moving_joint_once(load, names, message):
    with pytest.raises(ValueError, match=rf"{message}.*list each of \['ac', 'ab'\]"):
        load(*FORK, joint_names=names.split())


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-16-le", "utf-16-be", "cp1251"])
@pytest.mark.parametrize("padding", ["\0", "\r\n\0\n", "\0" * 500, "\x1a"], ids=len)
def test_padding_after_the_last_tag(tmp_path, encoding, padding):
    text = f'<?xml version="1.0" encoding="{encoding}"?><robot><link name="я"/></robot>'
    for data in ((text + padding).encode(encoding), text.encode(encoding) + b"\0"):
        (tmp_path / "r.urdf").write_bytes(data)
        assert KinematicTree.from_urdf(tmp_path / "r.urdf").link_names == ["я"]


def test_a_released_pickle_gives_its_poses():
    stored = torch.load(ROOT / "tests/stored/version1_robot.pt", weights_only=False)
    assert stored["tree"].joint_names == ["ac", "ab"]
    torch.testing.assert_close(stored["tree"](stored["q"]), stored["poses"], atol=1e-14, rtol=0)


def test_a_long_chain_and_a_robot_that_cannot_move(load):
    tree = load(range(41), *(joint(k, k, k + 1, inside='<origin xyz="1 0 0"/>') for k in range(40)))
    q = torch.rand(2, 40, dtype=torch.float64)
    ends = tree(q)[:, -1]
    torch.testing.assert_close(
        ends[:, :3, :3], oracles.hat(SO3, q.sum(1, True) * torch.eye(3)[0]).matrix_exp()
    )
    assert ends[:, :3, 3].tolist() == [[40, 0, 0]] * 2
    assert torch.equal(load("a")(torch.zeros(2, 0)), torch.eye(4).expand(2, 1, 4, 4))


@pytest.mark.parametrize(
    "joints, message",
    [
        (['<xacro:include filename="arm"/>'], "line 2.*xacro"),
        ([joint("j", "a", "b", inside='<origin xyz="${x} 0 0"/>')], "line 2.*xacro"),
        ([joint("j", "a", "b"), joint("k", "b", "a")], "cycle"),
        ([joint("j", "a", "b"), joint("k", "a", "b")], "line 3.*'k'.*cycle"),
        ([joint("j", "world", "b")], "parent, the link 'world', is missing"),
        ([joint("j", "a", "b", "screw")], "'j'.*'screw' is not supported"),
        ([joint("j", "a", "b", inside='<origin quat_wxyz="1 0 0 0"/>')], "line 2.*'quat_wxyz'"),
        ([joint("j", "a", "b", "fixed", '<origin ryp="1 0 0"/>')], "'ryp' is unknown"),
        ([joint("j", "a", "b", inside='<origin quat_xyzw="0 0 0 0"/>')], "quat_xyzw is zero"),
        ([joint("j", "a", "b", inside='<origin quat_xyzw="0 0 1"/>')], "4 finite numbers"),
        ([joint("j", "a", "b", inside='<origin rpy="0 0 0" quat_xyzw="0 0 1 0"/>')], "different"),
        ([joint("j", "a", "b", inside="<origin>1 2 3</origin>")], "between its tags"),
        ([joint("j", "a", "b", inside="<axis><xyz>0 0 1</xyz></axis>")], "between its tags"),
        ([joint("j", "a", "b", inside='<axis xzy="0 0 1"/>')], "'xzy' is unknown"),
        ([joint("j", "a", "b", inside='<mimic joint="j" multipler="2"/>')], "'multipler'"),
        ([joint("j", "a", "b", "planar", '<mimic joint="j"/>')], "one degree of freedom"),
        (['<link name="c"/>', joint("j", "a", "b", "planar"), joint("j[1]", "a", "c")], "taken"),
        (["\0"], "not text"),
        ([joint("j", "a", "b", inside='<mimic joint="j"/>')], "mimics in a cycle"),
        ([joint("j", "a", "b", inside='<mimic joint="k"/>')], "mimics 'k'"),
        ([joint("j", "a", "b", inside='<axis xyz="0 0 0"/>')], "axis is zero"),
        ([joint("j", "a", "b", inside='<origin xyz="0,5 0 0"/>')], "3 finite numbers"),
        (['<link name="a"/>'], "name is taken"),
        (["<joint"], "line 2.*well-formed"),
        ([], "one root link"),
        ([" " * 2000], "size limit"),
    ],
)
def test_a_faulty_file_is_named(load, joints, message):
    with pytest.raises(ValueError, match=f"robot.urdf.*{message}"):
        load("ab", *joints, max_bytes=1000)


@pytest.mark.parametrize("doctype", ['[<!ENTITY x "a">]', 'SYSTEM "robot.dtd"'])
def test_no_entity_is_expanded(load, doctype):
    with pytest.raises(ValueError, match="entities"):
        load(["&x;"], before=f"<!DOCTYPE robot {doctype}>")


def test_names_are_read_in_the_declared_encoding_or_refused(load):
    arm = (["плечо", "кисть"], joint("j", "плечо", "кисть"))
    tree = load(*arm, before="<?xml version='1.0' encoding='windows-1251'?>", encoding="cp1251")
    assert tree.link_names == arm[0]
    with pytest.raises(ValueError, match="save the file as UTF-8"):
        load(*arm, encoding="cp1251")
    assert load("a", "<!-- плечо -->", encoding="cp1251").link_names == ["a"]
