"""The tables through which a compiled graph, which holds only names and numbers, finds code."""

from typing import TYPE_CHECKING, Any
from weakref import WeakValueDictionary

if TYPE_CHECKING:
    from .operation import Operation

OPERATIONS: "dict[str, Operation]" = {}  # A graph may be replayed at any time, so none is removed.
FUNCTIONS: WeakValueDictionary[int, Any] = WeakValueDictionary()  # These are the fused functions.
