"""LLVM IR for the loops around a formula: over threads, over tasks and over rows."""

import math
from collections.abc import Sequence
from functools import partial
from itertools import accumulate
from typing import Any, NamedTuple

import torch
from llvmlite import ir

from ..grid import Variant
from ..lowering import arithmetic_program
from .builder import FastBuilder
from .lanes import BYTE, BYTES, INT32, INT64, Lanes
from .stages import VECTORS_PER_BLOCK, Load, Store, loop, run_in_stages
from .workspace import Workspace, allocated

PARALLEL_FOR, IS_FORKED = "torchlie_parallel_for", "torchlie_is_forked"
ROWS_PER_TASK = 1024
_MIN_ROWS_PER_THREAD = 2048
_PREFETCH_ROWS = 128
_CACHE_LINE_BYTES = 64
# An element with more entries is moved in tiles, and is not prefetched.
_MAX_UNTILED_ENTRIES = 56
# Shared inputs are loaded outside the loop, unless they have too many entries to stay in registers.
_MAX_HOISTED_ENTRIES = 24

_TASKS = ir.FunctionType(ir.VoidType(), [INT64, INT64, INT64.as_pointer()])
_PARALLEL_FOR = ir.FunctionType(INT32, [INT64] * 3 + [_TASKS.as_pointer(), INT64.as_pointer()])


def build_module(variant: Variant, lanes: int, has_threads: bool) -> ir.Module:
    """Build a module that exports ``start(outer, inner, *input addresses, *output addresses)``.

    With ``has_threads`` it refers to the symbols ``PARALLEL_FOR`` and ``IS_FORKED``. Their
    addresses are filled in when the code is loaded, so another process can load it too.
    """
    module = ir.Module()
    tasks = _build_tasks(module, variant, lanes)
    operands = len(variant.shared_inputs) + len(variant.summed_outputs)
    start = ir.Function(module, ir.FunctionType(INT64, [INT64] * (2 + operands)), "start")
    start.attributes.add("nounwind")
    b = ir.IRBuilder(start.append_basic_block())
    outer, *arguments = start.args
    context = b.alloca(INT64, 1 + len(arguments))  # The first slot says if memory ran out.
    for index, argument in enumerate([INT64(0), *arguments]):
        b.store(argument, b.gep(context, [INT64(index)]))
    inner = arguments[0]
    count = b.mul(outer, _tasks_per_outer(b, inner))
    if has_threads:
        grain = b.udiv(INT64(_MIN_ROWS_PER_THREAD), _minimum(b, inner, INT64(ROWS_PER_TASK)))
        forked = b.load(ir.GlobalVariable(module, INT64, IS_FORKED))
        is_original = b.icmp_signed("==", forked, INT64(0))
        with b.if_then(b.and_(b.icmp_signed(">", count, grain), is_original)):
            function = ir.Function(module, _PARALLEL_FOR, PARALLEL_FOR)
            status = b.call(function, [INT64(0), count, grain, tasks, context])
            with b.if_then(b.icmp_signed("==", status, INT32(0))):
                b.ret(b.load(context))
    b.call(tasks, [INT64(0), count, context])
    b.ret(b.load(context))
    return module


def _build_tasks(module: ir.Module, variant: Variant, lanes: int) -> ir.Function:
    """Build the function ``tasks(begin, end, context)``, which each thread calls once."""
    work = ir.Function(module, ir.FunctionType(ir.VoidType(), [*_TASKS.args, BYTES]), "work")
    work.args[-1].add_attribute("noalias")
    task_loop = _TaskLoop(work, variant, lanes)
    task_loop.build()
    tasks = ir.Function(module, _TASKS, "tasks")
    b = ir.IRBuilder(tasks.append_basic_block())
    with allocated(b, task_loop.workspace.size, failed=tasks.args[-1]) as workspace:
        b.call(work, [*tasks.args, workspace])
    b.ret_void()
    return tasks


def _tasks_per_outer(b: ir.IRBuilder, inner: Any) -> Any:
    return b.udiv(b.add(inner, INT64(ROWS_PER_TASK - 1)), INT64(ROWS_PER_TASK))


def _minimum(b: ir.IRBuilder, x: Any, y: Any) -> Any:
    return b.select(b.icmp_signed("<", x, y), x, y)


class _Operand(NamedTuple):
    base: Any
    numbers: Sequence[int]  # These number its entries in the program.
    shared: bool
    cycled: bool
    # At this offset the workspace holds one block of its elements, or its sums if it is shared.
    scratch: int

    @property
    def size(self) -> int:
        return len(self.numbers)


