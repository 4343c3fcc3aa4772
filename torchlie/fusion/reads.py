"""Finds which Python code runs inside a body, and which variables its bytecode reads."""

import dis
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import CodeType, FrameType
from typing import Any, Literal, NamedTuple

_CONSTANTS = ("LOAD_CONST", "LOAD_SMALL_INT", "LOAD_COMMON_CONSTANT")
_COPIES = ("COPY", "DUP_TOP", "DUP_TOP_TWO", "EXTENDED_ARG", "NOP")
# Code that mentions one of these may name attributes by strings, and ask for absent ones.
_REFLECTION = {"getattr", "hasattr", "attrgetter", "vars", "__dict__", "AttributeError"}
ALL_ATTRIBUTES = "<attributes>"  # vars() and __dict__ take this step.


class Call(NamedTuple):
    """A function that has run, with its code and its globals, ``namespace``."""

    code: CodeType
    namespace: dict[str, Any]
    # These are the ids of its first arguments, alone and paired with a string that came second.
    receivers: set[int | tuple[int, str]]


class Calls(dict[tuple[int, int], Call]):
    """A profile function that collects the code that is called."""

    def __call__(self, frame: FrameType, event: str, _: Any) -> None:
        """Note the code that a new frame runs, and its first arguments."""
        if event == "call":
            code, namespace = frame.f_code, frame.f_globals
            call = self.setdefault((id(code), id(namespace)), Call(code, namespace, set()))
            if arguments := [*map(frame.f_locals.get, code.co_varnames[: code.co_argcount])]:
                call.receivers.add(receiver := id(arguments[0]))
                call.receivers.update((receiver, x) for x in arguments[1:2] if type(x) is str)


@contextmanager
def noting(calls: Calls | None) -> Iterator[None]:
    """Collect this thread's calls in ``calls``, or with None pause an enclosing collection."""
    # A profiler written in C cannot be put back, so beside one the trace function serves.
    is_free = sys.getprofile() is None or type(sys.getprofile()) is Calls
    get, install = (sys.getprofile, sys.setprofile) if is_free else (sys.gettrace, sys.settrace)
    before: Any = get()
    if calls is None and type(before) is not Calls:
        yield
        return
    install(calls)
    try:
        yield
    finally:
        install(before)


def call_observably(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call ``function`` so that ``noting`` works in it.

    A debugger evaluates its commands inside a trace function, where Python reports no calls.
    """
    with noting(calls := Calls()):
        (lambda: None)()
    if calls:
        return function(*arguments)
    debugger = sys.gettrace()
    sys.settrace(None)  # It must not be entered a second time.
    try:
        return sys.call_tracing(function, arguments)
    finally:
        sys.settrace(debugger)


class Read(NamedTuple):
    """An expression such as ``config.gains["x"]``, whose steps are "config", "gains" and ("x",).

    The first step is looked up in ``scope``. It is an attribute where the expression starts at a
    local variable or at a result, which could be any object.
    """

    scope: Literal["global", "closure", "import", "attribute"]
    steps: tuple[Any, ...]
    is_called: bool = False
    may_be_absent: bool = False


def reads_of(code: CodeType, ran: set[int]) -> Iterator[Read]:
    """Yield what ``code`` reads, with the functions defined in it whose code's id is in ``ran``."""
    is_reflective = not _REFLECTION.isdisjoint(code.co_names)
    reads = [*_expressions(code)]
    for constant in code.co_consts:
        if isinstance(constant, CodeType) and id(constant) in ran:
            reads += reads_of(constant, ran)
        elif is_reflective and type(constant) is str and constant.replace(".", "").isidentifier():
            reads.append(Read("attribute", tuple(constant.split("."))))
    for read in reads:
        if read.scope == "closure" and read.steps[0] not in code.co_freevars:  # It is local.
            read = read._replace(scope="attribute", steps=read.steps[1:])
        yield read._replace(may_be_absent=True) if is_reflective else read


def _expressions(code: CodeType) -> Iterator[Read]:
    """Yield each chain of loads. An unknown instruction ends one, so that more is watched."""
    bytecode = dis.get_instructions(code)
    instructions = [each for each in bytecode if each.is_jump_target or each.opname not in _COPIES]
    read = previous = nothing = Read("attribute", ())
    while instructions:
        this = instructions.pop(0)
        name = this.opname
        if this.is_jump_target:  # The value may come from the other branch.
            yield read
            read = nothing
        if name in _CONSTANTS and instructions and not (use := instructions[0]).is_jump_target:
            operator = use.argrepr if use.opname == "BINARY_OP" else use.opname
            if operator in ("BINARY_SUBSCR", "[]"):
                read = read._replace(steps=(*read.steps, (this.argval,)))
                del instructions[0]
                continue
            if operator in ("STORE_SUBSCR", "INPLACE_ADD", "+="):  # It only writes or counts.
                read = nothing
            if operator == "MATCH_CLASS":  # The constant names the attributes in a `case`.
                names = (*this.argval, "__match_args__") if use.arg else this.argval
                yield from (Read("attribute", (each,), may_be_absent=True) for each in names)
        if name in ("LOAD_ATTR", "LOAD_METHOD"):
            is_called = name == "LOAD_METHOD" or "NULL|self" in this.argrepr
            read = Read(read.scope, (*read.steps, this.argval), is_called)
            continue
        yield read
        if "__dict__" in read.steps:
            yield Read(read.scope, (*read.steps[: read.steps.index("__dict__")], ALL_ATTRIBUTES))
        elif "CALL" in name and previous == Read("global", ("vars",)):
            yield Read(read.scope, (*read.steps, ALL_ATTRIBUTES))
        if read.steps or "CALL" in name:
            previous = read
        if name in ("LOAD_GLOBAL", "LOAD_NAME", "LOAD_FROM_DICT_OR_GLOBALS"):
            read = Read("global", (this.argval,))
        elif name.startswith("LOAD") and name.endswith("DEREF"):
            read = Read("closure", (this.argval,))
        elif name == "IMPORT_NAME":
            read = Read("import", (this.argval,))
        elif this.opcode in dis.hasname and not name.startswith(("STORE", "DELETE")):
            read = Read("attribute", (this.argval,))
        else:
            read = nothing
