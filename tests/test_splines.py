import numpy as np
import pytest
import torch
from scipy.interpolate import BSpline
from torch.autograd import gradcheck

from torchlie import SE3, SO3
from torchlie.splines import bspline

from . import oracles
from .table import GROUPS


def by_definition(group, control, t):
    """With SciPy's basis functions, summed from the right."""
    count = len(control)
    basis = BSpline(np.arange(-3, count + 1), np.eye(count), 3)(t.numpy())
    weights = torch.from_numpy(basis).flip(1).cumsum(1).flip(1)
    poses = control[0]
    for k, step in enumerate(oracles.log(group, control[:-1].inverse() @ control[1:]), 1):
        poses = poses @ oracles.exp(group, weights[:, k, None] * step)
    return poses


@pytest.mark.parametrize("group", GROUPS, ids=lambda group: group.__name__)
def test_poses_velocities_and_accelerations(group):
    control = oracles.exp(group, 0.6 * torch.randn(7, group.dof, dtype=torch.float64))
    t, h = torch.tensor([0, 0.3, 1.5, 2.9, 4], dtype=torch.float64), 1e-4
    poses, velocities, accelerations = bspline(control, t, 2, group=group)
    before, now, after = (by_definition(group, control, t + shift) for shift in (-h, 0, h))
    back, on = (oracles.log(group, a.inverse() @ b) / h for a, b in ((before, now), (now, after)))
    torch.testing.assert_close(poses, now)
    torch.testing.assert_close(velocities, (back + on) / 2, atol=1e-6, rtol=0)
    torch.testing.assert_close(accelerations, (on - back) / h, atol=1e-5, rtol=0)


@pytest.mark.parametrize("size", [0, 0.5])
def test_gradcheck(size):
    inputs = [size * torch.randn(5, 6), torch.tensor([0, 0.4, 1.7, 2])]
    inputs = [x.double().requires_grad_() for x in inputs]
    assert gradcheck(lambda twists, t: bspline(SE3.exp(twists), t, 2), inputs)


def test_batches_float32_compile_and_times_outside():
    control, t = SO3.random(2, 1, 5).requires_grad_(), 2 * torch.rand(3, 4)
    t[0, :3] = torch.tensor([-0.1, 2.1, torch.nan])
    poses = bspline(control, t, group=SO3)
    expected = by_definition(SO3, control[1, 0].detach().double(), t[2].double())
    torch.testing.assert_close(poses[1, 2], expected.float())
    assert poses[0, 0, :, 0, 0].isnan().tolist() == [True, True, True, False]
    assert torch.autograd.grad(poses.nansum(), control)[0].isfinite().all()
    compiled = torch.compile(bspline, fullgraph=True, backend="aot_eager")
    torch.testing.assert_close(compiled(control, t, group=SO3), poses, equal_nan=True)
    assert bspline(control, t[:, :0], group=SO3).shape == (2, 3, 0, 3, 3)


def test_refusals():
    with pytest.raises(ValueError, match="K >= 4"):
        bspline(SE3.random(3), torch.zeros(1))
    with pytest.raises(ValueError, match="control must have shape"):
        bspline(SO3.random(4), torch.zeros(1))
    with pytest.raises(ValueError, match="derivatives must be"):
        bspline(SE3.random(4), torch.zeros(1), 3)
