"""The llvm back end: one fused, vectorised, threaded CPU kernel per formula, through llvmlite."""

from .jit import can_compile_now, compile_kernel, specialised

__all__ = ["can_compile_now", "compile_kernel", "specialised"]
