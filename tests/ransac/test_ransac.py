"""Against the poses that made the matches, OpenCV, finite differences and real data."""

import math
from functools import partial

import cv2
import numpy as np
import pytest
import torch
from torch.autograd import gradcheck

import torchlie
from torchlie import SE3, SO3, Sim3, cameras, ransac
from torchlie.backends.plan import Plan
from torchlie.ransac import pipeline, search

from ..helpers import real_file

K = torch.tensor([[600.0, 0, 320], [0, 610, 240], [0, 0, 1]], dtype=torch.float64)
IMAGE = torch.tensor([640.0, 480], dtype=torch.float64)
kinds = pytest.mark.parametrize("kind", ["absolute", "relative", "rigid"])


@pytest.fixture(autouse=True)
def _float64():
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(torch.float32)


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def in_view(batch, count, planar=False):
    """Points in a camera's frame that fill its image."""
    rays = cameras.unproject(IMAGE * torch.rand(batch, count, 2), K)
    depths = 5 / (1 - 0.5 * rays[..., :1]) if planar else 3 + 5 * torch.rand(batch, count, 1)
    return rays * depths


def scene(kind, batch, count, inliers, noise=0.3, points=None, baseline=1.0):
    """The first ``inliers`` matches are right. Gives the estimator, both halves and the poses."""
    seen = in_view(batch, count) if points is None else points
    poses, wrong = SE3.random(batch), IMAGE * torch.rand(batch, count, 2)
    if kind == "absolute":
        first, second = SE3.act(SE3.inverse(poses)[:, None], seen), cameras.project(seen, K)
        solver = partial(ransac.absolute_pose, K=K, threshold=2.0)
    elif kind == "relative":
        direction = torch.nn.functional.normalize(torch.randn(batch, 3), dim=1)
        poses = SE3.from_rotation_translation(SO3.exp(0.1 * torch.randn(batch, 3)), direction)
        moved = SO3.act(SE3.rotation(poses)[:, None], seen) + baseline * direction[:, None]
        first, second = cameras.project(seen, K), cameras.project(moved, K)
        solver = partial(ransac.relative_pose, K_a=K, K_b=K, threshold=1.0)
    else:
        first, second = SE3.act(SE3.inverse(poses)[:, None], seen), seen
        solver, wrong = partial(ransac.align_points, threshold=0.02), in_view(batch, count)
        noise = noise / 100
    second = second + noise * torch.randn_like(second)
    second[:, inliers:] = wrong[:, inliers:]
    return solver, first, second, poses


def degrees(found, truth):
    return SO3.minus(found[..., :3, :3].double(), truth[..., :3, :3]).norm(dim=-1).rad2deg()


def assert_found(found, poses, angle=1.0, distance=0.1):
    assert found.success.all()
    assert degrees(found.pose, poses).max() < angle
    assert (found.pose - poses)[..., :3, 3].norm(dim=-1).max() < distance


def assert_failed_safely(solver, first, second, **options):
    inputs = [x.clone().requires_grad_() for x in (first, second)]
    found = solver(*inputs, **options)
    assert not found.success.any()
    SE3.validate(found.pose)
    assert not any(x.any() for x in torch.autograd.grad(found.pose.sum(), inputs))


@pytest.mark.parametrize("kind, inliers", [("absolute", 30), ("relative", 100), ("rigid", 30)])
def test_most_matches_are_wrong(kind, inliers, dtype):
    solver, first, second, poses = scene(kind, 6, 300, inliers)
    found = solver(first.to(dtype).view(2, 3, 300, -1), second.to(dtype).view(2, 3, 300, -1))
    assert_found(found, poses.view(2, 3, 4, 4))
    assert found.inliers[..., :inliers].double().mean() > 0.97
    assert found.inliers[..., inliers:].double().mean() < 0.01


@pytest.mark.parametrize("scale", [False, True])
def test_an_alignment_is_kabsch_and_umeyamas_on_the_inliers(scale):
    solver, source, target, _ = scene("rigid", 3, 100, 30)
    source, weights = source * (1 + 6 * scale), torch.rand(3, 100)
    found = solver(source, target, scale=scale, weights=weights)
    assert found.success.all()
    assert found.inliers[:, :30].all()
    (Sim3 if scale else SE3).validate(found.pose)
    expected = torchlie.align_points(source, target, weights * found.inliers, scale)
    torch.testing.assert_close(found.pose, expected)


