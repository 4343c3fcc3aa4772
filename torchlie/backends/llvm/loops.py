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
from .lanes import BYTE, BYTES, INT32, INT64, Lanes
from .stages import VECTORS_PER_BLOCK, Load, Store, loop, run_in_stages
from .workspace import Workspace, allocated

PARALLEL_FOR, IS_FORKED = "torchlie_parallel_for", "torchlie_is_forked"
ROWS_PER_TASK = 1024
_ROWS_WORTH_A_THREAD = 2048
_ROWS_AHEAD = 128
_LINE_BYTES = 64
# Entries of an element: a larger one is moved in tiles, and not prefetched.
_MOST_AT_ONCE = 56
# Entries of shared inputs: more would not stay in registers.
_MOST_HOISTED = 24

_TASKS = ir.FunctionType(ir.VoidType(), [INT64, INT64, INT64.as_pointer()])
_PARALLEL_FOR = ir.FunctionType(INT32, [INT64] * 3 + [_TASKS.as_pointer(), INT64.as_pointer()])


def build_module(variant: Variant, lanes: int, has_threads: bool) -> ir.Module:
    """A module that exports ``start(outer, inner, *input addresses, *output addresses)``.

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
    context = b.alloca(INT64, 1 + len(arguments))  # first, whether memory ran out
    for index, argument in enumerate([INT64(0), *arguments]):
        b.store(argument, b.gep(context, [INT64(index)]))
    inner = arguments[0]
    count = b.mul(outer, _tasks_per_outer(b, inner))
    if has_threads:
        grain = b.udiv(INT64(_ROWS_WORTH_A_THREAD), _minimum(b, inner, INT64(ROWS_PER_TASK)))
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
    """``tasks(begin, end, context)``, which each thread calls once."""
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
    numbers: Sequence[int]  # of its entries in the program
    shared: bool
    cycled: bool
    # Where the workspace holds a block's worth of elements, or for a shared one its sums.
    scratch: int

    @property
    def size(self) -> int:
        return len(self.numbers)


class _TaskLoop:
    """``work(begin, end, context, workspace)``, a block of a few vectors at a time.

    A last, partial block goes through scratch space, so the same instructions compute every row
    and none touches memory past the end.
    """

    def __init__(self, function: ir.Function, variant: Variant, lanes: int) -> None:
        self.b = b = ir.IRBuilder(function.append_basic_block())
        self.lanes = Lanes(b, lanes, variant.dtype)
        self.block_rows = VECTORS_PER_BLOCK * lanes
        self.program = arithmetic_program(*variant[:3], torch.float64)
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
        return _Operand(
            base, numbers, shared, cycled, self.workspace.reserve(len(numbers) * entry_bytes)
        )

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
        elements = [
            (operand, self._at(operand, outer)) for operand in self.inputs if operand.shared
        ]
        is_hoisted = sum(operand.size for operand, _ in elements) <= _MOST_HOISTED

        def read(element: Any, entry: int, hoisted: Any, vector: Any) -> list[Any]:
            return hoisted or [lanes.load_shared(b.gep(element, [INT64(entry)]))]

        return [
            Load(
                [number],
                partial(read, element, k, is_hoisted and read(element, k, None, None)),
                True,
            )
            for operand, element in elements
            for k, number in enumerate(operand.numbers)
        ]

    def _block(self, row: Any, column: Any, rows: Any, shared: list[Load]) -> None:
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
            stores += self._additions(operand, rows)
        lines = [
            (operand, memory, offset)
            for operand, memory in inputs + outputs
            if operand.size <= _MOST_AT_ONCE and not operand.cycled
            for offset in range(0, lanes.count * operand.size, _LINE_BYTES // lanes.itemsize)
        ]

        def prefetch(vector: Any, share: slice) -> None:
            starts: dict[int, Any] = {}
            for operand, memory, offset in lines[share]:
                if id(operand) not in starts:
                    starts[id(operand)] = self._place(operand, memory, vector)
                self._prefetch(
                    b.gep(starts[id(operand)], [INT64(_ROWS_AHEAD * operand.size + offset)])
                )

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
        lanes, size = self.lanes, operand.size
        if size <= _MOST_AT_ONCE:
            return [
                Load(
                    operand.numbers, lambda v: lanes.load_rows(self._place(operand, block, v), size)
                )
            ]

        def read(start: int, overlap: int, vector: Any) -> list[Any]:
            return lanes.load_tile(self._place(operand, block, vector, start), size)[overlap:]

        return [
            Load(operand.numbers[new : new + lanes.count], partial(read, start, new - start))
            for new, start in self._tiles(size)
        ]

    def _stores(self, operand: _Operand, block: Any) -> list[Store]:
        lanes, size = self.lanes, operand.size

        def write(start: int | None, vector: Any, entries: list[Any]) -> None:
            place = self._place(operand, block, vector, start or 0)
            lanes.store_rows(place, entries) if start is None else lanes.store_tile(
                place, size, entries
            )

        if size <= _MOST_AT_ONCE:
            return [Store(operand.numbers, partial(write, None))]
        starts = (start for _, start in self._tiles(size))
        return [Store(operand.numbers[s : s + lanes.count], partial(write, s)) for s in starts]

    def _tiles(self, size: int) -> list[tuple[int, int]]:
        """The first new entry of each, and its start: the last overlaps the one before."""
        return [
            (new, min(new, size - self.lanes.count)) for new in range(0, size, self.lanes.count)
        ]

    def _additions(self, operand: _Operand, rows: Any) -> list[Store]:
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

    def _prefetch(self, pointer: Any) -> None:
        """A hint to the cache: it reads nothing and cannot fault, whatever the address."""
        signature = ir.FunctionType(ir.VoidType(), [BYTES, INT32, INT32, INT32])
        function = self.b.module.declare_intrinsic("llvm.prefetch", [BYTES], signature)
        self.b.call(function, [self.b.bitcast(pointer, BYTES), INT32(0), INT32(3), INT32(1)])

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
