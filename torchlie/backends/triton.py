"""The triton back end: one GPU launch per formula, from Triton source written for it.

Arithmetic is in the data's precision and correctly rounded. Elementary functions are our own.
"""

import inspect
import linecache
import math
import weakref
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import count
from typing import Any

import numpy
import torch
import triton
import triton.language as tl
from torch import Tensor

from .elementary import mantissa_bits
from .grid import Variant
from .lowering import arithmetic_program
from .plan import Launcher
from .self_check import check_against_torch

# One row a thread: a pose's intermediate values take most of a thread's registers.
ROWS_PER_TASK = 128
OPTIONS = {"num_warps": ROWS_PER_TASK // 32, "enable_fp_fusion": True}

_serials = count()

_EXPRESSIONS = {
    "add": "{} + {}",
    "sub": "{} - {}",
    "mul": "{} * {}",
    "neg": "{} * -1",
    "abs": "tl.abs({})",
    "lt": "{} < {}",
    "le": "{} <= {}",
    "eq": "{} == {}",
    "where": "tl.where({}, {}, {})",
    "any_floor": "tl.floor({})",
    "any_fmod": "{} % {}",
    "any_erf": "tl.erf({})",
    "far_sin": "tl.where({0}, tl.sin({1}), {2})",
    "far_cos": "tl.where({0}, tl.cos({1}), {2})",
    "to_exponent": "({}.to(INTEGER, bitcast=True) << MANTISSA).to(REAL, bitcast=True)",
    "from_exponent": "({}.to(INTEGER, bitcast=True) >> MANTISSA).to(REAL)",
}
# In float32 the plain spellings are approximate.
_ROUNDED = {
    torch.float32: {"div": "tl.div_rn({}, {})", "sqrt": "tl.sqrt_rn({})"},
    torch.float64: {"div": "{} / {}", "sqrt": "tl.sqrt({})"},
}


def is_interpreted() -> bool:
    """Whether Triton runs kernels in Python, on CPU tensors, as with TRITON_INTERPRET=1."""
    return bool(triton.knobs.runtime.interpret)


def can_compile_now(device: torch.device) -> bool:
    """A new kernel is first checked, which reads values: that cannot happen in a graph capture."""
    return device.type != "cuda" or not torch.cuda.is_current_stream_capturing()


def compile_kernel(variant: Variant, device: torch.device) -> Launcher:
    launcher = Launcher(
        partial(_start, jit_function(variant)), ROWS_PER_TASK, takes_addresses=False
    )
    if needs_check(device):
        check_against_torch(launcher, variant, device)
    return launcher


def needs_check(device: torch.device) -> bool:
    return device.type == "cuda"


def _start(function: Any, outer: int, inner: int, *operands: Tensor) -> None:
    # Triton launches on the current stream of the current device.
    # Its interpreter computes with NumPy, which would warn of NaN even in masked lanes.
    first = operands[0]
    with torch.cuda.device(first.device) if first.is_cuda else numpy.errstate(all="ignore"):
        function[(outer * -(-inner // ROWS_PER_TASK),)](inner, *operands, **OPTIONS)


def jit_function(variant: Variant) -> Any:
    source = "\n    ".join(_source_lines(variant)) + "\n"
    # Triton reads a kernel's source back through ``inspect``.
    filename = f"<torchlie kernel {next(_serials)}>"
    linecache.cache[filename] = (len(source), None, source.splitlines(keepends=True), filename)
    scope: dict[str, Any] = {"tl": tl, "__name__": __name__}
    exec(compile(source, filename, "exec"), scope)
    weakref.finalize(scope["kernel"], linecache.cache.pop, filename, None)
    # Unspecialised, so that the code that was checked is the code that always runs.
    parameters = list(inspect.signature(scope["kernel"]).parameters)
    return triton.jit(
        scope["kernel"], do_not_specialize=parameters, do_not_specialize_on_alignment=parameters
    )


def _source_lines(variant: Variant) -> list[str]:
    program = arithmetic_program(*variant[:3], variant.dtype)
    bits = 8 * variant.dtype.itemsize
    inputs = [f"input{i}" for i in range(len(program.input_shapes))]
    outputs = [f"output{i}" for i in range(len(program.outputs))]
    lines = [
        f"def kernel(inner: tl.int64, {', '.join(inputs + outputs)}):",
        f"REAL: tl.constexpr = tl.float{bits}",
        f"INTEGER: tl.constexpr = tl.int{bits}",
        f"MANTISSA: tl.constexpr = {mantissa_bits(variant.dtype)}",
        f"ROWS: tl.constexpr = {ROWS_PER_TASK}",
        "task = tl.program_id(0).to(tl.int64)",
        "tasks_per_outer = (inner + (ROWS - 1)) // ROWS",
        "outer = task // tasks_per_outer",
        "column = task % tasks_per_outer * ROWS + tl.arange(0, ROWS)",
        "valid = column < inner",
        "row = outer * inner + column",
        "shared_row = outer + tl.full([ROWS], 0, tl.int64)",
    ]
    names = (f"v{i}" for i in count())

    unread: dict[str, str] = {}  # entries are loaded at their first use, to spare registers
    for index, (pointer, shape) in enumerate(zip(inputs, program.input_shapes, strict=True)):
        row = "column" if index in variant.cycled_inputs else "row"
        row = "shared_row" if variant.shared_inputs[index] else row
        element = f"{pointer} + {row} * {math.prod(shape)}"
        for k in range(math.prod(shape)):
            unread[next(names)] = f"tl.load({element} + {k}, mask=valid, other=0)"

    def load(operands: Sequence[str]) -> None:
        lines.extend(f"{name} = {unread.pop(name)}" for name in operands if name in unread)

    def assign(template: str, *operands: str) -> str:
        load(operands)
        name = next(names)
        lines.append(f"{name} = {template.format(*operands)}")
        return name

    templates = _EXPRESSIONS | _ROUNDED[variant.dtype]
    operations: dict[str, Callable[..., str]] = {
        op: partial(assign, text) for op, text in templates.items()
    }
    # A bare literal would be rounded to float32.
    operations["constant"] = lambda value: assign("tl.full([ROWS], {}, REAL)", _literal(value))
    operations["literal"] = operations["constant"]
    results = program.run(operations, list(unread))
    for pointer, result, summed in zip(outputs, results, variant.summed_outputs, strict=True):
        load(result)
        lines += _stores(pointer, result, summed)
    return lines


def _literal(value: float) -> str:
    return repr(value) if math.isfinite(value) else f"float('{value}')"


def _stores(pointer: str, entries: list[str], summed: bool) -> Iterator[str]:
    for k, entry in enumerate(entries):
        if summed:
            total = f"tl.sum(tl.where(valid, {entry}, 0))"
            yield f"tl.store({pointer} + task * {len(entries)} + {k}, {total})"
        else:
            yield f"tl.store({pointer} + row * {len(entries)} + {k}, {entry}, mask=valid)"
