"""Against pycolmap, SciPy's least squares on OpenCV's projections, and finite differences."""

from dataclasses import replace
from itertools import combinations

import cv2
import numpy as np
import pytest
import torch
from scipy.optimize import least_squares
from torch.autograd import gradcheck

from torchlie import SE3, SO3, cameras
from torchlie.io import read_colmap, write_colmap
from torchlie.optim import Cauchy, Huber, Reconstruction, bundle_adjust
from torchlie.optim.camera_models import CAMERA_MODELS

from ..helpers import real_file
from .test_solve import _float64  # noqa: F401 - it is a fixture

PARTS = ("poses", "points", "focal", "principal_point", "distortion")
DEFAULT = ("poses", "points", "focal", "distortion")


def noisy_scene(models=("SIMPLE_RADIAL",), images=5, points=30):
    """Cameras that all see all points with half a pixel of noise, and a start that is off."""
    camera_T_world = SE3.from_rotation_translation(
        SO3.exp(0.4 * torch.randn(images, 3)),
        torch.tensor([0, 0, 5.0]) + torch.randn(images, 3) / 3,
    )
    truth = 3 * torch.rand(points, 3) - 1.5
    observations = torch.cartesian_prod(torch.arange(images), torch.arange(points))
    K = torch.tensor([[500.0, 0, 320], [0, 500, 240], [0, 0, 1]]).repeat(len(models), 1, 1)
    distortion, index = torch.zeros(len(models), 4), torch.arange(images) % len(models)
    pixels = []
    for pose, camera in zip(camera_T_world, index.tolist(), strict=True):
        model = CAMERA_MODELS[models[camera]]
        lens = torch.tensor([-0.1 * bool(model.coefficients), 0, 0, 0])
        pixels.append(cameras.project(SE3.act(pose, truth), K[camera], lens, model.projection))
    K[:, :2, :2] *= 1.02
    return Reconstruction(
        SE3.plus(camera_T_world, 0.01 * torch.randn(images, 6)),
        truth + 0.02 * torch.randn(points, 3),
        observations,
        torch.cat(pixels) + torch.randn(len(observations), 2) / 2,
        K,
        distortion,
        index,
        camera_models=models,
    )


def only(scene, rows):
    return replace(scene, observations=scene.observations[rows], pixels=scene.pixels[rows])


def centres(scene):
    return SE3.translation(SE3.inverse(scene.camera_T_world))


def assert_same(a, b, points=slice(None), images=slice(None), tolerance=1e-6):
    a, b = ([s.camera_T_world[images], s.points[points], s.K / 500, s.distortion] for s in (a, b))
    torch.testing.assert_close(a, b, atol=tolerance, rtol=0)


def opencv_errors(x, scene, refine):
    """The errors (M, 2) after a step x in the parts that are refined."""
    steps = iter(x)

    def step(part, count, size=1.0):
        return size * np.array([next(steps) * (part in refine) for _ in range(count)])

    points = scene.points.numpy() + step("points", scene.points.numel()).reshape(-1, 3)
    lenses, errors = [], np.zeros(scene.pixels.shape)
    for name, K, distortion in zip(scene.camera_models, scene.K, scene.distortion, strict=True):
        model, K, distortion = CAMERA_MODELS[name], K.numpy().copy(), distortion.numpy().copy()
        K[[0, 1], [0, 1]] += step("focal", 1 if model.shared_focal else 2, 100)
        K[:2, 2] += step("principal_point", 2, 100)
        distortion[: model.coefficients] += step("distortion", model.coefficients)
        lenses.append((cv2.fisheye if model.projection == "fisheye" else cv2, K, distortion))
    for image, pose in enumerate(scene.camera_T_world.numpy()):
        module, K, distortion = lenses[scene.camera_index[image]]
        rows = (scene.observations[:, 0] == image).numpy()
        seen = points[scene.observations[rows, 1]] @ pose[:3, :3].T + pose[:3, 3]
        pixels = module.projectPoints(seen[None], step("poses", 3), step("poses", 3), K, distortion)
        errors[rows] = pixels[0].reshape(-1, 2) - scene.pixels[rows].numpy()
    return errors


