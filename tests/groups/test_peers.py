"""What docs/migrating.md says of other libraries."""

import pytest
import roma
import torch
from kornia import geometry

from torchlie import SE3, SO3, align_points

from ..helpers import assert_all_close
from ..table import tangents

if not hasattr(torch.jit, "script"):
    pytest.skip("PyPose does not import without jit.script", allow_module_level=True)
import pypose as pp

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")


@pytest.fixture
def sample():
    xi = tangents(SE3, [0.5, 1, 2])
    return xi, SE3.exp(xi), torch.randn(3, 3, dtype=torch.float64)


def quaternions(pose, order):
    return SO3.to_quaternion(SE3.rotation(pose), order=order)


def test_pypose(sample):
    xi, pose, points = sample
    theirs = pp.se3(xi).Exp().requires_grad_()
    assert_all_close(
        [theirs.matrix(), theirs.tensor()[:, 3:], theirs.Log().tensor(), theirs.Act(points)],
        [pose, quaternions(pose, "xyzw"), xi, SE3.act(pose, points)],
    )
    step = xi.flip(0)
    assert_all_close([theirs.Retr(pp.se3(step)).matrix()], [SE3.plus(pose, step, "left")])
    theirs.Act(points).sum().backward()
    zero = torch.zeros_like(xi, requires_grad=True)
    SE3.act(SE3.plus(pose, zero, "left"), points).sum().backward()
    assert_all_close([theirs.grad], [torch.nn.functional.pad(zero.grad, (0, 1))])


def test_kornia(sample):
    xi, pose, points = sample
    theirs = geometry.liegroup.Se3.exp(xi)
    assert_all_close(
        [theirs.matrix(), theirs.r.q.data, theirs.log(), theirs * points],
        [pose, quaternions(pose, "wxyz"), xi, SE3.act(pose, points)],
    )
    q = quaternions(pose, "wxyz").requires_grad_()
    assert torch.autograd.gradcheck(lambda q: geometry.So3(geometry.Quaternion(q)).log(), q)


def test_roma(sample):
    xi, pose, points = sample
    phi, rotation = xi[:, 3:], SE3.rotation(pose)
    assert_all_close(
        [roma.rotvec_to_rotmat(phi), roma.rotvec_to_unitquat(phi), roma.rotmat_to_rotvec(rotation)],
        [rotation, quaternions(pose, "xyzw"), phi],
    )
    assert_all_close([roma.special_procrustes(points)], [SO3.project(points)])
    source, target = torch.randn(2, 9, 3, dtype=torch.float64)
    found = SE3.from_rotation_translation(*roma.rigid_points_registration(source, target))
    assert_all_close([found], [align_points(source, target)])
    assert torch.autograd.gradcheck(roma.rotmat_to_rotvec, rotation.clone().requires_grad_())
