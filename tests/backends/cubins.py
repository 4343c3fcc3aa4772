"""Compile Triton kernels for real GPUs, with none present, and read the code that comes out.

``python -m tests.backends.cubins`` takes SE3's main kernels, and with ``--all`` every kernel.
"""

import argparse
import re
import struct
import subprocess
import sys
import tempfile
from itertools import product
from pathlib import Path

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource

import torchlie  # noqa: F401 - defines the operations
from torchlie.autograd.operation import OPERATIONS
from torchlie.backends.grid import Variant
from torchlie.backends.lowering import arithmetic_program
from torchlie.backends.triton import OPTIONS, jit_function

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


def build(variant, capability):
    function = jit_function(variant)
    pointer = f"*fp{8 * variant.dtype.itemsize}"
    signature = {name: "i64" if name == "inner" else pointer for name in function.arg_names}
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


def faults(variant, ptx):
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
    if variant.dtype == torch.float64:
        literals = {
            int(bits, 16) & (2**63 - 1) for bits in re.findall(r"0[dx]([0-9A-Fa-f]{16})", ptx)
        }
        for step in arithmetic_program(*variant[:3], variant.dtype).steps:
            value = abs(step.detail or 0)
            rounded = torch.tensor(value, dtype=torch.float32).item()
            if rounded != value and _bits(value) not in literals:
                found.append(f"the constant {value!r} is not there in full")
    return found


def _bits(value):
    return struct.unpack("<Q", struct.pack("<d", value))[0]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--all", action="store_true")
    names, capabilities = (OPERATIONS, (80, 90)) if parser.parse_args().all else (_MAIN, (80,))
    failed = False
    for name, dtype, capability in product(names, (torch.float32, torch.float64), capabilities):
        for variant in variants(OPERATIONS[name], dtype):
            compiled = build(variant, capability)
            registers, stack = resources(compiled.asm["cubin"])
            found = faults(variant, compiled.asm["ptx"])
            if stack and name.startswith("SE3."):
                found.append("spills")
            failed |= bool(found)
            print(
                f"{variant.kernel.label}, {dtype}, sm_{capability}: {registers} registers, "
                f"{stack} bytes spilled: {', '.join(found) or 'ok'}",
                flush=True,
            )
    return failed


if __name__ == "__main__":
    sys.exit(main())
