"""Walking the nested arguments of torch's operators."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

from torch import Tensor

from ..backends.torch_internals import schema_of


def leaves(values: Iterable[Any]) -> Iterator[Any]:
    for value in values:
        yield from leaves(value) if isinstance(value, list | tuple) else (value,)


def mapped(function: Callable[[Any], Any], value: Any) -> Any:
    """With each tensor in it replaced."""
    if isinstance(value, dict):
        return {key: mapped(function, each) for key, each in value.items()}
    if type(value) in (list, tuple):
        return type(value)(mapped(function, each) for each in value)
    return function(value) if isinstance(value, Tensor) else value


def by_name(func: Any, args: Any, kwargs: Any, defaults: bool = False) -> dict[str, Any]:
    """An operator's arguments by name, in the order of its schema."""
    schema = schema_of(func).arguments
    given = {each.name: value for each, value in zip(schema, args, strict=False)} | kwargs
    return {
        each.name: given.get(each.name, each.default_value)
        for each in schema
        if defaults or each.name in given
    }
