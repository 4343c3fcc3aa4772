"""Notices a change in the Python values that are built into a kernel.

There is one rule: the code that ran is watched, with every variable, attribute and item that it
names. An expression such as ``config.gains["x"]`` is followed step by step. The object at its end
*escapes*, as in a compiler's escape analysis: a local variable may now hold it. So all its items
are watched, and so is any of its attributes that the code reads from a local variable.
"""

import sys
from collections import deque
from collections.abc import Iterable
from functools import partial
from types import FunctionType
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..backends.torch_internals import metadata_of, mutation_token, without_torch_function
from . import static
from .errors import FuseError
from .reads import ALL_ATTRIBUTES, Call, Calls, Read, reads_of
from .static import ABSENT, Reader, is_a

# The caches of these modules change all the time, and the rest of their state never does.
_INTERNAL_MODULES = (
    "torchlie.autograd.",
    "torchlie.backends.",
    "torchlie.fusion.",
    "torchlie.optim.",
)
_WRITES = ("append", "appendleft", "extend", "add")
_READS_OF_VALUES = ("tolist", "numpy")  # No dispatch mode sees these methods of a tensor.
# Nor does one see these read the tensors in a list, as in torch.tensor([camera.fx, camera.fy]).
_CONSTRUCTORS = {"tensor", "as_tensor", "asarray", "new_tensor"}
_CONSTRUCTORS |= {f"{kind}Tensor" for kind in ("", "Float", "Double", "Long")}


class _Check(NamedTuple):
    name: str
    read: Reader
    recorded: Any


class Watch:
    """The values that one recording depends on. Calling it raises if one has changed."""

    def __init__(
        self,
        label: str,
        roots: dict[str, Any],
        calls: Calls,
        tensors: Iterable[Tensor],
        nested: Iterable["Watch"],
    ) -> None:
        """Find what the ``calls`` read, starting at ``roots``: the body and its keywords.

        The body has used the values of ``tensors``, and ``nested`` are the watches of the fused
        functions that it has called.
        """
        search = _Search(roots, calls, tensors)
        for watch in nested:
            search.checks |= watch._checks
            search.used |= watch._used
        self._label = label
        self._checks: dict[Any, _Check] = search.checks
        self._used: set[int] = search.used
        self.is_needed = bool(self._checks)

    def change(self) -> str | None:
        """Name something that is no longer what it was, if there is any."""
        for name, read, before in self._checks.values():
            if (now := read()) is not before and not self._is_same(now, before):
                return name
        return None

    def __call__(self) -> None:
        """Raise ``FuseError`` if a value has changed, since a compiled graph cannot follow."""
        if name := self.change():
            raise FuseError(
                f"{self._label} reads {name}, which has changed since this graph was compiled. "
                "Pass it as an argument, or call torch.compiler.reset()"
            )

    def _is_same(self, now: Any, before: Any) -> bool:
        kind = type(before)
        if type(now) is not kind:
            return False
        if kind is tuple:
            return len(now) == len(before) and all(
                a is b or self._is_same(a, b) for a, b in zip(now, before, strict=True)
            )
        if issubclass(kind, Tensor):
            return id(before) not in self._used and metadata_of(now) == metadata_of(before)
        if not static.is_plain(before):
            return False
        # NaN is the same as itself, and -0.0 is not the same as 0.0.
        return repr(now) == repr(before) if now != now or not now else bool(now == before)


