"""The ``torch.autograd.Function`` that every operation is: a formula and its backward formula."""

import re
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor, is_grad_enabled
from torch.compiler import is_dynamo_compiling, is_exporting

from ..backends.dispatch import run
from ..backends.kernel import Operation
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


class FormulaFunction(torch.autograd.Function):
    """Subclasses set ``_operation``. Only the inputs are saved: backward recomputes the rest.

    Forward-mode AD, torch.func, export and jit.trace bypass the Function and differentiate or
    record the forward formula itself. A ``jvp`` method is no alternative: Dynamo refuses it, and
    forward-mode nested twice silently gives zero through it.
    """

    _operation: ClassVar[Operation]
    # As ``apply``, which Dynamo would trace in its own way rather than call.
    _call: ClassVar[Callable[..., Tensor]]

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "_operation" in vars(cls):
            forward, backward = _passes(cls._operation)
            cls.forward, cls.backward = staticmethod(forward), staticmethod(backward)  # type: ignore[method-assign]
            cls._call = CALLS[cls._operation.name] = _differentiable_call(cls)
            cls.apply = staticmethod(cls._call)  # type: ignore[method-assign]


def _differentiable_call(function: type[FormulaFunction]) -> Callable[..., Tensor]:
    operation, apply = function._operation, bare_apply(function)
    name, kernel = operation.name, operation.forward

    def call(*tensors: Tensor) -> Tensor:
        if is_dynamo_compiling():
            from . import dynamo

            return dynamo.call(name, *tensors)
        if is_transforming() or is_exporting():
            return evaluate(kernel, tensors)[0]
        try:
            tensors = (*map(unwrap_if_dead, tensors),)
        except TypeError:
            kernel.check(tensors)
        return apply(*tensors)

    return call


def _passes(operation: Operation) -> tuple[Callable[..., Any], Callable[..., Any]]:
    name, arity = operation.name, len(operation.forward.arguments)

    def forward(ctx: Any, *tensors: Tensor) -> Tensor:
        ctx.save_for_backward(*tensors)
        if is_dynamo_compiling():
            from . import dynamo

            ctx.backend = None
            return dynamo.run(name, (), *tensors)[0]
        ctx.backend = preferred = preference.get()
        if is_intercepting():
            return run_pass(operation, (), tensors, preferred)[0]
        return run(operation.forward, tensors, preferred)[0]

    def backward(ctx: Any, grad: Tensor) -> Any:
        wanted = _WANTED[ctx.needs_input_grad[:arity]]
        tensors = (*ctx.saved_tensors, grad)
        if is_dynamo_compiling():
            from . import dynamo

            grads = dynamo.run(name, wanted, *tensors)
        else:
            grads = run_pass(operation, wanted, tensors, ctx.backend)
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
        from ..backends.operator import run_recorded

        return run_recorded(operation, gradients, tensors, preferred)
    return run(operation.kernel(gradients), tensors, preferred)


def differentiable(operation: Operation) -> Callable[..., Tensor]:
    """The call of a new Function for ``operation``, for those that need no public class."""
    name = "".join(
        word[0].upper() + word[1:] for word in re.findall("[A-Za-z0-9]+", operation.label)
    )
    function: Any = type(name, (FormulaFunction,), {"_operation": operation})
    return function._call
