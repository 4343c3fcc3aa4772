"""Makes a kernel a differentiable function of tensors.

Its gradient is an operation too, so derivatives of every order run on kernels. Nothing is saved
but the inputs and, for a log, the result.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor, is_grad_enabled
from torch.compiler import is_dynamo_compiling, is_exporting

from .._utils.checks import Argument
from ..backends.dispatch import PLAIN_TYPES, run
from ..backends.kernel import Kernel
from ..backends.selection import backend_for, preference, use_backend
from ..backends.tensors import evaluate
from ..backends.torch_internals import (
    TRACING_TENSOR_TYPES,
    bare_apply,
    is_batched_gradient,
    is_checkpointing_selectively,
    is_intercepting,
    is_only_vmap_or_grad,
    is_transforming,
    unwrap_if_dead,
)
from ..symbolic.chain_rule import Backward, linearise
from ..symbolic.linalg import Element, Shape
from .registry import OPERATIONS

# If set, this is called in place of every operation, as while a fused body is recorded.
recorder: ContextVar[Any] = ContextVar("recorder", default=None)

Flags = tuple[bool, ...]
_ONE: Flags = (True,)


class Operation:
    """A forward kernel and its backward formula.

    Args:
        name: The key by which compiled graphs refer to it.
        kernel: The forward kernel.
        results: For each result, the shapes that one element may have.
        backward: The backward formula. With None, it is derived by the chain rule.
        keeps_results: Whether the backward formula needs the results.

    Attributes:
        function: Its ``torch.autograd.Function``, once there is one.
        check_on_replay: What a compiled graph calls first, to raise if the kernel is outdated.
    """

    def __init__(
        self,
        name: str,
        kernel: Kernel,
        results: tuple[tuple[Shape, ...], ...],
        backward: Backward | None = None,
        keeps_results: bool = False,
    ) -> None:
        self.name, self.kernel, self.results = name, kernel, results
        self.backward, self.keeps_results = backward, keeps_results
        self.function: type[torch.autograd.Function] | None = None
        self.check_on_replay: Callable[[], None] | None = None
        self._gradients: dict[tuple[Flags, Flags], Operation] = {}

    def __call__(self, *tensors: Tensor) -> Any:
        """Return the result, or a tuple if there are several."""
        return self.call(tensors)

    def outputs(self, tensors: Sequence[Tensor]) -> Sequence[Tensor]:
        """Call the operation, and return a sequence even if there is only one result."""
        results = self.call(tensors)
        return results if isinstance(results, tuple) else (results,)

    def call(self, tensors: Sequence[Tensor]) -> Any:
        """Do what ``__call__`` does, for a sequence of tensors and with less overhead."""
        if is_transforming() or is_exporting() or recorder.get():
            return self._call_observed(tensors)
        try:
            tensors = [*map(unwrap_if_dead, tensors)]
        except TypeError:
            self.kernel.check(tensors)
        if is_grad_enabled():
            return self._apply(*tensors)
        return packed(self.run(tensors, preference.name))

    def _apply(self, *tensors: Tensor) -> Any:
        """Apply the Function, and replace this method by its ``apply`` for later calls.

        The Function is made only now, on first use, which keeps the import quick.
        """
        if self.function is None:
            words = re.findall(r"[^\W_]+", self.kernel.label)
            title = "".join(word[0].upper() + word[1:] for word in words)

            def backward(ctx: Any, *grads: Tensor | None) -> Any:
                if is_dynamo_compiling():  # Compiled autograd cannot follow a kernel's launch.
                    return torch.compiler.disable(self.backward_pass)(ctx, *grads)
                return self.backward_pass(ctx, *grads)

            passes = {
                "forward": staticmethod(self.forward_pass),
                "backward": staticmethod(backward),
            }
            self.function = type(title, (torch.autograd.Function,), passes)
        self._apply = bare_apply(self.function)  # type: ignore[method-assign]
        return self._apply(*tensors)

    def _call_observed(self, tensors: Sequence[Tensor]) -> Any:
        """Serve a call that a recorder, a transform, export or ``jit.trace`` must see.

        Forward-mode AD, export and ``jit.trace`` get the formula as tensor operations. A ``jvp``
        method is no alternative: Dynamo refuses it, and nested forward mode silently gives zero.
        """
        if (record := recorder.get()) is not None:
            return packed(record(self, tensors))
        if is_only_vmap_or_grad():
            self.kernel.check(tensors)
            if backend_for(tensors[0].device, preference.name) != "torch":
                from .transforms import Transformable

                return packed(Transformable.apply(self, *tensors))
        return packed(evaluate(self.kernel, tensors))

    def run(self, tensors: Sequence[Tensor], preferred: str) -> list[Tensor]:
        """Run the kernel on the ``preferred`` back end, without autograd."""
        if is_intercepting():
            return self._run_intercepted(tensors, preferred)
        return run(self.kernel, tensors, preferred)

    def launch(self, tensors: Sequence[Tensor], preferred: str, token: object) -> list[Tensor]:
        """Run the kernel for a call that is not ``is_observed``, with a token for its plan."""
        return run(self.kernel, tensors, preferred, token)

    def _run_intercepted(self, tensors: Sequence[Tensor], preferred: str) -> list[Tensor]:
        """Show a dispatch mode the kernel as one operator, or else as tensor operations."""
        from . import custom_op

        self.kernel.check(tensors)
        is_ordinary = all(type(t) in PLAIN_TYPES + TRACING_TENSOR_TYPES for t in tensors)
        is_fused = backend_for(tensors[0].device, preferred) != "torch"
        # A checkpoint must meet the same operators again, whichever back end is preferred by then.
        if is_ordinary and (is_fused or is_checkpointing_selectively()) and not is_exporting():
            OPERATIONS[self.name] = self
            return custom_op.kernel(list(tensors), self.name, preferred)
        results = evaluate(self.kernel, tensors)
        if is_ordinary and self.check_on_replay and not is_exporting():
            OPERATIONS[self.name] = self
            one = torch.ops.torchlie.checked_one(tensors[0].detach(), self.name)
            return [result * one.to(result.dtype) for result in results]
        # A Function must not return a view, and a recorded detach would cut off the gradient.
        return [result.clone() for result in results]

    def forward_pass(self, ctx: Any, *tensors: Tensor) -> Any:
        """Run the kernel as a Function's ``forward``, and save what ``backward`` needs."""
        ctx.backend = preferred = preference.name
        results = self.run(tensors, preferred)
        ctx.save_for_backward(*((*tensors, *results) if self.keeps_results else tensors))
        if len(results) == 1:
            return results[0]
        ctx.set_materialize_grads(False)
        return (*results,)

    def backward_pass(self, ctx: Any, *grads: Tensor | None) -> Any:
        """Return the gradient of each input, as a Function's ``backward``."""
        return self.gradients(ctx.needs_input_grad, ctx.saved_tensors, grads, ctx.backend)

    def gradients(
        self, wanted: Flags, saved: Sequence[Tensor], grads: Sequence[Any], preferred: str
    ) -> tuple[Tensor | None, ...]:
        """Return the gradient of each ``wanted`` input. ``grads`` has None for unused results."""
        if len(grads) == 1 and grads[0] is not None:  # This usual case is worth a short cut.
            tensors, given = (*saved, grads[0]), _ONE
        else:
            tensors = (*saved, *[grad for grad in grads if grad is not None])
            given = (*[grad is not None for grad in grads],)
            if not any(given):
                return (None,) * len(wanted)
        gradient = self._gradients.get((wanted, given)) or self.gradient(wanted, given)
        if is_grad_enabled() or is_transforming():  # The pass is itself being differentiated.
            results = gradient._call_in_backward(tensors, preferred)
        else:
            results = gradient.run(tensors, preferred)
        if len(results) == len(wanted):
            return tuple(results)
        remaining = iter(results)
        return (*[next(remaining) if is_wanted else None for is_wanted in wanted],)

    def _call_in_backward(self, tensors: Sequence[Tensor], preferred: str) -> Sequence[Tensor]:
        is_fused = backend_for(tensors[0].device, preferred) != "torch"
        if not is_fused or (not is_transforming() and any(map(is_batched_gradient, tensors))):
            return evaluate(self.kernel, tensors)
        with use_backend(preferred):
            return self.outputs(tensors)

    def gradient(self, wanted: Flags, given: Flags = _ONE) -> Operation:
        """Return the operation that computes the gradients of the ``wanted`` inputs.

        It takes the saved tensors, and then the gradients of the results that are ``given``.
        """
        known = self._gradients.get((wanted, given))
        return known or self._gradients.setdefault((wanted, given), self._derive(wanted, given))

    def _derive(self, wanted: Flags, given: Flags) -> Operation:
        kernel, count = self.kernel, len(self.kernel.arguments)
        kept = [Argument("result", shapes) for shapes in self.results if self.keeps_results]
        grads = [Argument("grad", s) for s, g in zip(self.results, given, strict=True) if g]
        inputs = tuple(i for i in range(count) if wanted[i])

        def formula(*args: Element) -> list[Element]:
            arguments, results = args[:count], args[count : -len(grads)]
            cotangents = args[-len(grads) :]
            if self.backward is not None:
                found = self.backward(arguments, results, cotangents)
            else:
                remaining = iter(cotangents)
                vjp = linearise(kernel.formula, arguments)[1]
                found = vjp([next(remaining) if is_given else None for is_given in given])
            return [found[i] for i in inputs]

        flags = ("".join(str(int(flag)) for flag in each) for each in (wanted, given))
        return Operation(
            "/".join([self.name, *flags]),
            Kernel(f"{kernel.label} backward", formula, (*kernel.arguments, *kept, *grads), inputs),
            tuple(kernel.arguments[i].shapes for i in inputs),
        )


def is_observed(arguments: Sequence[Any]) -> bool:
    """Tell whether autograd, a transform, a dispatch mode or a recorder may have to see a call."""
    if is_transforming() or is_intercepting() or is_exporting() or recorder.get():
        return True
    return is_grad_enabled() and any(
        isinstance(x, Tensor) and unwrap_if_dead(x).requires_grad for x in arguments
    )


def packed(results: Sequence[Tensor]) -> Any:
    """Return a single result as it is, and several as a tuple."""
    return results[0] if len(results) == 1 else tuple(results)
