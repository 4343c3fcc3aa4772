"""Lists the public API by following `__all__`, for the reference and for the tests of the docs."""

import inspect
from collections.abc import Iterator
from functools import cached_property
from types import ModuleType
from typing import Any

import torchlie
import torchlie_training

# torch calls these to print and to save a layer; users do not.
_TORCH_HOOKS = ("extra_repr", "get_extra_state", "set_extra_state")


def public_modules() -> Iterator[ModuleType]:
    """Yield the two packages and every module that an `__all__` leads to."""

    def walk(module: ModuleType) -> Iterator[ModuleType]:
        yield module
        for name in module.__all__:
            if inspect.ismodule(value := getattr(module, name)):
                yield from walk(value)

    yield from walk(torchlie)
    yield from walk(torchlie_training)


def public_objects(module: ModuleType) -> dict[str, Any]:
    """Return what a module exports, by name, without its submodules."""
    values = {name: getattr(module, name) for name in module.__all__}
    return {name: value for name, value in values.items() if not inspect.ismodule(value)}


def public_members(cls: type) -> list[str]:
    """Name the methods and properties that a class defines or inherits from our own classes."""
    names = {}
    for base in reversed(cls.__mro__):
        if base.__module__.startswith("torchlie"):
            for name, member in vars(base).items():
                function = getattr(member, "__func__", member)
                if inspect.isfunction(function) or isinstance(member, property | cached_property):
                    is_operator = name in ("__call__", "__getitem__") and function.__doc__
                    names[name] = is_operator or not name.startswith("_")
    return [name for name, is_public in names.items() if is_public and name not in _TORCH_HOOKS]
