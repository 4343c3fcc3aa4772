"""Warnings from inside ``torch.compile``. Import this only there, because it loads Dynamo."""

import warnings

import torch


@torch.compiler.assume_constant_result
def warn(message: str) -> None:
    """Issue a warning while Dynamo traces, and leave nothing in the graph."""
    warnings.warn(message, stacklevel=2)
