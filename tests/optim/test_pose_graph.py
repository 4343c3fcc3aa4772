import gzip
import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.sparse import coo_array, csgraph
from torch.autograd import gradcheck

from torchlie import SE2, SE3, fuse
from torchlie.optim import (
    Cauchy,
    PoseGraph,
    Term,
    Variable,
    optimize_pose_graph,
    read_g2o,
    solve,
    write_g2o,
)
from torchlie.optim.spanning import connected_components

from ..helpers import real_file

groups = pytest.mark.parametrize("group", [SE2, SE3], ids=["SE2", "SE3"])
EDGE = "EDGE_SE2 {} {} 1 0 0 1 0 0 1 0 1\n"


def ring(group, count, noise):
    """With chords, and no guess at its poses but the first. Also the truth."""
    truth, a = group.random(count, dtype=torch.float64), torch.arange(count).repeat(2)
    b = (a + torch.tensor([1, 3]).repeat_interleave(count)) % count
    errors = noise * torch.randn(len(a), group.dof, dtype=torch.float64)
    root = torch.eye(group.dof) + 0.2 * torch.randn(len(a), group.dof, group.dof).double()
    measured = group.plus(group.between(truth[a], truth[b]), errors)
    poses = truth[0].repeat(count, 1, 1)
    return PoseGraph(poses, torch.stack([a, b], 1), measured, root @ root.mT), truth


@fuse("group", "group", "group", (), ())
def chordal(a, b, measured, kappa, tau, *, group):
    error = (b - a @ measured)[:-1]
    return kappa.sqrt() * error[:, :-1], tau.sqrt() * error[:, -1]


@pytest.mark.parametrize(
    "name, cost, certified",
    [
        ("sphere2500", 675.70096, 1687),
        ("parking-garage", 0.6341924, 1.263),
        ("intel", 22.502117, 52.35),
        ("manhattan", 1774.5205, 6432),
    ],
)
@pytest.mark.exhaustive
def test_public_graphs_reach_gtsams_cost_and_the_certified_optimum(name, cost, certified):
    graph = read_g2o(real_file(f"data/graphs/{name}.g2o"))
    solution = optimize_pose_graph(graph)
    assert solution.converged
    assert solution.cost.item() == pytest.approx(cost, rel=1e-7)

    # The objective of Rosen, Carlone, Bandeira and Leonard (IJRR 2019).
    dim, information = graph.group.dim, graph.information
    blocks = (information[:, :dim, :dim], information[:, dim:, dim:])
    in_position, in_rotation = (x.inverse().diagonal(0, 1, 2).sum(1) for x in blocks)
    kappa, tau = (1.5 if dim == 3 else 1) / in_rotation, dim / in_position
    poses, (a, b) = Variable(solution.poses, graph.group, frozen=0), graph.edges.T
    term = Term(chordal, poses[a], poses[b], graph.measurements, kappa, tau, group=graph.group)
    last_digit = 10.0 ** (math.floor(math.log10(certified)) - 3)
    assert 2 * solve([term]).cost.item() == pytest.approx(certified, abs=last_digit)


@groups
@pytest.mark.parametrize("count", [8, 150])
def test_exact_measurements_give_the_truth_from_no_guess(group, count, dtype):
    graph, truth = ring(group, count, 0)
    fields = ("poses", "measurements", "information")
    solution = optimize_pose_graph(
        replace(graph, **{f: getattr(graph, f).to(dtype) for f in fields})
    )
    assert solution.converged
    torch.testing.assert_close(solution.poses, truth.to(dtype), atol=1e-4, rtol=0)


@groups
def test_gradcheck(group):
    graph, _ = ring(group, 5, 0.1)

    def layer(errors, information, nudge):
        measured, poses = group.plus(graph.measurements, errors), group.plus(graph.poses, nudge)
        return optimize_pose_graph(PoseGraph(poses, graph.edges, measured, information))[:2]

    inputs = [torch.zeros(2, 10, group.dof), graph.information, torch.zeros(group.dof)]
    assert gradcheck(layer, [x.double().requires_grad_() for x in inputs], fast_mode=True)


def test_a_robust_loss_withstands_a_false_loop():
    graph, truth = ring(SE2, 20, 0)
    graph.measurements[-1] = SE2.exp(torch.tensor([3.0, 2, 1]))
    solution = optimize_pose_graph(graph, loss=Cauchy(0.02))
    torch.testing.assert_close(solution.poses, truth, atol=0.01, rtol=0)


