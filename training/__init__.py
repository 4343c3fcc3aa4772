"""The pose-regression application behind the ``torchlie-train`` command."""

from .runs.checkpoints import load_model

__all__ = ["load_model"]
