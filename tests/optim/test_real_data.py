"""What real problems have and clean ones lack: loose elements, wrong matches and wrong inputs."""

import os
import pickle
import signal
from dataclasses import replace

import pytest
import torch
from torch.autograd import gradcheck

from examples import bundle_adjustment
from torchlie import SE2, SE3, SO3, Sim3, cameras, fuse
from torchlie.optim import (
    Cauchy,
    Huber,
    PoseGraph,
    Term,
    Variable,
    optimize_pose_graph,
    read_g2o,
    solve,
    solve_pnp,
    structure,
)

from ..helpers import real_file
from .test_pnp import K, scenes
from .test_pose_graph import ring
from .test_solve import _float64, system  # noqa: F401 - they are fixtures


def angles(a, b):
    return SO3.minus(a[..., :3, :3], b[..., :3, :3]).norm(dim=-1).rad2deg()


@fuse(SE3, 3, 2)
def observation(pose, point, pixel):
    seen = SE3.act(pose, point)
    return 500 * seen[:2] / seen[2] - pixel


class Bundle:
    """Four cameras that all see 30 points."""

    camera, point = torch.cartesian_prod(torch.arange(4), torch.arange(30)).T

    def __init__(self):
        self.poses = SE3.exp(torch.randn(4, 6) * torch.tensor([1, 1, 1, 0.1, 0.1, 0.1]))
        self.points = torch.randn(30, 3) + torch.tensor([0, 0, 8])
        noise = torch.randn(120, 2)
        self.pixels = observation(self.poses[self.camera], self.points[self.point], noise)

    def solved(self, weights, kept=slice(None)):
        inputs = [x.clone().requires_grad_() for x in (self.pixels, weights)]
        poses, points = Variable(self.poses, SE3, frozen=[0, 1]), Variable(self.points)
        camera, point, pixels, weights = (x[kept] for x in (self.camera, self.point, *inputs))
        solution = solve([Term(observation, poses[camera], points[point], pixels, weight=weights)])
        loss = solution[poses].sin().sum() + solution[points][1:].sum() + solution.cost
        return solution, poses, points, torch.autograd.grad(loss, inputs)


@pytest.mark.usefixtures("system")
@pytest.mark.parametrize("how", ["seen once", "no weight", "one weight"])
def test_an_undetermined_point_leaves_the_gradient_of_the_rest(how):
    bundle, weights = Bundle(), 0.5 + torch.rand(120)
    others = bundle.point != 0
    expected = bundle.solved(weights, others)[-1]
    once = others | (bundle.camera == 2)
    if how == "seen once":
        solution, poses, points, gradients = bundle.solved(weights, once)
    else:
        mask = once if how == "one weight" else others
        solution, poses, points, gradients = bundle.solved(weights * mask)
    assert solution.converged
    assert solution.determined(poses).all()
    assert solution.determined(points).tolist() == [False] + [True] * 29
    assert expected[0].abs().max() > 0.01
    torch.testing.assert_close(gradients, expected, atol=1e-7, rtol=1e-6)
    covariances = solution.covariance(points, [0, 1])
    assert covariances[0].isnan().all()
    assert covariances[1].isfinite().all()


def test_a_loss_on_an_undetermined_point_does_not_spoil_the_other_gradients():
    bundle, pixels = Bundle(), torch.zeros(120, 2, requires_grad=True)
    kept = (bundle.point != 0) | (bundle.camera == 2)
    poses, points = Variable(bundle.poses, SE3, frozen=[0, 1, 2]), Variable(bundle.points)
    camera, point, seen = (x[kept] for x in (bundle.camera, bundle.point, bundle.pixels + pixels))
    solution = solve([Term(observation, poses[camera], points[point], seen)])
    [gradient] = torch.autograd.grad(solution[points][0].sum(), pixels)
    assert not gradient[bundle.point != 0].any()
    assert 1e-3 < gradient.abs().max() < 1


@pytest.mark.parametrize(
    "residual, expected",
    [
        (lambda u, goal: u[:3].cumsum(0) - goal, [0, 0, 1]),
        (lambda u, goal: (u[:3].cumsum(0) - goal).repeat(2), [0, 0, 1]),
        (lambda u, goal: torch.stack([u[0] + u[1], u[2], u[3]]) - goal, [1, 1, 0]),
    ],
    ids=["an unused entry", "the same with many residuals", "redundant entries"],
)
def test_free_directions_within_an_element_are_a_gauge(residual, expected):
    u, goal = Variable(torch.zeros(1, 4)), torch.tensor([1.0, 3, 2], requires_grad=True)
    solution = solve([Term(fuse(4, 3)(residual), u[0], goal)])
    assert solution.converged
    assert solution.determined(u).tolist() == [False]
    [gradient] = torch.autograd.grad(solution[u][0, :3].sum(), goal)
    assert gradient.tolist() == pytest.approx(expected, abs=1e-9)


