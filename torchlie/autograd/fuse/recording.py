"""Running a body once, on tensors whose entries are recorded scalars."""

import sys
import threading
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from operator import itemgetter
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._threads import Errand
from ...backends.forks import fork_safe_lock
from ...symbolic.linalg import Element, Shape, from_entries
from ...symbolic.program import Program, trace
from ...symbolic.series import epsilon
from ..operation import recorder
from .recorder import Recorder

_DEEPEST_NESTING = 16
# torch keeps a note of open dispatch modes that all threads share.
_lock = fork_safe_lock()


class Recording(NamedTuple):
    program: Program
    dtypes: list[torch.dtype]  # of the results
    container: Callable[[Sequence[Tensor]], Any]  # arranges them as the body did


class _Recording(Errand[Recording]):
    """A thread of its own starts clear of the caller's modes, transforms, autocast and compiler."""

    def __init__(self, work: Callable[[], Recording]) -> None:
        super().__init__(work, "torchlie.fuse")
        self.depth: int = getattr(threading.current_thread(), "depth", 0) + 1


def record(
    label: str,
    body: Callable[..., Any],
    inputs: Sequence[tuple[Shape, torch.dtype]],
    constants: dict[str, Any],
    dtype: torch.dtype,
) -> Recording:
    def twice() -> Recording:
        first, second = (_record(Recorder(label, body, dtype), inputs, constants) for _ in range(2))
        if repr(first.program) != repr(second.program):
            raise Recorder(label, body, dtype).error(
                "it computes something else each time it runs, as from a clock or Python's random "
                "numbers. Compute that outside, and pass it as an argument",
                frame=None,
            )
        return first

    thread = _Recording(twice)
    if thread.depth > _DEEPEST_NESTING:
        raise Recorder(label, body, dtype).error("it calls itself without end", sys._getframe())
    with _lock if thread.depth == 1 else nullcontext():
        thread.start()
        return thread.result()


def _record(
    mode: Recorder, inputs: Sequence[tuple[Shape, torch.dtype]], constants: dict[str, Any]
) -> Recording:
    returned: list[Any] = []

    def formula(*elements: Element) -> list[Element]:
        arguments = [
            mode.tensor(e.entries, *kind) for e, kind in zip(elements, inputs, strict=True)
        ]
        token = recorder.set(mode.call_operation)
        try:
            with mode:
                returned.append(mode.body(*arguments, **constants))
        except Exception:
            if mode.fault is None:
                raise
        finally:
            recorder.reset(token)
        if mode.fault is not None:  # even if the body has caught it
            raise mode.fault
        for argument, element in zip(arguments, elements, strict=True):
            if any(
                a is not b
                for a, b in zip(mode.entries(argument).flat, element.entries, strict=True)
            ):
                raise mode.error("it changes an argument in place. Change a clone() of it", None)
        return [
            from_entries(mode.result(r).flat, tuple(r.shape)) for r in _results(mode, returned[0])
        ]

    mode.check_size(sum(torch.Size(shape).numel() for shape, _ in inputs), None)
    epsilon.set(torch.finfo(mode.dtype).eps)
    program = trace(formula, [shape for shape, _ in inputs], keep_slopes=True)
    [result] = returned
    kind = type(result) if type(result).__module__ == "torch.return_types" else tuple
    container = itemgetter(0) if isinstance(result, Tensor) else getattr(result, "_make", kind)
    return Recording(program, [each.dtype for each in _results(mode, result)], container)


def _results(mode: Recorder, returned: Any) -> Sequence[Tensor]:
    results = returned if isinstance(returned, tuple | list) else [returned]
    if not results or not all(isinstance(r, Tensor) and r.numel() for r in results):
        kinds = ", ".join(type(result).__name__ for result in results)
        raise mode.error(
            f"it must return a tensor or a tuple of tensors, none empty; got {kinds}", None
        )
    return results
