"""Decides how each ATen operator that a body calls is recorded.

Start at ``record_operator``. An operator that only moves entries is run by torch itself on the
tensors' ``ids``, which also gives views and assignment their meaning. Every other kind of operator
is handed to the module that deals with it.
"""

from functools import partial, reduce
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ..backends.torch_internals import is_composite, schema_of
from ..symbolic.scalar import detach
from . import in_place
from .arguments import OperatorCall, mapped, tensors_in
from .arithmetic import compute
from .indexing import INDEXING
from .traced import Recorded, Selection, Traced

if TYPE_CHECKING:
    from .recorder import Recorder

_MOVES = {
    *("cat", "stack", "clone", "_unsafe_view", "unsafe_split", "flip", "roll", "rot90", "repeat"),
    *("index", "index_select", "gather", "take", "index_put", "index_copy", "scatter"),
    *("select_scatter", "slice_scatter", "diagonal_scatter", "diag_embed", "diagonal_copy"),
    *("tril", "triu", "block_diag", "constant_pad_nd", "masked_select"),
}
_INDICES = ("index", "indices", "mask")
_LIKE = ("zeros_like", "ones_like", "full_like", "empty_like")


def record_operator(recorder: "Recorder", func: Any, args: Any, kwargs: Any) -> Any:
    """Record one operator and return its results, or refuse it."""
    recorder.count(1)
    name = func.overloadpacket.__name__
    if func.namespace != "aten":  # It may have an ATen operator's name, but other arguments.
        name = f"{func.namespace}.{name}"
    if name in ("lift_fresh", "lift_fresh_copy") and not isinstance(args[0], Recorded):
        return recorder.constants.lift(args[0])
    if is_composite(func):  # torch has not decomposed one that the recorder itself calls.
        with recorder:
            return func.decompose(*args, **kwargs)
    if torch.Tag.nondeterministic_seeded in func.tags:
        recorder.refuse(
            f"it draws random numbers ({name}). Draw them outside, and pass them as an argument"
        )
    if name.startswith("new_") or (name in _LIKE and not isinstance(args[0], Selection)):
        # These take only a shape and a dtype from their first argument.
        args = (recorder.constants.note(torch.empty(args[0].shape, dtype=args[0].dtype)), *args[1:])
    call = OperatorCall(func, name, *mapped(recorder.constants.admitted, (args, kwargs)))
    if name == "clamp_min_" and not torch.is_grad_enabled():  # cosine_similarity does this.
        return in_place.clamp_straight_through(recorder, *call.args)
    are_constant = recorder.check_inputs(call.tensors())
    if "device" in kwargs:
        call.kwargs["device"] = torch.device("cpu")
    if "out" in kwargs:
        recorder.refuse(f"it calls {name} with out=. Use the result")
    if schema_of(func).overload_name == "dtype" and func.is_view:
        recorder.refuse("it views the bits of a number as another dtype")
    return _route(recorder, call, are_constant)


def _route(recorder: "Recorder", call: OperatorCall, are_constant: bool) -> Any:
    """Record an operator by the first rule that applies to it."""
    func, name, args, _ = call
    if not are_constant and name == "_linalg_check_errors":  # A kernel cannot raise.
        return None
    if not are_constant and (result := recorder.masking.select(call)) is not None:
        return result
    if any(isinstance(x, Selection) for x in call.tensors()) and name != "index_put_":
        return recorder.masking.apply(call)
    if torch.Tag.inplace_view in func.tags:
        return in_place.reshape(recorder, call)
    if schema_of(func).is_mutable:
        return in_place.assign(recorder, call)
    if func.is_view and recorder.is_ordinary(args[0]):
        return recorder.constants.view(call)
    if name == "detach":
        return _detach(recorder, recorder.traced(args[0]))
    if func.is_view:
        return _move(recorder, call)
    if are_constant:
        return recorder.constants.evaluate(call)
    named = call.named()
    has_constant_indices = recorder.are_constant(tensors_in(map(named.get, _INDICES)))
    if (
        name in _MOVES
        and has_constant_indices
        and not any(map(named.get, ("accumulate", "reduce")))
    ):
        return _move(recorder, call)
    return recorder.indexing.apply(call) if name in INDEXING else compute(recorder, call)


def _detach(recorder: "Recorder", source: Traced) -> Traced:
    entries = [x if x.value is not None else detach(x) for x in recorder.entries(source).flat]
    alias = recorder.with_strides_of(
        source.ids, recorder.tensor(entries, source.shape, source.dtype)
    )
    recorder.aliases.link(source.ids, alias.ids)
    return alias


def _move(recorder: "Recorder", call: OperatorCall) -> Any:
    """Run an operator that only rearranges entries on their ids."""
    named, dtypes = call.named(), []

    def ids(tensor: Tensor) -> Tensor:
        dtypes.append(tensor.dtype)
        return recorder.traced(tensor).ids

    moved = {key: mapped(recorder.value if key in _INDICES else ids, x) for key, x in named.items()}
    if "value" in named:
        moved["value"] = recorder.constant(torch.tensor(named["value"], dtype=dtypes[0])).ids.item()
    results = call.func(*[moved.pop(key) for key in [*named][: len(call.args)]], **moved)
    return mapped(partial(recorder.wrap, dtype=reduce(torch.promote_types, dtypes)), results)