def assert_minimum(result, refine=DEFAULT, weights=1, loss="linear"):
    """SciPy must find the same cost there, and no lower one nearby."""
    scene = result.reconstruction

    def residuals(x):
        errors = opencv_errors(x, scene, refine) * np.sqrt(np.reshape(weights, (-1, 1)))
        return errors.ravel() if loss == "linear" else np.linalg.norm(errors, axis=1)

    start = np.zeros(scene.points.numel() + 12 * len(scene.K) + 6 * len(scene.names))
    for evaluations in (1, 6):
        found = least_squares(residuals, start, loss=loss, x_scale=1e-4, max_nfev=evaluations)
        assert result.cost.item() == pytest.approx(found.cost, rel=1e-7)
    assert result.converged


def test_it_reaches_the_minimum_and_holds_the_gauge(capsys):
    scene = noisy_scene()
    result = bundle_adjust(scene, progress=True)
    assert_minimum(result)
    refined = result.reconstruction
    assert torch.equal(refined.camera_T_world[0], scene.camera_T_world[0])
    baselines = [(centres(x) - centres(x)[0]).norm(dim=1).mean() for x in (scene, refined)]
    torch.testing.assert_close(*baselines)
    assert refined.K[0, 0, 0] == refined.K[0, 1, 1] != scene.K[0, 0, 0]
    assert torch.equal(refined.K[:, :, 2], scene.K[:, :, 2])
    assert (refined.distortion != 0).tolist() == [[True, False, False, False]]
    assert result.inliers.all()
    assert capsys.readouterr().err.startswith("iteration 1: cost")
    assert not bundle_adjust(scene, max_iterations=1).converged


@pytest.mark.parametrize(
    "loss", [None, pytest.param(Cauchy(2.0), marks=pytest.mark.exhaustive)], ids=["plain", "cauchy"]
)
def test_the_statue_ends_at_pycolmaps_cost_and_opens_there(loss, tmp_path):
    pycolmap = pytest.importorskip("pycolmap")
    scene = read_colmap(real_file("data/colmap/statue"))
    scene.points.add_(0.02 * torch.randn_like(scene.points))
    scene.K[:, :2, :2] *= 1.05
    scene.distortion.zero_()
    result = bundle_adjust(scene, loss=loss, tolerance=1e-9)
    assert result.converged

    def colmap_cost(scene, is_adjusted):
        write_colmap(tmp_path, scene)
        model, options = pycolmap.Reconstruction(tmp_path), pycolmap.BundleAdjustmentOptions()
        options.ceres.solver_options.function_tolerance = 1e-10
        if loss is not None:
            options.ceres.loss_function_type = pycolmap.LossFunctionType.CAUCHY
            options.ceres.loss_function_scale = loss.scale
        if is_adjusted:
            pycolmap.bundle_adjustment(model, options)
        squares = np.array([
            np.square(image.project_point(model.points3D[x.point3D_id].xyz) - x.xy).sum()
            for image in model.images.values()
            for x in image.get_observation_points2D()
        ])  # fmt: skip
        return (squares if loss is None else 4 * np.log1p(squares / 4)).sum() / 2

    assert colmap_cost(result.reconstruction, False) == pytest.approx(result.cost.item(), rel=1e-10)
    # Under a robust loss pycolmap needs hundreds of iterations, so it only gets to improve on us.
    start = scene if loss is None else result.reconstruction
    assert colmap_cost(start, True) == pytest.approx(result.cost.item(), rel=1e-6)


@pytest.mark.exhaustive
def test_every_subset_is_refined_and_the_rest_is_kept():
    scene = noisy_scene(images=4, points=12)
    for refine in (x for count in range(6) for x in combinations(PARTS, count)):
        result = bundle_adjust(scene, refine)
        assert_minimum(result, refine)
        old, new = (
            [x.camera_T_world, x.points, x.K[:, :, :2], x.K[:, :, 2], x.distortion]
            for x in (scene, result.reconstruction)
        )
        assert [not torch.equal(*x) for x in zip(old, new, strict=True)] == [
            part in refine for part in PARTS
        ]


@pytest.mark.exhaustive
@pytest.mark.parametrize("refine", [DEFAULT, ("distortion",)], ids=["default", "distortion"])
def test_cameras_of_several_models_each_keep_theirs(refine):
    models = ("PINHOLE", "SIMPLE_RADIAL", "OPENCV_FISHEYE", "SIMPLE_RADIAL", "OPENCV")
    result = bundle_adjust(noisy_scene(models, images=8), refine)
    assert_minimum(result, refine)
    K, distortion = result.reconstruction.K, result.reconstruction.distortion
    assert distortion.count_nonzero(1).tolist() == [0, 1, 4, 1, 4]
    assert torch.equal(K[1::2, 0, 0], K[1::2, 1, 1])


