"""Records reading and writing at computed integer indices.

Each operator is reduced to the coordinates that it touches. A computed coordinate becomes a chain
of ``where`` over the values that it can take. A kernel cannot raise, so an index that is out of
range turns every result that depends on it into NaN.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import reduce
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from ..symbolic.scalar import Scalar, equal, literal, where
from .arguments import OperatorCall, mapped
from .cases import dependencies
from .operators.table import ONE, ZERO, as_truth, choose, each, truth
from .traced import COUNTING, Selection

if TYPE_CHECKING:
    from .recorder import Recorder

_READS = ("index", "index_select", "gather", "take")
_WRITES = ("index_put", "index_copy", "index_add", "index_fill", "scatter", "scatter_add")
INDEXING = _READS + _WRITES
_ALLOW_NEGATIVE_INDICES = ("index", "take", "index_put", "index_fill")
_NAN = literal(math.nan)


class Indexing:
    """The computed indices of one recording, and the range checks that they need."""

    def __init__(self, recorder: Recorder) -> None:
        self._recorder = recorder
        self.is_selected = ONE  # The indices of a row that a mask leaves out are not checked.
        self._checks: dict[Scalar, Scalar] = {}  # Each tells if a scalar's indices are in range.

    def apply(self, call: OperatorCall) -> Tensor:
        """Record one of the operators in ``INDEXING``."""
        recorder, name, named = self._recorder, call.name, call.named()
        like = call.run_on(recorder.stand_in)  # torch checks the shapes.
        x, coordinates = self._coordinates(name, named)
        points = zip(*(axis.flat for axis in coordinates), strict=True)
        places = [self._places(at, x.shape, name in _ALLOW_NEGATIVE_INDICES) for at in points]
        recorder.count(sum(len(candidates) for candidates, _ in places))
        if name in _READS:
            entries = [self._checked(_read(x, candidates), ok) for candidates, ok in places]
            return recorder.tensor(entries, like.shape, named["self"].dtype)
        values = self._values(name, named, coordinates[0].shape)
        combine = _combination(name, named)
        for (candidates, _), value in zip(places, values.flat, strict=True):
            for is_here, at in candidates:
                x[at] = choose(is_here, combine(x[at], value), x[at])
        in_range = reduce(_both, [ok for _, ok in places], ONE)
        entries = [self._checked(entry, in_range) for entry in x.flat]
        return recorder.tensor(entries, like.shape, named["self"].dtype)

    def _coordinates(self, name: str, named: dict[str, Any]) -> tuple[np.ndarray, Any]:
        """Return the indexed tensor's entries, and an array of coordinates for each axis."""
        x = np.atleast_1d(self._recorder.operands(named["self"]))
        if "indices" in named:
            return x, _advanced(x.shape, mapped(self._recorder.operands, [*named["indices"]]))
        index = np.atleast_1d(self._recorder.operands(named["index"]))
        if name == "take":
            return x.reshape(-1), [index]
        dim = named["dim"] % x.ndim
        if name.startswith("index_"):
            return x, _advanced(x.shape, [*[None] * dim, index])
        return x, [index if i == dim else grid for i, grid in enumerate(np.indices(index.shape))]

    def _values(self, name: str, named: dict[str, Any], shape: tuple[int, ...]) -> np.ndarray:
        [given] = (named[key] for key in ("values", "source", "src", "value") if key in named)
        if not isinstance(given, Tensor):
            dtype = self._recorder.stand_in(named["self"]).dtype
            given = self._recorder.constant(torch.tensor(given, dtype=dtype))
        values = self._recorder.operands(given)
        if name.startswith("scatter") and values.ndim:  # Its source may be larger than its index.
            values = values[tuple(map(slice, shape))]
        if named.get("alpha", 1) != 1:
            values = each(literal(named["alpha"]).__mul__, values)
        return np.broadcast_to(values.reshape(values.shape[-len(shape) :]), shape)

    def _places(self, at: Sequence[Any], shape: Sequence[int], wraps: bool) -> tuple[Any, Scalar]:
        """List where coordinates may point, each with its condition, and if they are in range."""
        axes = [self._positions(*pair, wraps) for pair in zip(at, shape, strict=True)]
        candidates = [
            (reduce(_both, [is_here for is_here, _ in choice]), tuple(k for _, k in choice))
            for choice in product(*(positions for positions, _ in axes))
        ]
        return candidates, reduce(_both, [ok for _, ok in axes])

    def _positions(self, index: Any, length: int, wraps: bool) -> tuple[Any, Scalar]:
        if not isinstance(index, Scalar):
            return [(ONE, index)], ONE
        valid, cases = range(-length * wraps, length), self._recorder.cases.of([index])
        possible = None if cases is None else set(cases.flat)
        if possible is not None and not any(k in possible for k in valid) and not index.args:
            raise IndexError(f"index {index.detail:.0f} is out of bounds for size {length}")
        values = [k for k in valid if possible is None or k in possible]
        if possible is not None and len(values) == len(possible):
            in_range = ONE
            if len(values) == 1:
                return [(ONE, values[0])], ONE
        else:
            in_range = _both(truth(literal(valid.start) <= index), truth(index < literal(length)))
        return [(truth(equal(index, literal(k))), k) for k in values], in_range

    def one_hot(self, index: Tensor, num_classes: int) -> Tensor:
        """Record torch's function, which checks its indices only when they have values."""
        entries = []
        for entry in self._recorder.operands(index).flat:
            _, in_range = self._positions(entry, num_classes, wraps=False)
            ones = (truth(equal(entry, literal(k))) for k in range(num_classes))
            entries += [self._checked(one, in_range) for one in ones]
        return self._recorder.tensor(entries, (*index.shape, num_classes), torch.int64)

    def _checked(self, entry: Scalar, in_range: Scalar) -> Scalar:
        if in_range is ONE:
            return entry
        marked = where(in_range > ZERO, entry, ZERO)
        self._checks[marked] = choose(self.is_selected, in_range, ONE)
        return marked

    def guarded(self, entries: np.ndarray, dtype: torch.dtype) -> np.ndarray:
        """Make a result's entries NaN where they depend on an index that is out of range."""
        nodes = dependencies(entries.flat) if self._checks else ()
        checks = dict.fromkeys(self._checks[node] for node in nodes if node in self._checks)
        if not checks:
            return entries
        if not dtype.is_floating_point:
            raise self._recorder.error(
                f"a result of {dtype} depends on an index that may be out of range, and cannot "
                "show that as NaN. Return it as a float, and cast it outside",
                frame=None,
            )
        return each(choose(reduce(_both, checks), ONE, _NAN).__mul__, entries)

    def views(self, x: Tensor, key: Any) -> tuple[Tensor, Any]:
        """Rewrite ``x[key]`` without computed 0-d indices, whose values torch would read."""
        parts = [*key] if isinstance(key, tuple) else [key]
        if not any(map(self._is_computed_number, parts)):
            return x, key
        for place in reversed(range(len(parts))):
            if self._is_computed_number(part := parts[place]):
                dim = sum(map(_axes_taken, parts[:place]))
                if any(other is ... for other in parts[:place]):
                    dim = x.dim() - sum(map(_axes_taken, parts[place:]))
                if part.dtype == torch.bool:
                    x, parts[place] = x.unsqueeze(dim), part.unsqueeze(0)
                else:
                    x = self._select(x, dim, parts.pop(place))
        return x, tuple(parts)

    def _is_computed_number(self, part: Any) -> bool:
        if not isinstance(part, Tensor) or part.dim() or part.is_floating_point():
            return False
        with self._recorder.paused():
            return not self._recorder.are_constant([part])

    def _select(self, x: Tensor, dim: int, index: Tensor) -> Tensor:
        """Record ``x.select(dim, index)``. In torch it is a view, so changes must reach ``x``."""
        indices = [*[None] * dim, index.to(torch.int64, copy=True)]
        view = torch.ops.aten.index(x, indices)

        def write_back() -> None:
            with self._recorder:
                torch.ops.aten.index_put_(x, indices, view)

        with self._recorder.paused():
            if isinstance(view, Selection):
                self._recorder.refuse(COUNTING)
            self._recorder.aliases.link(self._recorder.ids(x), self._recorder.ids(view), write_back)
        return view


