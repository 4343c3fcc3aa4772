"""Guards for what does not survive a fork: OpenMP's thread pool, and other threads' locks."""

import ctypes
import os
import threading
from pathlib import Path
from typing import Any

_FORKED_WITHOUT_EXEC = 0x40  # This is PF_FORKNOEXEC among Linux's process flags.


def _began_as_a_fork() -> bool:
    """Tell whether this process is a forked child, even if it imported torchlie only later."""
    try:
        flags = Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()[6]
    except (OSError, IndexError):
        return False
    return bool(int(flags) & _FORKED_WITHOUT_EXEC)


# Kernels read this on each call.
is_forked = ctypes.c_int64(_began_as_a_fork())
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: setattr(is_forked, "value", 1))


def fork_safe_lock() -> Any:
    """Make a reentrant lock that a fork waits for, and that is free in the child."""
    lock: Any = threading.RLock()
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(
            before=lock.acquire, after_in_parent=lock.release, after_in_child=lock._at_fork_reinit
        )
    return lock
