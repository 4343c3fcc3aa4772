"""What runs in each library's own process, so that none disturbs another's heap or threads."""

import multiprocessing
import os
import statistics
import sys
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from .libraries import (
    COMPILED,
    COPY,
    DEVICE,
    FOLDERS,
    JAX,
    LIBRARIES,
    TORCH_BACKEND,
    Group,
)

THREADS = 2
_SIZES = {"SO2": (1, 2), "SE2": (3, 2), "SO3": (3, 3), "SE3": (6, 3), "Sim3": (7, 3)}
_ARGUMENTS = {
    "exp": ("tangent",),
    "log": ("element",),
    "loss": ("tangent", "element"),
    "compose": ("element", "element"),
    "inverse": ("element",),
    "act": ("element", "point"),
}
_CHECKED_ROWS = 256
_step: Callable[[], Any] | None = None  # the forward and backward pass that was last prepared


class Worker:
    """``worker(function, ...)`` is ``function(library, ...)`` in the library's process."""

    def __init__(self, library: str) -> None:
        self.library = library
        context = multiprocessing.get_context("spawn")
        self.pool = ProcessPoolExecutor(1, context, _start, (library,))

    def __call__(self, function: Callable, *arguments: Any) -> Any:
        return self.pool.submit(function, self.library, *arguments).result()


Workers = Callable[[str], Worker]


def _start(library: str) -> None:
    warnings.simplefilter("ignore")
    warnings.filterwarnings("error", "torchlie cannot use")
    torch.set_num_threads(THREADS)
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    if library == TORCH_BACKEND:
        os.environ["TORCHLIE_BACKEND"] = "torch"
    if library in FOLDERS:
        sys.path.insert(0, str(FOLDERS[library]))


def prepare_step(library: str, make: Callable[[str, Any], Callable], case: Any) -> list[np.ndarray]:
    """As ``prepare``, for one of ``steps.py``."""
    global _step
    torch.manual_seed(0)
    with torch.device(DEVICE):
        _step = make(library, case)
    return [_array(x[:_CHECKED_ROWS]) for x in _step()]


def prepare(library: str, name: str, op: str, batch: int) -> list[np.ndarray]:
    """Set up the step. Returns the first rows of its result, and for the loss its gradient."""
    global _step
    _step = None
    if library == COPY:
        # exp and its backward read and write 50 floats a pose in all, as this does.
        source, target = torch.randn(2, 25 * batch, device=DEVICE)
        _step = lambda: target.copy_(source)  # noqa: E731
        return []
    group, (dof, dim) = LIBRARIES[library][0](name), _SIZES[name]
    generator = torch.Generator().manual_seed(0)
    numbers = [
        1.6 * torch.rand(batch, dim if kind == "point" else dof, generator=generator) - 0.8
        for kind in _ARGUMENTS[op]
    ]
    if library == JAX:
        _step, result, gradient = _jax_step(group, op, numbers)
    else:
        _step, result, gradient = _torch_step(group, op, numbers, library == COMPILED)
    if op == "loss":
        return [_array(result / batch), _array(gradient[:_CHECKED_ROWS])]
    if op in ("exp", "compose", "inverse"):
        return [_array(group.to_matrix(result)[:_CHECKED_ROWS, :dim])]
    return [_array(group.unpack(result)[0][:_CHECKED_ROWS])]


def _array(x: Any) -> np.ndarray:
    return np.array(x.detach().cpu() if isinstance(x, Tensor) else x).ravel()


def _torch_step(group: Group, op: str, numbers: list[Tensor], compiled: bool) -> tuple:
    arguments, leaves = [], []
    for kind, x in zip(_ARGUMENTS[op], numbers, strict=True):
        tensors = [x.to(DEVICE)]
        if kind == "element":
            tensors = [t.detach().clone() for t in group.unpack(group.exp(group.tangent(*tensors)))]
        if not (op == "loss" and kind == "element"):
            leaves += [t.requires_grad_() for t in tensors]
        wrap = {"tangent": group.tangent, "element": group.pack, "point": lambda t: t}[kind]
        arguments.append(wrap(*tensors))
    function, unpack = getattr(group, op), group.unpack
    if compiled:
        torch.compiler.reset()
        function = torch.compile(function, fullgraph=True)
    result = function(*arguments)
    cotangents = [torch.randn_like(t) for t in unpack(result)]

    def step() -> Any:
        return torch.autograd.grad(unpack(function(*arguments)), leaves, cotangents)

    return step, result, step()[0] / (cotangents[0] if op == "loss" else 1)


def _jax_step(group: Group, op: str, numbers: list[Tensor]) -> tuple:
    import jax

    arrays = zip(_ARGUMENTS[op], (jax.numpy.asarray(x.numpy()) for x in numbers), strict=True)
    arguments = [group.exp(x) if kind == "element" else x for kind, x in arrays]
    function = getattr(group, op)

    @jax.jit
    def both(cotangent: Any, first: Any, *rest: Any) -> Any:
        result, pullback = jax.vjp(lambda x: function(x, *rest), first)
        return result, pullback(cotangent)[0]

    ones = jax.tree.map(jax.numpy.ones_like, jax.jit(function)(*arguments))
    return lambda: jax.block_until_ready(both(ones, *arguments)), *both(ones, *arguments)


def measure(library: str, seconds: float) -> float:
    """The median time of the step, in microseconds. A GPU is waited for."""
    assert _step is not None
    times: list[float] = []
    # The first call finds caches and pages as the last library left them, so it is not counted.
    while sum(times[1:]) < seconds:
        start = time.perf_counter()
        _step()
        if DEVICE == "cuda":
            torch.cuda.synchronize()
        times.append(time.perf_counter() - start)
    return 1e6 * statistics.median(times[1:])


class _OperatorCount(TorchDispatchMode):
    """Operators that compute or copy; views and bare allocations launch nothing."""

    count = 0

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = op.overloadpacket.__name__
        self.count += not (op.is_view or "empty" in name or "view" in name or name == "detach")
        return op(*args, **(kwargs or {}))


def costs(library: str) -> tuple[int, int]:
    """Of the step: its count of device operations, and the bytes it keeps for backward."""
    assert _step is not None
    kept: dict[int, Any] = {}

    def note(tensor: Tensor) -> Tensor:
        kept[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage()
        return tensor.detach()

    with torch.autograd.graph.saved_tensors_hooks(note, lambda tensor: tensor):
        _step()
    with _OperatorCount() as counter:
        _step()
    return counter.count, sum(storage.nbytes() for storage in kept.values())


def exp_and_log(library: str, xi: Tensor, cotangent: Tensor, poses: Tensor) -> list[Tensor]:
    """For SE3: the top rows of exp, its gradient, and log."""
    group = LIBRARIES[library][0]("SE3")
    matrices = group.to_matrix(group.exp(group.tangent(xi.requires_grad_())))[:, :3]
    [gradient] = torch.autograd.grad(matrices, xi, cotangent[:, :3].to(xi))
    [logs] = group.unpack(group.log(group.from_matrix(poses)))
    return [x.detach() for x in (matrices, gradient, logs)]
