"""How a batch is laid out for a fused kernel, and the one place where memory is handed to one.

A kernel walks an ``outer × inner`` grid of rows. A *dense* operand has an element per row. A
*shared* one has an element per outer index, which is how one pose acts on many points without
being copied. The gradient of a shared input is summed as it is made, into a partial sum for each
*task*, a fixed run of inner rows; so results do not depend on the number of threads.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..formulas.linalg import Shape
from .checks import working_dtype
from .kernel import Call, Kernel, program_of
from .pages import LARGE_BYTES, advise_huge_pages


class Variant(NamedTuple):
    """All that the machine code of a kernel depends on."""

    kernel: Kernel
    shapes: tuple[Shape, ...]
    dtype: torch.dtype
    shared_inputs: tuple[bool, ...]
    summed_outputs: tuple[bool, ...]


class Launcher(NamedTuple):
    """``start(outer, inner, *inputs, *outputs)``, on addresses or else on tensors.

    It returns something true if it found no memory to work in.
    """

    start: Callable[..., Any]
    rows_per_task: int
    takes_addresses: bool


class Grid:
    """The split of a call's batch axes into outer and inner ones."""

    def __init__(self, kernel: Kernel, call: Call, tensors: Sequence[Tensor]) -> None:
        self.call = call
        axes = range(len(call.batch))
        self.strides = [
            _batch_strides(t, b, len(axes)) for t, b in zip(tensors, call.batches, strict=True)
        ]
        repeated = [{a for a in axes if s[a] == 0 and call.batch[a] > 1} for s in self.strides]
        broadcast = [
            {a for a in axes if _size(b, a - len(axes)) < call.batch[a]} for b in call.batches
        ]
        # Broadcast inputs have first say: only their gradients can be summed in the kernel.
        inner = next(filter(None, broadcast + repeated), set())
        self.outer_axes = [a for a in axes if a not in inner] if inner else []
        self.order = self.outer_axes + [a for a in axes if a not in self.outer_axes]
        self.outer = math.prod(call.batch[a] for a in self.outer_axes)
        self.inner = math.prod(call.batch) // self.outer

        self.variant = Variant(
            kernel,
            call.shapes,
            working_dtype(call.dtype),
            tuple(bool(inner) and inner <= own for own in repeated),
            tuple(bool(inner) and inner <= broadcast[i] for i in kernel.gradients) or (False,),
        )

    def view(self, index: int, tensor: Tensor) -> tuple[Shape, Shape]:
        """The size and stride that show an input's elements in the order the kernel reads them."""
        shape = self.call.shapes[index]
        axes = self.outer_axes if self.variant.shared_inputs[index] else self.order
        size = (*(self.call.batch[a] for a in axes), *shape)
        return size, (*(self.strides[index][a] for a in axes), *tensor.stride()[-len(shape) :])


def _size(batch: Shape, axis_from_end: int) -> int:
    return batch[axis_from_end] if -axis_from_end <= len(batch) else 1


def _batch_strides(tensor: Tensor, batch: Shape, rank: int) -> list[int]:
    own = [stride if size > 1 else 0 for size, stride in zip(batch, tensor.stride(), strict=False)]
    return [0] * (rank - len(batch)) + own


def _is_packed(size: Shape, stride: Shape) -> bool:
    return all(
        n == 1 or s == math.prod(size[a + 1 :])
        for a, (n, s) in enumerate(zip(size, stride, strict=True))
    )


def describe(tensor: Tensor) -> tuple[Any, ...]:
    """Everything about a tensor that a plan depends on."""
    return type(tensor), tensor.shape, tensor.stride(), tensor.dtype, tensor.device, tensor.is_neg()


class Plan:
    """A launch worked out once for all tensors that ``describe`` alike."""

    def __init__(self, grid: Grid, tensors: Sequence[Tensor], launcher: Launcher) -> None:
        call, variant = grid.call, grid.variant
        self._grid = grid
        self._start, _, self._takes_addresses = launcher
        self._extent = (grid.outer, grid.inner)
        self._itemsize = variant.dtype.itemsize

        views = [grid.view(index, tensor) for index, tensor in enumerate(tensors)]
        self._input_bytes = [math.prod(size) * self._itemsize for size, _ in views]
        self._repacked = [
            (index, view)
            for index, (tensor, view) in enumerate(zip(tensors, views, strict=True))
            if tensor.dtype != variant.dtype or tensor.is_neg() or not _is_packed(*view)
        ]

        tasks = -(-grid.inner // launcher.rows_per_task)
        outer = [call.batch[a] for a in grid.outer_axes]
        dense = [call.batch[a] for a in grid.order]
        self._elements = program_of(variant.kernel, call.shapes, variant.dtype).output_shapes
        self._output_sizes = [
            (*([*outer, tasks] if summed else dense), *element)
            for summed, element in zip(variant.summed_outputs, self._elements, strict=True)
        ]
        self._is_large = max(map(math.prod, self._output_sizes)) * self._itemsize >= LARGE_BYTES
        self._in_order = grid.order == sorted(grid.order)
        self._is_final = (
            self._in_order
            and call.dtype == variant.dtype
            and all(batch == call.batch for batch in call.output_batches)
        )

    def run(self, tensors: Sequence[Tensor]) -> list[Tensor] | None:
        """The outputs, or None for tensors that have no memory of their own to read."""
        if self._repacked:
            tensors = self._repack(tensors)
        addresses = []
        for tensor, size in zip(tensors, self._input_bytes):  # noqa: B905 - strict costs 0.2 µs
            try:
                storage = tensor.untyped_storage()
                start, address = storage.data_ptr(), tensor.data_ptr()
            except RuntimeError:
                return None
            if address + size > start + storage.nbytes():
                raise ValueError(
                    f"{self._grid.variant.kernel.label}: a tensor of shape {tuple(tensor.shape)} "
                    f"reaches past its storage of {storage.nbytes()} bytes"
                )
            if not start:
                return None
            addresses.append(address)
        outputs = []
        for shape in self._output_sizes:
            output = tensor.new_empty(*shape)
            if self._is_large:
                advise_huge_pages(output)
            outputs.append(output)
            addresses.append(output.data_ptr())
        operands = addresses if self._takes_addresses else (*tensors, *outputs)
        if self._start(*self._extent, *operands):
            raise MemoryError(f"{self._grid.variant.kernel.label}: out of memory")
        return outputs if self._is_final else list(map(self._finish, range(len(outputs)), outputs))

    def _repack(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        packed = list(tensors)
        for index, view in self._repacked:
            source = tensors[index].as_strided(*view)
            packed[index] = source.new_empty(view[0], dtype=self._grid.variant.dtype).copy_(source)
        return packed

    def _finish(self, index: int, output: Tensor) -> Tensor:
        grid, element = self._grid, self._elements[index]
        call = grid.call
        if grid.variant.summed_outputs[index]:
            kept = [size if a in grid.outer_axes else 1 for a, size in enumerate(call.batch)]
            output = output.sum(len(grid.outer_axes)).view(*kept, *element)
        elif not self._in_order:
            output = output.movedim(sorted(grid.order), grid.order).contiguous()
        return output.sum_to_size((*call.output_batches[index], *element)).to(call.dtype).detach()
