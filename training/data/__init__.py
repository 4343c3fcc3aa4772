"""Samples from users' files or synthetic scenes. Nothing here knows a task or a network."""

from torchlie._utils.old_names import forwarding_getattr

__getattr__ = forwarding_getattr(__name__)
