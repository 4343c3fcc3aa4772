"""What a GPU would pay for, counted on the CPU: launches, saved bytes and synchronisations."""

from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from .libraries import OURS, TORCH_BACKEND
from .operations import operation
from .races import Bench
from .solvers import pnp
from .tables import Row, Table

_BATCH = 1000


class _Operators(TorchDispatchMode):
    """Counts the operators that compute or copy. Views and bare allocations launch nothing."""

    count = 0

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = op.overloadpacket.__name__
        self.count += not (op.is_view or "empty" in name or "view" in name or name == "detach")
        return op(*args, **(kwargs or {}))


def _costs(library: str, op: str) -> dict[str, str]:
    step, kept = operation(library, "SE3", op, _BATCH), {}

    def note(tensor: Tensor) -> Tensor:
        kept[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage()
        return tensor.detach()

    with torch.autograd.graph.saved_tensors_hooks(note, lambda tensor: tensor):
        step()
    with _Operators() as counter:
        step()
    size = sum(storage.nbytes() for storage in kept.values()) / _BATCH
    return {f"{op}, operators": str(counter.count), f"{op}, bytes kept": f"{size:.0f}"}


def _cost_rows(bench: Bench) -> Iterator[Row]:
    for library in (OURS, TORCH_BACKEND, "PyPose", "Kornia", "Meta"):
        exp, log = (bench.worker(library)(_costs, library, op) for op in ("exp", "log"))
        yield Row(library, notes=exp | log)


class _Synchronisations(TorchDispatchMode):
    """Counts the operators that read a value, or whose result's shape depends on one."""

    count = 0

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = op.overloadpacket.__name__, kwargs or {}
        if name in ("index", "index_put", "index_put_"):  # Only a mask has an unknown size.
            self.count += any(x is not None and x.dtype == torch.bool for x in args[1])
        elif kwargs.get("output_size") is None:
            tags = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}
            self.count += bool(tags & {*op.tags}) or name == "_linalg_check_errors"
        return op(*args, **kwargs)


def count_synchronisations(step: Callable[[], Any]) -> int:
    """Count on the CPU how often a GPU would have to be waited for."""
    step()
    counter = _Synchronisations()

    def counted(name: str) -> Any:
        method = getattr(Tensor, name)

        def call(*args: Any, **kwargs: Any) -> Any:
            counter.count += 1
            return method(*args, **kwargs)

        return mock.patch.object(Tensor, name, call)

    with counter, counted("tolist"), counted("numpy"):  # These two bypass the dispatcher.
        step()
    return counter.count


def _pnp_synchronisations(has_backward: bool) -> int:
    torch.manual_seed(0)
    return count_synchronisations(pnp(OURS, 256, has_backward=has_backward))


def _synchronisation_rows(bench: Bench) -> Iterator[Row]:
    forward, both = (str(bench.worker(OURS)(_pnp_synchronisations, x)) for x in (False, True))
    yield Row("`solve_pnp` at batch 256", notes={"forward": forward, "forward and backward": both})


TABLES = [
    Table("launches", _cost_rows, headings=("SE3", "", "", "", "")),
    Table("waits", _synchronisation_rows, headings=("host synchronisations", "", "", "", "")),
]
