"""The decorator ``fuse``, and the function on batches that it returns."""

from __future__ import annotations

import functools
import inspect
import itertools
import warnings
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Literal

from torch import Tensor
from torch.compiler import is_dynamo_compiling

from ..autograd.operation import is_observed
from ..autograd.registry import FUNCTIONS
from ..backends.selection import preference
from . import declarations
from .declarations import Declaration

if TYPE_CHECKING:
    from .version import Form, Reduced, Version

_keys = itertools.count()

_MAX_VERSIONS = 128
_MAX_CACHED_CALLS = 256
_RECORDINGS_BEFORE_WARNING = 16


def fuse(*elements: Declaration) -> Callable[[Callable[..., Any]], FusedFunction]:
    """Turn a function of one element of each argument into one kernel over any batch.

    The body is ordinary torch code, written as for ``vmap``, and returns a tensor or a tuple of
    tensors. It is recorded at the first call, which raises ``FuseError`` if that is not possible.

    Args:
        *elements: What one element of each tensor argument is: a group such as ``SE3``, a length,
            a shape, or ``()`` for a number. A string stands for a constant parameter of the
            function or an attribute of one, as in ``"group"``, ``"group.dof"`` and ``("n", 3)``.

    Returns:
        A decorator that makes a ``FusedFunction``.

    Raises:
        TypeError: If a declaration is malformed, or their number does not fit the function.
        ValueError: If a length is not positive, or a string names no constant parameter.

    Example:
        >>> import torch
        >>> from torchlie import SE3, fuse
        >>> @fuse(SE3, 3)
        ... def distance(pose, point):
        ...     return SE3.act(pose, point).norm()
        >>> distance(torch.eye(4), torch.tensor([[3.0, 4, 0], [0, 0, 2]]))
        tensor([5., 2.])
    """
    if len(elements) == 1 and inspect.isfunction(elements[0]):
        raise TypeError("fuse needs the shape of each argument, as in @fuse(SE3, 3)")
    return lambda function: FusedFunction(function, elements)


