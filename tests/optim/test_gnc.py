"""Pose graphs with false loop closures. The oracle is the same graph without them."""

import copy
import math
import pickle
from dataclasses import replace

import pytest
import torch
from scipy.stats import chi2

from torchlie import SE2, SE3
from torchlie.optim import Cauchy, PoseGraph, PoseGraphSolution, optimize_pose_graph, read_g2o
from torchlie.optim.structure import structure_of

from ..helpers import real_file


def laps(group=SE2, count=40, std=0.01):
    """Drive twice round a circle, with a closure from each pose to that of the next lap."""
    torch.manual_seed(0)
    steps, lap = torch.arange(count), count // 2
    twist = torch.zeros(group.dof, dtype=torch.float64)
    twist[0], twist[-1] = 2, 2 * math.pi / lap
    truth = group.exp(steps[:, None] * twist)
    a, b = torch.cat([steps[:-1], steps[:lap]]), torch.cat([steps[1:], steps[lap:]])
    noise = std * torch.randn(len(a), group.dof).clamp(-1.5, 1.5).double()
    measured = group.plus(group.between(truth[a], truth[b]), noise)
    information = torch.eye(group.dof).double().expand(len(a), -1, -1) / 0.01**2
    placeholders = group.identity(count).double()
    return PoseGraph(placeholders, torch.stack([a, b], 1), measured, information)


def with_false_closures(graph, count, seed=0):
    torch.manual_seed(seed)
    edges = torch.randint(len(graph.poses), (2 * count + 9, 2))
    edges = edges[edges.diff().abs()[:, 0] > 1][:count]
    measured = graph.group.exp(0.3 * torch.randn(count, graph.group.dof, dtype=torch.float64))
    information = graph.information[graph.edges.diff().abs()[:, 0] > 1][0].expand(count, -1, -1)
    return replace(
        graph,
        edges=torch.cat([graph.edges, edges]),
        measurements=torch.cat([graph.measurements, measured]),
        information=torch.cat([graph.information, information]),
    )


def rejecting(graph, **options):
    return optimize_pose_graph(graph, reject_outliers=True, **options)


@pytest.mark.parametrize(
    ("group", "false", "scale"),
    [
        (SE2, 0, 1),
        (SE2, 5, 1),
        (SE2, 40, 1),
        (SE2, 5, 1e-3),
        pytest.param(SE3, 5, 1, marks=pytest.mark.exhaustive),
    ],
)
def test_false_closures_are_rejected(group, false, scale):
    clean = laps(group)
    clean = replace(clean, information=scale * clean.information)
    expected, found = optimize_pose_graph(clean), rejecting(with_false_closures(clean, false))
    assert found.converged
    assert found.inliers.tolist() == [True] * len(clean.edges) + [False] * false
    torch.testing.assert_close(found.poses, expected.poses, atol=1e-4, rtol=0)
    torch.testing.assert_close(found.cost, expected.cost)


@pytest.mark.parametrize("group", [SE2, pytest.param(SE3, marks=pytest.mark.exhaustive)])
def test_the_bound_is_the_chi_squared_quantile(group):
    twists = torch.zeros(2, group.dof, dtype=torch.float64)
    twists[:, 0] = (torch.tensor([0.999, 1.001]) * chi2.ppf(0.99, group.dof)).sqrt()
    poses, edges = group.identity(3).double(), torch.tensor([[0, 2], [0, 2]])
    eye = torch.eye(group.dof).double()
    graph = PoseGraph(poses, edges, group.exp(twists), eye, fixed=torch.arange(3))
    assert rejecting(graph).inliers.tolist() == [True, False]


def test_the_structure_is_analysed_once():
    graph = with_false_closures(laps(), 5)
    graph = replace(graph, poses=optimize_pose_graph(laps()).poses)
    structure_of.cache_clear()
    assert rejecting(graph, initialize=False).inliers.sum() == len(graph.edges) - 5
    assert structure_of.cache_info().misses == 1


def test_graphs_of_a_batch_are_independent():
    graph = with_false_closures(laps(), 5)
    measured = graph.measurements.repeat(4, 1, 1, 1)
    measured[1, 45] = SE2.exp(torch.tensor([3.0, 1, 1]))
    measured[2, 45] = torch.nan
    information = graph.information * torch.tensor([1, 1, 1, 1e-4]).view(4, 1, 1, 1)
    batch = replace(graph, measurements=measured.requires_grad_(), information=information)
    found = rejecting(batch)
    assert found.converged.tolist() == [True, True, False, True]
    assert found.inliers[:2, 45].tolist() == [True, False]
    for i in (0, 1, 3):
        alone = rejecting(replace(graph, measurements=measured[i], information=information[i]))
        assert torch.equal(found.inliers[i], alone.inliers)
        torch.testing.assert_close(found.poses[i], alone.poses, atol=1e-4, rtol=0)
    found.poses[found.converged].sum().backward()
    assert measured.grad.isfinite().all()
    assert not measured.grad[~found.inliers].any()


