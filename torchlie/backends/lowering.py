"""Lowers a kernel's program to the few operations that a fused back end implements."""

from collections.abc import Callable
from typing import Any

import torch

from ..symbolic.linalg import Element, from_entries
from ..symbolic.program import Program, trace
from ..symbolic.scalar import OPERATIONS, Scalar, literal, scalar
from ..symbolic.series import epsilon
from .elementary import Elementary, atan2
from .general import FullRange
from .grid import Variant


def arithmetic_program(variant: Variant, arithmetic: torch.dtype) -> Program:
    """Expand a kernel's elementary functions into arithmetic of the given precision.

    Their series are only as long as the dtype of the data requires.
    """
    shapes, dtype = variant.shapes, variant.dtype
    program = variant.kernel.program(shapes, dtype)
    functions = Elementary(arithmetic)
    expansions: dict[str, Callable[..., Scalar]] = {
        **FullRange(functions, arithmetic).operations(),
        "sin": lambda x: functions.sin_cos(x)[0],
        "cos": lambda x: functions.sin_cos(x)[1],
        "atan2": atan2,
        "exp": functions.exp,
        "log": functions.log,
    }
    operations: dict[str, Callable[..., Scalar]] = {
        **OPERATIONS,
        **{op: _unfolded(expansion) for op, expansion in expansions.items()},
        "detach": lambda x: x,
        "correction": lambda x: x if arithmetic == dtype else scalar(0),
    }

    def lowered(*arguments: Element) -> list[Element]:
        outputs = program.run(operations, (x for argument in arguments for x in argument.entries))
        return list(map(from_entries, outputs, program.output_shapes))

    epsilon.set(torch.finfo(dtype).eps)
    return trace(lowered, shapes)


def _unfolded(expansion: Callable[..., Scalar]) -> Callable[..., Scalar]:
    """Keep an expansion from folding constants, since it relies on its own precision's rounding."""

    def expand(*args: Any) -> Scalar:
        if all(isinstance(x, Scalar) and x.value is not None for x in args):
            args = tuple(literal(x.value) for x in args)
        return expansion(*args)

    return expand
