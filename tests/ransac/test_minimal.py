"""The minimal solvers against known motions, OpenCV and finite differences."""

import itertools

import pytest
import torch

from torchlie import SE3, SO3
from torchlie.ransac.essential import relative_poses
from torchlie.ransac.minimal import five_point, p3p

F64 = torch.float64


def unit(x):
    return x / x.norm(dim=-1, keepdim=True)


def two_views(count, field=0.5, baseline=1.0, planar=False, turn=0.2, direction=None, grid=False):
    """Return unit rays in both cameras and b_T_a with a unit translation. Depths are about 5."""
    torch.manual_seed(0)
    xy = field * (2 * torch.rand(count, 5, 2, dtype=F64) - 1)
    if grid:
        cells = torch.rand(count, 81).argsort(1)[:, :5]
        xy = field * (torch.stack([cells // 9, cells % 9], 2).double() / 4 - 1)
    depths = 3 + 4 * torch.rand(count, 5, 1, dtype=F64)
    if planar:
        depths = 5 / (1 + xy @ (torch.rand(count, 2, 1, dtype=F64) - 0.5))
    points = depths * torch.cat([xy, torch.ones_like(depths)], 2)
    R = SO3.exp(turn * torch.randn(count, 3, dtype=F64))
    t = unit(torch.randn(count, 3, dtype=F64))
    if direction:
        t = t.new_tensor(direction).expand(count, 3)
    seen = points @ R.mT + baseline * t[:, None]
    return unit(points), unit(seen), SE3.from_rotation_translation(R, t)


def recovered(poses, samples, truth, tolerance=1e-6):
    is_close = (poses - truth[samples]).abs().amax((1, 2)) < tolerance
    return len(samples[is_close].unique()) / len(truth)


SCENES = {
    "general": {},
    "wide": {"field": 3, "turn": 2},
    "planar": {"planar": True},
    "narrow": {"field": 0.02},
    "short": {"baseline": 1e-2},
    "tiny": {"baseline": 3e-3},
    "narrow, short, planar": {"field": 0.1, "baseline": 0.05, "planar": True},
    "forward": {"turn": 0, "direction": (0, 0, 1)},
    "sideways": {"turn": 0, "direction": (1, 0, 0)},
    "grid": {"grid": True},
}


@pytest.mark.parametrize("scene", SCENES)
def test_relative_poses_include_the_true_motion(scene):
    a, b, truth = two_views(4000, **SCENES[scene])
    poses, samples = relative_poses(a, b)
    assert recovered(poses, samples, truth) > 0.995
    assert samples.dtype == torch.int64
    assert (samples.diff() >= 0).all()
    R, t = poses[:, :3, :3], poses[:, :3, 3]
    torch.testing.assert_close(R @ R.mT, torch.eye(3, dtype=F64).expand_as(R), atol=1e-12, rtol=0)
    torch.testing.assert_close(t, unit(t), atol=1e-12, rtol=0)
    rays = torch.stack([-a[samples] @ R.mT, b[samples]], 3)
    depths = torch.linalg.lstsq(rays, t[:, None, :, None].expand(-1, 5, 3, 1)).solution[..., 0]
    assert ((depths > 0) | (depths.abs() > 100)).all()


@pytest.mark.parametrize(("dtype", "rate"), [(F64, 0.999), (torch.float32, 0.99)])
def test_a_pure_rotation_is_found(dtype, rate):
    a, b, truth = two_views(2000, baseline=0)
    poses, samples = relative_poses(unit(a.to(dtype).double()), unit(b.to(dtype).double()))
    assert recovered(poses[:, :3, :3], samples, truth[:, :3, :3], 1e-5) > rate


def test_five_point_finds_what_opencv_finds():
    cv2 = pytest.importorskip("cv2")
    a, b, _ = two_views(300)
    b[150:] = b[150:].roll(1, 0)  # Wrong matches have solutions too.
    found, valid = five_point(a, b)
    compared = 0
    for rays_a, rays_b, ours, mask in zip(a, b, found, valid, strict=True):
        pixels = [(x[:, :2] / x[:, 2:]).numpy() for x in (rays_a, rays_b)]
        theirs, _ = cv2.findEssentialMat(*pixels, torch.eye(3, dtype=F64).numpy())
        for E in [] if theirs is None else torch.from_numpy(theirs).view(-1, 3, 3):
            E = E / E.norm()
            if (2 * E @ E.T @ E - E).norm() < 1e-9:  # OpenCV does not polish its solutions.
                assert torch.cat([ours[mask] - E, ours[mask] + E]).norm(dim=(1, 2)).min() < 1e-5
                compared += 1
    assert compared > 1000
    singular_values = torch.linalg.svdvals(found[valid])
    assert (singular_values - a.new_tensor([0.5, 0.5, 0]).sqrt()).abs().max() < 1e-12
    assert (b[:, None] @ found * a[:, None]).sum(3).abs().max() < 1e-12


def triangles(kind, count=4000):
    """Return world points, the same in the camera's frame, and camera_T_world."""
    torch.manual_seed(0)
    seen = torch.randn(count, 3, 3, dtype=F64)
    height = 4 + 4 * torch.rand(count, 1, dtype=F64)
    if kind == "far":
        height = 50 * height
    elif kind != "general":
        corners = {
            "equilateral": [[1, 0, 0], [-0.5, 0.75**0.5, 0], [-0.5, -(0.75**0.5), 0]],
            "isosceles": [[0, 2, 0], [-1, 0, 0], [1, 0, 0]],
            "right": [[1, 1, 0], [-1, 1, 0], [1, -1, 0]],
            "above a corner": [[0, 0, 0], [1, 0, 0], [0, 1, 0]],  # The true pose is a double root.
        }[kind]
        orders = torch.tensor([*itertools.permutations(range(3))])
        seen = seen.new_tensor(corners)[orders[torch.arange(count) % 6]]
        height = (height * 8).round() / 8 - 3.5
    seen[..., 2] += height
    truth = SE3.exp(torch.randn(count, 6, dtype=F64))
    truth[: count // 2] = torch.eye(4)  # These keep their symmetry to the last bit.
    return SE3.act(SE3.inverse(truth)[:, None], seen), seen, truth


TRIANGLES = ["general", "far", "equilateral", "isosceles", "right", "above a corner"]


@pytest.mark.parametrize("kind", TRIANGLES)
def test_p3p_includes_the_true_pose(kind):
    points, seen, truth = triangles(kind)
    poses, valid = p3p(points, seen)
    problems = valid.nonzero()[:, 0]
    tolerance = 1e-3 if kind == "above a corner" else 1e-6
    assert recovered(poses[valid], problems, truth, tolerance) > 0.995
    rays = unit(SE3.act(poses[valid][:, None], points[problems]))
    assert (rays - unit(seen[problems])).abs().max() < 1e-6


def test_p3p_finds_what_opencv_finds():
    cv2 = pytest.importorskip("cv2")
    points, seen, _ = triangles("general", 300)
    seen[..., 2].abs_()
    poses, valid = p3p(points, seen)
    compared = 0
    for world, rays, ours, mask in zip(points, seen, poses, valid, strict=True):
        pixels, K = (rays[:, :2] / rays[:, 2:]).numpy(), torch.eye(3, dtype=F64).numpy()
        _, turns, shifts = cv2.solveP3P(world.numpy(), pixels, K, None, cv2.SOLVEPNP_AP3P)
        for turn, shift in zip(turns, shifts, strict=True):
            R, t = torch.from_numpy(cv2.Rodrigues(turn)[0]), torch.from_numpy(shift)
            if (unit(world @ R.T + t.T) - unit(rays)).abs().max() < 1e-9:
                assert (ours[mask, :3] - torch.cat([R, t], 1)).norm(dim=(1, 2)).min() < 1e-5
                compared += 1
    assert compared > 500


@pytest.fixture(params=[p3p, five_point])
def problem(request):
    """Return a solver and a batch of six of its problems."""
    data = triangles("general", 6) if request.param is p3p else two_views(6)
    return request.param, *data[:2]


def test_derivatives_match_finite_differences(problem):
    solver, *data = problem
    data = [x[:2].clone().requires_grad_() for x in data]
    assert torch.autograd.gradcheck(lambda *x: solver(*x)[0], data, eps=1e-7, atol=1e-4)


def test_order_and_sign_survive_noise_and_the_length_of_rays(problem):
    solver, first, rays = problem
    found, valid = solver(first, rays)
    lengths = 10 ** (400 * torch.rand_like(rays[..., :1]) - 200)
    again, still_valid = solver(first, (rays + 1e-9 * torch.randn_like(rays)) * lengths)
    assert torch.equal(valid, still_valid)
    assert (valid.int().diff() <= 0).all()
    torch.testing.assert_close(found, again, atol=1e-4, rtol=0)


def test_bad_problems_are_empty_and_leave_the_others_alone(problem):
    solver, first, rays = problem
    expected, _ = solver(first, rays)
    first[0, 0, 0], rays[1, 1, 1], rays[2, 2] = torch.nan, torch.inf, 0
    first[3, 2], rays[3, 2] = first[3, 1], rays[3, 1]
    found, valid = solver(first.requires_grad_(), rays.requires_grad_())
    assert valid.any(1).tolist() == [False] * 4 + [True] * 2
    assert (found[~valid] == (torch.eye(4) if solver is p3p else 0)).all()
    torch.testing.assert_close(found[4:], expected[4:])
    for gradient in torch.autograd.grad(found.sum(), (first, rays)):
        assert (gradient[:4] == 0).all()
        assert gradient.isfinite().all()
        assert gradient[4:].any()
    found, valid = solver(first[0], rays[0])
    assert not valid.any()
    assert not torch.autograd.grad(found.sum(), rays)[0].any()


def test_collinear_points_fix_no_pose():
    torch.manual_seed(0)
    start, direction = torch.randn(2, 500, 1, 3, dtype=F64)
    points = start + torch.randn(500, 3, 1, dtype=F64) * direction
    assert not p3p(points, points + points.new_tensor([0, 0, 8]))[1].any()


def test_a_pure_rotation_has_one_matrix_and_no_gradient():
    a, b, _ = two_views(50, baseline=0)
    E, valid = five_point(a.requires_grad_(), b)
    assert (valid.sum(1) == 1).all()
    assert (b @ E[:, 0] * a).sum(2).abs().max() < 1e-12
    assert not torch.autograd.grad(E.sum(), a)[0].any()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, torch.bfloat16])
def test_narrow_dtypes_are_computed_in_the_widest(problem, dtype):
    solver, *data = problem
    data = [x.to(dtype) for x in data]
    assert torch.equal(solver(*data)[0], solver(*(x.double() for x in data))[0].to(dtype))


def test_batches_broadcast_and_shapes_are_checked(problem):
    solver, first, rays = problem
    found, valid = solver(first[:2, None], rays)
    assert found.shape[:3] == valid.shape == (2, 6, 4 if solver is p3p else 10)
    torch.testing.assert_close(found[1, 1], solver(first[1], rays[1])[0])
    assert solver(first[:0], rays[0])[0].shape == (0, *found.shape[2:])
    with pytest.raises(ValueError, match="must have shape"):
        solver(first, rays[..., :2])
    with pytest.raises(ValueError, match="must broadcast"):
        solver(first[:2], rays)
    with pytest.raises(TypeError, match="floating-point"):
        solver(first.long(), rays)
