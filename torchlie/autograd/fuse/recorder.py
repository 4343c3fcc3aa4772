"""What each of torch's operators does to traced tensors.

Such a tensor holds the indices of its scalars. An operator that only moves entries is run by
torch itself on those indices, which also gives views and assignment their meaning. One on
constants is run on their values. The others are looked up in ``operators/``.
"""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import reduce
from types import FrameType
from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor

from ...backends.torch_internals import (
    TorchDispatchMode,
    decomposition_of,
    is_composite,
    make_wrapper,
    schema_of,
    without_dispatch,
)
from ...symbolic.chain_rule import with_backward
from ...symbolic.linalg import Shape, from_entries
from ...symbolic.scalar import Scalar, detach, literal, scalar
from ..operation import Operation
from .arguments import by_name, leaves, mapped
from .errors import FuseError, located
from .operators import OPERATORS, Call, Unsupported, cast
from .traced import READING, Traced
from .twins import Twins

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
_LIKE = ("zeros_like", "ones_like", "full_like", "empty_like")


class Recorder(TorchDispatchMode):
    def __init__(self, label: str, body: Callable[..., Any], dtype: torch.dtype) -> None:
        super().__init__()
        self.label, self.body, self.dtype = label, body, dtype
        self.fault: FuseError | None = None
        self.outside_tensors: list[Tensor] = []  # whose values are built into the kernel
        self._scalars: list[Scalar] = [scalar(0)]  # first, what torch pads with
        self._steps = self._depth = 0
        self._twins = Twins()
        self._is_suspended = False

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
    def suspended(self) -> Iterator[None]:
        before, self._is_suspended = self._is_suspended, True
        try:
            yield
        finally:
            self._is_suspended = before

    def check_size(self, entries: int, frame: FrameType | None) -> None:
        if entries > _MOST_ENTRIES:
            self.fault = self.error(
                f"{entries:,} entries are too many, over {_MOST_ENTRIES:,}. The body is about "
                "one element: let a batch axis hold the many, and sum over it with .summed()",
                frame,
            )
            raise self.fault

    def _count(self, steps: int) -> None:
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

    def _constant(self, value: Tensor) -> Traced:
        self.check_size(value.numel(), sys._getframe())
        if value.is_complex():
            self.refuse("it uses complex numbers. Keep the real and imaginary parts apart")
        return self.tensor(map(scalar, value.flatten().tolist()), tuple(value.shape), value.dtype)

    def entries(self, tensor: Traced) -> np.ndarray:
        self._check_own(tensor)
        return _objects([self._scalars[i] for i in tensor.ids.numpy().flat], tensor.shape)

    def result(self, tensor: Tensor) -> np.ndarray:
        return self._operands(tensor)  # type: ignore[arg-type]

    def _operands(self, tensor: Traced) -> np.ndarray:
        """With constants that round as torch's do, and do not fold."""
        entries = self.entries(tensor)
        kept = [x if x.value is None else self._literal(x.value) for x in entries.flat]
        return _objects(kept, entries.shape)

    def _literal(self, value: float) -> Scalar:
        with np.errstate(over="ignore"):
            return literal(float(np.float32(value)) if self.dtype == torch.float32 else value)

    def _is_constant(self, tensor: Traced) -> bool:
        return all(self._scalars[i].value is not None for i in tensor.ids.numpy().flat)

    def value(self, tensor: Traced, otherwise: str) -> Tensor:
        if not self._is_constant(tensor):
            self.refuse(otherwise)
        values = [x.value for x in self.entries(tensor).flat]
        return torch.tensor(values, dtype=torch.float64).to(tensor.dtype).view(tensor.shape)

    def _check_own(self, tensor: Tensor) -> None:
        if not (isinstance(tensor, Traced) and tensor.recorder is self):
            self.refuse(
                f"it uses a tensor of shape {tuple(tensor.shape)} from outside, whose values would "
                "be baked in and get no gradient. Pass it as an argument"
            )
        if self._twins.is_stale(tensor.ids):
            self.refuse(
                "a tensor and its detach() are both used, and one is changed in place. Change a "
                "clone(); y + (value - y).detach() is a value with the gradient of y"
            )

    def call_operation(self, operation: Operation, tensors: Sequence[Any]) -> list[Tensor]:
        """A group's operation or another fused function, for each element of a small batch."""
        kernel = operation.kernel
        with self.suspended():
            call = kernel.check(tensors)
            self._check_inputs(tensors)
            program = kernel.program(call.shapes, self.dtype)
            self._count(len(program.steps) * torch.Size(call.batch).numel())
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
        for tensor in tensors:
            self._check_own(tensor)
        are_constant = all(map(self._is_constant, tensors))
        if not (are_constant or torch.is_grad_enabled()):
            self.refuse(
                "no_grad and custom autograd Functions would lose their effect. Use detach(), as "
                "in y + (value - y).detach() for a value with the gradient of y"
            )
        return are_constant

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if self._is_suspended:
            return func(*args, **kwargs)
        self._count(1)
        name = func.overloadpacket.__name__
        if func.namespace != "aten":  # it may have an operator's name, and other arguments
            name = f"{func.namespace}.{name}"
        if name in ("lift_fresh", "lift_fresh_copy") and not isinstance(args[0], Traced):
            return self._constant(args[0])
        if is_composite(func):  # as one that is called from in here
            with self:
                return func.decompose(*args, **kwargs)
        if torch.Tag.nondeterministic_seeded in func.tags:
            self.refuse(
                f"it draws random numbers ({name}). Draw them outside, and pass them as an argument"
            )
        tensors = [x for x in leaves((*args, *kwargs.values())) if isinstance(x, Tensor)]
        if name in _LIKE or name.startswith("new_"):  # only a shape and a dtype are taken
            args, tensors = (torch.empty(args[0].shape, dtype=args[0].dtype), *args[1:]), []
        if name == "clamp_min_" and not torch.is_grad_enabled():  # as cosine_similarity does
            return self._clamp_unseen(*args)
        are_constant = self._check_inputs(tensors)
        if "device" in kwargs:
            kwargs["device"] = torch.device("cpu")
        if "out" in kwargs:
            self.refuse(f"it calls {name} with out=. Use the result")
        if torch.Tag.inplace_view in func.tags:
            return self._reshape_in_place(func, name, args)
        if schema_of(func).is_mutable:
            return self._in_place(func, name, args, kwargs)
        if name == "detach":
            return self._detach(args[0])
        if func.is_view:
            return self._move(func, args, kwargs)
        if are_constant:
            return self._on_constants(func, name, args, kwargs)
        if name == "index_put" and _fills_by_mask(*args):
            target, [mask], value = args[:3]
            with self:
                return target.masked_fill(mask[(..., *[None] * (target.dim() - mask.dim()))], value)
        if name in _MOVES and _only_moves(by_name(func, args, kwargs)):
            return self._move(func, args, kwargs)
        return self._compute(func, name, args, kwargs)

    def _detach(self, source: Traced) -> Traced:
        entries = [x if x.value is not None else detach(x) for x in self.entries(source).flat]
        twin = self._laid_out(self.tensor(entries, source.shape, source.dtype), source.ids)
        self._twins.pair(source.ids, twin.ids)
        return twin

    def _laid_out(self, tensor: Traced, like: Tensor) -> Traced:
        """Strides decide whether ``reshape`` and ``contiguous`` give a view or a copy."""
        if like.is_contiguous():
            return tensor
        return self._wrap(torch.empty_like(like, dtype=torch.int64).copy_(tensor.ids), tensor.dtype)

    def _on_constants(self, func: Any, name: str, args: Any, kwargs: Any) -> Any:
        args, kwargs = mapped(
            lambda x: self.value(x, "") if isinstance(x, Traced) else x, (args, kwargs)
        )
        results = func(*args, **kwargs)
        return mapped(
            lambda x: self._laid_out(self._constant(x.zero_() if "empty" in name else x), x),
            results,
        )

    def _in_place(self, func: Any, name: str, args: Any, kwargs: Any) -> Traced:
        target, *rest = args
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
                if packet is None or not name.endswith("_"):
                    self._unknown(name)
                result = packet(*args, **kwargs)
            result = result.to(target.dtype)
        target.ids.copy_(result.ids.clone())
        self._twins.note_change(target.ids)
        return target

    def _clamp_unseen(self, target: Tensor, low: Any) -> Tensor:
        """The value is raised, and the gradient passes as if it were not."""
        with self, torch.enable_grad():
            return target.copy_(target.where(~(target < low), target - target.detach() + low))

    def _reshape_in_place(self, func: Any, name: str, args: Any) -> Traced:
        target, *rest = args
        if name not in ("squeeze_", "unsqueeze_", "t_", "transpose_"):
            self._unknown(name)
        target.ids = func(target.ids.detach(), *rest)
        with without_dispatch():
            return func(target, *rest)

    def _move(self, func: Any, args: Any, kwargs: Any) -> Any:
        if schema_of(func).overload_name == "dtype":
            self.refuse("it views the bits of a number as another dtype")
        dtypes = []

        def ids(tensor: Traced) -> Tensor:
            dtypes.append(tensor.dtype)
            return tensor.ids

        def indices(tensor: Traced) -> Tensor:
            return self.value(tensor, "it indexes by a computed value or mask. Use torch.where")

        named = by_name(func, args, kwargs)
        moved = {
            key: mapped(indices if key in _INDICES else ids, value) for key, value in named.items()
        }
        if "value" in named:
            moved["value"] = self._constant(
                torch.tensor(named["value"], dtype=dtypes[0])
            ).ids.item()
        results = func(*[moved.pop(key) for key in [*named][: len(args)]], **moved)
        dtype = reduce(torch.promote_types, dtypes)
        return mapped(lambda x: self._wrap(x, dtype), results)

    def _compute(self, func: Any, name: str, args: Any, kwargs: Any) -> Any:
        if name in ("_local_scalar_dense", "equal", "is_nonzero", "allclose", "nonzero"):
            self.refuse(READING)
        if name == "_linalg_check_errors":
            return None
        if name not in OPERATORS:
            return self._decompose(func, name, args, kwargs)
        # torch itself checks the shapes, and tells those and the dtypes of the results.
        stand_ins = mapped(self._stand_in, (args, kwargs))
        likes = func(*stand_ins[0], **stand_ins[1])
        named = by_name(func, args, kwargs, defaults=True)
        self._count(_cost(name, args, likes))
        try:
            results = OPERATORS[name](
                Call(named, likes, self._literal), *mapped(self._operands, [*named.values()])
            )
        except Unsupported as fault:
            self.refuse(str(fault))
        if isinstance(likes, Tensor):
            return self._like(likes, results)
        return tuple(map(self._like, likes, results))

    def _stand_in(self, tensor: Traced) -> Tensor:
        dtype = self.dtype if tensor.is_floating_point() else tensor.dtype
        return torch.ones_like(tensor.ids, dtype=dtype)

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
    is_mask = len(indices) == 1 and indices[0].dtype == torch.bool
    return is_mask and value.dim() == 0 and not accumulate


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
