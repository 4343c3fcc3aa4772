"""What only a GPU can show. test_triton.py also moves to the GPU when there is one."""

import pytest
import torch

import torchlie
from torchlie import SE3

from ..helpers import assert_all_close, value_and_gradients
from ..table import every_case

pytestmark = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")


@every_case
def test_agrees_with_the_cpu_without_waiting(case, monkeypatch):
    monkeypatch.setattr(torch.backends.cuda.matmul, "allow_tf32", True)
    inputs = case.inputs((37,), dtype=torch.float32)
    cotangent = torch.randn_like(case.function(*inputs))
    expected = value_and_gradients(case.function, inputs, cotangent)
    inputs, cotangent = [x.cuda() for x in inputs], cotangent.cuda()
    for name in ("auto", "torch"):
        with torchlie.use_backend(name), torch.autocast("cuda"):
            value_and_gradients(case.function, inputs, cotangent)  # the first use checks a kernel
            torch.cuda.set_sync_debug_mode("error")
            try:
                results = value_and_gradients(case.function, inputs, cotangent)
            finally:
                torch.cuda.set_sync_debug_mode("default")
        assert_all_close(results, expected)


def test_graph_capture_replays_on_new_values():
    xi, graph = torch.zeros(100, 6, device="cuda"), torch.cuda.CUDAGraph()
    SE3.exp(xi)
    with torch.cuda.graph(graph):  # on a stream of its own, so a launch elsewhere would be lost
        pose = SE3.exp(xi)
    xi.normal_()
    graph.replay()
    assert_all_close([pose], [SE3.exp(xi.cpu())])


@pytest.mark.skipif(torch.cuda.device_count() < 2, reason="needs two CUDA devices")
def test_runs_on_the_tensors_own_device():
    xi = torch.randn(100, 6)
    pose = SE3.exp(xi.to("cuda:1"))
    assert pose.device == torch.device("cuda:1")
    assert_all_close([pose], [SE3.exp(xi)])
