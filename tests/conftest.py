import gc
import os
import re

import pytest
import torch

import torchlie
from torchlie.autograd import operation
from torchlie.backends import dispatch, selection

# Without a GPU, Triton's interpreter runs the kernels. It must be chosen before Triton loads.
if not torch.cuda.is_available():
    os.environ.setdefault("TRITON_INTERPRET", "1")
os.environ.setdefault("MPLBACKEND", "Agg")
if "PYTEST_XDIST_WORKER" in os.environ:
    torch.set_num_threads(1)


# Features that treat all operations alike, where Sim3's long formulas add minutes of compiling.
_CROSSINGS = {
    "test_dynamo_captures_a_whole_graph",
    "test_every_kernel_agrees_with_torch",
    "test_jit_trace_is_right_or_refuses",
    "test_modes_change_nothing",
    "test_second_derivatives_and_batched_gradients",
}
_RARER_GROUPS = re.compile("Sim3|SE2|SO2")
_APART = re.compile("trajectory/|filters/|test_fuse_operators")


def pytest_addoption(parser):
    parser.addoption(
        "--exhaustive", action="store_true", help="cross every feature with all of Sim3"
    )


def pytest_collection_modifyitems(config, items):
    def is_extra(item):
        return getattr(item, "originalname", None) in _CROSSINGS and re.search(
            r"Sim3\.(?!exp|log)", item.name
        )

    if not config.getoption("--exhaustive"):
        config.hook.pytest_deselected(items=[*filter(is_extra, items)])
        items[:] = [item for item in items if not is_extra(item)]
    # Each worker starts with half of the list, so this way few kernels are compiled by both.
    items.sort(
        key=lambda item: (not _RARER_GROUPS.search(item.name), not _APART.search(item.nodeid))
    )


def pytest_collection_finish():
    """Recording a formula makes many objects, and a full collection walks all that is imported."""
    gc.freeze()
    gc.set_threshold(50_000)


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


@pytest.fixture(params=["llvm", "torch"])
def backend(request):
    with torchlie.use_backend(request.param):
        assert torchlie.active_backend(torch.zeros(1)) == request.param
        yield request.param


@pytest.fixture(params=[torch.float32, torch.float64], ids=["float32", "float64"])
def dtype(request):
    return request.param


@pytest.fixture
def fresh_backends(monkeypatch):
    """As if nothing had been compiled. Called, it gives the launchers that have been since."""
    monkeypatch.setattr(selection, "_fused", {})
    monkeypatch.setenv("TORCHLIE_CACHE_DIR", "")
    kernels = []

    def run(kernel, *args, run=dispatch.run):
        if kernel not in kernels:
            kernels.append(kernel)
            monkeypatch.setattr(kernel, "plans", {})
            monkeypatch.setattr(kernel, "latest", (None, None))
            monkeypatch.setattr(kernel, "launchers", {})
        return run(kernel, *args)

    monkeypatch.setattr(operation, "run", run)
    return lambda: [launcher for kernel in kernels for launcher in kernel.launchers.values()]


@pytest.fixture
def launches(monkeypatch):
    """The outputs of each fused kernel that is run."""
    seen, run = [], dispatch.Plan.run
    monkeypatch.setattr(dispatch.Plan, "run", lambda *args: seen.append(run(*args)) or seen[-1])
    return seen
