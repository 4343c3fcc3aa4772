"""Keeps page faults from outweighing the kernels."""

import ctypes
import mmap
import sys
from functools import cache
from typing import Any

import torch
from torch import Tensor

LARGE_BYTES = 4 * 2**20
_REUSED_BYTES = 30 * 2**20  # glibc ignores a block of more than 32 MiB.


@cache
def _madvise() -> Any:
    signature = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int)
    return signature(("madvise", ctypes.CDLL(None)))


def with_huge_pages(tensor: Tensor) -> Tensor:
    """Advise Linux to back a new CPU tensor with huge pages, as NumPy does. It may refuse."""
    if sys.platform == "linux" and tensor.is_cpu:
        skip = -tensor.data_ptr() % mmap.PAGESIZE
        length = (tensor.nbytes - skip) // mmap.PAGESIZE * mmap.PAGESIZE
        _madvise()(tensor.data_ptr() + skip, length, mmap.MADV_HUGEPAGE)
    return tensor


@cache
def reuse_freed_memory() -> None:
    """Keep glibc from returning a loop's temporaries to the system, to fault them in again.

    It holds on to twice the largest block that has been freed (see M_MMAP_THRESHOLD in mallopt's
    manual). So this frees one, as any program with large tensors does, without touching its pages.
    """
    torch.empty(_REUSED_BYTES, dtype=torch.uint8, device="cpu")
