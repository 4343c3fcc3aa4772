"""Every use of torch's private API, in one place to look at when torch changes.

Should a name go, every operation runs as plain tensor operations, which need none of them.
"""

import marshal
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from operator import attrgetter
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.utils import _python_dispatch

F = TypeVar("F", bound=Callable[..., Any])

_missing: list[str] = []


def _private(path: str) -> Any:
    try:
        return attrgetter(path)(torch)
    except AttributeError:
        _missing.append(f"torch.{path}")
        return None


# While it traces, the compiler puts these in the place of ordinary tensors.
TRACING_TENSOR_TYPES = (
    _private("_subclasses.fake_tensor.FakeTensor"),
    _private("_subclasses.functional_tensor.FunctionalTensor"),
)

# This removes the wrapper from a tensor that has outlived a torch.func transform.
unwrap_if_dead = _private("_C._functorch.unwrap_if_dead")
is_batched_gradient = _private("_C._functorch.is_legacy_batchedtensor")
below_autograd = _private("_C._AutoDispatchBelowAutograd")

# Inductor's allocator costs half as much as torch.empty, which is used if it is missing.
empty_on_cpu: Any = None
with suppress(AttributeError):
    empty_on_cpu = torch._C._dynamo.guards._empty_strided_cpu  # type: ignore[attr-defined]

# Recording a fused function needs this, and has no fallback.
schema_of = attrgetter("_schema")
_MAX_ENTRIES_COMPARED = 4096

_functorch_is_active = _private("_C._are_functorch_transforms_active")
_functorch_stack = _private("_C._functorch.get_interpreter_stack")
_jit_is_tracing = _private("_C._is_tracing")
_dispatch_mode_count = _private("_C._len_torch_dispatch_stack")
_dispatch_modes = _private("utils._python_dispatch._get_current_dispatch_mode_stack")
_private("utils._python_dispatch._is_in_torch_dispatch_mode")
_private("autograd.forward_ad._current_level")

if _missing:
    warnings.warn(
        f"torchlie does not find {', '.join(_missing)} in torch {torch.__version__}. It falls "
        "back to the torch back end, which is as accurate but slower. Upgrade torchlie.",
        RuntimeWarning,
        stacklevel=2,
    )


def is_transforming() -> bool:
    """Tell whether torch.func, forward-mode AD or jit.trace may have to see every step."""
    if _missing:
        return True
    return forward_ad._current_level >= 0 or _functorch_is_active() or _jit_is_tracing()


def is_dual_level_open() -> bool:
    """Tell whether forward-mode AD may be active."""
    return bool(_missing) or forward_ad._current_level >= 0


def is_only_vmap_or_grad() -> bool:
    """Tell whether vmap, grad and jacrev are the only active transforms. Kernels serve those."""
    sees_steps = is_intercepting() or is_dual_level_open() or _jit_is_tracing()
    if sees_steps or torch.compiler.is_compiling():
        return False
    return all(level.key().name in ("Vmap", "Grad") for level in _functorch_stack() or ())


def is_intercepting() -> bool:
    """Tell whether a dispatch mode (fake tensors, make_fx, a compiler) may record operators."""
    if _missing:
        return True
    return _python_dispatch._is_in_torch_dispatch_mode or _dispatch_mode_count() > 0


def is_checkpointing_selectively() -> bool:
    """Tell whether selective activation checkpointing is active."""
    return any(type(mode).__module__ == "torch.utils.checkpoint" for mode in _dispatch_modes())


def bare_apply(function: type[torch.autograd.Function]) -> Callable[..., torch.Tensor]:
    """Return ``function.apply`` without its Python wrapper, which only serves torch.func."""
    return super(torch.autograd.Function, function).apply  # type: ignore[misc]


def make_wrapper(*args: Any, **kwargs: Any) -> Any:
    """Make a tensor of a subclass, with no memory. C++ code that asks for any gets an error."""
    wrapper = torch.Tensor._make_wrapper_subclass(*args, **kwargs)
    torch._C._set_throw_on_mutable_data_ptr(wrapper)
    return wrapper


def is_running_a_script() -> bool:
    """Tell whether the TorchScript interpreter is on this thread's stack."""
    profiler: Any = torch._C._profiler
    return bool(profiler.symbolize_tracebacks([profiler.gather_traceback(False, True, False)])[0])


def last_script_graph() -> Any:
    """Return the TorchScript graph that this thread most recently ran to its end, or None."""
    return torch._C._last_executed_optimized_graph()


def without_torch_function() -> Any:
    """Return a context in which no subclass's ``__torch_function__`` is called."""
    return torch._C.DisableTorchFunctionSubclass()


