"""A formula together with the shapes of the tensors that it takes and returns."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from .._utils.checks import Argument, broadcast_batches, check_same_device, promoted_dtype
from ..symbolic.linalg import Element, Shape
from ..symbolic.program import Program, trace
from ..symbolic.series import epsilon

# A reduction gives the batch shape of an output:
# - None keeps the broadcast batch of all the inputs;
# - "last" sums over its last axis, and leaves that with length 1;
# - "all" sums over the whole batch;
# - an index sums down to the batch of that input, as the input's gradient must.
Reduction = int | Literal["last", "all"] | None


class Call(NamedTuple):
    """The shapes and the promoted dtype of a kernel's checked arguments.

    Input i has the shape ``batches[i] + shapes[i]``, and ``batch`` is the broadcast of ``batches``.
    """

    shapes: tuple[Shape, ...]
    batches: tuple[Shape, ...]
    batch: Shape
    output_batches: tuple[Shape, ...]
    dtype: torch.dtype


class Kernel:
    """A formula that is applied to every element of a batch, in one pass.

    ``label`` names it in messages, and ``reductions`` has an entry for each output. Its programs,
    machine code and plans are cached on it, so they are freed with it.
    """

    def __init__(
        self,
        label: str,
        formula: Callable[..., Sequence[Element]],
        arguments: tuple[Argument, ...],
        reductions: tuple[Reduction, ...] = (None,),
    ) -> None:
        self.label = label
        self.formula = formula
        self.arguments = arguments
        self.reductions = reductions
        self.programs: dict[Any, Program] = {}
        self.schedules: dict[Any, Any] = {}
        self.launchers: dict[Any, Any] = {}
        self.plans: dict[Any, Any] = {}
        self.latest: tuple[Any, Any] = (None, None)  # This is the last key and its plan.

    def check(self, tensors: Sequence[Tensor]) -> Call:
        """Check the tensors' types, shapes and devices, and describe the call."""
        if len(tensors) != len(self.arguments):
            raise TypeError(
                f"{self.label}: takes {len(self.arguments)} tensors, got {len(tensors)}"
            )
        shapes = tuple(a.check(self.label, t) for a, t in zip(self.arguments, tensors, strict=True))
        check_same_device(self.label, tensors)
        batches = tuple(
            tuple(t.shape[: t.dim() - len(s)]) for t, s in zip(tensors, shapes, strict=True)
        )
        batch = broadcast_batches(self.label, batches)
        if "last" in self.reductions and not batch:
            raise ValueError(f"{self.label}: the arguments have no batch axis to sum over")
        kinds = {None: batch, "last": (*batch[:-1], 1), "all": ()}
        output_batches = tuple(
            batches[r] if isinstance(r, int) else kinds[r] for r in self.reductions
        )
        return Call(shapes, batches, batch, output_batches, promoted_dtype(tensors))

    def program(self, shapes: tuple[Shape, ...], dtype: torch.dtype) -> Program:
        """Trace the formula, once, with series that are long enough for ``dtype``."""
        if (shapes, dtype) not in self.programs:
            epsilon.set(torch.finfo(dtype).eps)
            self.programs[shapes, dtype] = trace(self.formula, shapes)
        return self.programs[shapes, dtype]
