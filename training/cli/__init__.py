"""The command line: its parser and settings, and the commands ``fit``, ``test`` and ``predict``."""

from torchlie._utils.old_names import forwarding_getattr

__getattr__ = forwarding_getattr(__name__)
