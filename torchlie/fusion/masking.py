"""Records selection by a computed mask, as in ``y[m] = f(x[m])``.

The number of selected rows is not known while recording. So a selection holds every row that the
mask could select, and an operator is recorded once for each, as under ``vmap``. Whatever enters a
row passes through a ``where`` on that row's mask, which keeps the NaN of an unselected row out of
the gradient. If the number is always the same, as for a one-hot mask, the result is ordinary.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import accumulate, cycle
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
import torch
from torch import Tensor

from ..backends.torch_internals import make_wrapper
from ..symbolic.scalar import Scalar, detach, equal, literal, scalar
from .arguments import OperatorCall, leaves, mapped
from .indexing import INDEXING
from .operators.table import ONE, ZERO, as_truth, choose, total, truth
from .traced import COUNTING, Selection

if TYPE_CHECKING:
    from .recorder import Recorder

# torch is told that so many rows are selected: a prime over the size of any recorded tensor, by
# which the axis is recognised. It changes between the two runs of a body, whose programs then
# differ if TorchScript has used it as a number.
_PLACEHOLDERS = cycle(n for n in range(4099, 4500) if all(n % d for d in range(2, 68)))

# Besides the pointwise operators, these treat each row alone unless their `dim` is its axis.
_ALONG_A_DIM = {
    *("select", "slice", "unbind", "split", "split_with_sizes", "cat", "flip", "linalg_cross"),
    *("sum", "mean", "prod", "var", "std", "norm", "linalg_vector_norm", "logsumexp", "any", "all"),
    *("amax", "amin", "max", "min", "argmax", "argmin", "cumsum", "cumprod"),
    *("_softmax", "_log_softmax", *INDEXING),
}
_RESHAPES = ("view", "_unsafe_view")
_ON_MATRICES = {"tril", "triu", "linalg_inv_ex", "_linalg_det", "_linalg_solve_ex"}
_ON_ROWS = {
    *("alias", "detach", "clone", "_to_copy", "copy", "fill", "zero", "where", "masked_fill"),
    *("unsqueeze", "squeeze", "expand", "permute", "transpose", "t", "stack", "diagonal"),
    *("zeros_like", "ones_like", "full_like", "empty_like", "floor_divide", "rsub"),
    *("mm", "bmm", "mv", "addmm", "diag_embed", *_RESHAPES),
}


class Masking:
    """The selections that computed masks make in one recording."""

    def __init__(self, recorder: Recorder) -> None:
        self._recorder = recorder
        self._placeholder: int | None = None

    def select(self, call: OperatorCall) -> Tensor | None:
        """Record an operator that takes a mask in terms of ``nonzero``. Any other gives None."""
        func, name, args, _ = call
        if name == "nonzero":
            return self._nonzero(args[0])
        with self._recorder:
            if name == "masked_select":
                x, mask = torch.broadcast_tensors(*args)
                return x.flatten()[mask.flatten()]
            if name == "index_put" and _fills_by_mask(*args):
                x, [mask], value = args[:3]
                return x.masked_fill(mask[(..., *[None] * (x.dim() - mask.dim()))], value)
            if name in ("index", "index_put") and any(map(_is_mask, args[1])):
                return func(args[0], self._without_masks(*args[:2]), *args[2:])
        return None

    def _nonzero(self, mask: Tensor) -> Tensor:
        """Record the coordinates ``(count, mask.dim())`` of the entries that are set."""
        recorder = self._recorder
        truths = [*map(as_truth, recorder.operands(mask).flat)]
        places = [*np.ndindex(*mask.shape)]
        cases = recorder.cases.of(truths)
        if cases is not None and len(counts := set(cases.sum(0))) == 1:
            return self._fixed_nonzero(truths, places, int(counts.pop()), mask.dim())
        recorder.scripts.forbid_counting()
        self._placeholder = self._placeholder or next(_PLACEHOLDERS)
        rows = [recorder.tensor(map(scalar, at), (1, mask.dim()), torch.int64) for at in places]
        return self._selection(torch.empty(self._placeholder, mask.dim()), rows, truths)

    def _fixed_nonzero(self, truths: list[Scalar], places: Any, count: int, dims: int) -> Tensor:
        """Record ``nonzero`` for a mask that always has ``count`` entries set."""
        self._recorder.count(count * len(truths))
        ranks, entries = [*accumulate(truths)], []
        for rank in range(1, count + 1):
            found = [ZERO] * dims
            for is_set, so_far, at in zip(truths, ranks, places, strict=True):
                is_it = choose(is_set, truth(equal(so_far, literal(rank))), ZERO)
                found = [choose(is_it, literal(k), old) for k, old in zip(at, found, strict=True)]
            entries += found
        return self._recorder.tensor(entries, (count, dims), torch.int64)

    def _without_masks(self, x: Tensor, indices: Sequence[Any]) -> list[Any]:
        """Replace each mask among the indices of ``x`` by its coordinates."""
        result: list[Any] = []
        for index in indices:
            if not _is_mask(index):
                result.append(index)
                continue
            with self._recorder.paused():
                shape = x.shape[len(result) :][: index.dim()]
                if index.shape != shape:
                    raise IndexError(f"a mask of shape {[*index.shape]} cannot index {[*shape]}")
            result += index.nonzero().unbind(1)
        return result

    def _selection(self, like: Tensor, rows: Sequence[Tensor], mask: Sequence[Scalar]) -> Tensor:
        axes = self._axes(like.shape)
        if len(axes) != 1 or rows[0].dim() != like.dim():  # A row of its own can be squeezed.
            self._refuse()
        result = make_wrapper(
            Selection, like.shape, like.stride(), dtype=rows[0].dtype, device="cpu"
        )
        result.recorder, result.rows, result.mask, result.axis = self._recorder, rows, mask, axes[0]
        result.mask_identity = self._recorder.cases.identity(mask)
        return result

    def _axes(self, shape: Sequence[int]) -> list[int]:
        """List the axes that run over the selected rows. A reshape may have merged in others."""
        count = self._placeholder or math.inf
        return [i for i, n in enumerate(shape) if n > 0 and n % count == 0]

    def _refuse(self) -> NoReturn:
        self._recorder.refuse(COUNTING)

    def apply(self, call: OperatorCall) -> Any:
        """Record an operator that is given a selection."""
        func, name, args, kwargs = call
        named, kind = call.named(defaults=True), name.removesuffix("_")
        x, mask, stand_in = args[0], self._mask(call.tensors()), self._recorder.stand_in
        is_across = self._is_across_rows(func, kind, named)
        if is_across and name not in ("sum", "mean", "any", "all"):
            self._refuse()
        try:
            # Integers must serve as indices, or else as divisors.
            likes = call.run_on(stand_in if kind in INDEXING else lambda x: stand_in(x).fill_(1))
        except RuntimeError as error:
            if str(self._placeholder) not in str(error):
                raise
            self._refuse()
        if kind == "index_put" and not isinstance(x, Selection):
            return self._assign(mask, *args)
        if name != kind and not isinstance(x, Selection):
            self._refuse()
        if name in _RESHAPES:  # As many entries must precede the selected axis as before.
            preceding = [math.prod(likes.shape[:axis]) for axis in self._axes(likes.shape)]
            if preceding != [math.prod(x.shape[: x.axis])]:
                self._refuse()
        if name in (*_RESHAPES, "expand"):
            axes = self._axes(args[1])
            args = x, [n // self._placeholder if i in axes else n for i, n in enumerate(args[1])]
        # An index takes little of its source, so it costs less to guard what it has taken.
        rows = self._rows(mask, lambda a, k: func(*a, **k), (args, kwargs), name == "index")
        if is_across:
            return self._reduce(name, rows, mask)
        if name != kind:
            return x
        if isinstance(likes, Tensor):
            return self._selection(likes, rows, mask)
        parts = zip(likes, zip(*rows, strict=True), strict=True)
        return type(likes)(self._selection(like, part, mask) for like, part in parts)

    def call_operation(self, operation: Any, tensors: Sequence[Tensor]) -> list[Tensor]:
        """Record a group's operation or a fused function whose batch holds a selection."""
        batch, mask = operation.kernel.check(tensors).batch, self._mask(tensors)
        if "last" in operation.kernel.reductions and len(batch) - 1 in self._axes(batch):
            self._refuse()
        rows = self._rows(mask, lambda *row: self._recorder.call_operation(operation, row), tensors)
        results = []
        for part in zip(*rows, strict=True):
            shape = [*part[0].shape]
            for axis in self._axes(batch):
                shape[axis] = batch[axis]
            results.append(self._selection(torch.empty(shape), part, mask))
        return results

    def _mask(self, tensors: Sequence[Tensor]) -> Sequence[Scalar]:
        selections = [x for x in tensors if isinstance(x, Selection)]
        if len({each.mask_identity for each in selections}) > 1:
            self._recorder.refuse(
                "it pairs the entries that two different masks select. Use one mask, or torch.where"
            )
        return selections[0].mask

    def _is_across_rows(self, func: Any, kind: str, named: dict[str, Any]) -> bool:
        """Tell whether an operator may combine or reorder rows, or depend on their positions."""
        if torch.Tag.inplace_view in func.tags:
            return True
        if torch.Tag.pointwise in func.tags or kind in _ON_ROWS:
            return False
        selections = [x for x in leaves(named.values()) if isinstance(x, Selection)]
        if kind in _ON_MATRICES:
            return any(x.axis >= x.dim() - 2 for x in selections)
        if "indices" in named:
            x = named["self"]
            return isinstance(x, Selection) and (
                any(isinstance(index, Selection) for index in named["indices"])
                or any(index is not None for index in named["indices"][x.axis : x.axis + 1])
            )
        if kind == "index_select" and not isinstance(named["self"], Selection):
            return False
        dims = named.get("dim", named.get("dims"))
        if kind not in _ALONG_A_DIM or dims in (None, []):
            return True
        if kind == "slice" and not named["start"] and named["step"] == 1:
            return (named["end"] or 2**62) < 2**62 and dims % (x := selections[0]).dim() == x.axis
        if kind in INDEXING and not isinstance(named["self"], Selection):
            return True
        return any(x.axis in np.atleast_1d(dims) % x.dim() for x in selections)

    def _rows(
        self, mask: Sequence[Scalar], function: Any, arguments: Any, guards_result: bool = False
    ) -> list[Any]:
        """Call ``function`` on the ``arguments`` of each row."""
        indexing, results = self._recorder.indexing, []
        for row, is_selected in enumerate(mask):

            def of_row(x: Tensor, row: int = row) -> Tensor:
                if isinstance(x, Selection):
                    return x.rows[row]
                return x if guards_result else self._guarded(x, mask[row])

            of_this_row = mapped(of_row, arguments)
            before, indexing.is_selected = indexing.is_selected, is_selected
            try:
                with self._recorder:
                    result = function(*of_this_row)
            finally:
                indexing.is_selected = before
            results.append(self._guarded(result, is_selected) if guards_result else result)
        return results

    def _guarded(self, x: Tensor, is_selected: Scalar) -> Tensor:
        """Return the same values, with a gradient only where the row is selected."""
        recorder = self._recorder
        if not x.is_floating_point() or recorder.are_constant([x]):
            return x
        entries = (choose(is_selected, entry, detach(entry)) for entry in recorder.operands(x).flat)
        return recorder.tensor(entries, x.shape, x.dtype)

    def _assign(self, mask: Sequence[Scalar], x: Tensor, indices: Any, *rest: Any) -> Tensor:
        """Record ``index_put``, one row after another."""
        recorder, is_selected = self._recorder, iter(mask)
        result = recorder.tensor(recorder.operands(x).flat, x.shape, x.dtype)

        def put(*arguments: Any) -> None:
            nonlocal result
            changed = torch.ops.aten.index_put(result, *arguments)
            with recorder.paused():
                new, old = recorder.entries(changed).flat, recorder.entries(result).flat
                condition, pairs = next(is_selected), zip(new, old, strict=True)
                entries = [a if a is b else choose(condition, a, b) for a, b in pairs]
                result = recorder.tensor(entries, x.shape, x.dtype)

        self._rows(mask, put, (indices, *rest))
        return result

    def _reduce(self, name: str, rows: Sequence[Tensor], mask: Sequence[Scalar]) -> Tensor:
        """Combine the results of a reduction of each row."""

        def combined(*entries: Scalar) -> Scalar:
            pairs = [*zip(mask, entries, strict=True)]
            if name == "all":
                return truth(equal(total([choose(m, ONE - x, ZERO) for m, x in pairs]), ZERO))
            whole = total([choose(m, x, ZERO) for m, x in pairs])
            if name == "any":
                return truth(whole > ZERO)
            return whole / total(mask) if name == "mean" else whole

        columns = np.stack([self._recorder.operands(row).reshape(-1) for row in rows], 1)
        entries = [combined(*column) for column in columns]
        return self._recorder.tensor(entries, rows[0].shape, rows[0].dtype)


def _is_mask(index: Any) -> bool:
    return isinstance(index, Tensor) and index.dtype in (torch.bool, torch.uint8)


def _fills_by_mask(target: Tensor, indices: Any, value: Tensor, accumulate: bool = False) -> bool:
    """Tell whether ``index_put`` writes one number under one mask, as ``x[x < 0] = 0`` does."""
    by_one_mask = len(indices) == 1 and indices[0].dtype == torch.bool
    return by_one_mask and value.dim() == 0 and not accumulate