@pytest.mark.exhaustive
@pytest.mark.parametrize("loss, name", [(Huber(1.0), "huber"), (Cauchy(1.0), "cauchy")])
def test_weights_and_losses_and_their_gradients(loss, name):
    scene, weights = noisy_scene(), 0.5 + torch.rand(150)
    scene.pixels[::17] += 8
    assert_minimum(bundle_adjust(scene, loss=loss, weights=weights), DEFAULT, weights.numpy(), name)

    def layer(weights, scale):
        result = bundle_adjust(scene, loss=type(loss)(scale), weights=weights)
        return result.reconstruction.points, result.cost

    inputs = [weights.requires_grad_(), torch.full((150,), 1.5, requires_grad=True)]
    assert gradcheck(layer, inputs, fast_mode=True)


@pytest.mark.exhaustive
def test_gradients_are_true_with_masks_and_points_seen_once():
    scene, weights = noisy_scene(), 0.5 + torch.rand(150)
    mask = (scene.observations[:, 1] != 3) | (scene.observations[:, 0] == 2)
    scene.pixels[40] = scene.points[-1] = torch.nan

    def layer(pixels, weights, nudge):
        poses = SE3.plus(scene.camera_T_world, nudge)
        given = replace(scene, pixels=scene.pixels + pixels, camera_T_world=poses)
        result = bundle_adjust(given, weights=weights * mask)
        found = result.reconstruction
        assert result.converged
        return found.camera_T_world, found.points, found.K, found.distortion, result.cost

    inputs = [torch.zeros(150, 2), weights, torch.zeros(5, 6)]
    assert gradcheck(layer, [x.requires_grad_() for x in inputs], fast_mode=True)


def test_a_masked_observation_is_as_good_as_absent():
    scene, kept = noisy_scene(), torch.arange(150) % 7 != 0
    expected = bundle_adjust(only(scene, kept))
    weights = kept.double()
    weights[7], weights[14], scene.pixels[14], scene.pixels[21] = torch.nan, 1, torch.nan, 1e300
    result = bundle_adjust(scene, weights=weights)
    assert result.converged
    assert torch.equal(result.inliers, kept)
    assert_same(result.reconstruction, expected.reconstruction)


@pytest.mark.exhaustive
def test_a_point_that_is_seen_once_goes_on_its_ray():
    scene = noisy_scene()
    image, point = scene.observations.T
    result = bundle_adjust(only(scene, (point != 0) | (image == 2)))
    assert_minimum(result)
    distances = [(x.points[0] - centres(x)[2]).norm() for x in (scene, result.reconstruction)]
    torch.testing.assert_close(*distances)
    assert_same(result.reconstruction, bundle_adjust(only(scene, point != 0))[0], slice(1, None))


@pytest.mark.exhaustive
def test_points_behind_a_camera_are_triangulated_or_left_out():
    scene = noisy_scene()
    expected = bundle_adjust(scene)
    scene.points[0], scene.points[1] = 3 * centres(scene)[0], torch.nan
    scene.points[2] = SE3.act(SE3.inverse(scene.camera_T_world[1]), torch.tensor([3, 0, 1e-6]))
    result = bundle_adjust(scene)
    assert result.converged
    assert result.inliers.all()
    assert_same(result.reconstruction, expected.reconstruction)

    # These rays meet only behind the cameras.
    behind, is_own = torch.tensor([0, 0, -30.0]), scene.observations[:, 1] == 0
    scene.pixels[is_own] = cameras.project(SE3.act(scene.camera_T_world, behind), scene.K)
    scene.points[0] = behind
    with pytest.warns(UserWarning, match="5 of 150 observations are left out"):
        result = bundle_adjust(scene)
    assert result.converged
    assert torch.equal(result.inliers, ~is_own)
    assert_same(result.reconstruction, bundle_adjust(only(scene, ~is_own)).reconstruction)


@pytest.mark.exhaustive
def test_an_image_that_faces_away_is_not_converged():
    scene = noisy_scene()
    scene.camera_T_world[3, 1:3] *= -1  # These are OpenGL's axes.
    with pytest.warns(UserWarning, match="left out"):
        assert not bundle_adjust(scene).converged


@pytest.mark.exhaustive
def test_a_fisheye_sees_behind_itself():
    scene = noisy_scene(("FISHEYE",))
    scene.camera_T_world[1] = SE3.exp(torch.tensor([0, 0, 0, 0, 1.5, 0])) @ scene.camera_T_world[1]
    seen = SE3.act(scene.camera_T_world[1], scene.points)
    scene.pixels[30:60] = cameras.project(seen, scene.K, model="fisheye")
    assert (seen[:, 2] < 0).any()
    result = bundle_adjust(scene)
    assert result.converged
    assert result.inliers.all()


