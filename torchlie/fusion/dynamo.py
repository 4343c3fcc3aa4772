"""How Dynamo puts the call of a fused function in its graph without tracing into it.

Like ``autograd/dynamo.py``, this module is imported by the traced code itself.
"""

import operator
from typing import Any

import torch

from ..autograd.dynamo import as_when_traced
from ..autograd.registry import FUNCTIONS

# Each entry is a function, a form and constants. A graph holds only the entry's index.
_requests: list[tuple[Any, Any, dict[str, Any]]] = []


def specialised(value: Any) -> Any:
    """Make a number that Dynamo would keep symbolic a constant that guards the graph."""
    if isinstance(value, tuple):
        return tuple([specialised(each) for each in value])
    if isinstance(value, float):
        return float.fromhex(value.hex())
    return operator.index(value) if type(value) is int else value


@torch.compiler.assume_constant_result
def request(key: int, form: Any, names: tuple[str, ...], *values: Any) -> int:
    """Store a call's form and constants while Dynamo traces, and return their index."""
    _requests.append((FUNCTIONS[key], form, dict(zip(names, values, strict=True))))
    return len(_requests) - 1


@torch.compiler.allow_in_graph
def call_fused(index: int, preferred: str, is_dual: bool, *arguments: Any) -> Any:
    """Make the call that ``request`` has stored at ``index``."""
    function, form, constants = _requests[index]
    with as_when_traced(preferred, is_dual):
        return function._run(form, arguments, constants)
