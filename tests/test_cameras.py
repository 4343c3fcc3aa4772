import cv2
import numpy as np
import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck

from torchlie import SE3, fuse
from torchlie.cameras import project, unproject

K = torch.tensor([[460.0, 0, 367], [0, 457, 248], [0, 0, 1]], dtype=torch.float64)
RADIAL = [-0.28, 0.07, 2e-3, -1e-3, 0.01, 0.02, -0.01, 0.005]
LENSES = [
    *(("pinhole", RADIAL[:count]) for count in (0, 4, 5, 8)),
    ("fisheye", [-0.013, 0.021, -0.012, 0.002]),
    ("fisheye", []),
]
lenses = pytest.mark.parametrize("model, lens", LENSES, ids=[f"{m}{len(k)}" for m, k in LENSES])


def tensor(lens):
    return torch.tensor(lens, dtype=torch.float64) if lens else None


def in_view(count, model):
    """The first are on the axis and beside it."""
    xy = (2 * torch.rand(count, 2, dtype=torch.float64) - 1) * (3 if model == "fisheye" else 0.7)
    xy[:3] *= torch.tensor([0, 1e-9, 0.01])[:, None]
    return torch.cat([xy, torch.ones(count, 1)], 1) * (0.5 + torch.rand(count, 1))


@lenses
def test_projection_is_opencvs_and_unprojection_undoes_it(model, lens):
    points, zero = in_view(500, model), np.zeros(3)
    oracle = cv2.fisheye.projectPoints if model == "fisheye" else cv2.projectPoints
    pixels = oracle(points.numpy()[None], zero, zero, K.numpy(), np.array(lens or [0.0] * 4))[0]
    pixels = torch.from_numpy(pixels).view(-1, 2)
    torch.testing.assert_close(project(points, K, tensor(lens), model), pixels, rtol=0, atol=1e-11)
    rays = unproject(pixels, K, tensor(lens), model)
    torch.testing.assert_close(rays, points / points[:, 2:], rtol=0, atol=1e-12)


@pytest.mark.parametrize("model, lens", [LENSES[2], LENSES[4]], ids=["pinhole", "fisheye"])
def test_gradients_on_the_axis_and_off_it_and_float32(model, lens):
    points, skewed, lens = in_view(5, model), K + 0.3 * torch.eye(3).roll(1, 1), tensor(lens)
    pixels = project(points, skewed, lens, model)
    rays = unproject(pixels.float(), skewed.float(), lens.float(), model)
    torch.testing.assert_close(rays, (points / points[:, 2:]).float())
    for function, first in ((project, points), (unproject, pixels)):
        inputs = [x.clone().requires_grad_() for x in (first, skewed, lens)]
        assert gradcheck(function, (*inputs, model))
    assert gradgradcheck(project, (points.requires_grad_(), K, lens, model))


def test_a_pixel_beyond_the_fold_is_nan_and_spoils_no_other():
    camera, lens = K.clone().requires_grad_(), tensor([-0.3, 0, 0, 0]).requires_grad_()
    rays = unproject(torch.tensor([[400.0, 300], [1500, 300]]).double(), camera, lens)
    assert rays.isnan().any(1).tolist() == [False, True]
    assert all(x.isfinite().all() for x in torch.autograd.grad(rays[0].sum(), (camera, lens)))


def test_inside_fuse():
    @fuse(SE3, 3, (3, 3), 4)
    def there_and_back(pose, point, K, lens):
        return unproject(project(SE3.act(pose, point), K, lens), K, lens)

    points, pose = in_view(9, "pinhole"), SE3.random(dtype=torch.float64)
    rays = there_and_back(pose, SE3.act(SE3.inverse(pose), points), K, tensor(RADIAL[:4]))
    torch.testing.assert_close(rays, points / points[:, 2:])


def test_refusals():
    with pytest.raises(ValueError, match=r"k among \(4, 5, 8\), got \(6,\)"):
        project(torch.ones(3), K, torch.zeros(6))
    with pytest.raises(ValueError, match="'pinhole' or 'fisheye'"):
        unproject(torch.ones(2), K, model="omni")
    with pytest.raises(ValueError, match=r"project: points must have shape \(\.\.\., 3\)"):
        project(torch.ones(2), K)


@pytest.mark.parametrize(
    "model, lens, degrees",
    [
        ("pinhole", [0.3, -0.1, 0, 0], 57),
        ("pinhole", [0.26, -0.95, -0.005, 0.002, 1.16], 65),
        ("pinhole", [0.1, 0.05, 0, 0, 0.02], 75),
        ("fisheye", [0.2, 0.05, 0.01, -0.02], 85),
    ],
)
def test_strong_lenses_unproject_up_to_the_fold(model, lens, degrees, dtype):
    radii = torch.linspace(0, degrees, 200, dtype=dtype).deg2rad().tan()
    rays = torch.stack([0.8 * radii, -0.6 * radii, torch.ones_like(radii)], 1)
    camera = (K.to(dtype), tensor(lens).to(dtype), model)
    torch.testing.assert_close(
        unproject(project(rays, *camera), *camera), rays, rtol=1e-4, atol=1e-6
    )
