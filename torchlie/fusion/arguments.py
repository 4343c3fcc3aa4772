"""Helpers for the nested arguments of torch's operators."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

from torch import Tensor

from ..backends.torch_internals import schema_of


def leaves(values: Iterable[Any]) -> Iterator[Any]:
    """Yield the values in nested lists and tuples."""
    for value in values:
        yield from leaves(value) if isinstance(value, list | tuple) else (value,)


def mapped(function: Callable[[Any], Any], value: Any) -> Any:
    """Copy nested lists, tuples and dicts with ``function(x)`` in place of each tensor ``x``."""
    if isinstance(value, dict):
        return {key: mapped(function, each) for key, each in value.items()}
    if type(value) in (list, tuple):
        return type(value)(mapped(function, each) for each in value)
    return function(value) if isinstance(value, Tensor) else value


def tensors_in(values: Iterable[Any]) -> list[Tensor]:
    """List the tensors among ``values``, also those in nested lists and tuples."""
    return [x for x in leaves(values) if isinstance(x, Tensor)]


class OperatorCall(NamedTuple):
    """One call of an ATen operator, as a dispatch mode receives it."""

    func: Any
    name: str
    args: tuple[Any, ...]
    kwargs: dict[str, Any]

    def tensors(self) -> list[Tensor]:
        """List the tensors among the arguments, in order."""
        return tensors_in((*self.args, *self.kwargs.values()))

    def named(self, defaults: bool = False) -> dict[str, Any]:
        """Return the arguments by name in the schema's order, with the ``defaults`` if asked."""
        schema = schema_of(self.func).arguments
        given = dict(zip((each.name for each in schema), self.args, strict=False)) | self.kwargs
        return {
            each.name: given.get(each.name, each.default_value)
            for each in schema
            if defaults or each.name in given
        }

    def run_on(self, convert: Callable[[Tensor], Tensor]) -> Any:
        """Run the operator with ``convert(x)`` in place of each tensor ``x``."""
        return self.func(*mapped(convert, self.args), **mapped(convert, self.kwargs))