def test_gradcheck():
    graph = with_false_closures(laps(count=10), 2)

    def solved(twists, scales, first):
        changed = replace(
            graph,
            poses=SE2.plus(graph.poses, first),
            measurements=SE2.plus(graph.measurements, twists),
            information=graph.information * scales,
        )
        found = rejecting(changed)
        assert not found.inliers[-2:].any()
        return found.poses, found.cost

    count = len(graph.edges)
    inputs = torch.zeros(count, 3), torch.ones(count, 1, 1), torch.zeros(3)
    assert torch.autograd.gradcheck(
        solved, [x.double().requires_grad_() for x in inputs], fast_mode=True
    )


def test_consecutive_ids_are_trusted_unless_a_mask_is_given():
    graph = laps()
    graph.measurements[10] = SE2.plus(graph.measurements[10], torch.tensor([1.0, 0, 0]))
    assert rejecting(graph).inliers[10]
    ids = torch.arange(40) + 100 * (torch.arange(40) > 10)
    trusted = (torch.arange(59) < 39) & (torch.arange(59) != 10)
    by_ids, by_mask = rejecting(replace(graph, ids=ids)), rejecting(graph, trusted=trusted)
    assert torch.equal(by_ids.inliers, by_mask.inliers)
    assert torch.equal(by_mask.inliers[:39], trusted[:39])


def test_float32_with_no_trusted_edge():
    graph = with_false_closures(laps(), 3)
    fields = {x: getattr(graph, x).float() for x in ("poses", "measurements", "information")}
    found = rejecting(replace(graph, **fields), trusted=torch.zeros(62, dtype=torch.bool))
    assert found.converged
    assert found.poses.dtype == found.cost.dtype == torch.float32
    assert found.inliers.tolist() == [True] * 59 + [False] * 3


def test_converged_is_false_without_iterations_or_for_a_pose_that_is_cut_off():
    assert not rejecting(with_false_closures(laps(), 5), max_iterations=0).converged
    twists = torch.tensor([[0.0, 0, 0], [-9, 0, 0], [9, 0, 0]]).double()
    edges, eye = torch.tensor([[0, 1], [0, 2], [0, 2]]), torch.eye(3).double()
    graph = PoseGraph(SE2.identity(3).double(), edges, SE2.exp(twists), eye)
    found = rejecting(graph, initialize=False)
    assert found.inliers.tolist() == [True, False, False]
    assert not found.converged


def test_bad_options_are_refused():
    graph, mask = laps(), torch.ones(59, dtype=torch.bool)
    with pytest.raises(ValueError, match="either loss or reject_outliers"):
        rejecting(graph, loss=Cauchy(1.0))
    with pytest.raises(ValueError, match="without reject_outliers"):
        optimize_pose_graph(graph, trusted=mask)
    with pytest.raises(ValueError, match=r"shape \(\.\.\., 59\)"):
        rejecting(graph, trusted=mask[1:])
    with pytest.raises(TypeError, match="boolean mask"):
        rejecting(graph, trusted=torch.arange(59))


def test_the_solution_is_still_a_named_tuple_of_three():
    solution = optimize_pose_graph(laps())
    poses, cost, converged = solution
    assert PoseGraphSolution(poses, cost, converged).inliers is None
    changed = solution._replace(cost=cost + 1)
    assert changed.cost == cost + 1
    for each in (solution, changed, copy.deepcopy(solution), pickle.loads(pickle.dumps(solution))):
        assert type(each) is PoseGraphSolution
        assert each.inliers.tolist() == [True] * 59


@pytest.mark.exhaustive
@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("name", ["intel", "manhattan", "sphere2500"])
def test_public_graphs_with_100_false_closures(name, seed):
    clean = read_g2o(real_file(f"data/graphs/{name}.g2o"))
    found = rejecting(with_false_closures(clean, 100, seed))
    a, b = (x.poses[:, :-1, -1] for x in (found, optimize_pose_graph(clean)))
    a, b = a - a.mean(0), b - b.mean(0)
    u, _, vh = torch.linalg.svd(a.T @ b)
    assert found.converged
    assert (a @ u @ vh - b).square().sum(1).mean().sqrt() < 0.15
