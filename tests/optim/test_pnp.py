import cv2
import numpy as np
import pytest
import torch
from torch.autograd import gradcheck

from torchlie import SE3, SO3, cameras
from torchlie.optim import Cauchy, solve_pnp

K = torch.tensor([[600.0, 0, 320], [0, 610, 240], [0, 0, 1]], dtype=torch.float64)
LENS = torch.tensor([-0.2, 0.05, 1e-3, -1e-3], dtype=torch.float64)


def scenes(batch, count, planar=False, noise=1.0, lens=None, model="pinhole"):
    points = torch.rand(batch, count, 3, dtype=torch.float64) - 0.5
    points[..., 2] *= not planar
    poses = SE3.random(batch, dtype=torch.float64)
    poses[:, :3, 3] = torch.rand(batch, 3) * torch.tensor([1, 1, 4]) + torch.tensor([-0.5, -0.5, 2])
    pixels = cameras.project(SE3.act(poses[:, None], points), K, lens, model)
    return points, pixels + noise * torch.randn_like(pixels), poses


def opencv_cost(points, pixels, lens):
    given = (points.numpy(), pixels.numpy(), K.numpy(), None if lens is None else lens.numpy())
    try:
        _, *pose = cv2.solvePnP(*given, flags=cv2.SOLVEPNP_SQPNP)
    except cv2.error:
        return np.inf
    seen = cv2.projectPoints(given[0], *cv2.solvePnPRefineLM(*given, *pose), *given[2:])[0]
    return np.square(seen[:, 0] - given[1]).sum() / 2


@pytest.mark.parametrize("count, lens", [(4, None), (5, None), (16, None), (6, LENS)])
@pytest.mark.parametrize("planar", [False, True], ids=["general", "planar"])
def test_the_cost_is_as_low_as_opencvs(count, lens, planar):
    points, pixels, _ = scenes(500, count, planar, lens=lens)
    solution = solve_pnp(points, pixels, K, lens)
    theirs = torch.tensor([opencv_cost(*pair, lens) for pair in zip(points, pixels, strict=True)])
    seen = SE3.act(solution.pose[:, None], points)
    ours = (cameras.project(seen, K, lens) - pixels).square().sum((1, 2)) / 2
    torch.testing.assert_close(solution.cost, ours)
    assert (seen[..., 2] > 0).all()
    assert (ours <= theirs * (1 + 1e-6) + 1e-9).double().mean() >= 0.99
    assert solution.converged.double().mean() >= 0.99


def test_exact_pixels_give_the_pose_in_float32_and_on_a_map():
    points, pixels, poses = scenes(50, 8, noise=0, lens=LENS, model="fisheye")
    solution = solve_pnp(points.float(), pixels.float(), K.float(), LENS.float(), model="fisheye")
    assert solution.converged.all()
    torch.testing.assert_close(solution.pose, poses.float(), atol=1e-4, rtol=0)
    far = torch.tensor([4e5, 5e6, 300], dtype=torch.float64)
    solution = solve_pnp(points + far, pixels, K, LENS, model="fisheye")
    torch.testing.assert_close(SE3.act(solution.pose, far), poses[:, :3, 3], atol=1e-6, rtol=0)


@pytest.mark.parametrize("loss", [None, Cauchy(2.0)], ids=["plain", "robust"])
def test_gradcheck(loss):
    points, pixels, _ = scenes(2, 7, lens=LENS)
    inputs = [points, pixels, K.clone(), LENS.clone(), 0.5 + torch.rand(2, 7, dtype=torch.float64)]
    inputs = [x.requires_grad_() for x in inputs]
    assert gradcheck(lambda *given: solve_pnp(*given, loss=loss).pose, inputs)


def test_a_zero_weight_masks_and_a_hopeless_sample_harms_no_other():
    points, pixels, _ = scenes(4, 8)
    expected = solve_pnp(points[0, 2:], pixels[0, 2:], K).pose
    weights, camera = torch.ones(4, 8, dtype=torch.float64), K.clone()
    points[0, 0], pixels[0, 1], weights[0, :2] = torch.nan, torch.inf, 0
    weights[1, 3:], pixels[2, 0] = 0, torch.nan
    points[3] = torch.arange(8.0)[:, None] / 8
    inputs = [x.requires_grad_() for x in (points, pixels, weights, camera)]
    solution = solve_pnp(points, pixels, camera, weights=weights)
    assert solution.converged.tolist() == [True, False, False, False]
    torch.testing.assert_close(solution.pose[0], expected)
    assert solution.pose.isfinite().all()
    *own, shared = torch.autograd.grad(solution.pose.sum(), inputs)
    assert all(x.isfinite().all() and not x[1:].any() for x in own)
    assert shared.isfinite().all()


def test_the_covariance_is_that_of_many_draws():
    points, pixels, pose = scenes(1, 12, noise=0)
    points, pose = points + 2, pose @ SE3.exp(torch.tensor([-2.0, -2, -2, 0, 0, 0]).double())
    noisy = pixels + 0.1 * torch.randn(4000, 12, 2)
    solution = solve_pnp(points, noisy, K, weights=torch.full((12,), 100.0), initial=pose)
    errors = SE3.minus(solution.pose, pose)
    white = torch.linalg.solve(torch.linalg.cholesky(solution.covariance[0]), errors.T)
    torch.testing.assert_close(white.cov(), torch.eye(6).double(), atol=0.08, rtol=0)


def test_a_robust_loss_withstands_wrong_pixels():
    points, pixels, poses = scenes(100, 30)
    pixels[:, :4] = 500 * torch.rand(100, 4, 2)
    found = solve_pnp(points, pixels, K, loss=Cauchy(3.0)).pose
    errors = SO3.minus(SE3.rotation(found), SE3.rotation(poses)).norm(dim=-1)
    assert (errors < 0.05).double().mean() >= 0.95


def test_refusals():
    points, pixels, _ = scenes(2, 5)
    with pytest.raises(ValueError, match="same N >= 4"):
        solve_pnp(points[:, :3], pixels[:, :3], K)
    with pytest.raises(ValueError, match=r"weights must have shape \(\.\.\., 5\)"):
        solve_pnp(points, pixels, K, weights=torch.ones(2))
    with pytest.raises(ValueError, match="K must have shape"):
        solve_pnp(points, pixels, K[0])


def test_points_on_a_line_are_singular_though_float32_has_rounded_them():
    points = torch.rand(100, 8, 1) * SO3.random(100)[:, :1] + torch.rand(100, 1, 3)
    pixels = cameras.project(points + torch.tensor([0, 0, 4]), K.float()) + torch.randn(100, 8, 2)
    solution = solve_pnp(points, pixels.requires_grad_(), K.float())
    assert not solution.converged.any()
    assert not torch.autograd.grad(solution.pose.sum(), pixels)[0].any()
