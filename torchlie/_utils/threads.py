"""Runs a function in a new thread, which has a fresh stack and none of torch's modes."""

import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import TypeVar

T = TypeVar("T")


def run_in_thread(function: Callable[[], T], name: str) -> Future[T]:
    """Start ``function`` in a thread called ``name``, and return its future result.

    A ``ThreadPoolExecutor`` would refuse the work as soon as the main thread has ended.
    """
    future: Future[T] = Future()

    def run() -> None:
        try:
            future.set_result(function())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, name=name, daemon=True).start()
    return future
