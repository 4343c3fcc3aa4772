"""A kernel as a differentiable function of tensors.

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

# What to call in place of an operation, as while the body of a fused function is recorded.
recorder: ContextVar[Any] = ContextVar("recorder", default=None)

Flags = tuple[bool, ...]
_ONE: Flags = (True,)


class Operation:
    """A forward kernel and its backward formula, which the chain rule supplies if none is given.

    Called on tensors, it gives one, or a tuple of several.
    """

    def __init__(
        self,
        name: str,
        kernel: Kernel,
        results: tuple[tuple[Shape, ...], ...],
        backward: Backward | None = None,
        keeps_results: bool = False,
    ) -> None:
        """``results`` has the shapes that one element of each may have."""
        self.name, self.kernel, self.results = name, kernel, results
        self.backward, self.keeps_results = backward, keeps_results
        self.function: type[torch.autograd.Function] | None = None
        self.check_on_replay: Callable[[], None] | None = None
        self._gradients: dict[tuple[Flags, Flags], Operation] = {}

    def __call__(self, *tensors: Tensor) -> Any:
        return self.call(tensors)

    def outputs(self, tensors: Sequence[Tensor]) -> Sequence[Tensor]:
        """Call the operation, and return a sequence even if there is only one result."""
        results = self.call(tensors)
        return results if isinstance(results, tuple) else (results,)

    def call(self, tensors: Sequence[Tensor]) -> Any:
        """For hot paths: Python calls a method faster than an object."""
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
        """Replaces itself. The Function is made on first use, which keeps the import quick."""
        if self.function is None:
            words = re.findall(r"[^\W_]+", self.kernel.label)
            title = "".join(word[0].upper() + word[1:] for word in words)

            def backward(ctx: Any, *grads: Tensor | None) -> Any:
                if is_dynamo_compiling():  # by compiled autograd, which cannot follow a launch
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
        """Forward-mode AD, export and jit.trace differentiate or record the formula itself.

        A ``jvp`` method is no alternative: Dynamo refuses it, and forward mode nested twice
        silently gives zero through it.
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
        """The outputs, unknown to autograd."""
        if is_intercepting():
            return self._run_intercepted(tensors, preferred)
        return run(self.kernel, tensors, preferred)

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
        # A Function must not return a view, and a recorded detach would cut off the gradient.
        return [result.clone() for result in evaluate(self.kernel, tensors)]

    def forward_pass(self, ctx: Any, *tensors: Tensor) -> Any:
        ctx.backend = preferred = preference.name
        results = self.run(tensors, preferred)
        ctx.save_for_backward(*((*tensors, *results) if self.keeps_results else tensors))
        if len(results) == 1:
            return results[0]
        ctx.set_materialize_grads(False)
        return (*results,)

    def backward_pass(self, ctx: Any, *grads: Tensor | None) -> Any:
        return self.gradients(ctx.needs_input_grad, ctx.saved_tensors, grads, ctx.backend)

    def gradients(
        self, wanted: Flags, saved: Sequence[Tensor], grads: Sequence[Any], preferred: str
    ) -> tuple[Tensor | None, ...]:
        """For each input. ``grads`` has None for a result that was not used."""
        if len(grads) == 1 and grads[0] is not None:  # the usual case, worth a short cut
            tensors, given = (*saved, grads[0]), _ONE
        else:
            tensors = (*saved, *[grad for grad in grads if grad is not None])
            given = (*[grad is not None for grad in grads],)
            if not any(given):
                return (None,) * len(wanted)
        gradient = self._gradients.get((wanted, given)) or self.gradient(wanted, given)
        if is_grad_enabled() or is_transforming():  # the pass is itself being differentiated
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
        """From the saved tensors and the ``given`` results' gradients to the ``wanted`` inputs'."""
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


def packed(results: Sequence[Tensor]) -> Any:
    return results[0] if len(results) == 1 else tuple(results)
