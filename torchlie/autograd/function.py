"""The ``torch.autograd.Function`` that every operation is: a formula and its backward formula."""

import re
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor, is_grad_enabled
from torch.compiler import is_dynamo_compiling, is_exporting

from ..backends.dispatch import run
from ..backends.kernel import OPERATIONS, Operation
from ..backends.selection import preference
from ..backends.tensors import evaluate
from ..backends.torch_internals import (
    bare_apply,
    is_intercepting,
    is_transforming,
    unwrap_if_dead,
)

# The differentiable call of each operation, by name.
CALLS: dict[str, Callable[..., Tensor]] = {}
_APPLY: dict[str, Callable[..., Tensor]] = {}


class FormulaFunction(torch.autograd.Function):
    """Subclasses set ``_operation``. Nothing is saved but the inputs and, for a log, the result.

    Forward-mode AD, torch.func, export and jit.trace bypass the Function and differentiate or
    record the forward formula itself. A ``jvp`` method is no alternative: Dynamo refuses it, and
    forward-mode nested twice silently gives zero through it.
    """

    _operation: ClassVar[Operation]
    # As ``apply``, which Dynamo would trace in its own way rather than call.
    _call: ClassVar[Callable[..., Tensor]]

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        members: Any = cls
        if "_operation" not in vars(cls):  # a user's subclass, whose overrides must be run
            members.apply = vars(torch.autograd.Function)["apply"]
        else:
            members.forward, members.backward = map(staticmethod, _passes(cls._operation))
            if "_call" not in vars(cls):
                members._call = differentiable(cls._operation, cls)
                # The name under which pickle finds it again.
                cls._call.__module__ = cls.__module__
                cls._call.__qualname__ = f"{cls.__name__}.apply"
            members.apply = staticmethod(cls._call)


def differentiable(
    operation: Operation, function: type[FormulaFunction] | None = None
) -> Callable[..., Tensor]:
    """The operation as a function of tensors.

    Unless one is given, its Function class is made on first use, which keeps the import quick.
    """
    name = operation.name

    def first_apply(*tensors: Tensor) -> Tensor:
        title = "".join(word[0].upper() + word[1:] for word in re.split("[._]", operation.label))
        members = {"_operation": operation, "_call": call}
        _APPLY[name] = bare_apply(function or type(title, (FormulaFunction,), members))
        return _APPLY[name](*tensors)

    # It captures the name alone: Dynamo cannot wrap our objects for a layer made while it traces.
    def call(*tensors: Tensor) -> Tensor:
        if is_dynamo_compiling():
            from . import dynamo

            return dynamo.call(name, preference.name, dynamo.is_in_forward_mode(), *tensors)
        if is_transforming() or is_exporting():
            return evaluate(OPERATIONS[name].forward, tensors)[0]
        try:
            tensors = (*map(unwrap_if_dead, tensors),)
        except TypeError:
            OPERATIONS[name].forward.check(tensors)
        return _APPLY[name](*tensors)

    _APPLY[name], CALLS[name] = first_apply, call
    return call


def _passes(operation: Operation) -> tuple[Callable[..., Any], Callable[..., Any]]:
    # Only the name is captured, since Dynamo cannot wrap an Operation in torch 2.9.
    name, arity = operation.name, len(operation.forward.arguments)
    keeps_result = operation.keeps_result

    def forward(ctx: Any, *tensors: Tensor) -> Tensor:
        ctx.backend = preferred = preference.name
        if is_dynamo_compiling():
            from . import dynamo

            [result] = dynamo.run(name, (), preferred, *tensors)
        elif is_intercepting():
            [result] = run_pass(OPERATIONS[name], (), tensors, preferred)
        else:
            [result] = run(OPERATIONS[name].forward, tensors, preferred)
        ctx.save_for_backward(*((*tensors, result) if keeps_result else tensors))
        return result

    def backward(ctx: Any, grad: Tensor) -> Any:
        wanted = _WANTED[ctx.needs_input_grad[:arity]]
        tensors = (*ctx.saved_tensors, grad)
        if is_dynamo_compiling():
            from . import dynamo

            grads = dynamo.run(name, wanted, ctx.backend, *tensors)
        else:
            grads = run_pass(OPERATIONS[name], wanted, tensors, ctx.backend)
        if len(wanted) == arity:
            return (*grads,)
        return (grads[0], None) if wanted == (0,) else (None, grads[0])

    return forward, backward


# From ``needs_input_grad`` to the inputs whose gradients are computed.
_WANTED = {(True,): (0,), (True, False): (0,), (False, True): (1,), (True, True): (0, 1)}


def run_pass(
    operation: Operation, gradients: tuple[int, ...], tensors: Sequence[Tensor], preferred: str
) -> list[Tensor]:
    if is_grad_enabled() or is_transforming():  # the pass is itself being differentiated
        return evaluate(operation.kernel(gradients), tensors)
    if is_intercepting():
        from .custom_op import run_recorded

        return run_recorded(operation, gradients, tensors, preferred)
    return run(operation.kernel(gradients), tensors, preferred)
