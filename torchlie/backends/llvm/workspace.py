"""A kernel's scratch memory, which a long formula has too much of for a thread's stack."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from llvmlite import ir

from .lanes import BYTE, BYTES, INT64

_MOST_ON_STACK = 16 * 1024
_ALIGNMENT = 64


class Workspace:
    """Hands out places in the memory at ``base``, and counts how much that must be."""

    def __init__(self, builder: ir.IRBuilder, base: Any) -> None:
        self.b, self.base, self.size = builder, base, 0

    def reserve(self, size: int) -> int:
        offset = self.size
        self.size += -(-size // _ALIGNMENT) * _ALIGNMENT
        return offset

    def at(self, offset: int, kind: ir.Type) -> Any:
        return self.b.bitcast(self.b.gep(self.base, [INT64(offset)]), kind.as_pointer())


@contextmanager
def allocated(b: ir.IRBuilder, size: int, failed: Any) -> Iterator[Any]:
    """``size`` aligned bytes for the body. If there are none, ``failed`` is set in its place."""
    if size <= _MOST_ON_STACK:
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
