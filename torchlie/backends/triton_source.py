"""A formula written out as a Triton function, one row to a thread.

Arithmetic is in the data's precision and correctly rounded. Elementary functions are our own.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import count

import torch

from .elementary import mantissa_bits
from .grid import Variant
from .lowering import arithmetic_program

# A pose's intermediate values take most of a thread's registers, so a thread has one row.
BLOCK_ROWS = 128
_TILE_BYTES = 32  # A tile takes one memory sector of each row. Wider ones spill registers.

_EXPRESSIONS = {
    "add": "{} + {}",
    "sub": "{} - {}",
    "mul": "{} * {}",
    "neg": "{} * -1",
    "abs": "tl.abs({})",
    "lt": "{} < {}",
    "le": "{} <= {}",
    "eq": "{} == {}",
    "where": "tl.where({}, {}, {})",
    "any_floor": "floor({}, INTEGER, MANTISSA)",
    "any_fmod": "fmod({}, {}, INTEGER, MANTISSA)",
    "any_erf": "tl.erf({})",
    "far_sin": "tl.where({0}, tl.sin({1}), {2})",
    "far_cos": "tl.where({0}, tl.cos({1}), {2})",
    "to_exponent": "({}.to(INTEGER, bitcast=True) << MANTISSA).to(REAL, bitcast=True)",
    "from_exponent": "({}.to(INTEGER, bitcast=True) >> MANTISSA).to(REAL)",
}
# In float32 the plain spellings are approximate.
_ROUNDED = {
    torch.float32: {"div": "tl.div_rn({}, {})", "sqrt": "tl.sqrt_rn({})"},
    torch.float64: {"div": "{} / {}", "sqrt": "tl.sqrt({})"},
}


def source(variant: Variant) -> str:
    """Write the source of the Triton function ``kernel(outers, inner, *inputs, *outputs)``."""
    return "\n    ".join(_Writer(variant).lines) + "\n"


def block_count(variant: Variant, outers: int, inner: int) -> int:
    """Count the thread blocks that cover a grid of ``outers × inner`` rows."""
    if not any(variant.summed_outputs):
        return -(-outers * inner // BLOCK_ROWS)
    if variant.short_inner:
        return -(-outers * variant.short_inner // BLOCK_ROWS)
    return outers * -(-inner // BLOCK_ROWS)


def _indices(variant: Variant) -> list[str]:
    """Write the lines that give a thread its ``outer``, ``column``, ``row`` and mask ``valid``."""
    if not any(variant.summed_outputs):  # A block may then span several outer rows.
        return [
            "row = block * ROWS + thread",
            "outer, column, valid = row // inner, row % inner, row < outers * inner",
        ]
    if width := variant.short_inner:
        lines = [f"outer, column = (block * ROWS + thread) // {width}, thread % {width}"]
    else:
        lines = [
            "blocks_per_outer = (inner + (ROWS - 1)) // ROWS",
            "outer = block // blocks_per_outer + tl.full([ROWS], 0, tl.int64)",
            "column = block % blocks_per_outer * ROWS + thread",
        ]
    return [*lines, "row, valid = outer * inner + column, (column < inner) & (outer < outers)"]


class _Writer:
    """Writes the lines of one kernel.

    Elements move as tiles, in which neighbouring threads take neighbouring entries, so loads and
    stores coalesce. Triton then deals the entries out through shared memory.
    """

    def __init__(self, variant: Variant) -> None:
        program, bits = arithmetic_program(variant, variant.dtype), 8 * variant.dtype.itemsize
        inputs = [f"input{i}" for i in range(len(program.input_shapes))]
        outputs = [f"output{i}" for i in range(len(program.outputs))]
        self.variant, self.names = variant, (f"v{i}" for i in count())
        self.lines = [
            f"def kernel(outers: tl.int64, inner: tl.int64, {', '.join(inputs + outputs)}):",
            f"REAL: tl.constexpr = tl.float{bits}",
            f"INTEGER: tl.constexpr = tl.int{bits}",
            f"MANTISSA: tl.constexpr = {mantissa_bits(variant.dtype)}",
            f"ROWS: tl.constexpr = {BLOCK_ROWS}",
            "block, thread = tl.program_id(0).to(tl.int64), tl.arange(0, ROWS)",
            *_indices(variant),
        ]
        # Entries are loaded at their first use, to spare registers.
        self.unread: dict[str, Callable[[], None]] = {}
        for index, (pointer, shape) in enumerate(zip(inputs, program.input_shapes, strict=True)):
            self._declare(index, pointer, [next(self.names) for _ in range(math.prod(shape))])

        templates = _EXPRESSIONS | _ROUNDED[variant.dtype]
        operations: dict[str, Callable[..., str]] = {
            op: partial(self._assign, text) for op, text in templates.items()
        }
        operations["constant"] = operations["literal"] = self._constant
        results = program.run(operations, list(self.unread))
        for pointer, entries, summed in zip(outputs, results, variant.summed_outputs, strict=True):
            (self._store_sums if summed else self._store)(pointer, entries)

    def _assign(self, template: str, *operands: str) -> str:
        for operand in operands:
            if operand in self.unread:
                self.unread[operand]()
        name = next(self.names)
        self.lines.append(f"{name} = {template.format(*operands)}")
        return name

    def _constant(self, value: float) -> str:
        """Write a constant with an explicit type, as a bare one would be rounded to float32."""
        text = repr(value) if math.isfinite(value) else f"float('{value}')"
        return self._assign(f"tl.full([ROWS], {text}, REAL)")

    def _declare(self, index: int, pointer: str, entries: list[str]) -> None:
        is_shared = self.variant.shared_inputs[index]
        if is_shared or index in self.variant.cycled_inputs:  # These are read from the cache.
            element = f"{pointer} + {'outer' if is_shared else 'column'} * {len(entries)}"
            for k, entry in enumerate(entries):
                self.unread[entry] = partial(self._load, f"{element} + {k}, mask=valid", [entry])
        else:
            for place, tile in self._tiles(pointer, entries):
                self.unread |= dict.fromkeys(tile, partial(self._load, place.format(""), tile))

    def _tiles(self, pointer: str, entries: Sequence[str]) -> Iterator[tuple[str, Sequence[str]]]:
        """Yield each tile's address and mask, with ``{}`` for a stored value, and its entries."""
        size, per_tile = len(entries), _TILE_BYTES // self.variant.dtype.itemsize
        for start in range(0, size, per_tile):
            tile = entries[start : start + per_tile]
            if len(tile) == 1:
                yield f"{pointer} + row * {size} + {start}{{}}, mask=valid", tile
                continue
            k = f"tl.arange(0, {_next_power_of_2(len(tile))})[None, :]"
            address = f"{pointer} + (row * {size} + {start})[:, None] + {k}"
            yield f"{address}{{}}, mask=valid[:, None] & ({k} < {len(tile)})", tile

    def _load(self, place: str, entries: Sequence[str]) -> None:
        for entry in entries:
            del self.unread[entry]
        self._split(f"tl.load({place}, other=0)", entries, _next_power_of_2(len(entries)))

    def _split(self, tile: str, entries: Sequence[str], width: int) -> None:
        if width == 1:
            self.lines.append(f"{entries[0]} = {tile}")
            return
        even, odd = next(self.names), next(self.names)
        pairs = tile if width == 2 else f"tl.reshape({tile}, [ROWS, {width // 2}, 2])"
        self.lines.append(f"{even}, {odd} = tl.split({pairs})")
        for half, own in ((even, entries[::2]), (odd, entries[1::2])):
            if own:
                self._split(half, own, width // 2)

    def _store(self, pointer: str, entries: Sequence[str]) -> None:
        for place, tile in self._tiles(pointer, entries):
            width = _next_power_of_2(len(tile))
            value = "{}" if width <= 2 else f"tl.reshape({{}}, [ROWS, {width}])"
            joined = self._joined([*tile, *[tile[0]] * (width - len(tile))])
            self._assign(f"tl.store({place.format(f', {value}')})", joined)

    def _joined(self, entries: Sequence[str]) -> str:
        """Join entries into (ROWS, 2, ..., 2). Each reshape would go through shared memory."""
        if len(entries) == 1:
            return entries[0]
        return self._assign("tl.join({}, {})", *map(self._joined, (entries[::2], entries[1::2])))

    def _store_sums(self, pointer: str, entries: Sequence[str]) -> None:
        total, place, mask = "tl.sum(tl.where(valid, {}, 0))", "block", ""
        if width := self.variant.short_inner:
            sums = BLOCK_ROWS // width
            total = f"tl.sum(tl.reshape(tl.where(valid, {{}}, 0), [{sums}, {width}]), 1)"
            place = self._assign(f"block * {sums} + tl.arange(0, {sums})")
            mask = f", mask={place} < outers"
        for k, entry in enumerate(entries):
            self._assign(
                f"tl.store({pointer} + {place} * {len(entries)} + {k}, {total}{mask})", entry
            )


def _next_power_of_2(size: int) -> int:
    return 1 << (size - 1).bit_length()