def test_frozen_elements_are_determined_and_untouched_ones_are_not():
    x = Variable(torch.zeros(2, 4, 1), frozen=[0])
    solution = solve([Term(fuse(1, 1)(lambda a, b: b - a - 1), x[[0, 1]], x[[1, 2]])])
    assert solution.determined(x).tolist() == [[True, True, True, False]] * 2


@pytest.mark.parametrize("frozen", [[0, 1], [0], []], ids=["held", "free scale", "free gauge"])
@pytest.mark.exhaustive
def test_a_network_that_weighs_a_real_bundle_has_true_gradients(frozen):
    real = bundle_adjustment.read(real_file("data/bundle/problem-49-7776-pre.txt"))
    # The rays of some far points diverge, and then the cost has no minimum.
    kept = (real.camera < 5) & (real.point % 8 == 0) & (real.points.norm(dim=1) < 30)[real.point]
    camera, point, pixels = (x[kept] for x in real[3:])
    sightings, is_masked = point.bincount(minlength=len(real.points)), point % 56 == 0
    assert (sightings == 1).any()

    def relative_rotations(first, second):
        weights = (torch.tanh(pixels / 300 @ first) @ second).sigmoid().masked_fill(is_masked, 0)
        poses, points = Variable(real.poses[:5], SE3, frozen), Variable(real.points)
        arguments = (poses[camera], real.lenses[camera], points[point], pixels)
        solution = solve([Term(bundle_adjustment.misfit, *arguments, weight=weights)], 200)
        assert solution.converged
        assert not solution.determined(points)[point[is_masked | (sightings[point] == 1)]].any()
        return 1e3 * SO3.minus(solution[poses][2:, :3, :3], solution[poses][0, :3, :3], "left")

    parameters = [torch.randn(2, 2).requires_grad_(), torch.randn(2).requires_grad_()]
    assert torch.autograd.grad(relative_rotations(*parameters).sum(), parameters)[0].norm() > 0.01
    assert gradcheck(relative_rotations, parameters, eps=1e-4)


def with_false_closures(graph, count):
    dof, poses = graph.group.dof, len(graph.poses)
    closure = ((graph.edges[:, 0] - graph.edges[:, 1]).abs() > 1).nonzero()[0]
    return replace(
        graph,
        edges=torch.cat([graph.edges, torch.randint(poses, (count, 2))]),
        measurements=torch.cat(
            [graph.measurements, graph.group.exp(0.3 * torch.randn(count, dof))]
        ),
        information=torch.cat([graph.information, graph.information[closure].repeat(count, 1, 1)]),
    )


@pytest.mark.parametrize("has_guess", [True, False])
@pytest.mark.exhaustive
def test_a_false_closure_does_not_defeat_a_robust_loss_through_the_start(has_guess):
    clean = read_g2o(real_file("data/graphs/manhattan.g2o"))
    graph, expected = with_false_closures(clean, 1), optimize_pose_graph(clean).poses
    plain = optimize_pose_graph(graph, initialize=False, loss=Cauchy(1.0))
    if not has_guess:
        graph = replace(graph, poses=SE2.identity(len(graph.poses)))
    solution = optimize_pose_graph(graph, loss=Cauchy(1.0))
    assert solution.converged
    assert solution.cost <= plain.cost * (1 + 1e-3 * (not has_guess) + 1e-6)
    assert (solution.poses - expected)[:, :2, 2].square().sum(1).mean().sqrt() < 2


def test_each_graph_of_a_batch_keeps_its_best_start_and_its_gradient():
    graph, truth = ring(SE2, 6, 0.01)
    wrong = torch.zeros(2, 12, 3)
    wrong[1, -1] = torch.tensor([30, 20, 3])

    def solved(errors):
        measured = SE2.plus(graph.measurements, errors)
        return optimize_pose_graph(replace(graph, measurements=measured), loss=Cauchy(0.1)).poses

    assert (solved(wrong) - truth).abs().max() < 0.1
    assert gradcheck(solved, wrong.requires_grad_(), fast_mode=True)


@pytest.mark.parametrize("size", [1, 0.005])
@pytest.mark.parametrize("group, taken_for", [(SO3, SE2), (Sim3, SE3)])
def test_another_group_of_the_same_shape_is_not_solved_silently(group, taken_for, size):
    poses, edges = group.exp(size * torch.randn(5, group.dof)), torch.combinations(torch.arange(5))
    a, b = edges.T
    measured = group.between(poses[a], poses[b])
    with pytest.raises(ValueError, match=f"group={group.__name__}"):
        optimize_pose_graph(PoseGraph(poses, edges, measured, torch.eye(taken_for.dof)))
    x = Variable(taken_for.identity(5), taken_for, frozen=0)
    edge = fuse(*[taken_for] * 3)(lambda a, b, m: taken_for.minus(taken_for.between(a, b), m))
    with pytest.warns(UserWarning, match=f"argument 2 .* not in {taken_for.__name__}"):
        assert not solve([Term(edge, x[a], x[b], measured)]).converged


