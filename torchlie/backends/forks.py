"""OpenMP's pool of threads does not survive a fork: a child that used it would wait for ever."""

import ctypes
import os
from pathlib import Path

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
