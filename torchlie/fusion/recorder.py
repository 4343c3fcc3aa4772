"""What each of torch's operators does to traced tensors.

Such a tensor holds the indices of its scalars. An operator that only moves entries is run by
torch itself on those indices, which also gives views and assignment their meaning. One on
constants is run on their values (``constants.py``). Computed indices and masks are left to
``indexing.py`` and ``masking.py``, and the other operators are looked up in ``operators/``.
"""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial, reduce
from types import FrameType
from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor

from ..autograd.operation import Operation
from ..backends.tensors import evaluate
from ..backends.torch_internals import (
    TorchDispatchMode,
    decomposition_of,
    is_composite,
    make_wrapper,
    schema_of,
    without_dispatch,
    without_torch_function,
)
from ..symbolic.chain_rule import with_backward
from ..symbolic.linalg import Shape, from_entries
from ..symbolic.scalar import Scalar, detach, literal, scalar
from .aliases import STALE, Aliases
from .arguments import by_name, leaves, mapped
from .constants import Constants
from .errors import FuseError, located
from .indexing import INDEXING, Indexing
from .masking import Masking, is_mask
from .operators import OPERATORS, Call, Unsupported, cast
from .scripts import Scripts
from .traced import COUNTING, READING, Recorded, Selection, Traced

MOST_STEPS = 20_000
_MOST_ENTRIES = 4096  # of one tensor
_DEEPEST_DECOMPOSITION = 12

_MOVES = {
    *("cat", "stack", "clone", "_unsafe_view", "unsafe_split", "flip", "roll", "rot90", "repeat"),
    *("index", "index_select", "gather", "take", "index_put", "index_copy", "scatter"),
    *("select_scatter", "slice_scatter", "diagonal_scatter", "diag_embed", "diagonal_copy"),
    *("tril", "triu", "block_diag", "constant_pad_nd", "masked_select"),
}
_INDICES = ("index", "indices", "mask")
_POSITIONS = ("argmax", "argmin", "max", "min")
_LIKE = ("zeros_like", "ones_like", "full_like", "empty_like")


