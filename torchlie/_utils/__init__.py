"""Helpers that know nothing of poses: checks of arguments, files, threads and forks. Private."""

import sys

from .old_names import OldModuleImporter

sys.meta_path.insert(0, OldModuleImporter())