def decomposition_of(operator: Any) -> Callable[..., Any] | None:
    """Return torch's definition of an operator in terms of simpler ones, or None."""
    from torch._decomp import decomposition_table

    return decomposition_table.get(operator) or getattr(operator, "impl_aten", None)


def is_composite(operator: Any) -> bool:
    """Tell whether torch implements an operator, and its gradient, by calling other operators."""
    return operator.has_kernel_for_dispatch_key(torch._C.DispatchKey.CompositeImplicitAutograd)


def without_dispatch() -> Any:
    """Return a context in which an operator reaches no mode and no subclass."""
    return torch._C._DisableTorchDispatch()


class TorchDispatchMode(_python_dispatch.TorchDispatchMode):
    """A dispatch mode that concerns its own thread alone.

    torch's also sets and restores flags that all threads share, so two threads would need a lock.
    """

    def __enter__(self) -> Any:
        _python_dispatch._push_mode(self)
        return self

    def __exit__(self, *_: Any) -> None:
        _python_dispatch._pop_mode()


def hidden_from_dynamo(function: F) -> F:
    """Do what ``torch.compiler.disable`` does, without the second that importing Dynamo takes."""
    frames: Any = torch._C._dynamo.eval_frame
    skip = frames._FrameAction.SKIP  # Skip the function's own frame, and all that it calls.
    frames.set_code_exec_strategy(function.__code__, frames._FrameExecStrategy(skip, skip))
    function._torchdynamo_disable = True  # type: ignore[attr-defined]
    return function


@contextmanager
def default_thread_state() -> Iterator[None]:
    """Give torch the state of a new thread: no modes, transforms, autocast or tracer."""
    C: Any = torch._C
    keys, functorch = C.DispatchKeySet, C._functorch
    with ExitStack() as stack:
        # The steps below switch dispatch keys too, so this guard must be the last to be left.
        included = keys(C.DispatchKey.BackendSelect) | keys(C.DispatchKey.ADInplaceOrView)
        stack.enter_context(C._ForceDispatchKeyGuard(included, included - included))
        for _ in range(C._len_torch_function_stack()):
            stack.callback(C._push_on_torch_function_stack, C._pop_torch_function_stack())
        for _ in range(C._len_torch_dispatch_stack()):
            stack.callback(_python_dispatch._push_mode, _python_dispatch._pop_mode())
        for _ in functorch.get_interpreter_stack() or ():
            stack.callback(functorch.push_dynamic_layer_stack, functorch.pop_dynamic_layer_stack())
        if hasattr(C, "_get_tracing_state") and (tracer := C._get_tracing_state()):
            stack.callback(C._set_tracing_state, tracer)
            C._set_tracing_state(None)
        defer_hooks = C._autograd._saved_tensors_hooks_set_tracing
        stack.callback(defer_hooks, defer_hooks(True))
        for guard in (C._DisableAutocast, C._DisablePythonDispatcher, C._EnableTorchFunction):
            stack.enter_context(guard())
        stack.enter_context(torch.inference_mode(False))  # It also turns gradients on.
        yield


def metadata_of(tensor: torch.Tensor) -> tuple[Any, ...]:
    """Read a tensor's dtype, device and shape, unseen by its subclass and by any mode."""
    base: Any = torch.Tensor
    with torch._C.DisableTorchFunction():
        shape = () if base.is_nested.__get__(tensor) else base.size(tensor)
        return base.dtype.__get__(tensor), str(base.device.__get__(tensor)), *shape


def mutation_token(tensor: torch.Tensor) -> Any:
    """Give a token that differs once a tensor has been changed in place.

    The version counter misses writes through ``.data`` or NumPy and in inference mode. So it
    serves only where the values are slow to read.
    """
    base: Any = torch.Tensor
    with torch._C.DisableTorchFunction(), without_dispatch(), torch._C._DisableFuncTorch():
        if base.is_cpu.__get__(tensor) and base.numel(tensor) <= _MAX_ENTRIES_COMPARED:
            with suppress(RuntimeError):  # A wrapper or a sparse tensor has no plain memory.
                return metadata_of(tensor), marshal.dumps(base.tolist(tensor), 2)
        return metadata_of(tensor), base.is_inference(tensor) or base._version.__get__(tensor)


def vjp(outputs: Sequence[Tensor], cotangents: Sequence[Tensor], inputs: Sequence[Tensor]) -> Any:
    """Do what ``torch.autograd.grad`` does, whose first call spends half a second importing SymPy.

    An input that the outputs do not depend on gets None.
    """
    run = getattr(torch.autograd.graph, "_engine_run_backward", None)
    if run is None:
        return torch.autograd.grad(outputs, inputs, cotangents, allow_unused=True)
    return run((*outputs,), (*cotangents,), False, False, (*inputs,), True, accumulate_grad=False)
