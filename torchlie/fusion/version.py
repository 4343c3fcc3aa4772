"""A fused function for one dtype and one value of each constant, and the forms derived from it."""

from __future__ import annotations

import hashlib
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, lru_cache, partial
from numbers import Real
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.compiler import is_exporting

from .._utils.checks import Argument, promoted_dtype, widened, working_dtype
from ..autograd.operation import Operation
from ..backends.kernel import Kernel
from ..backends.torch_internals import is_intercepting, is_transforming
from ..symbolic.linalg import Element, Shape, from_entries
from ..symbolic.program import Program
from ..symbolic.scalar import OPERATIONS
from .declarations import Declared
from .jacobians import checked_argnums, with_jacobians
from .recording import record
from .totals import Loss, Total
from .watching import Watch

# A call's form is None, ("mean",), ("sum",), ("summed", keepdim) or ("jacobians", argnums, side).
Form = tuple[Any, ...] | None

_CPU = torch.device("cpu")
_serials: dict[str, Iterator[int]] = {}


class Parameter(NamedTuple):
    """One argument of a version.

    Attributes:
        name: Its name in messages.
        shape: The shape of one element.
        formulas: The formulas of its group, or None if it is not declared as one.
        dtype: The dtype that the body sees.
        is_converted: Whether it comes as a number, a mask or integers. Kernels take only floats.
    """

    name: str
    shape: Shape
    formulas: Any
    dtype: torch.dtype
    is_converted: bool


class Layout(NamedTuple):
    """The ``parameters`` of a version, its results' ``dtype`` and its ``working`` precision."""

    parameters: tuple[Parameter, ...]
    dtype: torch.dtype
    working: torch.dtype


def layout_of(
    label: str, names: Sequence[str], declared: Sequence[Declared], arguments: Sequence[Any]
) -> Layout:
    """Check the arguments against their declarations, and choose the dtypes."""
    tensors = [x for x in arguments if isinstance(x, Tensor)]
    floats = [x for x in tensors if x.is_floating_point()]
    dtype = promoted_dtype(floats) if floats else torch.get_default_dtype()
    # float32 would round a long integer, such as a time stamp.
    has_longs = any(x.dtype in (torch.int32, torch.int64) and not x.is_mps for x in tensors)
    working = torch.float64 if has_longs else working_dtype(dtype)
    parameters = []
    shape: Shape
    for name, (shapes, formulas, _), x in zip(names, declared, arguments, strict=True):
        argument, seen_as = Argument(name, shapes), working
        if shapes == ((),) and tensors and isinstance(x, Real | torch.SymFloat | torch.SymInt):
            shape, seen_as = (), torch.bool if isinstance(x, bool) else seen_as
        elif isinstance(x, Tensor) and not formulas and _is_mask_or_count(x, shapes):
            shape, seen_as = argument.check_shape(label, x), x.dtype
        else:
            parameters.append(Parameter(name, argument.check(label, x), formulas, seen_as, False))
            continue
        parameters.append(Parameter(name, shape, None, seen_as, True))
    return Layout(tuple(parameters), dtype, working)


def _is_mask_or_count(x: Tensor, shapes: tuple[Shape, ...]) -> bool:
    """Accept any mask, but integers only as a number: as a vector they are likely a mistake."""
    return x.dtype == torch.bool or (
        shapes == ((),) and not (x.is_floating_point() or x.is_complex())
    )


