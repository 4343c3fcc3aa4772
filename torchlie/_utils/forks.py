"""What does not survive a fork: OpenMP's pool of threads, and a lock that another thread holds."""

import ctypes
import os
import threading
from pathlib import Path
from typing import Any

_FORKED_WITHOUT_EXEC = 0x40  # among the flags that Linux keeps of a process


def _began_as_a_fork() -> bool:
    """For a child that imports torchlie only after the fork."""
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
    """A fork waits for it, and the child starts with it free."""
    lock: Any = threading.RLock()
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(
            before=lock.acquire, after_in_parent=lock.release, after_in_child=lock._at_fork_reinit
        )
    return lock
