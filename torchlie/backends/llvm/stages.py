"""LLVM IR that runs a long formula as several short loops over a block of vectors.

A formula is one long chain of dependent steps, too long for a processor to see past, so it would
wait on latencies. In a short loop it overlaps the vectors of the block. Values that later stages
need wait in the workspace.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from llvmlite import ir

from ...formulas.program import Program
from .lanes import INT64, Lanes
from .workspace import Workspace

VECTORS_PER_BLOCK = 8
_STEPS_PER_STAGE = 56


@contextmanager
def loop(b: ir.IRBuilder, start: Any, stop: Any, step: int = 1) -> Iterator[Any]:
    before, head, body, after = b.block, *(b.append_basic_block() for _ in range(3))
    b.branch(head)
    b.position_at_end(head)
    index = b.phi(INT64)
    index.add_incoming(start, before)
    b.cbranch(b.icmp_signed("<", index, stop), body, after)
    b.position_at_end(body)
    yield index
    index.add_incoming(b.add(index, INT64(step)), b.block)
    b.branch(head)
    b.position_at_end(after)


def run_in_stages(
    lanes: Lanes,
    workspace: Workspace,
    program: Program,
    vectors: Any,
    load: Callable[[Any], list[Any]],
    store: Callable[[Any, list[list[Any]]], None],
    prefetch: Callable[[Any, slice], None],
) -> None:
    """For each vector index v below ``vectors``: ``store(v, program(load(v)))``.

    Each stage also does a share of the prefetching, which keeps memory busy throughout.
    """
    b, operations = lanes.builder, lanes.operations()
    numbered = list(program.numbered_steps())
    constants = {i: lanes.constant(s.constant) for i, s in numbered if s.constant is not None}
    steps = [(i, step) for i, step in numbered if i not in constants]
    count = max(1, round(len(steps) / _STEPS_PER_STAGE))
    stages = [steps[len(steps) * k // count : len(steps) * (k + 1) // count] for k in range(count)]
    last_stage = {i: k for k, stage in enumerate(stages) for _, step in stage for i in step.args}
    last_stage |= {i: count - 1 for output in program.outputs for i in output}

    waiting = _Waiting(lanes, workspace)
    for k, stage in enumerate(stages):
        with loop(b, INT64(0), vectors) as vector:
            prefetch(vector, slice(k, None, count))
            values = constants | dict(enumerate(load(vector) if k == 0 else []))
            for number, (op, args, _) in stage:
                values[number] = operations[op](*waiting.fetch(values, args, vector))
            if k == count - 1:
                store(vector, [waiting.fetch(values, output, vector) for output in program.outputs])
            needed = {i for i, last in last_stage.items() if last > k and i not in constants}
            waiting.keep(needed, values, vector)


class _Waiting:
    """Slots for values between stages, reused so that they stay in the nearest cache."""

    def __init__(self, lanes: Lanes, workspace: Workspace) -> None:
        self.b, self.lanes, self.workspace = lanes.builder, lanes, workspace
        self.slots: dict[int, tuple[int, ir.Type]] = {}  # the offset and type of each value
        self.free: list[int] = []

    def fetch(self, values: dict[int, Any], numbers: tuple[int, ...], vector: Any) -> list[Any]:
        for i in numbers:
            if i not in values:
                values[i] = self.b.load(self._place(i, vector))
        return [values[i] for i in numbers]

    def keep(self, needed: set[int], values: dict[int, Any], vector: Any) -> None:
        self.free += [self.slots.pop(i)[0] for i in sorted(self.slots.keys() - needed)]
        for i in sorted((needed & values.keys()) - self.slots.keys()):
            if not self.free:
                self.free = [self.workspace.reserve(VECTORS_PER_BLOCK * self.lanes.vector_bytes)]
            self.slots[i] = (self.free.pop(0), values[i].type)
            self.b.store(values[i], self._place(i, vector))

    def _place(self, number: int, vector: Any) -> Any:
        # One stride for all types, or a slot's new value would overwrite old ones yet to be read.
        offset, kind = self.slots[number]
        place = self.b.gep(self.workspace.at(offset, self.lanes.vector), [vector])
        return self.b.bitcast(place, kind.as_pointer())
