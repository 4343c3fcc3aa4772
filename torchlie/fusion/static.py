"""Reads objects without running their code, as ``inspect.getattr_static`` does.

Even ``isinstance`` may call a ``__class__`` property, and ``cls.__mro__`` a metaclass.
"""

import builtins
import ctypes
import gc
import sys
import threading
import types
from array import array
from collections import OrderedDict, deque
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from functools import partial
from operator import attrgetter, methodcaller
from typing import Any

import numpy as np

Reader = Callable[[], Any]

ABSENT = object()
_LIBRARIES = {"torch", "torchlie", "numpy", *sys.stdlib_module_names} - {"__main__"}
_IMMUTABLE_TYPE = 1 << 8  # Py_TPFLAGS_IMMUTABLETYPE
_DESCRIPTORS_IN_C = (types.GetSetDescriptorType, types.MemberDescriptorType)
_WRAPPERS: tuple[type, ...] = (
    *(tuple, frozenset, partial, property, staticmethod, classmethod),
    *(types.MethodType, types.BuiltinMethodType, types.MethodWrapperType, types.MappingProxyType),
    *(type({}.keys()), type({}.values()), type({}.items())),
    getattr(builtins, "frozendict", tuple),  # It is new in Python 3.15.
)


def _items(mapping: dict[Any, Any]) -> tuple[Any, ...]:
    items = (*dict.keys(mapping), *dict.values(mapping))
    # An OrderedDict keeps its order apart, and hashes its keys to give it.
    if is_a(mapping, OrderedDict) and all(map(is_plain, dict.keys(mapping))):
        return (*items, *OrderedDict.__iter__(mapping))
    return items


def _bytes(buffer: Any) -> tuple[Any, ...]:
    return (or_absent(lambda: memoryview(buffer).tobytes()),)


def _entries(values: np.ndarray) -> tuple[Any, ...]:
    values = np.asarray(values)
    entries = values.flat if values.dtype == object else [values.tobytes()]
    return (*entries, values.shape, values.dtype.str)


_CONTENTS: dict[type, Callable[[Any], tuple[Any, ...]]] = {
    dict: _items,
    list: lambda x: (*list.__iter__(x),),
    set: lambda x: (*set.__iter__(x),),
    deque: lambda x: (*deque.__iter__(x),),
    array: lambda x: (array.tobytes(x),),
    bytearray: lambda x: (bytearray.hex(x),),
    np.ndarray: _entries,
    **dict.fromkeys((memoryview, np.void, ctypes._SimpleCData, ctypes.Array), _bytes),
    ContextVar: lambda x: (x.get(ABSENT),),
}
_PLAIN = {*map(id, (bool, int, float, complex, str, bytes, range, type(None), object))}
_PLAIN |= {id(np.dtype(code).type) for code in "?bhilqBHILQefd"}

mro_of, members_of, _flags_of, _name_of = (
    vars(type)[name].__get__ for name in ("__mro__", "__dict__", "__flags__", "__name__")
)


def is_a(value: Any, kinds: type | tuple[type, ...]) -> bool:
    """Do what ``isinstance`` does, without asking the value for its ``__class__``."""
    return issubclass(type(value), kinds)


def is_plain(value: Any) -> bool:
    """Tell whether a value is a number, a string or the like, which holds nothing else."""
    return id(type(value)) in _PLAIN


def is_library_name(module: Any) -> bool:
    """Tell whether a module's name is a library's. A named tuple's constructor has its own."""
    return type(module) is str and (
        module.partition(".")[0] in _LIBRARIES or module.startswith("namedtuple_")
    )


def is_fixed(value: Any) -> bool:
    """Tell whether a value is a module or a class of a library, which is taken never to change."""
    if is_a(value, types.ModuleType):
        return is_library_name(next(attribute(value, "__name__"))[0]())
    if not is_a(value, type):
        return False
    if _flags_of(value) & _IMMUTABLE_TYPE:
        return True
    # A class that a library makes for the user, as make_dataclass does, is not found in it.
    module = members_of(value).get("__module__")
    return is_library_name(module) and any(
        read() is value for read, _ in attribute(sys.modules.get(module), _name_of(value))
    )


def contents(value: Any) -> Reader | None:
    """Give a reader of all that a mutable container holds, or None for any other value."""
    return next((partial(f, value) for kind, f in _CONTENTS.items() if is_a(value, kind)), None)


def wrapped(value: Any) -> list[Any]:
    """List what an immutable container or a wrapper of functions holds."""
    return gc.get_referents(value) if is_a(value, _WRAPPERS) else []


def names_read_by(value: Any) -> list[str]:
    """List the dotted names that an ``attrgetter`` or a ``methodcaller`` reads of its argument."""
    if not is_a(value, (attrgetter, methodcaller)):
        return []
    maker, arguments = value.__reduce__()
    if type(value) is attrgetter:
        return [*arguments]
    return [(maker.args if type(maker) is partial else arguments)[0]]


def item(holder: Any, key: Any) -> Reader | None:
    """Give a reader of ``holder[key]``, or None unless a built-in container answers that."""
    method = member(type(holder), "__getitem__")
    if method is dict.__getitem__:
        return partial(dict.get, holder, key, ABSENT)
    if any(method is kind.__getitem__ for kind in (list, tuple, deque)) and type(key) is int:
        return partial(or_absent, method, holder, key)
    return None


def member(cls: type, name: str) -> Any:
    """Look a name up in a class and its bases, and give ``ABSENT`` if none has it."""
    return next((members_of(c)[name] for c in mro_of(cls) if name in members_of(c)), ABSENT)


def classes_of(holder: Any) -> tuple[type, ...]:
    """List the classes in which an attribute of ``holder`` is looked up."""
    return (*(mro_of(holder) if is_a(holder, type) else ()), *mro_of(type(holder)))


def attribute(holder: Any, name: str) -> Iterator[tuple[Reader, type | None]]:
    """Yield a reader of each place where an attribute may be stored, with the class if it is one's.

    The places that are hidden by others count too, since ``super()`` reaches them.
    """
    if not is_a(holder, type) and (namespace := namespace_reader(holder)):
        yield (lambda: dict.get(namespace(), name, ABSENT)), None
    for cls in classes_of(holder):
        found = members_of(cls).get(name)
        if type(found) is types.MemberDescriptorType and not is_a(holder, type):
            yield partial(or_absent, found.__get__, holder), None
        else:
            yield partial(members_of(cls).get, name, ABSENT), cls


def namespace_reader(holder: Any) -> Reader | None:
    """Give a reader of the current ``__dict__``, which may be replaced or differ by thread."""
    if is_a(holder, threading.local):
        return partial(threading.local.__getattribute__, holder, "__dict__")
    found = (members_of(cls).get("__dict__") for cls in mro_of(type(holder)))
    return next((partial(x.__get__, holder) for x in found if is_a(x, _DESCRIPTORS_IN_C)), None)


def or_absent(function: Callable[..., Any], *arguments: Any) -> Any:
    """Read a slot, an item or a cell that may be empty."""
    try:
        return function(*arguments)
    except (AttributeError, IndexError, TypeError, ValueError):
        return ABSENT