@pytest.mark.parametrize("group", [SE2, SE3])
def test_rounded_measurements_are_still_of_their_group(group):
    graph, _ = ring(group, 30, 0.01)
    rounded = replace(graph, measurements=graph.measurements.round(decimals=2))
    assert optimize_pose_graph(rounded).converged


def test_a_k_that_is_not_one_is_not_converged():
    points, pixels, poses = scenes(3, 12)
    with pytest.warns(UserWarning, match="transposed or scaled"):
        solution = solve_pnp(points, pixels.requires_grad_(), torch.stack([K.T, K, 2 * K]))
    assert solution.converged.tolist() == [False, True, False]
    assert angles(solution.pose[1], poses[1]) < 2
    assert not torch.autograd.grad(solution.pose.sum(), pixels)[0][::2].any()


@pytest.mark.parametrize("loss", [None, Huber(1.0)])
def test_a_pose_behind_the_camera_is_not_converged(loss):
    square = torch.tensor([[1.0, 1, 0], [1, -1, 0], [-1, -1, 0], [-1, 1, 0]])
    pixels = cameras.project(square + torch.tensor([0, 0, 5]), K)
    starts = SE3.exp(torch.tensor([[0, 0, -4, 0, 0, 3], [0, 0, 4, 0, 0, 0.0]]))
    solution = solve_pnp(square, pixels, K, initial=starts, loss=loss)
    assert solution.pose[:, 2, 3].tolist() == pytest.approx([-5, 5])
    assert solution.converged.tolist() == [False, True]


@pytest.mark.parametrize("loss, weight", [(Cauchy(2.0), 1), (None, 0), (None, 1e-9)])
def test_a_wrong_match_behind_the_camera_does_not_disown_a_good_pose(loss, weight):
    points, pixels, poses = scenes(50, 20)
    points[:, 0] = SE3.act(SE3.inverse(poses), torch.tensor([2.0, 2, -3]))
    solution = solve_pnp(points, pixels, K, weights=torch.tensor([weight] + [1.0] * 19), loss=loss)
    assert solution.converged.all()
    assert angles(solution.pose, poses).max() < 2


@pytest.mark.parametrize("near, far", [(15, 5), (5, 15), (19, 1), (2, 8), (3, 3)])
@pytest.mark.parametrize("distance", [100, 1e4, 1e6])
def test_near_and_far_points_together(near, far, distance):
    depths = torch.cat([2 + 8 * torch.rand(200, near), torch.full((200, far), distance)], 1)
    pixels, poses = torch.rand(200, near + far, 2) * torch.tensor([640, 480]), SE3.random(200)
    points = SE3.act(SE3.inverse(poses)[:, None], cameras.unproject(pixels, K) * depths[..., None])
    pixels = pixels + 0.5 * torch.randn_like(pixels)
    solution, from_truth = (solve_pnp(points, pixels, K, initial=x) for x in (None, poses))
    assert (solution.cost <= from_truth.cost * (1 + 1e-6)).all()
    if distance < 1e6:
        assert solution.converged.all()


def test_a_fisheye_that_sees_behind_itself():
    seen, poses = torch.randn(50, 12, 3), SE3.random(50)
    pixels = cameras.project(seen, K, model="fisheye")
    solution = solve_pnp(SE3.act(SE3.inverse(poses)[:, None], seen), pixels, K, model="fisheye")
    assert solution.converged.all()
    torch.testing.assert_close(solution.pose, poses)


@pytest.mark.parametrize("loss", [Cauchy(1.0), Huber(1.0)], ids=["Cauchy", "Huber"])
def test_robust_losses_converge(loss, dtype):
    points, pixels, _ = (x.to(dtype) for x in scenes(500, 12, noise=3))
    assert solve_pnp(points, pixels, K.to(dtype), loss=loss).converged.all()
    assert not solve_pnp(points, pixels, K.to(dtype), loss=loss, max_iterations=1).converged.any()


def test_a_third_of_the_matches_wrong_does_not_defeat_a_robust_loss_through_the_start():
    points, pixels, poses = scenes(200, 30)
    pixels[:, :10] = 600 * torch.rand(200, 10, 2)
    solution = solve_pnp(points, pixels, K, loss=Cauchy(2.0))
    assert solution.converged.all()
    assert angles(solution.pose, poses).max() < 3


