"""How a batch is laid out for a fused kernel.

A kernel walks an ``outer × inner`` grid of rows. A *dense* operand has an element per row. A
*shared* one has an element per outer index, which is how one pose acts on many points without
being copied, and a *cycled* one has an element per inner index. An output that is summed over the
inner rows is summed as it is made, into a partial sum for each *task*, a fixed run of inner rows;
so results do not depend on the number of threads.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._utils.checks import working_dtype
from ..symbolic.linalg import Shape
from .kernel import Call, Kernel

_COPY_COST = 3  # An entry that must be copied is read, written and read again.


class Variant(NamedTuple):
    """A kernel with the shapes, dtype and broadcasting that its machine code is built for."""

    kernel: Kernel
    shapes: tuple[Shape, ...]
    dtype: torch.dtype
    shared_inputs: tuple[bool, ...]
    summed_outputs: tuple[bool, ...]
    cycled_inputs: frozenset[int] = frozenset()
    short_inner: int = 0  # Unless this is 0, the kernel serves at most so many inner rows.


class View(NamedTuple):
    """The arguments of ``as_strided`` that put an input in the order that a kernel reads it."""

    size: Shape
    stride: Shape

    def is_contiguous(self) -> bool:
        """Tell whether the entries lie in memory in row-major order, with no gaps."""
        axes = enumerate(zip(self.size, self.stride, strict=True))
        return all(n == 1 or s == math.prod(self.size[a + 1 :]) for a, (n, s) in axes)


class Grid:
    """A split of a call's batch axes into outer and inner ones."""

    def __init__(
        self, kernel: Kernel, call: Call, tensors: Sequence[Tensor], inner: set[int]
    ) -> None:
        """Make ``inner`` the inner axes. If it is empty, all are, and every operand is dense."""
        self.call, axes = call, range(len(call.batch))
        self.outer_axes = [a for a in axes if a not in inner and call.batch[a] > 1 and inner]
        self.inner_axes = [a for a in axes if a not in self.outer_axes]
        self.order = self.outer_axes + self.inner_axes
        self.in_order = not self.outer_axes or max(self.outer_axes) < min(inner)
        self.outer = math.prod(call.batch[a] for a in self.outer_axes)
        self.inner = math.prod(call.batch) // self.outer

        repeated = _repeated_axes(call, tensors)
        shared = tuple(bool(inner) and inner <= own for own in repeated)
        cycled = frozenset(
            index
            for index, own in enumerate(repeated)
            if self.outer_axes and own.issuperset(self.outer_axes) and not shared[index]
        )
        summed = tuple(bool(inner) and inner <= own for own in _summed_axes(call))
        self.variant = Variant(
            kernel, call.shapes, working_dtype(call.dtype), shared, summed, cycled
        )
        self.views = [self._view(index, tensor) for index, tensor in enumerate(tensors)]

    def _view(self, index: int, tensor: Tensor) -> View:
        call, variant = self.call, self.variant
        axes = self.inner_axes if index in variant.cycled_inputs else self.order
        axes = self.outer_axes if variant.shared_inputs[index] else axes
        strides = _batch_strides(tensor, call.batches[index], len(call.batch))
        size = (*(call.batch[a] for a in axes), *call.shapes[index])
        element_strides = tensor.stride()[len(call.batches[index]) :]
        return View(size, (*(strides[a] for a in axes), *element_strides))

    def cost(self) -> float:
        """Estimate how many entries go through memory."""
        call, variant = self.call, self.variant
        cost = sum(math.prod(v.size) * (1 if v.is_contiguous() else _COPY_COST) for v in self.views)
        elements = variant.kernel.program(call.shapes, variant.dtype).output_shapes
        for element, summed, batch in zip(
            elements, variant.summed_outputs, call.output_batches, strict=True
        ):
            rows = self.outer if summed else self.outer * self.inner
            is_final = not summed and self.in_order and math.prod(batch) == rows
            cost += math.prod(element) * rows * (1 if is_final else _COPY_COST)
        return cost


def cheapest_grid(kernel: Kernel, call: Call, tensors: Sequence[Tensor]) -> Grid:
    """Choose the split of the batch axes that moves the least memory."""
    repeated = _repeated_axes(call, tensors)
    every_axis = {a for a, size in enumerate(call.batch) if size > 1}
    choices = [*_summed_axes(call), *repeated, *(every_axis - own for own in repeated if own)]
    distinct = [inner for i, inner in enumerate(choices) if inner and inner not in choices[:i]]
    grids = [Grid(kernel, call, tensors, inner) for inner in distinct or [set()]]
    return grids[0] if len(grids) == 1 else min(grids, key=Grid.cost)


def _repeated_axes(call: Call, tensors: Sequence[Tensor]) -> list[set[int]]:
    """List, for each input, the axes along which it is broadcast or expanded."""
    strides = (
        _batch_strides(t, b, len(call.batch)) for t, b in zip(tensors, call.batches, strict=True)
    )
    return [{a for a, s in enumerate(own) if s == 0 and call.batch[a] > 1} for own in strides]


def _summed_axes(call: Call) -> list[set[int]]:
    padded = ((1,) * (len(call.batch) - len(own)) + own for own in call.output_batches)
    return [{a for a, size in enumerate(own) if size < call.batch[a]} for own in padded]


def _batch_strides(tensor: Tensor, batch: Shape, rank: int) -> list[int]:
    own = [stride if size > 1 else 0 for size, stride in zip(batch, tensor.stride(), strict=False)]
    return [0] * (rank - len(batch)) + own
