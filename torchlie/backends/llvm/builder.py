"""An IR builder that writes the commonest instructions straight to text.

llvmlite checks, names and later prints an object for each instruction, which takes nearly as long
as LLVM's code generation. LLVM's parser checks the types again in any case.
"""

from functools import partialmethod
from itertools import count
from typing import Any

from llvmlite import ir


class _Instruction:
    """It has just what llvmlite asks of an operand and of an instruction in a block."""

    __slots__ = ("reference", "text", "type")

    def __init__(self, kind: Any, reference: str, text: str) -> None:
        self.type, self.reference, self.text = kind, reference, text

    def get_reference(self) -> str:
        return self.reference

    def __str__(self) -> str:
        return self.text


def _typed(value: Any) -> str:
    return f"{value.type} {value.get_reference()}"


class FastBuilder(ir.IRBuilder):
    """Its methods do what llvmlite's do, for the arguments that the kernels give them."""

    def __init__(self, block: Any) -> None:
        super().__init__(block)
        self._numbers = count()

    def _write(self, kind: Any, text: str) -> Any:
        reference = f"%v{next(self._numbers)}"
        instruction = _Instruction(
            kind, reference, text if kind is None else f"{reference} = {text}"
        )
        self._insert(instruction)
        return instruction

    def _arithmetic(self, operation: str, a: Any, b: Any, flags: Any = ()) -> Any:
        return self._write(
            a.type, f"{operation} {' '.join(flags)} {_typed(a)}, {b.get_reference()}"
        )

    fadd = partialmethod(_arithmetic, "fadd")
    fsub = partialmethod(_arithmetic, "fsub")
    fmul = partialmethod(_arithmetic, "fmul")

    def select(self, condition: Any, a: Any, b: Any) -> Any:
        """Choose between two values, lane by lane."""
        return self._write(a.type, f"select {_typed(condition)}, {_typed(a)}, {_typed(b)}")

    def shuffle_vector(self, a: Any, b: Any, mask: Any) -> Any:
        """Pick lanes of two vectors."""
        is_alike = mask.type.count == a.type.count
        kind = a.type if is_alike else ir.VectorType(a.type.element, mask.type.count)
        return self._write(kind, f"shufflevector {_typed(a)}, {_typed(b)}, {_typed(mask)}")

    def gep(self, pointer: Any, indices: Any) -> Any:
        """Offset a pointer by one index."""
        [index], kind = indices, pointer.type
        return self._write(
            kind, f"getelementptr {kind.pointee}, {_typed(pointer)}, {_typed(index)}"
        )

    def load(self, pointer: Any, align: int | None = None) -> Any:
        """Read from memory."""
        kind, suffix = pointer.type.pointee, f", align {align}" if align else ""
        return self._write(kind, f"load {kind}, {_typed(pointer)}{suffix}")

    def store(self, value: Any, pointer: Any, align: int | None = None) -> Any:
        """Write to memory."""
        suffix = f", align {align}" if align else ""
        return self._write(None, f"store {_typed(value)}, {_typed(pointer)}{suffix}")
