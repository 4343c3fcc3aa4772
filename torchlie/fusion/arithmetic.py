"""Records the operators that compute new values, by ``operators/`` or by torch's decompositions."""

from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from ..backends.torch_internals import decomposition_of
from ..symbolic.scalar import scalar
from .arguments import OperatorCall, mapped, tensors_in
from .errors import FuseError
from .operators import OPERATORS, Call, Unsupported, cast
from .traced import READING

if TYPE_CHECKING:
    from .recorder import Recorder

_MAX_DECOMPOSITION_DEPTH = 12  # Some of torch's decompositions call each other in a circle.


def compute(recorder: "Recorder", call: OperatorCall) -> Any:
    """Record an operator as arithmetic on the scalars of its arguments."""
    if call.name in ("_local_scalar_dense", "equal", "is_nonzero", "allclose"):
        recorder.refuse(READING)
    if call.name not in OPERATORS:
        return _decompose(recorder, call)
    # On stand-ins, torch checks the shapes and tells the shapes and dtypes of the results.
    likes = call.run_on(lambda x: torch.ones_like(recorder.stand_in(x)))
    named = call.named(defaults=True)
    recorder.count(_estimated_steps(call, likes))
    operands = mapped(recorder.operands, [*named.values()])
    try:
        results = OPERATORS[call.name](Call(named, likes, recorder.literal), *operands)
    except Unsupported as fault:
        recorder.refuse(str(fault))
    is_single = isinstance(likes, Tensor)
    pairs = [(likes, results)] if is_single else zip(likes, results, strict=False)
    found = [_tensor_like(recorder, *pair) for pair in pairs]
    if call.name in ("argmax", "argmin", "max", "min") and "dim" in named:
        for position in recorder.entries(found[-1]).flat:
            recorder.cases.note_position(position, call.args[0].numel() // found[-1].numel())
    return found[0] if is_single else tuple(found)


def _tensor_like(recorder: "Recorder", like: Tensor, entries: Any) -> Tensor:
    is_flat, entries = isinstance(entries, list), np.asarray(entries, object)
    if is_flat or entries.size == like.numel():
        entries = entries.reshape(like.shape)
    entries = np.broadcast_to(entries, like.shape)
    if like.dtype == torch.bool:
        entries = cast(entries, like.dtype)
    tensor = recorder.tensor(map(scalar, entries.flat), like.shape, like.dtype)
    return recorder.with_strides_of(like, tensor)


def _decompose(recorder: "Recorder", call: OperatorCall) -> Any:
    """Record a rarer operator as torch writes it in simpler ones."""
    decomposition = decomposition_of(call.func)
    if decomposition is None or recorder.decomposition_depth > _MAX_DECOMPOSITION_DEPTH:
        recorder.refuse_operator(call.name)
    recorder.decomposition_depth += 1
    try:
        with recorder:
            return decomposition(*call.args, **call.kwargs)
    except FuseError as error:
        if "the operator" not in str(error):
            raise
        recorder.fault = None  # The error must name the operator that the user called.
        recorder.refuse_operator(call.name)
    finally:
        recorder.decomposition_depth -= 1


def _estimated_steps(call: OperatorCall, likes: Any) -> int:
    """Estimate an operator's cost, so that too large a one is refused before it is recorded."""
    size = max(x.numel() for x in tensors_in([call.args, likes]))
    is_cubic = any(word in call.name for word in ("mm", "linalg", "cholesky"))
    if is_cubic and call.name not in ("linalg_vector_norm", "linalg_cross"):
        size *= max((x.shape[-1] for x in tensors_in(call.args) if x.dim()), default=1)
    return size - 1
