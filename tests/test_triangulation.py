"""``cameras.triangulate`` against SciPy and OpenCV, and ``cameras.convert_axes``."""

import math

import cv2
import numpy as np
import pytest
import torch
from scipy.optimize import least_squares

from torchlie import SE3, fuse
from torchlie.cameras import convert_axes, project, triangulate

F64 = torch.float64
K = torch.tensor([[500.0, 0, 320], [0, 520, 240], [0, 0, 1]], dtype=F64)
LENS = torch.tensor([-0.1, 0.02, 0.003, -0.002], dtype=F64)
LENSES = [
    pytest.param(None, "pinhole", id="plain"),
    pytest.param(LENS, "pinhole", id="distorted", marks=pytest.mark.exhaustive),
    pytest.param(LENS, "fisheye", id="fisheye", marks=pytest.mark.exhaustive),
]


def scene(count=6, views=4, noise=2.0, lens=None, model="pinhole"):
    """Cameras at very different distances, for which the linear estimate is not the optimum."""
    points = 0.5 * torch.randn(count, 3, dtype=F64)
    poses = SE3.exp(0.3 * torch.randn(views, 6, dtype=F64))
    poses[:, 2, 3] = torch.linspace(4, 20, views)
    pixels = project(SE3.act(poses, points[:, None]), K, lens, model)
    return points, poses, pixels + noise * torch.randn_like(pixels)


def opencv_errors(point, poses, pixels, lens, model):
    seen = poses[:, :3, :3].numpy() @ point + poses[:, :3, 3].numpy()
    function = cv2.fisheye.projectPoints if model == "fisheye" else cv2.projectPoints
    lens = np.zeros(4) if lens is None else lens.numpy()
    found = function(seen[:, None], np.zeros(3), np.zeros(3), K.numpy(), lens)[0]
    return found[:, 0] - pixels.numpy()


@pytest.mark.parametrize("lens, model", LENSES)
def test_it_is_the_least_weighted_reprojection_error(lens, model):
    points, poses, pixels = scene(noise=10, lens=lens, model=model)
    weights = torch.rand(6, 4, dtype=F64) + 0.1
    found = triangulate(pixels, poses, K, lens, weights, model)
    for row, roots in enumerate(weights.sqrt().numpy()):

        def errors(point, row=row, roots=roots):
            return (roots[:, None] * opencv_errors(point, poses, pixels[row], lens, model)).ravel()

        best = least_squares(errors, points[row].numpy(), "3-point", xtol=1e-15, ftol=1e-15).x
        assert found[row].numpy() == pytest.approx(best, abs=1e-6)


@pytest.mark.exhaustive
@pytest.mark.parametrize("lens, model", LENSES)
def test_gradients(lens, model):
    def function(pixels, poses, K, weights, lens=None):
        return triangulate(pixels, poses, K, lens, weights, model)

    _, poses, pixels = scene(2, 3, 10, lens, model)
    inputs = [pixels, poses, K, torch.rand(2, 3, dtype=F64) + 0.5, *[lens][: lens is not None]]
    inputs = [x.clone().requires_grad_() for x in inputs]
    assert torch.autograd.gradcheck(function, inputs)
    if lens is None:
        assert torch.autograd.gradgradcheck(function, inputs, fast_mode=True)


def test_masked_views_and_failed_points_leave_the_others_and_their_gradients_alone():
    def solve(pixels, poses, weights):
        inputs = [x.clone().requires_grad_() for x in (pixels, poses, K)]
        found = triangulate(*inputs, weights=weights)
        return found, torch.autograd.grad(found.square().sum(), inputs)

    _, poses, pixels = scene(count=7)
    expected, gradients = solve(pixels[:3, :3], poses[:3], torch.ones(3, 3))
    weights = torch.ones(7, 4)
    pixels[0, 3], weights[1, 3], pixels[1, 3], weights[2, 3] = math.nan, 0, 1e200, math.nan
    weights[3, 1:], pixels[4] = 0, math.nan
    pixels[5] = project(SE3.act(poses, poses.new_tensor([0, 0, -8])), K)  # It is behind some.
    pixels[6] = project(poses[:, :3, 2], K)  # It is at infinity.
    found, (in_pixels, in_poses, in_K) = solve(pixels, poses, weights)
    assert found[3:].isnan().all()
    torch.testing.assert_close(found[:3], expected)
    torch.testing.assert_close((in_pixels[:3, :3], in_poses[:3], in_K), gradients)
    assert not any(x.any() for x in (in_pixels[3:], in_pixels[:, 3], in_poses[3]))


def test_cameras_in_one_place_or_in_line_with_the_point_fix_nothing(dtype):
    turned = SE3.exp(0.1 * torch.randn(50, 3, 6, dtype=F64))
    turned[..., :3, 3] = torch.tensor([10.0, 20, 30])
    poses = SE3.inverse(turned)
    pixels = project(SE3.act(poses, poses.new_tensor([10, 20, 35])), K)
    for noise in (0, 1):
        noisy = pixels + noise * torch.randn_like(pixels)
        assert triangulate(noisy.to(dtype), poses.to(dtype), K.to(dtype)).isnan().all()
    turned[..., 2, 3] = torch.arange(3)
    poses = SE3.inverse(turned)
    assert triangulate(project(poses[..., :3, 2], K), poses, K).isnan().all()


