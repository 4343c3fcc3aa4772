"""The error for a body that cannot be recorded, which points at the user's line."""

import linecache
import os
import sys
import traceback
from types import CodeType, FrameType

import numpy
import torch

_LIBRARIES = tuple(
    os.path.dirname(file) + os.sep
    for file in (torch.__file__, numpy.__file__, sys.modules["torchlie"].__file__ or "")
)


class FuseError(RuntimeError):
    """The body of a fused function does something that a kernel cannot.

    The message gives the cause, the file and line, and a way out. A compiled graph also raises
    this error if a Python value that is built into one of its kernels has changed.
    """

    __module__ = "torchlie"


def is_library_code(code: CodeType) -> bool:
    """Tell whether code belongs to torch, NumPy or torchlie."""
    return code.co_filename.startswith(_LIBRARIES)


def located(label: str, cause: str, code: CodeType | None, frame: FrameType | None) -> FuseError:
    """Make an error at the user's innermost line on the stack, or at the start of ``code``."""
    while frame is not None and frame.f_code is not code and is_library_code(frame.f_code):
        frame = frame.f_back
    if frame is not None:
        file, line = frame.f_code.co_filename, frame.f_lineno
    else:
        file, line = (code.co_filename, code.co_firstlineno) if code else ("<unknown>", 0)
    return _error(label, cause, file, line)


def expecting_a_batch(label: str, shapes: list[tuple[int, ...]], error: Exception) -> FuseError:
    """Explain ``error``, which a body raised since it was written for a batch."""
    lines = [*traceback.walk_tb(error.__traceback__)]
    frame, line = ([each for each in lines if not is_library_code(each[0].f_code)] or lines)[-1]
    cause = (
        f"it seems to expect a batch axis ({type(error).__name__}: {error}). The body sees one "
        f"element of each argument, here of shape {', '.join(map(str, shapes))}. Count axes from "
        "the end, as in x[..., 0] and dim=-1, or call batched code as f(x[None])[0]"
    )
    return _error(label, cause, frame.f_code.co_filename, line)


def _error(label: str, cause: str, file: str, line: int) -> FuseError:
    source = linecache.getline(file, line).strip()
    return FuseError(
        f'{label} cannot be fused: {cause}\n  File "{file}", line {line}\n    {source}'
    )
