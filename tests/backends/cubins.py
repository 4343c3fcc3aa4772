"""Compile Triton kernels for real GPUs, with none present, and read the code that comes out.

``python -m tests.backends.cubins`` takes SE3's main kernels and some fused ones, and with
``--all`` every operation's and those of all of ``programs.py``.
"""

import argparse
import re
import struct
import subprocess
import sys
import tempfile
from itertools import product
from pathlib import Path
from unittest import mock

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource

from torchlie.autograd.operation import OPERATIONS
from torchlie.backends import dispatch
from torchlie.backends.grid import Variant
from torchlie.backends.lowering import arithmetic_program
from torchlie.backends.triton import OPTIONS, jit_function, specialised

from . import programs

_MAIN = ("SE3.exp", "SE3.log", "SE3.compose", "SE3.act")


def variants(operation, dtype):
    count, given = len(operation.kernel.arguments), (True,) * len(operation.results)
    shared = operation.kernel.label.endswith(".act")  # the usual way to call it
    for kernel in (operation.kernel, operation.gradient((True,) * count, given).kernel):
        shapes = tuple(argument.shapes[0] for argument in kernel.arguments)
        inputs = tuple(shared and i == 0 for i in range(len(shapes)))
        yield Variant(
            kernel, shapes, dtype, inputs, tuple(shared and r == 0 for r in kernel.reductions)
        )


def variants_of(steps):
    """Of the kernels that these ask for. With no launcher they run as tensor operations."""
    found = {}

    def note(name, grid, tensors):
        found[specialised(grid.variant, grid.inner)] = None

    with mock.patch.object(dispatch, "_launcher", note):
        for step in steps:
            step()
    return [variant for variant in found if variant.kernel.label.split()[0] not in OPERATIONS]


def build(variant, capability):
    function = jit_function(variant)
    pointer = f"*fp{8 * variant.dtype.itemsize}"
    signature = {
        name: "i64" if name in ("outers", "inner") else pointer for name in function.arg_names
    }
    target = GPUTarget("cuda", capability, 32)
    return triton.compile(ASTSource(function, signature), target, OPTIONS)


def resources(cubin):
    """Registers per thread, and bytes of stack, which is where spills go."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "kernel.cubin")
        path.write_bytes(cubin)
        command = [triton.knobs.nvidia.cuobjdump.path, "--dump-resource-usage", path]
        usage = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    return tuple(map(int, re.search(r"REG:(\d+) STACK:(\d+)", usage).groups()))


def faults(variant, ptx, llir=""):
    instructions = set(re.findall(r"^\s*(?:@%p\d+\s+)?([a-z]\w*(?:\.\w+)*)\s", ptx, re.MULTILINE))
    # Before 3.6, Triton's rounded division and square root always flush subnormal numbers.
    inexact = "approx|full" if triton.__version__.startswith("3.5.") else "approx|full|ftz"
    found = [name for name in instructions if re.search(rf"\.({inexact})\b", name)]
    found += [
        name for name in instructions if (".f64" if variant.dtype.itemsize == 4 else ".f32") in name
    ]
    if not any(re.match(r"(mul|mad)\.(lo\.[su]64|wide)|shl\.b64", name) for name in instructions):
        found.append("no 64-bit offsets")
    if re.search(r"(ld|st)\.global[^;]*\[\s*%r\d", ptx):
        found.append("32-bit address")
    if re.search(r"\bfrem\b", llir):  # It becomes a - trunc(a / b) b.
        found.append("a remainder from a rounded quotient")
    if variant.dtype == torch.float64:
        literals = {
            int(bits, 16) & (2**63 - 1) for bits in re.findall(r"0[dx]([0-9A-Fa-f]{16})", ptx)
        }
        for step in arithmetic_program(variant, variant.dtype).steps:
            value = abs(step.detail or 0)
            rounded = torch.tensor(value, dtype=torch.float32).item()
            if abs(rounded - value) > 0 and _bits(value) not in literals:
                found.append(f"the constant {value!r} is not there in full")
    return found


def waste(variant, ttgir, ptx):
    """Loads and stores that do not coalesce, and arithmetic that a layout has multiplied."""
    layouts, found = dict(re.findall(r"^(#\w+) = (.*)", ttgir, re.MULTILINE)), []
    accesses = r"tt\.(?:load|store) .*: tensor<128x(\d+)x!tt\.ptr<f\d+>, (#\w+)>"
    tiles = re.findall(accesses, ttgir)
    for width, layout in tiles:
        side_by_side = f"[1, 1], threadsPerWarp = [{32 // int(width)}, {width}]"
        if side_by_side not in layouts[layout] or "order = [1, 0]" not in layouts[layout]:
            found.append(f"a warp's addresses are apart in {layouts[layout]}")
    program = arithmetic_program(variant, variant.dtype)
    dense = zip(program.outputs, variant.summed_outputs, strict=True)
    if not tiles and any(len(entries) > 1 and not summed for entries, summed in dense):
        found.append("no tiles")
    products = sum(step.op == "mul" for step in program.steps)
    negations = sum(step.op == "neg" for step in program.steps)
    has_library_calls = any(step.op.startswith(("far_", "any_")) for step in program.steps)
    written = len(re.findall(r"\b(?:fma|mul)(?:\.rn)?\.f(?:32|64)", ptx))
    if written > 1.5 * (products + negations) + 16 and not has_library_calls:
        found.append(f"{written} multiplications for {products}")
    return found


def _bits(value):
    return struct.unpack("<Q", struct.pack("<d", value))[0]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--all", action="store_true")
    parser.add_argument("--ransac", action="store_true", help="only RANSAC's kernels")
    arguments = parser.parse_args()
    is_all = arguments.all
    names, capabilities = (OPERATIONS, (80, 90)) if is_all else (_MAIN, (80,))
    pairs = product(names, (torch.float32, torch.float64))
    if arguments.ransac:
        chosen = variants_of(programs.RANSAC)
    else:
        chosen = variants_of(programs.ALL if is_all else programs.MAIN)
        chosen += [each for name, dtype in pairs for each in variants(OPERATIONS[name], dtype)]
    failed = False
    for capability, variant in product(capabilities, chosen):
        code, label = build(variant, capability).asm, variant.kernel.label
        registers, stack = resources(code["cubin"])
        found = faults(variant, code["ptx"], code["llir"]) + waste(
            variant, code["ttgir"], code["ptx"]
        )
        if stack and label.startswith("SE3."):
            found.append("spills")
        failed |= bool(found)
        print(
            f"{label}, {variant.dtype}, sm_{capability}: {registers} registers, "
            f"{stack} bytes spilled: {', '.join(found) or 'ok'}",
            flush=True,
        )
    return failed


if __name__ == "__main__":
    sys.exit(main())
