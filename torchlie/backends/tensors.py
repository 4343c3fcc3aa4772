"""The torch back end: each scalar of a formula is a tensor over the batch.

It runs on any device and is differentiable to any order. All of it is elementwise, so neither
autocast nor TF32 can lower its precision.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from functools import cache, partial, reduce
from itertools import chain
from operator import itemgetter
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..formulas.linalg import Shape
from ..formulas.program import Program
from .checks import working_dtype
from .kernel import Call, Kernel, program_of

_MULTIPLY_ADD: dict[str, Callable[..., Tensor]] = {
    "add": torch.addcmul,
    "sub": partial(torch.addcmul, value=-1),
}


class _Instruction(NamedTuple):
    target: int
    function: Callable[..., Tensor]
    operands: Callable[[list[Any]], Sequence[Tensor]]  # picks them out of all the values
    slots: list[tuple[int, int]]  # the (output, entry) places that the value goes to
    last_uses: list[int]


def evaluate(kernel: Kernel, tensors: Sequence[Tensor], unobserved: bool = False) -> list[Tensor]:
    """``unobserved`` promises that nothing records or differentiates the steps."""
    call = kernel.check(tensors)
    dtype = working_dtype(call.dtype)
    inputs = [_planes(t.to(dtype), len(s)) for t, s in zip(tensors, call.shapes, strict=True)]
    constants, instructions = _schedule(kernel, call.shapes, dtype, unobserved)
    program = program_of(kernel, call.shapes, dtype)

    values: list[Any] = [*chain(*inputs), *[None] * len(program.steps)]
    reusable = unobserved and values[0].is_cpu
    for number, constant in constants.items():
        values[number] = _kept(constant, dtype) if reusable else values[0].new_full((), constant)

    outputs: list[list[Any]] = [[None] * len(numbers) for numbers in program.outputs]
    broadcasts = bool(kernel.gradients) and any(b != call.batch for b in call.output_batches)
    with torch.inference_mode() if unobserved else nullcontext():
        for target, function, operands, slots, last_uses in instructions:
            value = values[target] = function(*operands(values))
            for output, entry in slots:
                # Summed at once, a broadcast pose's gradient never exists for all points together.
                outputs[output][entry] = _summed(value, call, output) if broadcasts else value
            for i in last_uses:
                values[i] = None

    results = []
    for output, shape in enumerate(program.output_shapes):
        # Sizes are never named, so a traced graph serves any batch.
        sources = [inputs[kernel.gradients[output]]] if kernel.gradients else inputs
        like = reduce(torch.add, [planes[0] for planes in sources])
        stacked = torch.stack([entry.expand_as(like) for entry in outputs[output]], dim=-1)
        results.append(stacked.view(*stacked.shape[:-1], *shape).to(call.dtype))
    return results


def _planes(tensor: Tensor, rank: int) -> Sequence[Tensor]:
    """Each entry of the elements as a contiguous tensor of batch shape."""
    axes = range(tensor.dim())
    entries_first = tensor.permute(*axes[-rank:], *axes[:-rank])
    # Not contiguous(), which would make an exported graph depend on whether the batch is 1.
    rows = entries_first.clone(memory_format=torch.contiguous_format).unbind()
    return rows if rank == 1 else [entry for row in rows for entry in row.unbind()]


@cache
def _kept(constant: float, dtype: torch.dtype) -> Tensor:
    return torch.tensor(constant, dtype=dtype, device="cpu")


def _summed(value: Tensor, call: Call, output: int) -> Tensor:
    return value.expand(call.batch).sum_to_size(call.output_batches[output])


@cache
def _schedule(
    kernel: Kernel, shapes: tuple[Shape, ...], dtype: torch.dtype, unobserved: bool
) -> tuple[dict[int, float], list[_Instruction]]:
    """The constants, and calls that free each temporary as soon as it has served."""
    program = program_of(kernel, shapes, dtype)
    slots = defaultdict(list)
    for output, numbers in enumerate(program.outputs):
        for entry, number in enumerate(numbers):
            slots[number].append((output, entry))
    calls = _calls(program, unobserved)
    calls |= {number: (lambda value: value, (number,)) for number in slots if number not in calls}

    instructions: list[_Instruction] = []
    live: set[int] = set()
    for target, (function, args) in reversed(calls.items()):
        last_uses = list({target, *args} - live)
        live.update(args)
        operands = itemgetter(*args) if len(args) > 1 else itemgetter(slice(args[0], args[0] + 1))
        instructions.append(_Instruction(target, function, operands, slots[target], last_uses))
    constants = {i: s.constant for i, s in program.numbered_steps() if s.constant is not None}
    return constants, instructions[::-1]


def _calls(
    program: Program, unobserved: bool
) -> dict[int, tuple[Callable[..., Tensor], tuple[int, ...]]]:
    """A torch function for each step, with products that serve one sum folded into it."""
    uses = Counter(i for step in program.steps for i in step.args)
    uses.update(i for numbers in program.outputs for i in numbers)
    calls: dict[int, tuple[Callable[..., Tensor], tuple[int, ...]]] = {}
    # Compiled, the forward-mode derivative of addcmul with value=-1 crashes torch.
    folds = _MULTIPLY_ADD if unobserved else ("add",)
    for number, (op, args, constant) in program.numbered_steps():
        if constant is not None:
            continue
        calls[number] = (torch.detach if op == "correction" else getattr(torch, op), args)
        if op not in folds:
            continue
        for addend, product in [args, args[::-1]] if op == "add" else [args]:
            if uses[product] == 1 and product in calls and calls[product][0] is torch.mul:
                calls[number] = (_MULTIPLY_ADD[op], (addend, *calls.pop(product)[1]))
                break
    return calls
