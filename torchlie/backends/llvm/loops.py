"""LLVM IR for the loops around a formula: over threads, over tasks and over rows."""

import math
from typing import Any, NamedTuple

import torch
from llvmlite import ir

from ..elementary import arithmetic_program
from ..plan import Variant
from .lanes import BYTE, BYTES, INT32, INT64, Lanes
from .stages import VECTORS_PER_BLOCK, loop, run_in_stages
from .workspace import Workspace, allocated

ROWS_PER_TASK = 1024
_ROWS_WORTH_A_THREAD = 2048
_ROWS_AHEAD = 128
_LINE_BYTES = 64

_TASKS = ir.FunctionType(ir.VoidType(), [INT64, INT64, INT64.as_pointer()])
_PARALLEL_FOR = ir.FunctionType(INT32, [INT64] * 3 + [_TASKS.as_pointer(), INT64.as_pointer()])


def build_module(variant: Variant, lanes: int, parallel_for: int, is_forked: int) -> ir.Module:
    """A module that exports ``start(outer, inner, *input addresses, *output addresses)``.

    The last two arguments are addresses: of torch's function, or 0, and of a flag.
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
    if parallel_for:
        grain = b.udiv(INT64(_ROWS_WORTH_A_THREAD), _minimum(b, inner, INT64(ROWS_PER_TASK)))
        forked = b.load(b.inttoptr(INT64(is_forked), INT64.as_pointer()))
        has_threads = b.icmp_signed("==", forked, INT64(0))
        with b.if_then(b.and_(b.icmp_signed(">", count, grain), has_threads)):
            function = b.inttoptr(INT64(parallel_for), _PARALLEL_FOR.as_pointer())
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
    size: int  # entries per element
    shared: bool
    scratch: int  # where the workspace holds a block's worth of elements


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
        shared = variant.shared_inputs + variant.summed_outputs
        operands = list(map(self._operand, addresses, map(math.prod, shapes), shared))
        self.inputs, self.outputs = operands[: len(variant.shapes)], operands[len(variant.shapes) :]
        self.sums = [
            [self.workspace.reserve(self.lanes.vector_bytes) for _ in range(o.size * o.shared)]
            for o in self.outputs
        ]

    def _operand(self, address: Any, size: int, shared: bool) -> _Operand:
        stored = self.lanes.stored
        scratch = self.workspace.reserve(
            size * self.block_rows * self.lanes.itemsize * (not shared)
        )
        return _Operand(self.b.inttoptr(address, stored.as_pointer()), size, shared, scratch)

    def build(self) -> None:
        b, lanes = self.b, self.lanes
        per_outer = _tasks_per_outer(b, self.inner)
        with loop(b, self.begin, self.end) as task:
            outer, first = (
                b.udiv(task, per_outer),
                b.mul(b.urem(task, per_outer), INT64(ROWS_PER_TASK)),
            )
            start = b.add(b.mul(outer, self.inner), first)
            stop = b.add(start, _minimum(b, b.sub(self.inner, first), INT64(ROWS_PER_TASK)))
            shared = [
                o.shared and lanes.load_shared(self._at(o, outer), o.size) for o in self.inputs
            ]
            for total in (total for totals in self.sums for total in totals):
                b.store(lanes.constant(0.0), self._sum(total))
            with loop(b, start, stop, self.block_rows) as row:
                self._block(row, _minimum(b, b.sub(stop, row), INT64(self.block_rows)), shared)
            for operand, totals in zip(self.outputs, self.sums, strict=True):
                sums = [b.load(self._sum(total)) for total in totals]
                lanes.store_sums(self._at(operand, task), sums)
        b.ret_void()

    def _block(self, row: Any, rows: Any, shared: list[Any]) -> None:
        b, lanes = self.b, self.lanes
        vectors = b.udiv(b.add(rows, INT64(lanes.count - 1)), INT64(lanes.count))
        padded_rows = b.mul(vectors, INT64(lanes.count))
        partial = b.icmp_signed("<", rows, padded_rows)

        def place(operand: _Operand, vector: Any) -> Any:
            block = b.select(partial, self._scratch(operand), self._at(operand, row))
            return b.gep(block, [b.mul(vector, INT64(lanes.count * operand.size))])

        def load(vector: Any) -> list[Any]:
            return [
                entry
                for operand, element in zip(self.inputs, shared, strict=True)
                for entry in element or lanes.load_rows(place(operand, vector), operand.size)
            ]

        def store(vector: Any, results: list[list[Any]]) -> None:
            valid = lanes.first(b.sub(rows, b.mul(vector, INT64(lanes.count))))
            for operand, totals, result in zip(self.outputs, self.sums, results, strict=True):
                if not operand.shared:
                    lanes.store_rows(place(operand, vector), result)
                for total, entry in zip(totals, result, strict=False):
                    so_far = b.load(self._sum(total))
                    b.store(b.select(valid, b.fadd(so_far, entry), so_far), self._sum(total))

        def prefetch(vector: Any, share: slice) -> None:
            ahead = b.add(b.add(row, INT64(_ROWS_AHEAD)), b.mul(vector, INT64(lanes.count)))
            lines = [
                (operand, offset)
                for operand in self.inputs + self.outputs
                for offset in range(0, lanes.count * operand.size, _LINE_BYTES // lanes.itemsize)
                if not operand.shared
            ]
            for operand, offset in lines[share]:
                self._prefetch(b.gep(self._at(operand, ahead), [INT64(offset)]))

        with b.if_then(partial, likely=False):
            for operand in (o for o in self.inputs if not o.shared):
                # Leftover bits could be subnormal numbers, which are slow.
                self._fill(operand, self._scratch(operand), None, padded_rows)
                self._fill(operand, self._scratch(operand), self._at(operand, row), rows)
        run_in_stages(lanes, self.workspace, self.program, vectors, load, store, prefetch)
        with b.if_then(partial, likely=False):
            for operand in (o for o in self.outputs if not o.shared):
                self._fill(operand, self._at(operand, row), self._scratch(operand), rows)

    def _at(self, operand: _Operand, row: Any) -> Any:
        return self.b.gep(operand.base, [self.b.mul(row, INT64(operand.size))])

    def _scratch(self, operand: _Operand) -> Any:
        return self.workspace.at(operand.scratch, self.lanes.stored)

    def _sum(self, offset: int) -> Any:
        return self.workspace.at(offset, self.lanes.vector)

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
