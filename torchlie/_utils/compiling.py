"""Warnings from inside ``torch.compile``. Imported there only, since it loads Dynamo."""

import warnings

import torch


@torch.compiler.assume_constant_result
def warn(message: str) -> None:
    warnings.warn(message, stacklevel=2)