class Recorder(TorchDispatchMode):
    def __init__(self, label: str, body: Callable[..., Any], dtype: torch.dtype) -> None:
        super().__init__()
        self.label, self.body, self.dtype = label, body, dtype
        self.fault: FuseError | None = None
        self.outside_tensors: list[Tensor] = []  # whose values are built into the kernel
        self._scalars: list[Scalar] = [scalar(0)]  # first, what torch pads with
        self._steps = self._depth = 0
        self._aliases, self._constants = Aliases(), Constants(self)
        self.indexing, self._masking, self.scripts = Indexing(self), Masking(self), Scripts(self)
        self._levels: list[bool] = []  # for each open context, whether it records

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
            self._constants.restore()
            if error[1] is None:
                self.scripts.check()
            elif "Cannot access data pointer" in str(error[1]):
                self.fault = self.fault or self.error(READING, sys._getframe())

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        """It never runs in this thread, and would take a second to import."""
        return False

    def error(self, cause: str, frame: FrameType | None) -> FuseError:
        return located(self.label, cause, getattr(self.body, "__code__", None), frame)

    def refuse(self, cause: str) -> NoReturn:
        self.fault = self.fault or self.error(cause, sys._getframe())
        raise self.fault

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
        if entries > _MOST_ENTRIES:
            self.fault = self.error(
                f"{entries:,} entries are too many, over {_MOST_ENTRIES:,}. The body is about "
                "one element: let a batch axis hold the many, and sum over it with .summed()",
                frame,
            )
            raise self.fault

    def count(self, steps: int) -> None:
        self._steps += steps
        if self._steps > MOST_STEPS:
            self.refuse(
                f"it takes too many steps, over {MOST_STEPS:,}. Fuse one turn of the loop, and "
                "call that in a loop outside; or let a batch axis take the loop's place"
            )

    def tensor(self, entries: Iterable[Scalar], shape: Shape, dtype: torch.dtype) -> Traced:
        start = len(self._scalars)
        self._scalars += entries
        return self._wrap(
            torch.from_numpy(np.arange(start, len(self._scalars)).reshape(shape)), dtype
        )

    def _wrap(self, ids: Tensor, dtype: torch.dtype) -> Traced:
        self.check_size(ids.numel(), sys._getframe())
        traced = make_wrapper(
            Traced, ids.shape, ids.stride(), ids.storage_offset(), dtype=dtype, device="cpu"
        )
        traced.ids, traced.recorder = ids, self
        return traced

    def constant(self, value: Tensor) -> Traced:
        self.check_size(value.numel(), sys._getframe())
        return self.tensor(map(scalar, value.flatten().tolist()), tuple(value.shape), value.dtype)

    def _traced(self, tensor: Tensor) -> Traced:
        self._check_own(tensor)
        if isinstance(tensor, Selection):
            self.refuse(COUNTING)
        if isinstance(tensor, Traced):
            return tensor
        if self._constants.is_overwritten(tensor):
            return self._wrap(self._constants.ids(tensor), tensor.dtype)
        return self._laid_out(self.constant(tensor), tensor)

    def entries(self, tensor: Tensor) -> np.ndarray:
        ids = self._traced(tensor).ids.numpy()
        return _objects([self._scalars[i] for i in ids.flat], ids.shape)

    def result(self, tensor: Tensor) -> np.ndarray:
        if isinstance(tensor, Selection):
            raise self.error(COUNTING, None)
        return self.indexing.guarded(self.operands(tensor), tensor.dtype)

    def operands(self, tensor: Tensor) -> np.ndarray:
        """With constants that round as torch's do, and do not fold."""
        entries = self.entries(tensor)
        kept = [x if x.value is None else self._literal(x.value) for x in entries.flat]
        return _objects(kept, entries.shape)

    def _literal(self, value: float) -> Scalar:
        with np.errstate(over="ignore"):
            return literal(float(np.float32(value)) if self.dtype == torch.float32 else value)

    def _is_ordinary(self, tensor: Tensor) -> bool:
        """Whether its own memory holds its values."""
        return not (isinstance(tensor, Recorded) or self._constants.is_overwritten(tensor))

    def _is_constant(self, tensor: Tensor) -> bool:
        self._check_own(tensor)
        return self._is_ordinary(tensor) or (
            not isinstance(tensor, Selection)
            and all(self._scalars[i].value is not None for i in self._ids(tensor).numpy().flat)
        )

    def are_constant(self, tensors: Sequence[Tensor]) -> bool:
        return all([*map(self._is_constant, tensors)])

    def value(self, tensor: Tensor, otherwise: str) -> Tensor:
        if not self._is_constant(tensor):
            self.refuse(otherwise)
        if self._is_ordinary(tensor):
            return tensor.cpu()
        values = [x.value for x in self.entries(tensor).flat]
        return torch.tensor(values, dtype=torch.float64).to(tensor.dtype).view(tensor.shape)

    def _ids(self, tensor: Tensor) -> Tensor:
        return tensor.ids if isinstance(tensor, Traced) else self._constants.ids(tensor)

    def _check_own(self, tensor: Tensor) -> None:
        if not (isinstance(tensor, Recorded) and tensor.recorder is self):
            self._constants.check(tensor)
        if not isinstance(tensor, Selection) and self._aliases.is_stale(self._ids(tensor)):
            self.refuse(STALE)

    def link(self, source: Tensor, view: Tensor, write_back: Callable[[], object]) -> None:
        """Note that ``view`` would share the memory of ``source`` in torch."""
        with self.paused():
            if isinstance(view, Selection):
                self.refuse(COUNTING)
            self._aliases.link(self._ids(source), self._ids(view), write_back)

    def call_operation(self, operation: Operation, tensors: Sequence[Any]) -> list[Tensor]:
        """A group's operation or another fused function, for each element of a small batch."""
        kernel = operation.kernel
        with self.paused():
            call = kernel.check(tensors)
            if self._check_inputs(tensors):
                values = evaluate(kernel, [self.value(tensor, "") for tensor in tensors])
                return [self._constants.note(value.clone()) for value in values]
            if any(isinstance(tensor, Selection) for tensor in tensors):
                return self._masking.call_operation(operation, tensors)
            program = kernel.program(call.shapes, self.dtype)
            self.count(len(program.steps) * torch.Size(call.batch).numel())
            arrays = [
                np.broadcast_to(self.entries(t), call.batch + s)
                for t, s in zip(tensors, call.shapes, strict=True)
            ]
            outputs = [np.empty(call.batch + shape, object) for shape in program.output_shapes]
            for index in np.ndindex(call.batch):
                arguments = [
                    from_entries(a[(*index, ...)].flat, s)
                    for a, s in zip(arrays, call.shapes, strict=True)
                ]
                results = kernel.formula(*arguments)
                if operation.backward is not None:
                    results = with_backward(operation.name, operation.backward, arguments, results)
                for output, result in zip(outputs, results, strict=True):
                    output[(*index, ...)] = _objects(result.entries, result.shape)
            if "last" in kernel.reductions:
                outputs = [output.sum(len(call.batch) - 1, keepdims=True) for output in outputs]
            return [self.tensor(output.flat, output.shape, self.dtype) for output in outputs]

    def _check_inputs(self, tensors: Sequence[Any]) -> bool:
        """Whether they are all constants."""
        are_constant = self.are_constant(tensors)
        if not (are_constant or torch.is_grad_enabled()):
            self.refuse(
                "no_grad and custom autograd Functions would lose their effect. Use detach(), as "
                "in y + (value - y).detach() for a value with the gradient of y"
            )
        return are_constant

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if not self.is_recording:
            return func(*args, **(kwargs or {}))
        with self.paused():
            self.scripts.check()
            return self._record(func, args, kwargs or {})

    def _record(self, func: Any, args: Any, kwargs: Any) -> Any:
        self.count(1)
        name = func.overloadpacket.__name__
        if func.namespace != "aten":  # it may have an operator's name, and other arguments
            name = f"{func.namespace}.{name}"
        if name in ("lift_fresh", "lift_fresh_copy") and not isinstance(args[0], Recorded):
            return self._constants.note(args[0].clone())  # It may share a NumPy array's memory.
        if is_composite(func):  # as one that is called from in here
            with self:
                return func.decompose(*args, **kwargs)
        if torch.Tag.nondeterministic_seeded in func.tags:
            self.refuse(
                f"it draws random numbers ({name}). Draw them outside, and pass them as an argument"
            )
        if name.startswith("new_") or (name in _LIKE and not isinstance(args[0], Selection)):
            # Only a shape and a dtype are taken.
            blank = self._constants.note(torch.empty(args[0].shape, dtype=args[0].dtype))
            args = (blank, *args[1:])
        args, kwargs = mapped(self._constants.admitted, (args, kwargs))
        tensors = [x for x in leaves((*args, *kwargs.values())) if isinstance(x, Tensor)]
        if name == "clamp_min_" and not torch.is_grad_enabled():  # as cosine_similarity does
            return self._clamp_unseen(*args)
        are_constant = self._check_inputs(tensors)
        if "device" in kwargs:
            kwargs["device"] = torch.device("cpu")
        if "out" in kwargs:
            self.refuse(f"it calls {name} with out=. Use the result")
        if schema_of(func).overload_name == "dtype" and func.is_view:
            self.refuse("it views the bits of a number as another dtype")
        if not are_constant and (result := self._by_mask(func, name, args)) is not None:
            return result
        if any(isinstance(tensor, Selection) for tensor in tensors) and name != "index_put_":
            return self._masking.apply(func, name, args, kwargs)
        if torch.Tag.inplace_view in func.tags:
            return self._reshape_in_place(func, name, args)
        if schema_of(func).is_mutable:
            return self._in_place(func, name, args, kwargs)
        if func.is_view and self._is_ordinary(args[0]):
            return self._view_of_constant(func, name, args, kwargs)
        if name == "detach":
            return self._detach(self._traced(args[0]))
        if func.is_view:
            return self._move(func, args, kwargs)
        if are_constant:
            return self._on_constants(func, name, args, kwargs)
        named = by_name(func, args, kwargs)
        is_fixed = self.are_constant([*_indices_in(named)])
        if name in _MOVES and _only_moves(named) and is_fixed:
            return self._move(func, args, kwargs)
        if name in INDEXING:
            return self.indexing.apply(func, name, named)
        return self._compute(func, name, args, kwargs)

    def _by_mask(self, func: Any, name: str, args: Any) -> Tensor | None:
        """Write an operator that takes a mask in terms of ``nonzero``. Any other gives None."""
        if name == "nonzero":
            return self._masking.nonzero(args[0])
        with self:
            if name == "masked_select":
                x, mask = torch.broadcast_tensors(*args)
                return x.flatten()[mask.flatten()]
            if name == "index_put" and _fills_by_mask(*args):
                x, [mask], value = args[:3]
                return x.masked_fill(mask[(..., *[None] * (x.dim() - mask.dim()))], value)
            if name in ("index", "index_put") and any(map(is_mask, args[1])):
                return func(args[0], self._masking.without_masks(*args[:2]), *args[2:])
        return None

    def _detach(self, source: Traced) -> Traced:
        entries = [x if x.value is not None else detach(x) for x in self.entries(source).flat]
        alias = self._laid_out(self.tensor(entries, source.shape, source.dtype), source.ids)
        self._aliases.link(source.ids, alias.ids)
        return alias

    def _laid_out(self, tensor: Traced, like: Tensor) -> Traced:
        """Strides decide whether ``reshape`` and ``contiguous`` give a view or a copy."""
        if like.is_contiguous():
            return tensor
        ids = torch.empty_like(like, dtype=torch.int64, device="cpu")
        return self._wrap(ids.copy_(tensor.ids), tensor.dtype)

    def _on_constants(self, func: Any, name: str, args: Any, kwargs: Any) -> Any:
        args, kwargs = mapped(lambda x: self.value(x, ""), (args, kwargs))
        results = func(*args, **kwargs)
        return mapped(lambda x: self._constants.note(x.zero_() if "empty" in name else x), results)

    def _view_of_constant(self, func: Any, name: str, args: Any, kwargs: Any) -> Any:
        views = func(*args, **kwargs)
        if name == "detach":
            return self._constants.note(views)
        return mapped(lambda view: self._constants.note_view(args[0], view), views)

    def _in_place(self, func: Any, name: str, args: Any, kwargs: Any) -> Tensor:
        target, *rest = args
        if not (isinstance(target, Tensor) and name.endswith("_")):
            self._unknown(name)
        if self._is_ordinary(target):
            self._constants.check_writable(target)
            others = [x for x in leaves((*rest, *kwargs.values())) if isinstance(x, Tensor)]
            if self.are_constant(others):
                self._on_constants(func, name, args, kwargs)
                self._aliases.note_change(self._ids(target))
                return target
            self._constants.overwrite(target)
        result: Any
        with self:
            if name in ("copy_", "fill_", "zero_"):
                source = rest[0] if rest else 0
                result = (
                    source
                    if isinstance(source, Tensor)
                    else torch.full((), source, dtype=target.dtype)
                )
            else:
                packet = getattr(
                    torch.ops.aten,
                    name.strip("_").removeprefix("i") if name[:3] == "__i" else name[:-1],
                    None,
                )
                if packet is None:
                    self._unknown(name)
                result = packet(*args, **kwargs)
            result = result.to(target.dtype)
            if isinstance(target, Selection):
                return target.copy_(result)
        self._ids(target).copy_(self._traced(result).ids.clone())
        self._aliases.note_change(self._ids(target))
        return target

    def _clamp_unseen(self, target: Tensor, low: Any) -> Tensor:
        """The value is raised, and the gradient passes as if it were not."""
        with self, torch.enable_grad():
            return target.copy_(target.where(~(target < low), target - target.detach() + low))

    def _reshape_in_place(self, func: Any, name: str, args: Any) -> Tensor:
        target, *rest = args
        if name not in ("squeeze_", "unsqueeze_", "t_", "transpose_"):
            self._unknown(name)
        if isinstance(target, Traced):
            target.ids = func(target.ids.detach(), *rest)
        else:
            self._constants.check_writable(target)
        with without_dispatch():
            return func(target, *rest)

    def _move(self, func: Any, args: Any, kwargs: Any) -> Any:
        dtypes = []

        def ids(tensor: Tensor) -> Tensor:
            dtypes.append(tensor.dtype)
            return self._traced(tensor).ids

        named = by_name(func, args, kwargs)
        moved = {
            key: mapped(partial(self.value, otherwise=READING) if key in _INDICES else ids, value)
            for key, value in named.items()
        }
        if "value" in named:
            moved["value"] = self.constant(torch.tensor(named["value"], dtype=dtypes[0])).ids.item()
        results = func(*[moved.pop(key) for key in [*named][: len(args)]], **moved)
        dtype = reduce(torch.promote_types, dtypes)
        return mapped(lambda x: self._wrap(x, dtype), results)

    def _compute(self, func: Any, name: str, args: Any, kwargs: Any) -> Any:
        if name in ("_local_scalar_dense", "equal", "is_nonzero", "allclose"):
            self.refuse(READING)
        if name == "_linalg_check_errors":
            return None
        if name not in OPERATORS:
            return self._decompose(func, name, args, kwargs)
        # torch itself checks the shapes, and tells those and the dtypes of the results.
        stand_ins = mapped(lambda x: torch.ones_like(self.stand_in(x)), (args, kwargs))
        likes = func(*stand_ins[0], **stand_ins[1])
        named = by_name(func, args, kwargs, defaults=True)
        self.count(_cost(name, args, likes))
        try:
            results = OPERATORS[name](
                Call(named, likes, self._literal), *mapped(self.operands, [*named.values()])
            )
        except Unsupported as fault:
            self.refuse(str(fault))
        is_one = isinstance(likes, Tensor)
        found = [self._like(likes, results)] if is_one else [*map(self._like, likes, results)]
        if name in _POSITIONS and "dim" in named:
            for position in self.entries(found[-1]).flat:
                self.indexing.cases.note_position(position, args[0].numel() // found[-1].numel())
        return found[0] if is_one else tuple(found)

    def stand_in(self, tensor: Tensor) -> Tensor:
        """An ordinary tensor of the same layout. Integers are 0, which is a valid index."""
        dtype = self.dtype if tensor.is_floating_point() else tensor.dtype
        extent = 1 + sum(
            (n - 1) * step for n, step in zip(tensor.shape, tensor.stride(), strict=True) if n
        )
        memory = torch.full((extent,), int(tensor.is_floating_point()), dtype=dtype)
        return memory.as_strided(tensor.shape, tensor.stride())

    def _like(self, like: Tensor, entries: Any) -> Traced:
        is_flat, entries = isinstance(entries, list), np.asarray(entries, object)
        if is_flat or entries.size == like.numel():
            entries = entries.reshape(like.shape)
        entries = np.broadcast_to(entries, like.shape)
        if like.dtype == torch.bool:
            entries = cast(entries, like.dtype)
        return self._laid_out(self.tensor(map(scalar, entries.flat), like.shape, like.dtype), like)

    def _decompose(self, func: Any, name: str, args: Any, kwargs: Any) -> Any:
        """torch can write most of its long tail in simpler operators."""
        decomposition = decomposition_of(func)
        if decomposition is None or self._depth > _DEEPEST_DECOMPOSITION:  # some go in a circle
            self._unknown(name)
        self._depth += 1
        try:
            with self:
                return decomposition(*args, **kwargs)
        except FuseError as error:
            if "the operator" not in str(error):
                raise
            self.fault = None
            self._unknown(name)
        finally:
            self._depth -= 1

    def _unknown(self, name: str) -> NoReturn:
        self.refuse(
            f"the operator {name} is not known to fuse. Write it with simpler ones, or "
            "apply it outside"
        )


def _objects(entries: Sequence[Scalar], shape: Sequence[int]) -> np.ndarray:
    return np.fromiter(entries, object, len(entries)).reshape(shape)


def _fills_by_mask(target: Tensor, indices: Any, value: Tensor, accumulate: bool = False) -> bool:
    """As ``x[x < 0] = 0`` does."""
    by_one_mask = len(indices) == 1 and indices[0].dtype == torch.bool
    return by_one_mask and value.dim() == 0 and not accumulate


def _indices_in(named: dict[str, Any]) -> Iterator[Tensor]:
    return (x for x in leaves(map(named.get, _INDICES)) if isinstance(x, Tensor))


def _only_moves(named: dict[str, Any]) -> bool:
    return not (named.get("accumulate") or named.get("reduce"))


def _cost(name: str, args: Any, likes: Any) -> int:
    """Roughly, in steps. It is known before they are taken."""
    sizes = [x.numel() for x in leaves([args, likes]) if isinstance(x, Tensor)]
    is_cubic = "mm" in name or "linalg" in name or "cholesky" in name
    inner = max((x.shape[-1] for x in leaves(args) if isinstance(x, Tensor) and x.dim()), default=1)
    return (
        max(sizes)
        * (inner if is_cubic and name not in ("linalg_vector_norm", "linalg_cross") else 1)
        - 1
    )
