"""Doubts about a file, gathered so that its reader can warn of them with the file's name."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_notes: ContextVar[list[str]] = ContextVar("notes")


def note(message: str) -> None:
    _notes.get().append(message)


@contextmanager
def collected_notes() -> Iterator[list[str]]:
    token = _notes.set([])
    try:
        yield _notes.get()
    finally:
        _notes.reset(token)
