"""The Python values that a body reads from outside. They are built into its kernel, so a change
to one must be noticed.

Watched are the globals and closure variables of the body and of the functions that it reaches,
what lists, dicts and arrays among them hold, and any attribute whose name that code uses.
"""

import sys
from collections import deque
from collections.abc import Callable, Iterator
from functools import partial
from types import CodeType, FunctionType, MappingProxyType, MethodType, ModuleType
from typing import Any

import numpy as np
from torch import Tensor

from .errors import is_library_code
from .fused import FusedFunction

_ABSENT = object()
_PLAIN = (int, float, complex, str, bytes, type(None), range)
_CONTAINERS = (tuple, list, dict, set, deque, MappingProxyType)
# Methods that code calls without naming them.
_IMPLICIT = {
    "forward",
    *(f"__{name}__" for name in ["call", "getitem", "iter", "len", "contains", "bool"]),
}
_SETTLED_PACKAGES = {"torch", "torchlie", "numpy", *sys.stdlib_module_names} - {"__main__"}


class Watch:
    def __init__(self, body: Callable[..., Any], constants: dict[str, Any]) -> None:
        self._checks: list[tuple[str, Callable[[], Any], Any]] = []
        self._names: set[str] = {*_IMPLICIT}
        self._strings: set[str] = set()  # names that getattr and hasattr may be given
        self._tensors: list[tuple[str, Tensor]] = []
        self._seen: dict[int, Any] = {}
        self._holders: list[tuple[str, Any, set[str]]] = []  # with the attributes looked at
        for name, value in {"the function": body, **constants}.items():
            self._visit(name, value)
        while any(self._names - done for _, _, done in self._holders):
            for path, holder, done in self._holders.copy():
                self._visit_attributes(path, holder, done)
        for path, tensor in self._tensors:  # only its shape, or a list of it, can have been used
            read = _count_of_changes if self._names & {"tolist", "numpy"} else Tensor.size
            self._checks.append((path, partial(read, tensor), read(tensor)))
        self.is_needed = bool(self._checks)
        del self._names, self._strings, self._tensors, self._seen, self._holders

    def change(self) -> str | None:
        """The name of something that is no longer what it was."""
        for name, read, before in self._checks:
            now = read()
            if now is not before and not _is_equal(now, before):
                return name
        return None

    def _watch(self, name: str, read: Callable[[], Any]) -> None:
        value = read()
        if not _is_settled(value):
            self._checks.append((name, read, value))
            self._visit(name, value)

    def _visit(self, path: str, value: Any) -> None:
        if (
            value is _ABSENT
            or isinstance(value, _PLAIN)
            or id(value) in self._seen
            or _is_settled(value)
        ):
            return
        self._seen[id(value)] = value
        if isinstance(value, FusedFunction | staticmethod | classmethod):
            self._visit(path, value.__wrapped__)
        elif isinstance(value, FunctionType):
            self._visit_function(value)
        elif isinstance(value, MethodType):
            self._visit(path, (value.__func__, value.__self__))
        elif isinstance(value, partial):
            self._visit(path, (value.func, value.args, value.keywords))
        elif isinstance(value, np.ndarray):
            self._checks.append((path, value.tobytes, value.tobytes()))
        elif isinstance(value, Tensor):
            self._tensors.append((path, value))
        elif isinstance(value, _CONTAINERS):
            if not isinstance(value, tuple):
                self._checks.append((path, partial(_contents, value), _contents(value)))
            for item in _contents(value):
                self._visit(f"{path}[...]", item)
        else:
            self._holders.append((path, value, set()))
            if isinstance(value, type):
                self._visit(path, value.__init__)  # type: ignore[misc]

    def _visit_function(self, function: FunctionType) -> None:
        code = function.__code__
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            self._watch(name, partial(_cell_contents, cell))
        names = {name for each in _codes_in(code) for name in each.co_names}
        if "." in function.__qualname__ or not is_library_code(code):
            self._names |= names  # a library's method reads its object's settings
        if not is_library_code(code):
            if names & {"getattr", "hasattr"}:
                constants = (x for each in _codes_in(code) for x in each.co_consts)
                self._strings |= {x for x in constants if isinstance(x, str)}
                self._names |= self._strings
            for name in sorted(names & sys.modules.keys()):  # it may import them itself
                self._visit(name, sys.modules[name])
            for name in sorted(names & function.__globals__.keys()):
                self._watch(name, partial(function.__globals__.get, name, _ABSENT))
            self._visit(
                "a default", (function.__defaults__, *(function.__kwdefaults__ or {}).values())
            )

    def _visit_attributes(self, path: str, holder: Any, done: set[str]) -> None:
        for name in sorted(self._names - done):
            done.add(name)
            classes = (holder if isinstance(holder, type) else type(holder)).__mro__
            members = [vars(each)[name] for each in classes if name in vars(each)]
            for member in members:  # all of them, for super()
                if isinstance(member, property | FunctionType):
                    self._visit(path, getattr(member, "fget", member))
            if members and isinstance(members[0], property):  # it may give a new object each time
                continue
            read = partial(_attribute, holder, name)
            if isinstance(value := read(), MethodType):
                self._visit(path, value)
            elif value is read() and (value is not _ABSENT or name in self._strings):
                self._watch(f"{path}.{name}", read)


def _attribute(holder: Any, name: str) -> Any:
    try:
        return getattr(holder, name)
    except Exception:  # configs raise KeyError and the like
        return _ABSENT


def _is_settled(value: Any) -> bool:
    """Whether it is a library's module, class or function, which nobody changes."""
    if isinstance(value, ModuleType):
        return value.__name__.partition(".")[0] in _SETTLED_PACKAGES
    return isinstance(value, type) and value.__module__.partition(".")[0] in _SETTLED_PACKAGES


def _codes_in(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _codes_in(constant)


def _cell_contents(cell: Any) -> Any:
    try:
        return cell.cell_contents
    except ValueError:
        return _ABSENT


def _contents(container: Any) -> tuple[Any, ...]:
    is_mapping = isinstance(container, dict | MappingProxyType)
    return (*container, *container.values()) if is_mapping else (*container,)


def _count_of_changes(tensor: Tensor) -> int:
    return 0 if tensor.is_inference() else tensor._version


def _is_equal(a: Any, b: Any) -> bool:
    if type(a) is not type(b):
        return False
    if isinstance(a, tuple):
        return len(a) == len(b) and all(
            x is y or _is_equal(x, y) for x, y in zip(a, b, strict=True)
        )
    return isinstance(a, _PLAIN) and a == b
