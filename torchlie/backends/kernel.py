"""A formula together with the tensors it takes and gives."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from .._utils.checks import Argument, broadcast_batches, check_same_device, promoted_dtype
from ..symbolic.linalg import Element, Shape
from ..symbolic.program import Program, trace
from ..symbolic.series import epsilon

# The batch shape of an output: that of all inputs together (None); that with its last axis summed
# to length 1 ("last"); none ("all"); or that of one input, as its gradient has (its index).
Reduction = int | Literal["last", "all"] | None


class Call(NamedTuple):
    """What a kernel's checked arguments look like."""

    shapes: tuple[Shape, ...]  # of one element of each input
    batches: tuple[Shape, ...]
    batch: Shape  # the batches broadcast together
    output_batches: tuple[Shape, ...]
    dtype: torch.dtype


class Kernel:
    """One pass over a batch. All that is worked out for it is kept on it, and goes with it."""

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
        self.latest: tuple[Any, Any] = (None, None)  # of the plans, with its key

    def check(self, tensors: Sequence[Tensor]) -> Call:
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
        """The steps, with series long enough for ``dtype``."""
        if (shapes, dtype) not in self.programs:
            epsilon.set(torch.finfo(dtype).eps)
            self.programs[shapes, dtype] = trace(self.formula, shapes)
        return self.programs[shapes, dtype]
