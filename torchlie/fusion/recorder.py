"""The dispatch mode under which a body runs, and the symbolic scalars that it has recorded.

A ``Traced`` tensor holds no values but ``ids``, which are indices into the recorder's scalars. This
module converts between the two, and ``dispatch.py`` decides what each operator does to them.
"""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from types import FrameType
from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor

from ..autograd.operation import Operation
from ..backends.torch_internals import (
    TorchDispatchMode,
    hidden_from_dynamo,
    make_wrapper,
    without_torch_function,
)
from ..symbolic.linalg import Shape
from ..symbolic.scalar import Scalar, literal, scalar
from .aliases import STALE, Aliases
from .cases import Cases
from .constants import Constants
from .dispatch import record_operator
from .errors import FuseError, located
from .indexing import Indexing
from .inlining import inline
from .masking import Masking
from .reads import noting
from .scripts import Scripts
from .traced import COUNTING, READING, Recorded, Selection, Traced, object_array
from .watching import Watch

_MAX_STEPS = 20_000
_MAX_TENSOR_ENTRIES = 4096


class Recorder(TorchDispatchMode):
    """The state of one run of a body.

    Code inside ``with recorder:`` is recorded, and code inside ``with recorder.paused():`` is not.

    Attributes:
        label: The function's name in messages.
        body: The function that is recorded.
        dtype: The precision of the kernel.
        fault: The first refusal, which is raised in the end even if the body has caught it.
        outside_tensors: The tensors from outside whose values are built into the kernel.
        nested_watches: The watches of the fused functions that the body has called.
    """

    def __init__(self, label: str, body: Callable[..., Any], dtype: torch.dtype) -> None:
        super().__init__()
        self.label, self.body, self.dtype = label, body, dtype
        self.fault: FuseError | None = None
        self.outside_tensors: list[Tensor] = []
        self.nested_watches: list[Watch] = []
        self.aliases, self.cases, self.constants = Aliases(), Cases(), Constants(self)
        self.indexing, self.masking, self.scripts = Indexing(self), Masking(self), Scripts(self)
        self.decomposition_depth = self._steps = 0
        self._scalars: list[Scalar] = [scalar(0)]  # torch pads with zeros, so id 0 must mean 0.
        self._levels: list[bool] = []  # Each open context either records or is paused.

    @hidden_from_dynamo  # A compiled helper of the body would switch Dynamo on again.
    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        with noting(None):
            if not self.is_recording:
                return func(*args, **(kwargs or {}))
            with self.paused():
                self.scripts.check()
                return record_operator(self, func, args, kwargs or {})

    def call_operation(self, operation: Operation, tensors: Sequence[Any]) -> list[Tensor]:
        """Record a group's operation or a fused function, which ``Operation.call`` hands over."""
        if isinstance(operation.check_on_replay, Watch):
            self.nested_watches.append(operation.check_on_replay)
        with noting(None), self.paused():
            return inline(self, operation, tensors)

    @property
    def is_recording(self) -> bool:
        """Whether the running code is the body's, and not the recorder's own."""
        return bool(self._levels) and self._levels[-1]

    def __enter__(self) -> Recorder:
        self._levels.append(True)
        return super().__enter__()

    def __exit__(self, *error: Any) -> None:
        super().__exit__(*error)
        self._levels.pop()
        if not self._levels:
            self.constants.restore()
            if error[1] is None:
                self.scripts.check()
            elif "Cannot access data pointer" in str(error[1]):
                self.fault = self.fault or self.error(READING, sys._getframe())

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        """Keep torch from importing Dynamo, which is slow and never runs here."""
        return False

    def error(self, cause: str, frame: FrameType | None) -> FuseError:
        """Make an error that points at the user's line in ``frame``, or else at the body."""
        return located(self.label, cause, getattr(self.body, "__code__", None), frame)

    def refuse(self, cause: str) -> NoReturn:
        """Raise ``FuseError`` at the user's current line, and keep it as the ``fault``."""
        self.fault = self.fault or self.error(cause, sys._getframe())
        raise self.fault

    def refuse_operator(self, name: str) -> NoReturn:
        """Refuse an operator for which there is neither a rule nor a decomposition."""
        self.refuse(
            f"the operator {name} is not known to fuse. Write it with simpler ones, or apply it "
            "outside"
        )

    @contextmanager
    def paused(self) -> Iterator[None]:
        """Let torch's operators run as they are."""
        self._levels.append(False)
        try:
            with without_torch_function():
                yield
        finally:
            self._levels.pop()

    def check_size(self, entries: int, frame: FrameType | None) -> None:
        """Refuse a tensor with too many entries to unroll."""
        if entries > _MAX_TENSOR_ENTRIES:
            self.fault = self.error(
                f"{entries:,} entries are too many, over {_MAX_TENSOR_ENTRIES:,}. The body is "
                "about one element: let a batch axis hold the many, and sum over it with .summed()",
                frame,
            )
            raise self.fault

    def count(self, steps: int) -> None:
        """Add to the steps taken, and refuse a body that takes too many."""
        self._steps += steps
        if self._steps > _MAX_STEPS:
            self.refuse(
                f"it takes too many steps, over {_MAX_STEPS:,}. Fuse one turn of the loop, and "
                "call that in a loop outside; or let a batch axis take the loop's place"
            )

    def tensor(self, entries: Iterable[Scalar], shape: Shape, dtype: torch.dtype) -> Traced:
        """Make a traced tensor of the given scalars, in row-major order."""
        start = len(self._scalars)
        self._scalars += entries
        ids = np.arange(start, len(self._scalars)).reshape(shape)
        return self.wrap(torch.from_numpy(ids), dtype)

    def wrap(self, ids: Tensor, dtype: torch.dtype) -> Traced:
        """Make a traced tensor of the scalars that ``ids`` points at."""
        self.check_size(ids.numel(), sys._getframe())
        traced = make_wrapper(
            Traced, ids.shape, ids.stride(), ids.storage_offset(), dtype=dtype, device="cpu"
        )
        traced.ids, traced.recorder = ids, self
        return traced

    def constant(self, value: Tensor) -> Traced:
        """Make a traced tensor that holds the values of an ordinary one."""
        self.check_size(value.numel(), sys._getframe())
        return self.tensor(map(scalar, value.flatten().tolist()), tuple(value.shape), value.dtype)

    def traced(self, tensor: Tensor) -> Traced:
        """Return any tensor that the body may use as a traced one."""
        self._check_own(tensor)
        if isinstance(tensor, Selection):
            self.refuse(COUNTING)
        if isinstance(tensor, Traced):
            return tensor
        if self.constants.is_overwritten(tensor):
            return self.wrap(self.constants.ids(tensor), tensor.dtype)
        return self.with_strides_of(tensor, self.constant(tensor))

    def entries(self, tensor: Tensor) -> np.ndarray:
        """Return a tensor's scalars, as an array of its shape."""
        ids = self.traced(tensor).ids.numpy()
        return object_array([self._scalars[i] for i in ids.flat], ids.shape)

    def operands(self, tensor: Tensor) -> np.ndarray:
        """Return a tensor's scalars, with each constant as a ``literal``."""
        entries = self.entries(tensor)
        kept = [x if x.value is None else self.literal(x.value) for x in entries.flat]
        return object_array(kept, entries.shape)

    def literal(self, value: float) -> Scalar:
        """Make a constant that is rounded as in torch, and is never folded away."""
        with np.errstate(over="ignore"):
            return literal(float(np.float32(value)) if self.dtype == torch.float32 else value)

    def is_ordinary(self, tensor: Tensor) -> bool:
        """Tell whether a tensor's own memory holds its values."""
        return not (isinstance(tensor, Recorded) or self.constants.is_overwritten(tensor))

    def _is_constant(self, tensor: Tensor) -> bool:
        self._check_own(tensor)
        return self.is_ordinary(tensor) or (
            not isinstance(tensor, Selection)
            and all(self._scalars[i].value is not None for i in self.ids(tensor).numpy().flat)
        )

    def are_constant(self, tensors: Sequence[Tensor]) -> bool:
        """Check that the body may use each tensor, and tell whether all values are known."""
        return all([*map(self._is_constant, tensors)])

    def value(self, tensor: Tensor, otherwise: str = READING) -> Tensor:
        """Return a constant's values as an ordinary tensor, and refuse a computed one."""
        if not self._is_constant(tensor):
            self.refuse(otherwise)
        if self.is_ordinary(tensor):
            return tensor.cpu()
        values = [x.value for x in self.entries(tensor).flat]
        return torch.tensor(values, dtype=torch.float64).to(tensor.dtype).view(tensor.shape)

    def ids(self, tensor: Tensor) -> Tensor:
        """Return the ids of a traced tensor, or those of an ordinary one's shadow."""
        return tensor.ids if isinstance(tensor, Traced) else self.constants.ids(tensor)

    def _check_own(self, tensor: Tensor) -> None:
        if not (isinstance(tensor, Recorded) and tensor.recorder is self):
            self.constants.check(tensor)
        if not isinstance(tensor, Traced | Selection):
            self.constants.check_array(tensor)
        if not isinstance(tensor, Selection) and self.aliases.is_stale(self.ids(tensor)):
            self.refuse(STALE)

    def check_inputs(self, tensors: Sequence[Any]) -> bool:
        """Tell whether all tensors are constants, and refuse computed ones under ``no_grad``."""
        are_constant = self.are_constant(tensors)
        if not (are_constant or torch.is_grad_enabled()):
            self.refuse(
                "no_grad and custom autograd Functions would lose their effect. Use detach(), as "
                "in y + (value - y).detach() for a value with the gradient of y"
            )
        return are_constant

    def stand_in(self, tensor: Tensor) -> Tensor:
        """Make an ordinary tensor of the same layout. Floats are 1, and integers the index 0."""
        dtype = self.dtype if tensor.is_floating_point() else tensor.dtype
        axes = zip(tensor.shape, tensor.stride(), strict=True)
        extent = 1 + sum((n - 1) * step for n, step in axes if n)
        memory = torch.full((extent,), int(tensor.is_floating_point()), dtype=dtype)
        return memory.as_strided(tensor.shape, tensor.stride())

    def with_strides_of(self, like: Tensor, tensor: Traced) -> Traced:
        """Lay ``tensor`` out as ``like``: strides decide whether ``reshape`` views or copies."""
        if like.is_contiguous():
            return tensor
        ids = torch.empty_like(like, dtype=torch.int64, device="cpu")
        return self.wrap(ids.copy_(tensor.ids), tensor.dtype)