def test_the_inliers_are_within_opencvs_reprojection_and_sampson_errors():
    solver, points, pixels, _ = scene("absolute", 1, 200, 100, noise=1.5)
    found = solver(points[0], pixels[0])
    pose = cv2.Rodrigues(found.pose[:3, :3].numpy())[0], found.pose[:3, 3].numpy().copy()
    errors = (
        cv2.projectPoints(points[0].numpy(), *pose, K.numpy(), None)[0][:, 0] - pixels[0].numpy()
    )
    assert ((np.hypot(*errors.T) < 2) != found.inliers.numpy()).sum() <= 2

    _, a, b, _ = scene("relative", 1, 200, 200, noise=1)
    other = torch.tensor([[900.0, 30, 100], [0, 700, 300], [0, 0, 1]])
    b = cameras.project(cameras.unproject(b[0], K), other)
    found = ransac.relative_pose(a[0], b, K, other, 1.0)
    F = other.inverse().T @ SO3.hat(found.pose[:3, 3]) @ found.pose[:3, :3] @ K.inverse()
    pairs = zip(
        *(np.pad(x.numpy(), ((0, 0), (0, 1)), constant_values=1) for x in (a[0], b)), strict=True
    )
    squares = np.array([cv2.sampsonDistance(*pair, F.numpy()) for pair in pairs])
    assert 100 < found.inliers.sum() < 180
    assert ((squares < 1) != found.inliers.numpy()).sum() <= 4


@kinds
def test_gradcheck(kind):
    solver, first, second, _ = scene(kind, 2, 24, 18, noise=0.2)
    names = {"absolute": ["K"], "relative": ["K_a", "K_b"], "rigid": []}[kind]

    def layer(first, second, weights, *matrices):
        cameras = dict(zip(names, matrices, strict=True))
        found = solver(first, second, weights=weights, generator=seeded(), **cameras)
        assert found.success.all()
        return found.pose

    inputs = [first, second, 0.5 + torch.rand(2, 24), *(K.clone() for _ in names)]
    assert gradcheck(layer, [x.requires_grad_() for x in inputs], fast_mode=True, rtol=1e-4)
    assert all(x.any() for x in torch.autograd.grad(layer(*inputs).sum(), inputs))


@kinds
@pytest.mark.parametrize("count", [8, 40, 1000])
def test_every_match_is_wrong(kind, count):
    solver, first, second, _ = scene(kind, 12, count, 0)
    assert_failed_safely(solver, first, second, max_samples=3000)


@kinds
@pytest.mark.parametrize("count", [0, 1, 2, 3])
def test_too_few_matches(kind, count):
    solver, first, second, _ = scene(kind, 2, count, count)
    assert_failed_safely(solver, first, second)
    assert solver(first, second).inliers.shape == (2, count)


@kinds
def test_an_empty_batch(kind):
    solver, first, second, _ = scene(kind, 0, 9, 9)
    assert [x.shape for x in solver(first, second)] == [(0, 4, 4), (0, 9), (0,)]


@pytest.mark.parametrize("kind, count", [("absolute", 5), ("relative", 10), ("rigid", 5)])
def test_a_few_exact_matches_are_enough(kind, count):
    solver, first, second, poses = scene(kind, 8, count, count, noise=0)
    assert_found(solver(first, second), poses, 1e-6, 1e-6)


@kinds
def test_a_planar_scene(kind):
    solver, first, second, poses = scene(kind, 20, 200, 120, points=in_view(20, 200, planar=True))
    found = solver(first, second)
    assert found.success.all()
    assert found.inliers[:, :120].double().mean() > 0.97
    # Two views of a plane may have a second pose that fits as well.
    assert (degrees(found.pose, poses) < 1).double().mean() >= (0.5 if kind == "relative" else 1)


