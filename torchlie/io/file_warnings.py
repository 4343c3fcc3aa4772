"""Collecting warnings about a file, so that its reader can issue them with the file's name."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_messages: ContextVar[list[str]] = ContextVar("messages")


def warn(message: str) -> None:
    """Record a warning about the file that is being read."""
    _messages.get().append(message)


@contextmanager
def collect_warnings() -> Iterator[list[str]]:
    """Yield a list that receives each message passed to `warn` within the context."""
    token = _messages.set([])
    try:
        yield _messages.get()
    finally:
        _messages.reset(token)
