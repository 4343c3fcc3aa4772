"""Asks for huge pages for large results, as NumPy does, lest page faults outweigh the kernel."""

import ctypes
import mmap
import sys
from functools import cache
from typing import Any

from torch import Tensor

LARGE_BYTES = 4 * 2**20


@cache
def _madvise() -> Any:
    signature = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int)
    return signature(("madvise", ctypes.CDLL(None)))


def with_huge_pages(tensor: Tensor) -> Tensor:
    """Advise Linux to back a new CPU tensor with huge pages. A refusal changes nothing."""
    if sys.platform == "linux" and tensor.is_cpu:
        skip = -tensor.data_ptr() % mmap.PAGESIZE
        length = (tensor.nbytes - skip) // mmap.PAGESIZE * mmap.PAGESIZE
        _madvise()(tensor.data_ptr() + skip, length, mmap.MADV_HUGEPAGE)
    return tensor
