"""Recorded scalars, small matrices, programs and the chain rule. Private; knows no tensor."""

__all__: list[str] = []
