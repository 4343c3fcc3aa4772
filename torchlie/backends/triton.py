"""The triton back end: one GPU launch per formula, from Triton source written for it."""

import inspect
import linecache
import weakref
from collections.abc import Sequence
from functools import partial
from itertools import count
from typing import Any

import numpy
import torch
import triton
import triton.language as tl
from torch import Tensor

from .grid import Grid, Variant
from .plan import Launcher
from .self_check import check_against_torch, check_on_call
from .triton_functions import floor, fmod
from .triton_source import BLOCK_ROWS, block_count, source

# Left to itself, the assembler would spill a register or two to fit more blocks in.
OPTIONS = {"num_warps": BLOCK_ROWS // 32, "enable_fp_fusion": True, "maxnreg": 255}

_serials = count()


def is_interpreted() -> bool:
    """Tell whether Triton runs kernels in Python on CPU tensors, as with TRITON_INTERPRET=1."""
    return bool(triton.knobs.runtime.interpret)


def can_compile_now(device: torch.device) -> bool:
    """Refuse during the capture of a CUDA graph, because checking a new kernel reads values."""
    return device.type != "cuda" or not torch.cuda.is_current_stream_capturing()


def specialised(variant: Variant, inner: int) -> Variant:
    """Let several short sums share a block, which one alone would leave mostly idle."""
    if any(variant.summed_outputs) and inner <= BLOCK_ROWS // 2:
        return variant._replace(short_inner=triton.next_power_of_2(inner))
    return variant


def compile_kernel(variant: Variant, device: torch.device) -> Launcher:
    """Compile a kernel. On a GPU, test it on fixed inputs, and leave a test on a call pending."""
    start = partial(_start, jit_function(variant), variant)
    launcher = Launcher(start, BLOCK_ROWS, takes_addresses=False)
    if not needs_check(device):
        return launcher
    was_compared = check_against_torch(launcher, variant, device) > 0

    def check(grid: Grid, tensors: Sequence[Tensor]) -> bool:
        return check_on_call(launcher, variant, grid, tensors) > 0 or was_compared

    return launcher._replace(pending_check=check)


def needs_check(device: torch.device) -> bool:
    """Tell whether kernels for this device are compared with the torch back end before use."""
    return device.type == "cuda"


def _start(function: Any, variant: Variant, outer: int, inner: int, *operands: Tensor) -> None:
    # Triton launches on the current stream of the current device.
    # Its interpreter computes with NumPy, which would warn of NaN even in masked lanes.
    first = operands[0]
    with torch.cuda.device(first.device) if first.is_cuda else numpy.errstate(all="ignore"):
        function[(block_count(variant, outer, inner),)](outer, inner, *operands, **OPTIONS)


def jit_function(variant: Variant) -> Any:
    """Turn a kernel's generated source into a ``triton.jit`` function."""
    text = source(variant)
    # Triton reads a kernel's source back through ``inspect``.
    filename = f"<torchlie kernel {next(_serials)}>"
    linecache.cache[filename] = (len(text), None, text.splitlines(keepends=True), filename)
    scope: dict[str, Any] = {"tl": tl, "floor": floor, "fmod": fmod, "__name__": __name__}
    exec(compile(text, filename, "exec"), scope)
    weakref.finalize(scope["kernel"], linecache.cache.pop, filename, None)
    # Without specialisation, the code that was checked is the code that always runs.
    parameters = list(inspect.signature(scope["kernel"]).parameters)
    return triton.jit(
        scope["kernel"], do_not_specialize=parameters, do_not_specialize_on_alignment=parameters
    )
