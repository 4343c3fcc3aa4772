"""LLVM IR that runs a long formula as several short loops over a block of vectors.

A formula is one long chain of dependent steps, too long for a processor to see past, so it would
wait on latencies. In a short loop it overlaps the vectors of the block. Values that later stages
need wait in the workspace.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

from llvmlite import ir

from ...symbolic.program import Program
from .lanes import INT64, Lanes
from .workspace import Workspace

VECTORS_PER_BLOCK = 8
_STEPS_PER_STAGE = 56
# If a stage moved many more, they would not stay in registers, and its stack frame would grow.
_MAX_ENTRIES_MOVED = 64


class Load(NamedTuple):
    """Entries of an input that are read together. ``run(vector)`` returns them."""

    numbers: Sequence[int]
    run: Callable[[Any], list[Any]]
    is_cheap: bool = False  # A cheap load is repeated in each stage that needs it.


class Store(NamedTuple):
    """Entries of an output that are written together, by ``run(vector, values)``."""

    numbers: Sequence[int]
    run: Callable[[Any, list[Any]], None]


class _Step(NamedTuple):
    number: int
    op: str
    numbers: Sequence[int]  # These are the numbers of its operands.


_Stage = list[Load | Store | _Step]


@contextmanager
def loop(b: ir.IRBuilder, start: Any, stop: Any, step: int = 1) -> Iterator[Any]:
    """Emit a do-while loop around the body, and yield its index. The range must not be empty."""
    before, body = b.block, b.append_basic_block()
    b.branch(body)
    b.position_at_end(body)
    index = b.phi(INT64)
    index.add_incoming(start, before)
    yield index
    following, after = b.add(index, INT64(step)), b.append_basic_block()
    index.add_incoming(following, b.block)
    b.cbranch(b.icmp_signed("<", following, stop), body, after)
    b.position_at_end(after)


def run_in_stages(
    lanes: Lanes,
    workspace: Workspace,
    program: Program,
    vectors: Any,
    loads: list[Load],
    stores: list[Store],
    prefetch: Callable[[Any, slice], None],
) -> None:
    """Emit the loads, the program and the stores for each vector index below ``vectors``.

    Each stage also does a share of the prefetching, which keeps memory busy throughout.
    """
    b, operations = lanes.builder, lanes.operations()
    constants = {i: lanes.constant(s.detail) for i, s in program.numbered_steps() if not s.args}
    cheap = {i: load for load in loads if load.is_cheap for i in load.numbers}
    stages = _stages(program, [load for load in loads if not load.is_cheap], stores)
    last_stage = {
        i: k
        for k, stage in enumerate(stages)
        for item in stage
        if not isinstance(item, Load)
        for i in item.numbers
    }
    spills = _SpillSlots(lanes, workspace)
    for k, stage in enumerate(stages):
        with loop(b, INT64(0), vectors) as vector:
            prefetch(vector, slice(k, None, len(stages)))
            made: dict[int, Any] = {}
            fetched: dict[int, Any] = {}
            for item in stage:
                if isinstance(item, Load):
                    made.update(zip(item.numbers, item.run(vector), strict=True))
                    continue
                for i in item.numbers:
                    if i not in made and i not in fetched and i not in constants:
                        load = cheap.get(i)
                        fetched[i] = load.run(vector)[0] if load else spills.get(i, vector)
                operands = [made.get(i) or fetched.get(i) or constants[i] for i in item.numbers]
                if isinstance(item, Store):
                    item.run(vector, operands)
                else:
                    made[item.number] = operations[item.op](*operands)
            spills.release([i for i in fetched if last_stage[i] == k and i not in cheap])
            for i, value in made.items():
                if last_stage.get(i, k) > k:
                    spills.put(i, value, vector)


def _stages(program: Program, loads: list[Load], stores: list[Store]) -> list[_Stage]:
    """Cut a program into stages, loading entries at first use and storing them when complete."""
    steps = [_Step(i, step.op, step.args) for i, step in program.numbered_steps() if step.args]
    unread = {i: load for load in loads for i in load.numbers}
    computed = {step.number for step in steps}
    complete: dict[int, list[Store]] = defaultdict(list)
    for store in stores:
        complete[max(computed.intersection(store.numbers), default=-1)].append(store)
    order: _Stage = [*complete[-1]]
    for step in steps:
        order += [step, *complete[step.number]]

    length = -(-len(steps) // max(1, round(len(steps) / _STEPS_PER_STAGE)))
    stages: list[_Stage] = [[]]
    counted = moved = 0
    for item in order:
        if moved >= _MAX_ENTRIES_MOVED or (counted >= length and isinstance(item, _Step)):
            stages.append([])
            counted = moved = 0
        for i in item.numbers:
            if (load := unread.get(i)) is not None:
                stages[-1].append(load)
                moved += len([unread.pop(j) for j in load.numbers])
        stages[-1].append(item)
        counted += isinstance(item, _Step)
        moved += len(item.numbers) * isinstance(item, Store)
    return stages


class _SpillSlots:
    """Slots for values between stages, reused so that they stay in the nearest cache."""

    def __init__(self, lanes: Lanes, workspace: Workspace) -> None:
        self.b, self.lanes, self.workspace = lanes.builder, lanes, workspace
        self.slots: dict[int, tuple[int, ir.Type]] = {}  # Each has an offset and a type.
        self.free: list[int] = []
        self.row: tuple[Any, Any] = (None, None)  # This is the last vector and its first slot.

    def get(self, number: int, vector: Any) -> Any:
        return self.b.load(self._place(number, vector))

    def put(self, number: int, value: Any, vector: Any) -> None:
        if not self.free:
            self.free = [self.workspace.reserve(VECTORS_PER_BLOCK * self.lanes.vector_bytes)]
        self.slots[number] = (self.free.pop(), value.type)
        self.b.store(value, self._place(number, vector))

    def release(self, numbers: list[int]) -> None:
        self.free += [self.slots.pop(i)[0] for i in numbers]

    def _place(self, number: int, vector: Any) -> Any:
        # All types share one stride, or a slot's new value could overwrite unread old ones.
        if self.row[0] is not vector:
            self.row = (vector, self.b.gep(self.workspace.at(0, self.lanes.vector), [vector]))
        offset, kind = self.slots[number]
        place = self.b.gep(self.row[1], [INT64(offset // self.lanes.vector_bytes)])
        return place if kind == self.lanes.vector else self.b.bitcast(place, kind.as_pointer())