class _TaskLoop:
    """Builds ``work(begin, end, context, workspace)``, which takes a block of vectors at a time.

    A last, partial block goes through scratch space, so the same instructions compute every row
    and none touches memory past the end.
    """

    def __init__(self, function: ir.Function, variant: Variant, lanes: int) -> None:
        self.b = b = FastBuilder(function.append_basic_block())
        self.lanes = Lanes(b, lanes, variant.dtype)
        self.block_rows = VECTORS_PER_BLOCK * lanes
        self.program = arithmetic_program(variant, torch.float64)
        self.begin, self.end, context, base = function.args
        self.workspace = Workspace(b, base)
        shapes = self.program.input_shapes + self.program.output_shapes
        self.inner, *addresses = (
            b.load(b.gep(context, [INT64(1 + i)])) for i in range(1 + len(shapes))
        )
        starts = [0, *accumulate(map(math.prod, variant.shapes))]
        numbers = [*map(range, starts, starts[1:]), *self.program.outputs]
        shared = variant.shared_inputs + variant.summed_outputs
        cycled = [index in variant.cycled_inputs for index in range(len(shapes))]
        operands = list(map(self._operand, addresses, numbers, shared, cycled))
        self.inputs, self.outputs = operands[: len(variant.shapes)], operands[len(variant.shapes) :]

    def _operand(
        self, address: Any, numbers: Sequence[int], shared: bool, cycled: bool
    ) -> _Operand:
        lanes = self.lanes
        entry_bytes = lanes.vector_bytes if shared else self.block_rows * lanes.itemsize
        base = self.b.inttoptr(address, lanes.stored.as_pointer())
        scratch = self.workspace.reserve(len(numbers) * entry_bytes)
        return _Operand(base, numbers, shared, cycled, scratch)

    def build(self) -> None:
        b, lanes = self.b, self.lanes
        per_outer = _tasks_per_outer(b, self.inner)
        summed = [operand for operand in self.outputs if operand.shared]
        with loop(b, self.begin, self.end) as task:
            outer = b.udiv(task, per_outer)
            first = b.mul(b.urem(task, per_outer), INT64(ROWS_PER_TASK))
            stop = _minimum(b, b.add(first, INT64(ROWS_PER_TASK)), self.inner)
            start, shared = b.mul(outer, self.inner), self._shared_loads(outer)
            for operand in summed:
                with loop(b, INT64(0), INT64(operand.size)) as entry:
                    b.store(lanes.constant(0.0), self._sum(operand, entry))
            with loop(b, first, stop, self.block_rows) as column:
                rows = _minimum(b, b.sub(stop, column), INT64(self.block_rows))
                self._block(b.add(start, column), column, rows, shared)
            for operand in summed:
                with loop(b, INT64(0), INT64(operand.size)) as entry:
                    total = b.load(self._sum(operand, entry))
                    lanes.store_sum(b.gep(self._at(operand, task), [entry]), total)
        b.ret_void()

    def _shared_loads(self, outer: Any) -> list[Load]:
        b, lanes = self.b, self.lanes
        elements = [(o, self._at(o, outer)) for o in self.inputs if o.shared]
        is_hoisted = sum(operand.size for operand, _ in elements) <= _MAX_HOISTED_ENTRIES

        def load(number: int, element: Any, entry: int) -> Load:
            def read(vector: Any) -> list[Any]:
                return [lanes.load_shared(b.gep(element, [INT64(entry)]))]

            hoisted = read(None) if is_hoisted else []
            return Load([number], lambda vector: hoisted or read(vector), is_cheap=True)

        return [load(n, element, k) for o, element in elements for k, n in enumerate(o.numbers)]

    def _block(self, row: Any, column: Any, rows: Any, shared: list[Load]) -> None:
        """Emit the formula for one block of ``rows`` rows, with its loads and stores."""
        b, lanes = self.b, self.lanes
        vectors = b.udiv(b.add(rows, INT64(lanes.count - 1)), INT64(lanes.count))
        padded_rows = b.mul(vectors, INT64(lanes.count))
        is_partial = b.icmp_signed("<", rows, padded_rows)
        inputs, outputs = (
            [(o, self._at(o, column if o.cycled else row)) for o in operands if not o.shared]
            for operands in (self.inputs, self.outputs)
        )
        loads, stores = shared.copy(), []
        for operand, memory in inputs:
            loads += self._loads(operand, b.select(is_partial, self._scratch(operand), memory))
        for operand, memory in outputs:
            stores += self._stores(operand, b.select(is_partial, self._scratch(operand), memory))
        for operand in (o for o in self.outputs if o.shared):
            stores += self._accumulations(operand, rows)
        prefetch = partial(self._prefetch_lines, inputs + outputs)
        with b.if_then(is_partial, likely=False):
            for operand, memory in inputs:
                # Leftover bits could be subnormal numbers, which are slow.
                self._fill(operand, self._scratch(operand), None, padded_rows)
                self._fill(operand, self._scratch(operand), memory, rows)
        run_in_stages(lanes, self.workspace, self.program, vectors, loads, stores, prefetch)
        with b.if_then(is_partial, likely=False):
            for operand, memory in outputs:
                self._fill(operand, memory, self._scratch(operand), rows)

    def _loads(self, operand: _Operand, block: Any) -> list[Load]:
        lanes, size, place = self.lanes, operand.size, partial(self._place, operand, block)
        if size <= _MAX_UNTILED_ENTRIES:
            return [Load(operand.numbers, lambda vector: lanes.load_rows(place(vector), size))]

        def read(start: int, overlap: int, vector: Any) -> list[Any]:
            return lanes.load_tile(place(vector, start), size)[overlap:]

        return [
            Load(operand.numbers[new : new + lanes.count], partial(read, start, new - start))
            for new, start in self._tiles(size)
        ]

    def _stores(self, operand: _Operand, block: Any) -> list[Store]:
        lanes, size, place = self.lanes, operand.size, partial(self._place, operand, block)
        if size <= _MAX_UNTILED_ENTRIES:
            return [Store(operand.numbers, lambda vector, x: lanes.store_rows(place(vector), x))]

        def write(start: int, vector: Any, entries: list[Any]) -> None:
            lanes.store_tile(place(vector, start), size, entries)

        starts = (start for _, start in self._tiles(size))
        return [Store(operand.numbers[s : s + lanes.count], partial(write, s)) for s in starts]

    def _tiles(self, size: int) -> list[tuple[int, int]]:
        """List each tile's first new entry and its start. The last may overlap the one before."""
        width = self.lanes.count
        return [(new, min(new, size - width)) for new in range(0, size, width)]

    def _accumulations(self, operand: _Operand, rows: Any) -> list[Store]:
        """Add a summed output to its running totals, leaving out the lanes beyond ``rows``."""
        b, lanes = self.b, self.lanes
        masks: dict[Any, Any] = {}

        def add(entry: int, vector: Any, values: list[Any]) -> None:
            if vector not in masks:
                masks[vector] = lanes.first(b.sub(rows, b.mul(vector, INT64(lanes.count))))
            place = self._sum(operand, INT64(entry))
            so_far = b.load(place)
            b.store(b.select(masks[vector], b.fadd(so_far, values[0]), so_far), place)

        return [Store([number], partial(add, k)) for k, number in enumerate(operand.numbers)]

    def _at(self, operand: _Operand, row: Any) -> Any:
        return self.b.gep(operand.base, [self.b.mul(row, INT64(operand.size))])

    def _place(self, operand: _Operand, block: Any, vector: Any, entry: int = 0) -> Any:
        b = self.b
        place = b.gep(block, [b.mul(vector, INT64(self.lanes.count * operand.size))])
        return b.gep(place, [INT64(entry)]) if entry else place

    def _scratch(self, operand: _Operand) -> Any:
        return self.workspace.at(operand.scratch, self.lanes.stored)

    def _sum(self, operand: _Operand, entry: Any) -> Any:
        return self.b.gep(self.workspace.at(operand.scratch, self.lanes.vector), [entry])

    def _prefetch_lines(self, blocks: list[tuple[_Operand, Any]], vector: Any, part: slice) -> None:
        """Prefetch a part of the cache lines that a later block will use. This cannot fault."""
        b, lanes = self.b, self.lanes
        lines = [
            (operand, memory, offset)
            for operand, memory in blocks
            if operand.size <= _MAX_UNTILED_ENTRIES and not operand.cycled
            for offset in range(0, lanes.count * operand.size, _CACHE_LINE_BYTES // lanes.itemsize)
        ]
        signature = ir.FunctionType(ir.VoidType(), [BYTES, INT32, INT32, INT32])
        starts: dict[int, Any] = {}
        for operand, memory, offset in lines[part]:
            if id(operand) not in starts:
                starts[id(operand)] = self._place(operand, memory, vector)
            ahead = b.gep(starts[id(operand)], [INT64(_PREFETCH_ROWS * operand.size + offset)])
            function = b.module.declare_intrinsic("llvm.prefetch", [BYTES], signature)
            b.call(function, [b.bitcast(ahead, BYTES), INT32(0), INT32(3), INT32(1)])

    def _fill(self, operand: _Operand, target: Any, source: Any | None, rows: Any) -> None:
        """Copy rows from ``source``, or without one clear them."""
        b = self.b
        if source is None:
            function, value = b.module.declare_intrinsic("llvm.memset", [BYTES, INT64]), BYTE(0)
        else:
            function = b.module.declare_intrinsic("llvm.memcpy", [BYTES, BYTES, INT64])
            value = b.bitcast(source, BYTES)
        length = b.mul(rows, INT64(operand.size * self.lanes.itemsize))
        b.call(function, [b.bitcast(target, BYTES), value, length, ir.IntType(1)(0)])