class FusedFunction:
    """A function on batches that runs as one kernel, as made by ``fuse``.

    Each argument is ``(*batch, *element)``, and the batches broadcast. Keyword-only parameters,
    and undeclared ones with a default, are Python constants, with a kernel for each value.

    Args:
        function: The body, which takes one element of each argument.
        elements: The declaration of each tensor argument, as for ``fuse``.

    Attributes:
        __wrapped__: The plain function.
    """

    __wrapped__: Callable[..., Any]
    __name__: str
    __qualname__: str

    def __init__(self, function: Callable[..., Any], elements: Sequence[Declaration]) -> None:
        if not callable(function):
            raise TypeError(f"fuse: expected a function, got {type(function).__name__}")
        functools.update_wrapper(self, function, updated=())
        self._label = self.__name__ = getattr(function, "__name__", type(function).__name__)
        self._signature = _signature_of(function)
        kinds = {name: each.kind for name, each in self._signature.parameters.items()}
        positional = [name for name, kind in kinds.items() if kind.name.startswith("POSITIONAL")]
        # Parameters with a default that are not declared are constants, as keyword-only ones are.
        self._names, self._optional = positional[: len(elements)], positional[len(elements) :]
        self._keywords = [name for name, kind in kinds.items() if kind.name == "KEYWORD_ONLY"]
        self._keywords += self._optional
        if any(kind.name == "VAR_POSITIONAL" for kind in kinds.values()):
            self._names += [f"argument {i}" for i in range(len(self._names), len(elements))]
        parameters = [self._signature.parameters[name] for name in self._optional]
        required = len(self._names) + sum(each.default is each.empty for each in parameters)
        if required != len(elements) or not elements:
            raise TypeError(
                f"fuse: {self._label} takes {required} tensors, but {len(elements)} are declared. "
                "Constants have a default or go after a * in its parameters, and a method is fused "
                "once it is bound: self.f = fuse(...)(self.method)"
            )
        self._body = function
        if unnamed := {p.name: p.default for p in parameters if p.kind is p.POSITIONAL_ONLY}:
            self._body = functools.partial(_call_by_position, function, unnamed)
        for element in elements:
            declarations.check(element, self._keywords)
        self._elements = tuple(elements)
        self._versions: dict[Any, Version] = {}
        self._calls: dict[Any, Version | Reduced] = {}
        self._launches: dict[Any, tuple[Version | Reduced, object]] = {}
        self._recordings: dict[Any, int] = {}
        self._key = next(_keys)
        FUNCTIONS[self._key] = self

    def __call__(self, /, *arguments: Any, **constants: Any) -> Any:
        """Apply the function to every element of the batch.

        Args:
            *arguments: A tensor ``(*batch, *element)`` for each declaration. One that is declared
                ``()`` may be a Python number.
            **constants: The values of the constant parameters, which must be hashable.

        Returns:
            What the body returns, with each result of shape ``(*batch, *shape)``.

        Raises:
            FuseError: If the body does something that a kernel cannot.
        """
        return self._call(None, arguments, constants)

    def summed(self, /, *arguments: Any, keepdim: bool = False, **constants: Any) -> Any:
        """Sum the results over the last batch axis, inside the kernel.

        Args:
            *arguments: A tensor ``(*batch, *element)`` for each declaration.
            keepdim: Whether the summed axis stays, with length 1.
            **constants: The values of the constant parameters.

        Returns:
            Each result, of shape ``(*batch[:-1], *shape)`` unless the axis is kept.
        """
        return self._call(("summed", keepdim), arguments, constants)

    def reduced(
        self,
        /,
        *arguments: Any,
        reduction: Literal["mean", "sum", "none"] = "mean",
        **constants: Any,
    ) -> Any:
        """Take the mean or the sum of the results over the whole batch, inside the kernel.

        Args:
            *arguments: A tensor ``(*batch, *element)`` for each declaration.
            reduction: ``"mean"``, ``"sum"``, or ``"none"`` for an ordinary call.
            **constants: The values of the constant parameters.

        Returns:
            Each result, in the shape that the body gives it. ``"none"`` keeps the batch axes.

        Raises:
            ValueError: If ``reduction`` is none of these.
        """
        if reduction not in ("mean", "sum", "none"):
            raise ValueError(f"reduction must be 'mean', 'sum' or 'none', got {reduction!r}")
        return self._call(None if reduction == "none" else (reduction,), arguments, constants)

    def jacobians(
        self,
        /,
        *arguments: Any,
        argnums: int | Sequence[int] = 0,
        side: Literal["right", "left"] = "right",
        **constants: Any,
    ) -> tuple[Any, Any]:
        """Compute the result and its Jacobians for each element, in one kernel.

        For an argument ``a`` that is declared as a group, the Jacobian is the derivative of
        ``f(plus(a, δ, side))`` in ``δ`` at 0. For any other it is taken in the flattened entries.

        Args:
            *arguments: A tensor ``(*batch, *element)`` for each declaration.
            argnums: The position of the argument to differentiate in, or several positions.
            side: ``"right"`` perturbs a group element in its own frame, and ``"left"`` in the
                world frame. A constant parameter named ``side`` gets this value too.
            **constants: The values of the constant parameters.

        Returns:
            The result and its Jacobians, each ``(*batch, *shape, dof)``. As with ``jacrev``, an int
            for ``argnums`` gives one and a sequence a tuple, and each result has its own.

        Raises:
            ValueError: If ``argnums`` or ``side`` is not valid.
            FuseError: If the Jacobians are too large for one kernel.

        Example:
            >>> import torch
            >>> from torchlie import fuse
            >>> fuse(2)(lambda x: x[0] * x[1]).jacobians(torch.tensor([2.0, 3.0]))
            (tensor(6.), tensor([3., 2.]))
        """
        if "side" in self._keywords:
            constants["side"] = side
        argnums = argnums if isinstance(argnums, int) else tuple(argnums)
        return self._call(("jacobians", argnums, side), arguments, constants)

    def elements(self, /, **constants: Any) -> tuple[Any, ...]:
        """Tell what each argument is declared as.

        Args:
            **constants: The values of the constant parameters, which declarations may name.

        Returns:
            For each argument, its group or the shape of one element.
        """
        constants = self._all_constants(constants)
        declared = (declarations.resolve(element, constants) for element in self._elements)
        return tuple(each.group or each.shapes[0] for each in declared)

    def _call(self, form: Form, arguments: tuple[Any, ...], constants: dict[str, Any]) -> Any:
        if len(arguments) != len(self._names):
            arguments, constants = self._bound(arguments, constants)
        if not is_dynamo_compiling():
            if is_observed(arguments):
                return self._run(form, arguments, constants)
            return self._launch(form, arguments, constants)
        from ..autograd.dynamo import is_in_forward_mode
        from .dynamo import call_fused, request, specialised

        index = request(self._key, form, tuple(constants), *map(specialised, constants.values()))
        return call_fused(index, preference.name, is_in_forward_mode(), *arguments)

    def _bound(self, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> tuple[Any, Any]:
        """Put named and defaulted tensors in their positions, and name positional constants."""
        arguments, extra = arguments[: len(self._names)], arguments[len(self._names) :]
        if len(extra) > len(self._optional):
            constants = f" and {len(self._optional)} constants" if self._optional else ""
            raise TypeError(
                f"{self._label}: takes {len(self._names)} tensors{constants}, got "
                f"{len(arguments) + len(extra)}"
            )
        keywords = dict(keywords)
        # The Dynamo of torch 2.9 takes strict=False for true.
        for name, value in zip(self._optional[: len(extra)], extra, strict=True):
            if name in keywords:
                raise TypeError(f"{self._label}: got multiple values for {name}")
            keywords[name] = value
        for name in self._names[len(arguments) :]:
            parameter = self._signature.parameters.get(name)
            if name not in keywords and (parameter is None or parameter.default is parameter.empty):
                raise TypeError(f"{self._label}: the argument {name} is missing")
            arguments += (keywords.pop(name) if name in keywords else parameter.default,)  # type: ignore[union-attr]
        return arguments, keywords

    def _run(self, form: Form, arguments: tuple[Any, ...], constants: dict[str, Any]) -> Any:
        """Call the version that is cached for these shapes, dtypes and constants, or find one."""
        kinds = [(x.dtype, x.shape) if isinstance(x, Tensor) else type(x) for x in arguments]
        key: Any = (form, *kinds, *map(_constant_key, constants.items()))
        try:
            version = self._calls.get(key)
        except TypeError:  # A size is symbolic, or ``_version`` will refuse a constant.
            version = key = None
        if version is None or version.is_outdated():
            version = self._version(form, arguments, constants)
            if key is not None:
                _store_bounded(self._calls, key, version, _MAX_CACHED_CALLS)
        return version(arguments)

    def _launch(self, form: Form, arguments: tuple[Any, ...], constants: dict[str, Any]) -> Any:
        """Serve a call that nothing observes, with one look-up for its version and its plan."""
        preferred = preference.name
        key: list[Any] = [form, preferred, *map(_constant_key, constants.items())]
        try:
            for x in arguments:  # The key must hold all that the one in dispatch.run does.
                if isinstance(x, Tensor):
                    key += type(x), x.shape, x.stride(), x.dtype, x.is_cpu or x.device, x.is_neg()
                else:
                    key.append(type(x))
            known = self._launches.get(tuple(key))
        except (RuntimeError, TypeError):  # A tensor has no strides, or a key has no hash.
            key = []
        if not key:
            return self._run(form, arguments, constants)
        if known is None or known[0].is_outdated():
            known = self._version(form, arguments, constants), object()
            _store_bounded(self._launches, tuple(key), known, _MAX_CACHED_CALLS)
        version, token = known
        return version.launch(arguments, preferred, token)

    def _version(
        self, form: Form, arguments: tuple[Any, ...], given: dict[str, Any]
    ) -> Version | Reduced:
        """Check the arguments, and record the body unless a valid version exists."""
        from .version import Version, layout_of

        constants = self._all_constants(given)
        declared = [declarations.resolve(element, constants) for element in self._elements]
        layout = layout_of(self._label, self._names, declared, arguments)
        # The body finds its defaults itself: they may have been replaced, or a decorator sets them.
        constants = {name: value for name, value in constants.items() if name in given}
        key = (layout, *map(_constant_key, constants.items()))
        version = self._versions.get(key)
        if version is None or version.is_outdated():
            self._count_recording(layout)
            version = Version.record(self._label, self._body, layout, constants)
            if _store_bounded(self._versions, key, version, _MAX_VERSIONS):
                self._calls.clear()
                self._launches.clear()
        return version.in_form(form)

    def _all_constants(self, given: dict[str, Any]) -> dict[str, Any]:
        """Return the given constants and the defaults, having checked that they are hashable."""
        parameters = self._signature.parameters
        optional = [given.get(name, parameters[name].default) for name in self._optional]
        keywords = {name: value for name, value in given.items() if name not in self._optional}
        try:
            bound = self._signature.bind(*self._names, *optional, **keywords)
        except TypeError as error:
            raise TypeError(f"{self._label}: {error}") from None
        bound.apply_defaults()
        constants = {}
        for name, value in (*zip(self._optional, optional, strict=True), *bound.kwargs.items()):
            try:
                _constant_key((name, value)).__hash__()
            except TypeError:
                if name not in given:  # The body finds such a default itself, as a global.
                    continue
                raise TypeError(
                    f"{self._label}: the keyword {name} is built into the kernel, so it must be a "
                    f"number, a string, a tuple or the like, got {type(value).__name__}. Pass a "
                    "tensor as a declared argument, before any *"
                ) from None
            constants[name] = value
        return constants

    def _count_recording(self, layout: Any) -> None:
        count = self._recordings[layout] = self._recordings.get(layout, 0) + 1
        if count == _RECORDINGS_BEFORE_WARNING:
            warnings.warn(
                f"{self._label} has been compiled for {count} values of its keywords or of the "
                "variables that it reads. Pass a number that changes as an argument, declared ().",
                stacklevel=6,
            )

    def __reduce__(self) -> str | tuple[Any, ...]:
        """Pickle a function by name, and a method or a module together with its owner."""
        if inspect.isfunction(self.__wrapped__) or inspect.isbuiltin(self.__wrapped__):
            return self.__qualname__
        return FusedFunction, (self.__wrapped__, self._elements)

    def __repr__(self) -> str:
        return f"<fused function {self._label}>"


def _call_by_position(
    function: Callable[..., Any], defaults: dict[str, Any], /, *arguments: Any, **constants: Any
) -> Any:
    """Pass the constants that are named in ``defaults`` to positional-only parameters."""
    values = [constants.pop(name, default) for name, default in defaults.items()]
    return function(*arguments, *values, **constants)


def _signature_of(function: Callable[..., Any]) -> inspect.Signature:
    try:
        return inspect.signature(function)
    except ValueError:  # torch's own functions have no signature.
        return inspect.signature(lambda *arguments: None)


def _constant_key(item: tuple[Any, Any]) -> Any:
    """Make a cache key of a constant's name and value.

    It tells 1 from 1.0 and True, and 0.0 from -0.0. A tensor's key is unhashable on purpose, so
    that ``_all_constants`` refuses it.
    """
    name, value = item
    if (kind := type(value)) in (type, str, bool, int):
        return name, kind, value
    if isinstance(value, tuple):
        return name, kind, *map(_constant_key, enumerate(value))
    if isinstance(value, float):
        return name, value.hex()
    return [] if isinstance(value, Tensor) else (name, kind, value)


def _store_bounded(table: dict[Any, Any], key: Any, value: Any, max_size: int) -> bool:
    """Store a value, first emptying the table if it is full. Return whether it was emptied."""
    if is_full := len(table) >= max_size:
        table.clear()
    table[key] = value
    return is_full
