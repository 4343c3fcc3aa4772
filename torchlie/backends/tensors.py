"""The torch back end: each scalar of a formula is a tensor over the batch.

It runs on any device and is differentiable to any order. All of it is elementwise, so neither
autocast nor TF32 can lower its precision.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from functools import lru_cache, partial, reduce
from itertools import chain
from operator import itemgetter
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._utils.checks import working_dtype
from ..symbolic.program import Program
from .kernel import Call, Kernel

_TorchCall = tuple[Callable[..., Tensor], tuple[int, ...]]
_MULTIPLY_ADD: dict[str, Callable[..., Tensor]] = {
    "add": torch.addcmul,
    "sub": partial(torch.addcmul, value=-1),
}


class _Instruction(NamedTuple):
    target: int
    function: Callable[..., Tensor]
    operands: Callable[[list[Any]], Sequence[Tensor]]  # It picks them out of all the values.
    slots: list[tuple[int, int]]  # The value goes to these (output, entry) places.
    last_uses: list[int]


def evaluate(kernel: Kernel, tensors: Sequence[Tensor], inference: bool = False) -> list[Tensor]:
    """Run a kernel's program as tensor operations, and return its outputs.

    With ``inference``, the caller promises that nothing records or differentiates the steps.
    """
    call = kernel.check(tensors)
    dtype = working_dtype(call.dtype)
    inputs = [
        _unbind_entries(t.to(dtype), len(s)) for t, s in zip(tensors, call.shapes, strict=True)
    ]
    program, key = kernel.program(call.shapes, dtype), (call.shapes, dtype, inference)
    if key not in kernel.schedules:
        kernel.schedules[key] = _schedule(program, inference)
    constants, instructions = kernel.schedules[key]

    values: list[Any] = [*chain(*inputs), *[None] * len(program.steps)]
    reusable = inference and values[0].is_cpu
    for i, c in constants.items():
        values[i] = _cached_constant(c, dtype) if reusable else values[0].new_full((), c)

    outputs: list[list[Any]] = [[None] * len(numbers) for numbers in program.outputs]
    broadcasts = [isinstance(r, int) and call.batches[r] != call.batch for r in kernel.reductions]
    with torch.inference_mode() if inference else nullcontext():
        for target, function, operands, slots, last_uses in instructions:
            value = values[target] = function(*operands(values))
            for output, entry in slots:
                # Summed at once, a broadcast pose's gradient never exists for all points together.
                is_summed = broadcasts[output]
                outputs[output][entry] = _sum_to_input(value, call, output) if is_summed else value
            for i in last_uses:
                values[i] = None
    return _stack_outputs(kernel, call, program, inputs, outputs)


def _stack_outputs(
    kernel: Kernel, call: Call, program: Program, inputs: list[Any], outputs: list[Any]
) -> list[Tensor]:
    """Broadcast or sum each output's entries to its batch shape, and stack them into a tensor."""
    results, whole = [], None
    for entries, shape, reduction in zip(
        outputs, program.output_shapes, kernel.reductions, strict=True
    ):
        # Sizes are never named, so a traced graph serves any batch.
        if isinstance(reduction, int):
            like = inputs[reduction][0]
        else:
            like = whole = reduce(torch.add, [x[0] for x in inputs]) if whole is None else whole
        entries = [entry.expand_as(like) for entry in entries]
        if isinstance(reduction, str):
            entries = [x.sum() if reduction == "all" else x.sum(-1, keepdim=True) for x in entries]
        stacked = torch.stack(entries, dim=-1)
        results.append(stacked.view((*stacked.shape[:-1], *shape)).to(call.dtype))
    return results


def _unbind_entries(tensor: Tensor, rank: int) -> Sequence[Tensor]:
    """Split elements into their entries, each a contiguous tensor of batch shape."""
    if rank == 0:
        return [tensor]
    axes = range(tensor.dim())
    entries_first = tensor.permute(*axes[-rank:], *axes[:-rank])
    # Calling contiguous() would make an exported graph depend on whether the batch is 1.
    planes = [entries_first.clone(memory_format=torch.contiguous_format)]
    for _ in range(rank):
        planes = [entry for plane in planes for entry in plane.unbind()]
    return planes


@lru_cache(4096)
def _cached_constant(constant: float, dtype: torch.dtype) -> Tensor:
    return torch.tensor(constant, dtype=dtype, device="cpu")


def _sum_to_input(value: Tensor, call: Call, output: int) -> Tensor:
    return value.expand(call.batch).sum_to_size(call.output_batches[output])


def _schedule(program: Program, inference: bool) -> tuple[dict[int, float], list[_Instruction]]:
    """Return the constants, and instructions that free each temporary after its last use."""
    slots = defaultdict(list)
    for output, numbers in enumerate(program.outputs):
        for entry, number in enumerate(numbers):
            slots[number].append((output, entry))
    calls = _calls(program, inference)
    calls |= {number: (lambda value: value, (number,)) for number in slots if number not in calls}

    instructions: list[_Instruction] = []
    live: set[int] = set()
    for target, (function, args) in reversed(calls.items()):
        last_uses = list({target, *args} - live)
        live.update(args)
        operands = itemgetter(*args) if len(args) > 1 else itemgetter(slice(args[0], args[0] + 1))
        instructions.append(_Instruction(target, function, operands, slots[target], last_uses))
    constants = {i: step.detail for i, step in program.numbered_steps() if not step.args}
    return constants, instructions[::-1]


def _calls(program: Program, inference: bool) -> dict[int, _TorchCall]:
    """Pick a torch function for each step, and fuse a product into the one sum that uses it."""
    uses = Counter(i for step in program.steps for i in step.args)
    uses.update(i for numbers in program.outputs for i in numbers)
    calls: dict[int, _TorchCall] = {}
    # Compiled, the forward-mode derivative of addcmul with value=-1 crashes torch.
    folds = _MULTIPLY_ADD if inference else ("add",)
    for number, (op, args, _) in program.numbered_steps():
        if not args:
            continue
        name = "detach" if op == "correction" else op.removeprefix("any_")
        calls[number] = (getattr(torch, name), args)
        if op not in folds:
            continue
        for addend, product in [args, args[::-1]] if op == "add" else [args]:
            if uses[product] == 1 and product in calls and calls[product][0] is torch.mul:
                calls[number] = (_MULTIPLY_ADD[op], (addend, *calls.pop(product)[1]))
                break
    return calls
