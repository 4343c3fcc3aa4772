"""Checks in a TorchScript helper's graph what the helper does without dispatching an operator.

torch shows a graph only once it has run, so these checks wait until the helper has returned.
"""

from __future__ import annotations

import sys
import weakref
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from torch import Tensor

from ..backends.torch_internals import is_running_a_script, last_script_graph
from .errors import FuseError
from .traced import COUNTING, READING

if TYPE_CHECKING:
    from .recorder import Recorder

_SELECTING = ("aten::index", "aten::nonzero", "aten::nonzero_numpy", "aten::masked_select")
_SIZING = ("aten::size", "aten::len", "aten::numel", "prim::shape")
_OF_FIXED_SIZE = ("aten::index_put_", "aten::index_put", "aten::reshape", "aten::sum", "aten::mean")


class Scripts:
    """The checks of one recording that wait for a TorchScript helper to return."""

    def __init__(self, recorder: Recorder) -> None:
        self._recorder = recorder
        self._checks: list[tuple[Callable[[], bool], FuseError]] = []
        self._earlier: Any = None  # the graph that had last run when the checks began
        self._graphs: set[Any] = set()

    def expect_constant(self, tensor: Tensor, otherwise: str) -> None:
        """Refuse ``tensor`` unless it is a constant of the helper's graph, or a temporary."""
        reference = weakref.ref(tensor.untyped_storage())

        def is_foreign() -> bool:
            nodes = _nodes({self._earlier, *self._graphs})
            values = (each.output().toIValue() for each in nodes if each.kind() == "prim::Constant")
            for each in values:
                if isinstance(each, Tensor) and each.untyped_storage() is reference():
                    self._recorder.outside_tensors.append(each)
                    return False
            return reference() is not None

        if not self._defer(is_foreign, otherwise):
            self._recorder.refuse(otherwise)

    def forbid_reading(self) -> None:
        """Refuse the running helper if it calls ``tolist``, which no dispatch mode sees."""
        self._defer(lambda: any(x.kind() == "prim::tolist" for x in _nodes(self._graphs)), READING)

    def forbid_counting(self) -> None:
        """Refuse the running helper if it asks how many entries a mask selects."""
        self._defer(lambda: _counts_a_selection(_nodes(self._graphs)), COUNTING)

    def _defer(self, fails: Callable[[], bool], cause: str) -> bool:
        """Queue a check if a helper is running, and tell whether one is."""
        if not is_running_a_script():
            return False
        if not self._checks:
            self._earlier, self._graphs = last_script_graph(), set()
        self._checks.append((fails, self._recorder.error(cause, sys._getframe())))
        return True

    def check(self) -> None:
        """Note the graph that has last run, and make the checks if no other is running."""
        if not self._checks:
            return
        graph, is_running = last_script_graph(), is_running_a_script()
        if graph is not self._earlier or not is_running:
            self._graphs.add(graph)
        while self._checks and not is_running:
            fails, error = self._checks.pop(0)
            if self._recorder.fault is None and fails():
                self._recorder.fault = error


def _nodes(graphs: set[Any]) -> list[Any]:
    nodes = [node for graph in graphs - {None} for node in graph.nodes()]
    for node in nodes:
        nodes += [inner for block in node.blocks() for inner in block.nodes()]
    return nodes


def _counts_a_selection(nodes: list[Any]) -> bool:
    """Tell whether the size of something that is made from a selection is asked for."""
    pending = [
        node
        for node in nodes
        if node.kind() in _SELECTING or (node.kind() == "aten::where" and node.inputsSize() == 1)
    ]
    seen = set()
    while pending:
        node = pending.pop()
        if node.kind() in _SIZING:
            return True
        if node.kind() == "prim::Return" and (owner := node.owningBlock().owningNode()):
            node = owner  # This is the end of a branch or a loop.
        for value in () if node.kind() in _OF_FIXED_SIZE else node.outputs():
            if value not in seen:
                seen.add(value)
                pending += [use.user for use in value.uses()]
    return False
