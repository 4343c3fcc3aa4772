"""The pose-regression application behind the ``torchlie-train`` command."""

from .checkpoints import load_model

__all__ = ["load_model"]
