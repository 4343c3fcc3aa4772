"""The one place where memory is handed to a fused kernel."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..symbolic.linalg import Shape
from .grid import Grid
from .pages import LARGE_BYTES, with_huge_pages
from .torch_internals import empty_on_cpu


class Launcher(NamedTuple):
    """A compiled kernel, which is called as ``start(outer, inner, *inputs, *outputs)``.

    The operands are addresses if ``takes_addresses``, and otherwise tensors. ``start`` returns a
    true value if it could not allocate its workspace.

    A launcher must not serve a call while it has a ``pending_check``. That function takes a call's
    grid and tensors, raises if the kernel is wrong on them, and returns whether it can now be
    trusted.
    """

    start: Callable[..., Any]
    rows_per_task: int
    takes_addresses: bool
    pending_check: Callable[[Grid, Sequence[Tensor]], bool] | None = None


def _allocator(size: Shape, dtype: torch.dtype, device: torch.device) -> Callable[[], Tensor]:
    if device.type != "cpu" or empty_on_cpu is None:
        allocate = partial(torch.empty, size, dtype=dtype, device=device)
    else:
        strides = tuple(math.prod(size[axis + 1 :]) for axis in range(len(size)))
        allocate = partial(empty_on_cpu, size, strides, dtype)
    is_large = math.prod(size) * dtype.itemsize >= LARGE_BYTES
    return (lambda: with_huge_pages(allocate())) if is_large else allocate


class Plan:
    """A launch worked out once for all tensors of these types, layouts, dtypes and devices."""

    def __init__(self, grid: Grid, tensors: Sequence[Tensor], launcher: Launcher) -> None:
        call, variant = grid.call, grid.variant
        self._grid = grid
        self._start, self._takes_addresses = launcher.start, launcher.takes_addresses
        self._extent = (grid.outer, grid.inner)
        self._itemsize = variant.dtype.itemsize

        self._input_bytes = [math.prod(size) * self._itemsize for size, _ in grid.views]
        self._repacked = [
            (index, view)
            for index, (tensor, view) in enumerate(zip(tensors, grid.views, strict=True))
            if tensor.dtype != variant.dtype or tensor.is_neg() or not view.is_contiguous()
        ]

        tasks = -(-grid.inner // launcher.rows_per_task)
        self._elements = variant.kernel.program(call.shapes, variant.dtype).output_shapes
        self._allocators, self._unfinished = [], []
        for index, summed in enumerate(variant.summed_outputs):
            rows = [call.batch[a] for a in (grid.outer_axes if summed else grid.order)]
            rows += [tasks] * summed
            batch = call.output_batches[index]
            is_final = math.prod(rows) == math.prod(batch) and call.dtype == variant.dtype
            if not (is_final and (summed or grid.in_order)):
                self._unfinished.append(index)
            shape = rows if index in self._unfinished else batch
            size = (*shape, *self._elements[index])
            self._allocators.append(_allocator(size, variant.dtype, tensors[0].device))

    def run(self, tensors: Sequence[Tensor]) -> list[Tensor] | None:
        """Launch the kernel and return its outputs, or None if a tensor has no memory to read."""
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
        for allocate in self._allocators:
            outputs.append(output := allocate())
            addresses.append(output.data_ptr())
        operands = addresses if self._takes_addresses else (*tensors, *outputs)
        if self._start(*self._extent, *operands):
            raise MemoryError(f"{self._grid.variant.kernel.label}: out of memory")
        for index in self._unfinished:
            outputs[index] = self._finish(index, outputs[index])
        return outputs

    def _repack(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        """Copy the inputs that the kernel cannot read in place, for their dtype or layout."""
        packed = list(tensors)
        for index, view in self._repacked:
            source = tensors[index].as_strided(*view)
            packed[index] = source.new_empty(view.size, dtype=self._grid.variant.dtype).copy_(
                source
            )
        return packed

    def _finish(self, index: int, output: Tensor) -> Tensor:
        """Add up an output's partial sums or restore its axes, and cast it to the call's dtype."""
        grid, element = self._grid, self._elements[index]
        call = grid.call
        if grid.variant.summed_outputs[index]:
            kept = [size if a in grid.outer_axes else 1 for a, size in enumerate(call.batch)]
            output = output.sum(len(grid.outer_axes)).view((*kept, *element))
        else:
            output = output.movedim(sorted(grid.order), grid.order).contiguous()
        return output.sum_to_size((*call.output_batches[index], *element)).to(call.dtype).detach()
