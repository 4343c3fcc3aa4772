"""Tracks tensors that share memory in torch, but cannot while they are recorded.

A tensor and its ``detach()`` hold different scalars, and so do ``x`` and ``x[i]`` for a computed
``i``. Once one of them is changed in place, the other is updated, or is stale and must not be read.
"""

from collections import defaultdict
from collections.abc import Callable

from torch import Tensor, UntypedStorage

STALE = (
    "a tensor and its detach(), or its view at a computed index, are both used, and one is changed "
    "in place. Change a clone(); y + (value - y).detach() is a value with the gradient of y"
)


class Aliases:
    """The aliases of one recording, keyed by the storage of their ids, which views share."""

    def __init__(self) -> None:
        self._links: dict[UntypedStorage, set[UntypedStorage]] = defaultdict(set)
        self._write_backs: dict[UntypedStorage, Callable[[], object]] = {}
        self._stale: set[UntypedStorage] = set()

    def link(
        self, source: Tensor, alias: Tensor, write_back: Callable[[], object] | None = None
    ) -> None:
        """Note an alias. If ``write_back`` is given, it copies the alias into its source."""
        first, second = source.untyped_storage(), alias.untyped_storage()
        self._links[first].add(second)
        self._links[second].add(first)
        if write_back is not None:
            self._write_backs[second] = write_back

    def note_change(self, ids: Tensor) -> None:
        """Write a change back to its source, or else mark every alias as stale."""
        changed = ids.untyped_storage()
        if changed in self._write_backs:
            self._write_backs[changed]()  # This changes the source, and so its other aliases.
            self._stale.discard(changed)
            return
        family, pending = {changed}, [changed]
        while pending:
            pending += (found := self._links.get(pending.pop(), set()) - family)
            family |= found
        self._stale |= family - {changed}

    def is_stale(self, ids: Tensor) -> bool:
        """Tell whether an alias of this tensor has been changed in place."""
        return ids.untyped_storage() in self._stale
