"""Symbolic scalars and matrices, the programs that they record, and their derivatives. Private."""

__all__: list[str] = []
