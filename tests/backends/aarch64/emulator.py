"""Cross-compiles kernels for AArch64, and runs them in ``driver.c`` under QEMU's user mode."""

import ctypes
import math
import shutil
import struct
import subprocess
from pathlib import Path

import llvmlite
import pytest

from torchlie.backends.llvm import jit
from torchlie.backends.plan import Launcher

from ...helpers import ROOT

_QEMU, _COMPILER, _SYSROOT = "qemu-aarch64", "aarch64-linux-gnu-gcc", Path("/usr/aarch64-linux-gnu")
_LLVMLITE = ROOT / ".venv" / f"aarch64-llvmlite-{llvmlite.__version__}" / "llvmlite" / "binding"
_COMPILE, _LOAD, _RUN = range(3)


def build_driver(folder):
    """Or stop the run, and say what to install."""
    if not (shutil.which(_QEMU) and shutil.which(_COMPILER) and (_SYSROOT / "include").exists()):
        pytest.exit(
            "this needs an emulator and a cross compiler. On Debian or Ubuntu, run\n"
            "    apt-get install qemu-user gcc-aarch64-linux-gnu libc6-dev-arm64-cross"
        )
    if not _LLVMLITE.exists():
        pytest.exit("this needs llvmlite's AArch64 library, which `make aarch64` installs")
    # LLVM links to zlib, which has no cross package, but calls it only for compressed sections.
    empty_zlib = ["-shared", "-x", "c", "/dev/null", "-o", folder / "libz.so.1"]
    driver = ["-O1", "-Wall", Path(__file__).with_name("driver.c"), "-o", folder / "driver"]
    driver += [f"-L{_LLVMLITE}", "-lllvmlite", "-lm", "-pthread", "-Wl,--allow-shlib-undefined"]
    driver += [f"-Wl,--disable-new-dtags,-rpath,{folder}:{_LLVMLITE}"]
    for arguments in (empty_zlib, driver):
        subprocess.run([_COMPILER, *arguments], check=True)
    return folder / "driver"


class Crash(Exception):
    pass


class Emulator:
    """A process on an emulated ``processor``, which runs the kernels of an ARM ``target``."""

    def __init__(self, driver, processor, target):
        jit.llvm.initialize_all_targets()
        jit.llvm.initialize_all_asmprinters()
        self.target = target
        self.launches = []  # Each has the variant, its object file and the threads it started.
        self._loaded = {}
        command = [_QEMU, "-L", _SYSROOT, "-cpu", processor, driver, *target]
        self._process = subprocess.Popen(
            [*command, jit.PARALLEL_FOR, jit.IS_FORKED],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            cwd=driver.parent,  # A crash may leave a core file.
        )

    def close(self):
        self._process.communicate()

    def compile_kernel(self, variant, device):
        """Takes the place of the back end's function of this name."""
        if variant not in self._loaded:
            code = self.cross_compile(variant)
            self._send(_LOAD, code)
            self._loaded[variant] = code, self._word()
        code, address = self._loaded[variant]

        def start(outer, inner, *tensors):
            sizes = self.operand_bytes(variant, outer, inner)
            addresses, count = [x.data_ptr() for x in tensors], len(variant.shapes)
            inputs = map(ctypes.string_at, addresses[:count], sizes)
            outputs = (b"\xff" * size for size in sizes[count:])  # What is not written stays NaN.
            self._send(_RUN, address, outer, inner, len(sizes), *inputs, *outputs)
            status, threads = self._word(), self._word()
            after = [self._blob() for _ in sizes]
            for place, data in zip(addresses[count:], after[count:], strict=True):
                ctypes.memmove(place, data, len(data))
            self.launches.append((variant, code, threads))
            return status

        return Launcher(start, jit.ROWS_PER_TASK, takes_addresses=False)

    def cross_compile(self, variant):
        with jit.parse(variant, self.target) as module:
            return self.target.machine().emit_object(module)

    def compile_natively(self, ir):
        """With the emulated LLVM, which is slow."""
        self._send(_COMPILE, ir.encode())
        return self._blob()

    def operand_bytes(self, variant, outer, inner):
        rows = [
            outer if is_shared else inner if index in variant.cycled_inputs else outer * inner
            for index, is_shared in enumerate(variant.shared_inputs)
        ]
        tasks = outer * math.ceil(inner / jit.ROWS_PER_TASK)
        rows += [tasks if is_summed else outer * inner for is_summed in variant.summed_outputs]
        program = variant.kernel.program(variant.shapes, variant.dtype)
        shapes = zip(rows, program.input_shapes + program.output_shapes, strict=True)
        return [count * math.prod(shape) * variant.dtype.itemsize for count, shape in shapes]

    def _send(self, *items):
        for item in items:
            is_blob = isinstance(item, bytes)
            self._process.stdin.write(struct.pack("<q", len(item) if is_blob else item))
            self._process.stdin.write(item if is_blob else b"")
        self._process.stdin.flush()

    def _read(self, size):
        if len(data := self._process.stdout.read(size)) < size:
            raise Crash(f"the emulated process ended with status {self._process.wait()}")
        return data

    def _word(self):
        return struct.unpack("<q", self._read(8))[0]

    def _blob(self):
        return self._read(self._word())