class Version:
    """An operation, with the conversions of its arguments and results."""

    def __init__(
        self,
        operation: Operation,
        layout: Layout,
        dtypes: Sequence[torch.dtype],
        wrap: Callable[[Sequence[Any]], Any],
        watch: Watch,
    ) -> None:
        """Take the results' ``dtypes``, and ``wrap``, which arranges them for the caller."""
        self.operation, self.layout, self.dtypes, self.wrap = operation, layout, dtypes, wrap
        self.watch, self.is_outdated = watch, watch.change
        is_narrow = layout.dtype != layout.working
        must_widen = is_narrow and not all(dtype.is_floating_point for dtype in dtypes)
        self._converted = [
            i for i, each in enumerate(layout.parameters) if each.is_converted or must_widen
        ]
        is_widened = is_narrow and bool(self._converted)
        self._casts = [(i, x) for i, x in enumerate(dtypes) if is_widened or x != layout.dtype]
        self._forms: dict[Form, Version] = {}
        if watch.is_needed:
            operation.check_on_replay = watch

    @classmethod
    def record(
        cls, label: str, body: Callable[..., Any], layout: Layout, constants: dict[str, Any]
    ) -> Version:
        """Record ``body``, and make its program an operation."""
        inputs = [(parameter.shape, parameter.dtype) for parameter in layout.parameters]
        program, dtypes, container, watch = record(label, body, inputs, constants, layout.working)
        arguments = tuple(Argument(each.name, (each.shape,)) for each in layout.parameters)
        kernel = Kernel(label, partial(_replay, program), arguments, (None,) * len(dtypes))
        # Compilers cache graphs on disk by this name, so it is the same in every process.
        content = repr((program, layout.dtype))
        name = f"{label}#{hashlib.sha256(content.encode()).hexdigest()[:16]}"
        if watch.is_needed:  # Equal programs may read different variables.
            name += f"-{next(_serials.setdefault(name, itertools.count()))}"
        operation = Operation(name, kernel, tuple((shape,) for shape in program.output_shapes))
        dtypes = [layout.dtype if dtype.is_floating_point else dtype for dtype in dtypes]
        return cls(operation, layout, dtypes, container, watch)

    def __call__(self, arguments: Sequence[Any]) -> Any:
        """Run the operation on the caller's arguments."""
        return self._returned([*self.operation.outputs(self.as_floats(arguments))])

    def launch(self, arguments: Sequence[Any], preferred: str, token: object) -> Any:
        """Do the same for a call that nothing observes. ``token`` is as for ``dispatch.run``."""
        tensors = self.as_floats(arguments) if self._converted else arguments
        return self._returned(self.operation.launch(tensors, preferred, token))

    def _returned(self, results: list[Tensor]) -> Any:
        for i, dtype in self._casts:
            results[i] = results[i].to(dtype=dtype)
        return self.wrap(results)

    def as_floats(self, arguments: Sequence[Any]) -> Sequence[Tensor]:
        """Convert numbers, masks and integers to the float tensors that a kernel takes."""
        if not self._converted:
            return arguments
        tensors, dtype = list(arguments), self.layout.working
        device = next(x for x in arguments if isinstance(x, Tensor)).device
        is_traced = is_intercepting() or is_transforming()
        for i in self._converted:
            if isinstance(x := tensors[i], Tensor):
                tensors[i] = x.to(dtype=dtype)
            elif is_traced:
                tensors[i] = torch.full((), x, dtype=dtype, device=device)
            else:
                tensors[i] = _as_tensor(x, dtype, device)
        return tensors

    def in_form(self, form: Form) -> Version | Reduced:
        """Return the variant that serves ``summed``, ``reduced`` or ``jacobians``."""
        if form is None:
            return self
        if form in (("mean",), ("sum",)):
            return Reduced(self, form == ("mean",))
        if form not in self._forms:
            make = self._summed if form[0] == "summed" else self._with_jacobians
            self._forms[form] = make(*form[1:])
        return self._forms[form]

    @cached_property
    def total(self) -> Total:
        """The operation that sums the results over the batch."""
        return Total(self.operation)

    @cached_property
    def loss(self) -> Loss:
        """The operation that sums one number over the batch, and also takes its gradients."""
        return Loss(self.operation)

    def _summed(self, keepdim: bool) -> Version:
        plain, wrap, source = self.operation, self.wrap, self.operation.kernel
        reductions: Any = ("last",) * len(self.dtypes)
        kernel = Kernel(source.label, source.formula, source.arguments, reductions)
        axes = [-1 - len(shapes[0]) for shapes in plain.results]

        def squeezed(results: Sequence[Tensor]) -> Any:
            return wrap([*map(Tensor.squeeze, results, axes)])

        operation = Operation(f"{plain.name}.summed", kernel, plain.results)
        dtypes = [dtype if dtype.is_floating_point else torch.int64 for dtype in self.dtypes]
        return Version(operation, self.layout, dtypes, wrap if keepdim else squeezed, self.watch)

    def _with_jacobians(self, argnums: int | tuple[int, ...], side: str) -> Version:
        plain, wrap, count = self.operation, self.wrap, len(self.dtypes)
        parameters = self.layout.parameters
        indices = checked_argnums(plain.kernel.label, argnums, side, len(parameters))
        groups = {i: parameters[i].formulas for i in indices}
        formula, shapes = with_jacobians(plain, groups, indices, side, self.layout.working)
        label = f"{plain.kernel.label}.jacobians"
        kernel = Kernel(label, formula, plain.kernel.arguments, (None,) * len(shapes))

        def nested(results: Sequence[Tensor]) -> Any:
            starts = range(count, len(results), len(indices))
            rows = [tuple(results[k : k + len(indices)]) for k in starts]
            jacobians = [row[0] for row in rows] if isinstance(argnums, int) else rows
            return wrap(results[:count]), wrap(jacobians)

        name = f"{plain.name}.jacobians{[(i, type(groups[i]).__name__) for i in indices]}{side}"
        operation = Operation(name, kernel, tuple((shape,) for shape in shapes))
        dtypes = [*self.dtypes, *[self.layout.dtype] * (len(shapes) - count)]
        return Version(operation, self.layout, dtypes, nested, self.watch)


