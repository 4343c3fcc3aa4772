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
from .helpers import real_file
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
        ([joint("j", "a", "b", "floating")], "'j'.*'floating' is not supported"),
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
