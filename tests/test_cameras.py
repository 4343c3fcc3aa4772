import math
from functools import partial

import cv2
import numpy as np
import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck
from torch.nn.functional import normalize

from torchlie import SE3, fuse
from torchlie.cameras import project, unproject

K = torch.tensor([[460.0, 0, 367], [0, 457, 248], [0, 0, 1]], dtype=torch.float64)
RADIAL = [-0.28, 0.07, 2e-3, -1e-3, 0.01, 0.02, -0.01, 0.005]
PRISM, TILT = [3e-3, -1e-3, -2e-3, 5e-4], [0.06, -0.11]
LENSES = [
    *(("pinhole", RADIAL[:count]) for count in (0, 4, 5, 8)),
    ("fisheye", [-0.013, 0.021, -0.012, 0.002]),
    ("fisheye", []),
    ("pinhole", RADIAL + PRISM),
    ("pinhole", RADIAL + PRISM + TILT),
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
    rays = unproject(pixels, K, tensor(lens), model, unit=True)
    torch.testing.assert_close(rays, normalize(points), rtol=0, atol=1e-12)


@pytest.mark.parametrize(
    "model, lens", [LENSES[2], LENSES[4], LENSES[7]], ids=["pinhole", "fisheye", "tilted"]
)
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
    with pytest.raises(ValueError, match=r"k among \(4, 5, 8, 12, 14\), got \(6,\)"):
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


def grid(width, height, step):
    axes = (torch.arange(0, size, step, dtype=torch.float64) for size in (width, height))
    return torch.stack(torch.meshgrid(*axes, indexing="xy"), -1)


def intrinsics(f, cx, cy):
    return tensor([[f, 0, cx], [0, f, cy], [0, 0, 1]])


@pytest.mark.parametrize("lens", [[], [3e-3, 7e-4, -2e-4, 2e-5]], ids=["plain", "distorted"])
def test_a_fisheye_sees_behind_itself(lens, dtype):
    angles = tensor([0, 1, 60, 89.999, 90, 95, 135, 179, 179.999]).deg2rad()[:, None]
    around = tensor([0.6, -0.8])
    rays = torch.cat([angles.sin() * around, angles.cos()], 1)
    radii = angles + sum(k * angles ** (2 * n + 3) for n, k in enumerate(lens))
    pixels = (radii * around * K.diagonal()[:2] + K[:2, 2]).to(dtype)
    camera = (K.to(dtype), tensor(lens).to(dtype) if lens else None, "fisheye")
    for scale in (1, 1e-30, 1e30):
        torch.testing.assert_close(project((scale * rays).to(dtype), *camera), pixels)
    torch.testing.assert_close(unproject(pixels, *camera, unit=True), rays.to(dtype))
    assert unproject(pixels[5:], *camera)[:, :2].isnan().all()
    assert unproject(3 * pixels[-1], *camera, unit=True).isnan().all()
    behind = torch.tensor([0, 0, -1], dtype=dtype)
    torch.testing.assert_close(unproject(project(behind, *camera), *camera, unit=True), behind)


def test_unit_rays_reach_the_corners_of_a_wide_fisheye():
    camera = intrinsics(190.98, 254.93, 256.9), tensor([3.48e-3, 7.2e-4, -2.05e-3, 2e-4]), "fisheye"
    rays = unproject(pixels := grid(512, 512, 7), *camera, unit=True)
    assert (rays[..., 2] < 0).double().mean() > 0.05
    torch.testing.assert_close(project(rays, *camera), pixels, rtol=0, atol=1e-10)


def test_gradients_at_and_past_a_right_angle():
    points = tensor([[0, 0, 2], [1, 2, 0], [1, -0.5, -0.1], [0.8, 0.6, -1]])
    lens = tensor([3e-3, 7e-4, -2e-4, 2e-5])
    pixels = project(points, K, lens, "fisheye")
    for function, first in ((project, points), (partial(unproject, unit=True), pixels)):
        inputs = [x.clone().requires_grad_() for x in (first, K, lens)]
        assert gradcheck(function, (*inputs, "fisheye"))
    assert gradgradcheck(project, (points.requires_grad_(), K, lens, "fisheye"))


# In each of these calibrations a zero all but cancels a pole, at the squared radius given.
@pytest.mark.parametrize(
    "camera, size, lens, pole",
    [
        (
            (2421.79, 1919.61, 1090.35),
            (3840, 2160, 8),
            [2.99722, -6.09288, 0.00057, -0.00005, -1.26188, 3.53409, -4.27079, -5.30235],
            0.654,
        ),
        (
            (196.5, 222, 125.8),
            (444, 250, 1),
            [-4.860829, 17.281977, 0.0002, 0.001025, -25.172251, -4.943647, 17.514425, -25.29076],
            0.454,
        ),
    ],
    ids=["wide", "oak-d"],
)
def test_a_pole_leaves_every_pixel_on_its_neighbours_branch(camera, size, lens, pole, dtype):
    camera, pixels = intrinsics(*camera), grid(*size)
    rays = unproject(pixels.to(dtype), camera.to(dtype), tensor(lens).to(dtype)).double()

    def without_the_root(coefficients):
        roots = np.roots([*coefficients[::-1], 1])
        return [*np.poly(1 / roots[abs(roots - pole) > 0.01]).real[1:], 0]

    def error(lens):
        zero = np.zeros(3)
        found = cv2.projectPoints(rays.view(-1, 3).numpy(), zero, zero, camera.numpy(), lens)[0]
        return (torch.from_numpy(found).view_as(pixels) - pixels).norm(dim=-1).max() / camera[0, 0]

    above, below = without_the_root([*lens[:2], lens[4]]), without_the_root(lens[5:])
    assert error(np.array([*above[:2], *lens[2:4], 0, *below])) < 0.01
    assert error(tensor(lens).to(dtype).double().numpy()) < 1000 * torch.finfo(dtype).eps


# OpenCV fitted these to noisy images of the lens -0.3, 0.1, 0.001, 0.
DOUBLETS = {
    "single": [
        99.0493236,
        -235.3855801,
        0.0013248,
        0.0001002,
        -27.8153344,
        99.2047738,
        -204.8694331,
        -102.9521928,
    ],
    "double": [
        -6.1429002,
        9.0809807,
        0.0009046,
        7.55e-05,
        1.0925247,
        -5.840618,
        7.1903936,
        4.0485406,
    ],
    "complex": [
        -6.0545891,
        8.7871648,
        0.0009302,
        0.0002464,
        1.1557393,
        -5.7515002,
        6.9155319,
        4.0453556,
    ],
}


@pytest.mark.parametrize("lens", DOUBLETS.values(), ids=DOUBLETS)
def test_the_gap_at_a_pole_is_bridged(lens, dtype):
    camera, pixels = intrinsics(600, 320, 240), grid(640, 480, 2)
    rays = unproject(pixels.to(dtype), camera.to(dtype), tensor(lens).to(dtype)).double()
    plain = cv2.undistortPoints(
        pixels.view(-1, 1, 2).numpy(), camera.numpy(), np.array([-0.3, 0.1, 1e-3, 0])
    )
    assert (rays[..., :2] - torch.from_numpy(plain).view_as(pixels)).abs().max() < 0.02
    assert rays.diff(n=2, dim=1).abs().max() < 10 / 600


def test_gradients_in_the_gap_at_a_pole():
    camera, lens = intrinsics(600, 320, 240), tensor(DOUBLETS["single"])
    pixels = grid(640, 480, 2).view(-1, 2)
    miss = (project(unproject(pixels, camera, lens), camera, lens) - pixels).norm(dim=1)
    assert 0 < (miss > 1e-6).double().mean() < 0.01
    chosen = pixels[torch.stack([miss.argmax(), miss.argmin()])]
    assert gradcheck(unproject, [x.requires_grad_() for x in (chosen, camera, lens)], eps=1e-7)


@pytest.mark.parametrize("model, count", [("pinhole", 5), ("pinhole", 8), ("fisheye", 4)], ids=str)
def test_a_lens_that_unfolds_again_gives_no_ray_beyond_its_fold(model, count):
    # The radius r - r³ / 2 + r⁵ / 10 rises to 0.6 at r = 1, falls, and rises for good.
    lens, radii = tensor([-0.5, 0.1] + [0] * (count - 2)), torch.arange(0.0005, 1.6, 0.001).double()
    pixels = radii[:, None] * tensor([0.6, -0.8])
    rays = unproject(pixels, torch.eye(3).double(), lens, model, unit=True)
    assert torch.equal(rays.isnan().any(1), radii > 0.6)


def test_a_true_pole_is_approached_from_within():
    lens, radii = tensor([0, 0, 0, 0, 0, -0.5, 0, 0]), torch.linspace(0.01, 30, 99).double()
    pixels = torch.stack([radii, 0 * radii], 1)
    expected = ((1 + 2 * radii**2).sqrt() - 1) / radii
    assert expected.max() < math.sqrt(2)
    torch.testing.assert_close(unproject(pixels, torch.eye(3).double(), lens)[:, 0], expected)


@lenses
@pytest.mark.exhaustive
def test_coefficients_as_a_row_or_a_column(model, lens):
    points, lens = in_view(3, model), tensor(lens or [0.0] * 4)
    for function, first in ((project, points), (unproject, project(points, K, lens, model))):
        expected = function(first, K, lens, model)
        for shaped in (lens[None], lens[:, None], lens[:, None].repeat(3, 1, 1)):
            torch.testing.assert_close(function(first, K, shaped, model), expected)
        # A row is a batch of one camera, and a column is no batch.
        assert function(first[0], K, lens[None], model).shape == expected[:1].shape
        assert function(first[0], K, lens[:, None], model).shape == expected[0].shape