def test_each_part_has_its_own_gauge_and_what_nothing_sees_stays():
    scene = noisy_scene(images=8)
    image, point = scene.observations.T
    first, second = (image % 2 == 1) & (point < 15), (image % 2 == 0) & (point > 15) & (image > 0)
    scene.points[15] = torch.nan
    result = bundle_adjust(only(scene, first | second), ("poses", "points"))
    refined = result.reconstruction
    assert result.converged
    assert torch.equal(refined.camera_T_world[:3], scene.camera_T_world[:3])
    assert refined.points[15].isnan().all()
    for rows in (first, second):
        alone = bundle_adjust(only(scene, rows), ("poses", "points")).reconstruction
        assert_same(refined, alone, point[rows], image[rows])


def test_an_image_that_sees_little_does_not_hold_the_gauge():
    scene = noisy_scene()
    image, point = scene.observations.T
    with pytest.warns(UserWarning, match="first has index 0, have under 3 usable observations"):
        result = bundle_adjust(only(scene, (image != 0) | (point < 2)))
    assert result.converged
    expected = bundle_adjust(only(scene, image != 0)).reconstruction
    assert_same(result.reconstruction, expected, images=slice(1, None))


def test_a_panorama_keeps_the_distance_of_its_points():
    scene = noisy_scene()
    scene.camera_T_world[:, :3, 3], scene.points[:, 2] = 0, scene.points[:, 2] + 9
    seen = SE3.act(scene.camera_T_world[:, None], scene.points).flatten(0, 1)
    scene = replace(scene, pixels=cameras.project(seen, scene.K) + torch.randn(150, 2) / 100)
    refined = bundle_adjust(scene).reconstruction
    torch.testing.assert_close(*(x.points.norm(dim=1).log().mean() for x in (scene, refined)))


@pytest.mark.parametrize("unit, offset", [(1, 5e6), (1e-6, 0), (1e6, 0)])
def test_map_coordinates_and_units_do_not_matter(unit, offset):
    def moved(scene):
        poses = SE3.inverse(scene.camera_T_world)
        poses[:, :3, 3] = unit * poses[:, :3, 3] + offset
        return replace(
            scene, camera_T_world=SE3.inverse(poses), points=unit * scene.points + offset
        )

    scene = noisy_scene()
    expected, result = bundle_adjust(scene), bundle_adjust(moved(scene))
    assert result.converged
    torch.testing.assert_close(result.cost, expected.cost)
    found, wanted = result.reconstruction, moved(expected.reconstruction)
    torch.testing.assert_close(found.points, wanted.points, atol=1e-7 * unit, rtol=0)
    torch.testing.assert_close(found.reprojection_errors().square().sum() / 2, expected.cost)


def test_float32_stays_float32():
    scene = noisy_scene()
    names = ("camera_T_world", "points", "pixels", "K", "distortion")
    result = bundle_adjust(replace(scene, **{x: getattr(scene, x).float() for x in names}))
    assert result.converged
    assert {getattr(result.reconstruction, x).dtype for x in names} == {torch.float32}
    torch.testing.assert_close(result.cost, bundle_adjust(scene).cost.float(), rtol=1e-4, atol=0)


def test_a_scene_without_observations_is_returned_as_it_is():
    scene = only(noisy_scene(), slice(0))
    result = bundle_adjust(scene)
    assert (result.cost, result.converged) == (0, False)
    assert_same(result.reconstruction, scene, tolerance=0)


def test_refusals():
    scene = noisy_scene()
    for error, message, arguments in [
        (ValueError, "got 'focal_length'", {"refine": ["focal_length"]}),
        (TypeError, "Huber", {"loss": "huber"}),
        (ValueError, "one scale", {"loss": Huber(torch.ones(3))}),
        (ValueError, r"shape \(150,\)", {"weights": torch.ones(30)}),
        (ValueError, "negative", {"weights": -torch.ones(150)}),
        (ValueError, "tolerance", {"tolerance": -1}),
        (TypeError, "a Reconstruction", {"scene": "sparse/0"}),
        (ValueError, "must be", {"scene": replace(scene, K=scene.K.mT)}),
        (ValueError, "SE3", {"scene": replace(scene, camera_T_world=scene.camera_T_world.mT)}),
    ]:
        with pytest.raises(error, match=message):
            bundle_adjust(**{"scene": scene, **arguments})
