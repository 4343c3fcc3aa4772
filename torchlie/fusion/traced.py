"""The tensor subclasses that a body sees while it is recorded."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import one_hot

from ..backends.torch_internals import without_torch_function
from ..symbolic.scalar import Scalar
from .arguments import leaves
from .errors import FuseError

if TYPE_CHECKING:
    from .recorder import Recorder

READING = (
    "it reads the value of a tensor, as `if`, item(), math.sin and torch.tensor([x, y]) do. "
    "Use torch.where, torch's own functions and torch.stack"
)
COUNTING = (
    "it depends on the number or the order of the entries that a computed mask selects. Treat each "
    "selected row alone, and then assign them under the same mask or take their sum or mean; or "
    "use torch.where"
)
_LEAKED = "a tensor that was computed inside a fused function is used outside it"
_READS_OF_MEMORY = ("item", "tolist", "numpy", "__array__")
_MEASURES = (torch.numel, Tensor.numel, Tensor.stride, Tensor.nbytes.__get__)  # type: ignore[attr-defined]


def object_array(entries: Sequence[Scalar], shape: Sequence[int]) -> np.ndarray:
    """Arrange scalars in a NumPy array of the given shape."""
    return np.fromiter(entries, object, len(entries)).reshape(shape)


class Recorded(Tensor):
    """A tensor whose values are known to ``recorder`` alone."""

    recorder: Recorder

    @classmethod
    def __torch_function__(cls, func: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        """Serve the calls in which torch would read an index before any operator is dispatched."""
        kwargs = kwargs or {}
        with without_torch_function():
            recorded = [x for x in leaves((*args, *kwargs.values())) if isinstance(x, Recorded)]
            if not (recorded and (recorder := recorded[0].recorder).is_recording):
                return func(*args, **kwargs)
            if func in _MEASURES and type(recorded[0]) is Selection:
                recorder.refuse(COUNTING)
            if func in (Tensor.__getitem__, Tensor.__setitem__):
                args = (*recorder.indexing.views(*args[:2]), *args[2:])
            elif func is one_hot and type(index := recorded[0]) is not Selection:
                count = kwargs.get("num_classes", args[1] if len(args) > 1 else -1)
                if index.dtype == torch.int64 and isinstance(count, int) and count > 0:
                    with recorder.paused():
                        if not recorder.are_constant([index]):
                            return recorder.indexing.one_hot(index, count)
            return func(*args, **kwargs)

    def detach_(self, *_: Any) -> NoReturn:
        """Refuse to detach in place, which a recording cannot follow."""
        self.recorder.refuse("detach_() and setting .data would have no effect. Use y = y.detach()")

    data = property(lambda self: self.detach(), detach_)

    def __repr__(self) -> str:  # type: ignore[override]
        return f"tensor(<recorded>, size={tuple(self.shape)}, dtype={self.dtype})"


class Traced(Recorded):
    """A tensor without memory, whose ``ids`` index the scalars of its ``recorder``."""

    ids: Tensor

    @classmethod
    def __torch_dispatch__(cls, *_: Any, **__: Any) -> NoReturn:
        raise FuseError(_LEAKED)


class Selection(Recorded):
    """The ``rows`` along ``axis`` that a computed ``mask`` selects: see ``masking.py``."""

    rows: Sequence[Tensor]
    mask: Sequence[Scalar]
    mask_identity: tuple[int, ...]
    axis: int

    __torch_dispatch__ = Traced.__torch_dispatch__

    def size(self, dim: int | None = None) -> Any:
        """Return the shape, in which the body sees no number for the selected axis."""
        sizes: Any = super().size()
        if self.recorder.is_recording:
            sizes = (*sizes[: self.axis], _Count(self, sizes[self.axis]), *sizes[self.axis + 1 :])
        return sizes if dim is None else sizes[dim]

    shape = property(size)

    def __len__(self) -> int:
        return int(self.size(0))


class _Count:
    """The length of a selection. It may be handed back as a size, but is not a number."""

    def __init__(self, selection: Selection, placeholder: int) -> None:
        self.selection, self.placeholder = selection, placeholder

    def refuse(self, *_: Any) -> NoReturn:
        self.selection.recorder.refuse(COUNTING)

    def __eq__(self, other: object) -> bool:
        is_same = isinstance(other, _Count) and (
            (self.placeholder, self.selection.mask_identity)
            == (other.placeholder, other.selection.mask_identity)
        )
        return is_same or self.refuse()

    __hash__ = object.__hash__


def _reshaping(name: str) -> Callable[..., Any]:
    def reshape(self: Selection, *sizes: Any) -> Any:
        sizes = tuple(n.placeholder if isinstance(n, _Count) else n for n in leaves(sizes))
        try:
            return getattr(Tensor, name)(self, sizes)
        except RuntimeError:
            self.recorder.refuse(COUNTING)

    return reshape


for _name in ("view", "reshape", "expand"):
    setattr(Selection, _name, _reshaping(_name))
for _name in ("index", "int", "float", "bool", "neg", "lt", "le", "gt", "ge"):
    setattr(_Count, f"__{_name}__", _Count.refuse)
for _name in ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow"):
    setattr(_Count, f"__{_name}__", _Count.refuse)
    setattr(_Count, f"__r{_name}__", _Count.refuse)


def _reading(name: str) -> Callable[..., Any]:
    def read(self: Recorded, *args: Any, **kwargs: Any) -> Any:
        with self.recorder.paused():
            value = getattr(self.recorder.value(self), name)(*args, **kwargs)
        if isinstance(value, np.ndarray):
            value.flags.writeable = False  # It is a copy, so a change would be lost.
        return value

    return read


# These methods would read the tensor's memory without asking the recorder.
for _name in (*_READS_OF_MEMORY, "__bool__", "__float__", "__int__", "__index__"):
    setattr(Recorded, _name, _reading(_name))
