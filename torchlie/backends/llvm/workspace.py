"""A kernel's scratch memory, which is on the heap if it is too large for a thread's stack."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from llvmlite import ir

from .lanes import BYTE, BYTES, INT64

_MAX_STACK_BYTES = 16 * 1024
_ALIGNMENT = 64


class Workspace:
    """A bump allocator for the memory at ``base``. Its ``size`` is how much that must hold."""

    def __init__(self, builder: ir.IRBuilder, base: Any) -> None:
        self.b, self.base, self.size = builder, base, 0

    def reserve(self, size: int) -> int:
        """Set aside ``size`` aligned bytes, and return their offset."""
        offset = self.size
        self.size += -(-size // _ALIGNMENT) * _ALIGNMENT
        return offset

    def at(self, offset: int, kind: ir.Type) -> Any:
        """Return a pointer of type ``kind`` to the memory at ``offset``."""
        return self.b.bitcast(self.b.gep(self.base, [INT64(offset)]), kind.as_pointer())


@contextmanager
def allocated(b: ir.IRBuilder, size: int, failed: Any) -> Iterator[Any]:
    """Yield ``size`` aligned bytes to the body. If malloc fails, skip it and set ``failed``."""
    if size <= _MAX_STACK_BYTES:
        memory = b.alloca(BYTE, size)
        memory.align = _ALIGNMENT
        yield memory
        return
    malloc = ir.Function(b.module, ir.FunctionType(INT64, [INT64]), "malloc")
    free = ir.Function(b.module, ir.FunctionType(ir.VoidType(), [INT64]), "free")
    address = b.call(malloc, [INT64(size + _ALIGNMENT)])
    with b.if_else(b.icmp_signed("!=", address, INT64(0))) as (granted, refused):
        with granted:
            yield b.inttoptr(b.and_(b.add(address, INT64(_ALIGNMENT)), INT64(-_ALIGNMENT)), BYTES)
            b.call(free, [address])
        with refused:
            b.store(INT64(1), failed)