def test_a_weight_for_each_pixel_axis():
    points, pixels, _ = scenes(2, 8)
    weights = 0.2 + torch.rand(2, 8, 2)

    def solved(pixels, weights):
        return solve_pnp(points, pixels, K, weights=weights).pose

    assert gradcheck(solved, [x.clone().requires_grad_() for x in (pixels, weights)])
    weights[:, 0, 1] = 0
    twist = torch.zeros(2, 6, requires_grad=True)
    pose = solved(pixels.where(weights != 0, torch.nan), weights)
    seen = SE3.act(SE3.plus(pose, twist)[:, None], points)
    cost = (weights * (cameras.project(seen, K) - pixels).square()).sum()
    assert torch.autograd.grad(cost, twist)[0].abs().max() < 1e-5


@pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork")
@pytest.mark.filterwarnings("ignore:.*multi-threaded:DeprecationWarning")
def test_a_forked_process_solves_large_graphs():
    graphs, threads = [ring(SE2, count, 0.01)[0] for count in (400, 401)], torch.get_num_threads()
    torch.set_num_threads(1)  # as in a DataLoader's worker
    expected = [optimize_pose_graph(graph).poses for graph in graphs]
    if (child := os.fork()) == 0:
        try:
            signal.signal(signal.SIGALRM, signal.SIG_DFL)
            signal.alarm(120)
            for graph, poses in zip(graphs, expected, strict=True):
                torch.testing.assert_close(optimize_pose_graph(graph).poses, poses)
                structure.structure_of.cache_clear()
            os._exit(0)
        finally:
            os._exit(1)
    torch.set_num_threads(threads)
    assert os.waitpid(child, 0)[1] == 0


@pytest.mark.usefixtures("system")
def test_solves_repeat_exactly_under_deterministic_algorithms():
    bundle, weights = Bundle(), torch.rand(120)
    torch.use_deterministic_algorithms(True)
    try:
        first, second = (bundle.solved(weights * (bundle.point != 0))[-1] for _ in range(2))
    finally:
        torch.use_deterministic_algorithms(False)
    assert first[0].any()
    torch.testing.assert_close(first, second, atol=0, rtol=0)


@pytest.mark.parametrize("count", [3, 4, 400])
@pytest.mark.parametrize("keyword", ["weight", "information"])
def test_a_zero_weight_that_cuts_off_a_piece_has_no_gradient(keyword, count):
    """Edge 1 is the only tie of the poses from 2 on. The last edge repeats the first."""
    a, step = torch.tensor([*range(count - 1), 0]), fuse(1, 1, 1)(lambda a, b, m: b - a - m)
    measured, weights = torch.arange(1.0, count + 1)[:, None], torch.ones(count)
    weights[[1, -1]] = 0
    given = (
        weights.requires_grad_() if keyword == "weight" else weights.requires_grad_()[:, None, None]
    )
    x = Variable(torch.zeros(count, 1), frozen=0)
    solution = solve([Term(step, x[a], x[a + 1], measured, **{keyword: given})])
    solution[x][1].sum().backward()
    assert weights.grad.tolist() == pytest.approx([0] * (count - 1) + [count - 1], abs=1e-6)
    assert solution.covariance(x, 1).item() == pytest.approx(1)
    assert solution.covariance(x, 2).isnan()


@pytest.mark.parametrize("rows, masked, converged", [(1, 0, True), (4, 3, True), (4, 0, False)])
def test_a_sum_of_two_unknowns_has_its_gradient_however_it_is_padded(rows, masked, converged):
    u, goal = Variable(torch.zeros(1, 2)), torch.tensor(3.0, requires_grad=True)
    residual, weight = fuse(2, ())(lambda u, goal: u.sum() - goal), torch.arange(rows) >= masked
    solution = solve([Term(residual, u[0], goal, weight=weight.double())])
    assert solution.converged == converged
    assert torch.autograd.grad(solution[u].sum(), goal)[0].item() == pytest.approx(1)


def test_one_very_far_point_does_not_disown_a_good_pose():
    points, _, poses = scenes(50, 12)
    points[:, 0] = SE3.act(SE3.inverse(poses), torch.tensor([1e6, 1e6, 1e7]))
    pixels = cameras.project(SE3.act(poses[:, None], points), K)
    solution = solve_pnp(points.float(), pixels.float(), K.float())
    assert solution.converged.all()
    assert torch.equal(pickle.loads(pickle.dumps(solution)).covariance, solution.covariance)


def test_the_chordal_start_needs_not_even_finite_poses():
    graph, truth = ring(SE3, 6, 0)
    graph.poses[1:] = torch.nan
    torch.testing.assert_close(optimize_pose_graph(graph).poses, truth)