@groups
@pytest.mark.parametrize("name", ["a.g2o", "a.g2o.gz"])
def test_what_is_written_is_read(group, name, tmp_path):
    graph, truth = ring(group, 6, 0.1)
    graph = replace(graph, poses=truth, ids=torch.arange(6) * 7 + 2**60, fixed=torch.tensor([4]))
    write_g2o(tmp_path / name, graph)
    torch.testing.assert_close(vars(read_g2o(tmp_path / name)), vars(graph), atol=1e-14, rtol=0)
    assert torch.equal(optimize_pose_graph(graph).poses[4], truth[4])


@pytest.mark.parametrize(
    "encode",
    [
        str.encode,
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: gzip.compress(("# é\n\n" + text.replace(" ", "\t")).encode("latin-1")),
    ],
)
def test_edges_alone_with_gaps_in_their_ids(encode, tmp_path):
    (path := tmp_path / "a").write_bytes(encode(EDGE.format(30, 5) + EDGE.format(7, 30) * 2))
    graph = read_g2o(path)
    assert (graph.ids.tolist(), graph.edges.tolist()) == ([5, 7, 30], [[2, 0], [1, 2], [1, 2]])
    assert graph.poses[:, 0, 2].tolist() == [0, -2, -1]


def test_pieces_and_indefinite_information_warn_and_are_solved(tmp_path):
    (path := tmp_path / "a").write_text(
        EDGE.format(0, 1) * 2 + "EDGE_SE2 8 9 1 0 0 1 0 0 1 0 -2\n" + EDGE.format(8, 9)
    )
    with pytest.warns(UserWarning, match="1 information matrices are indefinite"):
        graph = read_g2o(path)
    assert graph.information[2].diagonal().tolist() == [1, 1, 0]
    with pytest.warns(UserWarning, match="several pieces.* 8"):
        solution = optimize_pose_graph(graph)
    assert solution.converged
    assert solution.poses[:, 0, 2].tolist() == pytest.approx([0, 1, 0, 1])


@pytest.mark.parametrize(
    "row, message",
    [
        ("EDGE_SE2 0 1 1 0 0 1 0", "line 3.*truncated"),
        ("VERTEX_XY 2 1 1", "line 3.*'VERTEX_XY' is unknown"),
        (EDGE.format(0, 2), "line 3.*no vertex 2"),
        ("FIX 4", "line 3.*no vertex 4"),
        ("VERTEX_SE2 1 0 0 0", "line 3.*already on line 2"),
        ("VERTEX_SE2 2 nan 0 0", "line 3.*NaN"),
        ("VERTEX_SE2 2 x 0 0", "line 3.*'x' is not"),
        ("VERTEX_SE3:QUAT 2 0 0 0 0 0 0 1", "line 3.*follows records of SE2"),
        ("VERTEX_SE2 2 1.5 1,000 0", "line 3.*'1,000' is not"),
        ("#" * 999, "max_bytes"),
    ],
)
def test_a_fault_names_its_line(row, message, tmp_path):
    (path := tmp_path / "a").write_text(f"VERTEX_SE2 0 0 0 0\nVERTEX_SE2 1 1 0 0\n{row}")
    with pytest.raises(ValueError, match=message):
        read_g2o(path, max_bytes=500)


def test_the_end_of_a_long_chain_follows_its_first_edge():
    a, measured = torch.arange(2999), SE2.exp(torch.tensor([1.0, 0, 0])).repeat(2999, 1, 1)
    edges = torch.stack([a, a + 1], 1)
    graph = PoseGraph(SE2.identity(3000), edges, measured.requires_grad_(), torch.eye(3))
    optimize_pose_graph(graph).poses[-1, 1, 2].backward()
    assert measured.grad[0, 1, 2].item() == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("count", [0, 150, 400])
def test_connected_components_are_scipys(count):
    edges = torch.randint(300, (count, 2))
    graph = coo_array((np.ones(count), edges.T.numpy()), shape=(300, 300))
    labels = csgraph.connected_components(graph, directed=False)[1]
    lowest = np.unique(labels, return_index=True)[1]
    assert connected_components(300, edges).tolist() == lowest[labels].tolist()
