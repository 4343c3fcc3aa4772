"""The operations that sum a fused function over a whole batch, for ``FusedFunction.reduced``."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from torch import Tensor, is_grad_enabled

from .._utils.checks import Argument
from ..autograd.operation import Flags, Operation, packed
from ..backends.kernel import Kernel
from ..backends.selection import preference
from ..backends.torch_internals import is_batched_gradient, is_intercepting, is_transforming
from ..symbolic.chain_rule import linearise
from ..symbolic.linalg import Element, from_entries
from ..symbolic.scalar import scalar


class Total(Operation):
    """The sum of each result of ``plain`` over the batch, times a factor as last argument."""

    def __init__(self, plain: Operation) -> None:
        def formula(*arguments: Element) -> list[Element]:
            [scale], results = arguments[-1].entries, plain.kernel.formula(*arguments[:-1])
            return [from_entries((scale * x for x in r.entries), r.shape) for r in results]

        arguments = (*plain.kernel.arguments, Argument("factor", ((),)))
        reductions: Any = ("all",) * len(plain.results)
        kernel = Kernel(plain.kernel.label, formula, arguments, reductions)
        super().__init__(f"{plain.name}.total", kernel, plain.results)

    def forward_pass(self, ctx: Any, *tensors: Tensor) -> Any:
        """Run the kernel, and save what the backward pass needs."""
        ctx.backend = preference.name
        # Save just what ``plain`` saves. That runs instead under a dispatch mode, and a checkpoint
        # that recomputes one for the other matches the saved tensors by their order.
        ctx.save_for_backward(*tensors[:-1])
        ctx.factor = tensors[-1]
        ctx.set_materialize_grads(False)
        return packed(self._results(ctx, tensors))

    def _results(self, ctx: Any, tensors: Sequence[Tensor]) -> list[Tensor]:
        return self.run(tensors, ctx.backend)

    def backward_pass(self, ctx: Any, *grads: Any) -> Sequence[Tensor | None]:
        """Return the gradient of each input."""
        saved = (*ctx.saved_tensors, ctx.factor)
        return self.gradients(ctx.needs_input_grad, saved, grads, ctx.backend)


class Loss(Total):
    """A total that is one number and is going to be differentiated.

    Its backward kernel would repeat the forward one, so a single kernel gives the value and its
    gradients. The first backward pass only scales those, in place. A later one runs that kernel
    again, since gradcheck requires identical results.
    """

    def __init__(self, plain: Operation) -> None:
        super().__init__(plain)
        self._with_gradients: dict[Flags, Operation] = {}

    def _results(self, ctx: Any, tensors: Sequence[Tensor]) -> list[Tensor]:
        value, *gradients = self._value_and_gradients(ctx, tensors)
        ctx.unused = [gradients]
        return [value]

    def _value_and_gradients(self, ctx: Any, tensors: Sequence[Tensor]) -> list[Tensor]:
        wanted = ctx.needs_input_grad
        both = self._with_gradients.get(wanted) or self._derive_with_gradients(wanted)
        return both.run(tensors, ctx.backend)

    def backward_pass(self, ctx: Any, *grads: Any) -> Sequence[Tensor | None]:
        """Scale the stored gradients, unless this pass is itself differentiated or traced."""
        [grad], found = grads, None
        with suppress(IndexError):
            found = ctx.unused.pop()
        is_traced = is_grad_enabled() or is_transforming() or is_intercepting()
        if is_traced or type(grad) is not Tensor or is_batched_gradient(grad):
            return super().backward_pass(ctx, grad)
        saved = (*ctx.saved_tensors, ctx.factor)  # This raises if a tensor has been changed.
        gradients = iter(found or self._value_and_gradients(ctx, saved)[1:])
        return (
            *[next(gradients).mul_(grad) if wanted else None for wanted in ctx.needs_input_grad],
        )

    def _derive_with_gradients(self, wanted: Flags) -> Operation:
        total, inputs = self.kernel, [i for i, is_wanted in enumerate(wanted) if is_wanted]

        def formula(*arguments: Element) -> list[Element]:
            results, vjp = linearise(total.formula, arguments)
            gradients = vjp([from_entries([scalar(1)], ())])
            return [*results, *(gradients[i] for i in inputs)]

        kernel = Kernel(f"{total.label} with gradients", formula, total.arguments, ("all", *inputs))
        results = (*self.results, *(total.arguments[i].shapes for i in inputs))
        both = Operation(f"{self.name}.gradients{inputs}", kernel, results)
        return self._with_gradients.setdefault(wanted, both)
