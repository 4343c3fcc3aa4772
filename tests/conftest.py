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


# These cross a feature with every group, and most of their time is compiling. Without --exhaustive
# they run on SE3 alone, which has both a rotation and a translation.
_CROSSINGS = {
    "test_a_recorded_graph_has_the_eager_gradient",
    "test_compile_with_a_dynamic_batch",
    "test_dynamo_captures_a_whole_graph",
    "test_every_kernel_agrees_with_torch",
    "test_every_kernel_passes_its_first_check",
    "test_half_precision_rounds_only_the_result",
    "test_jacobians_are_along_plus",
    "test_jit_trace_is_right_or_refuses",
    "test_layers_train_store_and_convert",
    "test_modes_change_nothing",
    "test_nan_and_infinity_stay_in_their_row",
    "test_one_against_many",
    "test_second_derivatives_and_batched_gradients",
    "test_the_mean_on_each_group_and_its_gradient",
    "test_torch_backend_needs_no_float64_matmul_or_synchronisation",
    "test_vmap_grad_and_dual_tensors",
}
_OTHER_GROUPS = re.compile("Sim3|SO3|SE2|SO2")


def pytest_addoption(parser):
    parser.addoption("--exhaustive", action="store_true", help="also run the long tests")


def pytest_collection_modifyitems(config, items):
    def is_long(item):
        is_crossing = getattr(item, "originalname", None) in _CROSSINGS
        return item.get_closest_marker("exhaustive") or (
            is_crossing and _OTHER_GROUPS.search(item.name)
        )

    if not config.getoption("--exhaustive"):
        config.hook.pytest_deselected(items=[*filter(is_long, items)])
        items[:] = [item for item in items if not is_long(item)]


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
