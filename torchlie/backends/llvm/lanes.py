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
    """Emits SIMD instructions on ``count`` poses that are stored in ``dtype``.

    Arithmetic is in double precision, so float32 results carry only their final rounding.
    """

    def __init__(self, builder: ir.IRBuilder, count: int, dtype: torch.dtype) -> None:
        self.builder = builder
        self.count = count
        self.stored = DOUBLE if dtype == torch.float64 else ir.FloatType()
        self.itemsize = dtype.itemsize
        self.vector = ir.VectorType(DOUBLE, count)
        self.vector_bytes = 8 * count

    def operations(self) -> dict[str, Callable[..., Any]]:
        """Map each step of a lowered program to the function that emits it."""
        b = self.builder
        fused = {"flags": ["contract"]}  # This allows FMA, and no other fast math.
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
            "far_sin": partial(self._large_angle_fallback, "sin"),
            "far_cos": partial(self._large_angle_fallback, "cos"),
            "to_exponent": self._to_exponent,
            "from_exponent": self._from_exponent,
        }

    def constant(self, value: float, kind: ir.Type = DOUBLE) -> Any:
        """Return a vector with ``value`` in every lane."""
        return _literal(kind, (value,) * self.count)

    def first(self, rows: Any) -> Any:
        """Return the mask of the first ``rows`` lanes."""
        return self.builder.icmp_signed("<", _literal(INT64, range(self.count)), self._splat(rows))

    def load_rows(self, pointer: Any, size: int) -> list[Any]:
        """Load consecutive elements of ``size`` entries each, as one vector per entry."""
        total, width = self.count * size, self._register_width(size)
        starts = range(0, total, width)
        registers = [self._load(self.builder.gep(pointer, [INT64(i)]), width) for i in starts]
        interleaved = [i // 2 + i % 2 * (total // 2) for i in range(total)]
        entries = self._gather(self._transpose(registers, interleaved), range(total), self.count)
        return [self._convert(entry, DOUBLE) for entry in entries]

    def store_rows(self, pointer: Any, entries: Sequence[Any]) -> None:
        """Store one vector per entry as consecutive elements."""
        total, width = self.count * len(entries), self._register_width(len(entries))
        converted = [self._convert(entry, self.stored) for entry in entries]
        for i, register in enumerate(self._to_rows(self._gather(converted, range(total), width))):
            self._store(self.builder.gep(pointer, [INT64(i * width)]), register)

    def load_tile(self, pointer: Any, size: int) -> list[Any]:
        """Load as many entries as there are lanes, from elements ``size`` entries apart."""
        rows = (self.builder.gep(pointer, [INT64(lane * size)]) for lane in range(self.count))
        entries = self._to_rows([self._load(row, self.count) for row in rows])
        return [self._convert(entry, DOUBLE) for entry in entries]

    def store_tile(self, pointer: Any, size: int, entries: Sequence[Any]) -> None:
        """Store as many entries as there are lanes, into elements ``size`` entries apart."""
        converted = [self._convert(entry, self.stored) for entry in entries]
        for lane, row in enumerate(self._to_rows(converted)):
            self._store(self.builder.gep(pointer, [INT64(lane * size)]), row)

    def _to_rows(self, registers: list[Any]) -> list[Any]:
        """Transpose from entry-major to pose-major order. On a square, this is its own inverse."""
        total = len(registers) * registers[0].type.count
        return self._transpose(registers, [*range(0, total, 2), *range(1, total, 2)])

    def load_shared(self, pointer: Any) -> Any:
        """Load one entry into every lane."""
        return self._convert(self._splat(self.builder.load(pointer, align=1)), DOUBLE)

    def store_sum(self, pointer: Any, total: Any) -> None:
        """Store the sum over the lanes as one entry."""
        while (half := total.type.count // 2) >= 1:
            low, high = (self._shuffle(total, total, range(i, i + half)) for i in (0, half))
            total = self.builder.fadd(low, high)
        self._store(pointer, self._convert(total, self.stored))

    def _load(self, pointer: Any, count: int) -> Any:
        typed = self.builder.bitcast(pointer, ir.VectorType(self.stored, count).as_pointer())
        return self.builder.load(typed, align=1)

    def _store(self, pointer: Any, value: Any) -> None:
        self.builder.store(value, self.builder.bitcast(pointer, value.type.as_pointer()), align=1)

    def _shuffle(self, first: Any, second: Any, indices: Sequence[int]) -> Any:
        return self.builder.shuffle_vector(first, second, _literal(INT32, tuple(indices)))

    def _register_width(self, size: int) -> int:
        return 2 * self.count if self.itemsize == 4 and size % 2 == 0 else self.count

    def _transpose(self, registers: list[Any], order: Sequence[int]) -> list[Any]:
        """Transpose by log2(lanes) perfect shuffles (Stone, 1971). LLVM's own code is longer."""
        for _ in range(self.count.bit_length() - 1):
            registers = self._gather(registers, order, registers[0].type.count)
        return registers

    def _gather(self, registers: list[Any], order: Sequence[int], width: int) -> list[Any]:
        """Regroup entries by ``order`` into registers of ``width``, each from two old ones."""
        old, result = registers[0].type.count, []
        for start in range(0, len(order), width):
            indices = order[start : start + width]
            low, high = min(indices) // old, max(indices) // old
            picks = [i % old + (i // old != low) * old for i in indices]
            result.append(self._shuffle(registers[low], registers[high], picks))
        return result

    def _splat(self, value: Any) -> Any:
        single = self.builder.insert_element(ir.VectorType(value.type, 1)(None), value, INT32(0))
        return self._shuffle(single, single, [0] * self.count)

    def _convert(self, value: Any, kind: ir.Type) -> Any:
        if value.type.element == kind:
            return value
        convert = self.builder.fpext if kind == DOUBLE else self.builder.fptrunc
        return convert(value, ir.VectorType(kind, value.type.count))

    def _intrinsic(self, name: str, value: Any) -> Any:
        return self._call(f"llvm.{name}.v{self.count}f64", value)

    def _call(self, name: str, value: Any) -> Any:
        """Call an external function whose result has the type of its one argument."""
        module, signature = self.builder.module, ir.FunctionType(value.type, [value.type])
        function = module.globals.get(name) or ir.Function(module, signature, name)
        return self.builder.call(function, [value])

    def _large_angle_fallback(self, name: str, is_far: Any, x: Any, near: Any) -> Any:
        """Call libm's sin or cos, which reduce any angle exactly, if some lane needs it."""
        b, before = self.builder, self.builder.block
        mask = b.bitcast(is_far, ir.IntType(self.count))
        with b.if_then(b.icmp_unsigned("!=", mask, mask.type(0)), likely=False):
            selected, slow_block = b.select(is_far, self._intrinsic(name, x), near), b.block
        result = b.phi(self.vector)
        result.add_incoming(near, before)
        result.add_incoming(selected, slow_block)
        return result

    def _erf(self, value: Any) -> Any:
        b = self.builder
        for lane in map(INT32, range(self.count)):
            value = b.insert_element(value, self._call("erf", b.extract_element(value, lane)), lane)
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