class _Search:
    """A breadth-first walk over stored references, which ends because it creates no objects.

    Attributes:
        checks: The check for each place that is read.
        used: The ids of the objects that another of the same shape cannot replace.
    """

    def __init__(self, roots: dict[str, Any], calls: Calls, tensors: Iterable[Tensor]) -> None:
        self.checks: dict[Any, _Check] = {}
        self.used: set[int] = set()
        self._ran = {id(call.code) for call in calls.values()}
        self._receivers = set().union(*(call.receivers for call in calls.values()))
        self._escaped: dict[int, tuple[str, Any]] = {}
        self._constructs_tensors = False
        self._local_reads: set[Read] = set()
        self._library_calls: list[Call] = []
        self._pending: deque[tuple[str, Any, Read]] = deque()
        self._read_from_any(Read("attribute", ("__wrapped__",)))  # Decorators in C name nothing.
        for call in calls.values():
            self._start_at(call)
        for name, value in roots.items():
            self._enqueue(name, value)
        while self._pending:
            name, value, read = self._pending.popleft()
            if not read.steps:
                self._escape(name, value)
            elif type(read.steps[0]) is tuple:
                self._follow_item(name, value, read)
            elif read.steps[0] == ALL_ATTRIBUTES:
                self._follow_all_attributes(name, value)
            else:
                self._follow_attribute(name, value, read)
        for tensor in tensors:
            self._watch_values(self._escaped.get(id(tensor), ("a tensor from outside",))[0], tensor)

    def _watch(self, name: str, place: Any, reader: Reader) -> Any:
        if place not in self.checks:
            self.checks[place] = _Check(name, reader, reader())
        return self.checks[place].recorded

    def _watch_values(self, name: str, tensor: Tensor) -> None:
        self.used.add(id(tensor))
        self._watch(name, (id(tensor), "<values>"), partial(mutation_token, tensor))
        self._watch(name, (id(tensor), "<gradient>"), partial(_requires_grad, tensor))

    def _enqueue(self, name: str, value: Any, read: Read | None = None) -> None:
        """Queue the rest of ``read``, whose first step gave ``value``. With none, it escapes."""
        if not (static.is_plain(value) or static.is_fixed(value)):
            rest = Read("global", read.steps[1:], read.is_called) if read else Read("global", ())
            self._pending.append((name, value, rest))

    def _start_at(self, call: Call) -> None:
        """Queue the expressions that a function reads."""
        module = dict.get(call.namespace, "__name__")
        if static.is_library_name(module):  # Its methods read the settings of their own object.
            if not module.startswith(_INTERNAL_MODULES):  # type: ignore[union-attr]
                self._library_calls.append(call)
            return
        self._watch("torch's default dtype", "<dtype>", torch.get_default_dtype)
        self._constructs_tensors |= not _CONSTRUCTORS.isdisjoint(call.code.co_names)
        for read in reads_of(call.code, self._ran):
            if read.scope == "attribute":
                self._read_from_any(read)
            elif read.scope == "global":
                name = read.steps[0]
                reader = partial(dict.get, call.namespace, name, ABSENT)
                self._enqueue(name, self._watch(name, (id(call.namespace), (name,)), reader), read)
            elif read.scope == "import":
                for name in _candidate_modules(
                    read.steps[0], dict.get(call.namespace, "__package__")
                ):
                    self._enqueue(name, sys.modules.get(name))

    def _read_from_any(self, read: Read) -> None:
        """Follow an attribute of a local variable, which may hold any object that has escaped."""
        steps = read.steps
        while steps and type(steps[0]) is tuple:  # Items escape with their container.
            steps = steps[1:]
        read = read._replace(scope="attribute", steps=steps)
        if steps and read not in self._local_reads:
            self._local_reads.add(read)
            self._pending += [(*each, read) for each in self._escaped.values()]

    def _follow_computed_step(self, name: str, holder: Any, read: Read) -> None:
        """Let ``holder`` escape, since code computes the next step and may give any object."""
        self._enqueue(name, holder)
        self._read_from_any(Read("attribute", read.steps[1:], read.is_called))

    def _follow_item(self, name: str, holder: Any, read: Read) -> None:
        [key] = step = read.steps[0]
        reader, path = static.item(holder, key), f"{name}[{key!r}]"
        value = self._watch(path, (id(holder), step), reader) if reader else ABSENT
        if value is ABSENT:
            self._follow_computed_step(name, holder, read)
        self._enqueue(path, value, read)

    def _follow_all_attributes(self, name: str, holder: Any) -> None:
        if not is_a(holder, (Tensor, FunctionType)) and (read := static.namespace_reader(holder)):
            place = id(holder), ALL_ATTRIBUTES
            for value in self._watch(name, place, lambda: (*read().keys(), *read().values())):
                self._enqueue(f"an attribute of {name}", value)

    def _follow_names(self, name: str, holder: Any, names: Any) -> None:
        """Follow the attributes that a class lists, for Python or a library to read."""
        if type(names) in (tuple, dict):
            reads = (Read("attribute", (x,)) for x in names if type(x) is str)
            self._pending += [(name, holder, read) for read in reads]

    def _follow_attribute(self, name: str, holder: Any, read: Read) -> None:
        step, path = read.steps[0], f"{name}.{read.steps[0]}"
        places = [(reader, cls, reader()) for reader, cls in static.attribute(holder, step)]
        found = [(cls, value) for _, cls, value in places if value is not ABSENT]
        if step in _WRITES and found and static.contents(holder) and static.is_fixed(found[0][0]):
            return
        if step == "__match_args__" and found:
            self._follow_names(name, holder, found[0][1])
        if step in _READS_OF_VALUES and is_a(holder, Tensor):
            self._watch_values(name, holder)
        if self._is_computed(holder, step, found):
            self._follow_computed_step(name, holder, read)
        if not found and read.scope == "attribute" and not read.may_be_absent:
            return
        is_data = not any(callable(value) or _is_descriptor(value) for _, value in found)
        if found and is_data and read.is_called and len(read.steps) == 1:
            return  # The `log` of x.log() is not this object's list of that name.
        if is_a(holder, Tensor) and all(static.is_fixed(cls) for cls, _ in found):
            return  # It may be replaced by another of its shape.
        self.used.add(id(holder))
        if not static.is_fixed(type(holder)):
            self._watch(f"the class of {name}", (id(holder), "<class>"), partial(type, holder))
        for index, (reader, cls, value) in enumerate(places):
            if not static.is_fixed(cls):
                place = (id(cls), step) if cls is not None else (id(holder), step, index)
                self._watch(path, place, reader)
            self._enqueue(path, value, read)

    def _is_computed(self, holder: Any, step: str, found: list[tuple[type | None, Any]]) -> bool:
        """Tell whether a descriptor or a hook gives the attribute that is stored as ``found``."""
        if any(cls is not None and _is_descriptor(value) for cls, value in found):
            return True
        hooks = [] if found else [read() for read, _ in static.attribute(holder, "__getattr__")]
        if type(hook := static.member(type(holder), "__getattribute__")) is FunctionType:
            hooks.append(hook)
        # Of a hook in Python that takes (self, name), it is known what it was asked for.
        return any(
            (id(holder), step) in self._receivers
            if type(hook) is FunctionType and hook.__code__.co_argcount > 1
            else hook is not ABSENT
            for hook in hooks
        )

    def _escape(self, name: str, value: Any) -> None:
        """Watch the contents of an object that a local variable may hold."""
        if id(value) in self._escaped:
            return
        self._escaped[id(value)] = name, value
        self._pending += [(name, value, read) for read in self._local_reads]
        reader = static.contents(value)
        items = self._watch(name, (id(value), "<items>"), reader) if reader else ()
        for each in (*items, *static.wrapped(value)):
            self._enqueue(f"{name}[...]" if reader else name, each)
        if is_a(value, Tensor):
            self._watch(name, (id(value), "<shape>"), partial(metadata_of, value))
            if self._constructs_tensors and all(n == 1 for n in metadata_of(value)[2:]):
                self._watch_values(name, value)
        for dotted in static.names_read_by(value):
            self._read_from_any(Read("attribute", tuple(dotted.split("."))))
        if type(value) is FunctionType and self._has_run(value):
            self._follow_function(value)
        self._follow_implicit_reads(name, value)

    def _follow_implicit_reads(self, name: str, value: Any) -> None:
        """Follow what libraries and operators read of an object, which no user's code names."""
        for call in self._library_calls:
            if id(value) in call.receivers:
                if dict.get(call.namespace, "__name__") == "dataclasses":  # as asdict does
                    fields = static.member(type(value), "__dataclass_fields__")
                    self._follow_names(name, value, fields)
                for read in reads_of(call.code, self._ran):
                    if read.scope == "attribute" and ALL_ATTRIBUTES not in read.steps:
                        self._pending.append((name, value, read._replace(may_be_absent=False)))
        for cls in static.classes_of(value):
            if not static.is_fixed(cls):
                for key, method in [*static.members_of(cls).items()]:
                    if any(map(self._has_run, (method, *static.wrapped(method)))):
                        self._pending.append((name, value, Read("attribute", (key,))))

    def _has_run(self, value: Any) -> bool:
        return type(value) is FunctionType and id(value.__code__) in self._ran

    def _follow_function(self, function: FunctionType) -> None:
        """Watch the code, the defaults and the closure of a function that has run."""
        code = function.__code__
        if not static.is_library_name(dict.get(function.__globals__, "__name__")):
            for part in ("__code__", "__defaults__", "__kwdefaults__"):
                if (reader := partial(getattr, function, part))():
                    name = f"{function.__name__}.{part}"
                    self._enqueue(name, self._watch(name, (id(function), part), reader))
        cells = dict(zip(code.co_freevars, function.__closure__ or (), strict=True))
        for read in reads_of(code, self._ran) if cells else ():
            if read.scope == "closure":
                name, cell = read.steps[0], cells[read.steps[0]]
                reader = partial(static.or_absent, getattr, cell, "cell_contents")
                self._enqueue(name, self._watch(name, id(cell), reader), read)


def _requires_grad(tensor: Tensor) -> bool:
    with without_torch_function():
        return tensor.requires_grad


def _is_descriptor(value: Any) -> bool:
    return static.member(type(value), "__get__") is not ABSENT


def _candidate_modules(name: str, package: str | None) -> list[str]:
    """List the modules that an import of ``name`` may bind, be it absolute or relative."""
    parents = package.split(".") if package else []
    relative = (".".join([*parents[:n], name]).rstrip(".") for n in range(len(parents) + 1))
    return [name.partition(".")[0], *relative]
