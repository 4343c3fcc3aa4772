"""Records the operators that change a tensor in place."""

from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ..backends.torch_internals import without_dispatch
from .arguments import OperatorCall
from .traced import Selection, Traced

if TYPE_CHECKING:
    from .recorder import Recorder


def assign(recorder: "Recorder", call: OperatorCall) -> Tensor:
    """Record the operator out of place, and write the ids of its result into the target."""
    target = call.args[0]
    if not (isinstance(target, Tensor) and call.name.endswith("_")):
        recorder.refuse_operator(call.name)
    if recorder.is_ordinary(target):
        recorder.constants.check_writable(target)
        if recorder.are_constant(call.tensors()[1:]):
            recorder.constants.evaluate(call)
            recorder.aliases.note_change(recorder.ids(target))
            return target
        recorder.constants.overwrite(target)
    with recorder:
        result = _out_of_place(recorder, call).to(target.dtype)
        if isinstance(target, Selection):
            return target.copy_(result)
    recorder.ids(target).copy_(recorder.traced(result).ids.clone())
    recorder.aliases.note_change(recorder.ids(target))
    return target


def _out_of_place(recorder: "Recorder", call: OperatorCall) -> Tensor:
    _, name, args, kwargs = call
    if name in ("copy_", "fill_", "zero_"):
        source = args[1] if len(args) > 1 else 0
        return source if isinstance(source, Tensor) else torch.full((), source, dtype=args[0].dtype)
    functional = name.strip("_").removeprefix("i") if name.startswith("__i") else name[:-1]
    if not hasattr(torch.ops.aten, functional):
        recorder.refuse_operator(name)
    return getattr(torch.ops.aten, functional)(*args, **kwargs)


def reshape(recorder: "Recorder", call: OperatorCall) -> Tensor:
    """Record an operator that changes only the shape of its target, such as ``squeeze_``."""
    target, *rest = call.args
    if call.name not in ("squeeze_", "unsqueeze_", "t_", "transpose_"):
        recorder.refuse_operator(call.name)
    if isinstance(target, Traced):
        target.ids = call.func(target.ids.detach(), *rest)
    else:
        recorder.constants.check_writable(target)
    with without_dispatch():
        return call.func(target, *rest)


def clamp_straight_through(recorder: "Recorder", target: Tensor, low: Any) -> Tensor:
    """Record ``clamp_min_`` under ``no_grad``, which changes the value but not the gradient."""
    with recorder, torch.enable_grad():
        return target.copy_(target.where(~(target < low), target - target.detach() + low))
