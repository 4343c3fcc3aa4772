"""LLVM IR for arithmetic on several poses at once, one in each lane of a vector."""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import Any

import torch
from llvmlite import ir

from ..elementary import mantissa_bits

INT32, INT64, DOUBLE = ir.IntType(32), ir.IntType(64), ir.DoubleType()
BYTE = ir.IntType(8)
BYTES = BYTE.as_pointer()


class Lanes:
    """Arithmetic is in double precision, so float32 results carry only their final rounding."""

    def __init__(self, builder: ir.IRBuilder, count: int, dtype: torch.dtype) -> None:
        self.builder = builder
        self.count = count
        self.stored = DOUBLE if dtype == torch.float64 else ir.FloatType()
        self.itemsize = dtype.itemsize
        self.vector = ir.VectorType(DOUBLE, count)
        self.vector_bytes = 8 * count

    def operations(self) -> dict[str, Callable[..., Any]]:
        b = self.builder
        fused = {"flags": ["contract"]}  # allows FMA, and nothing else of fast math
        return {
            "add": partial(b.fadd, **fused),
            "sub": partial(b.fsub, **fused),
            "mul": partial(b.fmul, **fused),
            "div": b.fdiv,
            "neg": b.fneg,
            "abs": partial(self._intrinsic, "fabs"),
            "sqrt": partial(self._intrinsic, "sqrt"),
            "lt": partial(b.fcmp_ordered, "<"),
            "le": partial(b.fcmp_ordered, "<="),
            "eq": partial(b.fcmp_ordered, "=="),
            "where": b.select,
            "any_floor": partial(self._intrinsic, "floor"),
            "any_fmod": b.frem,
            "any_erf": self._erf,
            "far_sin": partial(self._where_far, "sin"),
            "far_cos": partial(self._where_far, "cos"),
            "to_exponent": self._to_exponent,
            "from_exponent": self._from_exponent,
        }

    def constant(self, value: float, kind: ir.Type = DOUBLE) -> Any:
        return _literal(kind, (value,) * self.count)

    def first(self, rows: Any) -> Any:
        """The mask of the first ``rows`` lanes."""
        return self.builder.icmp_signed("<", _literal(INT64, range(self.count)), self._splat(rows))

    def load_rows(self, pointer: Any, size: int) -> list[Any]:
        """Consecutive elements of ``size`` entries each, as one vector per entry."""
        total, width = self.count * size, self._register_width(size)
        starts = range(0, total, width)
        registers = [self._load(self.builder.gep(pointer, [INT64(i)]), width) for i in starts]
        registers = self._transpose(
            registers, [i // 2 + i % 2 * (total // 2) for i in range(total)]
        )
        return [
            self._convert(entry, DOUBLE)
            for entry in self._gather(registers, range(total), self.count)
        ]

    def store_rows(self, pointer: Any, entries: Sequence[Any]) -> None:
        total, width = self.count * len(entries), self._register_width(len(entries))
        registers = self._gather(
            [self._convert(e, self.stored) for e in entries], range(total), width
        )
        registers = self._transpose(registers, [*range(0, total, 2), *range(1, total, 2)])
        for i, register in enumerate(registers):
            self._store(self.builder.gep(pointer, [INT64(i * width)]), register)

    def load_tile(self, pointer: Any, size: int) -> list[Any]:
        """As many entries as there are lanes, of elements that are ``size`` entries apart."""
        rows = (self.builder.gep(pointer, [INT64(lane * size)]) for lane in range(self.count))
        return [
            self._convert(e, DOUBLE) for e in self._flip([self._load(r, self.count) for r in rows])
        ]

    def store_tile(self, pointer: Any, size: int, entries: Sequence[Any]) -> None:
        for lane, row in enumerate(self._flip([self._convert(e, self.stored) for e in entries])):
            self._store(self.builder.gep(pointer, [INT64(lane * size)]), row)

    def _flip(self, square: list[Any]) -> list[Any]:
        total = self.count**2
        return self._transpose(square, [*range(0, total, 2), *range(1, total, 2)])

    def load_shared(self, pointer: Any) -> Any:
        """One entry, repeated in every lane."""
        return self._convert(self._splat(self.builder.load(pointer, align=1)), DOUBLE)

    def store_sum(self, pointer: Any, total: Any) -> None:
        """One entry, summed over the lanes."""
        while (half := total.type.count // 2) >= 1:
            low, high = range(half), range(half, 2 * half)
            total = self.builder.fadd(self._pick(total, total, low), self._pick(total, total, high))
        self._store(pointer, self._convert(total, self.stored))

    def _load(self, pointer: Any, count: int) -> Any:
        typed = self.builder.bitcast(pointer, ir.VectorType(self.stored, count).as_pointer())
        return self.builder.load(typed, align=1)

    def _store(self, pointer: Any, value: Any) -> None:
        self.builder.store(value, self.builder.bitcast(pointer, value.type.as_pointer()), align=1)

    def _pick(self, first: Any, second: Any, indices: Sequence[int]) -> Any:
        return self.builder.shuffle_vector(first, second, _literal(INT32, tuple(indices)))

    def _register_width(self, size: int) -> int:
        return 2 * self.count if self.itemsize == 4 and size % 2 == 0 else self.count

    def _transpose(self, registers: list[Any], riffle: Sequence[int]) -> list[Any]:
        """A riffle shuffle, done log2(lanes) times, transposes. LLVM's own way is far longer."""
        for _ in range(self.count.bit_length() - 1):
            registers = self._gather(registers, riffle, registers[0].type.count)
        return registers

    def _gather(self, registers: list[Any], order: Sequence[int], width: int) -> list[Any]:
        """The entries in ``order``, as registers of ``width``. Each may draw on two old ones."""
        old, result = registers[0].type.count, []
        for start in range(0, len(order), width):
            indices = order[start : start + width]
            low, high = min(indices) // old, max(indices) // old
            picks = [i % old + (i // old != low) * old for i in indices]
            result.append(self._pick(registers[low], registers[high], picks))
        return result

    def _splat(self, value: Any) -> Any:
        single = self.builder.insert_element(ir.VectorType(value.type, 1)(None), value, INT32(0))
        return self._pick(single, single, [0] * self.count)

    def _convert(self, value: Any, kind: ir.Type) -> Any:
        if value.type.element == kind:
            return value
        convert = self.builder.fpext if kind == DOUBLE else self.builder.fptrunc
        return convert(value, ir.VectorType(kind, value.type.count))

    def _intrinsic(self, name: str, value: Any) -> Any:
        module, name = self.builder.module, f"llvm.{name}.v{self.count}f64"
        signature = ir.FunctionType(self.vector, [self.vector])
        function = module.globals.get(name) or ir.Function(module, signature, name)
        return self.builder.call(function, [value])

    def _where_far(self, name: str, is_far: Any, x: Any, near: Any) -> Any:
        """libm's sin or cos, which reduce any angle exactly, only if some lane needs it."""
        b, before = self.builder, self.builder.block
        mask = b.bitcast(is_far, ir.IntType(self.count))
        with b.if_then(b.icmp_unsigned("!=", mask, mask.type(0)), likely=False):
            mended, rarely = b.select(is_far, self._intrinsic(name, x), near), b.block
        result = b.phi(self.vector)
        result.add_incoming(near, before)
        result.add_incoming(mended, rarely)
        return result

    def _erf(self, value: Any) -> Any:
        b, module = self.builder, self.builder.module
        erf = module.globals.get("erf") or ir.Function(
            module, ir.FunctionType(DOUBLE, [DOUBLE]), "erf"
        )
        for lane in map(INT32, range(self.count)):
            value = b.insert_element(value, b.call(erf, [b.extract_element(value, lane)]), lane)
        return value

    def _to_exponent(self, value: Any) -> Any:
        b, shift = self.builder, self.constant(mantissa_bits(torch.float64), INT64)
        return b.bitcast(b.shl(b.bitcast(value, shift.type), shift), self.vector)

    def _from_exponent(self, value: Any) -> Any:
        b, shift = self.builder, self.constant(mantissa_bits(torch.float64), INT64)
        field = b.lshr(b.bitcast(value, shift.type), shift)
        return b.sitofp(b.trunc(field, ir.VectorType(INT32, self.count)), self.vector)


@lru_cache(4096)
def _literal(kind: ir.Type, values: Sequence[float]) -> Any:
    return ir.Constant(ir.VectorType(kind, len(values)), [ir.Constant(kind, v) for v in values])