def _axes_taken(part: Any) -> int:
    if part is None or part is ... or isinstance(part, bool):
        return 0
    if isinstance(part, Tensor):
        return part.dim() if part.dtype == torch.bool else 1
    return np.ndim(part) if np.asarray(part).dtype == bool else 1


def _advanced(shape: Sequence[int], indices: Sequence[np.ndarray | None]) -> list[np.ndarray]:
    """Return the coordinates of NumPy's advanced indexing, in which None takes a whole axis."""
    given = {axis: index for axis, index in enumerate(indices) if index is not None}
    block = np.broadcast_shapes(*(index.shape for index in given.values()))
    whole = [axis for axis in range(len(shape)) if axis not in given]
    # The indices' axes stay in their place if they are adjacent, and otherwise come first.
    start = min(given) if max(given) - min(given) < len(given) else 0
    sizes = [shape[axis] for axis in whole]
    result = (*sizes[:start], *block, *sizes[start:])
    grids = [*np.indices(result)]
    found = dict(zip(whole, grids[:start] + grids[start + len(block) :], strict=True))
    for axis, index in given.items():
        found[axis] = index.reshape(index.shape + (1,) * (len(whole) - start))
    return [np.broadcast_to(found[axis], result or (1,)) for axis in range(len(shape))]


def _both(a: Scalar, b: Scalar) -> Scalar:
    return a if b is ONE else choose(a, b, ZERO)


def _read(x: np.ndarray, candidates: Sequence[tuple[Scalar, Any]]) -> Scalar:
    entry = x[candidates[0][1]] if candidates else ZERO
    for is_here, at in candidates[1:]:
        entry = choose(is_here, x[at], entry)
    return entry


def _combination(name: str, named: dict[str, Any]) -> Callable[[Scalar, Scalar], Scalar]:
    """Return the function that combines an old value with the one that is written."""
    cast = as_truth if named["self"].dtype == torch.bool else lambda x: x
    if named.get("reduce") == "multiply":
        return lambda old, new: old * new
    if name.endswith("_add") or named.get("accumulate") or named.get("reduce"):
        return lambda old, new: cast(old + new)
    return lambda _, new: new
