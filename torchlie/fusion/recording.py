"""Runs a body on tensors of symbolic scalars, and returns the program that it computes.

This happens in the caller's thread and under no lock, since the body may read thread-local values
or wait for an import.
"""

import re
import sys
from collections.abc import Callable, Sequence
from contextvars import ContextVar, copy_context
from functools import partial
from operator import is_not, itemgetter
from types import FunctionType, MethodType
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..autograd.operation import recorder
from ..backends.torch_internals import default_thread_state, hidden_from_dynamo
from ..symbolic.linalg import Element, Shape, from_entries
from ..symbolic.program import Program, trace
from ..symbolic.series import epsilon
from .errors import FuseError, expecting_a_batch
from .reads import Calls, call_observably, noting
from .recorder import Recorder
from .traced import COUNTING, Selection
from .watching import Watch

Inputs = Sequence[tuple[Shape, torch.dtype]]
Container = Callable[[Sequence[Tensor]], Any]

_MAX_NESTING = 16
# The bodies in these modules are known to compute the same each time, so they are run only once.
_TRUSTED = ("torchlie.cameras", "torchlie.kinematics.", "torchlie.optim.", "torchlie.ransac.")
_depth = ContextVar("depth", default=0)
_MISSING_AXIS = re.compile("too many indices|Dimension out of range|tensor has no dim|0-dim tensor")


class Recording(NamedTuple):
    """All that is learnt by running a body.

    Attributes:
        program: The arithmetic from one element of each argument to the results.
        dtypes: The dtype of each result.
        container: A function that arranges the results as the body did.
        watch: The Python values that are built into the program.
    """

    program: Program
    dtypes: list[torch.dtype]
    container: Container
    watch: Watch


@hidden_from_dynamo
def record(
    label: str,
    body: Callable[..., Any],
    inputs: Inputs,
    constants: dict[str, Any],
    dtype: torch.dtype,
) -> Recording:
    """Record ``body`` for elements of the given shapes and dtypes, in the precision ``dtype``."""
    new = partial(Recorder, label, body, dtype)
    with noting(None), default_thread_state():
        return call_observably(copy_context().run, _record_twice, new, inputs, constants)


def _record_twice(
    new: Callable[[], Recorder], inputs: Inputs, constants: dict[str, Any]
) -> Recording:
    first, second, calls = new(), new(), Calls()
    _depth.set(_depth.get() + 1)
    if _depth.get() > _MAX_NESTING:
        raise first.error("it calls itself without end", sys._getframe())
    roots = {"the function": first.body, **constants}
    is_function = type(first.body) in (FunctionType, MethodType)
    is_trusted = is_function and str(first.body.__module__).startswith(_TRUSTED)
    try:
        program, dtypes, container = _record(
            first, inputs, constants, calls if is_trusted else None
        )
    except Exception as error:
        if not isinstance(error, FuseError) and _lacks_an_axis(error, new(), inputs, constants):
            raise expecting_a_batch(first.label, [shape for shape, _ in inputs], error) from error
        raise
    # The first run has done the imports and filled the caches, so the second is like any later one.
    if is_trusted:
        second = first
    elif repr(program) != repr(_record(second, inputs, constants, calls)[0]):
        raise first.error(
            "it computes something else each time it runs, as from a clock or Python's random "
            "numbers. Compute that outside, and pass it as an argument",
            frame=None,
        )
    watch = Watch(first.label, roots, calls, second.outside_tensors, second.nested_watches)
    return Recording(program, dtypes, container, watch)


def _lacks_an_axis(
    error: Exception, mode: Recorder, inputs: Inputs, constants: dict[str, Any]
) -> bool:
    """Tell whether torch says so, or the body that raised ``error`` works on a batch of one."""
    if isinstance(error, IndexError) and _MISSING_AXIS.search(str(error)):
        return True
    try:
        _record(mode, [((1, *shape), dtype) for shape, dtype in inputs], constants)
    except Exception:
        return False
    return True


def _record(
    mode: Recorder, inputs: Inputs, constants: dict[str, Any], calls: Calls | None = None
) -> tuple[Program, list[torch.dtype], Container]:
    """Run the body once, and collect in ``calls`` the Python functions that it calls."""
    returned: list[Any] = []

    def formula(*elements: Element) -> list[Element]:
        pairs = zip(elements, inputs, strict=True)
        arguments = [mode.tensor(element.entries, *kind) for element, kind in pairs]
        token = recorder.set(mode.call_operation)
        try:
            with mode, noting(calls):
                returned.append(mode.body(*arguments, **constants))
        except Exception:
            if mode.fault is None:
                raise
        finally:
            recorder.reset(token)
        if mode.fault is not None:  # The body may have caught it.
            raise mode.fault
        for argument, element in zip(arguments, elements, strict=True):
            if any(map(is_not, mode.entries(argument).flat, element.entries)):
                raise mode.error("it changes an argument in place. Change a clone() of it", None)
        return [_as_element(mode, result) for result in _results(mode, returned[0])]

    mode.check_size(sum(torch.Size(shape).numel() for shape, _ in inputs), None)
    epsilon.set(torch.finfo(mode.dtype).eps)
    program = trace(formula, [shape for shape, _ in inputs], keep_custom_rules=True)
    [result] = returned
    kind = type(result) if type(result).__module__ == "torch.return_types" else tuple
    container = itemgetter(0) if isinstance(result, Tensor) else getattr(result, "_make", kind)
    return program, [each.dtype for each in _results(mode, result)], container


def _results(mode: Recorder, returned: Any) -> Sequence[Tensor]:
    results = returned if isinstance(returned, tuple | list) else [returned]
    if not results or not all(isinstance(r, Tensor) and r.numel() for r in results):
        kinds = ", ".join(type(result).__name__ for result in results)
        raise mode.error(
            f"it must return a tensor or a tuple of tensors, none empty; got {kinds}", None
        )
    return results


def _as_element(mode: Recorder, result: Tensor) -> Element:
    if isinstance(result, Selection):
        raise mode.error(COUNTING, None)
    entries = mode.indexing.guarded(mode.operands(result), result.dtype)
    return from_entries(entries.flat, tuple(result.shape))