class Reduced:
    """A version's mean or sum, for arguments of one set of shapes."""

    def __init__(self, version: Version, is_mean: bool) -> None:
        self.version, self.is_outdated, self.is_mean = version, version.is_outdated, is_mean
        self._count: int | None = None
        self._is_scalar_loss = False

    def launch(self, arguments: Sequence[Any], preferred: str, token: object) -> Any:
        """See ``Version``. A reduction has no shorter way."""
        return self(arguments)

    def __call__(self, arguments: Sequence[Any]) -> Any:
        """Reduce inside the kernel, or by tensor operations if the call is traced or empty."""
        version, plain = self.version, self.version.operation
        tensors = version.as_floats(arguments)
        # A recorded graph must serve any batch, and vmap must not sum over its own axis.
        is_traced = is_transforming() or is_intercepting() or is_exporting()
        if self._count is None and not is_traced:
            self._count = math.prod(plain.kernel.check(tensors).batch)
            # In a narrower dtype, a gradient could underflow before a loss scale reaches it.
            is_wide = all(tensor.dtype == version.layout.working for tensor in tensors)
            self._is_scalar_loss = is_wide and plain.results == (((),),)
        if is_traced or not self._count:
            reduce = torch.mean if self.is_mean else torch.sum
            results = [
                reduce(widened(x).unsqueeze(0), tuple(range(x.dim() + 1 - len(shapes[0]))))
                for x, shapes in zip(plain.outputs(tensors), plain.results, strict=True)
            ]
        else:
            scale = 1 / self._count if self.is_mean else 1
            factor = _as_tensor(scale, version.layout.working, tensors[0].device)
            total = (
                version.loss if self._is_scalar_loss and torch.is_grad_enabled() else version.total
            )
            results = [*total.outputs((*tensors, factor))]
        dtype = version.layout.dtype
        return version.wrap([x if x.dtype == dtype else x.to(dtype) for x in results])


def _replay(program: Program, *arguments: Element) -> list[Element]:
    outputs = program.run(OPERATIONS, (x for argument in arguments for x in argument.entries))
    return list(map(from_entries, outputs, program.output_shapes))


@lru_cache(256)
def _number(value: float, dtype: torch.dtype) -> Tensor:
    with torch.inference_mode(False):
        return torch.full((), float(value), dtype=dtype, device="cpu")


def _as_tensor(value: float, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Make a 0-d tensor. It is cached only on the CPU, since a GPU's belongs to one stream."""
    if device == _CPU and value != 0:  # The cache would take -0.0 for 0.0.
        return _number(value, dtype)
    return torch.full((), value, dtype=dtype, device=device)
