"""Compiles a kernel's LLVM IR, or takes it from the cache, and makes it callable from Python."""

import ctypes
import platform
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import llvmlite
import llvmlite.binding as llvm
import torch

from ..._utils.forks import is_forked
from ..._utils.threads import run_in_thread
from .. import IMPORTED_AT
from ..grid import Variant
from ..plan import Launcher
from . import cache
from .loops import IS_FORKED, PARALLEL_FOR, ROWS_PER_TASK, build_module

_STACK_BYTES = 2**24 + 2**16  # The odd size tells our setting from a user's.


class Target(NamedTuple):
    """The processor that code is generated for, in LLVM's terms."""

    triple: str
    cpu: str
    features: str

    @property
    def lanes(self) -> int:
        """The number of float64 values, and so of poses, in one vector register."""
        return 8 if "+avx512f" in self.features else 4 if "+avx" in self.features else 2

    def machine(self) -> Any:
        """Create LLVM's code generator for this processor."""
        return llvm.Target.from_triple(self.triple).create_target_machine(
            cpu=self.cpu, features=self.features, opt=2, jit=True
        )


def _address(function: Any) -> int:
    return ctypes.cast(function, ctypes.c_void_p).value or 0


def _find_parallel_for() -> int:
    """Find ``torch_parallel_for`` in torch's stable C interface (2.10 on), or return 0."""
    names = {"Darwin": "libtorch_cpu.dylib", "Windows": "torch_cpu.dll"}
    library = Path(torch.__file__).parent / "lib" / names.get(platform.system(), "libtorch_cpu.so")
    try:
        return _address(ctypes.CDLL(str(library)).torch_parallel_for)
    except (OSError, AttributeError):
        return 0


llvm.initialize_native_target()
llvm.initialize_native_asmprinter()
if llvm.llvm_version_info < (20,):
    llvm.initialize()
llvm.check_jit_execution()
if platform.system() == "Windows":  # There, a stack frame larger than a page calls this.
    llvm.add_symbol("__chkstk", _address(ctypes.CDLL("ntdll")["__chkstk"]))

target = Target(
    llvm.get_process_triple(), llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
)
_parallel_for = _find_parallel_for()
llvm.add_symbol(PARALLEL_FOR, _parallel_for)
llvm.add_symbol(IS_FORKED, ctypes.addressof(is_forked))
_EMPTY_CONTEXT = llvm.create_context()


def _compiler_version() -> str | None:
    """Hash the code that turns a program into LLVM IR, or return None if it cannot be read."""
    package = Path(__file__).parents[2]
    folders = (package / name for name in ("backends", "formulas", "symbolic"))
    files = sorted(file for folder in folders for file in folder.rglob("*.py"))
    return cache.fingerprint(files, IMPORTED_AT) if files else None


_COMPILER_VERSION = _compiler_version()


def parse(variant: Variant, target: Target) -> Any:
    """Build a kernel's IR, and parse it into an LLVM module."""
    ir = build_module(variant, target.lanes, bool(_parallel_for))
    ir.triple = target.triple
    # A context of its own keeps the module clear of other users of llvmlite, such as Numba.
    return llvm.parse_assembly(str(ir), llvm.create_context())


def can_compile_now(device: torch.device) -> bool:
    """Return True, since nothing on the CPU forbids compiling."""
    return True


def specialised(variant: Variant, inner: int) -> Variant:
    """Return the variant as it is, since one kernel serves any number of inner rows."""
    return variant


def _on_a_deep_stack(work: Callable[[], bytes]) -> bytes:
    """Run ``work`` on a large stack. LLVM recurses, and a user's thread may have only 128 KiB."""
    if threading.current_thread() is threading.main_thread():
        return work()
    before = threading.stack_size(_STACK_BYTES)
    try:
        future = run_in_thread(work, "torchlie.llvm")
    except RuntimeError:  # Python is shutting down.
        return work()
    finally:
        if before != _STACK_BYTES:  # Otherwise another compiling thread will restore it.
            threading.stack_size(before)
    return future.result()


def _cache_key(variant: Variant) -> str:
    """Spell out everything that the machine code depends on."""
    program = variant.kernel.program(variant.shapes, variant.dtype)
    layout = variant._replace(kernel=None, cycled_inputs=sorted(variant.cycled_inputs))  # type: ignore[arg-type]
    versions = (_COMPILER_VERSION, llvmlite.__version__, llvm.llvm_version_info)
    return repr((versions, target, bool(_parallel_for), layout, program))


def compile_kernel(variant: Variant, device: torch.device) -> Launcher:
    """Compile a kernel for this processor, or load it from the cache on disk."""
    machine = target.machine()

    def build() -> bytes:
        with parse(variant, target) as module:
            return _on_a_deep_stack(lambda: machine.emit_object(module))

    code = cache.cached(_cache_key(variant), build) if _COMPILER_VERSION else build()
    # Only the machine code is kept: the module is a hundred times its size.
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly("", _EMPTY_CONTEXT), machine)
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    operands = len(variant.shared_inputs) + len(variant.summed_outputs)
    signature = ctypes.CFUNCTYPE(ctypes.c_int64, *[ctypes.c_void_p] * (2 + operands))
    start: Any = signature(engine.get_function_address("start"))
    start.engine = engine  # The engine owns the machine code.
    return Launcher(start, ROWS_PER_TASK, takes_addresses=True)
