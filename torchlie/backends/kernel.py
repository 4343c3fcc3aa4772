"""A formula together with the tensors it takes and gives."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache
from inspect import signature
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..formulas.chain_rule import pullback
from ..formulas.linalg import Element, Matrix, Shape, Vector
from ..formulas.program import Program, trace
from ..formulas.series import epsilon
from .checks import Argument, broadcast_batches, check_same_device, promoted_dtype

# Graphs made by a compiler refer to kernels by name.
OPERATIONS: dict[str, Operation] = {}


class Call(NamedTuple):
    """What a kernel's checked arguments look like."""

    shapes: tuple[Shape, ...]  # of one element of each input
    batches: tuple[Shape, ...]
    batch: Shape  # the batches broadcast together
    output_batches: tuple[Shape, ...]
    dtype: torch.dtype


class Kernel:
    """One pass, forward or backward. ``gradients`` lists the inputs it gives the gradients of."""

    def __init__(
        self,
        label: str,
        formula: Callable[..., Sequence[Element]],
        arguments: tuple[Argument, ...],
        gradients: tuple[int, ...] = (),
    ) -> None:
        self.label = label
        self.formula = formula
        self.arguments = arguments
        self.gradients = gradients

    def check(self, tensors: Sequence[Tensor]) -> Call:
        if len(tensors) != len(self.arguments):
            raise TypeError(
                f"{self.label}: takes {len(self.arguments)} tensors, got {len(tensors)}"
            )
        shapes = tuple(a.check(self.label, t) for a, t in zip(self.arguments, tensors, strict=True))
        check_same_device(self.label, tensors)
        batches = tuple(tuple(t.shape[: -len(s)]) for t, s in zip(tensors, shapes, strict=True))
        batch = broadcast_batches(self.label, batches)
        output_batches = tuple(batches[i] for i in self.gradients) or (batch,)
        return Call(shapes, batches, batch, output_batches, promoted_dtype(tensors))


@cache
def program_of(kernel: Kernel, shapes: tuple[Shape, ...], dtype: torch.dtype) -> Program:
    """The kernel's steps, with series long enough for ``dtype``."""
    epsilon.set(torch.finfo(dtype).eps)
    return trace(kernel.formula, shapes)


class Operation:
    """A forward formula and its backward, which the chain rule supplies if none is given.

    A backward formula that has a parameter to spare is handed the result, before the gradient.
    """

    def __init__(
        self,
        label: str,
        formula: Callable[..., Element],
        arguments: Sequence[Argument],
        result: Shape,
        backward: Callable[..., Any] | None = None,
    ) -> None:
        self.label = label
        self.name = label if label not in OPERATIONS else f"{label}#{len(OPERATIONS)}"
        self.forward = Kernel(label, lambda *args: [formula(*args)], tuple(arguments))
        self._backward = backward or (lambda *args: pullback(formula, args[:-1], args[-1]))
        self.keeps_result = (
            backward is not None and len(signature(backward).parameters) > len(arguments) + 1
        )
        extras = ("result", "grad") if self.keeps_result else ("grad",)
        self._backward_arguments = (*arguments, *(Argument(name, (result,)) for name in extras))
        self._kernels: dict[tuple[int, ...], Kernel] = {(): self.forward}
        OPERATIONS[self.name] = self

    def kernel(self, gradients: tuple[int, ...]) -> Kernel:
        """The backward kernel for these inputs alone, or for none the forward kernel."""
        if gradients not in self._kernels:

            def formula(*args: Element) -> list[Element]:
                grads = self._backward(*args)
                return (
                    [grads] if isinstance(grads, Vector | Matrix) else [grads[i] for i in gradients]
                )

            label = f"{self.label} backward"
            self._kernels[gradients] = Kernel(label, formula, self._backward_arguments, gradients)
        return self._kernels[gradients]