@pytest.mark.parametrize("noise, inliers", [(0, 200), (0.3, 120), (1, 200), (2, 200)])
def test_a_pure_rotation_has_no_direction_of_travel(noise, inliers):
    solver, first, second, poses = scene("relative", 6, 200, inliers, noise, baseline=0)
    assert_failed_safely(solver, first, second, max_samples=3000)
    assert degrees(solver(first, second, max_samples=3000).pose, poses).max() < 1


@kinds
@pytest.mark.parametrize("shape", ["collinear", "two points", "one point"])
@pytest.mark.parametrize("inliers", [60, 100])
def test_points_that_leave_the_pose_free(kind, shape, inliers):
    points, along = in_view(6, 100), torch.rand(6, inliers, 1)
    along = {"collinear": along, "two points": along.round(), "one point": 0 * along}[shape]
    points[:, :inliers] = points[:, :1].lerp(points[:, 1:2], along)
    solver, first, second, _ = scene(kind, 6, 100, inliers, points=points)
    assert_failed_safely(solver, first, second, max_samples=3000)


@kinds
@pytest.mark.parametrize("shared_half", [0, 1])
def test_many_matches_share_one_half(kind, shared_half):
    """The crowd agrees with itself, so it would outvote the right matches."""
    solver, *halves, poses = scene(kind, 6, 400, 50)
    same, near = halves[shared_half], halves[1 - shared_half]
    same[:, 100:] = same[:, 100:101].clone()
    near[:, 100:] = near[:, 100:101] + 1e-3 * torch.randn_like(near[:, 100:])
    assert_found(solver(*halves), poses, 1.5, 0.15)
    assert_failed_safely(solver, *(x[:, 50:] for x in halves), max_samples=3000)


@pytest.mark.parametrize("kind", ["absolute", "rigid"])
def test_map_coordinates(kind):
    solver, first, second, _ = scene(kind, 3, 100, 40)
    far = torch.tensor([4e5, 5e6, 300])
    near, found = (solver(first + x, second, generator=seeded()) for x in (0, far))
    assert found.success.all()
    torch.testing.assert_close(SE3.act(found.pose, far), near.pose[:, :3, 3], atol=1e-5, rtol=0)


@pytest.mark.parametrize(
    "model, lens", [("pinhole", [-0.4, 0.15, 0.002, -0.001]), ("fisheye", [0.02, -0.002, 0, 0])]
)
def test_strong_distortion_and_a_fisheye_that_sees_behind_itself(model, lens):
    poses, lens = SE3.random(4), torch.tensor(lens, requires_grad=True)
    seen = in_view(4, 200) if model == "pinhole" else torch.randn(4, 200, 3)
    pixels = cameras.project(seen, K, lens.detach(), model) + 0.3 * torch.randn(4, 200, 2)
    pixels[:, 50:] = pixels[:, 50:].roll(1, 1)
    points = SE3.act(SE3.inverse(poses)[:, None], seen)
    found = ransac.absolute_pose(points, pixels, K, 2.0, distortion=lens, model=model)
    assert_found(found, poses)
    assert found.inliers[:, :50].all()
    assert torch.autograd.grad(found.pose.sum(), lens)[0].all()


@kinds
def test_half_precision_weights_under_autocast(kind):
    solver, first, second, poses = scene(kind, 2, 100, 60)
    network = torch.nn.Linear(first.shape[-1], 1, dtype=torch.float32)
    with torch.autocast("cpu", torch.float16):
        weights = network(first.float() / first.abs().max().float()).sigmoid()[..., 0]
        found = solver(first.float(), second.float(), weights=weights)
    assert weights.dtype == torch.float16
    assert_found(found, poses)
    found.pose.sum().backward()
    assert network.weight.grad.isfinite().all()
    assert network.weight.grad.any()


def test_half_precision_matches():
    _, points, pixels, poses = scene("absolute", 2, 100, 60)
    found = ransac.absolute_pose(points.half(), pixels.half(), K.half(), 3.0)
    assert found.pose.dtype == torch.float16
    assert_found(found, poses)


