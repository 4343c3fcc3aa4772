"""g2o files as programs write them."""

import pytest
import torch

from torchlie.optim import optimize_pose_graph, read_g2o

pytestmark = pytest.mark.filterwarnings("error")

VERTICES = "VERTEX_SE3:QUAT 0 0 0 0 0 0 0 1\nVERTEX_SE3:QUAT 1 1 0 0 0 0 0 1\n"
BARE = "EDGE_SE3:QUAT 0 1 1.5 0 0 0 0 0 1"
FULL = BARE + " 4 0 0 0 0 0 4 0 0 0 0 4 0 0 0 4 0 0 4 0 4"
GRAPH = f"{VERTICES}{FULL}\n"
PRIOR = "EDGE_SE3_PRIORXYZ 1 1 0 0 1 0 0 1 0 1\n"


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (path := tmp_path / "a.g2o").write_text(text)
        return read_g2o(path, **options)

    return read


def test_parameters_are_ignored(read):
    parameters = "PARAMS_SE3OFFSET 0 0 0 0.3 0 0 0 1\nPARAMS_CAMERAPARAMETERS 1 500 320 240 0\n"
    torch.testing.assert_close(vars(read(parameters + GRAPH)), vars(read(GRAPH)))


def test_unknown_records_are_refused_with_a_way_out(read):
    text = GRAPH + 2 * PRIOR + "VERTEX_TRACKXYZ 5 1 2 3\nVERTEX_TAG door 1 2 3\n"
    with pytest.raises(ValueError, match=r"line 4.*'EDGE_SE3_PRIORXYZ'.*skip_unknown=True"):
        read(text)
    with pytest.warns(UserWarning, match="2 EDGE_SE3_PRIORXYZ, 1 VERTEX_TRACKXYZ") as seen:
        graph = read(text, skip_unknown=True)
    assert [warning.filename for warning in seen] == [__file__]
    torch.testing.assert_close(vars(graph), vars(read(GRAPH, skip_unknown=True)))


@pytest.mark.parametrize("vertices", [VERTICES, ""], ids=["with vertices", "without"])
@pytest.mark.parametrize("fix, fixed", [("FIX 7", None), ("FIX 7 1", [1])])
def test_what_names_a_skipped_vertex_goes_with_it(read, vertices, fix, fixed):
    text = f"{vertices}{FULL}\n{FULL.replace(' 0 1 ', ' 1 7 ', 1)}\n{fix}\nVERTEX_PLANE 7 0 0 1 0\n"
    with pytest.warns(UserWarning, match="1 VERTEX_PLANE, 1 edges to skipped.*1 FIX") as seen:
        graph = read(text, skip_unknown=True)
    assert len(seen) == 1
    assert (graph.ids.tolist(), graph.edges.tolist()) == ([0, 1], [[0, 1]])
    assert (None if graph.fixed is None else graph.fixed.tolist()) == fixed
    assert optimize_pose_graph(graph).converged


def test_a_landmark_may_share_the_id_of_a_pose(read):
    with pytest.warns(UserWarning, match="skipped 1 VERTEX_TRACKXYZ$"):
        assert len(read(GRAPH + "VERTEX_TRACKXYZ 1 0 0 0\n", skip_unknown=True).edges) == 1


@pytest.mark.parametrize(
    "text, message",
    [
        (GRAPH + "FIX 9\n", "line 4.*no vertex 9"),
        (f"{VERTICES}{BARE}\n{FULL.removeprefix(BARE)}\n", "line 4.*'4' is not the name"),
        ("VERTEX2 0 0 0 0\n", "no vertices and no edges but for 1 VERTEX2"),
    ],
)
def test_skipping_hides_no_fault(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text, skip_unknown=True)


@pytest.mark.parametrize(
    "text, size, scales",
    [
        (f"{GRAPH}{BARE}\n", 6, [4, 1]),
        (f"{BARE}\r\n{FULL}", 6, [1, 4]),
        ("EDGE_SE2 0 1 1 0 0\nEDGE_SE2 1 2 1 0 0", 3, [1, 1]),
    ],
)
def test_an_edge_with_no_information_gets_the_identity(read, text, size, scales):
    with pytest.warns(UserWarning, match=f"{scales.count(1)} edges have no information") as seen:
        graph = read(text)
    assert len(seen) == 1
    assert graph.information.tolist() == [(s * torch.eye(size)).tolist() for s in scales]


@pytest.mark.parametrize("before", [VERTICES, GRAPH, f"{GRAPH}{BARE}\n"])
def test_a_last_row_is_refused_wherever_it_is_cut(read, before):
    for length in range(1, len(FULL)):
        with pytest.raises(ValueError, match="truncated"):
            read(before + FULL[:length], skip_unknown=True)
