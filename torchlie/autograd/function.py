"""Turns a group's formula and its backward formula into a function of tensors or a Function."""

from collections.abc import Callable, Sequence
from inspect import signature
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.compiler import is_dynamo_compiling

from .._utils.checks import Argument
from ..backends.kernel import Kernel
from ..backends.selection import preference
from ..symbolic.linalg import Element, Shape
from .operation import Operation
from .registry import OPERATIONS

_APPLY_DOC = """Apply the Function.

Args:
    *tensors: One tensor: tangents ``(..., dof)`` for exp, or elements ``(..., n, n)`` for log.

Returns:
    Elements ``(..., n, n)`` from exp, or tangent vectors ``(..., dof)`` from log.
"""


def define(
    label: str,
    formula: Callable[..., Element],
    result: Shape,
    backward: Callable[..., Any] | None = None,
    **arguments: tuple[Shape, ...],
) -> Callable[..., Tensor]:
    """Make a differentiable function on batches from a formula for one element.

    Args:
        label: The function's name in messages.
        formula: The result as a function of one element of each argument.
        result: The shape of one element of the result.
        backward: The arguments' gradients, from the arguments and the result's gradient. If it has
            a parameter to spare, it is handed the result too, before the gradient. With None, the
            formula is differentiated by the chain rule.
        **arguments: The shapes that one element of each argument may have.

    Returns:
        A function that takes tensors ``(*batch, *element)`` whose batches broadcast.
    """
    return _function_of(_register(label, formula, result, backward, arguments))


def _register(
    label: str,
    formula: Callable[..., Element],
    result: Shape,
    backward: Callable[..., Any] | None,
    arguments: dict[str, tuple[Shape, ...]],
) -> str:
    keeps = backward is not None and len(signature(backward).parameters) > len(arguments) + 1

    def gradients(
        args: Sequence[Element], results: Sequence[Element], grads: Sequence[Element]
    ) -> Any:
        assert backward is not None
        found = backward(*args, *(results if keeps else ()), *grads)
        return [found] if len(args) == 1 else found

    name = label if label not in OPERATIONS else f"{label}#{len(OPERATIONS)}"
    named = tuple(Argument(*each) for each in arguments.items())
    kernel = Kernel(label, lambda *args: [formula(*args)], named)
    OPERATIONS[name] = Operation(name, kernel, ((result,),), gradients if backward else None, keeps)
    return name


def _function_of(name: str) -> Callable[..., Tensor]:
    # It captures the name alone: Dynamo cannot wrap our objects for a layer made while it traces.
    def call(*tensors: Tensor) -> Tensor:
        if is_dynamo_compiling():
            from . import dynamo

            return dynamo.call(name, preference.name, dynamo.is_in_forward_mode(), *tensors)
        return OPERATIONS[name].call(tensors)

    return call


class FormulaFunction(torch.autograd.Function):
    """A Function whose subclass names two methods of a group's formulas as its passes."""

    _forward_formula: ClassVar[Any]
    _backward_formula: ClassVar[Any]
    # This is ``apply`` under a name that Dynamo calls, rather than traces in its own narrower way.
    _call: ClassVar[Callable[..., Tensor]]

    @staticmethod
    def _signature(group: Any) -> tuple[str, dict[str, tuple[Shape, ...]], Shape]:
        """Return the operation's name, its argument's shapes and the shape of its result."""
        raise NotImplementedError

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        members: Any = cls
        if "_forward_formula" not in vars(cls):  # The overrides of a user's subclass must run.
            members.apply = vars(torch.autograd.Function)["apply"]
            return
        kind, arguments, result = cls._signature(cls._forward_formula.__self__)
        label = f"{cls.__name__.removesuffix(kind.title())}.{kind}"
        name = _register(label, cls._forward_formula, result, cls._backward_formula, arguments)
        OPERATIONS[name].function = cls
        members.forward, members.backward = map(staticmethod, _passes(name))
        call = _function_of(name)
        call.__doc__ = _APPLY_DOC
        # pickle finds the function again under this name.
        call.__module__, call.__qualname__ = cls.__module__, f"{cls.__name__}.apply"
        members.apply = members._call = staticmethod(call)


def _passes(name: str) -> tuple[Callable[..., Any], Callable[..., Any]]:
    keeps_result = OPERATIONS[name].keeps_results

    def forward(ctx: Any, *tensors: Tensor) -> Tensor:
        """Run the forward kernel. Call ``apply``, not this.

        Args:
            ctx: Autograd's context.
            *tensors: The one input, as for ``apply``.
        """
        if not is_dynamo_compiling():
            return OPERATIONS[name].forward_pass(ctx, *tensors)
        from . import dynamo

        ctx.backend = preference.name
        result = dynamo.run(name, ctx.backend, *tensors)
        ctx.save_for_backward(*((*tensors, result) if keeps_result else tensors))
        return result

    def backward(ctx: Any, grad: Tensor) -> Any:
        """Run the analytic backward kernel. Only autograd calls this.

        Args:
            ctx: Autograd's context.
            grad: The gradient of the result, in the result's shape.
        """
        if not is_dynamo_compiling():
            return OPERATIONS[name].gradients((True,), ctx.saved_tensors, (grad,), ctx.backend)
        from . import dynamo

        return dynamo.run_backward(name, ctx.backend, grad, *ctx.saved_tensors)

    return forward, backward


class ExpFunction(FormulaFunction):
    """The base of a group's exponential map, from tangent vectors to matrices."""

    @staticmethod
    def _signature(group: Any) -> tuple[str, dict[str, tuple[Shape, ...]], Shape]:
        return "exp", {"xi": ((group.dof,),)}, group.shapes[0]


class LogFunction(FormulaFunction):
    """The base of a group's logarithm, from matrices to tangent vectors."""

    @staticmethod
    def _signature(group: Any) -> tuple[str, dict[str, tuple[Shape, ...]], Shape]:
        return "log", {"a": group.shapes}, (group.dof,)