@kinds
def test_padding_and_a_hopeless_problem_change_no_other(kind, monkeypatch):
    solver, first, second, _ = scene(kind, 4, 120, 70)
    first[0, 100:], second[1], second[2] = math.nan, second[1].roll(1, 0), math.nan
    weights = torch.ones(4, 120)
    weights[0, 90:95], weights[0, 95:100] = 0, math.nan
    alone = solver(first[::3], second[::3], weights=weights[::3], generator=seeded())

    samples, best_of_round = [], search._best_of_round

    def counting(estimator, batch, features, table, draws):
        samples.append((len(table), len(draws.samples)))
        return best_of_round(estimator, batch, features, table, draws)

    monkeypatch.setattr(search, "_best_of_round", counting)
    inputs = [x.requires_grad_() for x in (first, second, weights)]
    found = solver(first, second, weights=weights, generator=seeded(), max_samples=9000)
    assert found.success.tolist() == [True, False, False, True]
    assert not found.inliers[0, 90:].any()
    assert found.pose.isfinite().all()
    torch.testing.assert_close([x[::3] for x in found], [*alone], atol=1e-12, rtol=0)
    assert sum(count * size for count, size in samples) <= 9000 + 2 * 1280
    for gradient in torch.autograd.grad(found.pose.sum(), inputs):
        assert gradient.isfinite().all()
        assert not gradient[1:3].any()


@kinds
def test_a_generator_repeats_the_result_on_any_number_of_threads(kind):
    solver, first, second, _ = scene(kind, 3, 3000, 1500, noise=1)
    results, threads = [], torch.get_num_threads()
    for count in (1, 2):
        torch.set_num_threads(count)
        results.append(solver(first, second, generator=seeded(5)))
    torch.set_num_threads(threads)
    torch.testing.assert_close(*results, atol=0, rtol=0)


def test_problems_of_nearly_one_size_share_their_kernels_plans(monkeypatch):
    """Planning a launch for a new shape takes as long as dozens of launches."""
    solver, points, pixels, _ = scene("absolute", 1, 500, 200)
    plans, run = set(), Plan.run
    monkeypatch.setattr(Plan, "run", lambda plan, x: plans.add(plan) or run(plan, x))
    counts = []
    for size in range(490, 500):
        assert solver(points[:, :size], pixels[:, :size]).success
        counts.append(len(plans))
    assert counts[-1] <= 2 * counts[0]


def test_the_padding_to_a_common_size_changes_no_result(monkeypatch):
    solver, source, target, _ = scene("rigid", 4, 2050, 1200, noise=1.5)
    padded = solver(source, target, generator=seeded(), max_samples=64)
    monkeypatch.setattr(pipeline, "padded_length", lambda length: length)
    torch.testing.assert_close(padded, solver(source, target, generator=seeded(), max_samples=64))


def test_weights_guide_the_sampling():
    solver, points, pixels, poses = scene("absolute", 10, 1000, 20)
    weights = torch.where(torch.arange(1000) < 40, 1, 1e-3)
    assert_found(solver(points, pixels, weights=weights, max_samples=256), poses)
    assert solver(points, pixels, max_samples=256).success.sum() <= 1


def test_a_threshold_for_each_problem_inference_mode_and_compile():
    _, points, pixels, _ = scene("absolute", 1, 100, 100, noise=1)
    solver = partial(ransac.absolute_pose, points[0], pixels[0], K, torch.tensor([1.0, 5.0]))
    with torch.inference_mode():
        found = solver(generator=seeded())
    assert found.inliers[0].sum() < 60 < 99 < found.inliers[1].sum()
    compiled = torch.compile(
        lambda generator: solver(generator=generator).pose + 1, backend="eager"
    )
    torch.testing.assert_close(compiled(seeded()), found.pose + 1)


def test_a_k_that_is_not_one_fails_its_own_problem():
    _, points, pixels, _ = scene("absolute", 3, 50, 50)
    with pytest.warns(UserWarning, match="transposed or scaled"):
        found = ransac.absolute_pose(points, pixels, torch.stack([K, 2 * K, K * math.nan]), 2.0)
    assert found.success.tolist() == [True, False, False]
    assert found.pose.isfinite().all()


