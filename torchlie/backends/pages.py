"""Huge pages for large results, as NumPy asks for: else page faults outweigh the kernel."""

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
    """Only a hint, for the whole pages inside a fresh CPU tensor; a refusal changes nothing."""
    if sys.platform == "linux" and tensor.is_cpu:
        skip = -tensor.data_ptr() % mmap.PAGESIZE
        length = (tensor.nbytes - skip) // mmap.PAGESIZE * mmap.PAGESIZE
        _madvise()(tensor.data_ptr() + skip, length, mmap.MADV_HUGEPAGE)
    return tensor