def test_cameras_that_move_along_their_rays_lose_no_point():
    poses = torch.eye(4, dtype=F64).repeat(3, 1, 1)
    poses[1:, :3, 3] = torch.tensor([[0.02, 0, -1], [0, 0.03, 20]])
    points = 0.3 * torch.randn(100, 3, dtype=F64) + torch.tensor([0, 0, 8])
    pixels = project(SE3.act(poses, points[:, None]), K) + 3 * torch.randn(100, 3, 2, dtype=F64)
    found = triangulate(pixels, poses, K)
    for row in found.isnan().any(1).nonzero()[:, 0].tolist():

        def errors(point, row=row):
            return opencv_errors(point, poses, pixels[row], None, "pinhole").ravel()

        starts = ([0.01, 0.01, depth] for depth in (8, 0.5, -1, -10, -40))
        best = min((least_squares(errors, start) for start in starts), key=lambda fit: fit.cost)
        assert not 1.01 < best.x[2] < 1e3  # The minimum is behind a camera, or at infinity.
    assert found.isfinite().all(1).sum() > 90


def test_a_transposed_K_gives_nan_and_a_warning_unless_its_view_is_left_out():
    _, poses, pixels = scene(count=2)
    weights = torch.tensor([[1.0, 1, 1, 0], [1, 1, 1, 1]])
    with pytest.warns(UserWarning, match="is it transposed"):
        found = triangulate(pixels, poses, torch.stack([K, K, K, K.T]), weights=weights)
    torch.testing.assert_close(found[0], triangulate(pixels[0, :3], poses[:3], K))
    assert found[1].isnan().all()


def test_map_coordinates_any_unit_and_distant_points():
    _, poses, pixels = scene()
    expected, offset = triangulate(pixels, poses, K), poses.new_tensor([4e5, 5e6, 300])
    moved, scaled = poses.clone(), poses.clone()
    moved[:, :3, 3] -= poses[:, :3, :3] @ offset
    scaled[:, :3, 3] *= 1e-9
    torch.testing.assert_close(triangulate(pixels, moved, K) - offset, expected, rtol=0, atol=1e-7)
    torch.testing.assert_close(triangulate(pixels, scaled, K) * 1e9, expected)
    star = poses.new_tensor([1e4, 0, 1e5])
    torch.testing.assert_close(triangulate(project(SE3.act(poses, star), K), poses, K), star)


@pytest.mark.exhaustive
def test_a_fisheye_sees_backwards():
    _, poses, _ = scene()
    point = poses.new_tensor([9, 0, -8])
    pixels = project(SE3.act(poses, point), K, model="fisheye")
    assert SE3.act(poses, point)[0, 2] < 0
    torch.testing.assert_close(triangulate(pixels, poses, K, model="fisheye"), point)


@pytest.mark.exhaustive
def test_batch_shapes_and_bad_arguments():
    points, poses, pixels = scene(noise=0)
    found = triangulate(pixels.view(2, 3, 4, 2), poses.expand(2, 1, 4, 4, 4), K.expand(4, 3, 3))
    torch.testing.assert_close(found, points.view(2, 3, 3))
    assert triangulate(pixels[:0], poses, K).shape == (0, 3)
    for views in (0, 1):
        assert triangulate(pixels[:, :views], poses[:views], K).isnan().tolist() == [[True] * 3] * 6
    with pytest.raises(ValueError, match="must broadcast"):
        triangulate(pixels, poses[:3], K)
    with pytest.raises(ValueError, match="negative"):
        triangulate(pixels, poses, K, weights=-torch.ones(4))


# These are the coordinates of a point 1 to the right of a camera, 2 above it and 3 in front.
SEEN = {"opencv": [1.0, -2, 3], "opengl": [1.0, 2, -3], "pytorch3d": [-1.0, 2, 3]}


@pytest.mark.parametrize("source", SEEN)
@pytest.mark.parametrize("target", SEEN)
def test_converted_axes_see_the_same_point(source, target):
    poses = SE3.random(5)
    converted = convert_axes(poses, source, target)
    before, after = (torch.tensor([*SEEN[axes], 1]) for axes in (source, target))
    torch.testing.assert_close(converted @ after, poses @ before)
    assert torch.equal(convert_axes(poses[:, :3], source, target), converted[:, :3])


def test_axes_convert_inside_fuse_and_unknown_ones_are_refused():
    pose = SE3.random()
    fused = fuse(SE3)(lambda pose: convert_axes(pose, "opengl", "opencv"))
    assert torch.equal(fused(pose), convert_axes(pose, "opengl", "opencv"))
    with pytest.raises(ValueError, match=r"target must be one of .* got 'unity'"):
        convert_axes(pose, "opencv", "unity")