@pytest.mark.parametrize(
    "error, message, options",
    [
        (ValueError, "threshold must be positive", {"threshold": 0}),
        (ValueError, "weights must have shape", {"weights": torch.ones(3)}),
        (ValueError, "must not be negative", {"weights": -torch.ones(9)}),
        (ValueError, "confidence must be", {"confidence": 99}),
        (ValueError, "max_samples must be", {"max_samples": 0}),
        (TypeError, "generator must be", {"generator": 0}),
        (ValueError, "same number N", {"target": torch.ones(8, 3)}),
    ],
)
def test_refusals(error, message, options):
    valid = {"source": torch.randn(9, 3), "target": torch.randn(9, 3), "threshold": 0.1}
    with pytest.raises(error, match=message):
        ransac.align_points(**valid | options)


def real(name):
    return {
        k: torch.from_numpy(v) for k, v in np.load(real_file(f"data/matches/{name}.npz")).items()
    }


@pytest.mark.parametrize(
    "name, angle, distance", [("castle", 0.031, 0.0232), ("kitchen", 0.166, 0.0053)]
)
@pytest.mark.exhaustive
def test_real_absolute_poses_are_as_good_as_poselibs(name, angle, distance):
    data = real(f"{name}-absolute")
    found = ransac.absolute_pose(data["points"], data["pixels"], data["K"], 4.0)
    errors = degrees(found.pose, data["camera_T_world"])
    positions = SE3.inverse(found.pose) - SE3.inverse(data["camera_T_world"].double())
    assert np.median(errors) < 1.1 * angle
    assert np.median(positions[:, :3, 3].norm(dim=1)) < 1.1 * distance
    assert ((errors > 2) | ~found.success).sum() <= 1
    assert not (found.success & (errors > 2)).any()
    mixed = ransac.absolute_pose(
        data["points"][:8], data["pixels"][:8].roll(7, 1), data["K"][:8], 4.0
    )
    assert not mixed.success.any()


@pytest.mark.exhaustive
@pytest.mark.parametrize("name, poselib", [("castle", 0.759), ("kitchen", 0.391)])
def test_real_relative_poses_are_as_good_as_poselibs(name, poselib):
    data = real(f"{name}-relative")
    found = ransac.relative_pose(data["pixels_a"], data["pixels_b"], data["K"], data["K"], 1.0)
    cosines = torch.cosine_similarity(found.pose[:, :3, 3], data["b_T_a"][:, :3, 3])
    errors = degrees(found.pose, data["b_T_a"]).maximum(cosines.clamp(-1, 1).acos().rad2deg())
    assert (1 - errors / 5).clamp(min=0).mean() > poselib - 0.02


@pytest.mark.exhaustive
def test_real_scans():
    data, good = real("scans"), 0
    for seed in range(20):
        found = ransac.align_points(data["source"], data["target"], 0.1, generator=seeded(seed))
        distance = (found.pose - data["target_T_source"])[:3, 3].norm()
        good += bool(
            found.success & (degrees(found.pose, data["target_T_source"]) < 7) & (distance < 0.15)
        )
    assert good >= 19


@pytest.mark.parametrize("threshold", [0.15, 0.3])
def test_real_scans_succeed_at_other_thresholds(threshold):
    data = real("scans")
    found = ransac.align_points(data["source"], data["target"], threshold)
    assert found.success
    assert degrees(found.pose, data["target_T_source"]) < 7


def test_very_uneven_weights_give_no_confident_wrong_pose():
    solver, points, pixels, poses = scene("absolute", 20, 300, 90, noise=0.7)
    found = solver(points, pixels, weights=(12 * torch.randn(20, 300)).softmax(1))
    assert found.success.any()
    assert degrees(found.pose, poses).max() < 1


def test_a_similarity_does_not_collapse_on_to_a_cluster():
    source, target = torch.randn(2, 4, 500, 3)
    target[:, :100] *= 0.01
    target[:, 100:160] = source[:, 100:160] + 0.01 * torch.randn(4, 60, 3)
    assert_found(ransac.align_points(source, target, 0.1, scale=True), SE3.identity(4))


def test_noise_does_not_make_a_line_of_points_determine_a_motion():
    line = torch.randn(6, 300, 1) * torch.randn(6, 1, 3)
    source, target = (line + 0.01 * torch.randn(6, 300, 3) for _ in range(2))
    target[:, 200:] = torch.randn(6, 100, 3)
    assert_failed_safely(ransac.align_points, source, target, threshold=0.04)
